"""The standard errors of a fit, for each value of `clustered=`, and its Monte Carlo errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse as sp
from scipy.special import ndtri, stdtr, stdtrit

from remgof_r.arrays import Floats, Ints, changed
from remgof_r.design.design import Design
from remgof_r.design.formula import RANDOM
from remgof_r.engines.lines import lines_of
from remgof_r.engines.solution import (
    Covariance,
    Inference,
    Line,
    Method,
    Solution,
    smoothing_moves,
    smoothing_root,
)
from remgof_r.errors import DataError, ModelError
from remgof_r.likelihood.chunks import AnyPoint
from remgof_r.likelihood.information import Clustered, Expected
from remgof_r.parallel import one_thread
from remgof_r.table.table import CaseControl
from remgof_r.uncertainty.clusters import (
    SEQUENCES,
    Clusters,
    actor_clusters,
    column_clusters,
    sequence_clusters,
)
from remgof_r.uncertainty.jackknife import Jackknife, row_forms

Clustering = bool | str
AUTO = "auto"
_FEWEST_INSTANTS = 20
_AS_NORMAL = 1e10  # degrees of freedom


def check_level(level: float) -> None:
    """Refuse what is no level of confidence."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise DataError(f"level={level!r} is not valid. Give a share such as 0.95.")


def normal_quantile(level: float) -> float:
    """Half the width of a confidence interval, in standard errors."""
    check_level(level)
    return float(ndtri((1 + level) / 2))


def checked_clustering(clustered: object, table: CaseControl) -> Clustering:
    """Refuse a value of `clustered=` that this table cannot serve."""
    if isinstance(clustered, str):
        if clustered != AUTO and len(column_clusters(table, clustered).sizes) < 2:
            raise DataError(
                f"clustered={clustered!r} has only one group. Name another column, or leave out "
                "clustered=."
            )
        return clustered
    if not isinstance(clustered, bool | np.bool_):
        raise DataError(
            f"clustered={clustered!r} is not valid. Give 'auto', the name of a column, True for "
            "timestamps, or False for mgcv's own errors."
        )
    if clustered and (count := table.outcome.n_instants) < _FEWEST_INSTANTS:
        raise ModelError(
            f"The events have only {count} distinct timestamp(s), and standard errors clustered on "
            f"fewer than {_FEWEST_INSTANTS} come out too small. Use clustered='auto'."
        )
    return bool(clustered)


@dataclass(frozen=True, eq=False)
class Spread:
    """Estimated variances. Independent parts add up in both fields (Satterthwaite 1946)."""

    variance: Floats
    noise: Floats  # the sum of each part's square over its degrees of freedom

    @classmethod
    def known(cls, variance: Floats) -> Spread:
        """Take variances as exact."""
        return cls(variance, np.zeros(len(variance)))

    def __add__(self, other: Spread) -> Spread:
        return Spread(self.variance + other.variance, self.noise + other.noise)

    @property
    def error(self) -> Floats:
        """The standard errors."""
        return np.sqrt(self.variance)

    @property
    def df(self) -> Floats:
        """The degrees of freedom: at least 1, and infinite for an exact variance."""
        is_noisy = self.noise * _AS_NORMAL > self.variance**2
        df = np.full(len(self.noise), np.inf)
        df[is_noisy] = self.variance[is_noisy] ** 2 / self.noise[is_noisy]
        return df.clip(1)

    def quantile(self, level: float) -> Floats:
        """Half the width of each confidence interval, in standard errors."""
        check_level(level)
        return np.asarray(stdtrit(self.df, (1 + level) / 2))

    def p_value(self, estimate: Floats) -> Floats:
        """Test each estimate against 0."""
        return np.asarray(2 * stdtr(self.df, -np.abs(estimate / self.error)))


