"""A model's terms with their levels, bases and penalties. It holds no rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from operator import add
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse as sp

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.covariates.statistic import Statistic
from remgof_r.design.formula import INTERCEPT, LINEAR, RANDOM, Term, find_term, find_terms
from remgof_r.design.inputs import Inputs, by_row, flat_labels, per_label
from remgof_r.design.spline import Spline
from remgof_r.events.actor_sets import starts_of
from remgof_r.events.labels import label_codes
from remgof_r.risk.members import Labels


@dataclass(frozen=True, eq=False)
class Part:
    """A term with all that it learnt from the data: its levels or its basis."""

    term: Term
    levels: pd.Index | None = None
    spline: Spline | None = None
    quantiles: tuple[Floats, ...] = ()  # of each numeric variable, from least to greatest
    references: int = 1  # of a linear term, so many levels come first and have no column

    @property
    def names(self) -> list[str]:
        """A name for each column."""
        label = self.term.label
        if self.levels is not None:
            return [f"{label}[{level}]" for level in self.levels[self._skipped :]]
        if self.spline is not None:
            return [f"{label}.{j + 1}" for j in range(self.width)]
        return [label]

    @property
    def width(self) -> int:
        """The number of columns."""
        if self.levels is not None:
            return len(self.levels) - self._skipped
        return 1 if self.spline is None else self.spline.transform.shape[1]

    @property
    def penalties(self) -> tuple[Floats, ...]:
        """One matrix for each smoothing parameter."""
        if self.term.kind == RANDOM:
            return (np.eye(self.width),)
        return () if self.spline is None else self.spline.penalties

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank of each penalty."""
        if self.term.kind == RANDOM:
            return (self.width,)
        return () if self.spline is None else self.spline.ranks

    @property
    def null_dimension(self) -> int:
        """The dimension of the unpenalised space."""
        if self.spline is not None:
            return self.spline.null_dimension
        return 0 if self.term.kind == RANDOM else self.width

    @cached_property
    def penalty_axes(self) -> Floats:
        """Orthonormal directions, the unpenalised ones first."""
        if self.spline is None:
            return np.eye(self.width)
        total = sum(matrix / np.linalg.norm(matrix) for matrix in self.penalties)
        return np.linalg.eigh(total).eigenvectors

    @property
    def free_axes(self) -> Floats:
        """Orthonormal directions that are not penalised."""
        if self.term.kind == RANDOM:
            return np.empty((self.width, 0))
        return self.penalty_axes[:, : self.null_dimension]

    @cached_property
    def log_penalty_size(self) -> float:
        """The log of the product of a single penalty's positive eigenvalues."""
        if self.spline is None:
            return 0.0
        values = np.linalg.eigvalsh(self.penalties[0])[self.null_dimension :]
        return float(np.log(np.maximum(values, values[-1] * 1e-16)).sum())

    @property
    def _skipped(self) -> int:
        """The number of levels without a column: the references of a linear term."""
        return self.references if self.term.kind == LINEAR else 0

    def codes(self, labels: Labels) -> Ints:
        """Find each label among the levels, by its text; -1 if it is not there."""
        codes: Ints = self.places(labels.categories)[labels.codes]
        return codes

    def places(self, labels: pd.Index) -> Ints:
        """Find distinct labels among the levels, and append -1. The last answer is kept."""
        assert self.levels is not None
        last = vars(self).get("_places")
        if last is None or not (last[0] is labels or last[0].identical(labels)):
            if labels.identical(self.levels):
                places = np.arange(len(labels))
            elif self.term.every:  # these levels are normalised text already, and may be very many
                places = self.levels.get_indexer(labels)
            else:
                places = label_codes(labels, self.levels)
            last = labels, np.append(places, -1)
            vars(self)["_places"] = last
        return cast(Ints, last[1])

    def by_level(self, coef: Floats) -> Floats:
        """Return the effect of each level. The last entry is for the code -1, which has none."""
        return np.concatenate([np.zeros(self._skipped), coef, [0]])

    def times(self, coef: Floats) -> Callable[[Inputs], Floats]:
        """Return the function for `matrix(inputs) @ coef`, which does not form the matrix."""
        spline = None if self.spline is None else self.spline.combined(coef)

        def effect(inputs: Inputs) -> Floats:
            if self.levels is not None:
                by_level = self.by_level(coef)
                values = reduce(
                    np.add, (by_row(x, by_level[self.codes(x)]) for x in inputs.variables)
                )
            elif spline is not None:
                values = spline(inputs.variables)[:, 0]
            else:
                values = coef[0] * inputs.variables[0]
            return values if inputs.by is None else values * inputs.by

        return effect

    def matrix(self, inputs: Inputs) -> Any:
        """The columns on these rows: sparse for levels, else dense. An unknown level is 0."""
        if self.levels is not None:
            return reduce(add, (self._indicators(x, inputs.by) for x in inputs.variables))
        x = inputs.variables
        matrix = x[0][:, None] if self.spline is None else self.spline(x)
        return matrix if inputs.by is None else matrix * inputs.by[:, None]

    def _indicators(self, labels: Labels, by: Floats | None) -> Any:
        column = self.codes(labels) - self._skipped
        kept = column >= 0
        values = per_label(labels, np.ones(len(labels)) if by is None else by)
        start = starts_of(kept)[flat_labels(labels)[1]]
        matrix = sp.csr_array((values[kept], column[kept], start), (len(labels), self.width))
        matrix.sum_duplicates()  # several members can have one level
        return matrix


