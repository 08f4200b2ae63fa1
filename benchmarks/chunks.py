"""Fits by chunks: 50 million events from a Parquet file, and one fit on more workers.

The second part measures elapsed time, so run it on a machine that does nothing else.
"""

import warnings
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from measure import (
    Result,
    Run,
    peak_megabytes,
    print_table,
    random_log,
    single_threaded,
    timed,
    warm_up,
)
from reading import ACTORS, write
from stages import SMOOTHS, STATISTICS

EVENTS, SHARED_EVENTS, REPEATS = 50_000_000, 5_000_000, 3
STAGES = ("read", "sample", "fit", "tests")


def from_file(path: Path) -> Result:
    """Go from the file to the verdict with the default options, on one thread."""
    import remgof_r as rg

    warm_up(SMOOTHS)
    result: Result = {}
    with timed(result, "read"):
        events = rg.read_events(path)
    with timed(result, "sample"):
        data = rg.sample(events, rng=1)
    result["peak before the fit"] = peak_megabytes()
    with timed(result, "fit"):
        fit = rg.fit(SMOOTHS, data, n_jobs=1)
    result["peak before the tests"] = peak_megabytes()
    with timed(result, "tests"):
        report = rg.gof(fit)
    return result | {"text": f"{fit.summary()}\n{report}", "converged": fit.converged}


def on_workers(workers: int, cluster: bool) -> Result:
    """Fit and test on the threads of this process, or on the processes of a local cluster."""
    from distributed import Client

    import remgof_r as rg

    warnings.filterwarnings("error", "The Dask cluster failed")
    with ExitStack() as stack:
        where = {"store": "memory", "n_jobs": workers}
        if cluster:
            client = Client(n_workers=workers, threads_per_worker=1, dashboard_address=None)
            where = {"store": stack.enter_context(client)}
        warm_up(SMOOTHS)
        small = rg.sample(rg.Events(random_log(150_000, 100, seed=0)), rng=0)
        rg.gof(rg.fit("s(repetition())", small, **where))  # loads the kernels on every worker
        data, result = rg.sample(rg.Events(random_log(SHARED_EVENTS, ACTORS, seed=1)), rng=2), {}
        with timed(result, "statistics", wall=True):
            data = data.assign(**STATISTICS)
        with timed(result, "fit", wall=True):
            fit = rg.fit(SMOOTHS, data, **where)
        with timed(result, "tests", wall=True):
            p_values = rg.gof(fit).tidy()["p_value"].tolist()
    return result | {"results": [*fit.coef, *p_values]}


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

    rows, results = [], []
    for name, cluster, repeats in (("Dask workers", True, REPEATS), ("Threads", False, 1)):
        pairs = [
            [run.measure(f"{name} {n} {i}", on_workers, n, cluster) for n in (1, 2)]
            for i in range(repeats)
        ]
        results += [x["results"] for pair in pairs for x in pair]
        for stages in (["fit"], ["tests"], ["statistics", "fit", "tests"]):
            seconds = [[sum(x[stage] for stage in stages) for x in pair] for pair in pairs]
            ratios = [one / two for one, two in seconds]
            one = median(one for one, _ in seconds)
            spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
            rows.append([name, ", ".join(stages), f"{one:.0f}", f"{median(ratios):.2f}", spread])
    print_table(["", "Stages", "One, s", "Times faster on two", "Range"], rows)
    print("All results are identical:", all(x == results[0] for x in results))


if __name__ == "__main__":
    main()
