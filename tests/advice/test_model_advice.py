"""Advice from fits, adaptive controls, tests and simulations."""

import numpy as np
import pytest
from advice import advised, arguments, followed, messages_of, short
from small_logs import random_log
from synthetic import long_table, table_of

import remgof_r as rg
from remgof_r.diagnostics.gof import TermOptions
from remgof_r.fitting import effort, rounds
from remgof_r.report.findings import Settings, run_tests
from remgof_r.report.verdict import verdict

FORMULA = "reciprocity() + repetition()"


@pytest.fixture(scope="module")
def events():
    truth = {"reciprocity()": 3.0, "s(repetition())": lambda x: 3 * x**2}
    return rg.simulate(truth, actors=20, n_events=400, baseline=0.02, rng=1)


def fitted(events, formula=FORMULA, method="REML", engine="auto", **sampling):
    return rg.fit(formula, rg.sample(events, rng=2, **sampling), method=method, engine=engine)


def assert_near(fit, whole):
    assert (abs(fit.coef - whole.coef) < whole.tidy()["std_error"]).all()


@pytest.mark.parametrize("pattern", [r"Use (.*), or", r", or (controls=.*)\."])
@pytest.mark.parametrize(
    "given",
    [
        {"engine": "binomial", "controls": 3},
        {"method": "ML", "controls": 3},
        {"method": "ML", "engine": "binomial", "controls": 3},
        {"method": "GCV", "engine": "structured"},
        {"method": "ML", "design": "uniform", "controls": 3},
        {"method": "ML", "controls": "all"},
    ],
    ids=str,
)
def test_an_engine_and_a_method(events, given, pattern):
    formula = "s(reciprocity(), k=4)"
    remedy = arguments(advised(lambda: fitted(events, formula, **given), pattern))
    fit = fitted(events, formula, **given | remedy)
    assert (fit.converged, fit.method) == (True, (given | remedy).get("method", "REML"))


@pytest.mark.parametrize("controls", [1, 50])
def test_controls_that_did_not_settle(events, monkeypatch, controls):
    with monkeypatch.context() as patch:
        patch.setattr(rounds, "MOST_ROUNDS", 2)
        patch.setattr(rounds, "_SETTLED", 0)
        advice = advised(
            lambda: fitted(events, design="adaptive", controls=controls), r"as (controls=\d+)"
        )
    more = arguments(advice)
    assert more["controls"] > controls
    fit = followed(lambda: fitted(events, design="adaptive", **more), "did not")
    assert_near(fit, fitted(events, controls="all"))


def test_pools_that_did_not_mix(events, monkeypatch):
    for name, value in {"_EVALUATIONS": 0, "POOL": 19, "LARGEST_POOL": 19, "_BIAS": 0.01}.items():
        monkeypatch.setattr(effort, name, value)
    strata = arguments(advised(lambda: fitted(events, design="adaptive"), "use (strata='sender')"))
    fit = followed(lambda: fitted(events, design="adaptive", **strata), "did not")
    assert_near(fit, fitted(events, controls="all", **strata))
    monkeypatch.setattr(effort, "LARGEST_POOL", 3)
    for options in (strata, {"risk_set": rg.RiskSet(directed=False)}):  # where it cannot help
        advised(
            lambda options=options: fitted(events, "repetition()", design="adaptive", **options),
            r"did not mix.*log1p\.$",
        )


def test_uniform_controls(events):
    advice = "leave out design= and controls="
    assert advice in fitted(events, design="uniform", controls=2).summary()
    default = fitted(events)
    assert advice not in default.summary()
    assert_near(default, fitted(events, controls="all"))


def test_plain_values_with_adaptive_controls(events):
    data = rg.sample(events, design="adaptive", rng=2)
    values = data.assign(r="reciprocity()").to_frame()["r"].to_numpy()
    advised(lambda: rg.fit("r", data.assign(r=values)), "Assign it as an expression")
    assert rg.fit("r", data.assign(r="reciprocity()")).coef == rg.fit("reciprocity()", data).coef


