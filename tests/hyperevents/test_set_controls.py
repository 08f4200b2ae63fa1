"""Controls that are sets: which can be drawn, and with what probability."""

from collections import Counter, defaultdict

import numpy as np
import pandas as pd
import pytest
from hyper_logs import KINDS, competitors, events_of, hyper_frame, hyper_log, sides
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import remgof_r as rg
from remgof_r.risk import set_pools

pytestmark = pytest.mark.filterwarnings("ignore:.*have no possible control")


def sets_of(data):
    return {k: x.to_dict("records") for k, x in data.to_frame().groupby("event")}


def parity(actor):
    return int(actor[1:]) % 2


def spells_of(frame, actors, rng):
    """Random spells that overlap, and one at each of an actor's events."""
    spells = [(a, *np.sort(rng.uniform(0, 12, 2))) for a in actors for _ in range(2)]
    for event in frame.to_dict("records"):
        spells += [(a, event["time"], event["time"]) for side in sides(event) for a in side]
    return spells


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=30)
@given(
    seed=st.integers(0, 10**6),
    strata=st.sampled_from([None, "none", "groups"]),
    presence=st.sampled_from(["always", "spells"]),
    typed=st.booleans(),
)
def test_all_controls_are_the_listed_risk_set(kind, seed, strata, presence, typed):
    frame = hyper_frame(kind, seed, n=14, actors=6, largest=5)
    events, history = events_of(frame, type="type" if typed else None), frame.to_dict("records")
    actors, spells = list(events.actors), None
    if presence == "spells":
        spells = spells_of(frame, actors, np.random.default_rng(seed))
    risk = rg.RiskSet(presence=spells if presence == "spells" else presence)
    groups = {a: parity(a) for a in actors} if strata == "groups" else strata
    tables = sets_of(rg.sample(events, controls="all", strata=groups, risk_set=risk))
    for k, case in enumerate(history):
        present = actors if spells is None else {a for a, s, e in spells if s <= case["time"] <= e}
        ends = [[a for a in present if a[0] in letters] for letters in ("as", "ar")]
        group = parity if strata == "groups" else lambda _: 0
        listed = competitors(case, *ends, group, same_senders=strata is None)
        expected = Counter((x, t) for x in listed for t in ("xy" if typed else [case["type"]]))
        rows = tables.get(k, [case])
        assert sides(rows[0]) == sides(case)
        assert Counter((sides(row), row["type"]) for row in rows) == expected


@pytest.mark.parametrize("controls", [1, 4])
def test_every_set_is_equally_likely_also_where_senders_have_unequal_choices(controls):
    frame = pd.DataFrame({"sender": "a", "receivers": [("b", "c")] * 6000, "time": range(6000)})
    risk = rg.RiskSet(senders=list("abz"), receivers=list("bcde"))
    data = rg.sample(
        events_of(frame), design="uniform", controls=controls, strata="none", risk_set=risk, rng=1
    )
    drawn = data.to_frame().query("case == 0")
    counts = Counter(map(sides, drawn.to_dict("records")))
    case = frame.iloc[0].to_dict()
    assert counts.keys() == competitors(case, "abz", "bcde") - {sides(case)}
    assert stats.chisquare(list(counts.values())).pvalue > 0.001
    assert not drawn.duplicated(["event", "sender", "receivers"]).any()


def test_a_seed_repeats_the_controls():
    events = hyper_log("directed", 1, actors=12)
    one, again, other = (
        rg.sample(events, design="uniform", controls=3, rng=x).to_frame() for x in (1, 1, 2)
    )
    assert one.equals(again)
    assert not one.equals(other)
    assert (one.groupby("event")[["sender", "size"]].nunique() == 1).all(axis=None)


