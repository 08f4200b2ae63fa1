"""The default analysis of long synthetic logs: its growth, on two cores, and its answer to Ctrl-C.

The part on cores measures elapsed time, so run it on a machine that does nothing else.
"""

import signal
import threading
import time
import warnings
from contextlib import ExitStack
from typing import Any

from hyperevents import team_log
from measure import NAMES, Result, Run, print_table, random_log, single_threaded, timed

ACTORS = 200
SMOOTHS = " + ".join(f"s({name}())" for name in NAMES)
FORMULAS = {
    "Dyads": SMOOTHS,
    "Rates": "reciprocity() + repetition()",
    "Hyperevents": "log1p(exact_repetition(half_life=5)) "
    "+ log1p(subset_repetition(order=2, half_life=5))",
}
SIZES = {
    "Dyads": (100_000, 1_000_000),
    "Rates": (20_000, 200_000),
    "Hyperevents": (20_000, 200_000),
}
LONGEST = 5_000_000
_WARM_UP = 25_000  # events; enough for stretches and chunks on each worker


def data_of(kind: str, size: int) -> Any:
    """Make a log, or for rates its table."""
    import remgof_r as rg

    if kind == "Hyperevents":
        return rg.Events(team_log(size, ACTORS, seed=1), group="row")
    events = rg.Events(random_log(size, ACTORS, seed=1))
    return rg.sample(events, design="rate", rng=1) if kind == "Rates" else events


def analyse(kind: str, size: int, threads: int, dask_workers: int = 0) -> Result:
    """Fit, compute the standard errors, and test every term."""
    import remgof_r as rg

    warnings.simplefilter("ignore", rg.RemgofWarning)
    warnings.filterwarnings("error", "The Dask cluster")
    result: Result = {}
    with ExitStack() as stack:
        store: Any = "auto"
        if dask_workers:
            from distributed import Client

            cluster = {
                "n_workers": dask_workers,
                "threads_per_worker": 1,
                "dashboard_address": None,
            }
            store = stack.enter_context(Client(**cluster))  # its scheduler is in this process
        for count in (_WARM_UP if kind == "Dyads" else 500, size):
            data = data_of(kind, count)
            with timed(result, "elapsed", wall=True), timed(result, "cpu"):
                fit = rg.fit(FORMULAS[kind], data, store=store, n_jobs=threads)
                fit.summary()
                statistics = rg.gof(fit).tidy()["statistic"]
    if not fit.converged:
        raise RuntimeError("The fit did not converge, so its time means nothing.")
    return result | {"results": [*fit.coef, *statistics], "warnings": fit.warnings}


def interrupted() -> Result:
    """Send Ctrl-C at several times in a fit of 100,000 events, and wait for its threads."""
    import remgof_r as rg

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    events = data_of("Dyads", 100_000)
    result: Result = {"delays": []}
    for _ in range(2):
        with timed(result, "whole", wall=True):
            rg.gof(rg.fit(SMOOTHS, events))
    for tenth in range(1, 9):
        wait = result["whole"] * tenth / 10
        threads = threading.active_count()
        start = time.perf_counter()
        threading.Timer(wait, signal.raise_signal, [signal.SIGINT]).start()
        try:
            rg.gof(rg.fit(SMOOTHS, events))
        except KeyboardInterrupt:
            while threading.active_count() > threads:
                time.sleep(0.01)
            result["delays"].append(time.perf_counter() - start - wait)
    return result


def main() -> None:
    """Run what is missing, and print the tables."""
    run = Run(__doc__)
    single_threaded()
    million = SIZES["Dyads"][1]
    threads = [run.measure(f"Dyads-{million}-{n}", analyse, "Dyads", million, n) for n in (1, 2)]
    workers = [run.measure(f"dask-{n}", analyse, "Dyads", million, 1, n) for n in (1, 2)]
    rows = []
    for name, (one, two) in {"Threads": threads, "Dask workers": workers}.items():
        times = one["elapsed"], two["elapsed"]
        rows.append([name, *(f"{x:.0f}" for x in times), f"{times[0] / times[1]:.2f}"])
    print_table(["", "One, s", "Two, s", "Times faster"], rows)
    print(f"The client's share: {workers[0]['cpu'] / workers[0]['elapsed']:.1%}")
    print("The results are identical:", len({tuple(x["results"]) for x in threads + workers}) == 1)

    rows = []
    for kind, sizes in SIZES.items():
        small, large = (run.measure(f"{kind}-{n}-1", analyse, kind, n, 1) for n in sizes)
        events = " to ".join(f"{n:,}" for n in sizes)
        seconds = f"{small['cpu']:.0f} to {large['cpu']:.0f}"
        rows.append([kind, events, seconds, f"{large['cpu'] / small['cpu']:.1f}"])
    print_table(["", "Events", "CPU s", "Ratio"], rows)

    print(
        f"Longest wait after Ctrl-C: {max(run.measure('interrupted', interrupted)['delays']):.2f} s"
    )
    longest = run.measure("longest", analyse, "Dyads", LONGEST, 2)
    print(f"{LONGEST:,} events: {longest['cpu']:.0f} CPU s, {longest['peak'] / 1000:.1f} GB")
    print(*longest["warnings"])


if __name__ == "__main__":
    main()
