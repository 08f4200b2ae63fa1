"""Counts of sets, subsets and triads among hyperevents, against their definitions."""

import warnings
from collections import defaultdict
from math import comb

import numpy as np
import pandas as pd
import pytest
from hyper_logs import (
    KINDS,
    call,
    events_of,
    hyper_frame,
    pairs,
    set_statistic,
    values,
)
from hyper_tables import table, use_small_pieces
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import remgof_r as rg
from remgof_r.covariates import sets
from remgof_r.covariates.statistic import RunningStatistics
from remgof_r.events.actor_sets import ActorSets
from remgof_r.risk.members import SetMembers

FILTERS = st.fixed_dictionaries(
    {},
    optional={
        "half_life": st.sampled_from([0.1, 3.0]),
        "window": st.sampled_from([1.25, 6.0]),
        "type": st.just("x"),
        "weighted": st.just(True),
    },
)
ORDER, COMBINE = st.integers(1, 3), st.sampled_from(["mean", "sum"])
PAIR = st.tuples(st.integers(0, 2), st.integers(0, 2)).filter(any)
EXACT = st.tuples(st.just("exact_repetition"), st.fixed_dictionaries({"ordered": st.booleans()}))


def ordered(name, order, **more):
    return st.tuples(
        st.just(name), st.fixed_dictionaries({"order": order, "combine": COMBINE, **more})
    )


STATISTICS = {
    "directed": EXACT
    | ordered("subset_repetition", ORDER, same_sender=st.booleans())
    | ordered("among_receivers", ORDER),
    "undirected": EXACT | ordered("subset_repetition", ORDER),
    "two-mode": EXACT | ordered("subset_repetition", ORDER | PAIR),
}


# Each sends some, all or none of the events or queries to the tree of subsets.
LIMITS = st.fixed_dictionaries(
    {
        "_EVENT_SUBSETS": st.sampled_from([64, 2]),
        "_QUERY_SUBSETS": st.sampled_from([256, 2]),
        "_FEW_ACTORS": st.sampled_from([0, 512]),
        "_SHORT_LIST": st.sampled_from([0, 6, 32]),
        "_MOST_LINKS": st.sampled_from([2_000_000, 12]),
        "_FEWEST_EVENTS": st.sampled_from([256, 3]),
        "_MOST_QUERIES": st.sampled_from([1 << 20, 7]),
    }
)


def use_limits(patch, limits):
    for name, limit in limits.items():
        patch.setattr(sets, name, limit)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=120)
@given(seed=st.integers(0, 10**6), filters=FILTERS, drawn=st.data(), in_pieces=st.booleans())
def test_statistics_of_sets_equal_a_sum_over_listed_subsets(kind, seed, filters, drawn, in_pieces):
    (frame, data), (name, options) = table(kind, seed, actors=6), drawn.draw(STATISTICS[kind])
    history, rows = frame.to_dict("records"), data.to_frame().to_dict("records")
    expected = [set_statistic(name, options | filters, history, row) for row in rows]
    with pytest.MonkeyPatch.context() as patch:
        use_limits(patch, drawn.draw(LIMITS))
        if in_pieces:
            use_small_pieces(patch)
        found = values(data, call(name, options | filters))
    assert_allclose(found, expected, rtol=1e-10, atol=1e-16)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6), filters=FILTERS)
def test_sets_on_both_sides_of_the_real_limits(kind, seed, filters):
    frame = hyper_frame(kind, seed, n=90, actors=13, largest=12)
    events = events_of(frame, type="type", weight="weight")
    data = rg.sample(events, design="uniform", controls=1, cases=8, strata="none", rng=seed)
    history, options = frame.to_dict("records"), {"order": 4} | filters
    rows = data.to_frame().to_dict("records")
    expected = [set_statistic("subset_repetition", options, history, row) for row in rows]
    found = values(data, call("subset_repetition", options))
    assert_allclose(found, expected, rtol=1e-10, atol=1e-16)


def records(stream):
    """List a stream's sets as the rows of a frame."""
    senders, receivers = (x.tuples(pd.RangeIndex(99)) for x in (stream.senders, stream.receivers))
    if not len(stream.senders.actor):
        return [{"participants": j, "time": t} for j, t in zip(receivers, stream.time, strict=True)]
    rows = zip(senders, receivers, stream.time, strict=True)
    return [{"senders": a, "receivers": j, "time": t} for a, j, t in rows]


