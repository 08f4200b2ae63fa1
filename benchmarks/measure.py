"""Run each measurement in a process of its own, and keep the results so that a run can resume."""

from __future__ import annotations

import argparse
import json
import multiprocessing
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

Result = dict[str, Any]
NAMES = ("reciprocity", "repetition", "transitive_closure", "cyclic_closure")  # of the paper


class Run:
    """One run of a benchmark. Its results are in the folder given as --out."""

    def __init__(self, description: str | None, *paths: str, compares: bool = False) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--out", type=Path, required=True, help="resumes if it holds results")
        for name in paths:
            parser.add_argument(f"--{name}", dest=name, type=Path, required=True)
        if compares:
            parser.add_argument("--against", type=Path, help="a second checkout to measure too")
        options = vars(parser.parse_args())
        self.folder: Path = options["out"]
        self.paths: list[Path] = [options[name] for name in paths]
        self.against: Path | None = options.get("against")
        self.folder.mkdir(parents=True, exist_ok=True)

    def measure(
        self,
        name: str,
        function: Callable[..., Result],
        *arguments: Any,
        checkout: Path | None = None,
    ) -> Result:
        """Return what `function` returns in a new process, with that process's peak memory.

        With a checkout, the process imports the package from there.
        """
        path = self.folder / f"{name}.json"
        if not path.exists():
            print(f"{name}...", file=sys.stderr, flush=True)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                result = pool.submit(_with_peak, function, arguments, checkout).result()
            path.write_text(json.dumps(result))
        kept: Result = json.loads(path.read_text())
        return kept


def _with_peak(
    function: Callable[..., Result], arguments: tuple[Any, ...], checkout: Path | None
) -> Result:
    if checkout is not None:
        if "remgof_r" in sys.modules:
            raise RuntimeError("To measure another checkout, import remgof_r in the function.")
        if not (checkout / "remgof_r").is_dir():
            raise RuntimeError(f"{checkout} is not a checkout of remgof-r.")
        sys.path.insert(0, str(checkout.resolve()))
    result = function(*arguments)
    result |= {"peak": peak_megabytes(), "process": cpu_seconds()}
    for worker in multiprocessing.active_children():  # else joblib's idle for five minutes
        worker.terminate()
    return result


def single_threaded() -> None:
    """Give the BLAS one thread in the processes started from now on."""
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")


def _usage() -> list[resource.struct_rusage]:
    return [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]


def cpu_seconds() -> float:
    """The CPU time of this process and its finished children."""
    return sum(usage.ru_utime + usage.ru_stime for usage in _usage())


def peak_megabytes() -> float:
    """The largest resident memory so far, of this process or a child."""
    unit = 1 if sys.platform == "darwin" else 1024
    return max(usage.ru_maxrss for usage in _usage()) * unit / 1e6


@contextmanager
def timed(result: Result, name: str, *, wall: bool = False) -> Iterator[None]:
    """Record the block's CPU seconds, or its seconds on the clock, under `name`."""
    clock = time.perf_counter if wall else cpu_seconds
    start = clock()
    yield
    result[name] = clock() - start


def warm_up(formula: str, controls: int = 1, design: str = "uniform", **sampling: Any) -> None:
    """Load R, mgcv and the compiled kernels, by taking a tiny log from end to end."""
    import remgof_r as rg

    warnings.filterwarnings("ignore", ".*bridge", rg.RemgofWarning)
    events = rg.Events(random_log(600, 8, seed=0))
    fit = rg.fit(formula, rg.sample(events, design=design, controls=controls, rng=0, **sampling))
    rg.gof(fit, null="bridge")
    rg.gof(fit, null="resample", n_resamples=19, rng=0)


def uniform_sample(events: Any, **options: Any) -> Any:
    """Draw uniform controls among all actors, so that the size of the table is known."""
    import remgof_r as rg

    return rg.sample(events, design="uniform", risk_set=rg.RiskSet(presence="always"), **options)


def random_log(size: int, actors: int, seed: int, contacts: int = 20) -> Any:
    """A log of any size, quickly: actors of unequal activity write to neighbours, and often reply.

    The actors stand on a ring, and each has about `contacts` of them. Each writes once in a unit of
    time on average, so that statistics have the same distribution whatever the size.
    """
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(seed)
    activity = np.exp(rng.normal(0, 0.5, actors))
    sender = rng.choice(actors, size, p=activity / activity.sum())
    step = rng.integers(1, min(contacts, actors - 1) // 2 + 1, size) * rng.choice([-1, 1], size)
    strangers = rng.random(size) < 0.02
    step[strangers] = rng.integers(1, actors, strangers.sum())
    receiver = (sender + step) % actors
    moments = rng.uniform(0, size / actors, size)
    replies = np.arange(1, size, 4)
    sender[replies], receiver[replies] = receiver[replies - 1], sender[replies - 1]
    moments[replies] = moments[replies - 1] + rng.exponential(0.5, len(replies))
    log = pd.DataFrame({"sender": sender, "receiver": receiver, "time": moments})
    return log.sort_values("time", ignore_index=True)


def median_pair(pairs: list[tuple[float, float]]) -> list[str]:
    """Show the pair with the median ratio of first to second, that ratio, and the range of all."""
    ordered = sorted((one / two, one, two) for one, two in pairs)
    ratio, one, two = (f"{x:.3g}" for x in ordered[len(ordered) // 2])
    return [one, two, ratio, f"{ordered[0][0]:.3g} to {ordered[-1][0]:.3g}"]


def print_table(header: list[str], rows: list[list[str]]) -> None:
    """Print a Markdown table."""
    for row in [header, ["---"] * len(header), *rows]:
        print("|", " | ".join(row), "|")
    print()