@dataclass(frozen=True, eq=False)
class Design:
    """A model's terms in formula order. Each part has a block of columns; an offset has none."""

    parts: tuple[Part, ...]
    offsets: tuple[Term, ...]
    cancelled: tuple[str, ...] = ()  # the labels of terms that `*` implies, but that cancel

    @cached_property
    def slices(self) -> list[slice]:
        """The columns of each part."""
        edges = accumulate((part.width for part in self.parts), initial=0)
        return [slice(first, last) for first, last in pairwise(edges)]

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return sum(part.width for part in self.parts)

    @property
    def has_intercept(self) -> bool:
        """Whether this is a model of rates. The intercept is its first part."""
        return self.parts[0].term == INTERCEPT

    @property
    def terms(self) -> list[Term]:
        """Those of the parts, and then the offsets."""
        return [*(part.term for part in self.parts), *self.offsets]

    @property
    def statistics(self) -> list[Statistic]:
        """Those that the terms name."""
        return [s for term in self.terms for x in term.expressions for s in x.all_statistics]

    @property
    def labels(self) -> list[str]:
        """The label of each part."""
        return [part.term.label for part in self.parts]

    @property
    def names(self) -> list[str]:
        """The name of each coefficient."""
        return [name for part in self.parts for name in part.names]

    def find(self, term: object) -> int:
        """The position of a term given by label or position."""
        return find_term(term, self.labels)

    def find_all(self, term: object) -> list[int]:
        """The same, but the label of a smooth by labels stands for all its curves."""
        return find_terms(term, self.labels)

    def blocks(self) -> list[tuple[Part, slice]]:
        """Each part with its columns."""
        return list(zip(self.parts, self.slices, strict=True))

    def mgcv_order(self) -> list[tuple[Part, slice]]:
        """The same in the order that `gam` uses: linear terms first."""
        return sorted(self.blocks(), key=lambda block: block[0].term.kind != LINEAR)

    @cached_property
    def is_level(self) -> Bools:
        """For each column, whether it is a level of a random effect."""
        return np.repeat([p.term.kind == RANDOM for p in self.parts], [p.width for p in self.parts])

    @property
    def level_counts(self) -> list[int]:
        """The number of levels of each random effect."""
        return [part.width for part in self.parts if part.term.kind == RANDOM]

    @property
    def penalised(self) -> list[tuple[Part, slice]]:
        """For each smoothing parameter, its part and the part's columns."""
        return [(part, at) for part, at in self.blocks() for _ in part.ranks]

    @cached_property
    def sparse_penalties(self) -> list[Any]:
        """For each smoothing parameter, a sparse matrix over all columns."""
        matrices = []
        shape = (self.width, self.width)
        for part, at in self.blocks():
            for block in [sp.identity(part.width)] if part.term.kind == RANDOM else part.penalties:
                cells = sp.coo_array(block)
                places = cells.row + at.start, cells.col + at.start
                matrices.append(sp.csr_array((cells.data, places), shape))
        return matrices

    def sparse_penalty(self, smoothing: Floats) -> Any:
        """`total_penalty` as a sparse matrix."""
        scaled = (x * matrix for x, matrix in zip(smoothing, self.sparse_penalties, strict=True))
        return sum(scaled, sp.csr_array((self.width, self.width)))

    def penalties(self) -> list[tuple[Floats, slice]]:
        """One matrix for each smoothing parameter, with its columns."""
        return [(matrix, at) for part, at in self.blocks() for matrix in part.penalties]

    def total_penalty(self, smoothing: Floats) -> Floats:
        """The penalty on all coefficients for these smoothing parameters."""
        total = np.zeros((self.width, self.width))
        for value, (matrix, at) in zip(smoothing, self.penalties(), strict=True):
            total[at, at] += value * matrix
        return total