def test_too_few_instants(events):
    frame = events.to_frame()
    coarse = frame.assign(time=np.arange(len(frame)) // 100)
    formula = "repetition(form='indicator')"

    def report(frame, **options):
        return rg.gof(fitted(rg.Events(frame, **options), formula), null="bridge", weights="unit")

    ties = arguments(advised(lambda: report(coarse), "or (ties='order')"))
    found = followed(lambda: report(coarse, **ties), "distinct times")
    assert found.p_value == pytest.approx(report(frame).p_value)


def test_an_omnibus_test_that_hides_a_misfit():
    frame = long_table(1500, truth=lambda d: 0.4 * d.x * (d.time > 5) + np.sin(2.0 * d.g))
    frame["g"] += 12 * (frame["time"] // 2).astype(int)
    fit = rg.fit("x + re(g)", table_of(frame))
    null = arguments(
        advised(lambda: rg.gof(fit, null="bridge"), "hides the misfit.*use (null='resample')")
    )
    assert followed(lambda: rg.gof(fit, rng=1, **null), "hides|unevenly").p_value < 0.05


def test_little_power_through_outliers():
    frame = long_table(600, truth=lambda d: 0 * d.x)
    data = table_of(frame.assign(count=np.exp(4 * frame["x"]).round()))
    advised(lambda: rg.gof(rg.fit("count", data), null="bridge"), "little power.*log1p of a count")
    assert rg.gof(rg.fit("log1p(count)", data), null="bridge").warnings == ()


@pytest.fixture(scope="module")
def tied():
    frame = long_table(300, truth=lambda d: 0.5 * d.x)
    return rg.fit("x + on", table_of(frame.assign(time=frame["event"] // 3)))


@pytest.mark.parametrize(
    ("given", "pattern", "right"),
    [
        ({"variance": "information"}, "Use (variance='empirical')", {"null": "bridge"}),
        (
            {"null": "resample", "weights": "variance"},
            "use (null='bridge')",
            {"weights": "variance"},
        ),
    ],
    ids=short,
)
def test_options_of_a_test(tied, given, pattern, right):
    remedy = arguments(advised(lambda: rg.gof(tied, **given), pattern))
    found = followed(lambda: rg.gof(tied, **given | remedy), pattern)
    assert found.p_value == rg.gof(tied, **right).p_value


def test_another_test(tied):
    advised(lambda: rg.gof_shape(tied, "on"), "over time, with gof")
    assert 0 < rg.gof(tied, null="bridge", terms="on").p_value < 1
    advised(lambda: rg.gof_shape(tied, "c"), "use gof_auxiliary")
    assert 0 < rg.gof_auxiliary(tied, "c", n_resamples=19, rng=1).p_value <= 1


def test_too_few_resamples(tied):
    def reasons(count):
        settings = Settings(seed=1, options=TermOptions(n_resamples=count))
        return " ".join(verdict(run_tests(tied, settings)).reasons)

    advice = reasons(9).partition("at least ")[2].rstrip(".")
    assert "cannot reject" not in reasons(arguments(advice)["n_resamples"])


def test_separation():
    events = random_log(20, 12, actors=range(12))
    first = events.to_frame().iloc[:1, :2].assign(marked=1)

    def fit(controls):
        data = rg.sample(events, design="uniform", controls=controls, rng=2)
        return rg.fit("marked", data.attach(dyads=first, default=0))

    # One control for each event, and never the marked dyad, as in most uniform draws.
    rows = fit("all").data.to_frame().query("case == 0 and marked == 0")
    few = rows.drop_duplicates("event")[["event", "sender", "receiver"]]
    advised(lambda: fit(few), "draw more controls")
    # One of the 132 dyads has one of the 20 events.
    assert fit("all").coef[0] == pytest.approx(np.log(131 / 19), abs=1e-4)


def test_saving_over_a_file(tied, tmp_path):
    (path := tmp_path / "fit.remgof").write_text("")
    tied.save(path, **arguments(advised(lambda: tied.save(path), "pass (overwrite=True)")))
    assert rg.load(path).aic == tied.aic


ONCE = {"risk_set": rg.RiskSet(once=True)}
# Arguments, the advice, the arguments that follow it, and the number of events.
SIMULATIONS = [
    ({"n_events": None}, "give n_events=", {"n_events": 30}, 30),
    ({"end": 1e-9}, "Raise end=", {"end": 1e3}, 30),
    ({"end": 1e-9}, "or baseline=", {"baseline": 1e12}, 30),
    ({"baseline": -2}, "not its logarithm", {"baseline": np.exp(-2)}, 30),
    (ONCE, "at most that many", {"n_events": 20}, 20),
    (ONCE, "add actors", {"actors": 6}, 30),
    (ONCE, "stop at a time with end=", {"end": 1e3}, 20),
    ({"risk_set": rg.RiskSet(directed=False), "recipients": 2, "effects": {"repetition()": 1}},
     "Leave (recipients=1)", None, 30),
    ({"effects": {"reciprocity()": np.sin}}, r"as s\(x\)",
     {"effects": {"s(reciprocity())": np.sin}}, 30),
    ({"effects": {"s(reciprocity())": 1}}, "numpy.sin", {"effects": {"s(reciprocity())": np.sin}},
     30),
    ({"effects": {"offset(reciprocity())": 1}}, "Give it None",
     {"effects": {"offset(reciprocity())": None}}, 30),
    ({"effects": {"s(reciprocity())": lambda x: 1 if x > 0 else 0}}, "numpy.where",
     {"effects": {"s(reciprocity())": lambda x: np.where(x > 0, 1, 0)}}, 30),
    ({"max_hazard": 1.01}, "Give a max_hazard=", {"max_hazard": np.e}, 30),
]  # fmt: skip


@pytest.mark.parametrize(("given", "pattern", "remedy", "count"), SIMULATIONS, ids=short)
def test_a_simulation(given, pattern, remedy, count):
    given = {"effects": {"reciprocity()": 1}, "actors": 5, "n_events": 30, "rng": 1} | given
    advice = advised(lambda: rg.simulate(**given), pattern)
    log, messages = messages_of(lambda: rg.simulate(**given | (remedy or arguments(advice))))
    assert log is not None, messages
    assert len(log) == count
