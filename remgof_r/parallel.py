"""Threads of the BLAS, and independent tasks on joblib's workers."""

import os
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import lru_cache
from numbers import Real
from pickle import PicklingError
from typing import Any, TypeVar, cast

from threadpoolctl import ThreadpoolController

from remgof_r.errors import DataError
from remgof_r.progress import counted

T = TypeVar("T")
R = TypeVar("R")

# A process runs one task at a time: R, the warning filters and the BLAS's limit belong to all of
# its threads, of which a Dask worker may have several.
_TASK_LOCK = threading.RLock()
# Larger arrays reach joblib's workers once, as read-only maps of a file, and not with every task.
_SHARED_BYTES = 100_000
_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


def one_thread() -> AbstractContextManager[Any]:
    """Limit the BLAS to one thread: faster on small matrices, and independent of the core count."""
    return threads_for(0)


def threads_for(coefficients: int) -> AbstractContextManager[Any]:
    """Limit the BLAS to one thread, unless the model is large enough to gain from more."""
    limit = _controller(len(sys.modules)).limit(limits=1 if coefficients < 1_000 else None)
    return cast(AbstractContextManager[Any], limit)  # in any case it restores the limits at its end


@lru_cache(maxsize=1)
def _controller(_n_modules: int) -> ThreadpoolController:
    # Finding the libraries takes milliseconds, so repeat it only after a new import.
    return ThreadpoolController()


def check_jobs(n_jobs: object) -> None:
    """Refuse a number of workers that joblib does not take."""
    if n_jobs is not None and (not isinstance(n_jobs, int) or not 0 < abs(n_jobs) <= 1024):
        raise DataError(
            f"n_jobs={n_jobs!r} is not valid. Give a number of workers up to 1,024, or -1 for all."
        )


def in_threads(calls: Iterable[Callable[[], R]], threads: int) -> Iterator[R]:
    """Yield the results in order. Only a few calls are made ahead, which limits their memory."""
    with one_thread():
        if threads == 1:
            yield from (call() for call in calls)
            return
        is_abandoned = threading.Event()
        pool = ThreadPoolExecutor(threads, initializer=_abandoned.set, initargs=(is_abandoned,))
        pending: deque[Future[R]] = deque()
        try:
            for call in calls:
                pending.append(pool.submit(call))
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            is_abandoned.set()
            pool.shutdown(wait=False, cancel_futures=True)


def check_wanted() -> None:
    """End a long call of `in_threads` whose result nobody waits for, as after Ctrl-C."""
    if (is_abandoned := _abandoned.get()) is not None and is_abandoned.is_set():
        raise CancelledError


def run_tasks(
    function: Callable[[T], R],
    tasks: Iterable[T],
    *,
    n_jobs: int | None = None,
    noun: str = "tasks",
) -> Iterator[R]:
    """Yield `function(task)` in order, with the same results for any number of workers.

    `n_jobs=None` follows `joblib.parallel_config`; -1 uses every core. Warnings raised in a
    worker are raised again here. The line of progress calls the tasks `noun`.
    """
    from joblib import Parallel, delayed

    check_jobs(n_jobs)
    tasks = list(tasks)
    try:
        results = Parallel(**_joblib_options(n_jobs))(
            delayed(_run)(function, task, os.getpid()) for task in tasks
        )
        for result, caught in counted(results, len(tasks), noun):
            for message in caught:
                warnings.warn(message, stacklevel=2)
            yield result
    except PicklingError as error:  # joblib raises it for any failure to write a task's arrays
        raise DataError(
            "The work cannot be sent to the workers: the disk for temporary files is full, or a "
            "covariate cannot be pickled. Use n_jobs=1, or set the environment variable "
            "JOBLIB_TEMP_FOLDER to a folder with room."
        ) from error


def _joblib_options(n_jobs: int | None) -> dict[str, Any]:
    """Choose the arguments of `Parallel` that suit the user's `joblib.parallel_config`."""
    from joblib.parallel import MultiprocessingBackend, get_active_backend, parallel_config

    backend, configured = get_active_backend()
    workers = configured if n_jobs is None else n_jobs
    is_multiprocessing = isinstance(backend, MultiprocessingBackend)
    # Threads would only wait for each other, and Ctrl-C could not reach R in them.
    if getattr(backend, "uses_threads", False) or (is_multiprocessing and workers in (1, None)):
        return {"n_jobs": 1, "backend": "sequential", "return_as": "generator"}
    if is_multiprocessing:
        raise DataError(
            "joblib's backend 'multiprocessing' cannot run these tasks: its workers may be forked, "
            "and a forked process cannot use R. Use its default backend, 'loky', or n_jobs=1."
        )
    options: dict[str, Any] = {"n_jobs": n_jobs}
    if getattr(backend, "supports_return_generator", False):
        options["return_as"] = "generator"
    with parallel_config() as config:
        if not isinstance(config["max_nbytes"], Real | str | None):  # joblib's mark for "not set"
            options["max_nbytes"] = _SHARED_BYTES
    return options


def _run(function: Callable[[T], R], task: T, parent: int) -> tuple[R, list[Any]]:
    with _TASK_LOCK, one_thread():
        if os.getpid() == parent:
            return function(task), []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return function(task), [warning.message for warning in caught]