@pytest.mark.parametrize("directed", [True, False])
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6), limits=LIMITS, window=st.sampled_from([{}, {"window": 20}]))
def test_the_simulator_and_the_pools_get_exact_values_in_batches(directed, seed, limits, window):
    options, calls = {"order": 2, "half_life": 9} | window, []
    term, compute = f"log1p({call('subset_repetition', options)})", RunningStatistics.compute

    def recording(self, statistic, history, queries):
        calls.append((history, queries, compute(self, statistic, history, queries)))
        return calls[-1][-1]

    risk = rg.RiskSet(directed=directed)
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore", rg.RemgofWarning)  # that the pools are too small
        use_limits(patch, limits)
        patch.setattr(RunningStatistics, "compute", recording)
        events = rg.simulate(
            {term: 0.5}, actors=9, n_events=60, sizes=[2, 3, 4], risk_set=risk, rng=seed
        )
        simulated = len(calls)
        patch.setattr(SetMembers, "runs_at_once", lambda self, n_runs: 7)
        rg.fit(term, rg.sample(events, design="adaptive", controls=3, risk_set=risk, rng=seed))
    assert len(calls) > simulated == 60
    for history, queries, found in calls[::3]:
        earlier, some = records(history.events), np.linspace(0, len(found) - 1, 4).astype(int)
        rows = records(queries.take(some))
        expected = [set_statistic("subset_repetition", options, earlier, row) for row in rows]
        assert_allclose(found[some], expected, rtol=1e-10)


# For each leg: whether it runs from the sender to the third actor, and from that to the receiver.
TRIADS = {
    "transitive_closure": (True, True),
    "cyclic_closure": (False, False),
    "shared_senders": (False, True),
    "shared_receivers": (True, False),
}


def triad_total(name, options, history, row):
    """Sum over the pairs of a row and over all third actors."""
    legs = defaultdict(float)
    for event in history:
        age = row["time"] - event["time"]
        if 0 < age <= options.get("window", np.inf):
            weight = event["weight"] if options.get("weighted") else 1
            for pair in pairs(event) if event["type"] == options.get("type", event["type"]) else ():
                for key in [pair] if name != "shared_partners" else {pair, pair[::-1]}:
                    legs[key] += weight * 0.5 ** (age / options.get("half_life", np.inf))
    (out, onward), total = TRIADS.get(name, (True, True)), 0.0
    for sender, receiver in pairs(row):
        for third in {actor for pair in legs for actor in pair} - {sender, receiver}:
            one = legs.get((sender, third) if out else (third, sender))
            two = legs.get((third, receiver) if onward else (receiver, third))
            if one is not None and two is not None:
                total += one * two if options["combine"] == "product" else min(one, two)
    return total


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), filters=FILTERS, drawn=st.data())
def test_triads_of_many_receivers_of_one_sender(kind, seed, filters, drawn):
    """Many pairs are asked for several times at one instant."""
    frame = hyper_frame(kind, seed, n=14, actors=20, largest=19 if kind == "undirected" else 3)
    if kind == "directed":
        frame.loc[[1, 2, 6, 9, 11], "sender"] = ["hub", "b", "b", "b", "hub"]
        frame.at[1, "receivers"] = (*(f"a{i}" for i in range(99)), "hub")
        frame.at[2, "receivers"] = ("hub", "b")
    frame["weight"] -= drawn.draw(st.sampled_from([0.5, 1]))  # some are 0, or even negative
    risk = rg.RiskSet(directed=kind != "undirected", loops=kind == "directed")
    names = [*TRIADS, "shared_partners"] if kind == "directed" else ["shared_partners"]
    name, combine = (drawn.draw(st.sampled_from(x)) for x in (names, ["min", "product"]))
    options = filters | {"form": "count", "combine": combine}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rg.RemgofWarning)  # of events without a control
        events = events_of(frame, type="type", weight="weight", loops="keep")
        controls = 1 if kind == "undirected" else 9
        data = rg.sample(events, design="uniform", controls=controls, risk_set=risk, rng=seed)
    history, rows = frame.to_dict("records"), data.to_frame().to_dict("records")[::7]
    expected = [triad_total(name, options, history, row) for row in rows]
    assert_allclose(values(data, f"total({call(name, options)})")[::7], expected, atol=1e-10)


