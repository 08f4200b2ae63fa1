"""The paper's final model of the emails on adaptive controls, and some larger models.

python benchmarks/final_model.py
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import remgof_r as rg
from remgof_r.paper.emails import RANDOM, SMOOTHS, STATISTICS, case_control

FORMULA = " + ".join(SMOOTHS + RANDOM)
COUNT = "log1p(repetition(form='count'))"
DYADS = "re(dyad)"
AGES = [
    f"s(log(0.001 + {name}(form='elapsed')), by={name}(form='indicator'))" for name in STATISTICS
]


def periods(length: str) -> list[str]:
    """An effect of each sender and each receiver in each period."""
    return [f"re({end}, every='{length}')" for end in ("sender", "receiver")]


def timed(title: str, step: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Take a step, and print its cost."""
    began = time.process_time()
    result = step(*arguments, **options)
    print(f"\n## {title}: {time.process_time() - began:.1f} CPU seconds", flush=True)
    return result


def examine(formula: str, data: rg.CaseControl, shapes: int, engine: str = "auto") -> rg.Fit:
    """Fit a model, and print its tests over time and those of its first terms' shapes."""
    fit = timed("The fit", rg.fit, formula, data, engine=engine)
    print(fit.summary(), rg.gof(fit, null="resample", rng=1), sep="\n")
    for term in range(shapes):
        print(rg.gof_shape(fit, term, rng=1))
    return fit


def main() -> None:
    """Test the final model on the published controls and on adaptive ones, then better models."""
    events = rg.datasets.emails()
    published = examine(FORMULA, case_control(events), 0)
    print("The smooths alone:", rg.gof(published, terms=SMOOTHS, null="resample", rng=1).p_value)
    data = rg.sample(events, risk_set=rg.RiskSet(presence="always"), rng=1)
    final = examine(FORMULA, data, 4)
    print(rg.gof_auxiliary(final, COUNT, rng=1))
    hours = [0, 0.25, 1, 4, 8, 15, 24, 72]
    for fit in (published, final):
        print(fit.effect(0, hours, elapsed="hour", reference=0, clustered=False))
    examine(" + ".join([*AGES, COUNT, *RANDOM]), data, 5)
    for added in ([], [DYADS], periods("30d"), periods("90d"), [DYADS, *periods("90d")]):
        examine(" + ".join([FORMULA, *added]), published.data, 0, "iterative")
    examine(" + ".join([FORMULA, *periods("30d")]), data, 0, "iterative")


if __name__ == "__main__":
    main()
