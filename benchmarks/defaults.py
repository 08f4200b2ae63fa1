"""The default fit against the whole risk set, on real logs and where levels are sparse.

    python benchmarks/defaults.py --out out/defaults

REMGOF_DATA_DIR names the folder with the public logs. Each result is kept, so a run resumes.
"""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from measure import Result, Run, print_table, single_threaded, timed

import remgof_r as rg


class Study(NamedTuple):
    """A log with its covariates, and a model."""

    table: Callable[..., rg.CaseControl]
    formula: str
    options: dict[str, Any]
    seeds: int = 10


def path(name: str) -> Path:
    """Return the path of a public log."""
    return Path(os.environ["REMGOF_DATA_DIR"], name)


def first(events: rg.Events, count: int, **options: Any) -> rg.CaseControl:
    """Sample the first events of a log."""
    return rg.sample(events, end=events.to_frame()["time"][count - 1], **options)


def wtc(**options: Any) -> rg.CaseControl:
    """The radio calls, with their roster."""
    people = rg.read_attributes(path("WTC_data.csv"))
    calls = rg.read_events(path("WTC_data.csv"), where={"type": "call"}, actors=people)
    return rg.sample(calls, **options).attach(actors=people)


def calls(**options: Any) -> rg.CaseControl:
    """The Social Evolution calls, in seconds."""
    return rg.sample(rg.read_events(path("social_evolution_calls.csv")), **options)


def emails(**options: Any) -> rg.CaseControl:
    """The first rows of the manufacturing emails, ties included."""
    return first(rg.read_events(path("manufacturing.csv")), 2_000, **options)


def enron(**options: Any) -> rg.CaseControl:
    """The first rows of the Enron emails, with their roster."""
    file = path("enron_events.csv")
    people = rg.read_attributes(file)
    mail = rg.read_events(file, where={"type": "email"}, time_format="unix", actors=people)
    return first(mail, options.pop("count"), **options).attach(actors=people)


def college(**options: Any) -> rg.CaseControl:
    """The first CollegeMsg messages."""
    return first(rg.read_events(path("college_msg.rda")), 800, **options)


def contacts(**options: Any) -> rg.CaseControl:
    """The RFID contacts, which have no direction."""
    events = rg.read_events(path("rfid_contacts.csv"), sender="a", receiver="b", time="start")
    return rg.sample(events, risk_set=rg.RiskSet(directed=False), **options)


def busy_emails(**options: Any) -> rg.CaseControl:
    """The first 1,500 emails among the 45 busiest actors."""
    mail = rg.datasets.emails().to_frame()
    busy = pd.concat([mail["sender"], mail["receiver"]]).value_counts().index[:45]
    mail = mail[mail["sender"].isin(busy) & mail["receiver"].isin(busy)].iloc[:1_500]
    return rg.sample(rg.Events(mail, actors=busy), **options)


def unlike_dyads(**options: Any) -> rg.CaseControl:
    """300 simulated events among 870 dyads, whose effects have the standard deviation 2."""
    events = rg.simulate({"re(dyad)": 2.0}, actors=30, n_events=300, rng=1)
    return rg.sample(events, **options)


def unlike_senders(**options: Any) -> rg.CaseControl:
    """800 simulated events among 40 senders, whose effects have the standard deviation 1."""
    truth = {"reciprocity()": 2.0, "re(sender)": 1.0}
    events = rg.simulate(truth, actors=40, n_events=800, baseline=0.01, rng=1)
    return rg.sample(events, **options)


def counts(window: float) -> str:
    """A model that the exact likelihood of rates can fit."""
    seen = "repetition(form='indicator'{0}) + reciprocity(form='indicator', closes=False{0})"
    degrees = "log1p(sender_outdegree()) + log1p(receiver_indegree())"
    return " + ".join([seen.format(""), seen.format(f", window={window}"), degrees])


