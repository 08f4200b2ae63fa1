"""The figures of docs/guide.md: every test on the paper's final model of the emails.

python benchmarks/calibration_emails.py
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd

import remgof_r as rg
from remgof_r.paper.email_models import RANDOM, SMOOTHS, STATISTICS, case_control

FORMULA = " + ".join(SMOOTHS + RANDOM)
COUNT = "log1p(repetition(form='count'))"
AGES = [
    f"s(log(0.001 + {name}(form='elapsed')), by={name}(form='indicator'))" for name in STATISTICS
]


def timed(title: str, step: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Take a step, and print its cost."""
    began = time.process_time()
    result = step(*arguments, **options)
    print(f"\n## {title}: {time.process_time() - began:.1f} CPU seconds", flush=True)
    return result


def over_time(fit: rg.Fit) -> None:
    """Test all terms, and the smooths alone, against both nulls."""
    for null in ("bridge", "resample"):
        report = timed(f"gof, {null}", rg.gof, fit, null=null, rng=1)
        print(report, pd.Series(report.unevenness, dtype=float).round(2).to_dict(), sep="\n")
        print("The smooths alone:", rg.gof(fit, terms=SMOOTHS, null=null, rng=1).p_value)


def mended(fit: rg.Fit) -> None:
    """Follow the tests' advice: smooths of the log of the elapsed time, and the missing count."""
    formula = " + ".join([*AGES, COUNT, *RANDOM])
    better = timed("The mended model", rg.fit, formula, fit.data)
    print(f"AIC {better.aic:,.0f}, from {fit.aic:,.0f}", better.warnings)
    print(rg.gof(better, null="resample", rng=1))
    print("Shapes:", [rg.gof_shape(better, term, rng=1).p_value for term in range(5)])


def main() -> None:
    """Print the tests on the published controls, on more controls, and over fresh draws."""
    warnings.simplefilter("ignore", rg.RemgofWarning)
    events = rg.datasets.emails()
    data = case_control(events)
    rg.gof(rg.fit(FORMULA, rg.sample(events, start=260.0, rng=1)))  # starts R, loads the kernels
    fit = timed("The fit on the published controls", rg.fit, FORMULA, data)
    over_time(fit)
    print(rg.gof(fit, null="resample", rng=1).contributions("re(sender)").head())
    for smooth in SMOOTHS:
        print(timed("gof_shape", rg.gof_shape, fit, smooth, rng=1))
    print(timed("gof_auxiliary", rg.gof_auxiliary, fit, COUNT, rng=1))
    mended(fit)
    for null in ("bridge", "resample"):
        options = {"terms": SMOOTHS, "null": null, "n_jobs": 1, "rng": 1}
        print(timed(f"gof_stability, {null}", rg.gof_stability, fit, **options))
    for seed in (1, 2, 3):
        more = case_control(events, seed, controls=5)
        over_time(timed(f"The fit on five controls, seed {seed}", rg.fit, FORMULA, more))


if __name__ == "__main__":
    main()