@dataclass(frozen=True, eq=False)
class Errors:
    """The variance of any combination of the coefficients.

    False gives the model's own covariance V, and True the sandwich by instant. Otherwise the
    variance is the larger of those two, plus what the clusters and the smoothing parameters add.
    """

    design: Design
    solution: Solution
    method: Method
    point: AnyPoint
    table: CaseControl
    clustered: Clustering
    of_levels: bool = False  # whether the combinations are the total coefficients of single levels

    @property
    def covariance(self) -> Covariance:
        """V."""
        return self.solution.inference.covariance

    @property
    def is_full(self) -> bool:
        """Whether clusters and smoothing parameters count."""
        return isinstance(self.clustered, str)

    @cached_property
    def has_ties(self) -> bool:
        """Whether the sandwich joins any events."""
        return self._joins_instants and self.table.outcome.tied_share > 0

    def clusters(self) -> list[Clusters]:
        """Return the groups of rows that the jackknife leaves out."""
        if self.clustered == AUTO:
            # That the sequences differ is no error of one sequence's own effect.
            sequences = [] if self.of_levels else sequence_clusters(self.table)
            return sequences or actor_clusters(self.table)
        return [column_clusters(self.table, str(self.clustered))] if self.is_full else []

    def of(self, columns: slice, matrix: Any) -> Spread:
        """Return the spread of each row of `matrix`, dense or CSR, times these coefficients."""
        spread = self.at_fixed_smoothing(columns, matrix)
        if not self.is_full:
            return spread
        for line in self.lines:
            if not self._is_variance(line):
                spread += Spread.known(_squares(matrix, line.root[columns]))
        return spread + self.from_variances(columns, matrix)

    def of_term(self, columns: slice) -> Spread:
        """Return the spread of each coefficient in a block."""
        return self.of(columns, unit_rows(columns))

    def at_fixed_smoothing(self, columns: slice, matrix: Any, together: bool = False) -> Spread:
        """The part of `of` that takes smoothing as known. `together` gives the sum of the rows'."""
        of_model, with_instants = self.without_clusters(columns, matrix, together)
        if not self.is_full:
            return Spread.known(with_instants)
        jackknife = self.jackknife
        of_clusters, inverse_df = jackknife.added(matrix @ jackknife.axes[columns], together)
        variance = with_instants + of_clusters
        noise = (variance - of_model) ** 2 * inverse_df
        noise += (with_instants - of_model) ** 2 / max(len(self._units) - 2, 1)
        # A few groups may agree by chance, and so show no dependence.
        if self.clustered != AUTO or jackknife.name == SEQUENCES:
            noise = np.maximum(noise, variance**2 / max(jackknife.n_actors - 1, 1))
        return Spread(variance, noise)

    def without_clusters(
        self, columns: slice, matrix: Any, together: bool
    ) -> tuple[Floats, Floats]:
        """Return the variances under V, and those if only different instants are independent."""

        def variances_under(covariance: Covariance) -> Floats:
            variances = covariance.variances(columns, matrix)
            return variances.sum(keepdims=True) if together else variances

        of_model = variances_under(self.covariance)
        if self.clustered is True:
            return of_model, variances_under(self.sandwich)
        # One level's few events say little about its variance. Only ties are worth that noise.
        is_level = self.design.is_level[columns].all() and not together
        if self.clustered is False or (is_level and not self.has_ties):
            return of_model, of_model
        return of_model, np.maximum(variances_under(self.sandwich), of_model)

    def from_variances(self, columns: slice, matrix: Any) -> Spread:
        """The part of `of` that the estimated variances of random effects add."""
        design = self.design
        added = _squares(matrix, self._variance_moves[columns])
        if design.is_level[columns].any():
            for line in self.lines:
                added += (matrix * matrix) @ line.level_variances[columns]
        noise = np.zeros(len(added))
        # The lines allow for the levels' own variance.
        if not (self.of_levels or design.is_level[columns].all()):
            # V S V, the part of V that comes from a penalty, is as uncertain as that variance.
            axes = self.jackknife.axes
            loadings = matrix @ axes[columns]
            for smoothing, (part, at) in zip(
                self.solution.smoothing, design.penalised, strict=True
            ):
                if part.term.kind == RANDOM:
                    variance = smoothing * row_forms(loadings, axes[at].T @ axes[at])
                    noise += variance**2 / squared_edf(self.solution.inference, at)
        return Spread(added, noise)

    @cached_property
    def for_levels(self) -> Errors:
        """The errors of a common coefficient plus the deviation of one level."""
        return replace(self, of_levels=True)

    @cached_property
    def lines(self) -> tuple[Line, ...]:
        """See `lines_of`."""
        with one_thread():
            return lines_of(self.design, self.solution, self.method, self.point)

    @cached_property
    def jackknife(self) -> Jackknife:
        """See `Jackknife`."""
        with one_thread():
            return Jackknife(
                self.design, self.solution, self.point, self.table, self.clusters(), self._units
            )

    @cached_property
    def sandwich(self) -> Covariance:
        """V (J + S) V, where J is the cross-product of the units' scores and S the penalty."""
        with one_thread():
            return self.covariance.around(self.point, Clustered(self._units), True)

    @cached_property
    def _joins_instants(self) -> bool:
        """Whether the sandwich joins simultaneous events. If not, only the clusters join them."""
        return self.clustered in (True, AUTO) and self.table.outcome.n_instants >= _FEWEST_INSTANTS

    @cached_property
    def _units(self) -> Ints:
        """The edges of the runs of sets that the sandwich takes as one."""
        sets = self.table.outcome
        return sets.instants if self._joins_instants else np.arange(len(sets) + 1)

    def _is_variance(self, line: Line) -> bool:
        return self.design.penalised[line.index][0].term.kind == RANDOM

    @cached_property
    def _variance_moves(self) -> Floats:
        """A root of the added covariance: from its line, or else from the curvature."""
        root = smoothing_root(self.solution, self.method)
        root[[line.index for line in self.lines]] = 0
        lines = [line.root for line in self.lines if self._is_variance(line)]
        return np.hstack([smoothing_moves(self.design, self.solution, root), *lines])


