"""A loaded fit is the fit that was saved."""

import json
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from other_rows import redrawn
from sameness import assert_same
from saved_models import FIXTURES, common_results, results, rich_fit
from subprocesses import run_python
from synthetic import long_table, table_of

import remgof_r as rg
from remgof_r.results import fit as fitted
from remgof_r.storage.saving import VERSION

pytestmark = pytest.mark.filterwarnings("ignore:Information accrues unevenly")


@pytest.fixture(scope="module")
def fit():
    return rich_fit()


@pytest.fixture
def reloaded(tmp_path):
    def reload(fit):
        fit.save(tmp_path / "fit.remgof", overwrite=True)
        loaded = rg.load(tmp_path / "fit.remgof")
        assert_same(fit, loaded)
        assert_same(fit.data.to_frame(), loaded.data.to_frame())
        assert loaded.summary() == fit.summary()
        return loaded

    return reload


def small_log(n=150):
    rng = np.random.default_rng(0)
    sender = rng.integers(0, 30, n)
    receiver = (sender + rng.integers(1, 30, n)) % 30
    columns = {"sender": sender, "receiver": receiver, "time": np.sort(rng.integers(0, 100, n))}
    return pd.DataFrame(columns).assign(kind=rng.choice(["to", "cc"], n), size=rng.uniform(1, 2, n))


def test_every_field_returns_and_can_be_saved_again(fit, reloaded):
    loaded = reloaded(reloaded(fit))
    assert results(loaded) == results(fit)
    assert str(loaded.effect(1)["date"].dt.tz) == "Europe/Warsaw"
    assert not loaded.coef.flags.writeable


@pytest.mark.slow
def test_without_r_all_results_and_plots_are_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.remgof")
    shared = """
def everything(fit):
    import hashlib, numpy as np, matplotlib.pyplot as plt, remgof_r as rg, saved_models
    tests = [rg.gof(fit, null="resample", n_resamples=49, rng=1), rg.gof(fit)]
    tests.append(rg.gof_shape(fit, "gap", n_resamples=49, rng=1))
    tests.append(rg.gof_auxiliary(fit, "transitive_closure()", n_resamples=49, rng=1))
    tests.append(rg.gof_auxiliary(fit, "re(sender)", n_resamples=49, rng=1))
    pictures = []
    for thing in (fit, *tests[1:4]):
        with plt.style.context("default"):
            figure = np.ravel(thing.plot())[0].figure
            figure.canvas.draw()
        pictures.append(hashlib.sha256(figure.canvas.buffer_rgba()).hexdigest())
        plt.close(figure)
    return [saved_models.results(fit), fit.summary(), [t.p_value for t in tests], pictures]
"""
    code = f"""{shared}
import json, shutil, sys
sys.modules["rpy2"] = None
assert not shutil.which("R") and not shutil.which("Rscript")
import remgof_r as rg
fit = rg.load("fit.remgof")
fit.save("again.remgof")
fit.export("export")
print(json.dumps(everything(fit)))
"""
    done, here = run_python(code, cwd=tmp_path, PATH=tmp_path), {}
    exec(shared, here)
    assert json.loads(done.stdout) == here["everything"](fit)


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_file_of_each_version_gives_the_numbers_that_it_gave_then(version):
    loaded = rg.load(FIXTURES / f"version-{version}.remgof")
    found = results(loaded)
    for name, expected in json.loads((FIXTURES / f"version-{version}.json").read_text()).items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-7, atol=1e-10, err_msg=name)
    assert loaded.data.to_frame()["subject"].isin(["budget", "żółw", "$5"]).all()
    assert loaded.effect("re(receiver)")["level"].dtype == np.int64
    assert str(loaded.effect(1)["date"].dt.tz) == "Europe/Warsaw"
    # Rounding on another machine can change adaptive draws, and so the AIC by its own error.
    tolerance = 0.01 + 4 * np.sqrt(8) * loaded.log_likelihood_error
    np.testing.assert_allclose(rg.fit(loaded.formula, loaded.data).aic, loaded.aic, atol=tolerance)


KINDS = {"decays": 3, "intervals": 3, "hyperevents": 3, "turnover": 4}  # with their first version


@pytest.mark.parametrize(
    ("version", "kind"),
    [(version, kind) for kind, first in KINDS.items() for version in range(first, VERSION + 1)],
)
def test_so_does_a_file_of_each_further_kind(version, kind):
    path = FIXTURES / f"version-{version}-{kind}.remgof"
    found = common_results(rg.load(path))
    for name, expected in json.loads(path.with_suffix(".json").read_text()).items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-7, atol=1e-10, err_msg=name)


@pytest.mark.slow
def test_an_adaptive_fit_returns_and_draws_the_same_controls_again(reloaded):
    fit = rich_fit("adaptive")
    loaded = reloaded(fit)
    assert loaded.summary() == fit.summary()
    np.testing.assert_array_equal(rg.fit(fit.formula, loaded.data).coef, fit.coef)


