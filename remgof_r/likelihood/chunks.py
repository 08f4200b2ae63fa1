"""A model's covariates, and its likelihood as a sum over chunks of consecutive sets.

The cuts depend only on the table and the model, and results come in the order of the chunks. So a
sum has the same bits wherever the chunks are, and for any number of workers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from math import ceil
from operator import attrgetter, methodcaller
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse as sp

from remgof_r.arrays import Floats, chunks, joined
from remgof_r.design.design import Design, Part
from remgof_r.design.inputs import Inputs
from remgof_r.design.matrix import MixedMatrix, check_cells
from remgof_r.events.actor_sets import starts_of
from remgof_r.likelihood.likelihood import CountLikelihood, Directions, Likelihood, Point, total
from remgof_r.parallel import in_threads
from remgof_r.table.contrasts import Pairs, Points
from remgof_r.table.outcomes import Outcome

T = TypeVar("T")
CONTROLS = 65_536  # in a chunk
_MOST_CELLS = 20_000_000  # in the dense columns of a chunk
_ROWS = 16_384  # whose columns are computed at a time, which limits the temporary arrays
# It must not need R, and must be picklable. If it returns an iterator, that becomes a list.
Task = Callable[[Likelihood], Any]


@dataclass(frozen=True, eq=False)
class Regressors:
    """Some terms with their variables on some sets. This is far smaller than their columns."""

    parts: Sequence[Part]
    inputs: Sequence[Inputs]
    pairs: Pairs
    pieces: Mapping[int, Any] = field(default_factory=dict)  # `Cubics.pieces` of some of the parts

    @property
    def width(self) -> int:
        """The number of columns."""
        return sum(part.width for part in self.parts)

    def part(self, sets: slice) -> Regressors:
        """Take consecutive sets."""
        pairs, rows = self.pairs.part(sets)
        pieces = {i: x[rows] for i, x in self.pieces.items()}
        return Regressors(self.parts, [x[rows] for x in self.inputs], pairs, pieces)

    def differences(self) -> MixedMatrix:
        """One row for each control: its case's columns minus its own."""
        pairs = replace(self.pairs)  # a copy, so that the row numbers which it caches are freed
        if isinstance(pairs, Points):
            return self.columns(pairs.contrast(np.ones(len(pairs))))
        dense = self._empty(len(pairs))
        sparse = []
        first = 0
        for i, (part, x) in enumerate(zip(self.parts, self.inputs, strict=True)):
            if part.levels is not None:
                sparse.append(part.matrix(x[pairs.case]) - part.matrix(x[pairs.control]))
                continue
            if part.spline is not None and len(x.variables) == 1:
                part.spline.curves.write_differences(
                    x.variables[0], self.pieces.get(i), x.by, pairs.start, dense, first
                )
            else:
                for rows in chunks(len(dense), _ROWS):
                    case = part.matrix(x[pairs.case[rows]])
                    control = part.matrix(x[pairs.control[rows]])
                    dense[rows, first : first + part.width] = case - control
            first += part.width
        return self._joined(dense, sparse)

    def columns(self, factors: Floats) -> MixedMatrix:
        """One row for each of the inputs: its own columns, times its factor."""
        dense = self._empty(len(factors))
        sparse = []
        first = 0
        for part, given in zip(self.parts, self.inputs, strict=True):
            x = Inputs(given.variables, factors if given.by is None else factors * given.by)
            if part.levels is not None:
                sparse.append(part.matrix(x))
                continue
            for rows in chunks(len(dense), _ROWS):
                dense[rows, first : first + part.width] = part.matrix(x[rows])
            first += part.width
        return self._joined(dense, sparse)

    def _empty(self, rows: int) -> Floats:
        shape = rows, dense_width(self.parts)
        check_cells(*shape)
        return np.empty(shape)

    def _joined(self, dense: Floats, sparse: list[Any]) -> MixedMatrix:
        if not sparse:
            return MixedMatrix.of(dense)
        is_dense = np.concatenate([np.full(x.width, x.levels is None) for x in self.parts])
        return MixedMatrix(dense, sp.hstack(sparse, format="csr"), is_dense)


