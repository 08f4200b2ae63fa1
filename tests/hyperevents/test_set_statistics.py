"""Statistics of sets, and statistics of dyads on hyperevents, against their definitions."""

import warnings
from collections import defaultdict
from dataclasses import replace
from itertools import combinations
from math import comb

import numpy as np
import pandas as pd
import pytest
from hyper_logs import (
    KINDS,
    call,
    events_of,
    hyper_frame,
    hyper_log,
    pairs,
    set_statistic,
    sides,
    values,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import remgof_r as rg
from remgof_r.covariates.expression import parse_expression
from remgof_r.covariates.statistics import dense_sums
from remgof_r.covariates.statistics.base import RunningStatistics
from remgof_r.covariates.statistics.catalogue import OF_DYADS
from remgof_r.covariates.statistics.sets import machines
from remgof_r.events.actor_sets import ActorSets
from remgof_r.risk.candidates import part_of
from remgof_r.table import lifting, scope
from remgof_r.table import rows as table_rows
from remgof_r.table.new_rows import scope_of
from remgof_r.table.scope import TableScope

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


FEW_ACTORS = st.sampled_from([0, 512])  # with 0, no counts are in matrices
# Each sends some, all or none of the events or queries to the counts of subsets.
LIMITS = st.fixed_dictionaries(
    {
        "_FEW_ACTORS": FEW_ACTORS,
        "_EVENT_SUBSETS": st.sampled_from([64, 2]),
        "_QUERY_SUBSETS": st.sampled_from([256, 2]),
        "_SHORT_LIST": st.sampled_from([0, 6, 32]),
        "_MOST_LINKS": st.sampled_from([2_000_000, 12]),
    }
)


def use_limits(patch, limits):
    for name, limit in limits.items():
        patch.setattr(dense_sums if name == "_FEW_ACTORS" else machines, name, limit)


def use_small_pieces(patch):
    patch.setattr(machines, "_FEWEST_EVENTS", 3)
    patch.setattr(machines, "_MOST_QUERIES", 7)
    patch.setattr(table_rows, "_PAIRS", 90)
    patch.setattr(scope, "PAIRS_AT_ONCE", 25)


def in_both_ways(data, expression):
    """Evaluate with the general machines, and then with matrices where they apply."""
    for most in (0, 512):
        with pytest.MonkeyPatch.context() as patch:
            use_limits(patch, {"_FEW_ACTORS": most})
            yield parse_expression(expression).evaluate(TableScope(replace(data._record.rows)))


@pytest.fixture
def small_pieces(monkeypatch):
    use_small_pieces(monkeypatch)


def table(kind, seed, **options):
    frame = hyper_frame(kind, seed, **options)
    events = events_of(frame, type="type", weight="weight")
    return frame, rg.sample(events, controls=3, strata="none", rng=seed)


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
    data = rg.sample(events, controls=1, cases=8, strata="none", rng=seed)
    history, options = frame.to_dict("records"), {"order": 4} | filters
    rows = data.to_frame().to_dict("records")
    expected = [set_statistic("subset_repetition", options, history, row) for row in rows]
    for found in in_both_ways(data, call("subset_repetition", options)):
        assert_allclose(found, expected, rtol=1e-10, atol=1e-16)


def records(stream):
    """List a stream's sets as the rows of a frame."""
    senders, receivers = (x.tuples(pd.RangeIndex(99)) for x in stream[:2])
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
        patch.setattr(table_rows, "_PAIRS", 900)
        rg.fit(term, rg.sample(events, design="adaptive", controls=3, risk_set=risk, rng=seed))
    assert len(calls) > simulated == 60
    for history, queries, found in calls[::3]:
        earlier, some = records(history.events), np.linspace(0, len(found) - 1, 4).astype(int)
        rows = records(part_of(queries, some))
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
    """Runs of 16 pairs or more share their work, unless a third actor has very many partners."""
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
        data = rg.sample(events, controls=controls, risk_set=risk, rng=seed)
    history, rows = frame.to_dict("records"), data.to_frame().to_dict("records")[::7]
    expected = [triad_total(name, options, history, row) for row in rows]
    for found in in_both_ways(data, f"total({call(name, options)})"):
        assert_allclose(found[::7], expected, atol=1e-10)


YES_NO, BOTH_ORDERS = (True, False), ((1, 0), (2, 0), (1, 1), (1, 2), (0, 3))
COUNTS = {
    "directed": [
        *(f"subset_repetition(order={p}, same_sender={x}, " for p in (1, 2, 3) for x in YES_NO),
        "subset_repetition(order=5, ",
        *(f"among_receivers(order={p}, " for p in (1, 2, 3)),
        *(f"total({x}(form='count', " for x in ("repetition", "reciprocity", *TRIADS)),
        *(f"total({x}(" for x in ("receiver_outdegree", "sender_indegree", "degree")),
        "total(shared_partners(combine='product', ",
    ],
    "undirected": ["subset_repetition(order=3, ", "total(shared_partners(", "total(degree("],
    "two-mode": [f"subset_repetition(order={x}, " for x in BOTH_ORDERS],
}  # fmt: skip


@pytest.mark.parametrize("half_life", [None, 0.02, 4])
@pytest.mark.parametrize("kind", KINDS)
def test_matrices_agree_with_the_general_machines_on_a_long_log(kind, half_life, monkeypatch):
    """Blocks fill and their places are used again. The log lasts up to 40,000 half-lives."""
    frame = hyper_frame(kind, 3, n=1500, actors=11 if kind == "two-mode" else 18, largest=7)
    events = events_of(frame, type="type", weight="weight")
    data = rg.sample(events, controls=2, cases=300, strata="none", rng=1)
    monkeypatch.setattr(table_rows, "_PAIRS", 2000)
    monkeypatch.setattr(scope, "PAIRS_AT_ONCE", 2000)
    for start in COUNTS[kind]:
        text = f"{start}half_life={half_life}, weighted=True)" + ")" * start.startswith("total")
        general, dense = in_both_ways(data, text)
        assert general.any() or half_life == 0.02
        assert_allclose(dense, general, rtol=1e-11, atol=1e-17, err_msg=text)


def test_a_term_without_a_half_life_is_an_exact_count():
    for found in in_both_ways(table("directed", 7)[1], "total(cyclic_closure(form='count'))"):
        assert found.max() > 1
        assert_array_equal(found, found.round())


def on_split_log(frame, data, expression):
    """Evaluate an expression for the pairs of each row, on the log of all pairs of the events."""
    split = [
        (*x, e["time"], e["type"], e["weight"]) for e in frame.to_dict("records") for x in pairs(e)
    ]
    split = pd.DataFrame(split, columns=["sender", "receiver", "time", "type", "weight"])
    rows = data.to_frame().to_dict("records")
    asked = [(i, *x, row["time"], row["type"]) for i, row in enumerate(rows) for x in pairs(row)]
    asked = pd.DataFrame(asked, columns=["row", "sender", "receiver", "time", "type"])
    actors = sorted({actor for row in rows for side in sides(row) for actor in side})
    events = rg.Events(split, type="type", weight="weight", actors=actors)
    dyads = rg.sample(events, risk_set=rg.RiskSet(directed="participants" not in frame), rng=0)
    found = parse_expression(expression).evaluate(scope_of(dyads._record, asked))
    return pd.Series(found).groupby(asked["row"]), len(rows)


NO_DEGREES = [name for name in OF_DYADS if "degree" not in name]
LIFTED = [("directed", f"{name}()") for name in NO_DEGREES] + [
    ("directed", "transitive_closure(form='count', half_life=3, weighted=True)"),
    ("directed", "log1p(reciprocity(form='count', type='x')) * receiver_indegree()"),
    ("directed", "sender_outdegree(distinct=True)"),
    ("directed", "repetition(form='count', scaling='std')"),
    ("undirected", "shared_partners(window=6)"),
    ("undirected", "repetition()"),
    ("two-mode", "four_cycle()"),
    ("two-mode", "repetition(form='count')"),
]


@pytest.mark.parametrize(("kind", "expression"), LIFTED)
def test_lifts_summarise_the_statistic_on_the_log_of_pairs(kind, expression, small_pieces):
    frame, data = table(kind, 1)
    by_row, count = on_split_log(frame, data, expression)
    for lift, how in {"mean": "mean", "total": "sum", "least": "min", "greatest": "max"}.items():
        expected = by_row.agg(how).reindex(range(count), fill_value=0)
        assert_allclose(values(data, f"{lift}({expression})"), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "expression", "whose", "counted"),
    [
        ("directed", "sender_outdegree()", 0, 0),
        ("directed", "total(receiver_outdegree())", 1, 0),
        ("directed", "sender_indegree()", 0, 1),
        ("two-mode", "total(sender_outdegree())", 0, 0),
        ("two-mode", "total(receiver_indegree())", 1, 1),
        ("undirected", "mean(degree()) * size / 2 + subset_repetition() * (size == 1)", 1, 1),
    ],
)
def test_a_degree_counts_events_and_not_pairs(kind, expression, whose, counted):
    frame, data = table(kind, 2)
    history, expected = frame.to_dict("records"), []
    for row in data.to_frame().to_dict("records"):
        earlier = [sides(e)[counted] for e in history if e["time"] < row["time"]]
        expected.append(sum(len(sides(row)[whose] & own) for own in earlier))
    assert_allclose(values(data, expression), expected)


