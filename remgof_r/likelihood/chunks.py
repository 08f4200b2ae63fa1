"""A model's covariates, and its likelihood as a sum over chunks of consecutive sets.

The cuts depend only on the table and the model, and results come in the order of the chunks. So a
sum has the same bits wherever the chunks are, and for any number of workers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from math import ceil
from operator import attrgetter, methodcaller
from typing import Any, TypeVar, cast

import numpy as np
from scipy import sparse as sp

from remgof_r.arrays import Floats, between_instants, chunks, joined
from remgof_r.design.design import Design, Part
from remgof_r.design.inputs import Inputs
from remgof_r.design.matrix import MixedMatrix, check_cells
from remgof_r.events.actor_sets import starts_of
from remgof_r.likelihood.likelihood import CountLikelihood, Likelihood, Point, total
from remgof_r.table.contrasts import Pairs, Points
from remgof_r.table.outcomes import Outcome
from remgof_r.workers import Parts, Workers

T = TypeVar("T")
CONTROLS = 65_536  # in a chunk
_MOST_CELLS = 20_000_000  # in the dense columns of a chunk
_ROWS = 16_384  # whose columns are computed at a time, which limits the temporary arrays
_PER_LEVEL = 30  # controls in a chunk, at least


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
        """One row for each control: its case's columns minus its own. For rates, see `Points`."""
        pairs = replace(self.pairs)  # a copy, so that the row numbers which it caches are freed

        def contrast(part: Part, x: Inputs, rows: slice) -> Any:
            if pairs.is_centred:
                return part.matrix(x[pairs.case[rows]]) - part.matrix(x[pairs.control[rows]])
            return part.matrix(x[rows])

        shape = len(pairs), dense_width(self.parts)
        check_cells(*shape)
        dense = np.empty(shape)
        sparse = []
        first = 0
        for i, (part, x) in enumerate(zip(self.parts, self.inputs, strict=True)):
            if not pairs.is_centred:  # `by` takes the sign of each row
                x = replace(x, by=pairs.contrast(np.ones(len(pairs)) if x.by is None else x.by))
            if part.levels is not None:
                sparse.append(contrast(part, x, slice(None)))
                continue
            if pairs.is_centred and part.spline and len(x.variables) == 1:
                part.spline.curves.write_differences(
                    x.variables[0], self.pieces.get(i), x.by, pairs.start, dense, first
                )
            else:
                for rows in chunks(len(dense), _ROWS):
                    dense[rows, first : first + part.width] = contrast(part, x, rows)
            first += part.width
        if not sparse:
            return MixedMatrix.of(dense)
        is_dense = np.concatenate([np.full(x.width, x.levels is None) for x in self.parts])
        return MixedMatrix(dense, sp.hstack(sparse, format="csr"), is_dense)


def dense_width(parts: Sequence[Part]) -> int:
    """The number of columns of the numeric and the smooth terms."""
    return sum(part.width for part in parts if part.levels is None)


