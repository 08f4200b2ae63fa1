"""Chunks on the workers of a Dask cluster.

The client keeps its own copy. So if the cluster fails, it computes the same results itself.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from functools import partial
from typing import Any, NamedTuple

from remgof_r._version import __version__
from remgof_r.errors import warn
from remgof_r.likelihood.allocator import reusing_memory
from remgof_r.likelihood.chunks import Chunk, Chunks, Task
from remgof_r.parallel import one_thread

_BUNDLE = 32  # the most chunks in one task of Dask
_MOST_FAILURES = 3
_PATIENCE = 5  # seconds, after which the client checks that a worker is still there


class _Bundle(NamedTuple):
    """Consecutive chunks on one worker."""

    chunks: Any  # a future
    numbers: slice
    worker: str


class OnCluster:
    """A `Runner`. Closing the client moves the work to this process; so does pickling."""

    def __init__(self, chunks: Chunks, client: Any) -> None:
        self._chunks = chunks
        self._client = client
        self._failures = 0
        self._bundles: list[_Bundle] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return OnCluster, (self._chunks, None)

    def run(self, tasks: Iterable[Task]) -> Iterator[Any]:
        """See `Runner`."""
        if getattr(self._client, "status", None) != "running" or self._failures == _MOST_FAILURES:
            yield from self._chunks.run(tasks)
            return
        tasks = list(tasks)
        done = 0
        try:
            with one_thread():  # as in `Chunks.run`, so that the caller's rounding is the same
                for result in self._on_workers(tasks):
                    done += 1
                    yield result
            return
        except (Exception, CancelledError) as error:
            problem = f"{type(error).__name__}: {str(error)[:200]}"
        self._bundles = []
        yield from self._chunks.run(tasks[done:], done)  # an error of the task itself comes again
        self._failures += 1
        later = "will send the chunks again"
        if self._failures == _MOST_FAILURES:
            later = "no longer uses the cluster"
        warn(
            f"The Dask cluster failed ({problem}). This process did the work instead, and {later}. "
            "The results are the same. Check that the workers run, and that they have enough "
            "memory and this version of remgof-r."
        )

    def _on_workers(self, tasks: list[Task]) -> Iterator[Any]:
        self._bundles = self._bundles or self._scattered()
        # A task stays with its chunks. Otherwise Dask would in time copy all chunks to all workers.
        submit = partial(self._client.submit, _run, version=__version__, pure=False)
        pending = deque(
            (submit(chunks, _Opaque(tasks[numbers]), workers=[worker]), worker)
            for chunks, numbers, worker in self._bundles
        )
        while pending:
            yield from self._result(*pending.popleft())

    def _result(self, future: Any, worker: str) -> list[Any]:
        while True:
            try:
                return list(future.result(_PATIENCE))
            except TimeoutError:
                if future.status == "error":
                    raise
                if worker not in self._client.nthreads():
                    raise RuntimeError(f"the worker {worker} has left") from None

    def _scattered(self) -> list[_Bundle]:
        """Give each thread of each worker the same number of bundles."""
        places = [worker for worker, n in self._client.nthreads().items() for _ in range(n)]
        if not places:
            raise RuntimeError("it has no workers")
        slices = self._chunks.slices
        bundles = []
        count = min(-(-len(slices) // (_BUNDLE * len(places))) * len(places), len(slices))
        for i in range(count):
            numbers = slice(i * len(slices) // count, (i + 1) * len(slices) // count)
            chunks = _Opaque([self._chunks.whole.part(sets) for sets in slices[numbers]])
            worker = places[i % len(places)]
            sent = self._client.scatter(chunks, workers=[worker], hash=False, timeout=_PATIENCE)
            bundles.append(_Bundle(sent, numbers, worker))
        return bundles


class _Opaque:
    """A list that Dask does not look into."""

    def __init__(self, items: list[Any]) -> None:
        self.items = items

    def __sizeof__(self) -> int:
        """Dask uses this to decide when to move data to disk."""
        return sum(item.nbytes for item in self.items if isinstance(item, Chunk))


def _run(chunks: _Opaque, tasks: _Opaque, version: str) -> list[Any]:
    if version != __version__:
        raise RuntimeError(f"a worker has remgof-r {__version__}, and the client {version}")
    with one_thread(), reusing_memory():
        return [chunk.run(task) for chunk, task in zip(chunks.items, tasks.items, strict=True)]
