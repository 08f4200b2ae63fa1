"""The final email model beside handwritten calls of gam and bam, on one thread.

python benchmarks/emails.py --out out/emails
"""

from __future__ import annotations

import subprocess
import warnings
from operator import itemgetter
from pathlib import Path

import numpy as np
import pandas as pd
from measure import (
    NAMES,
    Result,
    Run,
    cpu_seconds,
    print_table,
    single_threaded,
    timed,
    warm_up,
)

STATISTICS = {name: f"{name}()" for name in NAMES}
FORMULA = " + ".join([*(f"s({name}())" for name in NAMES), "re(sender)", "re(receiver)"])
RUNS = 5  # single times vary by a factor of two on a shared machine


def prepare(folder: Path) -> Result:
    """Write the table that R reads and the authors' controls; compile the kernels if need be."""
    import remgof_r as rg

    warm_up(FORMULA)
    controls = rg.datasets.email_controls()
    controls.to_csv(folder / "controls.csv", index=False)
    frame = (
        rg.sample(rg.datasets.emails(), design="uniform", controls=controls)
        .assign(**STATISTICS)
        .to_frame()
    )
    frame.astype({"case": int}).to_csv(folder / "table.csv", index=False, float_format="%.17g")
    return {}


def ours(folder: Path, null: str = "bridge", warm: bool = True) -> Result:
    """Sample, fit and test. The fit's time includes its own computing of the statistics."""
    import remgof_r as rg

    warnings.filterwarnings("ignore", ".*bridge", rg.RemgofWarning)
    if warm:
        warm_up(FORMULA)
    result: Result = {}
    events = rg.datasets.emails()
    if warm:
        with timed(result, "sample"):
            rg.sample(events, design="uniform", rng=1).assign(**STATISTICS)
    data = rg.sample(events, controls=pd.read_csv(folder / "controls.csv", dtype={"event": int}))
    with timed(result, "fit"):
        fit = rg.fit(FORMULA, data)
    with timed(result, "tests"):
        rg.gof(fit, null=null, rng=1)
    result["command"] = cpu_seconds()
    std_dev = fit.terms(clustered=False)["std_dev"].dropna().tolist()
    found = {"edf": fit.edf, "aic": fit.aic, "std_dev": std_dev, "versions": fit.versions}
    return result | found | {"probability": fit.probability.tolist()}


def handwritten(folder: Path, function: str) -> Result:
    """Fit with Rscript. Only the call of gam or bam is timed."""
    script, output = Path(__file__).with_suffix(".R"), folder / f"{function}.bin"
    subprocess.run(
        ["Rscript", "--vanilla", script, function, folder / "table.csv", output], check=True
    )
    seconds, edf, aic, sender, receiver, *probability = np.fromfile(output).tolist()
    found = {"fit": seconds, "tests": 0, "edf": edf, "aic": aic, "std_dev": [sender, receiver]}
    return found | {"probability": probability}


def _warm_seconds(found: Result) -> float:
    return float(found["fit"] + found["tests"])


def main() -> None:
    """Print the comparison."""
    run = Run(__doc__)
    single_threaded()
    run.measure("prepare", prepare, run.folder)
    gam, bam = (run.measure(name, handwritten, run.folder, name) for name in ("gam", "bam"))
    repeats = [run.measure(f"ours-{i}", ours, run.folder) for i in range(RUNS)]
    colds = [run.measure(f"cold-{i}", ours, run.folder, "bridge", False) for i in range(RUNS)]
    repeats.sort(key=_warm_seconds)
    median = repeats[RUNS // 2]
    cold = sorted(colds, key=itemgetter("command"))[RUNS // 2]
    resampled = run.measure("resampled", ours, run.folder, "resample")

    def row(name: str, found: Result) -> list[str]:
        seconds = _warm_seconds(found)
        gap = np.abs(np.subtract(found["probability"], gam["probability"])).max()
        return [
            name, f"{seconds:.2f}", f"{gam['fit'] / seconds:.0f}", f"{found['peak']:,.0f}",
            f"{found['edf']:.2f}", f"{found['aic']:,.2f}",
            "{:.3f}, {:.3f}".format(*found["std_dev"]), f"{gap:.0e}",
        ]  # fmt: skip

    header = ["", "CPU s", "Times faster", "Peak MB", "edf", "AIC", "σ", "Largest gap in p"]
    rows = {"gam": gam, "bam": bam, "fit and gof": median | {"peak": cold["peak"]}}
    print_table(header, [row(*x) for x in rows.items()])
    print(f"Warm: {_warm_seconds(repeats[0]):.1f} to {_warm_seconds(repeats[-1]):.1f} s")
    print(f"A whole process: {cold['command']:.1f} s")
    print(f"Fit {median['fit']:.2f} s, tests {median['tests']:.2f} s")
    print(f"Sampling and statistics: {median['sample'] / median['fit']:.3f} of the fit")
    print(f"999 resamples: {resampled['tests'] / resampled['fit']:.2f} of the fit")
    print(median["versions"])


if __name__ == "__main__":
    main()
