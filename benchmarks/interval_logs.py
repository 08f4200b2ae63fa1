"""The logs and models of intervals.py."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from calibration_settings import ACTOR, TOGETHER, UNIFORM, parabola
from defaults import path

import remgof_r as rg

Draw = Callable[[np.random.Generator], rg.CaseControl]
EVENTS = 1_000  # of a longer real log, the first so many rows
UNDIRECTED = rg.RiskSet(directed=False)


@cache
def read(name: str, count: int = EVENTS, group: bool = False) -> rg.Events:
    """Return the start of a public log."""
    options = {
        "WTC_data.csv": {"where": {"type": "call"}},
        "enron_events.csv": {"where": {"type": "email"}, "time_format": "unix"},
        "rfid_contacts.csv": {"sender": "a", "receiver": "b", "time": "start"},
    }
    frame = rg.read_events(path(name), **options.get(name, {})).to_frame()
    return rg.Events(frame[["sender", "receiver", "time"]].iloc[:count], group=group or None)


class Real(NamedTuple):
    """A real log with a plain model of it, and the terms of pure noise to add."""

    events: Callable[[], rg.Events]
    options: dict[str, Any]
    model: str
    noise: dict[str, str]

    @property
    def smooths(self) -> dict[str, str]:
        """A smooth of each noise term that is a number."""
        numbers = {kind: x for kind, x in self.noise.items() if "same(" not in x}
        return {kind: f"s({x}, k=5)" for kind, x in numbers.items()}

    def with_noise(self, rng: np.random.Generator) -> rg.CaseControl:
        """Give each actor two normal numbers and one of two groups, and each pair a number."""
        events = self.events()
        actors = np.array(events.actors)
        people = pd.DataFrame(rng.normal(size=(len(actors), 2)), columns=["a", "b"])
        people = people.assign(g=rng.choice(list("uv"), len(actors)))
        people.insert(0, "actor", actors)
        one, other = np.triu_indices(len(actors), 1)
        values = rng.normal(size=len(one))
        pairs = pd.DataFrame({"sender": actors[one], "receiver": actors[other], "w": values})
        if self.options.get("risk_set") is not UNDIRECTED:
            swapped = pairs.assign(sender=pairs["receiver"], receiver=pairs["sender"])
            pairs = pd.concat([pairs, swapped])
        return rg.sample(events, rng=rng, **self.options).attach(actors=people, dyads=pairs)


PAIRS = {"Pair": "w", "Same group": "same(g)"}
CHOICE = {"Receiver": "receiver_b"} | PAIRS
DIRECTED = {"Sender": "sender_a"} | CHOICE
BOTH_ENDS = {"Sender": "I(sender_a + receiver_a)"} | PAIRS
SETS = {kind: f"mean({x})" for kind, x in CHOICE.items()}
HABIT = "log1p(repetition(form='count'))"
HISTORY = f"{HABIT} + reciprocity(form='indicator', closes=False)"
DECAYS = "repetition() + reciprocity()"
RATE = {"design": "rate"}
wtc = partial(read, "WTC_data.csv")
calls = partial(read, "social_evolution_calls.csv")
emails = partial(read, "manufacturing.csv")
enron = partial(read, "enron_events.csv")
college = partial(read, "college_msg.rda", 600)
contacts = partial(read, "rfid_contacts.csv")
REAL = {
    "WTC calls, directed": Real(wtc, {}, HISTORY, DIRECTED),
    "Social Evolution, directed": Real(calls, {}, HISTORY, DIRECTED),
    "Social Evolution, rates": Real(calls, RATE, HISTORY, DIRECTED),
    "Emails, directed": Real(emails, {}, DECAYS, DIRECTED),
    "Enron, stratified": Real(enron, {"strata": "sender"}, HISTORY, CHOICE),
    "Enron, hyperevents": Real(partial(enron, group=True), {}, f"mean({HABIT})", SETS),
    "CollegeMsg, directed": Real(college, {}, DECAYS, DIRECTED),
    "RFID contacts, undirected": Real(contacts, {"risk_set": UNDIRECTED}, HABIT, BOTH_ENDS),
}


class Right(NamedTuple):
    """A simulated log, and its true model."""

    truth: dict[str, Any]
    simulation: dict[str, Any]
    sampling: dict[str, Any] = {}  # noqa: RUF012

    @property
    def formula(self) -> str:
        """All terms of the truth."""
        return " + ".join(self.truth)

    def draw(self, rng: np.random.Generator) -> rg.CaseControl:
        """Simulate and sample."""
        events = rg.simulate(self.truth, rng=rng, **self.simulation)
        return rg.sample(events, rng=rng, **self.sampling)


def log(actors: int, events: int, **others: Any) -> dict[str, Any]:
    """The arguments of `simulate` for a log in which a dyad is often idle."""
    return {"actors": actors, "n_events": events, "baseline": 0.05} | others


LINEAR = {"reciprocity()": 1.5, "repetition()": 0.5}
CURVES = {"s(reciprocity())": parabola, "s(repetition())": lambda x: 0.5 * x}
MEETINGS = {"actors": 10, "n_events": 300, "baseline": 30, "sizes": [2, 3], "risk_set": UNDIRECTED}
RIGHT = {
    "8 actors": Right(LINEAR, log(8, 300)),
    "20 actors": Right(LINEAR, log(20, 300)),
    "60 actors, rates": Right(LINEAR, log(60, 300, baseline=0.02), RATE),
    "Smooths": Right(CURVES, log(12, 300)),
    "Sender effects": Right({"reciprocity()": 1.5, "re(sender)": 0.7}, log(15, 300)),
    "Hyperevents": Right({TOGETHER: 1.0}, MEETINGS),
    "Hyperevents, actor effects": Right(
        {TOGETHER: 1.5, ACTOR: 0.4}, MEETINGS | {"actors": 12, "sizes": [2, 3, 4]}
    ),
    "Mails to three": Right(LINEAR, log(15, 450, recipients=3)),
}


class Competing(NamedTuple):
    """Receivers differ, and may also be chosen for how often they were chosen."""

    levels: int
    events: int
    effect: float
    std_dev: float

    def __str__(self) -> str:
        return f"{self.levels} levels, {self.events} events, effect {self.effect}, σ {self.std_dev}"

    def draw(self, rng: np.random.Generator) -> rg.CaseControl:
        """Simulate, and model the choice of the receiver."""
        appeal = np.exp(rng.normal(0, self.std_dev, self.levels))
        counts, rows = np.zeros(self.levels), []
        for time, sender in enumerate(rng.integers(self.levels, size=self.events)):
            weights = appeal * (1 + counts) ** self.effect
            weights[sender] = 0
            receiver = rng.choice(self.levels, p=weights / weights.sum())
            counts[receiver] += 1
            rows.append((sender, receiver, time))
        frame = pd.DataFrame(rows, columns=["sender", "receiver", "time"])
        return rg.sample(rg.Events(frame, actors=range(self.levels)), strata="sender", rng=rng)


COMPETING = [
    Competing(100, 300, 0, 1),
    Competing(100, 300, 0.5, 0.6),
    Competing(100, 300, 0.8, 0),
    Competing(12, 400, 0.3, 0.4),
    Competing(25, 600, 0, 0.7),
]


class Timed(NamedTuple):
    """A model of a real log."""

    events: Callable[[], rg.Events]
    formula: str
    options: dict[str, Any] = {}  # noqa: RUF012

    def draw(self, rng: np.random.Generator) -> rg.CaseControl:
        """Sample."""
        return rg.sample(self.events(), rng=rng, **self.options)


long_emails = partial(read, "manufacturing.csv", 10_000)
ACTORS = "re(sender) + re(receiver)"
SMOOTHS = "s(repetition()) + s(reciprocity())"
FINAL = f"{SMOOTHS} + s(transitive_closure()) + s(cyclic_closure()) + {ACTORS}"
TIMED = {
    "Emails, linear": Timed(long_emails, DECAYS),
    "Emails, smooths": Timed(long_emails, SMOOTHS),
    "Emails, smooths and actor effects": Timed(long_emails, f"{SMOOTHS} + {ACTORS}"),
    "Emails, linear, one uniform control": Timed(rg.datasets.emails, DECAYS, UNIFORM),
    "Emails, smooths, one uniform control": Timed(rg.datasets.emails, SMOOTHS, UNIFORM),
    "Emails, final model, one uniform control": Timed(rg.datasets.emails, FINAL, UNIFORM),
    "Enron, hyperevents": Timed(partial(enron, 5_000, group=True), f"mean({HABIT})"),
    "RFID contacts, all dyads": Timed(contacts, HABIT, {"risk_set": UNDIRECTED}),
    "Social Evolution, rates": Timed(calls, HISTORY, RATE),
    "Social Evolution, dyad effects": Timed(calls, f"{HISTORY} + re(dyad)"),
}
