"""Independent tasks on one worker and on two, by the clock. Run it on an idle machine."""

from __future__ import annotations

import contextlib
import io
import tempfile
import warnings
from functools import partial
from pathlib import Path
from statistics import median

from emails import FORMULA
from measure import NAMES, Result, Run, print_table, timed, uniform_sample

import remgof_r as rg
from remgof_r.paper import simulations

PAIRS = 5


def draws(n_jobs: int) -> Result:
    """Forty draws of controls for the final email model."""
    result: Result = {}
    warnings.simplefilter("ignore", rg.RemgofWarning)
    fit = rg.fit(FORMULA, uniform_sample(rg.datasets.emails(), rng=1))
    with timed(result, "seconds", wall=True):
        stability = rg.gof_stability(fit, null="bridge", draws=40, n_jobs=n_jobs, rng=1)
    return result | {"answer": stability.p_values.to_json(double_precision=15)}


def search(n_jobs: int, random: str) -> Result:
    """Each statistic of the emails as an indicator, a decay or a smooth: 81 models."""
    result: Result = {}
    data = uniform_sample(rg.datasets.emails(), rng=1)
    forms = {name: [f"{name}(form='indicator')", f"{name}()", f"s({name}())"] for name in NAMES}
    with timed(result, "seconds", wall=True):
        selection = rg.select(forms | {"random": [random]}, data, n_jobs=n_jobs)
    return result | {"answer": selection.tidy().to_json(double_precision=15)}


def replicates(n_jobs: int) -> Result:
    """Twenty replicates of the paper's simulation studies."""
    result: Result = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        with timed(result, "seconds", wall=True):
            rates = simulations.run(Path(folder), replicates=20, n_jobs=n_jobs)
        return result | {"answer": rates.to_json(double_precision=15)}


def main() -> None:
    """Print the median gains. They include starting the workers."""
    run = Run(__doc__)
    rows = []
    tasks = {
        "draws": draws,
        "search": partial(search, random="re(sender)"),
        "longer search": partial(search, random="re(sender) + re(receiver)"),
        "replicates": replicates,
    }
    for name, task in tasks.items():
        # The two take turns, because a shared machine's speed drifts by more than is at stake.
        pairs = [[run.measure(f"{name}-{i}-{n}", task, n) for n in (1, 2)] for i in range(PAIRS)]
        gains = [one["seconds"] / two["seconds"] for one, two in pairs]
        seconds = median(one["seconds"] for one, _ in pairs)
        same = len({result["answer"] for pair in pairs for result in pair}) == 1
        spread = f"{min(gains):.2f} to {max(gains):.2f}"
        rows.append([name, f"{seconds:.0f}", f"{median(gains):.2f}", spread, str(same)])
    print_table(["", "One worker, s", "Times faster on two", "Range", "Same results"], rows)


if __name__ == "__main__":
    main()