@pytest.mark.parametrize(
    ("kind", "strata", "typed"),
    [
        ("directed", None, False),
        ("directed", "none", True),
        ("directed", "receiver", False),
        ("undirected", None, False),
        ("undirected", "groups", True),
        ("two-mode", None, False),
        ("two-mode", "none", False),
    ],
)
def test_a_set_is_in_a_pool_with_the_stated_probability(kind, strata, typed, monkeypatch):
    monkeypatch.setattr(set_pools, "LISTED", 0)
    frame = hyper_frame(kind, 3, n=60, actors=6)
    events = events_of(frame, type="type" if typed else None)
    strata = {a: parity(a) for a in events.actors} if strata == "groups" else strata
    plan, runs = rg.sample(events, design="uniform", strata=strata, rng=0).plan, 3000
    sizes = events.to_frame()["size"].to_numpy()
    for event in (0, *(np.flatnonzero(sizes == size)[-1] for size in (1, 3))):
        cases = plan.population.cases.take(np.full(runs, event))
        seen, stated = Counter(), defaultdict(list)
        source = plan.population.pools()
        for pools in source.draw(cases, 6, np.random.default_rng(1)):
            members = plan.population.members(pools.members)
            keys = list(zip(*map(members.shown, members.names()), strict=True))
            seen.update(keys)
            for key, inclusion in zip(keys, pools.inclusion, strict=True):
                stated[key].append(inclusion)
        assert seen.pop(keys[0]) == runs  # the case
        assert max(np.ptp(x) for x in stated.values()) < 1e-12
        counts, chances = np.array([(count, stated[key][0]) for key, count in seen.items()]).T
        tails = np.minimum(
            *(f(counts - d, runs, chances) for f, d in ((stats.binom.cdf, 0), (stats.binom.sf, 1)))
        )
        assert tails.min() > 1e-4 / len(tails)
        assert abs(counts.sum() - runs * chances.sum()) < 4 * np.sqrt(runs * chances.sum())


@pytest.mark.parametrize("kind", KINDS)
def test_the_probability_of_a_set_does_not_depend_on_which_is_the_case(kind, monkeypatch):
    monkeypatch.setattr(set_pools, "LISTED", 0)
    frame = hyper_frame(kind, 5, n=50, actors=6, ties=False)
    frame = frame.iloc[
        : 1 + np.flatnonzero([len(sides(x)[1]) == 2 for x in frame.to_dict("records")])[-1]
    ]
    table = rg.sample(events_of(frame), controls="all", strata="none", start=frame["time"].iloc[-1])
    rows, plan = table.rows, table.plan
    cases = rows.members.queries(rows.spread(rows.time), rows.spread(rows.tick))
    stated = defaultdict(list)
    for pools in plan.population.pools().draw(cases, 20, np.random.default_rng(0)):
        members = plan.population.members(pools.members)
        for *key, value in zip(*map(members.shown, members.names()), pools.inclusion, strict=True):
            stated[tuple(key)].append(value)
    assert len(stated) == rows.size < sum(map(len, stated.values()))
    assert max(np.ptp(x) for x in stated.values()) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("directed", [True, False])
def test_adaptive_controls_give_the_whole_risk_sets_estimates_of_a_wrong_model(directed):
    truth = {"exact_repetition(half_life=30) > 0.2": 3.0, "re(actor)": 0.6}
    risk = rg.RiskSet(directed=directed)
    events = rg.simulate(
        truth, actors=15 + 2 * (not directed), n_events=500, sizes=[3, 4], risk_set=risk, rng=1
    )
    formula = "log1p(subset_repetition(order=2, half_life=30)) + mean(repetition(rate=0.2))"
    whole = rg.fit(formula, rg.sample(events, controls="all"))
    adaptive = rg.fit(formula, rg.sample(events, design="adaptive", controls=30, rng=2))
    errors = whole.tidy()["std_error"]
    assert (np.abs(adaptive.coef - whole.coef) < errors).all()
    assert (
        abs(adaptive.log_likelihood - whole.log_likelihood) < 4 * adaptive.log_likelihood_error + 1
    )