def dense_width(parts: Sequence[Part]) -> int:
    """The number of columns of the numeric and the smooth terms."""
    return sum(part.width for part in parts if part.levels is None)


class Chunk(NamedTuple):
    """All that the likelihood of some sets needs. The columns are computed anew for each task."""

    regressors: Regressors
    offset: Any  # of each control

    @property
    def nbytes(self) -> int:
        """The memory of the covariates and the offset, if they are in memory."""
        columns = [self.offset, *self.regressors.pieces.values()]
        for inputs in self.regressors.inputs:
            columns += [*inputs.variables, inputs.by]
        return sum(x.nbytes for x in columns if x is not None)

    def likelihood(self) -> Likelihood:
        """Compute the columns."""
        pairs = self.regressors.pairs
        rows = self.regressors.differences()
        start = pairs.row_start(np.arange(len(pairs.start)))
        if isinstance(pairs, Points) and pairs.length is not None:
            length = pairs.length.repeat(np.diff(start))
            return CountLikelihood(rows, self.offset, start, pairs.counts, length)
        return Likelihood(rows, self.offset, start)

    def part(self, sets: slice) -> Chunk:
        """Take consecutive sets. This reads the columns that are on disk."""
        first, last = self.regressors.pairs.row_start(np.array([sets.start, sets.stop]))
        return Chunk(self.regressors.part(sets), self.offset[first:last])

    def run(self, task: Task) -> Any:
        """Return the task's result for these sets."""
        result = task(self.likelihood())
        return list(result) if isinstance(result, Iterator) else result


