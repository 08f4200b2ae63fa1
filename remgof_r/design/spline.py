"""mgcv's spline bases, held as piecewise cubics so that they can be evaluated without R."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints, chunks
from remgof_r.bridge.session import call
from remgof_r.compiled import Array, kernel_input
from remgof_r.design import kernels
from remgof_r.design.formula import SMALLEST_K, SMOOTH, TIME_VARYING, Term
from remgof_r.errors import ModelError, RError, warn

# From a cubic's values at 0, 1/3, 2/3 and 1 to its coefficients, highest power first.
_INTERPOLATE = np.linalg.inv(np.vander(np.arange(4) / 3))
_CLOSEST_KNOTS = 1e-5  # as a share of the range
LONG = 1_000_000  # for more values the knots are chosen here, because R would hold several copies


@dataclass(frozen=True, eq=False)
class Cubics:
    """In piece i, column j is the sum over d of powers[i, d, j] (x / unit - starts[i])^d.

    Unless there is a period, the first and the last piece continue without end.
    """

    starts: Floats  # filled with infinity to a length that is a power of two
    powers: Floats
    unit: float
    period: float | None

    def __call__(self, x: Floats) -> Floats:
        return kernels.cubic_values(*self._arguments(x, None))

    def pieces(self, x: Floats) -> Array:
        """Return the piece of each value. Finding it costs more than evaluating the cubics."""
        return self._arguments(x, None)[1]

    def write_differences(
        self, x: Floats, pieces: Array | None, by: Floats | None, start: Ints, out: Floats, at: int
    ) -> None:
        """Write, from the column `at` on, each case's values times `by` minus each control's.

        Set k has the rows start[k]:start[k + 1], with the case first.
        """
        by = np.empty(0) if by is None else kernel_input(by)
        kernels.cubic_differences(
            *self._arguments(x, pieces), by, kernel_input(start, np.int64), out, at
        )

    def _arguments(self, x: Floats, pieces: Array | None) -> tuple[Floats, Array, Floats, Floats]:
        x = kernel_input(x * (1 / self.unit))
        starts = kernel_input(self.starts)
        if self.period is not None:
            x = starts[0] + (x - starts[0]) % self.period
        pieces = kernels.find_pieces(x, starts, len(self.powers)) if pieces is None else pieces
        return x, kernel_input(pieces, np.uint16), starts, kernel_input(self.powers)


@dataclass(frozen=True, eq=False)
class Margin:
    """The basis of one variable, by its values at each break and at the thirds between."""

    breaks: Floats  # (m + 1,)
    heights: Floats  # (3 m + 1, k)
    cyclic: bool

    @cached_property
    def cubics(self) -> Cubics:
        """The basis as a function."""
        # Dividing by a power of two adds no rounding error.
        unit = 2.0 ** np.round(np.log2(self.breaks[-1] - self.breaks[0]))
        ends = self.breaks / unit
        # nodes[i, piece] has the values at i / 3 of the piece.
        nodes = np.stack([self.heights[i:][::3][: len(ends) - 1] for i in range(4)])
        powers = np.tensordot(_INTERPOLATE, nodes - nodes[0], 1)
        powers[3] = nodes[0]
        if not self.cyclic:  # the outer pieces are lines, and continue as such
            powers[:2, [0, -1]] = 0
            powers[2, [0, -1]] = nodes[3, [0, -1]] - nodes[0, [0, -1]]
        powers /= (np.diff(ends) ** np.arange(3, -1, -1)[:, None])[:, :, None]
        starts = np.full(1 << (len(ends) - 2).bit_length(), np.inf)
        starts[: len(ends) - 1] = ends[:-1]
        period = ends[-1] - ends[0] if self.cyclic else None
        return Cubics(starts, powers[::-1].transpose(1, 0, 2).copy(), unit, period)


@dataclass(frozen=True, eq=False)
class Spline:
    """The product of the margins, times `transform`, which scales and centres it."""

    margins: tuple[Margin, ...]
    transform: Floats
    penalties: tuple[Floats, ...]
    ranks: tuple[int, ...]
    null_dimension: int

    def __call__(self, values: Sequence[Floats]) -> Floats:
        if len(self.margins) == 1:
            return self.curves(values[0])
        return self.product(values) @ self.transform

    @cached_property
    def curves(self) -> Cubics:
        """The columns of a spline of one variable."""
        basis = self.margins[0].cubics
        return replace(basis, powers=basis.powers @ self.transform)

    def combined(self, coef: Floats) -> Self:
        """Return the spline whose one column is the sum of these columns times `coef`."""
        return replace(self, transform=(self.transform @ coef)[:, None])

    def restricted(self, axes: Floats) -> Self:
        """Keep these combinations of the columns. Those that are lost must have no penalty."""
        penalties = (axes.T @ penalty @ axes for penalty in self.penalties)
        return replace(
            self,
            transform=self.transform @ axes,
            penalties=tuple((penalty + penalty.T) / 2 for penalty in penalties),
            null_dimension=self.null_dimension - len(axes) + axes.shape[1],
        )

    def product(self, values: Sequence[Floats]) -> Floats:
        """Return the row-wise Kronecker product of the margins' bases."""
        basis = self.margins[0].cubics(values[0])
        for margin, x in zip(self.margins[1:], values[1:], strict=True):
            basis = (basis[:, :, None] * margin.cubics(x)[:, None, :]).reshape(len(x), -1)
        return basis


