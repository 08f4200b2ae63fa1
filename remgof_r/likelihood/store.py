"""Make a model's likelihood, and keep its rows in memory, on disk or on a Dask cluster."""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from functools import partial
from math import ceil
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from remgof_r._version import __version__
from remgof_r.arrays import Floats
from remgof_r.design.design import Design, Part
from remgof_r.design.inputs import Inputs, read_inputs, recoded, with_stored
from remgof_r.design.matrix import check_cells
from remgof_r.errors import DataError, ModelError, warn
from remgof_r.files.scratch import OnDisk
from remgof_r.likelihood.chunks import (
    AnyLikelihood,
    Chunk,
    Regressors,
    SummedLikelihood,
    Task,
    chunk_slices,
    dense_width,
)
from remgof_r.parallel import check_jobs, one_thread
from remgof_r.table.outcomes import Outcome
from remgof_r.table.table import CaseControl

if TYPE_CHECKING:
    from distributed import Client

Place: TypeAlias = 'Literal["auto", "memory", "disk"] | Client'
WHOLE_CELLS = 100_000_000  # "auto" holds a smaller dense design as one matrix: 0.8 GB
MEMORY_VALUES = 125_000_000  # and so many values of covariates in memory: 1 GB
_BUNDLE = 32  # the most chunks in one task of Dask
_MOST_FAILURES = 3
_PATIENCE = 5  # seconds, after which the client checks that a worker is still there


@dataclass(frozen=True)
class Store:
    """The arguments `store` and `n_jobs` of `fit`."""

    place: Place = "auto"
    n_jobs: int | None = 1

    def __post_init__(self) -> None:
        check_jobs(self.n_jobs)
        # Dask is optional. Whoever has a Client has imported it.
        client = getattr(sys.modules.get("distributed"), "Client", ())
        is_name = isinstance(self.place, str) and self.place in ("auto", "memory", "disk")
        if not (is_name or isinstance(self.place, client)):
            raise DataError(
                f"store={self.place!r} is not valid. Use 'auto', 'memory', 'disk' or a Client of "
                "dask.distributed. To choose the folder for 'disk', set the variable TMPDIR."
            )

    def check_engine(self, engine: str) -> None:
        """Refuse chunks for an engine that cannot use them."""
        if self.place != "auto" and engine not in ("auto", "structured"):
            raise ModelError(
                f"This model is fitted by the {engine} engine, which needs all rows in one matrix. "
                "Only the structured engine sums over chunks. Use store='auto'."
            )


AUTO = Store()


def likelihood_on(
    design: Design, table: CaseControl, engine: str = "structured", store: Store = AUTO
) -> AnyLikelihood:
    """Evaluate the design's covariates and its offset on a table."""
    shift = table.outcome.offset
    for term in design.offsets:
        values = read_inputs(term, table.scope).variables[0]
        shift = values if shift is None else shift + values
    pairs = table.outcome.pairs
    offset = None if shift is None else pairs.contrast(shift)
    inputs = (read_inputs(part.term, table.scope) for part in design.parts)
    return likelihood_of(design, inputs, offset, table.outcome, engine, store)


def likelihood_of(
    design: Design,
    inputs: Iterable[Inputs],
    offset: Floats | None,
    sets: Outcome,
    engine: str,
    store: Store,
) -> AnyLikelihood:
    """Make one matrix of the rows, or chunks. `inputs` is read one term at a time."""
    store.check_engine(engine)
    pairs = sets.pairs
    place = store.place
    if place == "auto" and not needs_chunks(design, sets, engine):
        check_cells(len(pairs), dense_width(design.parts))
        offset = np.zeros(len(pairs)) if offset is None else offset
        return Chunk(Regressors(design.parts, list(inputs), pairs), offset).likelihood()

    from joblib import effective_n_jobs

    columns = sum(len(part.term.expressions) for part in design.parts)
    on_disk = place == "disk" or (place != "memory" and columns * sets.n_rows > MEMORY_VALUES)
    keep: Callable[[Any], Any] = (lambda x: OnDisk([x])) if on_disk else (lambda x: x)
    # Unlike a loop, `map` holds no term's inputs while it reads those of the next.
    kept = list(map(partial(_kept, keep), design.parts, inputs))
    pieces = {i: x for i, (_, x) in enumerate(kept) if x is not None}
    shift = np.broadcast_to(0.0, len(pairs)) if offset is None else keep(offset)
    covariates = Chunk(Regressors(design.parts, [x for x, _ in kept], pairs, pieces), shift)
    slices = chunk_slices(design, sets)
    threads = effective_n_jobs(store.n_jobs)
    if isinstance(place, str):
        return SummedLikelihood(covariates, slices, threads)
    return OnCluster(covariates, slices, threads, place)


