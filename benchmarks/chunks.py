"""A fit by chunks: 50 million events from a Parquet file, with one uniform control."""

from pathlib import Path

from measure import (
    Result,
    Run,
    peak_megabytes,
    print_table,
    single_threaded,
    timed,
    uniform_sample,
    warm_up,
)
from reading import write
from stages import SMOOTHS

EVENTS = 50_000_000
STAGES = ("read", "sample", "fit", "tests")


def from_file(path: Path) -> Result:
    """Go from the file to the verdict with the default options, on one thread."""
    import remgof_r as rg

    warm_up(SMOOTHS)
    result: Result = {}
    with timed(result, "read"):
        events = rg.read_events(path)
    with timed(result, "sample"):
        data = uniform_sample(events, rng=1)
    result["peak before the fit"] = peak_megabytes()
    with timed(result, "fit"):
        fit = rg.fit(SMOOTHS, data, n_jobs=1)
    result["peak before the tests"] = peak_megabytes()
    with timed(result, "tests"):
        report = rg.gof(fit, null="bridge")
    return result | {"text": f"{fit.summary()}\n{report}", "converged": fit.converged}


def main() -> None:
    """Run what is missing, and print the tables."""
    run = Run(__doc__)
    single_threaded()
    path = run.folder / "log.parquet"
    run.measure("write", write, path, EVENTS, False)
    found = run.measure("from-file", from_file, path)
    path.unlink(missing_ok=True)
    row = [*(f"{found[stage]:.0f}" for stage in STAGES), f"{found['peak'] / 1000:.1f}"]
    print_table([*(f"{stage.capitalize()}, CPU s" for stage in STAGES), "Peak GB"], [row])
    print(found["text"], flush=True)


if __name__ == "__main__":
    main()