def test_a_share_divides_by_the_senders_messages():
    data = table("directed", 3)[1]
    expected = values(data, "mean(repetition(form='count')) / maximum(sender_outdegree(), 1)")
    assert_allclose(values(data, "mean(repetition(form='count', scaling='share'))"), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_attributes_of_the_members(kind, small_pieces):
    events, rng = hyper_log(kind, 4, largest=6, actors=9), np.random.default_rng(0)
    count = len(events.actors)
    people = pd.DataFrame({"age": rng.normal(size=count), "team": rng.choice(list("uvw"), count)})
    people = people.set_index(events.actors.rename("actor"))
    data = rg.sample(events, controls=2, rng=1).attach(actors=people)
    members = [people.loc[sorted(sides(row)[1])] for row in data.to_frame().to_dict("records")]

    def among_pairs(function, column):
        found = ([function(*x) for x in combinations(own[column], 2)] for own in members)
        return [np.mean(x) if x else 0 for x in found]

    assert_allclose(values(data, "total(age)"), [own["age"].sum() for own in members], atol=1e-12)
    assert_allclose(values(data, "spread(age)"), among_pairs(lambda x, y: abs(x - y), "age"))
    assert_allclose(values(data, "spread(team)"), among_pairs(lambda x, y: x != y, "team"))
    expected = [(own["team"] == "u").sum() * len(own) for own in members]
    assert_allclose(values(data, "total((team == 'u') * size)"), expected)
    if kind == "undirected":
        assert_allclose(values(data, "mean(abs(difference(age)))"), values(data, "spread(age)"))


def test_fixed_attributes_are_read_once_for_each_dyad_and_changing_ones_at_each_time():
    events = hyper_log("directed", 8, n=60, actors=5, ties=False)
    age = dict(zip(events.actors, [3.0, 5, 8, 13, 21], strict=True))
    people = pd.DataFrame({"actor": list(age), "age": list(age.values())})
    rank = pd.concat([people.assign(time=np.nan), people.assign(time=20.1, age=-people["age"])])
    data = rg.sample(events, controls=1, strata="none", rng=1).attach(actors=people)
    data = data.attach(actors=rank.rename(columns={"age": "rank"}))
    rows = data.to_frame().to_dict("records")
    gaps = np.array([sum(age[a] - age[b] for a, b in pairs(row)) for row in rows])
    assert_allclose(values(data, "total(difference(age))"), gaps)
    assert all(x.distinct for pieces in data._record.rows.splits.values() for x in pieces)
    signs = [1 if row["time"] < 20.1 else -1 for row in rows]
    assert_allclose(values(data, "total(difference(rank))"), gaps * signs)
    lacking = sum(events.actors[0] in row["receivers"] for row in rows)
    with pytest.raises(rg.DataError, match=f"missing in {lacking} row"):
        values(data.attach(actors=people[1:].rename(columns={"age": "pay"})), "mean(pay)")


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), labels=st.booleans())
def test_spread_of_short_and_long_runs_with_missing_values(seed, labels):
    rng = np.random.default_rng(seed)
    counts = rng.choice([0, 1, 2, 5, 32, 33, 50], 8)
    numbers = np.where(rng.random(counts.sum()) < 0.01, np.nan, rng.integers(9, size=counts.sum()))
    expected = []
    for own in np.split(numbers, np.cumsum(counts)[:-1]):
        gaps = [x != y if labels else abs(x - y) for x, y in combinations(own, 2)]
        expected.append(np.mean(gaps or [0]) + 0 * own.sum())
    given = pd.Categorical(numbers) if labels else numbers
    assert_allclose(lifting.summarised("spread", given, counts), expected)


