"""Which rows of a table the rows of a model compare.

In a model of the order, each control is compared with its case. In a model of rates, each row is
compared with zeros. A contrast covers any run of sets, so it can go with a chunk to a worker.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from remgof_r.arrays import Floats, Ints, chunks
from remgof_r.errors import ModelError

if TYPE_CHECKING:
    from remgof_r.likelihood.likelihood import Point


@dataclass(frozen=True, eq=False)
class Pairs:
    """Set k has the rows start[k]:start[k + 1] of the long table, with its case first."""

    start: Ints

    is_centred: ClassVar[bool] = True  # whether the residuals of a set add up to 0
    compared: ClassVar[str] = "for each case and its controls"  # where a term must differ

    def __len__(self) -> int:
        return int(self.start[-1]) - len(self.start) + 1

    def row_start(self, sets: Ints) -> Ints:
        """Return the first row of the model in each of these sets."""
        return self.start[sets] - sets

    def contrast(self, values: Floats) -> Floats:
        """Turn a column of the table into one of the model."""
        cases = self.start[:-1]  # the row numbers of a long table would take as much memory again
        differences = values[cases].repeat(np.diff(self.start) - 1, axis=0)
        differences -= np.delete(values, cases, axis=0)
        return differences

    @cached_property
    def case(self) -> Ints:
        """For each control, the row of its case."""
        return np.repeat(self.start[:-1], np.diff(self.start) - 1)

    @cached_property
    def control(self) -> Ints:
        """The row of each control."""
        return np.delete(np.arange(self.start[-1]), self.start[:-1])

    def part(self, sets: slice) -> tuple[Pairs, slice]:
        """Return the pairs of consecutive sets, and the rows of those sets."""
        start = self.start[sets.start : sets.stop + 1]
        return Pairs(start - start[0]), slice(int(start[0]), int(start[-1]))

    def differ(self, values: Floats) -> bool:
        """Whether any control differs from its case by more than rounding error."""
        rounding = _rounding_error(values)
        # Most terms differ in the first few sets already.
        parts = map(self.part, chunks(len(self.start) - 1, 65_536))
        return any(np.abs(pairs.contrast(values[rows])).max() > rounding for pairs, rows in parts)

    def why_cancelled(self, causes: str) -> str:
        """Go on with a message on a term that does not `differ`. It may have these causes."""
        return (
            "is the same for the case and its controls in every set, so it cancels from the "
            f"likelihood and has no effect to estimate. This happens with {causes}. Remove the "
            "term, or multiply it by a covariate that differs between dyads, as in time:x. For an "
            "effect on the rate of all events, use sample(design='rate')."
        )

    def check_offset(self, label: str, values: Floats, causes: str) -> None:
        """Refuse an offset that cancels."""
        if not self.differ(values):
            raise ModelError(f"{label} {self.why_cancelled(causes)}")

    def in_gam_order(self) -> Ints | slice:
        """Return the rows as plain gam would get them: all cases, and then all controls."""
        return np.concatenate([self.start[:-1], self.control])

    def links(self, cell: Ints, by: Floats, zero: int) -> list[tuple[Ints, Ints]]:
        """Pair the cells that are compared, and pair a case whose `by` differs with `zero`."""
        differs = ~np.isclose(by[self.case], by[self.control], rtol=1e-14, atol=0)
        case = cell[self.case]
        return [(case, cell[self.control]), (case, np.where(differs, zero, case))]

    def by_row(self, point: Point, differences: Floats) -> tuple[Floats, Floats, Floats]:
        """Return for each row of the table its centred columns, its residual and its weight."""
        # The case has the set's score. A control has that minus its difference from the case.
        centred = point.means(differences).repeat(np.diff(self.start), axis=0)
        centred[self.control] -= differences
        cases = self.start[:-1]
        weight = np.empty(len(centred))
        weight[cases] = point.cases
        weight[self.control] = point.controls
        residual = -weight
        residual[cases] += 1
        return centred, residual, weight


@dataclass(frozen=True, eq=False)
class Points(Pairs):
    """In a table of rates, each row is compared with zeros, and so is a row of the model."""

    counts: Floats
    length: Floats | None  # of each interval; None for a case-base sample

    is_centred = False
    compared = "in every row"

    def __len__(self) -> int:
        return int(self.start[-1])

    def row_start(self, sets: Ints) -> Ints:
        """See `Pairs`."""
        return self.start[sets]

    def contrast(self, values: Floats) -> Floats:
        """A base point is a control, so its sign changes."""
        return values if self.length is not None else values * (2 * self.counts - 1)

    def part(self, sets: slice) -> tuple[Pairs, slice]:
        """See `Pairs`."""
        pairs, rows = super().part(sets)
        length = None if self.length is None else self.length[sets]
        return Points(pairs.start, self.counts[rows], length), rows

    def differ(self, values: Floats) -> bool:
        """Whether the values differ from a constant by more than rounding error."""
        return bool(np.ptp(values) > _rounding_error(values))

    def why_cancelled(self, causes: str) -> str:
        """See `Pairs`."""
        return (
            "is the same in every row, so its effect cannot be told from the intercept. Remove the "
            "term."
        )

    def check_offset(self, label: str, values: Floats, causes: str) -> None:
        """A constant offset moves the intercept, as a change of the time unit does."""

    def in_gam_order(self) -> Ints | slice:
        """See `Pairs`."""
        return slice(None)

    def links(self, cell: Ints, by: Floats, zero: int) -> list[tuple[Ints, Ints]]:
        """See `Pairs`."""
        return [(cell, np.full(len(cell), zero))]

    def by_row(self, point: Point, differences: Floats) -> tuple[Floats, Floats, Floats]:
        """See `Pairs`."""
        return differences, point.controls, point.weigh(np.ones(len(differences)))


def _rounding_error(values: Floats) -> float:
    return float(8 * np.finfo(float).eps * max(values.max(), -values.min()))
