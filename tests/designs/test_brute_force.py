"""Risk sets and statistics of sequences and of events that last, against their definitions."""

import numpy as np
import pandas as pd
import pytest
from definitions import Event, define, standardise
from hypothesis import given, settings
from hypothesis import strategies as st
from lasting import at_risk, ongoing, random_rows, spells_of
from numpy.testing import assert_allclose

import remgof_r as rg
from remgof_r.covariates.catalogue import OF_DYADS

ACTORS = range(4)
TYPES = ("a", "b")
UNDIRECTED = ("repetition", "shared_partners", "four_cycle", "degree")
SEEDS = st.integers(0, 2**32)
quick = settings(max_examples=8, deadline=None, derandomize=True)


def table(rows, outcome="start", directed=True, exclusive=False, **options):
    events = rg.Events(
        rows, sequence="team", until="stop", type="kind", weight="weight", actors=ACTORS
    )
    rules = rg.RiskSet(directed=directed, exclusive=exclusive)
    options = {"controls": "all", "start": 0} | options
    return rg.sample(events, outcome=outcome, risk_set=rules, rng=1, **options)


def members(frame):
    return list(zip(frame["sender"], frame["receiver"], frame["type"], strict=True))


@pytest.mark.parametrize("outcome", ["start", "end"])
@pytest.mark.parametrize("directed", [True, False])
@quick
@given(seed=SEEDS, grid=st.booleans())
def test_each_set_is_the_risk_set(outcome, directed, seed, grid):
    rows = random_rows(seed, teams=2, grid=grid, types=TYPES)
    spells = spells_of(rows, directed)
    data = table(rows, outcome, directed)
    sizes = []
    for _, one in data.to_frame().groupby("event", sort=False):
        case = one.iloc[0]
        expected = at_risk(spells, case["team"], case["time"], ACTORS, TYPES, outcome, directed)
        assert sorted(members(one)) == sorted(expected)
        assert one["team"].nunique() == 1
        sizes.append(len(expected))
    assert len(data) + data.without_control == len(spells)
    assert data.explained.population.sizes().tolist() == sizes


@pytest.mark.parametrize("outcome", ["start", "end"])
@pytest.mark.parametrize("design", ["adaptive", "uniform", "rate"])
@quick
@given(seed=SEEDS)
def test_drawn_rows_are_at_risk(outcome, design, seed):
    rows = random_rows(seed, teams=3, types=TYPES)
    spells = spells_of(rows)
    frame = table(rows, outcome, design=design, controls=2).to_frame()
    for team, time, member in zip(frame["team"], frame["time"], members(frame), strict=True):
        assert member in at_risk(spells, team, time, ACTORS, TYPES, outcome, True)
        assert time <= rows.loc[rows["team"] == team, "stop"].max()


def counted(spells, team, now, of, weighted):
    """The events that a statistic sees, as if they were instants."""
    own = [x for x in spells if x.team == team and x.time < now]
    if of == "ongoing":
        own = ongoing(spells, team, now)
    elif of == "ended":
        own = [x for x in own if x.until < now]
    events = []
    for x in own:
        time = x.until if of == "ended" else x.time
        weight = min(x.until, now) - x.time if weighted == "duration" else x.weight
        events.append(Event(x.sender, x.receiver, time, time, x.type, weight))
    return sorted(events, key=lambda x: x.time)


def random_options(rng, name, of, directed):
    allowed = OF_DYADS[name].defaults
    choices = [{"form": "count"}, {"form": "indicator"}, {"form": "count", "distinct": True}]
    choices += [{"form": "count", "weighted": x} for x in (True, "duration", "duration")]
    if of != "ongoing":
        choices += [{"form": "decay"}, {"form": "count", "half_life": 3.0, "window": 9.0}]
    options = dict(choices[rng.integers(len(choices))])
    if rng.random() < 0.3:
        options["type"] = "a"
    if name == "degree":
        options["combine"] = str(rng.choice(["sum", "min", "max"]))
    has_share = "empty" in allowed and (directed or name == "degree")
    if has_share and options["form"] == "count" and "distinct" not in options:
        options["scaling"] = [None, "share"][rng.integers(2)]
    return {key: value for key, value in options.items() if key in allowed}