@given(st.lists(st.tuples(*[st.sets(st.integers(0, 5))] * 2), max_size=5))
def test_sets_are_joined_row_by_row(rows):
    one, two = (
        ActorSets.of_sizes([len(x[k]) for x in rows], [a for x in rows for a in sorted(x[k])])
        for k in (0, 1)
    )
    for found, shift in ((one.union(two), 0), (one.beside(two, 6), 6)):
        expected = [tuple(sorted(x | {a + shift for a in y})) for x, y in rows]
        assert list(found.tuples(pd.RangeIndex(12))) == expected


@pytest.mark.parametrize(("most", "kept"), [(10**6, 2), (60, 0)])
def test_expressions_share_the_dyads_unless_they_are_many(most, kept, small_pieces, monkeypatch):
    monkeypatch.setattr(lifting, "_KEPT_PAIRS", most)
    data = table("two-mode", 6)[1]
    for text in ("mean(repetition())", "total(sender_outdegree())", "total(repetition())"):
        assert_array_equal(values(data, text), values(table("two-mode", 6)[1], text))
    assert len(data._record.rows.splits) == kept


class PairCount(rg.CustomStatistic):
    def __init__(self):
        self.seen = []

    def update(self, event):
        self.seen.append((event.sender, event.receiver))

    def value(self, sender, receiver, time):
        return self.seen.count((sender, receiver))


