"""Fits, tests, predictions and files for hyperevents."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hyper_logs import KINDS, call, competitors, hyper_log, set_statistic, sides
from numpy.testing import assert_allclose
from oracle import run_r
from sameness import assert_same
from scipy import stats

import remgof_r as rg
from remgof_r.cli import main
from remgof_r.likelihood import chunks

pytestmark = pytest.mark.filterwarnings("ignore:.*(bridge|little power)")

AGAIN, PAIRS = (
    "log1p(exact_repetition(half_life=40))",
    "log1p(subset_repetition(order=2, half_life=40))",
)
AUTHORS = rg.RiskSet(two_mode=True, senders=range(5), receivers=range(5, 11))
OPTIONS = {
    "directed": {"actors": 9, "sizes": [1, 2, 3]},
    "undirected": {"actors": 11, "sizes": [2, 3, 4], "risk_set": rg.RiskSet(directed=False)},
    "two-mode": {"actors": 11, "sizes": [(1, 2), (2, 2), (2, 3)], "risk_set": AUTHORS},
}
TRUTH = {AGAIN: 1.0, PAIRS: 0.8, "mean(age)": 1.0, "re(actor)": 0.5}
FORMULA = f"{AGAIN} + s({PAIRS}, k=4) + tv(mean(age), k=4) + spread(age):size + re(actor)"


@pytest.fixture(scope="module", params=KINDS)
def data(request):
    options = OPTIONS[request.param]
    age = np.random.default_rng(0).normal(size=options["actors"])
    events = rg.simulate(TRUTH, n_events=600, covariates={"age": age}, rng=1, **options)
    people = pd.DataFrame({"actor": range(len(age)), "age": age, "team": np.arange(len(age)) % 3})
    return rg.sample(events, design="uniform", controls=4, strata="none", rng=2).attach(
        actors=people
    )


@pytest.fixture(scope="module")
def fit(data):
    return rg.fit(FORMULA, data)


def test_the_true_effects_are_recovered(data):
    table = rg.fit(" + ".join(list(TRUTH)), data).tidy(clustered=False).set_index("term")
    for term in (AGAIN, PAIRS):
        assert abs(table.loc[term, "estimate"] - TRUTH[term]) < 3 * table.loc[term, "std_error"]
    assert table.loc[AGAIN, "std_error"] < 0.3


@pytest.mark.parametrize("directed", [True, False])
def test_the_simulator_draws_each_set_with_its_probability_by_brute_force(directed):
    options = {"order": 2, "half_life": 3}
    truth, actors = {call("subset_repetition", options): 1.5}, list("abcde")
    risk = rg.RiskSet(directed=directed)
    events = rg.simulate(
        truth, actors=actors, n_events=500, sizes={2: 3, 3: 1}, risk_set=risk, rng=1
    )
    history, rng, ranks = events.to_frame().to_dict("records"), np.random.default_rng(0), []
    for k, case in enumerate(history):
        found = list(competitors(case, actors, actors))
        rows = [{"participants": j, "time": case["time"]} for _, j in found]
        eta = [
            set_statistic("subset_repetition", options, history[max(0, k - 60) : k], x)
            for x in rows
        ]
        chance = np.exp(1.5 * np.array(eta))
        own = chance[found.index(sides(case))]
        ranks.append(
            (chance[chance < own].sum() + rng.random() * chance[chance == own].sum()) / chance.sum()
        )
    assert stats.kstest(ranks, "uniform").pvalue > 0.001
    assert stats.binomtest(sum(x["size"] == 2 for x in history), 500, 0.75).pvalue > 0.001
    assert stats.kstest(np.diff([x["time"] for x in history]), "expon").pvalue > 0.001


def test_the_simulator_follows_presence_types_and_the_end():
    spells = [(a, 50 if a == 0 else 0, None) for a in range(6)]
    events = rg.simulate(
        {"type == 'x'": 1.0, "re(receiver, every=20)": 0.3}, actors=6, end=100, baseline=5,
        sizes=[2], types=["x", "y"], risk_set=rg.RiskSet(presence=spells), rng=1,
    )  # fmt: skip
    frame = events.to_frame()
    with_0 = (frame["sender"] == 0) | frame["receivers"].map(lambda x: 0 in x)
    assert 50 <= frame["time"][with_0].min() < frame["time"].max() <= 100
    assert (
        stats.binomtest(int((frame["type"] == "x").sum()), len(frame), 1 / (1 + np.exp(-1))).pvalue
        > 0.001
    )


@pytest.mark.parametrize("group", ["actor", "team"])
def test_summed_random_effects_equal_a_handwritten_gam(data, group):
    frame = data.assign(x=AGAIN).to_frame().groupby("event").head(2)
    controls = frame.query("case == 0").drop(columns=["case", "size"])
    one = rg.sample(data.plan.log, design="uniform", controls=controls)
    people = pd.DataFrame({"actor": range(11), "team": np.arange(11) % 3})
    fit = rg.fit(f"{AGAIN} + re({group})", one.attach(actors=people))
    counts = np.zeros((len(frame), 11))
    for i, (senders, receivers) in enumerate(map(sides, frame.to_dict("records"))):
        np.add.at(
            counts[i], [*senders, *receivers] if group == "actor" else [j % 3 for j in receivers], 1
        )
    counts = counts[:, counts.any(axis=0)]
    found = run_r(
        """Z <- matrix(z$v, length(d$x), byrow = TRUE); x <- d$x; y <- rep(1, length(x))
        fit <- gam(y ~ x + Z - 1, family = binomial, method = "REML",
                   paraPen = list(Z = list(diag(ncol(Z)))))
        put("fit", list(p = fitted(fit), x = coef(fit)[1]))""",
        d={"x": -np.diff(frame["x"])[::2]},
        z={"v": (counts[::2] - counts[1::2]).ravel()},
    )["fit"]
    assert_allclose(fit.probability, found["p"], atol=1e-4)
    assert_allclose(fit.coef[0], found["x"], atol=1e-3)


def test_engines_and_stores_agree(data, fit, monkeypatch):
    iterative = rg.fit(FORMULA, data, engine="iterative")
    assert_allclose(iterative.probability, fit.probability, atol=0.01)
    monkeypatch.setattr(chunks, "CONTROLS", 500)
    on_disk = rg.fit(FORMULA, data, store="disk")
    assert_allclose(on_disk.coef, fit.coef, atol=1e-6)
    statistics = (rg.gof(x, null="bridge").tidy()["statistic"] for x in (on_disk, fit))
    assert_allclose(*statistics, rtol=1e-4)


def test_the_tests_find_what_is_left_out(data):
    fit = rg.fit("mean(age)", data)
    assert rg.gof_auxiliary(fit, AGAIN, n_resamples=199, rng=1).p_value <= 0.01
    assert rg.gof_auxiliary(fit, "actor", n_resamples=199, rng=1).p_value <= 0.01
    drifting = rg.fit(f"I({AGAIN} * (2 * (time > 300) - 1)) + re(actor)", data)
    assert rg.gof(drifting, null="resample", n_resamples=199, rng=1).p_value <= 0.01
    bent = rg.fit(f"I({AGAIN} ** 4) + re(actor)", data)
    assert rg.gof_shape(bent, 0, n_resamples=199, rng=1).p_value <= 0.05
    assert len(rg.gof_stability(fit, null="bridge", draws=2, n_jobs=1, rng=1).tidy())


def test_select_prefers_the_true_terms(data):
    choices = {"sets": [None, AGAIN], "age": [None, "mean(age)"], "who": "re(team)"}
    assert rg.select(choices, data, n_jobs=1).best.formula.startswith(AGAIN)
    with pytest.raises(rg.FormulaError, match="no column 'aeg'"):
        rg.select(["mean(aeg)"], data, n_jobs=1)


def test_given_sets_score_as_the_rows_of_the_table(data, fit):
    scored = fit.predict(data)
    assert_allclose(scored.query("case == 1")["probability"], fit.probability)
    names = [x for x in ("sender", "senders", "receivers", "participants", "time") if x in scored]
    shuffled = scored.sample(300, random_state=0)
    assert_allclose(fit.predict(shuffled[names])["log_hazard"], shuffled["log_hazard"], atol=1e-10)
    with pytest.raises(rg.DataError, match="Give predict a table of the sets"):
        fit.predict()


def test_the_long_frame_gives_the_same_fit(data):
    data = data.assign(x=AGAIN)
    fits = [rg.fit("x + re(team)", data)]
    people = pd.DataFrame({"actor": range(11), "team": np.arange(11) % 3})
    long = rg.CaseControl.from_frame(data.to_frame().filter(regex="^(?!sender_)")).attach(
        actors=people
    )
    fits.append(rg.fit("x + re(team)", long))
    assert_allclose(fits[0].probability, fits[1].probability)


def test_a_saved_fit_is_the_same(data, tmp_path):
    data = data.assign(habit="repetition(form='count')")
    fit = rg.fit(f"{FORMULA} + log1p(mean(habit)) + re(actor, every=200)", data)
    fit.save(tmp_path / "fit.remgof")
    loaded = rg.load(tmp_path / "fit.remgof")
    assert_same(fit, loaded)
    assert loaded.predict(loaded.data).equals(fit.predict(data))
    assert rg.gof(loaded, null="bridge").tidy().equals(rg.gof(fit, null="bridge").tidy())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "flags"),
    [("directed", ["--group"]), ("undirected", ["--participant", "participants", "--group", "id"])],
)
def test_the_command_writes_the_report(kind, flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    events = rg.simulate({AGAIN: 1.0}, n_events=300, rng=1, **OPTIONS[kind])
    frame = events.to_frame().drop(columns="size").assign(id=range(300))
    frame.explode(frame.columns[-3]).to_csv("log.csv", index=False)
    formula = f"{AGAIN} + re(actor)"
    line = ["fit", "log.csv", "--formula", formula, *flags, "--strata", "none", "--controls", "3"]
    assert main([*line, "--resamples", "99", "--seed", "2", "--out", "out"]) == 0
    expected = rg.fit(formula, rg.sample(events, controls=3, strata="none", rng=2))
    assert_allclose(rg.load("out/fit.remgof").coef, expected.coef, atol=1e-8)
    assert f"{kind}; " in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("kind", "formula", "message"),
    [
        ("directed", "reciprocity()", r"reciprocity\(\) has a value for each pair.*mean\(\)"),
        ("directed", "receiver_age", "receiver_age has a value for each receiver"),
        ("directed", "age", r"write mean\(age\) or spread\(age\)"),
        ("directed", "re(receivers)", r"write re\(receiver\)"),
        ("directed", "re(sender)", "strata='none'"),
        ("directed", "size", "controls have its size"),
        ("directed", "spread(repetition())", "belongs to a pair"),
        ("directed", "mean(receiver)", "holds labels"),
        ("directed", "subset_repetition(order=0)", "whole number from 1"),
        ("directed", "subset_repetition(order=(1, 2), same_sender=True)", "whole number from 1"),
        ("directed", "exact_repetition(half_life='3d')", "the events have no dates"),
        ("undirected", "among_receivers()", "have no sender"),
        ("undirected", "mean(reciprocity())", "needs directed events"),
        ("undirected", "mean(age * repetition())", "age belongs to one participant"),
        ("two-mode", "subset_repetition(same_sender=True)", r"order=\(1, 1\)"),
    ],
)
def test_terms_that_cannot_work_are_refused(kind, formula, message):
    events = hyper_log(kind, 1)
    people = pd.DataFrame({"actor": events.actors, "age": range(len(events.actors))})
    with pytest.raises(rg.RemgofError, match=message):
        rg.fit(formula, rg.sample(events, design="uniform", rng=1).attach(actors=people))


@pytest.mark.parametrize("formula", ["mean(sender_age)", "re(sender)"])
def test_one_end_of_undirected_pairs_is_pointed_out(formula):
    events = hyper_log("undirected", 1, n=100)
    data = rg.sample(events, design="uniform", rng=1).attach(
        actors=pd.Series(range(7), events.actors, name="age")
    )
    with pytest.warns(rg.RemgofWarning, match=r"order of the actors' labels.*mean\(x\)"):
        rg.fit(formula, data)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("directed", {"risk_set": rg.RiskSet(once=True)}, "once=True is a rule for dyads"),
        ("directed", {"risk_set": rg.RiskSet(forbidden=[("a0", "a1")])}, "forbidden= is a rule"),
        ("directed", {"risk_set": rg.RiskSet(directed=False)}, "participant="),
        ("directed", {"risk_set": rg.RiskSet(receivers=["a0"])}, "its receiver 'a.' is not among"),
        ("directed", {"strata": {("a0", "a1"): 1}}, "cannot group dyads"),
        ("undirected", {"strata": "sender"}, "no sender"),
        ("undirected", {"risk_set": rg.RiskSet(senders=["a0"])}, "no senders"),
        (
            "directed",
            {"controls": pd.DataFrame({"event": [0], "who": ["a0"]})},
            "needs a column 'receivers'",
        ),
        (
            "directed",
            {"controls": pd.DataFrame({"event": [0], "receivers": ["a0;a0"]})},
            "an actor twice",
        ),
        (
            "directed",
            {"controls": pd.DataFrame({"event": [0], "receivers": ["a0;zz"]})},
            "unknown 'zz'",
        ),
        (
            "directed",
            {"controls": pd.DataFrame({"event": [0], "receivers": ["a0|a1|a2|a3|a4"]})},
            "another size",
        ),
    ],
)
def test_sampling_that_cannot_work_is_refused(kind, options, message):
    with pytest.raises(rg.DataError, match=message):
        rg.sample(hyper_log(kind, 1), **options)


def test_all_of_very_many_sets_is_refused_at_once():
    frame = pd.DataFrame({"participants": [tuple(range(30))], "time": [1]})
    with pytest.raises(rg.DataError, match="at least 1,000,000,000,000,000 rows"):
        rg.sample(rg.Events(frame, participant="participants", actors=range(100)), controls="all")


def test_on_dyads_a_lift_is_its_argument_and_a_statistic_of_sets_is_refused():
    events = rg.simulate({"mean(reciprocity())": 1.0}, actors=6, n_events=100, rng=1)
    assert events.to_frame().equals(
        rg.simulate({"reciprocity()": 1.0}, actors=6, n_events=100, rng=1).to_frame()
    )
    frame = (
        rg.sample(events, design="uniform", rng=1)
        .assign(a="least(repetition())", b="repetition()")
        .to_frame()
    )
    assert frame["a"].equals(frame["b"])
    for formula in ("exact_repetition()", "spread(sender)"):
        with pytest.raises(rg.FormulaError, match="group="):
            rg.fit(formula, rg.sample(events, design="uniform", rng=1))
