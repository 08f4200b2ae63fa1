"""The kernels against brute-force definitions, on logs with ties, loops, types and weights."""

import numpy as np
import pytest
from definitions import Event, define
from hypothesis import given, settings
from hypothesis import strategies as st

from remgof_r.covariates.catalogue import OF_DYADS
from remgof_r.events.stream import History, Stream

TYPES = ("a", "b", "c")
UNDIRECTED = ("repetition", "shared_partners", "four_cycle", "degree", "participation_shift")
CASES = [(name, True) for name in OF_DYADS] + [(name, False) for name in UNDIRECTED]
TRIADS = [name for name in OF_DYADS if "closure" in name or "shared" in name]
KINDS = ["AB-BA", "AB-BY", "AB-XA", "AB-XB", "AB-XY", "AB-AY", "AB-AB"]


def stream(rows):
    def column(name, dtype):
        return np.array([getattr(row, name) for row in rows], dtype)

    return Stream(
        column("sender", np.int32),
        column("receiver", np.int32),
        column("time", float),
        column("tick", np.int64),
        np.array([TYPES.index(row.type or "a") for row in rows], np.int32),
        column("weight", float),
    )


def random_log(rng, n_actors, size, least_weight=-1):
    """Events, with a query for each and some random queries. Both ticks and times have ties."""
    ticks = np.cumsum(rng.random(size) < 0.7)
    clock = np.cumsum(rng.choice([0.0, 0.25, 0.5], size + 2))

    def row(tick):
        s, r = rng.integers(n_actors, size=2).tolist()
        kind = str(rng.choice(TYPES, p=[0.5, 0.3, 0.2]))
        weight = rng.uniform(least_weight, 3) * (rng.random() < 0.9)
        return Event(s, r, clock[tick], tick, kind, weight)

    events = [row(tick) for tick in ticks]
    queries = events[::2] + [row(tick) for tick in rng.integers(size + 2, size=20)]
    return events, sorted(queries, key=lambda query: query.tick)


def random_options(rng, name, directed):
    allowed = OF_DYADS[name].defaults
    form = str(rng.choice(["decay", "indicator", "elapsed", "count"]))
    form = form if "form" in allowed else "count"
    choices = {
        "window": [0.5, 2.0, 6.0],
        "type": ["a", ("a", "c")],
        "leg_types": [("a", "b"), (("a", "b"), "a"), (None, ("b", "c"))],
        "kind": KINDS,
        "among": ["sent", "received"],
        "combine": ["min", "max"] if name == "degree" else ["min"],
        "closes": [False] if form == "count" and "closure" in name else [True, False],
    }
    if form == "count":
        distinct = rng.random() < 0.3
        choices |= {"distinct": [True]} if distinct else {"half_life": [1.5], "weighted": [True]}
        if name != "degree":
            choices["combine"] = ["ordered"] if distinct else ["ordered", "product"]
    else:
        choices["first_leg"] = ["latest"]
    if form in ("decay", "elapsed"):
        choices["when"] = ["first", "mean"]
    if form == "decay":
        choices["rate"] = [0.3]
    options = {k: v[rng.integers(len(v))] for k, v in choices.items() if rng.random() < 0.55}
    if not directed:
        options["kind"] = str(rng.choice(["AB-AB", "AB-AY", "AB-XY"]))
    resets = "closure" in name and options.get("closes", form != "count")
    if "leg_types" in options and "leg_types" in allowed and not resets:
        options.pop("type", None)
    has_share = "empty" in allowed and (directed or name == "degree")
    if has_share and form == "count" and "distinct" not in options and rng.random() < 0.5:
        options |= {"scaling": "share", "empty": float(rng.choice([0, 0.25]))}
    return {k: v for k, v in (options | {"form": form}).items() if k in allowed}


@pytest.mark.parametrize(("name", "directed"), CASES)
@settings(max_examples=60, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**32), n_actors=st.integers(2, 7), size=st.integers(0, 60))
def test_statistic_equals_its_definition(name, directed, seed, n_actors, size):
    rng = np.random.default_rng([seed, n_actors, size])
    options = random_options(rng, name, directed)
    events, queries = random_log(rng, n_actors, size, 0 if "scaling" in options else -1)
    assert_as_defined(name, options, events, queries, n_actors, directed)


@pytest.mark.parametrize(("name", "directed"), [x for x in CASES if x[0] in TRIADS])
@pytest.mark.parametrize("combine", ["product", "ordered"])
@settings(max_examples=12, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**32), n_actors=st.integers(3, 4))
def test_pairs_of_events_on_long_legs(name, directed, combine, seed, n_actors):
    rng = np.random.default_rng([seed, n_actors])
    choices = {"window": 15.0, "half_life": 9.0, "weighted": True, "leg_types": ("a", ("a", "b"))}
    options = {k: v for k, v in choices.items() if rng.random() < 0.5}
    options |= {"form": "count", "combine": combine}
    events, queries = random_log(rng, n_actors, 150)
    if rng.random() < 0.5:  # long runs of one dyad
        events = [
            e._replace(sender=events[i // 15][0], receiver=events[i // 15][1])
            for i, e in enumerate(events)
        ]
    assert_as_defined(name, options, events, queries[::4], n_actors, directed)


def assert_as_defined(name, options, events, queries, n_actors, directed):
    history = History(stream(events), n_actors, TYPES, directed)
    values = OF_DYADS[name](**options).compute(history, stream(queries))
    expected = [define(name, options, events, q, n_actors, directed) for q in queries]
    np.testing.assert_allclose(values, expected, rtol=1e-11, atol=1e-11, err_msg=str(options))


@pytest.mark.parametrize(("name", "directed"), CASES)
@settings(max_examples=10, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**32), n_actors=st.integers(2, 14))
def test_events_taken_back_leave_no_trace(name, directed, seed, n_actors):
    rng = np.random.default_rng([seed, n_actors])
    statistic = OF_DYADS[name](**random_options(rng, name, directed))
    events, queries = random_log(rng, n_actors, 120, 0)
    machine, values = statistic.start(History(stream([]), n_actors, TYPES, directed)), []
    for low in range(0, 125, 25):
        now, asked = ([x for x in rows if low <= x.tick < low + 25] for rows in (events, queries))
        others = [e._replace(sender=rng.integers(n_actors)) for e in now for _ in range(3)]
        machine.advance(stream(others), stream(asked))
        machine.rewind()
        values.extend(machine.advance(stream(now), stream(asked)))
        machine.commit()
    history = History(stream(events), n_actors, TYPES, directed)
    np.testing.assert_array_equal(values, statistic.compute(history, stream(queries)))
