"""Logs in which actors, pairs or teams differ."""

import numpy as np
import pandas as pd

import remgof_r as rg

HABIT = "log1p(repetition(form='count'))"


def unlike_actors(seed, n=8, count=160, per_instant=1):
    rng = np.random.default_rng(seed)
    effects = rng.normal(0, 0.7, (n, 1)) + rng.normal(0, 0.7, n) + rng.normal(0, 0.7, (n, n))
    weights = np.exp(effects) * (1 - np.eye(n))
    dyads = rng.choice(n * n, count, p=(weights / weights.sum()).ravel())
    time = rng.exponential(size=count).cumsum()[np.arange(count) // per_instant]
    return pd.DataFrame({"sender": dyads // n, "receiver": dyads % n, "time": time})


def with_noise(log, seed=0, n=8, group=None, **options):
    people = pd.DataFrame({"actor": range(n), "a": np.random.default_rng(seed).normal(size=n)})
    events = rg.Events(log, actors=range(n), group=group)
    return rg.sample(events, rng=1, **options).attach(actors=people)


def teams_table(teams, seed=0, n=60, m=3):
    rng, event = np.random.default_rng(seed), np.repeat(np.arange(teams * n), m)
    slopes, x = np.repeat(rng.normal(1, 0.8, teams), n), rng.normal(size=(teams * n, m))
    chosen = (slopes[:, None] * x + rng.gumbel(size=x.shape)).argmax(axis=1)
    case = (np.arange(m) == chosen[:, None]).ravel()
    return pd.DataFrame(
        {"event": event, "time": event, "team": event // n, "x": x.ravel(), "case": case}
    )


def unlike_receivers(seed, n=40, count=120, std_dev=1.0):
    """A receiver's count has no effect, but says nearly the same as its own effect."""
    rng = np.random.default_rng(seed)
    weights = np.exp(rng.normal(0, std_dev, n))
    receivers = rng.choice(n, count, p=weights / weights.sum())
    senders = (receivers + rng.integers(1, n, size=count)) % n
    log = pd.DataFrame({"sender": senders, "receiver": receivers, "time": np.arange(count)})
    data = rg.sample(rg.Events(log, actors=range(n)), strata="sender")
    return data.assign(x="log1p(receiver_indegree())")