YES_NO, BOTH_ORDERS = (True, False), ((2, 0), (2, 1), (1, 2), (0, 3))
COUNTS = {
    "directed": [
        *(f"subset_repetition(order={p}, same_sender={x}, " for p in (2, 3) for x in YES_NO),
        "subset_repetition(order=5, ",
        *(f"among_receivers(order={p}, " for p in (1, 2, 3)),
    ],
    "undirected": ["subset_repetition(order=3, "],
    "two-mode": [f"subset_repetition(order={x}, " for x in BOTH_ORDERS],
}  # fmt: skip


@pytest.mark.parametrize("half_life", [None, 0.02, 4])
@pytest.mark.parametrize("kind", KINDS)
def test_the_tree_agrees_with_the_lists_on_a_long_log(kind, half_life, monkeypatch):
    """The tree grows, and the lists drop old sets. The log lasts up to 40,000 half-lives."""
    frame = hyper_frame(kind, 3, n=1500, actors=11 if kind == "two-mode" else 18, largest=7)
    events = events_of(frame, type="type", weight="weight")

    def computed(most):
        use_limits(monkeypatch, {"_EVENT_SUBSETS": most, "_QUERY_SUBSETS": most})
        use_limits(monkeypatch, {"_SHORT_LIST": 0, "_FEW_ACTORS": most})
        data = rg.sample(events, design="uniform", controls=2, cases=300, strata="none", rng=1)
        return [values(data, f"{x}half_life={half_life}, weighted=True)") for x in COUNTS[kind]]

    for text, by_tree, by_lists in zip(COUNTS[kind], computed(256), computed(0), strict=True):
        assert by_lists.any() or half_life == 0.02
        assert_allclose(by_tree, by_lists, rtol=1e-11, atol=1e-17, err_msg=text)


def test_a_term_without_a_half_life_is_an_exact_count():
    found = values(table("directed", 7)[1], "total(cyclic_closure(form='count'))")
    assert found.max() > 1
    assert_array_equal(found, found.round())


@given(st.lists(st.tuples(*[st.sets(st.integers(0, 5))] * 2), max_size=5))
def test_sets_are_joined_row_by_row(rows):
    one, two = (
        ActorSets.of_sizes([len(x[k]) for x in rows], [a for x in rows for a in sorted(x[k])])
        for k in (0, 1)
    )
    for found, shift in ((one.union(two), 0), (one.union(two, 6), 6)):
        expected = [tuple(sorted(x | {a + shift for a in y})) for x, y in rows]
        assert list(found.tuples(pd.RangeIndex(12))) == expected


def test_sets_of_500_among_100_000_actors():
    rng = np.random.default_rng(0)
    core, actors = np.arange(250), np.arange(100_000)
    teams = [np.r_[core, rng.choice(actors[250:], 250, replace=False)] for _ in range(12)]
    frame = pd.DataFrame({"participants": teams, "time": np.arange(12)})
    data = rg.sample(
        rg.Events(frame, participant="participants", actors=actors),
        design="uniform",
        controls=2,
        rng=1,
    )
    rows = [set(x) for x in data.to_frame()["participants"]]
    assert {len(row) for row in rows} == {500}
    for p in (1, 2, 4):
        shared = [[len(row & set(x)) for x in teams[: i // 3]] for i, row in enumerate(rows)]
        expected = [sum(comb(o, p) for o in own) / comb(500, p) for own in shared]
        assert_allclose(values(data, f"subset_repetition(order={p})"), expected, rtol=1e-10)
    expected = values(data, "subset_repetition(order=2)")
    assert_allclose(values(data, "mean(repetition(form='count'))"), expected, rtol=1e-10)


def test_large_sets_among_few_actors_need_no_lists(monkeypatch):
    """Lists would make the time grow with the square of the events."""
    rng = np.random.default_rng(0)
    groups = [tuple(rng.choice(40, 30, replace=False)) for _ in range(100)]
    events = rg.Events(pd.DataFrame({"who": groups, "time": range(100)}), participant="who")
    data = rg.sample(events, design="uniform", controls=1, rng=1)
    monkeypatch.setattr(sets, "sum_overlaps", None)
    overlaps = [[len(set(x) & set(y)) for y in groups[:i]] for i, x in enumerate(groups)]
    expected = [sum(k * (k - 1) / 2 for k in row) for row in overlaps]
    assert_allclose(values(data, "subset_repetition(order=2, combine='sum')")[::2], expected)