def needs_chunks(design: Design, sets: Outcome, engine: str) -> bool:
    """Whether "auto" takes chunks."""
    return engine == "structured" and len(sets.pairs) * dense_width(design.parts) > WHOLE_CELLS


def _kept(keep: Callable[[Any], Any], part: Part, inputs: Inputs) -> tuple[Inputs, Any]:
    """Look up once what each pass would need: the labels' levels, and the pieces of a curve."""
    variables = inputs.variables
    pieces = None
    if part.levels is not None:
        dtype = pd.CategoricalDtype(part.levels)
        variables = tuple(recoded(x, part.codes(x), dtype) for x in variables)
    elif part.spline is not None and len(variables) == 1:
        blocks = np.array_split(variables[0], len(variables[0]) // 1_000_000 + 1)
        pieces = keep(np.concatenate([part.spline.curves.pieces(x) for x in blocks]))
    by = None if inputs.by is None else keep(inputs.by)
    return Inputs(tuple(with_stored(x, keep) for x in variables), by), pieces


class _Bundle(NamedTuple):
    """Consecutive chunks on one worker."""

    chunks: Any  # a future
    numbers: slice
    worker: str


@dataclass(eq=False)
class OnCluster(SummedLikelihood):
    """Chunks on the workers of a Dask cluster.

    This process keeps its own copy. It computes the same results itself if the cluster fails, if
    the client is closed, and after pickling.
    """

    client: Any
    _failures: int = 0
    _bundles: list[_Bundle] = field(default_factory=list)

    def __reduce__(self) -> tuple[Any, ...]:
        return SummedLikelihood, (self.covariates, self.slices, self.threads)

    def run(self, tasks: Iterable[Task]) -> Iterator[Any]:
        """See `SummedLikelihood`."""
        if self.client.status != "running" or self._failures == _MOST_FAILURES:
            yield from super().run(tasks)
            return
        tasks = list(tasks)
        done = 0
        try:
            with one_thread():  # as in `in_threads`, so that the caller's rounding is the same
                for result in self._on_workers(tasks):
                    done += 1
                    yield result
            return
        except (Exception, CancelledError) as error:
            problem = f"{type(error).__name__}: {str(error)[:200]}"
        self._bundles = []
        # An error of the task itself comes again here.
        yield from self._run_here(self.slices[done:], tasks[done:])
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
        submit = partial(self.client.submit, _run, version=__version__, pure=False)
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
                if worker not in self.client.nthreads():
                    raise RuntimeError(f"the worker {worker} has left") from None

    def _scattered(self) -> list[_Bundle]:
        """Give each thread of each worker the same number of bundles."""
        places = [worker for worker, n in self.client.nthreads().items() for _ in range(n)]
        if not places:
            raise RuntimeError("it has no workers")
        slices = self.slices
        bundles = []
        count = min(ceil(len(slices) / (_BUNDLE * len(places))) * len(places), len(slices))
        for i in range(count):
            numbers = slice(i * len(slices) // count, (i + 1) * len(slices) // count)
            chunks = _Opaque([self.covariates.part(sets) for sets in slices[numbers]])
            worker = places[i % len(places)]
            sent = self.client.scatter(chunks, workers=[worker], hash=False, timeout=_PATIENCE)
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
    with one_thread():
        return [chunk.run(task) for chunk, task in zip(chunks.items, tasks.items, strict=True)]