def call(name, options):
    return f"{name}({', '.join(f'{key}={value!r}' for key, value in options.items())})"


STATISTICS = [
    (name, directed, of)
    for name in OF_DYADS
    for directed in [True, False][: 1 + (name in UNDIRECTED)]
    for of in ("started", "ended", "ongoing")
    if of != "ongoing" or name not in ("participation_shift", "recency_rank")
]


@pytest.mark.parametrize(("name", "directed", "of"), STATISTICS)
@quick
@given(seed=SEEDS, grid=st.booleans())
def test_a_statistic_equals_its_definition(name, directed, of, seed, grid):
    rows = random_rows(seed, teams=2, size=20, grid=grid, types=TYPES)
    spells = spells_of(rows, directed)
    options = random_options(np.random.default_rng(seed), name, of, directed)
    data = table(rows, directed=directed, design="uniform", controls=3)
    frame = data.assign(x=call(name, options | {"of": of})).to_frame()
    is_clipped = of == "ongoing" and options.get("form") == "indicator"  # it has no order of legs
    options |= {"form": "count"} if is_clipped else {}
    expected = []
    for row in frame.itertuples():
        events = counted(spells, row.team, row.time, of, options.get("weighted"))
        query = Event(row.sender, row.receiver, row.time, row.time)
        expected.append(define(name, options, events, query, len(ACTORS), directed))
    expected = np.clip(expected, None, 1) if is_clipped else expected
    assert_allclose(frame["x"], expected, atol=1e-9, err_msg=str(options))


@pytest.mark.parametrize("outcome", ["start", "end"])
@pytest.mark.parametrize(
    "statistic",
    [
        "degree(of='ongoing'",
        "sender_outdegree(weighted='duration'",
        "reciprocity(of='ended'",
        "shared_partners(",
    ],
)
@settings(quick, max_examples=2)
@given(seed=SEEDS)
def test_a_standardised_statistic_is_over_its_own_risk_set(outcome, statistic, seed):
    raw = statistic + ")"
    scaled = statistic + ", " * (statistic[-1] != "(") + "scaling='std')"
    frame = table(random_rows(seed, teams=2), outcome).assign(x=raw, z=scaled).to_frame()
    for _, one in frame.groupby("event"):
        assert_allclose(one["z"], [standardise(x, list(one["x"])) for x in one["x"]], atol=1e-7)


@quick
@given(seed=SEEDS, design=st.sampled_from(["auto", "rate"]))
def test_an_ongoing_event_has_its_own_age_and_columns(seed, design):
    rows = random_rows(seed, teams=2, types=TYPES)
    spells = spells_of(rows)
    controls = "all" if design == "auto" else 2
    frame = table(rows, "end", design=design, controls=controls).assign(x="age()").to_frame()
    for row, member in zip(frame.itertuples(), members(frame), strict=True):
        now = ongoing(spells, row.team, row.time)
        (own,) = [x for x in now if (x.sender, x.receiver, x.type) == member]
        assert row.x == pytest.approx(row.time - own.time)
        assert row.weight == own.weight


def test_a_busy_actor_cannot_start():
    rules = rg.RiskSet(directed=False, exclusive=True)
    events = rg.simulate(
        {}, actors=7, n_events=80, duration=0.3, baseline=0.2, risk_set=rules, rng=1
    )
    log = events.to_frame().fillna({"until": np.inf})
    data = rg.sample(events, risk_set=rules, controls="all")
    for _, one in data.to_frame().groupby("event"):
        time = one["time"].iloc[0]
        busy = log[(log["time"] < time) & (time < log["until"])]
        free = set(range(7)) - {*busy["sender"], *busy["receiver"]}
        assert {*one["sender"], *one["receiver"]} == free
        assert len(one) == len(free) * (len(free) - 1) // 2
    assert data.to_frame().groupby("event").size().min() < 21