@dataclass(eq=False)
class Chunk:
    """All that the likelihood of some sets needs.

    Unless it `keeps` them, the columns and the probabilities are computed anew for each task.
    """

    regressors: Regressors
    offset: Any  # of each control
    keeps: bool = False
    _likelihood: Likelihood | None = field(default=None, init=False)
    _last: tuple[Floats, Point] | None = field(default=None, init=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Chunk, (self.regressors, self.offset, self.keeps)

    @property
    def nbytes(self) -> int:
        """The memory of the covariates and the offset, and of any dense columns that it keeps."""
        columns = [self.offset, *self.regressors.pieces.values()]
        for inputs in self.regressors.inputs:
            columns += [*inputs.variables, inputs.by]
        cells = len(self.regressors.pairs) * dense_width(self.regressors.parts)
        return sum(x.nbytes for x in columns if x is not None) + 8 * cells * self.keeps

    def likelihood(self) -> Likelihood:
        """Return the columns."""
        likelihood = self._likelihood or self._with_columns()
        if self.keeps:
            self._likelihood = likelihood
        return likelihood

    def _with_columns(self) -> Likelihood:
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
        return Chunk(self.regressors.part(sets), self.offset[first:last], self.keeps)

    def point(self, coef: Floats | None) -> Point:
        """Evaluate at some coefficients, or without them as `Likelihood.flat` does."""
        if coef is None:
            return self.likelihood().flat()
        last = self._last
        if last is None or not np.array_equal(last[0], coef):
            with np.errstate(all="ignore"):  # the caller halves a step that overflows
                last = coef, self.likelihood().at(coef)
        if self.keeps:
            self._last = last
        return replace(last[1])  # a copy, so that what a task caches in it is freed


def chunk_slices(design: Design, sets: Outcome, has_squares: bool = True) -> list[slice]:
    """Cut the sets between instants. Wide models get longer chunks, and so fewer results to add.

    `has_squares` says whether these results are square matrices, and not a few columns.
    """
    most = _MOST_CELLS // max(1, dense_width(design.parts))
    for_width = CONTROLS * design.width**2 // 250_000 if has_squares else _PER_LEVEL * design.width
    controls = min(max(CONTROLS, for_width), most)
    count = min(-(-len(sets.pairs) // controls), len(sets))
    cuts = np.searchsorted(sets.start[:-1], np.arange(count) * sets.n_rows // count, "right") - 1
    return between_instants(sets.tick, cuts)


@dataclass(eq=False)
class SummedLikelihood:
    """It has those members of `Likelihood` that need no columns, with the same meaning."""

    covariates: Chunk  # of all sets. Its columns are arrays, or `OnDisk`
    slices: list[slice]  # the sets of each chunk
    workers: Workers

    def __post_init__(self) -> None:
        makers = [partial(self.covariates.part, sets) for sets in self.slices]
        # If the chunks keep their columns, every pass must get the same chunks.
        self.chunks = Parts(
            self.workers, list(map(cache, makers)) if self.covariates.keeps else makers
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return SummedLikelihood, (self.covariates, self.slices, self.workers)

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
    def has_counts(self) -> bool:
        """Whether this is the exact likelihood of rates."""
        return getattr(self.covariates.regressors.pairs, "length", None) is not None

    @property
    def offset(self) -> Floats:
        """The offset of each row."""
        return np.asarray(self.covariates.offset[:])

    def whole(self) -> Likelihood:
        """Compute all columns at once, for work that cannot be done by chunks."""
        return self.covariates.part(slice(0, len(self))).likelihood()

    def thinned(self, step: int) -> Likelihood:
        """Return the likelihood of the first 1 / `step` of the sets of each chunk, in memory."""
        firsts = [slice(x.start, x.start + ceil((x.stop - x.start) / step)) for x in self.slices]
        return stacked([self.covariates.part(sets).likelihood() for sets in firsts])

    def at(self, coef: Floats) -> SummedPoint:
        """Evaluate at one vector of coefficients."""
        return SummedPoint(self, coef.copy())

    def flat(self) -> SummedPoint:
        """Evaluate where all members of a set are equally likely."""
        return SummedPoint(self, None)

    def eta_range(self, coef: Floats) -> tuple[float, float]:
        """Return the least and the greatest of the rows times `coef`."""
        ranges = np.array(list(self.chunks.run(partial(_range, coef) for _ in self.slices)))
        return float(ranges.min()), float(ranges.max())


@dataclass(frozen=True, eq=False)
class SummedPoint:
    """It has those members of `Point` that need no columns. Each takes a pass over the chunks."""

    likelihood: SummedLikelihood
    coef: Floats | None  # see `Chunk.point`

    def each(self, task_for: Callable[[slice], Callable[[Point], T]]) -> Iterator[T]:
        """See `Point.each`."""
        tasks = map(task_for, self.likelihood.slices)
        return self.likelihood.chunks.run(partial(_at, self.coef, task) for task in tasks)

    def whole(self) -> Point:
        """See `SummedLikelihood.whole`."""
        return self.likelihood.covariates.part(slice(0, len(self.likelihood))).point(self.coef)

    def summed(self, task: Callable[[Point], T]) -> T:
        """See `Point`."""
        return total(self.each(lambda _: task))

    def slopes(self, d_beta: Floats) -> list[Floats]:
        """See `Point`."""
        return self.summed(partial(Point.slopes, d_beta=d_beta))

    def traces(self, *arguments: Floats) -> Floats:
        """See `Point`."""
        return cast(Floats, self.summed(methodcaller("traces", *arguments)))

    @cached_property
    def _value_and_gradient(self) -> tuple[float, Floats]:
        """One pass gives both, because computing the columns costs more than either."""
        return self.summed(attrgetter("value", "gradient"))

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
        return cast(Floats, self.summed(attrgetter("information")))

    @property
    def controls(self) -> Floats:
        """The probability of each control."""
        return joined(self.each(lambda _: attrgetter("controls")), self.likelihood.n_controls)

    @property
    def log_cases(self) -> Floats:
        """The log probability of each case."""
        return joined(self.each(lambda _: attrgetter("log_cases")), len(self.likelihood))

    @property
    def cases(self) -> Floats:
        """The probability of each case."""
        return np.exp(self.log_cases)


AnyLikelihood = Likelihood | SummedLikelihood
AnyPoint = Point | SummedPoint


def stacked(pieces: Sequence[Likelihood]) -> Likelihood:
    """Put the sets of several matrices in one."""
    first = pieces[0]
    dense = np.vstack([x.differences.dense for x in pieces])
    sparse = sp.vstack([x.differences.sparse for x in pieces], format="csr")
    rows = MixedMatrix(dense, sparse, first.differences.is_dense)
    start = starts_of(np.concatenate([np.diff(x.start) for x in pieces]))
    by_row: dict[str, Any] = {
        name: np.concatenate([getattr(x, name) for x in pieces]) for name in first.row_fields
    }
    return replace(first, differences=rows, start=start, **by_row)


def _range(coef: Floats, chunk: Chunk) -> tuple[float, float]:
    return chunk.likelihood().eta_range(coef)


def _at(coef: Floats | None, task: Callable[[Point], Any], chunk: Chunk) -> Any:
    """An iterator becomes a list, so that its work is done by the worker."""
    result = task(chunk.point(coef))
    return list(result) if isinstance(result, Iterator) else result
