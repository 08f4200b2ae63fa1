"""Controls against an enumeration of the risk set in plain Python."""

import itertools
import tracemalloc
import warnings
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats
from small_logs import log_of, random_log

import remgof_r as rg
from remgof_r.risk import dyads

ACTORS = "abcdef"
PAIRS = list(itertools.product(ACTORS, repeat=2))


@dataclass
class World:
    """The options of a risk set and strata, and what they mean, spelt out."""

    directed: bool = True
    loops: bool = False
    once: bool = False
    senders: list | None = None
    receivers: list | None = None
    presence: list | str | None = None
    allowed: list | None = None
    forbidden: list | None = None
    types: str = "x"
    strata: list = field(default_factory=list)

    def key(self, s, r):
        return (s, r) if self.directed else tuple(sorted((s, r)))

    def lists(self, pairs, s, r, kind):
        return any(self.key(*p[:2]) == (s, r) and p[2:] in [(), (kind,)] for p in pairs)

    def present(self, actor, time, log):
        if self.presence == "first":
            return any(actor in event[:2] and event[3] < time for event in log)
        spells = self.presence or [(actor, time, time)]
        return any(who == actor and enter <= time <= leave for who, enter, leave in spells)

    def at_risk(self, time, log):
        fired = {self.key(*event[:2]) for event in log if event[3] < time and self.once}
        return [
            (s, r, kind)
            for s, r in PAIRS
            if self.key(s, r) == (s, r) and (s != r or self.loops) and (s, r) not in fired
            if s in (self.senders or ACTORS) and r in (self.receivers or ACTORS)
            if self.present(s, time, log) and self.present(r, time, log)
            for kind in self.types
            if self.allowed is None or self.lists(self.allowed, s, r, kind)
            if not self.lists(self.forbidden or [], s, r, kind)
        ]

    def stratum(self, s, r, kind):
        named = {"sender": s, "receiver": r, "type": kind, "dyad": (s, r)}
        return [
            named[part]
            if isinstance(part, str)
            else (part[s, r] if (s, r) in part else self.key(part[s], part[r]))
            for part in self.strata
        ]

    def controls(self, event, log):
        case = (*self.key(*event[:2]), event[2])
        members = self.at_risk(event[3], log)
        if not all(self.present(actor, event[3], log) for actor in event[:2]):
            return set()  # an actor's first event is history only
        others = [member for member in members if member != case]
        return {other for other in others if self.stratum(*other) == self.stratum(*case)}

    def sample(self, log, controls, seed):
        """Return the controls that the package draws, by event."""
        frame = pd.DataFrame(log, columns=["sender", "receiver", "type", "time"])
        events = rg.Events(frame, actors=list(ACTORS), type="type", loops="keep")
        options = {k: v for k, v in vars(self).items() if k not in ("types", "strata")}
        risk = rg.RiskSet(two_mode=False, **options)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rg.RemgofWarning)
            data = rg.sample(
                events,
                design="uniform",
                controls=controls,
                risk_set=risk,
                strata=self.strata,
                rng=seed,
            )
        if controls == "all":  # counting from spells agrees with the list
            population = replace(data.plan, positions=data.outcome.events).population
            assert population.sizes().tolist() == data.outcome.sizes.tolist()
        drawn = {}
        for row in data.to_frame().query("case == 0").itertuples():
            drawn.setdefault(row.event, []).append((row.sender, row.receiver, row.type))
        return drawn


@st.composite
def worlds(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))

    def maybe(chance=0.3):
        return bool(rng.random() < chance)

    def some(items, share):
        return [item for item in items if maybe(share)] or list(items)

    world = World(not maybe(), maybe(), maybe(), types="xy" if maybe() else "x")
    if world.directed and maybe():
        world.senders, world.receivers = some(ACTORS, 0.6), some(ACTORS, 0.6)
    if maybe(0.5):
        spells = [(a, *sorted(rng.integers(-2, 12, 2).tolist())) for a in ACTORS * 2]
        world.presence = None if maybe() else spells
        from_first = world.presence is None
    else:
        from_first = False
    listed = [(*pair, kind) for pair in PAIRS for kind in world.types] if maybe() else PAIRS
    world.allowed = some(listed, 0.6) if maybe() else None
    world.forbidden = some(listed, 0.2) if maybe() else None
    groupings = [
        {actor: rng.integers(2) for actor in ACTORS},
        {world.key(*pair): rng.integers(2) for pair in PAIRS},
    ]
    names = ["type", "sender", "receiver"] if world.directed else ["type"]
    world.strata = [part for part in groupings + names if maybe(0.2)]
    log = []
    for time in np.sort(rng.integers(0, 10, 12)).tolist():
        if members := world.at_risk(time, log):
            s, r, kind = members[rng.integers(len(members))]
            log.append((r, s, kind, time) if not world.directed and maybe() else (s, r, kind, time))
    if from_first:
        world.presence = "first"
    assume({event[2] for event in log} == set(world.types))
    return world, log


@pytest.mark.slow
@settings(max_examples=100)
@given(worlds(), st.sampled_from([1, 2, 5]))
def test_controls_are_exactly_those_at_risk(world_and_log, wanted):
    world, log = world_and_log
    possible = {k: found for k, event in enumerate(log) if (found := world.controls(event, log))}
    assume(possible)
    everyone, few = world.sample(log, "all", 0), world.sample(log, wanted, 0)
    assert {k: sorted(v) for k, v in everyone.items()} == {
        k: sorted(v) for k, v in possible.items()
    }
    assert few.keys() == possible.keys()
    for k, controls in few.items():
        assert set(controls) <= possible[k]
        assert len(controls) == len(set(controls)) == min(wanted, len(possible[k]))


