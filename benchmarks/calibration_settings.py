"""The settings of calibration.py. In each, a right and a wrong model are fitted and tested.

Every log runs from time 0 to 10, and its baseline is set to give 1,000 to 2,000 events,
unless it states its number of events.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

import remgof_r as rg

END = 10.0
UNIFORM = {"design": "uniform"}  # unless a setting names another design
REPLY, HABIT, TRIAD = "reciprocity()", "repetition()", "transitive_closure()"
KNOWN, COUNT = "repetition(form='indicator')", "repetition(form='count')"
GROWTH = f"log1p({COUNT})"
SENDER = "re(sender)"
CURVE, DRIFT = f"s({REPLY}, bs='ps')", f"tv({REPLY}, bs='ps')"


@dataclass(frozen=True)
class Draw:
    """Simulates a log and draws its controls. `sampling` has the arguments of `sample`."""

    truth: dict
    simulation: dict
    sampling: dict

    def __call__(self, rng: np.random.Generator) -> rg.CaseControl:
        events = rg.simulate(self.truth, rng=rng, **self.simulation)
        return rg.sample(events, rng=rng, **UNIFORM | self.sampling)

    @property
    def values(self) -> dict:
        """The true coefficients by the labels of their terms."""
        return self.truth


class ActorEffects(Draw):
    """For many actors whose effects are the whole truth, NumPy is much faster than `simulate`."""

    def __call__(self, rng: np.random.Generator) -> rg.CaseControl:
        actors, events = self.simulation["actors"], self.simulation["n_events"]
        weights = (np.exp(rng.normal(0, self.truth[term], actors)) for term in (SENDER, RECEIVER))
        ends = np.column_stack([rng.choice(actors, 2 * events, p=w / w.sum()) for w in weights])
        log = pd.DataFrame(ends[ends[:, 0] != ends[:, 1]][:events], columns=["sender", "receiver"])
        log["time"] = np.sort(rng.uniform(0, END, events))
        return rg.sample(rg.Events(log, actors=range(actors)), rng=rng, **UNIFORM | self.sampling)


class WithSeries(Draw):
    """A case-base sample from time 0 to `END`, with the series `rain`."""

    def __call__(self, rng: np.random.Generator) -> rg.CaseControl:
        series = pd.DataFrame(
            {"time": np.arange(0, END, 0.7), "rain": rain(np.arange(0.35, END + 0.35, 0.7))}
        )
        events = rg.simulate(self.truth, rng=rng, **self.simulation)
        data = rg.sample(events, design="rate", start=0, end=END, rng=rng, **self.sampling)
        return data.attach(series=series)

    @property
    def values(self) -> dict:
        """See `Draw`. The intercept is the log of the baseline's constant factor."""
        return {"intercept": np.log(RATE), "rain": RAINY, COSINE: -1.0} | self.truth


@dataclass(frozen=True)
class Setting:
    """`right` is the model of `draw`'s logs. `wrong` is fitted to the same log, or to `other`'s."""

    name: str
    draw: Draw
    right: str
    wrong: str | None = None
    other: Draw | None = None
    over_time: bool = True
    shape: tuple[str, ...] = ()
    auxiliary: tuple[str, ...] = ()
    draws: int = 0
    engine: str = "auto"


def log(
    truth, baseline, *, actors=20, events=None, recipients=1, risk_set=None, **sampling
) -> Draw:
    """Describe a log, which ends at time `END` or after a number of `events`."""
    stop = {"end": END} if events is None else {"n_events": events}
    simulation = {"actors": actors, "baseline": baseline, "recipients": recipients, **stop}
    return Draw(truth, simulation | {"risk_set": risk_set}, sampling | {"risk_set": risk_set})


def hyperevents(truth, sizes, actors, *, directed=True, **sampling) -> Draw:
    """Describe a log of about 400 hyperevents."""
    risk_set = rg.RiskSet(directed=directed)
    simulation = {"actors": actors, "baseline": 40, "end": END, "sizes": sizes}
    return Draw(truth, simulation | {"risk_set": risk_set}, sampling)


def fading(covariate: str) -> str:
    """The covariate with its effect wrongly taken to fall to a third over the log."""
    return f"I({covariate} * (1 - time / 15))"


def staff(stay: float, actors: int = 20) -> rg.RiskSet:
    """Actors who enter at even steps and leave `stay` times the log's length later."""
    entries = np.linspace(-stay / 2, 1 - stay / 2, actors)
    return rg.RiskSet(presence=[(a, END * t, END * (t + stay)) for a, t in enumerate(entries)])


def newcomers(count: int, actors: int = 20) -> rg.RiskSet:
    """Some actors enter halfway through the log."""
    return rg.RiskSet(presence=[(a, END / 2 if a < count else 0, None) for a in range(actors)])


def parabola(x):
    """A hazard that is high for fresh and for old mails, and low between."""
    return 6 * (x - 0.5) ** 2


def saturating(x):
    """An effect that levels off."""
    return 1.3 * np.tanh(x)


