"""A pool holds each dyad at risk with the probability that it states, whichever is the case."""

from collections import Counter
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import remgof_r as rg
from remgof_r.events.stream import Stream
from remgof_r.risk import pools as pools_module
from remgof_r.risk.population import draw_from

ACTORS = range(7)
PAIRS = list(product(ACTORS, ACTORS))
GROUPS = {actor: actor % 2 for actor in ACTORS}
SETTINGS = {
    "plain": {},
    "sender": {"strata": "sender"},
    "receiver": {"strata": "receiver"},
    "groups": {"strata": GROUPS},
    "dyad groups": {"strata": {(s, r): (s + r) % 3 for s, r in PAIRS}},
    "undirected": {"risk_set": rg.RiskSet(directed=False)},
    "undirected loops": {"risk_set": rg.RiskSet(directed=False, loops=True)},
    "undirected groups": {"risk_set": rg.RiskSet(directed=False), "strata": GROUPS},
    "undirected allowed": {"risk_set": rg.RiskSet(directed=False, allowed=PAIRS[:-3])},
    "allowed": {"risk_set": rg.RiskSet(allowed=[p for p in PAIRS if p != (6, 0)])},
    "forbidden": {"risk_set": rg.RiskSet(forbidden=[(6, 0)])},
    "presence": {"risk_set": rg.RiskSet(presence=[(a, 0, 40 if a == 6 else None) for a in ACTORS])},
    "types": {"types": True},
    "type strata": {"types": True, "strata": "type"},
}


@pytest.fixture(autouse=True)
def _never_list(monkeypatch):
    monkeypatch.setattr(pools_module, "LISTED", 0)


def last_set(seed, types=False, **options):
    """The plan of a log with ties, and the risk set of its last event, as cases."""
    rng = np.random.default_rng(seed)
    sender = rng.integers(6, size=60)
    log = pd.DataFrame({"sender": sender, "receiver": (sender + rng.integers(1, 4, 60)) % 6})
    log = log.assign(time=np.arange(60) // 2 * 2, type=np.resize(["a", "b", "b"], 60))
    events = rg.Events(log, actors=ACTORS, type="type" if types else None)
    table = rg.sample(events, controls="all", **options)
    rows = np.arange(table.outcome.start[-2], table.outcome.n_rows)
    sender, receiver, kind = table.rows.members.take(rows).dyads
    time, tick = (np.full(len(rows), x[-1]) for x in (table.outcome.time, table.outcome.tick))
    return table.plan, Stream(sender, receiver, time, tick, kind)


def keys(dyads):
    return dyads.sender * 100 + dyads.receiver * 10 + (0 if dyads.type is None else dyads.type)


def repeated(members, row, count):
    return members.take(np.full(count, row))


def trained(plan):
    """A sampler whose rates and weights are all different."""
    sampler, rng = plan.population.pools(), np.random.default_rng(0)
    draw_from(lambda p: 0.5 * p.members.sender, sampler, plan.population.cases, 1, 8, 0, rng)
    return sampler


@pytest.mark.parametrize("name", SETTINGS)
def test_dyads_enter_independently_with_the_stated_probability(name):
    (plan, members), count = last_set(1, **SETTINGS[name]), 20_000
    stated, seen, sizes = {}, Counter(), []
    for pools in trained(plan).draw(repeated(members, 0, count), 8, np.random.default_rng(2)):
        stated |= zip(keys(pools.members).tolist(), pools.inclusion, strict=True)
        seen.update(keys(pools.members).tolist())
        sizes += pools.sizes.tolist()
    case, *others = keys(members).tolist()
    assert seen.keys() == {case, *others}
    assert seen[case] == count
    p, counts = np.array([(stated[key], seen[key]) for key in others]).T
    assert stats.chi2.sf(np.sum((counts - count * p) ** 2 / (count * p * (1 - p))), len(p)) > 1e-4
    assert np.var(sizes) == pytest.approx(np.sum(p * (1 - p)), rel=0.06)


@settings(max_examples=40)
@given(st.sampled_from(list(SETTINGS)), st.integers(0, 1000))
def test_a_dyads_probability_does_not_depend_on_the_case(name, seed):
    plan, members = last_set(seed, **SETTINGS[name])
    drawn = list(trained(plan).draw(members, 8, np.random.default_rng(seed)))
    stated = pd.concat(pd.Series(p.inclusion, keys(p.members)) for p in drawn).groupby(level=0)
    assert set(stated.groups) == set(keys(members))
    np.testing.assert_allclose(stated.min(), stated.max(), rtol=1e-12)


@pytest.mark.parametrize("mixed", [0, 0.3])
def test_the_offset_gives_the_cases_probability_for_a_wrong_pilot_and_a_tiny_pool(mixed):
    (plan, members), rng = last_set(1), np.random.default_rng(3)
    true = np.exp(0.6 * members.receiver)
    chosen = rng.choice(len(true), 60_000, p=true / true.sum())
    cases = members.take(chosen)
    draw, _ = draw_from(lambda p: 0.7 * p.members.sender, trained(plan), cases, 2, 3, mixed, rng)
    receiver = np.column_stack([cases.receiver, draw.controls.receiver.reshape(-1, 2)])
    sender = np.column_stack([cases.sender, draw.controls.sender.reshape(-1, 2)])
    p = np.exp(0.6 * receiver + draw.log_probability.reshape(-1, 3))
    p /= p.sum(axis=1, keepdims=True)
    for x in (sender, receiver, sender == receiver + 1):
        score = x[:, 0] - (p * x).sum(axis=1)
        assert abs(score.sum()) < 4 * np.sqrt(score @ score)
