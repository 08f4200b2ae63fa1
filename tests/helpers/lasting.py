"""Small random logs of sequences and of events that last, and what they mean, by brute force."""

from collections import namedtuple
from itertools import permutations

import numpy as np
import pandas as pd

Spell = namedtuple("Spell", "team sender receiver time until type weight")


def random_rows(seed, teams=1, size=25, actors=4, grid=False, types=("a",)):
    """Rows in any order, which may overlap. With `grid`, many times are equal."""
    rng = np.random.default_rng(seed)
    count = teams * size
    sender = rng.integers(actors, size=count)
    time = rng.integers(30, size=count) if grid else rng.uniform(0, 30, count)
    length = rng.integers(1, 4, count) if grid else rng.exponential(2, count)
    return pd.DataFrame(
        {
            "team": np.arange(count) % teams,
            "sender": sender,
            "receiver": (sender + rng.integers(1, actors, count)) % actors,
            "time": time.astype(float),
            "stop": (time + length).astype(float),
            "kind": rng.choice(types, count),
            "weight": 1 + time * 7 // 1 % 3.0,  # rows that start together have one weight
        }
    )


def spells_of(rows, directed=True):
    """Merge each pair's rows that touch or overlap."""
    spells = []
    for row in rows.sort_values("time", kind="stable").itertuples():
        pair = (row.sender, row.receiver) if directed else sorted((row.sender, row.receiver))
        new = Spell(row.team, *pair, row.time, row.stop, row.kind, row.weight)
        for i, old in enumerate(spells):
            if old[:3] == new[:3] and old.type == new.type and new.time <= old.until:
                spells[i] = old._replace(until=max(old.until, new.until))
                break
        else:
            spells.append(new)
    return spells


def ongoing(spells, team, time):
    return [x for x in spells if x.team == team and x.time < time <= x.until]


def at_risk(spells, team, time, actors, types, outcome, directed):
    """The set of (sender, receiver, type) that can start or end."""
    busy = {(x.sender, x.receiver, x.type) for x in ongoing(spells, team, time)}
    if outcome == "end":
        return busy
    pairs = [x for x in permutations(actors, 2) if directed or x[0] < x[1]]
    return {(*pair, kind) for pair in pairs for kind in types} - busy
