"""Adaptive controls on real logs: accuracy, cost, and how much the verdict depends on the seed.

    python benchmarks/adaptive.py --out out/adaptive --college-msg FILE

FILE is college_msg.rda. Each result is kept in the folder, so a run resumes where it stopped.
"""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
from measure import NAMES, Result, Run, print_table, single_threaded, timed, warm_up

LINEAR = " + ".join(f"{name}()" for name in NAMES)
FINAL = " + ".join([*(f"s({name}())" for name in NAMES), "re(sender)", "re(receiver)"])
SEEDS = range(1, 6)  # of the verdicts
COLLEGE = "reciprocity(rate=0.1) + repetition(rate=0.1)"


def adaptive(formula: str, seed: int, path: Path | None = None) -> Result:
    """Sample, fit and test the emails on the paper's risk set, or the log in a file."""
    import remgof_r as rg

    warm_up(formula, 10, design="adaptive")
    events = rg.datasets.emails() if path is None else rg.read_events(path)
    risk_set = rg.RiskSet(presence="always" if path is None else None)
    result: Result = {}
    with timed(result, "seconds"):
        start = events.to_frame()["time"][1]  # as in the paper, the first event is history only
        fit = rg.fit(formula, rg.sample(events, risk_set=risk_set, start=start, rng=seed))
        report = rg.gof(fit, rng=seed)
    return result | {
        "linear": fit.tidy(clustered=False).to_dict("list"),
        "tests": report.tidy()[["term", "statistic", "p_value"]].to_dict("list"),
        "log_likelihood": [fit.log_likelihood, fit.log_likelihood_error],
        "warnings": [*fit.warnings, *report.warnings],
    }


def uniform(controls: int) -> Result:
    """Fit the linear model on uniform controls."""
    import remgof_r as rg

    options = {"design": "uniform", "risk_set": rg.RiskSet(presence="always"), "rng": 1}
    fit = rg.fit(LINEAR, rg.sample(rg.datasets.emails(), controls=controls, **options))
    return fit.tidy(clustered=False).to_dict("list")


def accuracy(runs: list[Result]) -> None:
    """Compare the linear model with the fit on all dyads, in the latter's standard errors."""
    peers = json.loads(Path(os.environ["REMGOF_REFERENCE_DIR"], "peers.json").read_text())
    exact = peers["emails_full_risk_set"]
    found = {name: np.array([run["linear"][name] for run in runs]) for name in runs[0]["linear"]}
    gaps = (found["estimate"] - exact["estimate"]) / exact["std_error"]
    columns = {
        "Mean gap": gaps.mean(axis=0),
        "Largest gap": np.abs(gaps).max(axis=0),
        "Spread": gaps.std(axis=0, ddof=1),
        "Stated spread": found["mc_error"].mean(axis=0) / exact["std_error"],
        "Largest standard error": found["std_error"].max(axis=0) / exact["std_error"],
    }
    rows = [[name, *(f"{x[i]:.2f}" for x in columns.values())] for i, name in enumerate(NAMES)]
    print_table(["Term", *columns], rows)
    print("Mean estimates:", found["estimate"].mean(axis=0).round(3))
    values, errors = np.array([run["log_likelihood"] for run in runs]).T
    print(
        f"Log-likelihood {values.mean():,.0f} (exact {exact['log_likelihood']:,.0f}), "
        f"spread {values.std(ddof=1):.0f}, stated {errors.mean():.0f}\n"
    )


def verdicts(runs: list[Result]) -> None:
    """Count the seeds on which each term is rejected."""
    tests = pd.concat(pd.DataFrame(run["tests"]) for run in runs).groupby("term", sort=False)
    rows = [
        [
            term,
            f"{group['p_value'].median():.3f}",
            f"{(group['p_value'] <= 0.05).sum()} of {len(group)}",
            f"{group['statistic'].min():.1f} to {group['statistic'].max():.1f}",
        ]
        for term, group in tests
    ]
    print_table(["Term", "Median p", "Rejected", "Statistic"], rows)
    print(f"Median {np.median([run['seconds'] for run in runs]):.0f} CPU s")
    print(f"Largest peak: {max(run['peak'] for run in runs):,.0f} MB")
    print(f"{sum(bool(run['warnings']) for run in runs)} of {len(runs)} runs warned\n")


def main() -> None:
    """Run what is missing, and print the tables."""
    run = Run(__doc__, "college-msg")
    single_threaded()
    [college] = run.paths
    final = [run.measure(f"final-{seed}", adaptive, FINAL, seed) for seed in SEEDS]
    verdicts(final)
    for controls in (1, 20):
        found = run.measure(f"uniform-{controls}", uniform, controls)
        print(f"{controls} uniform:", *np.round([found["estimate"], found["std_error"]], 2))
    accuracy([run.measure(f"linear-{seed}", adaptive, LINEAR, seed) for seed in range(1, 11)])
    verdicts([run.measure(f"college-{s}", adaptive, COLLEGE, s, college) for s in SEEDS])


if __name__ == "__main__":
    main()
