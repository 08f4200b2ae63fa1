"""The processes and models of the paper's simulation studies, and one replicate of them."""

import warnings
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import remgof_r as rg
from remgof_r.bridge.session import r_versions

CORRECT = "correct"

Draw = Callable[[int, np.random.Generator], rg.CaseControl]


@dataclass(frozen=True)
class Study:
    """A process that is drawn at several sizes, and the models fitted at each."""

    size_unit: str  # what the size counts: events, actors or terms
    draw: Draw
    models: Mapping[int, Mapping[str, str]]


def _nonlinear(n_events: int, rng: np.random.Generator) -> rg.CaseControl:
    """A dyad's hazard is 0.1, or twice the elapsed time while a message is unanswered."""
    unanswered = "s(reciprocity(form='elapsed'), by=reciprocity(form='indicator'))"
    effects = {unanswered: lambda elapsed: np.log(2 * elapsed / 0.1)}
    events = rg.simulate(effects, actors=30, n_events=n_events, baseline=0.1, rng=rng)
    return rg.sample(events, design="uniform", rng=rng)


def _random_senders(actors: int, rng: np.random.Generator) -> rg.CaseControl:
    events = rg.simulate({"re(sender)": 0.5}, actors=actors, n_events=7000, rng=rng)
    return rg.sample(events, design="uniform", rng=rng)


# The authors ran a smooth of a drifting covariate. Their text speaks of a time-varying effect
# instead and gives no function for it, so its cosine is our choice.
_SMOOTH = ("s(time + time**2 + v)", lambda z: np.cos(2 * z) + np.exp(np.abs(z)) / 20)
_VARYING = ("tv(v)", lambda t: np.cos(2 * t))


def _omnibus_effects(third: tuple[str, Any], terms: int) -> dict[str, Any]:
    effects = [("reciprocity()", 3.0), ("x", 1.0 if terms == 2 else 1.5), third]
    return dict([*effects, ("re(sender)", 0.5)][:terms])


def _omnibus(third: tuple[str, Any], terms: int, rng: np.random.Generator) -> rg.CaseControl:
    x = rng.exponential(1 / 4, (50, 50))
    v = rng.normal(0.5, 1, (50, 50))
    events = rg.simulate(
        _omnibus_effects(third, terms),
        actors=50,
        n_events=2000,
        baseline=np.exp(-1 if terms == 2 else -2),
        covariates={"x": x, "v": v},
        rng=rng,
    )
    data = rg.sample(events, design="uniform", rng=rng).assign(
        elapsed="reciprocity(form='elapsed', closes=False)"
    )
    rows = data.to_frame()
    dyads = np.asarray(rows["sender"]), np.asarray(rows["receiver"])
    recency = np.log1p(rows["time"] / rows["elapsed"].where(rows["elapsed"] > 0, np.inf))
    return data.assign(x=x[dyads], v=v[dyads], recency=recency.to_numpy())


def _omnibus_study(third: tuple[str, Any], sizes: range) -> Study:
    models = {terms: {CORRECT: " + ".join(_omnibus_effects(third, terms))} for terms in sizes}
    if 2 in models:
        models[2] |= {
            "wrong reciprocity": "recency + x",
            "wrong x": "reciprocity() + I(x * time)",
            "both wrong": "recency + I(x * time)",
        }
    return Study("terms", partial(_omnibus, third), models)


_RECIPROCITY = {
    CORRECT: "s(reciprocity(), by=reciprocity(form='indicator'))",
    "wrong": "reciprocity()",
}
_SENDERS = {CORRECT: "re(sender)", "wrong": "re(sender, by=time)"}

STUDIES = {
    "nonlinear": Study(
        "events", _nonlinear, dict.fromkeys([1000, 5000, 10_000, 50_000], _RECIPROCITY)
    ),
    "random": Study("actors", _random_senders, dict.fromkeys([10, 50, 100, 150], _SENDERS)),
    "omnibus": _omnibus_study(_SMOOTH, range(1, 5)),
    # With fewer than three terms `_SMOOTH` and `_VARYING` give the same process.
    "omnibus-tv": _omnibus_study(_VARYING, range(3, 5)),
}


def generator(seed: int, study: str, size: int, replicate: int) -> np.random.Generator:
    """The random numbers of one replicate. They do not depend on the other replicates."""
    key = (zlib.crc32(study.encode()), size, replicate)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def run_replicate(seed: int, task: tuple[str, int, int]) -> dict[str, Any]:
    """Draw one log and one sample, and test each of the study's models on it."""
    # Stop if R is missing. Stored as a failure, the replicate would not be run again later.
    r_versions()
    name, size, replicate = task
    study = STUDIES[name]
    data, failure, notes = _attempt(study.draw, size, generator(seed, *task))
    models = {}
    for model, formula in study.models[size].items():
        tested, error, warned = (None, failure, []) if failure else _attempt(_test, formula, data)
        models[model] = (tested or {}) | {"failure": error, "warnings": notes + warned}
    return {"study": name, "size": size, "replicate": replicate, "models": models}


def _test(formula: str, data: rg.CaseControl) -> dict[str, Any]:
    fit = rg.fit(formula, data)
    if not fit.converged:
        raise rg.ModelError("mgcv did not converge.")
    report = rg.gof(fit, null="bridge")
    terms: pd.DataFrame = report.tidy()[["term", "dimension", "statistic", "p_value"]]
    return {"p_value": report.p_value, "terms": terms.to_dict("records")}


def _attempt(function: Callable[..., Any], *arguments: Any) -> tuple[Any, str, list[str]]:
    """Call `function`. Return its result or None, its error message, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rg.RemgofWarning)
        try:
            result = function(*arguments)
            failure = ""
        except rg.RemgofError as error:
            result = None
            failure = str(error)
    return result, failure, [str(warning.message) for warning in caught]
