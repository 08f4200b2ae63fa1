"""Run tasks on parts of some data: in threads, or on the workers of a Dask cluster.

Results come in the order of the tasks, and so do not depend on where they were computed. A task
must be picklable, must not need R, and may run twice.
"""

from __future__ import annotations

import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial
from itertools import cycle, pairwise
from typing import Any, Generic, TypeVar

from remgof_r.compiled import SOURCES_DIGEST
from remgof_r.errors import warn
from remgof_r.parallel import in_threads, one_thread
from remgof_r.progress import Step

T = TypeVar("T")
R = TypeVar("R")
_BUNDLE = 32  # the most parts in one task of Dask
_FEWEST_BUNDLES = 8  # so that workers who join later get some
_IN_GRAPH = 1_000_000  # bytes. A larger task goes to a worker as data
_TRIES = 3  # of one pass, if workers are lost
_POLL = 0.5  # seconds. A longer wait could hold up Ctrl-C
_PATIENCE = 60  # seconds without a worker, after which the user is told


@dataclass(eq=False)
class Workers:
    """The threads of this process, and a Dask client to use instead while it works."""

    threads: int = 1
    client: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Workers, (self.threads,)


class Parts(Generic[T]):
    """Data in parts. Each is made when a task needs it, or once for a cluster.

    `most_threads` limits the memory of large tasks.
    """

    def __init__(
        self, workers: Workers, makers: Sequence[Callable[[], T]], most_threads: int = 1024
    ) -> None:
        self.workers = workers
        self._threads = min(workers.threads, most_threads)
        self._makers = makers
        self._edges: list[int] = []  # of the bundles. They stay, so that a pass can be resumed
        self._bundles: list[tuple[slice, Any]] = []  # with their futures

    def run(self, tasks: Iterable[Callable[[T], R]]) -> Iterator[R]:
        """Yield the result of the i-th task for the i-th part. All tasks share a single part."""
        client = self.workers.client
        if client is None or client.status != "running":
            return self._here(tasks, 0)
        return self._on_cluster(list(tasks))

    def _here(self, tasks: Iterable[Callable[[T], R]], first: int) -> Iterator[R]:
        def result(task: Callable[[T], R], make: Callable[[], T]) -> R:
            return task(make())

        makers = cycle(self._makers[first:] or self._makers)
        calls = (partial(result, *pair) for pair in zip(tasks, makers, strict=False))
        return in_threads(calls, self._threads)

    def _on_cluster(self, tasks: list[Callable[[T], R]]) -> Iterator[R]:
        """Send the parts again if a worker has taken some with it."""
        from distributed import KilledWorker

        done = 0
        for _ in range(_TRIES):
            try:
                with one_thread():  # as in `in_threads`, so that the caller's rounding is the same
                    for result in self._from_workers(tasks, done):
                        done += 1
                        yield result
                return
            except (Exception, CancelledError) as error:
                self._bundles = []
                problem = f"{type(error).__name__}: {str(error)[:200]}"
                if not isinstance(error, CancelledError | KilledWorker | OSError):
                    break
        yield from self._here(tasks[done:], done)  # an error of the task itself comes again here
        self.workers.client = None
        warn(
            f"The Dask cluster failed ({problem}). This process does the work instead, with the "
            "same results. Check that the workers have enough memory, and the same commit of "
            "remgof-r as this process."
        )

    def _from_workers(self, tasks: list[Callable[[T], R]], done: int) -> Iterator[R]:
        self._bundles = self._bundles or self._scattered()
        bundles = self._bundles
        if len(self._makers) == 1:
            bundles = [(slice(i, i + 1), bundles[0][1]) for i in range(len(tasks))]
        client = self.workers.client
        pending = deque(
            _submit(client, tasks[at], parts) for at, parts in bundles if at.stop > done
        )
        while pending:
            yield from _awaited(client, pending.popleft())

    def _scattered(self) -> list[tuple[slice, Any]]:
        client = self.workers.client
        # Data can only go to a worker that exists, and an adaptive cluster starts one for a task.
        _awaited(client, _submit(client, [], None))
        count = len(self._makers)
        wanted = max(_FEWEST_BUNDLES, 2 * sum(client.nthreads().values()), count // _BUNDLE)
        self._edges = self._edges or sorted({i * count // wanted for i in range(wanted + 1)})
        bundles = []
        for first, last in pairwise(self._edges):
            parts = _Bundle([make() for make in self._makers[first:last]])
            bundles.append((slice(first, last), client.scatter(parts, hash=False)))
        return bundles


class _Bundle:
    """A list that Dask does not look into."""

    def __init__(self, parts: list[Any]) -> None:
        self.parts = parts

    def __sizeof__(self) -> int:
        """Dask uses this to decide where a task runs, and when to move data to disk."""
        return sum(getattr(part, "nbytes", 0) for part in self.parts)


def _submit(client: Any, tasks: list[Any], bundle: Any) -> Any:
    """The scheduler unpickles a task. It gets only bytes and a local function, which has no module.

    So it does not need this package, and a worker compares the sources before it reads a task.
    """
    from distributed.protocol.pickle import dumps

    def remgof(pickled: bytes, bundle: Any, digest: str) -> Any:
        from remgof_r.workers import run_on_worker  # noqa: PLW0406

        return run_on_worker(pickled, bundle, digest)

    pickled = dumps(tasks)
    if len(pickled) > _IN_GRAPH:
        pickled = client.scatter(pickled, hash=False)
    return client.submit(remgof, pickled, bundle, SOURCES_DIGEST, pure=False)


def run_on_worker(pickled: bytes, bundle: _Bundle | None, digest: str) -> list[Any]:
    """Run the i-th task on the i-th part."""
    if digest != SOURCES_DIGEST:
        raise RuntimeError("a worker has other sources of remgof-r than the client")
    parts = [] if bundle is None else bundle.parts
    tasks = pickle.loads(pickled)  # noqa: S301  (as Dask does with any task)
    with one_thread():
        return [task(part) for task, part in zip(tasks, parts, strict=True)]


def _awaited(client: Any, future: Any) -> list[Any]:
    """Wait as long as it takes: the workers may still be in the queue of a batch system."""
    alone_since = time.monotonic()
    while True:
        try:
            return list(future.result(_POLL))
        except TimeoutError:
            if future.status == "error":
                raise
        with Step("waiting for a Dask worker"):
            while not client.nthreads() and not future.done():
                time.sleep(_POLL)
                if time.monotonic() > alone_since + _PATIENCE:
                    alone_since = float("inf")
                    warn(
                        "The Dask cluster has no worker yet, and the work waits for one. To work "
                        "in this process, interrupt it and leave out store=."
                    )