HALVES = dict(zip(ACTORS, "uuuuvv", strict=True))
FEW = [("a", "b"), ("c", "d"), ("f", "a"), ("e", "b")]
UNIFORM = {
    "plain": World(),
    "undirected, with loops": World(directed=False, loops=True),
    "undirected, within a group": World(directed=False, strata=[HALVES]),
    "undirected, across groups": World(directed=False, strata=[{**HALVES, "b": "v"}]),
    "two-mode": World(senders=list("ace"), receivers=list("bdf")),
    "nearly all forbidden": World(forbidden=[pair for pair in PAIRS if pair not in FEW]),
    "allowed": World(allowed=[*FEW, *PAIRS[20:]]),
    "sender": World(strata=["sender"], forbidden=[("a", "c")]),
    "dyad groups": World(strata=[{pair: pair[0] < pair[1] for pair in PAIRS}]),
    "absent, by receiver": World(
        presence=[(a, 2 * (a == "d"), 3) for a in ACTORS], strata=["receiver"]
    ),
}


@pytest.mark.parametrize("wanted", [1, 2])
@pytest.mark.parametrize("name", UNIFORM)
def test_every_ordered_choice_of_controls_is_equally_likely(name, wanted):
    world, event = UNIFORM[name], ("a", "b", "x", 1)
    counts = Counter(map(tuple, world.sample([event] * 8000, wanted, 1).values()))
    choices = list(itertools.permutations(world.controls(event, []), wanted))
    assert counts.keys() <= set(choices)
    assert stats.chisquare([counts[choice] for choice in choices]).pvalue > 1e-4


def test_types_and_fired_dyads_are_uniform_too():
    world = World(once=True, types="xy")
    log = [(*pair, "y", 0) for pair in PAIRS if pair not in FEW and pair[0] != pair[1]]
    drawn = world.sample(log + [("a", "b", "x", 1)] * 5000, 1, 1)
    counts = Counter(controls[0] for k, controls in drawn.items() if k >= len(log))
    assert counts.keys() == world.controls(("a", "b", "x", 1), log)
    assert stats.chisquare(list(counts.values())).pvalue > 1e-4


def test_small_batches_keep_each_control_with_its_event(monkeypatch):
    monkeypatch.setattr(dyads, "_AT_ONCE", 50)
    events = random_log(300, 12)
    for controls, size in ((3, 4), ("all", 11)):
        sets = (
            rg.sample(events, design="uniform", controls=controls, strata="sender")
            .to_frame()
            .groupby("event")
        )
        assert (sets["sender"].nunique() == 1).all()
        assert (sets["receiver"].nunique() == size).all()


def test_turnover_in_a_large_network_wastes_few_draws(monkeypatch):
    n, tried, possible = 3000, [], dyads.Candidates.possible

    def counted(self, event, number):
        tried.append(number.size)
        return possible(self, event, number)

    monkeypatch.setattr(dyads.Candidates, "possible", counted)
    time = np.arange(n - 1)
    events = rg.Events(pd.DataFrame({"sender": time, "receiver": time + 1, "time": time}))
    spells = [(actor, actor - 10, actor + 10) for actor in range(n)]
    risk = rg.RiskSet(directed=True, presence=spells)
    frame = rg.sample(events, design="uniform", risk_set=risk, rng=1).to_frame()
    assert frame[["sender", "receiver"]].sub(frame["time"], axis=0).abs().max().max() == 10
    assert sum(tried) < 10 * n


def test_dyads_are_not_listed_and_their_numbers_do_not_overflow():
    events = random_log(2000, 100_000, actors=range(100_000))
    controls = rg.sample(events, design="uniform", rng=1).to_frame().query("case == 0")
    for end in ("sender", "receiver"):
        assert stats.kstest(controls[end] / 100_000, "uniform").pvalue > 1e-4


@pytest.mark.parametrize(
    ("controls", "rows"),
    [("all", "1,999,800,000,000"), (10**6, "20,000,020,000"), (10**30, "1,999,8")],
)
def test_too_many_rows_are_refused_before_allocating(controls, rows):
    events = random_log(20_000, 10_000, actors=range(10_000))
    tracemalloc.start()
    try:
        with pytest.raises(rg.DataError, match=f"at least {rows}.*GB.*at most 4,999 controls"):
            rg.sample(events, design="uniform", controls=controls)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20e6


def test_a_huge_number_of_controls_in_a_small_network_takes_all():
    assert len(rg.sample(log_of("ab1 bc2"), design="uniform", controls=10**30).to_frame()) == 12


def test_risk_sets_that_change_at_every_event_are_counted_without_a_list():
    n = 100_000
    time = np.arange(n)
    frame = pd.DataFrame({"sender": time, "receiver": time + 1, "time": time})
    risk = rg.RiskSet(directed=True, once=True)
    data = rg.sample(rg.Events(frame), design="uniform", risk_set=risk, rng=1)
    assert np.array_equal(data.plan.population.sizes(), (n + 1) * n - time)
