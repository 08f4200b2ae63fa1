"""The rows of a model: for each control, its case's columns minus its own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse as sp

from remgof_r.arrays import Floats, chunks
from remgof_r.design.matrix import MixedMatrix
from remgof_r.design.parts import Inputs, Part
from remgof_r.errors import ModelError
from remgof_r.table.contrasts import Pairs, Points

MAX_CELLS = 750_000_000  # of the dense columns in one matrix: 6 GB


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
        # a copy, which frees its rows' numbers
        parts = self.parts
        pairs = replace(self.pairs)
        if isinstance(pairs, Points):
            return self.columns(pairs.contrast(np.ones(len(pairs))))
        check_cells(len(pairs), dense_width(parts))
        dense = np.empty((len(pairs), dense_width(parts)))
        sparse = []
        first = 0
        for i, (part, x) in enumerate(zip(parts, self.inputs, strict=True)):
            if part.levels is not None:
                sparse.append(part.matrix(x[pairs.case]) - part.matrix(x[pairs.control]))
                continue
            if part.spline is not None and len(x.variables) == 1:
                given = x.variables[0], self.pieces.get(i), x.by
                part.spline.curves.write_differences(*given, pairs.start, dense, first)
            else:
                for rows in chunks(len(dense), 16_384):
                    case, control = (part.matrix(x[at[rows]]) for at in (pairs.case, pairs.control))
                    dense[rows, first : first + part.width] = case - control
            first += part.width
        return self._joined(dense, sparse)

    def columns(self, factors: Floats) -> MixedMatrix:
        """One row for each of the inputs: its own columns, times its factor."""
        check_cells(len(factors), dense_width(self.parts))
        dense = np.empty((len(factors), dense_width(self.parts)))
        sparse = []
        first = 0
        for part, given in zip(self.parts, self.inputs, strict=True):
            x = Inputs(given.variables, factors if given.by is None else factors * given.by)
            if part.levels is not None:
                sparse.append(part.matrix(x))
                continue
            for rows in chunks(len(dense), 16_384):
                dense[rows, first : first + part.width] = part.matrix(x[rows])
            first += part.width
        return self._joined(dense, sparse)

    def _joined(self, dense: Floats, sparse: list[Any]) -> MixedMatrix:
        if not sparse:
            return MixedMatrix.of(dense)
        parts = self.parts
        is_dense = np.repeat([p.levels is None for p in parts], [p.width for p in parts])
        return MixedMatrix(dense, sp.hstack(sparse, format="csr"), is_dense)


def dense_width(parts: Sequence[Part]) -> int:
    """The number of columns of the numeric and the smooth terms."""
    return sum(part.width for part in parts if part.levels is None)


def check_cells(rows: int, columns: int) -> None:
    """Refuse a dense matrix past the limit."""
    if rows * columns > MAX_CELLS:
        raise ModelError(
            f"This needs {rows:,} controls and {columns:,} dense columns in memory at once, which "
            f"is {8 * rows * columns / 1e9:,.0f} GB; the limit is {MAX_CELLS:,} cells. Use fewer "
            "controls, a smaller k, or a sample of the events, such as cases=0.1."
        )
