"""What users wait for: default analyses of public logs, from the sample to errors and tests.

    python benchmarks/analyses.py --out out/analyses [--against CHECKOUT]

REMGOF_DATA_DIR names the folder with the public logs. Each result is kept, so a run resumes.
"""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from measure import NAMES, Result, Run, print_table, single_threaded, timed

ACTORS = "re(sender) + re(receiver)"
LINEAR = " + ".join(f"{name}()" for name in NAMES)
FINAL = " + ".join([*(f"s({name}())" for name in NAMES), ACTORS])
COLLEGE = "reciprocity(rate=0.1) + repetition(rate=0.1)"
GROUPS = (
    "s(mean(log1p(repetition(form='count', half_life=30))), k=5) "
    "+ tv(log1p(subset_repetition(order=2, half_life=30)), k=5) + spread(factor(department))"
)


def public_file(name: str) -> Path:
    """Return the path of a public log."""
    return Path(os.environ["REMGOF_DATA_DIR"], name)


def emails(**options: Any) -> Any:
    """The paper's emails."""
    import remgof_r as rg

    return rg.sample(rg.datasets.emails(), **options)


def college(**options: Any) -> Any:
    """The messages among 1,899 students."""
    import remgof_r as rg

    return rg.sample(rg.read_events(public_file("college_msg.rda")), **options)


def enron(**options: Any) -> Any:
    """The Enron mails, each as one event."""
    import remgof_r as rg

    path = public_file("enron_events.csv")
    people = rg.read_attributes(path)
    mail = rg.read_events(
        path, where={"type": "email"}, time_format="unix", actors=people, group="message.id"
    )
    return rg.sample(mail, **options).attach(actors=people)


class Analysis(NamedTuple):
    """A log and a model."""

    table: Callable[..., Any]
    formula: str
    design: str = "auto"


ANALYSES = {
    "Emails, four linear terms": Analysis(emails, LINEAR),
    "Emails, the paper's final model": Analysis(emails, FINAL),
    "Emails, rates with four linear terms": Analysis(emails, LINEAR, "rate"),
    "Emails, rates with the final model": Analysis(emails, FINAL, "rate"),
    "CollegeMsg, two linear terms": Analysis(college, COLLEGE),
    "CollegeMsg, and both actor effects": Analysis(college, f"{COLLEGE} + {ACTORS}"),
    "Enron hyperevents, three terms": Analysis(enron, GROUPS),
}


def analyse(analysis: Analysis) -> Result:
    """Sample, fit, compute the standard errors, and test every term."""
    import remgof_r as rg

    warnings.simplefilter("ignore", rg.RemgofWarning)
    result: Result = {}
    for cases in (1_000, None):  # the first loads R and the compiled code
        with timed(result, "fit"):
            data = analysis.table(design=analysis.design, cases=cases, rng=1)
            fit = rg.fit(analysis.formula, data, n_jobs=1)
        with timed(result, "tests"):
            fit.summary()
            rg.gof(fit)
    if not fit.converged:
        raise RuntimeError("The fit did not converge, so its time means nothing.")
    return result | {"seconds": result["fit"] + result["tests"]}


def main() -> None:
    """Run what is missing, and print the table."""
    run = Run(__doc__, compares=True)
    single_threaded()
    header = ["Log and model", "Sample and fit, s", "Errors and tests, s", "Peak MB"]
    if run.against:
        header += ["Time over the other checkout's", "Peak over its"]
    rows = []
    for name, analysis in ANALYSES.items():
        ours = run.measure(name, analyse, analysis)
        row = [name, f"{ours['fit']:.0f}", f"{ours['tests']:.0f}", f"{ours['peak']:,.0f}"]
        if run.against:
            other = run.measure(f"{name}, other", analyse, analysis, checkout=run.against)
            row += [f"{ours[measure] / other[measure]:.2f}" for measure in ("seconds", "peak")]
        rows.append(row)
    print_table(header, rows)


if __name__ == "__main__":
    main()