def chunk_slices(design: Design, sets: Outcome) -> list[slice]:
    """Cut the sets between instants. Wide models get longer chunks, and so fewer results to add."""
    most = _MOST_CELLS // max(1, dense_width(design.parts))
    controls = min(max(CONTROLS, CONTROLS * design.width**2 // 250_000), most)
    count = min(-(-len(sets.pairs) // controls), len(sets))
    cuts = np.searchsorted(sets.start[:-1], np.arange(count) * sets.n_rows // count, "right") - 1
    edges = np.unique([*np.searchsorted(sets.tick, sets.tick[cuts]), len(sets)])
    return [slice(first, last) for first, last in pairwise(edges.tolist())]


@dataclass(eq=False)
class SummedLikelihood:
    """It has those members of `Likelihood` that need no columns, with the same meaning."""

    covariates: Chunk  # of all sets. Its columns are arrays, or `OnDisk`
    slices: list[slice]  # the sets of each chunk
    threads: int

    def __len__(self) -> int:
        return int(self.slices[-1].stop)

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return self.covariates.regressors.width

    @property
    def n_controls(self) -> int:
        """The number of rows."""
        return len(self.covariates.regressors.pairs)

    @property
    def offset(self) -> Floats:
        """The offset of each row."""
        return np.asarray(self.covariates.offset[:])

    def run(self, tasks: Iterable[Task]) -> Iterator[Any]:
        """Yield the result of the i-th task for the i-th chunk."""
        return self._run_here(self.slices, tasks)

    def _run_here(self, slices: list[slice], tasks: Iterable[Task]) -> Iterator[Any]:
        def result(sets: slice, task: Task) -> Any:
            return self.covariates.part(sets).run(task)

        calls = (partial(result, sets, task) for sets, task in zip(slices, tasks, strict=True))
        return in_threads(calls, self.threads)

    def whole(self) -> Likelihood:
        """Compute all columns at once, for work that cannot be done by chunks."""
        return self.covariates.part(slice(0, len(self))).likelihood()

    def thinned(self, step: int) -> Likelihood:
        """Return the likelihood of the first 1 / `step` of the sets of each chunk, in memory."""
        firsts = [slice(x.start, x.start + ceil((x.stop - x.start) / step)) for x in self.slices]
        pieces = [self.covariates.part(sets).likelihood() for sets in firsts]
        first = pieces[0]
        dense = np.vstack([x.differences.dense for x in pieces])
        sparse = sp.vstack([x.differences.sparse for x in pieces], format="csr")
        rows = MixedMatrix(dense, sparse, first.differences.is_dense)
        start = starts_of(np.concatenate([np.diff(x.start) for x in pieces]))
        by_row: dict[str, Any] = {
            name: np.concatenate([getattr(x, name) for x in pieces]) for name in first.row_fields
        }
        return replace(first, differences=rows, start=start, **by_row)

    def at(self, coef: Floats) -> SummedPoint:
        """Evaluate at one vector of coefficients."""
        return SummedPoint(self, methodcaller("at", coef.copy()))

    def flat(self) -> SummedPoint:
        """Evaluate where all members of a set are equally likely."""
        return SummedPoint(self, methodcaller("flat"))

    def eta_range(self, coef: Floats) -> tuple[float, float]:
        """Return the least and the greatest of the rows times `coef`."""
        ranges = np.array(list(self.run(methodcaller("eta_range", coef) for _ in self.slices)))
        return float(ranges.min()), float(ranges.max())


@dataclass(frozen=True, eq=False)
class SummedPoint:
    """It has those members of `Point` that need no columns. Each takes a pass over the chunks."""

    likelihood: SummedLikelihood
    evaluate: Callable[[Likelihood], Point]

    def each(self, task_for: Callable[[slice], Callable[[Point], T]]) -> Iterator[T]:
        """See `Point.each`."""
        tasks = map(task_for, self.likelihood.slices)
        return self.likelihood.run(partial(_at, self.evaluate, task) for task in tasks)

    def whole(self) -> Point:
        """See `SummedLikelihood.whole`."""
        return self.evaluate(self.likelihood.whole())

    def directions(self, d_beta: Floats) -> Directions:
        """Return the derivatives of the information along the columns of `d_beta`."""
        return Directions(self, d_beta)

    def _of_chunks(self, name: str) -> Iterator[Floats]:
        return self.each(lambda _: attrgetter(name))

    @cached_property
    def _value_and_gradient(self) -> tuple[float, Floats]:
        """One pass gives both, because computing the columns costs more than either."""
        return total(self.each(lambda _: _value_and_gradient))

    @property
    def value(self) -> float:
        """The log-likelihood."""
        return self._value_and_gradient[0]

    @property
    def gradient(self) -> Floats:
        """The sum of the scores."""
        return self._value_and_gradient[1]

    @cached_property
    def information(self) -> Floats:
        """The Hessian of the negative log-likelihood."""
        return total(self.each(lambda _: _information))

    @property
    def controls(self) -> Floats:
        """The probability of each control."""
        return joined(self._of_chunks("controls"), self.likelihood.n_controls)

    @property
    def log_cases(self) -> Floats:
        """The log probability of each case."""
        return joined(self._of_chunks("log_cases"), len(self.likelihood))

    @property
    def cases(self) -> Floats:
        """The probability of each case."""
        return joined(self._of_chunks("cases"), len(self.likelihood))


AnyLikelihood = Likelihood | SummedLikelihood
AnyPoint = Point | SummedPoint


# These two avoid the cached properties of `Point`: up to Python 3.11, all threads share their lock.
def _value_and_gradient(point: Point) -> tuple[float, Floats]:
    return point.value, point.likelihood.differences.transposed_dot(point.controls)


def _information(point: Point) -> Floats:
    return point.weighted_information(np.ones(len(point.likelihood)))


def _at(evaluate: Callable[[Likelihood], Point], task: Callable[[Point], T], sets: Likelihood) -> T:
    with np.errstate(all="ignore"):  # the caller halves a step that overflows
        point = evaluate(sets)
    return task(point)