def test_assigned_covariates_of_pairs_and_of_sets_combine(small_pieces):
    data = table("directed", 5)[1].assign(
        count=PairCount(), habit="log1p(count)", again="exact_repetition()"
    )
    assert {"count", "habit", "again"} & set(data.to_frame()) == {"again"}
    expected = values(data, "mean(log1p(repetition(form='count'))) * (1 + exact_repetition())")
    assert_allclose(values(data, "mean(habit + habit * again)"), expected)
    assert_allclose(values(data, "total(habit - mean(habit))"), 0, atol=1e-12)
    replaced = data.assign(habit="2 * habit")
    assert_allclose(values(replaced, "mean(habit)"), 2 * values(data, "mean(habit)"))


def test_sets_of_500_among_100_000_actors():
    rng = np.random.default_rng(0)
    core, actors = np.arange(250), np.arange(100_000)
    teams = [np.r_[core, rng.choice(actors[250:], 250, replace=False)] for _ in range(12)]
    frame = pd.DataFrame({"participants": teams, "time": np.arange(12)})
    data = rg.sample(rg.Events(frame, participant="participants", actors=actors), controls=2, rng=1)
    rows = [set(x) for x in data.to_frame()["participants"]]
    assert {len(row) for row in rows} == {500}
    for p in (1, 2, 4):
        shared = [[len(row & set(x)) for x in teams[: i // 3]] for i, row in enumerate(rows)]
        expected = [sum(comb(o, p) for o in own) / comb(500, p) for own in shared]
        assert_allclose(values(data, f"subset_repetition(order={p})"), expected, rtol=1e-10)
    expected = values(data, "subset_repetition(order=2)")
    assert_allclose(values(data, "mean(repetition(form='count'))"), expected, rtol=1e-10)