def sampled_tables():
    log, groups = small_log(), {actor: actor % 2 for actor in range(30)}
    typed, plain = rg.Events(log, type="kind", weight="size"), rg.Events(log, ties="first")
    once = rg.Events(log.drop_duplicates(["sender", "receiver"]), ties="order")
    pairs = pd.DataFrame([(s, r) for s in range(30) for r in range(30) if s != r])
    pairs.columns = ["sender", "receiver"]
    unused = pairs.merge(log, how="left").query("time.isna()")[["sender", "receiver"]]
    allowed = rg.RiskSet(allowed=pairs.merge(pd.DataFrame({"type": ["to", "cc"]}), how="cross"))
    named = rg.RiskSet(senders=range(32), receivers=range(33), forbidden=unused[:50])
    given = rg.sample(plain, design="uniform", controls=3, rng=1).to_frame().query("case == 0")[5:]
    return {
        "types": lambda: rg.sample(
            typed, design="uniform", risk_set=allowed, strata="type", start=10, rng=1
        ),
        "further actors": lambda: rg.sample(plain, risk_set=named, strata="sender", controls="all"),
        "undirected": lambda: rg.sample(
            plain, design="uniform", risk_set=rg.RiskSet(directed=False), strata=groups
        ),
        "once": lambda: rg.sample(
            once, design="uniform", risk_set=rg.RiskSet(once=True, presence="first"), start=9
        ),
        "dyad groups": lambda: rg.sample(
            plain, design="uniform", strata=pairs.assign(g=pairs["sender"] % 3), rng=1
        ),
        "given": lambda: rg.sample(plain, controls=given[["event", "sender", "receiver"]]),
    }


@pytest.mark.parametrize("name", sampled_tables())
def test_risk_sets_return_and_give_the_same_new_controls(name, reloaded):
    rng = np.random.default_rng(1)
    data = sampled_tables()[name]().attach(
        actors=pd.DataFrame({"actor": range(33), "x": rng.normal(size=33)}),
        series=pd.DataFrame({"time": [-1, 50], "load": [1.0, 2.0]}),
    )
    fit = rg.fit("y", data.assign(y="receiver_x * load").assign(y="y + 1"))
    loaded = reloaded(fit)
    assert_same(fit.predict(), loaded.predict())
    assert_same(redrawn(fit.data, 5).to_frame(), redrawn(loaded.data, 5).to_frame())


@pytest.mark.parametrize(
    ("formula", "method"),
    [("te(u, v, k=3) + s(hour, bs='cc', k=5, knots=(0, 24)) + c + re(g, by=w)", "REML"),
     ("s(u, bs='ps', by=on) + re(band)", "GCV")],
)  # fmt: skip
def test_tables_made_elsewhere_return(formula, method, reloaded):
    frame = long_table(200).sample(frac=1, random_state=1)
    frame = frame.assign(event="e" + frame["event"].astype(str), band=pd.cut(frame["z"], 4))
    data = table_of(frame.rename(columns={"time": "t"}), time="t", probability="chance")
    fit = rg.fit(formula, data.assign(flat=frame["x"] * 2), method=method)
    assert_same(fit.predict(fit.data), reloaded(fit).predict(fit.data))


class Sent(rg.CustomStatistic):
    def __init__(self):
        self.count = {}

    def update(self, event):
        self.count[event.sender] = self.count.get(event.sender, 0) + 1

    def value(self, sender, receiver, time):
        return self.count.get(sender, 0)


def gap(frame):
    return abs(frame["sender"] - frame["receiver"])


@pytest.mark.parametrize(("code", "name"), [(gap, "function gap"), (Sent(), "statistic Sent")])
def test_code_leaves_its_values_and_a_clear_error(code, name, reloaded):
    data = (
        rg.sample(rg.Events(small_log()), design="uniform", rng=1)
        .assign(x=code)
        .assign(x="log1p(x)")
    )
    fit = rg.fit("x", data)
    with pytest.warns(rg.RemgofWarning, match=f"values of 'x' are saved, but not the {name}"):
        loaded = reloaded(fit)
    assert rg.gof(loaded, null="bridge").p_value == rg.gof(fit, null="bridge").p_value
    for need in (
        loaded.predict,
        lambda: rg.gof_stability(loaded, null="bridge", draws=2, n_jobs=1),
    ):
        with pytest.raises(rg.DataError, match=f"came from the {name}.*no Python code"):
            need()
    with pytest.warns(rg.RemgofWarning, match="taken as already replaced"):
        assert loaded.predict(pd.DataFrame({"x": [2.0]}))["log_hazard"][0] == 2 * fit.coef[0]


def test_a_fit_is_saved_even_if_r_fails_to_test_its_terms(tmp_path, monkeypatch):
    def fail(*_):
        raise rg.RError("No memory.")

    fit = rg.fit("s(u, k=4)", table_of(long_table(100)))
    with monkeypatch.context() as patch:
        patch.setattr(fitted, "term_p_values", fail)
        with pytest.warns(rg.RemgofWarning, match="p-values are not saved.*No memory"):
            fit.save(tmp_path / "fit.remgof")
    assert_same(fit.terms(), rg.load(tmp_path / "fit.remgof").terms())


@pytest.mark.slow
def test_fits_cross_to_workers_and_back(fit, reloaded):
    copy = pickle.loads(pickle.dumps(fit))
    assert_same(fit, copy)
    assert not copy.cov.flags.writeable
    tasks = [
        joblib.delayed(lambda f: (rg.gof(f, null="bridge").p_value, f))(f)
        for f in (fit, reloaded(fit))
    ]
    for p_value, returned in joblib.Parallel(n_jobs=2)(tasks):
        assert p_value == rg.gof(fit, null="bridge").p_value
        assert_same(fit, returned)
