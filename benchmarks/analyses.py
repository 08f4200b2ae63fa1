"""What users wait for: default analyses of public logs, from the sample to errors and tests.

    python benchmarks/analyses.py --out out/analyses [--against CHECKOUT]

REMGOF_DATA_DIR names the folder with the public logs. Each result is kept, so a run resumes.
The options that the calls name are the defaults, so that an earlier release does the same work.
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
    "log1p(exact_repetition(half_life=30)) + mean(log1p(repetition(form='count', half_life=30))) "
    "+ log1p(subset_repetition(order=2, half_life=30)) + spread(factor(department))"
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
    """A log and a model. Another checkout is measured with each of the `compared` engines."""

    table: Callable[..., Any]
    formula: str
    design: str = "adaptive"
    compared: tuple[str, ...] = ()


ANALYSES = {
    "Emails, four linear terms": Analysis(emails, LINEAR, compared=("auto",)),
    "Emails, the paper's final model": Analysis(emails, FINAL, compared=("auto",)),
    "Emails, rates with four linear terms": Analysis(emails, LINEAR, "rate"),
    "Emails, rates with the final model": Analysis(emails, FINAL, "rate"),
    "CollegeMsg, two linear terms": Analysis(college, COLLEGE),
    "CollegeMsg, and both actor effects": Analysis(
        college, f"{COLLEGE} + {ACTORS}", compared=("auto", "iterative")
    ),
    "CollegeMsg, and effects of dyads too": Analysis(college, f"{COLLEGE} + {ACTORS} + re(dyad)"),
    "Enron hyperevents, four terms": Analysis(enron, GROUPS, compared=("auto",)),
}


def analyse(analysis: Analysis, engine: str = "auto") -> Result:
    """Sample, fit, compute the standard errors, and test every term."""
    import remgof_r as rg

    warnings.simplefilter("ignore", rg.RemgofWarning)
    result: Result = {}
    # The first pass loads R and the compiled code. With many levels, gam would take minutes.
    first_engine = "iterative" if analysis.table is college else engine
    for cases, name in [(500, first_engine), (None, engine)]:
        with timed(result, "fit"):
            data = analysis.table(design=analysis.design, cases=cases, rng=1)
            fit = rg.fit(analysis.formula, data, engine=name, n_jobs=1)
        with timed(result, "tests"):
            fit.summary()
            rg.gof(fit, null="resample")
    if not fit.converged:
        raise RuntimeError("The fit did not converge, so its time means nothing.")
    return result | {"seconds": result["fit"] + result["tests"]}


def main() -> None:
    """Run what is missing, and print the tables."""
    run = Run(__doc__, compares=True)
    single_threaded()
    rows = []
    comparisons = []
    for name, analysis in ANALYSES.items():
        ours = run.measure(name, analyse, analysis)
        rows.append([name, f"{ours['fit']:.1f}", f"{ours['tests']:.1f}", f"{ours['peak']:,.0f}"])
        for engine in analysis.compared if run.against else ():
            other = run.measure(
                f"{name}, other, {engine}", analyse, analysis, engine, checkout=run.against
            )
            seconds = other["seconds"]
            figures = f"{seconds:.0f}", f"{seconds / ours['seconds']:.1f}", f"{other['peak']:,.0f}"
            comparisons.append([name, engine, *figures])
    print_table(["Log and model", "Sample and fit, s", "Errors and tests, s", "Peak MB"], rows)
    if comparisons:
        print_table(["The other checkout", "Engine", "s", "Times ours", "Peak MB"], comparisons)


if __name__ == "__main__":
    main()