def wave(time):
    """An effect that rises, falls and returns."""
    return 1.2 + 0.8 * np.sin(2 * np.pi * time / END)


def rain(time):
    """A series that changes every 0.7 days."""
    return np.floor(time / 0.7) * 7 % 5 / 4


def weather(time, cycle=1.0):
    """A baseline with a daily cycle, which rain lowers."""
    return RATE * np.exp(RAINY * rain(time) - cycle * np.cos(DAY * time))


def rates(truth, baseline, actors=15, **sampling) -> Draw:
    """Describe a log for a model of rates."""
    return WithSeries(truth, {"actors": actors, "baseline": baseline, "end": END}, sampling)


RATE, RAINY, DAY = 0.25, -0.5, 2 * np.pi
COSINE, CYCLE = f"cos({DAY} * time)", "s(time % 1, bs='cc', knots=(0, 1), k=6)"
RECENT = "repetition(form='indicator', window=1)"
MEMORY, ESTIMATE = "log1p(repetition(form='count', half_life={}))", "'estimate'"
LATELY = MEMORY.format(2)
SLOPE = "re(sender, by=time)"
LATER = f"I({REPLY} * (time > 6))"
BOTH = {REPLY: 1.5, SENDER: 0.5}
RECEIVER = "re(receiver)"
CHOICE = {REPLY: 1.5, SENDER: 1.0, RECEIVER: 0.5}  # strata of senders remove their effects
SEVERAL = {REPLY: 1.5, TRIAD: 0.5, f"s({HABIT})": np.sqrt, SENDER: 0.5}
REST = f"{TRIAD} + s({HABIT}, bs='ps') + {SENDER}"
SPARSE = {REPLY: 3.0, SENDER: 1.0}
AGAIN = "log1p(exact_repetition(half_life=1))"
TOGETHER = "log1p(subset_repetition(order=2, half_life=1))"
ANSWERS, ACTOR = f"mean({REPLY})", "re(actor)"
adaptive = partial(log, design="adaptive")
stationary = partial(log, start=2.0)

