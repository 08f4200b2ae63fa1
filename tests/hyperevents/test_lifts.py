"""Statistics and attributes of dyads, summarised over each hyperevent."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hyper_logs import (
    KINDS,
    hyper_log,
    pairs,
    sides,
    values,
)
from hyper_tables import table, use_small_pieces
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import remgof_r as rg
from remgof_r.covariates.catalogue import OF_DYADS
from remgof_r.covariates.expression import parse_expression
from remgof_r.table import lifting
from remgof_r.table.frames import scope_of


@pytest.fixture
def small_pieces(monkeypatch):
    use_small_pieces(monkeypatch)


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
    dyads = rg.sample(
        events, design="uniform", risk_set=rg.RiskSet(directed="participants" not in frame), rng=0
    )
    found = parse_expression(expression).evaluate(scope_of(dyads, asked))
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
    data = rg.sample(events, design="uniform", controls=2, rng=1).attach(actors=people)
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


def test_fixed_changing_and_missing_attributes():
    events = hyper_log("directed", 8, n=60, actors=5, ties=False)
    age = dict(zip(events.actors, [3.0, 5, 8, 13, 21], strict=True))
    people = pd.DataFrame({"actor": list(age), "age": list(age.values())})
    rank = pd.concat([people.assign(time=np.nan), people.assign(time=20.1, age=-people["age"])])
    data = rg.sample(events, design="uniform", controls=1, strata="none", rng=1).attach(
        actors=people
    )
    data = data.attach(actors=rank.rename(columns={"age": "rank"}))
    rows = data.to_frame().to_dict("records")
    gaps = np.array([sum(age[a] - age[b] for a, b in pairs(row)) for row in rows])
    assert_allclose(values(data, "total(difference(age))"), gaps)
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


def test_a_loaded_fit_says_that_it_lacks_a_statistic_of_pairs(tmp_path):
    fit = rg.fit("mean(count)", table("directed", 5)[1].assign(count=PairCount()))
    with pytest.warns(rg.RemgofWarning, match="not the statistic PairCount"):
        fit.save(tmp_path / "fit.remgof")
    loaded = rg.load(tmp_path / "fit.remgof")
    assert loaded.summary() == fit.summary()
    with pytest.raises(rg.DataError, match="came from the statistic PairCount"):
        loaded.predict(fit.data.to_frame())