@pytest.mark.parametrize("design", ["uniform", "adaptive"])
def test_sets_of_500_among_100_000_actors_who_come_and_go(design):
    rng = np.random.default_rng(0)
    lists = [rng.choice(np.arange(1, 60_000), 500, replace=False) for _ in range(5)]
    frame = pd.DataFrame({"sender": 0, "receivers": lists * 4, "time": range(20)})
    spells = pd.DataFrame({"actor": range(100_000), "enter": 0})
    spells.loc[60_000:, "enter"] = 10
    risk = rg.RiskSet(presence=spells, two_mode=False)
    rows = rg.sample(events_of(frame), design=design, controls=5, risk_set=risk, rng=1).to_frame()
    assert rows["receivers"].map(lambda x: len(set(x) - {0})).eq(500).all()
    assert rows.query("time < 10")["receivers"].map(max).max() < 60_000
    if design == "uniform":
        assert rows.query("time >= 10 and case == 0")["receivers"].map(max).min() > 60_000


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("as_text", [False, True])
def test_given_controls_are_used_as_they_are(kind, as_text, tmp_path):
    events = hyper_log(kind, 2)
    drawn = rg.sample(events, design="uniform", controls=2, strata="none", rng=1).to_frame()
    controls = drawn.query("case == 0").drop(columns=["case", "time", "size"])
    if as_text:
        controls.to_csv(controls := tmp_path / "controls.csv", index=False)
    assert rg.sample(events, design="uniform", controls=controls).to_frame().equals(drawn)


@pytest.mark.parametrize("directed", [True, False])
def test_hyperevents_of_one_pair_give_the_results_of_dyads(directed):
    risk = rg.RiskSet(directed=directed)
    dyads = rg.simulate({"repetition()": 1.0}, actors=12, n_events=500, risk_set=risk, rng=1)
    frame = dyads.to_frame()
    if directed:
        hyper, strata, effect = rg.Events(frame, group=True), "sender", "re(receiver)"
    else:
        frame["both"] = list(zip(frame.pop("sender"), frame.pop("receiver"), strict=True))
        hyper, strata, effect = rg.Events(frame, participant="both"), None, "re(actor)"
    ours = rg.sample(hyper, design="uniform", controls=3, rng=2)
    controls = ours.to_frame().query("case == 0")
    if directed:
        ends = {"sender": controls["sender"], "receiver": controls["receivers"].str[0]}
    else:
        pairs = controls["participants"]
        ends = {"sender": pairs.str[0], "receiver": pairs.str[1]}
    same = pd.DataFrame({"event": controls["event"], **ends})
    theirs = rg.sample(dyads, strata=strata, risk_set=risk, controls=same)
    count = "subset_repetition(same_sender=True)" if directed else "subset_repetition(order=2)"
    terms = f"s(repetition(), k=4) + log1p(repetition(form='count')) + shared_partners() + {effect}"
    lifted = f"s(mean(repetition()), k=4) + log1p({count}) + total(shared_partners()) + {effect}"
    expected = rg.fit(terms, theirs)
    for formula in (terms, lifted, lifted.replace(count, "exact_repetition()")):
        fit = rg.fit(formula, ours)
        assert_allclose(fit.coef, expected.coef, rtol=1e-12)
        p_values = (
            rg.gof(x, null="resample", n_resamples=99, rng=3).tidy()["p_value"]
            for x in (fit, expected)
        )
        assert np.array_equal(*p_values)


def test_counts_of_triads_have_the_same_rounding_as_for_dyads():
    """The knots of a smooth depend on which values are equal, so rounding can change a fit."""
    dyads = rg.simulate({"reciprocity()": 1.0}, actors=40, n_events=300, rng=1)
    hyper, count = rg.Events(dyads.to_frame(), group=True), "shared_partners(half_life=3)"
    ours = rg.sample(hyper, controls="all").assign(x=f"mean({count})")
    theirs = rg.sample(dyads, controls="all", strata="sender").assign(x=count)
    assert np.array_equal(*(np.sort(data.to_frame()["x"]) for data in (ours, theirs)))
