"""The likelihood and its derivatives as sums over chunks. No array has a row for each control."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property, partial, reduce
from operator import attrgetter, methodcaller
from typing import Any, TypeVar

import numpy as np
from scipy import sparse as sp

from remgof_r.arrays import Floats, joined
from remgof_r.design.matrix import MixedMatrix
from remgof_r.likelihood.chunks import Chunks, Runner, Task
from remgof_r.likelihood.likelihood import Likelihood, Point

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class SummedLikelihood:
    """It has those members of `Likelihood` that need no columns, with the same meaning."""

    chunks: Chunks
    runner: Runner

    def __len__(self) -> int:
        return int(self.chunks.edges[-1])

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return self.chunks.whole.regressors.width

    @property
    def n_controls(self) -> int:
        """The number of rows."""
        return len(self.chunks.whole.regressors.pairs)

    @property
    def offset(self) -> Floats:
        """The offset of each row."""
        return np.asarray(self.chunks.whole.offset[:])

    def whole(self) -> Likelihood:
        """Compute all columns at once, for work that cannot be done by chunks."""
        return self.chunks.whole.part(slice(0, len(self))).likelihood()

    def thinned(self, step: int) -> Likelihood:
        """Return the likelihood of the first 1 / `step` of the sets of each chunk, in memory."""
        firsts = (
            slice(x.start, x.start + 1 + (x.stop - x.start - 1) // step) for x in self.chunks.slices
        )
        pieces = [self.chunks.whole.part(sets).likelihood() for sets in firsts]
        rows = [piece.differences for piece in pieces]
        dense = np.vstack([x.dense for x in rows])
        sparse = sp.vstack([x.sparse for x in rows])
        return type(pieces[0])(
            MixedMatrix(dense, sp.csr_array(sparse), rows[0].is_dense),
            np.concatenate([piece.offset for piece in pieces]),
            np.cumsum(np.concatenate([[0], *(np.diff(piece.start) for piece in pieces)])),
            *(
                np.concatenate([getattr(x, own.name) for x in pieces])
                for own in fields(pieces[0])[3:]
            ),
        )

    def at(self, coef: Floats) -> SummedPoint:
        """Evaluate at one vector of coefficients."""
        return SummedPoint(self, methodcaller("at", coef.copy()))

    def flat(self) -> SummedPoint:
        """Evaluate where all members of a set are equally likely."""
        return SummedPoint(self, methodcaller("flat"))

    def eta_range(self, coef: Floats) -> tuple[float, float]:
        """Return the least and the greatest of the rows times `coef`."""
        task: Task = partial(Likelihood.eta_range, coef=coef)
        ranges = np.array(list(self.runner.run(task for _ in self.chunks.slices)))
        return float(ranges.min()), float(ranges.max())


@dataclass(frozen=True, eq=False)
class SummedPoint:
    """It has those members of `Point` that need no columns. Each takes a pass over the chunks."""

    likelihood: SummedLikelihood
    evaluate: Callable[[Likelihood], Point]

    def each(self, task_for: Callable[[slice], Callable[[Point], T]]) -> Iterator[T]:
        """See `Point.each`."""
        tasks = map(task_for, self.likelihood.chunks.slices)
        return self.likelihood.runner.run(partial(_at, self.evaluate, task) for task in tasks)

    def total(self, task: Callable[[Point], T]) -> T:
        """Sum the task's results over the chunks."""
        return total(self.each(lambda _: task))

    def whole(self) -> Point:
        """See `SummedLikelihood.whole`."""
        return self.evaluate(self.likelihood.whole())

    @cached_property
    def _value_and_gradient(self) -> Any:
        return self.total(attrgetter("value", "gradient"))

    @property
    def value(self) -> float:
        """The log-likelihood."""
        return float(self._value_and_gradient[0])

    @property
    def gradient(self) -> Floats:
        """The sum of the scores."""
        return np.asarray(self._value_and_gradient[1])

    @cached_property
    def information(self) -> Floats:
        """The Hessian of the negative log-likelihood."""
        return np.asarray(self.total(attrgetter("information")))

    @property
    def controls(self) -> Floats:
        """The probability of each control."""
        return self._joined("controls", self.likelihood.n_controls)

    @property
    def log_cases(self) -> Floats:
        """The log probability of each case."""
        return self._joined("log_cases", len(self.likelihood))

    @property
    def cases(self) -> Floats:
        """The probability of each case."""
        return self._joined("cases", len(self.likelihood))

    def _joined(self, name: str, size: int) -> Floats:
        return joined(self.each(lambda _: attrgetter(name)), size)

    def directions(self, d_beta: Floats) -> SummedDirections:
        """Return the derivatives of the information along the columns of `d_beta`."""
        return SummedDirections(self, d_beta)


@dataclass(frozen=True, eq=False)
class SummedDirections:
    """See `Directions`."""

    point: SummedPoint
    d_beta: Floats

    def slopes(self) -> list[Floats]:
        """Return dH / d rho_i for each i."""
        return self.point.total(partial(_slopes, self.d_beta))

    def traces(self, matrix: Floats, d2_beta: Floats) -> Floats:
        """Return tr(matrix @ d2H / d rho_i d rho_j) for each pair i <= j."""
        return self.point.total(partial(_traces, self.d_beta, matrix, d2_beta))


AnyLikelihood = Likelihood | SummedLikelihood
AnyPoint = Point | SummedPoint


def total(results: Iterable[T]) -> T:
    """Add numbers, arrays, or lists or tuples of them, in their order."""
    return reduce(added, results)


def added(one: Any, other: Any) -> Any:
    """Add two results of a task."""
    if isinstance(one, list | tuple):
        return type(one)(added(*pair) for pair in zip(one, other, strict=True))
    return one + other


def _at(evaluate: Callable[[Likelihood], Point], task: Callable[[Point], T], sets: Likelihood) -> T:
    with np.errstate(all="ignore"):  # the caller halves a step that overflows
        point = evaluate(sets)
    return task(point)


def _slopes(d_beta: Floats, point: Point) -> list[Floats]:
    return point.directions(d_beta).slopes()


def _traces(d_beta: Floats, matrix: Floats, d2_beta: Floats, point: Point) -> Floats:
    return point.directions(d_beta).traces(matrix, d2_beta)
