"""Chunks on the workers of a Dask cluster.

The client keeps its own copy. So if the cluster fails, it computes the same results itself.
"""

from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

import numpy as np

from remgof_r._version import __version__
from remgof_r.errors import warn
from remgof_r.likelihood.chunks import Chunk, Chunks, Task
from remgof_r.parallel import one_thread

_BUNDLE = 8  # the most chunks in one task of Dask
_MOST_FAILURES = 3
_PATIENCE = 5  # seconds, after which the client checks that the data still have workers


class OnCluster:
    """A `Runner`. Closing the client moves the work to this process; so does pickling."""

    def __init__(self, chunks: Chunks, client: Any) -> None:
        self._chunks, self._client, self._failures = chunks, client, 0
        self._bundles: list[tuple[Any, int]] = []  # a future of some chunks, and their number

    def __reduce__(self) -> tuple[Any, ...]:
        return OnCluster, (self._chunks, None)

    def run(self, tasks: Iterable[Task]) -> Iterator[Any]:
        """See `Runner`."""
        if getattr(self._client, "status", None) != "running" or self._failures == _MOST_FAILURES:
            yield from self._chunks.run(tasks)
            return
        tasks, done = list(tasks), 0
        try:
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
        futures, first = [], 0
        for bundle, count in self._bundles:
            own = _Opaque(tasks[first : first + count])
            futures.append(self._client.submit(_run, bundle, own, __version__, pure=False))
            first += count
        while futures:
            yield from self._result(futures.pop(0))

    def _result(self, future: Any) -> list[Any]:
        while True:
            with suppress(TimeoutError):
                return list(future.result(_PATIENCE))
            if future.done() or any(bundle.status != "finished" for bundle, _ in self._bundles):
                return list(future.result(_PATIENCE))

    def _scattered(self) -> list[tuple[Any, int]]:
        """Give each thread of each worker the same number of bundles."""
        places = [worker for worker, n in self._client.nthreads().items() for _ in range(n)]
        if not places:
            raise RuntimeError("it has no workers")
        slices, bundles = self._chunks.slices, []
        count = min(-(-len(slices) // (_BUNDLE * len(places))) * len(places), len(slices))
        for i, numbers in enumerate(np.array_split(np.arange(len(slices)), count)):
            bundle = _Opaque([self._chunks.whole.part(slices[j]) for j in numbers])
            worker = places[i % len(places)]
            future = self._client.scatter(bundle, workers=[worker], hash=False, timeout=_PATIENCE)
            bundles.append((future, len(numbers)))
        return bundles


class _Opaque:
    """A list that Dask does not look into."""

    def __init__(self, items: list[Any]) -> None:
        self.items = items

    def __sizeof__(self) -> int:
        """Dask uses this to keep tasks near their data, and to move data to disk."""
        return sum(item.nbytes for item in self.items if isinstance(item, Chunk))


def _run(chunks: _Opaque, tasks: _Opaque, version: str) -> list[Any]:
    if version != __version__:
        raise RuntimeError(f"a worker has remgof-r {__version__}, and the client {version}")
    with one_thread():
        return [chunk.run(task) for chunk, task in zip(chunks.items, tasks.items, strict=True)]