def build_spline(term: Term, values: Sequence[Floats], centred: bool) -> Spline:
    """Return the basis that `gam` builds from the matrix of these values.

    `values` has one array for each variable, over all cases and controls.
    """
    if not (term.labels and term.kind == SMOOTH):  # gam takes no matrix with a factor in `by`
        values = _distinct(values)
    _check_values(term, values)
    try:
        spline, notes = _from_mgcv(term, values)
    except (RError, ModelError) as error:
        # mgcv centres the values again, which can make close ones equal.
        for i, x in enumerate(values):
            is_few = isinstance(error, RError) or len(pd.unique(x)) <= 2 * term.k[i]
            if is_few and _clearly_distinct(x) < term.k[i]:
                raise ModelError(_too_few_values(term, values, i)) from error
        raise
    for message in notes:
        warn(f"mgcv, for {term.label}: {message}")
    return _normalised(spline, values, unit_columns=term.bs == ("tp",), centred=centred)


def _from_mgcv(term: Term, values: Sequence[Floats]) -> tuple[Spline, list[str]]:
    answer = call(
        "smooth_basis",
        values=[
            with_same_knots(x, k, bs, term.knots)
            for x, k, bs in zip(values, term.k, term.bs, strict=True)
        ],
        limits=[(x.min(), x.max()) for x in values],
        centre=exact_mean(values[0]),
        k=term.k,
        bs=term.bs,
        ends=term.knots,
    )
    built = answer.value
    margins = tuple(
        Margin(margin["breaks"], np.ascontiguousarray(margin["heights"]), bs == "cc")
        for margin, bs in zip(built["margins"], term.bs, strict=True)
    )
    _check_knots(term, margins)
    width = len(built["penalties"][0])
    ranks = tuple(map(int, built["ranks"]))
    null_dimension = int(built["null_dimension"][0])
    spline = Spline(margins, np.eye(width), tuple(built["penalties"]), ranks, null_dimension)
    return spline, answer.warnings


def _normalised(
    spline: Spline, values: Sequence[Floats], *, unit_columns: bool, centred: bool
) -> Spline:
    """Scale the columns and penalties, and absorb the constraint, over the data as mgcv does.

    With X the basis, the constraint is 1' X beta = 0. The columns of Z (`free`) span its solutions,
    so the basis becomes X Z and a penalty S becomes Z' S Z.
    """
    sums = np.zeros(len(spline.transform))
    squares = np.zeros(len(sums))
    pieces = [[x[rows] for x in values] for rows in chunks(len(values[0]), 16_384)]
    for basis in map(spline.product, pieces):
        sums += np.ones(len(basis)) @ basis
        squares += np.einsum("ij,ij->j", basis, basis)
    scale = np.sqrt(len(values[0]) / squares) if unit_columns else np.ones(len(sums))
    # mgcv gives each penalty the size of the squared basis, by these two norms.
    largest = max((np.abs(basis) @ scale).max() for basis in map(spline.product, pieces))
    penalties = [penalty * np.outer(scale, scale) for penalty in spline.penalties]
    penalties = [penalty * largest**2 / np.linalg.norm(penalty, 1) for penalty in penalties]
    free = np.eye(len(sums))
    if centred:
        free = np.linalg.qr((sums * scale)[:, None], mode="complete").Q[:, 1:]
    return replace(spline, transform=np.diag(scale), penalties=tuple(penalties)).restricted(free)


def _distinct(values: Sequence[Floats]) -> Sequence[Floats]:
    """Drop repeated rows when `gam` does; its knots and its centring depend on it."""
    if len(values) == 1:
        distinct = [(distinct_values if len(values[0]) > LONG else pd.unique)(values[0])]
    else:
        repeated = pd.DataFrame(dict(enumerate(values))).duplicated().to_numpy()
        distinct = [x[~repeated] for x in values]
    return distinct if len(distinct[0]) < 0.9 * len(values[0]) else values


