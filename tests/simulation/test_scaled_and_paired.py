"""Shares, standardised statistics and products of legs: events and bounds by brute force."""

import itertools

import numpy as np
import pytest
from definitions import Event, define, standardise

import remgof_r as rg
from remgof_r.simulation import extremes, thinning

N, COUNT = 4, {"form": "count", "half_life": 0.5, "window": 1.0}
SPELLS = [(0, 0, 99), (1, 0, 99), (2, 1, 99), (3, 0, 0.5), (3, 2, 99)]
CASES = [
    ("repetition", COUNT | {"scaling": "share", "empty": 0.5}, 1.5, {}),
    ("repetition", COUNT | {"scaling": "std"}, 0.5, {"presence": SPELLS}),
    ("reciprocity", {"scaling": "std"}, 0.5, {"once": True}),
    ("reciprocity", {"form": "elapsed", "scaling": "std"}, 0.4, {}),
    ("receiver_indegree", COUNT | {"scaling": "std"}, -0.7, {}),
    ("cyclic_closure", COUNT | {"scaling": "std", "combine": "product"}, 0.4, {}),
    ("transitive_closure", COUNT | {"combine": "ordered"}, 0.2, {}),
    ("shared_senders", COUNT | {"combine": "product", "leg_types": ("a", "b")}, 0.4, {}),
    ("participation_shift", {"kind": "AB-AY"}, 1.0, {"directed": False}),
]


@pytest.mark.parametrize(("name", "options", "effect", "rules"), CASES)
def test_the_events_are_the_points_below_a_bounded_hazard(
    name, options, effect, rules, monkeypatch
):
    steps, solve = [], thinning.Thinning._settle
    monkeypatch.setattr(
        thinning.Thinning, "_settle", lambda s, x, n: steps.append(x) or solve(s, x, n)
    )
    monkeypatch.setattr(thinning, "_FEWEST_POINTS", 20)
    monkeypatch.setattr(thinning, "_USUAL_POINTS", 40)
    term = f"{name}({', '.join(f'{k}={v!r}' for k, v in options.items())})"
    risk_set, directed = rg.RiskSet(**rules), rules.get("directed", True)
    log = rg.simulate(
        {term: effect}, actors=N, end=5, baseline=0.3, types=["a", "b"], risk_set=risk_set, rng=9
    ).to_frame()
    events = []

    def log_hazards(time):
        spells = rules.get("presence", [(a, 0, 99) for a in range(N)])
        present = sorted(a for a, enter, leave in spells if enter <= time <= leave)
        dyads = (itertools.permutations if directed else itertools.combinations)(present, 2)
        fired = {e[:2] for e in events if rules.get("once")}
        asked = {d: Event(*d, time, len(events)) for d in dyads if d not in fired}
        x = {d: define(name, options, events, q, N, directed) for d, q in asked.items()}
        if options.get("scaling") == "std":
            x = {d: standardise(value, [*x.values()] * 2) for d, value in x.items()}
        return {d: np.log(0.3) + effect * value for d, value in x.items()}

    def assert_bounded(step, time):
        for (s, r), value in log_hazards(time).items():
            assert value <= step.bound.at(extremes.at_instant([s], [r], (time, 0)))[0] + 1e-9

    for step in steps:
        points, grid = step.points, list(np.linspace(step.start, step.end, 12)[1:-1])
        stream = points.stream
        columns = stream.sender, stream.receiver, stream.time, stream.type, points.height
        for s, r, t, kind, height in zip(*columns, strict=True):
            while grid and grid[0] < t:
                assert_bounded(step, grid.pop(0))
            if height < log_hazards(t).get((s, r), -np.inf):
                events.append(Event(s, r, t, len(events), "ab"[kind]))
                assert_bounded(step, t)
    assert len(events) > 9
    assert list(log.itertuples(index=False, name=None)) == [(*e[:3], e.type) for e in events]


SHORT = {"form": "count", "window": 0.4}
FADING = {"form": "count", "half_life": 0.5}
TWO_MODES = {"senders": [0, 1, 2], "receivers": [3, 4, 5]}


@pytest.mark.parametrize(
    ("name", "options", "rules"),
    [
        ("transitive_closure", SHORT, {}),
        ("cyclic_closure", FADING, {}),
        ("shared_senders", FADING | {"combine": "product"}, {}),
        ("shared_receivers", FADING | {"half_life": 2.0}, {}),
        ("shared_partners", FADING, {"directed": False}),
        ("shared_partners", {"form": "elapsed"}, {}),
        ("four_cycle", SHORT, {}),
        ("four_cycle", FADING, {"directed": False}),
        ("four_cycle", FADING, TWO_MODES),
        ("degree", {"window": 0.4}, {}),
        ("degree", {"half_life": 0.5, "combine": "min"}, {"directed": False}),
        ("degree", {"half_life": 0.5, "combine": "max"}, TWO_MODES),
        ("sender_indegree", FADING, {"allowed": [(a, (a + 1) % 6) for a in range(6)]}),
    ],
)
def test_the_range_of_a_step_holds_every_dyad_around_every_event(name, options, rules, monkeypatch):
    """An event changes these statistics for other dyads, and the change may soon be over."""
    n, accepted, holds = 6, [], thinning.Thinning._holds

    def recording(self, step, seen, checked):
        if found := holds(self, step, seen, checked):
            accepted.append((step.end, *seen.values()))
        return found

    monkeypatch.setattr(thinning.Thinning, "_holds", recording)
    monkeypatch.setattr(thinning, "_FEWEST_POINTS", 15)
    monkeypatch.setattr(thinning, "_USUAL_POINTS", 15)
    monkeypatch.setattr(extremes, "_EVENTS_AT_ONCE", 4)
    term = f"{name}({', '.join(f'{k}={v!r}' for k, v in options.items())})"
    directed = rules.get("directed", True)
    dyads = list((itertools.permutations if directed else itertools.combinations)(range(n), 2))
    if "senders" in rules:
        dyads = list(itertools.product(*rules.values()))
    dyads = rules.get("allowed", dyads)
    for seed in range(3):
        accepted.clear()
        log = rg.simulate(
            {term: 0.01},
            actors=n,
            n_events=70,
            baseline=30 / len(dyads),
            risk_set=rg.RiskSet(**rules),
            rng=seed,
        ).to_frame()
        events = [Event(*row, i) for i, row in enumerate(log.itertuples(index=False))]
        for event, after in itertools.product(events, (0, 1)):
            known = next(found for end, found in accepted if event.time < end)
            asked = (Event(*dyad, event.time, event.tick + after) for dyad in dyads)
            values = [define(name, options, events, query, n, directed) for query in asked]
            assert known.low - 1e-9 <= min(values) <= max(values) <= known.high + 1e-9