class MonteCarloCovariance:
    """The covariance of the estimates over the draws of adaptive controls.

    `noise` is the variance that the draw adds to each set's score, over its information. In the
    notation of `engines/solution.py`, an error e of the total score moves the coefficients by
    (V + J cov(rho) J') e. So the covariance is that at fixed smoothing, plus A B' + B A'.
    """

    def __init__(self, errors: Errors, noise: Floats) -> None:
        self._at_fixed_smoothing = errors.covariance.around(errors.point, Expected(noise), False)
        root = smoothing_root(errors.solution, errors.method)
        moves = smoothing_moves(errors.design, errors.solution, root)
        self._moves = moves  # A
        self._partner = moves  # B
        if moves.size:
            noisy = noise.mean() * (errors.solution.inference.covariance.information @ moves)
            self._partner = errors.covariance.times(noisy) + moves @ (moves.T @ noisy) / 2

    def for_means(self) -> MonteCarloCovariance:
        """See `Covariance`."""
        return changed(self, _at_fixed_smoothing=self._at_fixed_smoothing.for_means())

    def variances(self, columns: slice, matrix: Any) -> Floats:
        """See `Covariance`."""
        added = (matrix @ self._moves[columns]) * (matrix @ self._partner[columns])
        total: Floats = self._at_fixed_smoothing.variances(columns, matrix) + 2 * added.sum(axis=1)
        return total.clip(0)


def unit_rows(columns: slice) -> Any:
    """Return the sparse rows that each pick one coefficient of a block."""
    return sp.eye_array(columns.stop - columns.start, format="csr")


def squared_edf(inference: Inference, columns: slice) -> float:
    """Return tr(F F) over one term. The iterative engine has only the diagonal of F."""
    edf = inference.edf[columns]
    return max(float(np.fmax(np.sum(2 * edf - inference.edf1[columns]), edf @ edf)), 1e-30)


def _squares(matrix: Any, root: Floats) -> Floats:
    return np.asarray(np.sum((matrix @ root) ** 2, axis=1))