SETTINGS = [
    Setting("Stationary", stationary({REPLY: 1.5}, 0.35), REPLY, fading(REPLY), shape=(REPLY,)),
    Setting("Cold start", log({KNOWN: 1.5}, 0.06, actors=40), KNOWN, fading(KNOWN)),
    Setting("Growing counts", log({GROWTH: 0.8}, 0.2), GROWTH, COUNT),
    Setting("Time-varying effect", log({f"tv({REPLY})": wave}, 0.3), DRIFT, REPLY),
    Setting(
        "Quadratic effect",
        stationary({f"s({REPLY})": parabola}, 0.18),
        CURVE,
        REPLY,
        shape=(REPLY,),
    ),
    Setting("Random effect", log({SENDER: 0.5}, 0.35), SENDER, SLOPE),
    Setting("Actors join and leave", log({SENDER: 0.5}, 2.0, risk_set=staff(0.5)), SENDER, SLOPE),
    Setting(
        "Mails to three",
        log(BOTH, 0.3, recipients=3),
        f"{REPLY} + {SENDER}",
        f"{fading(REPLY)} + {SLOPE}",
    ),
    Setting(
        "Five controls",
        log(BOTH, 0.2, controls=5),
        f"{REPLY} + {SENDER}",
        f"{fading(REPLY)} + {SLOPE}",
    ),
    Setting("Four terms", log(SEVERAL, 0.12), f"{REPLY} + {REST}", f"{fading(REPLY)} + {REST}"),
    Setting(
        "Linear fit",
        log({REPLY: 1.5}, 0.3),
        REPLY,
        REPLY,
        log({REPLY: 1.5, HABIT: 0.3, "re(receiver)": 0.15}, 0.27),
        over_time=False,
        auxiliary=(HABIT, "receiver"),
    ),
    Setting(
        "Penalised fit",
        log(BOTH, 0.27),
        f"{CURVE} + {SENDER}",
        f"{CURVE} + {SENDER}",
        log(BOTH | {HABIT: 0.3, "re(receiver)": 0.15}, 0.24),
        over_time=False,
        auxiliary=(HABIT, "receiver"),
    ),
    Setting("Five draws", log({REPLY: 1.5}, 0.2), REPLY, over_time=False, draws=5),
    # Few events for each coefficient.
    Setting("100 senders", log({SENDER: 1.0}, 0.009, actors=100), SENDER),
    Setting(
        "60 senders, mails to three", log({SENDER: 0.5}, 0.04, actors=60, recipients=3), SENDER
    ),
    # Degrees of unevenness, for the threshold of the warning.
    Setting("Stays of 13", log({SENDER: 0.5}, 0.4, risk_set=staff(1.3)), SENDER),
    Setting("Stays of 11", log({SENDER: 0.5}, 0.45, risk_set=staff(1.1)), SENDER),
    Setting("Four newcomers", log({SENDER: 0.5}, 0.36, risk_set=newcomers(4)), SENDER),
    Setting("Turnover, weak effect", log({SENDER: 0.1}, 1.7, risk_set=staff(0.5)), SENDER),
    Setting("A step in an effect", log({REPLY: 1.0, LATER: 0.5}, 0.3), f"{REPLY} + {LATER}"),
    Setting("Smooth of growing counts", log({GROWTH: 0.8}, 0.2), f"s({GROWTH}, bs='ps', k=5)"),
    Setting("Smooth of raw counts", log({COUNT: -0.1}, 0.45), f"s({COUNT}, bs='ps', k=5)"),
    # Short logs, strata and sparse levels.
    Setting("300 events", log(BOTH, 0.05, events=300), f"{REPLY} + {SENDER}"),
    Setting("Strata", log(CHOICE, 0.2, events=1000, strata="sender"), f"{REPLY} + {RECEIVER}"),
    Setting("100 senders, 400 events", log({SENDER: 1.0}, 0.003, actors=100, events=400), SENDER),
    # Adaptive controls. Among 20 actors a pool is the whole risk set; among 60 and more it is not.
    Setting("Adaptive, 300 events", adaptive(BOTH, 0.05, events=300), f"{REPLY} + {SENDER}"),
    Setting(
        "Adaptive, 100 senders",
        adaptive(SPARSE, 0.003, actors=100, events=600),
        f"{REPLY} + {SENDER}",
    ),
    Setting(
        "Adaptive, smooth, mails to three",
        adaptive({f"s({REPLY})": parabola, HABIT: 0.5}, 0.02, events=600, recipients=3),
        f"s({REPLY}, bs='ps', k=5) + {HABIT}",
    ),
    Setting(
        "Adaptive, smooth, actor effects",
        adaptive(
            {f"s({LATELY})": saturating, SENDER: 0.4, RECEIVER: 0.4}, 0.1, actors=12, events=400
        ),
        f"s({LATELY}, k=5) + {SENDER} + {RECEIVER}",
    ),
    # The iterative engine with more than 300 levels, where the tests form no square matrix.
    Setting(
        "Iterative, 400 actors",
        ActorEffects({SENDER: 1.0, RECEIVER: 0.5}, {"actors": 400, "n_events": 2000}, {}),
        f"{SENDER} + {RECEIVER}",
        engine="iterative",
    ),
    Setting(
        "Iterative, 600 dyads",
        log({REPLY: 1.5, "re(dyad)": 0.7}, 0.1, actors=25, events=1000),
        f"{REPLY} + re(dyad)",
        engine="iterative",
    ),
    Setting(
        "Hyperevents, directed",
        hyperevents({AGAIN: 1.5, ANSWERS: 1.5}, [1, 2, 3], 10, controls=5),
        f"{AGAIN} + {ANSWERS}",
        f"{fading(AGAIN)} + {ANSWERS}",
    ),
    Setting(
        "Hyperevents, undirected",
        hyperevents({TOGETHER: 1.0, AGAIN: 1.0}, [2, 3, 4], 12, directed=False, controls=5),
        f"{TOGETHER} + {AGAIN}",
        f"{fading(TOGETHER)} + {AGAIN}",
    ),
    Setting(
        "Hyperevents, actor effects",
        hyperevents({TOGETHER: 1.5, ACTOR: 0.4}, [2, 3, 4], 12, directed=False, controls=5),
        f"{TOGETHER} + {ACTOR}",
        f"{fading(TOGETHER)} + {ACTOR}",
    ),
    Setting(
        "Case-base",
        rates({REPLY: 1.5}, weather),
        f"1 + rain + {REPLY} + {COSINE}",
        f"1 + rain + {REPLY}",
    ),
    Setting(
        "Case-base, smooth cycle",
        rates({REPLY: 1.5}, weather),
        f"1 + rain + {REPLY} + {CYCLE}",
        f"1 + rain + {fading(REPLY)} + {CYCLE}",
    ),
    Setting(
        "Estimated half-life",
        log({MEMORY.format(0.5): 1.2, REPLY: 1.0}, 0.1, actors=30, controls=5),
        f"{MEMORY.format(ESTIMATE)} + {REPLY}",
        shape=(MEMORY.format(ESTIMATE),),
    ),
    Setting(
        "Two estimated decays",
        log(
            {MEMORY.format(0.5): 1.2, "reciprocity(rate=3)": 2.0, SENDER: 0.3},
            0.08,
            actors=30,
            controls=5,
        ),
        f"{MEMORY.format(ESTIMATE)} + reciprocity(rate={ESTIMATE}) + {SENDER}",
    ),
    Setting(
        "Smooth with an estimated rate",
        log({"s(reciprocity(rate=2))": parabola}, 0.04, actors=30, controls=5),
        f"s(reciprocity(rate={ESTIMATE}), bs='ps', k=6)",
    ),
    Setting(
        "Exact intervals",
        rates({RECENT: 1.0}, partial(weather, cycle=0), actors=10, controls="all"),
        f"1 + rain + {RECENT}",
    ),
]
