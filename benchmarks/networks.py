"""Random effects with many levels: CollegeMsg beside gam, and a million events.

    python benchmarks/networks.py --out out/networks --college-msg FILE

FILE is college_msg.rda. Each result is kept in the folder, so a run resumes where it stopped.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import (
    Result,
    Run,
    print_table,
    random_log,
    single_threaded,
    timed,
    uniform_sample,
    warm_up,
)

COLLEGE = "reciprocity(rate=0.1) + repetition(rate=0.1) + re(sender) + re(receiver)"
SYNTHETIC = "log1p(sender_indegree(half_life=1)) + re(sender) + re(receiver)"
TRUE_STD_DEV = (1.0, 0.5)


def summarise(fit: Any) -> Result:
    """The figures that the tables need."""
    std_dev = fit.terms(clustered=False)["std_dev"].dropna().tolist()
    return fit.tidy(clustered=False).to_dict("list") | {
        "std_dev": std_dev,
        "columns": len(fit.coef),
    }


def iterative(formula: str, events: Any) -> Result:
    """Fit and test with the iterative engine."""
    import remgof_r as rg

    small = uniform_sample(rg.Events(random_log(3000, 200, 0, 100)), rng=0)  # loads the kernels
    rg.gof(rg.fit(formula, small, engine="iterative"), null="resample", n_resamples=19, rng=0)
    data, result = uniform_sample(events, rng=1), {}
    with timed(result, "fit"):
        fit = rg.fit(formula, data, engine="iterative")
    if not fit.converged:
        raise RuntimeError("The fit did not converge, so its time means nothing.")
    with timed(result, "tests"):
        report = rg.gof(fit, null="resample", rng=1)
    return result | summarise(fit) | {"p_value": report.p_value}


def college(path: Path) -> Result:
    """CollegeMsg with the iterative engine."""
    import remgof_r as rg

    return iterative(COLLEGE, rg.read_events(path))


def college_by_gam(path: Path) -> Result:
    """CollegeMsg with the structured engine. The peak of the process includes `terms`."""
    import remgof_r as rg

    warm_up(COLLEGE)
    data, result = uniform_sample(rg.read_events(path), rng=1), {}
    with timed(result, "fit"):
        fit = rg.fit(COLLEGE, data, engine="structured")
    return result | summarise(fit)


def synthetic(size: int, actors: int) -> Result:
    """A log whose senders and receivers have normal effects, and in which nothing else matters."""
    import remgof_r as rg

    rng = np.random.default_rng(1)
    weights = np.exp(rng.normal(0, TRUE_STD_DEV, (actors, 2)))
    ends = np.column_stack([rng.choice(actors, 2 * size, p=w / w.sum()) for w in weights.T])
    log = pd.DataFrame(ends[ends[:, 0] != ends[:, 1]][:size], columns=["sender", "receiver"])
    log["time"] = np.sort(rng.uniform(0, size / actors, size))

    return iterative(SYNTHETIC, rg.Events(log, actors=range(actors)))


def main() -> None:
    """Run what is missing, and print the tables."""
    run = Run(__doc__, "college-msg")
    single_threaded()
    [path] = run.paths
    found = {
        "100,000 events": run.measure("small", synthetic, 100_000, 5_000),
        "1 million events": run.measure("large", synthetic, 1_000_000, 50_000),
        "CollegeMsg": run.measure("college", college, path),
        "CollegeMsg, gam": run.measure("gam", college_by_gam, path),
    }
    rows = [
        [
            name, f"{x['columns']:,}", f"{x['fit']:.1f}", f"{x.get('tests', np.nan):.1f}",
            f"{x['peak']:,.0f}", "{:.3f}, {:.3f}".format(*x["std_dev"]),
        ]
        for name, x in found.items()
    ]  # fmt: skip
    print_table(["", "Coefficients", "Fit, s", "Tests, s", "Peak MB", "σ"], rows)
    small, large, ours, gam = found.values()
    gaps = np.subtract(ours["estimate"], gam["estimate"]) / gam["std_error"]
    print(f"CollegeMsg: {gam['fit'] / ours['fit']:.0f} times faster; gaps of {gaps.round(3)} s.e.")
    growth = (large["fit"] + large["tests"]) / (small["fit"] + small["tests"])
    print(f"Ten times the events and levels: {growth:.1f} times the time")


if __name__ == "__main__":
    main()