def _check_values(term: Term, values: Sequence[Floats]) -> None:
    for i, (x, k) in enumerate(zip(values, term.k, strict=True)):
        # A sample usually has enough distinct values. mgcv counts them after centring.
        some = x[:: 2 * (len(x) // 20_000) + 1]
        mean = x.mean()
        if len(pd.unique(some - mean)) < k and len(pd.unique(x - mean)) < k:
            raise ModelError(_too_few_values(term, values, i))
        if term.knots and not term.knots[0] <= x.min() <= x.max() <= term.knots[1]:
            low = term.knots[0]
            period = term.knots[1] - term.knots[0]
            text = term.variables[i].text
            text = text if text.isidentifier() else f"({text})"
            wrapped = f"{text} % {period:.15g}"
            if low:
                wrapped = f"({text} - {low:.15g}) % {period:.15g} + {low:.15g}"
            if term.kind == TIME_VARYING:
                assert term.by is not None
                wrapped = f"s({wrapped}, by={term.by.text}) with the same options"
            raise ModelError(
                f"In {term.label}, the values run from {x.min():g} to {x.max():g}, beyond the ends "
                f"of the cycle. Wrap them first, as in {wrapped}."
            )


def _clearly_distinct(x: Floats) -> int:
    """Count the values, taking as one those that are too close to be separate knots."""
    cells = np.unique(np.round((x - x.min()) / (_CLOSEST_KNOTS * np.ptp(x) or 1)))
    if len(cells) > 1000:  # so many that neighbouring cells are no sign of rounding
        return len(cells)
    return int(np.count_nonzero(np.diff(cells, prepend=-2) > 1))


def _too_few_values(term: Term, values: Sequence[Floats], i: int) -> str:
    x = values[i]
    name = term.variables[i].text
    count = len(pd.unique(x - x.mean()))
    clear = _clearly_distinct(x)
    close = f", of which only {clear} differ clearly" if clear < count else ""
    if sizes := _sizes_that_work(term, values):
        remedy = f"Use k={sizes[0] if len(sizes) == 1 else sizes}"
    elif term.kind == TIME_VARYING:
        assert term.by is not None
        remedy = f"Enter {term.by.text} as a linear term"
    else:
        fewest = term.variables[int(np.argmin([_clearly_distinct(x) for x in values]))].text
        remedy = f"Enter {fewest} as a linear term"
        if len(values) > 1:
            remedy = f"Take {fewest} out of the term, or give it as by={fewest}"
    return (
        f"{term.label} has a basis of size {term.k[i]}, but {name} takes only {count} distinct "
        f"value(s){close}. {remedy}."
    )


def _sizes_that_work(term: Term, values: Sequence[Floats]) -> tuple[int, ...] | None:
    """Find the largest sizes, up to the term's own, for which mgcv builds a usable basis."""
    sizes = np.minimum(term.k, [_clearly_distinct(x) for x in values])
    least = np.array([SMALLEST_K[bs] for bs in term.bs])
    lowered = sizes < term.k
    while lowered.any() and (sizes >= least).all():
        with suppress(ModelError, RError):
            smaller = replace(term, k=tuple(map(int, sizes)))
            _from_mgcv(smaller, values)
            return smaller.k
        sizes = sizes - lowered
    return None


def _check_knots(term: Term, margins: Sequence[Margin]) -> None:
    """Refuse close knots: the penalty grows as spacing^-3, so rounding error dominates it."""
    for variable, margin, k, bs in zip(term.variables, margins, term.k, term.bs, strict=True):
        knots = margin.breaks if margin.cyclic else margin.breaks[1:-1]
        least = _CLOSEST_KNOTS * np.ptp(knots)
        if bs in ("cr", "cc") and (len(knots) < k or np.diff(knots).min() < least):
            raise ModelError(
                f"In {term.label}, bs={bs!r} puts its knots at quantiles of {variable.text}, and "
                "these are too close together for mgcv to compute the penalty. Use bs='tp' or "
                "bs='ps', or transform the variable."
            )


def distinct_values(x: Floats, minus: float = 0) -> Floats:
    """Return the sorted distinct values of x - minus. This needs less memory than a hash table."""
    ordered = x - minus
    ordered.sort()
    return np.asarray(ordered[np.append(True, ordered[1:] != ordered[:-1])])


def exact_mean(x: Floats) -> float:
    """The mean in extended precision, as in R. It decides which centred values are equal."""
    return float(x.sum(dtype=np.longdouble) / len(x))


def with_same_knots(x: Floats, k: int, bs: str, ends: tuple[float, ...]) -> Floats:
    """Return values for which `choose_knots` of r/basis.R finds the knots of `x`."""
    if len(x) <= LONG:
        return x
    if bs == "tp":
        centre = exact_mean(x)
        distinct = distinct_values(x, centre)
        places = call("thin_plate_places", count=len(distinct)).value["places"]
        return np.asarray(distinct[places.astype(np.int64) - 1] + centre)
    if bs in ("cr", "cc"):
        distinct = distinct_values(np.append(x, ends) if bs == "cc" and ends else x)
        return np.asarray(np.quantile(distinct, np.linspace(0, 1, k), overwrite_input=True))
    return x[:1]  # the knots follow from the range