PAPER = "reciprocity() + repetition() + transitive_closure() + cyclic_closure()"
TURNS = (
    "recency_rank(among='received') + recency_rank(among='sent') "
    "+ participation_shift(kind='AB-BA') + sender_is_ICR + receiver_is_ICR"
)
TRAITS = (
    "same(department) + receiver_is_senior + sender_is_senior:receiver_is_senior "
    "+ log1p(repetition(form='count', half_life=30)) + reciprocity(form='indicator', closes=False)"
)
MEETINGS = "log1p(repetition(form='count')) + repetition(form='indicator', window=60)"
RATE = {"design": "rate"}
STUDIES = {
    "WTC calls, order": Study(wtc, TURNS, {}),
    "Social Evolution, order": Study(calls, counts(300), {}),
    "Emails, order": Study(emails, PAPER, {}),
    "Enron, order": Study(enron, TRAITS, {"count": 10_000, "strata": "sender"}),
    "CollegeMsg, order": Study(college, counts(0.05), {}),
    "Social Evolution, rates": Study(calls, counts(300), RATE),
    "Emails, rates": Study(emails, counts(0.05), RATE),
    "Enron, rates": Study(enron, counts(1), RATE | {"count": 300}),
    "CollegeMsg, rates": Study(college, counts(0.05), RATE),
    "RFID contacts, rates": Study(contacts, f"{MEETINGS} + re(actor)", RATE),
    "Emails, re(dyad)": Study(busy_emails, "reciprocity() + repetition() + re(dyad)", {}, 30),
    "Simulated, re(dyad)": Study(unlike_dyads, "repetition(form='indicator') + re(dyad)", {}, 30),
    "Simulated, re(sender)": Study(
        unlike_senders, "reciprocity() + log1p(sender_outdegree()) + re(sender)", {}, 30
    ),
}


def fitted(study: Study, **options: Any) -> Result:
    """Sample and fit."""
    result: Result = {}
    with timed(result, "seconds"):
        fit = rg.fit(study.formula, study.table(**study.options, **options))
    return result | {
        "linear": fit.tidy(clustered=False).to_dict("list"),
        "std_dev": list(fit.smoothing_parameters**-0.5),
        "log_likelihood": [fit.log_likelihood, fit.log_likelihood_error],
        "warnings": list(fit.warnings),
    }


def compared(name: str) -> Result:
    """Fit one study on the whole risk set, and by default with each seed."""
    warnings.simplefilter("ignore", rg.RemgofWarning)
    study = STUDIES[name]
    runs = [fitted(study, rng=seed) for seed in range(1, study.seeds + 1)]
    return {"exact": fitted(study, controls="all"), "runs": runs}


def row_of(name: str, found: Result) -> list[str]:
    """Summarise one study, in the standard errors of the whole risk set."""
    exact, runs = found["exact"], found["runs"]
    errors = np.array(exact["linear"]["std_error"])
    gaps = (
        np.array([x["linear"]["estimate"] for x in runs]) - exact["linear"]["estimate"]
    ) / errors
    stated = np.array([x["linear"]["mc_error"] for x in runs]) / errors
    values, value_errors = np.array([x["log_likelihood"] for x in runs]).T
    variance = ""
    if exact["std_dev"]:
        variance = f"{np.mean([x['std_dev'][0] for x in runs]):.2f}, {exact['std_dev'][0]:.2f}"
    return [
        name,
        f"{np.abs(gaps).max():.2f}",
        f"{np.sqrt(np.mean(gaps**2)):.2f}, {np.sqrt(np.mean(stated**2)):.2f}",
        f"{np.sqrt(np.mean((values - exact['log_likelihood'][0]) ** 2)):.1f}, "
        f"{np.sqrt(np.mean(value_errors**2)):.1f}",
        variance,
        str(sum(bool(x["warnings"]) for x in runs)),
        f"{np.median([x['seconds'] for x in runs]):.1f}, {exact['seconds']:.1f}",
    ]


def main() -> None:
    """Run what is missing, and print the table."""
    run = Run(__doc__)
    single_threaded()
    header = ["Log and model", "Largest gap", "Typical gap, `mc_error`"]
    header += ["Gap in log-likelihood, stated", "σ, exact σ", "Warnings", "CPU s, exact"]
    print_table(header, [row_of(x, run.measure(x, compared, x)) for x in STUDIES])


if __name__ == "__main__":
    main()
