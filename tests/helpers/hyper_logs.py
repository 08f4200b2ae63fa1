"""Small random logs of hyperevents, and their risk sets and statistics by brute force."""

from itertools import combinations, product
from math import comb

import numpy as np
import pandas as pd

import remgof_r as rg

KINDS = ("directed", "undirected", "two-mode")


def hyper_frame(kind, seed, n=40, actors=7, largest=4, ties=True):
    """One row for each event. Some sets return, and some events share their time."""
    rng, rows = np.random.default_rng(seed), []

    def some(prefix, count):
        return tuple(f"{prefix}{i}" for i in np.sort(rng.choice(actors, count, replace=False)))

    for _ in range(n):
        size = int(rng.integers(1, largest + 1))
        if rows and rng.random() < 0.3:
            rows.append(rows[rng.integers(len(rows))])
        elif kind == "directed":
            everyone = list(rng.permutation(some("a", size + 1)))
            rows.append({"sender": str(everyone[0]), "receivers": tuple(map(str, everyone[1:]))})
        elif kind == "undirected":
            rows.append({"participants": some("a", size)})
        else:
            rows.append(
                {"senders": some("s", rng.integers(1, 4)), "receivers": some("r", size - 1)}
            )
    if kind == "two-mode":
        rows[0] = {"senders": some("s", 2), "receivers": some("r", 2)}
    time = np.cumsum(rng.choice([0, 0.5, 1.25] if ties else [0.5, 1.25], n))
    marks = {"type": rng.choice(["x", "y"], n), "weight": rng.integers(1, 4, n) / 2}
    marks["type"][: min(n, 2)] = ["x", "y"][:n]
    return pd.DataFrame(rows).assign(time=time, **marks)


def events_of(frame, **options):
    if "participants" in frame:
        return rg.Events(frame, participant="participants", group="row", **options)
    return rg.Events(frame, group="row", two_mode="senders" in frame, **options)


def hyper_log(kind, seed, **options):
    return events_of(hyper_frame(kind, seed, **options).drop(columns=["type", "weight"]))


def sides(row):
    """Return a row's senders and its receivers or participants, as sets."""
    if "participants" in row:
        return frozenset(), frozenset(row["participants"])
    return frozenset(row.get("senders") or [row["sender"]]), frozenset(row["receivers"])


def pairs(row):
    senders, receivers = map(sorted, sides(row))
    return list(product(senders, receivers) if senders else combinations(receivers, 2))


def competitors(case, senders, receivers, group=lambda actor: 0, same_senders=False):
    """List the sets of these actors that have the case's sizes and its groups."""

    def like(own, actors):
        wanted = sorted(map(group, own))
        found = combinations(actors, len(own))
        return [frozenset(x) for x in found if sorted(map(group, x)) == wanted]

    own = sides(case)
    first = [own[0]] if same_senders else like(own[0], senders)
    return {(a, j) for a in first for j in like(own[1], receivers) if not a & j}


def set_statistic(name, options, history, row):
    """Sum over the earlier events, and list every subset."""
    (senders, receivers), total = sides(row), 0.0
    order = options.get("order", 1)
    p, q = order if isinstance(order, tuple) else (int(options.get("same_sender", 0)), order)
    if name == "among_receivers":
        subsets = [({a}, set(j)) for a in receivers for j in combinations(receivers - {a}, q)]
    else:
        subsets = list(
            product(*(map(set, combinations(*x)) for x in ((senders, p), (receivers, q))))
        )
        assert len(subsets) == comb(len(senders), p) * comb(len(receivers), q)
    for event in history:
        age, (a, j) = row["time"] - event["time"], sides(event)
        if not 0 < age <= options.get("window", np.inf):
            continue
        if event.get("type") != options.get("type", event.get("type")):
            continue
        weight = event["weight"] if options.get("weighted") else 1
        weight *= 0.5 ** (age / options.get("half_life", np.inf))
        if name != "exact_repetition":
            total += weight * sum(x <= a and y <= j for x, y in subsets)
        elif options.get("ordered", True):
            total += weight * ((a, j) == (senders, receivers))
        else:
            total += weight * (a | j == senders | receivers)
    is_mean = name != "exact_repetition" and options.get("combine", "mean") == "mean"
    return total / max(len(subsets), 1) if is_mean else total


def call(name, options):
    return f"{name}({', '.join(f'{key}={value!r}' for key, value in options.items())})"


def values(data, expression):
    return data.assign(value=expression).to_frame()["value"].to_numpy()
