"""Fits by chunks: 50 million events from a Parquet file, and one fit on more workers.

The second part measures elapsed time, so run it on a machine that does nothing else.
"""

import warnings
from pathlib import Path

from measure import (
    Result,
    Run,
    median_pair,
    peak_megabytes,
    print_table,
    random_log,
    single_threaded,
    timed,
    uniform_sample,
    warm_up,
)
from reading import ACTORS, write
from stages import SMOOTHS, STATISTICS

EVENTS = 50_000_000
SHARED_EVENTS, CONTROLS = (1_000_000, 3_000_000), 10  # of the fits on a cluster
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


def on_workers(size: int, workers: int) -> Result:
    """Fit and test on the processes of a local cluster."""
    from distributed import Client

    import remgof_r as rg

    warnings.filterwarnings("error", "The Dask cluster failed")
    with Client(n_workers=workers, threads_per_worker=1, dashboard_address=None) as client:
        warm_up(SMOOTHS, CONTROLS)
        small = uniform_sample(rg.Events(random_log(15_000, 100, seed=0)), controls=CONTROLS, rng=0)
        rg.gof(
            rg.fit("s(repetition())", small, store=client), null="bridge"
        )  # loads the kernels on each worker
        events, result = rg.Events(random_log(size, ACTORS, seed=1)), {}
        with timed(result, "statistics", wall=True):
            data = uniform_sample(events, controls=CONTROLS, rng=2).assign(**STATISTICS)
        with timed(result, "fit", wall=True):
            fit = rg.fit(SMOOTHS, data, store=client)
        with timed(result, "tests", wall=True):
            statistics = rg.gof(fit, null="bridge").tidy()["statistic"].tolist()
    return result | {"results": [*fit.coef, *statistics]}


def compare_workers(run: Run, size: int) -> None:
    """Alternate between one worker and two, three times, and print the median pair."""
    pairs = [
        [run.measure(f"workers-{size}-{n}-{i}", on_workers, size, n) for n in (1, 2)]
        for i in range(3)
    ]
    rows = [
        [stage, *median_pair([(one[stage], two[stage]) for one, two in pairs])]
        for stage in ("statistics", "fit", "tests")
    ]
    print_table(["Stage", "One worker, s", "Two, s", "Times faster", "Range"], rows)
    results = {tuple(found["results"]) for pair in pairs for found in pair}
    print("The results are identical:", len(results) == 1)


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

    for size in SHARED_EVENTS:
        print(f"{size:,} events", flush=True)
        compare_workers(run, size)


if __name__ == "__main__":
    main()
