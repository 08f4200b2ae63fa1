"""The record of a model's terms, with their bases and penalties. It holds no rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse as sp

from remgof_r.arrays import Bools, Floats
from remgof_r.covariates.statistic import Statistic
from remgof_r.design.formula import INTERCEPT, LINEAR, RANDOM, Term, find_term, find_terms
from remgof_r.design.parts import Part


@dataclass(frozen=True, eq=False)
class Design:
    """A model's terms in formula order. Each part has a block of columns; an offset has none."""

    parts: tuple[Part, ...]
    offsets: tuple[Term, ...]
    cancelled: tuple[str, ...] = ()  # the labels of terms that `*` implies, but that cancel

    @cached_property
    def slices(self) -> list[slice]:
        """The columns of each part."""
        ends = np.cumsum([part.width for part in self.parts])
        return [slice(int(e) - p.width, int(e)) for p, e in zip(self.parts, ends, strict=True)]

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
        found = []
        shape = (self.width, self.width)
        for part, at in self.blocks():
            for block in [sp.identity(part.width)] if part.term.kind == RANDOM else part.penalties:
                cells = sp.coo_array(block)
                places = cells.row + at.start, cells.col + at.start
                found.append(sp.csr_array((cells.data, places), shape))
        return found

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