def test_an_event_of_a_busy_actor_is_refused():
    with pytest.raises(rg.DataError, match="has another event then"):
        table(random_rows(1), exclusive=True)


@pytest.mark.filterwarnings("ignore:.*no possible control")
@pytest.mark.parametrize("rule", ["allowed", "forbidden"])
@quick
@given(seed=SEEDS)
def test_spells_of_pairs(rule, seed):
    spells = random_rows(seed, size=40, grid=True).rename(
        columns={"time": "enter", "stop": "leave"}
    )
    spells = spells[["sender", "receiver", "enter", "leave"]]

    listed = list(spells.itertuples(index=False))

    def holds(sender, receiver, time):
        own = [x for x in listed if x[:2] == (sender, receiver) and x.enter <= time <= x.leave]
        return bool(own) == (rule == "allowed")

    log = random_rows(seed + 1, size=150, grid=True)[["sender", "receiver", "time"]]
    log = log[[holds(*row) for row in log.itertuples(index=False)]]
    events = rg.Events(log, actors=ACTORS)
    rules = rg.RiskSet(directed=True, **{rule: spells})
    data = rg.sample(events, risk_set=rules, design="rate", controls="all", start=-0.5, end=40)
    exposure = data.to_frame().groupby(["sender", "receiver"])["exposure"].sum()
    # The times are rounded, so each time on the grid stands for one unit.
    for (sender, receiver), total in exposure.items():
        assert total == sum(holds(sender, receiver, time) for time in range(41))
    frame = rg.sample(events, risk_set=rules, controls="all").to_frame()
    for _, one in frame.groupby("event"):
        time = one["time"].iloc[0]
        pairs = [(a, b) for a in ACTORS for b in ACTORS if a != b and holds(a, b, time)]
        assert sorted(zip(one["sender"], one["receiver"], strict=True)) == pairs


class Count(rg.CustomStatistic):
    def __init__(self):
        self.seen = []

    def update(self, event):
        self.seen.append(event.sender)

    def value(self, sender, receiver, time):
        return len(self.seen) + self.seen.count(sender)


OF_DYAD_LOGS = {
    "shift": "participation_shift(kind='AB-XY')",
    "share": "receiver_indegree(scaling='share')",
    "scaled": "transitive_closure(scaling='std')",
    "rank": "recency_rank()",
    "own": Count(),
}
OF_SET_LOGS = {
    "exact": "exact_repetition()",
    "pairs": "subset_repetition(order=2)",
    "turn": "mean(participation_shift())",
    "share": "mean(receiver_indegree(scaling='share'))",
}


@pytest.mark.filterwarnings("ignore:.*no possible control")
@pytest.mark.parametrize(("covariates", "group"), [(OF_DYAD_LOGS, None), (OF_SET_LOGS, True)])
@settings(quick, max_examples=4)
@given(seed=SEEDS)
def test_each_sequence_has_the_table_that_it_has_alone(covariates, group, seed):
    rows = random_rows(seed, teams=3, size=40, actors=5, grid=True).iloc[:, :4]

    def frame_of(log, **options):
        events = rg.Events(log, group=group, actors=range(5), **options)
        data = rg.sample(events, controls="all", strata="none")
        return data.assign(**covariates).to_frame()

    together = frame_of(rows, sequence="team")
    for team, own in rows.groupby("team"):
        alone = frame_of(own).drop(columns=["event", "team"])
        part = together.loc[together["sequence"] == team, alone.columns]
        pd.testing.assert_frame_equal(part.reset_index(drop=True), alone)
