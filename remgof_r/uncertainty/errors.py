"""The standard errors of a fit, for each value of `clustered=`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse as sp

from remgof_r.arrays import Floats, Ints
from remgof_r.design.design import Design
from remgof_r.design.formula import RANDOM
from remgof_r.engines.lines import lines_of
from remgof_r.engines.smoothing import smoothing_moves, smoothing_root
from remgof_r.engines.solution import Covariance, Inference, Line, Method, Solution
from remgof_r.errors import DataError, ModelError
from remgof_r.likelihood.chunks import AnyPoint
from remgof_r.likelihood.information import Clustered
from remgof_r.parallel import one_thread
from remgof_r.table.table import CaseControl
from remgof_r.uncertainty.clusters import Clusters, actor_clusters, column_clusters
from remgof_r.uncertainty.jackknife import Jackknife
from remgof_r.uncertainty.spread import Spread

Clustering = bool | str
AUTO = "auto"
FEWEST_INSTANTS = 20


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
    if clustered and (count := table.outcome.n_instants) < FEWEST_INSTANTS:
        raise ModelError(
            f"The events have only {count} distinct timestamp(s), and standard errors clustered on "
            f"fewer than {FEWEST_INSTANTS} come out too small. Use clustered='auto'."
        )
    return bool(clustered)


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

    @property
    def is_full(self) -> bool:
        """Whether clusters and smoothing parameters count."""
        return isinstance(self.clustered, str)

    @property
    def by_instant(self) -> bool:
        """Whether the sandwich joins simultaneous events. If not, only the clusters join them."""
        return self.clustered in (True, AUTO) and self.table.outcome.n_instants >= FEWEST_INSTANTS

    @cached_property
    def has_ties(self) -> bool:
        """Whether the sandwich joins any events."""
        return self.by_instant and self.table.outcome.tied_share > 0

    def clusters(self) -> list[Clusters]:
        """Return the groups of rows that the jackknife leaves out."""
        if self.clustered == AUTO:
            return actor_clusters(self.table)
        return [column_clusters(self.table, str(self.clustered))] if self.is_full else []

    def of(self, columns: slice, matrix: Any) -> Spread:
        """Return the spread of each row of `matrix`, dense or CSR, times these coefficients."""
        spread = self.at_fixed_smoothing(columns, matrix)
        if not self.is_full:
            return spread
        for line in self.lines:
            if not self._is_variance(line.index):
                spread += Spread.known(_squares(matrix, line.root[columns]))
        return spread + self.from_variances(columns, matrix)

    def of_term(self, columns: slice) -> Spread:
        """Return the spread of each coefficient in a block."""
        return self.of(columns, sp.eye_array(columns.stop - columns.start, format="csr"))

    def at_fixed_smoothing(self, columns: slice, matrix: Any, together: bool = False) -> Spread:
        """The part of `of` that takes smoothing as known. `together` gives the sum of the rows'."""
        if not self.is_full:
            return Spread.known(self.within_instants(columns, matrix, together))
        own = _variances(self.solution.inference.covariance, columns, matrix, together)
        of_instants = self.within_instants(columns, matrix, together, own) - own
        jackknife = self.jackknife
        of_clusters, inverse_df = jackknife.added(matrix @ jackknife.axes[columns], together)
        variance = own + of_instants + of_clusters
        noise = (of_instants + of_clusters) ** 2 * inverse_df
        noise += of_instants**2 / max(len(self._units) - 2, 1)
        if self.clustered != AUTO:  # a few groups may agree by chance, and so show no dependence
            noise = np.maximum(noise, variance**2 / max(jackknife.n_actors - 1, 1))
        return Spread(variance, noise)

    def within_instants(
        self, columns: slice, matrix: Any, together: bool = False, own: Floats | None = None
    ) -> Floats:
        """The variances if different instants are independent. `own` has those under V."""
        if self.clustered is True:
            return _variances(self.sandwich, columns, matrix, together)
        if own is None:
            own = _variances(self.solution.inference.covariance, columns, matrix, together)
        # One level's few events say little about its variance. Only ties are worth that noise.
        is_level = self.design.is_level[columns].all() and not together
        if self.clustered is False or (is_level and not self.has_ties):
            return own
        return np.maximum(_variances(self.sandwich, columns, matrix, together), own)

    def from_variances(self, columns: slice, matrix: Any) -> Spread:
        """The part of `of` that the estimated variances of random effects add."""
        added = _squares(matrix, self._variance_moves[columns])
        if self.design.is_level[columns].any():
            levels = sum((x.level_variances for x in self.lines), np.zeros(self.design.width))
            added += (matrix * matrix) @ levels[columns]
        # The part of V that comes from a penalty is as uncertain as that variance.
        loadings = matrix @ self.jackknife.axes[columns]
        noise = np.zeros(len(added))
        for covariance, df in self._from_penalties:
            noise += np.einsum("ij,ij->i", loadings @ covariance, loadings) ** 2 / df
        is_level = self.design.is_level[columns].all()  # the lines allow for their own variance
        return Spread(added, 0 * noise if is_level else noise)

    @cached_property
    def lines(self) -> tuple[Line, ...]:
        """See `lines_of`."""
        with one_thread():
            return lines_of(self.design, self.solution, self.method, self.point)

    @cached_property
    def jackknife(self) -> Jackknife:
        """See `Jackknife`."""
        ends_unit = np.zeros(len(self.table.outcome), bool)
        ends_unit[self._units[1:] - 1] = True
        with one_thread():
            given = self.design, self.solution, self.point, self.table
            return Jackknife.of(*given, self.clusters(), ends_unit)

    @property
    def _units(self) -> Ints:
        """The edges of the runs of sets that the sandwich takes as one."""
        sets = self.table.outcome
        return sets.instants if self.by_instant else np.arange(len(sets) + 1)

    @cached_property
    def sandwich(self) -> Covariance:
        """V (J + S) V, where J is the cross-product of the units' scores and S the penalty."""
        with one_thread():
            covariance = self.solution.inference.covariance
            return covariance.around(self.point, Clustered(self._units), True)

    def _is_variance(self, index: int) -> bool:
        return self.design.penalised[index][0].term.kind == RANDOM

    @cached_property
    def _variance_moves(self) -> Floats:
        """A root of the added covariance: from its line, or else from the curvature."""
        root = smoothing_root(self.solution, self.method)
        root[[line.index for line in self.lines]] = 0
        lines = [line.root for line in self.lines if self._is_variance(line.index)]
        return np.hstack([smoothing_moves(self.design, self.solution, root), *lines])

    @cached_property
    def _from_penalties(self) -> list[tuple[Floats, float]]:
        """For each random effect, V S V along the axes, and the degrees of freedom tr(F F)."""
        solution = self.solution
        axes = self.jackknife.axes
        penalties = zip(solution.smoothing, self.design.penalised, strict=True)
        return [
            (smoothing * axes[at].T @ axes[at], squared_edf(solution.inference, at))
            for smoothing, (part, at) in penalties
            if part.term.kind == RANDOM
        ]


def squared_edf(inference: Inference, columns: slice) -> float:
    """Return tr(F F) over one term. The iterative engine has only the diagonal of F."""
    edf = inference.edf[columns]
    return max(float(np.fmax(np.sum(2 * edf - inference.edf1[columns]), edf @ edf)), 1e-30)


def _variances(covariance: Covariance, columns: slice, matrix: Any, together: bool) -> Floats:
    variances = covariance.variances(columns, matrix)
    return variances.sum(keepdims=True) if together else variances


def _squares(matrix: Any, root: Floats) -> Floats:
    return np.asarray(np.sum((matrix @ root) ** 2, axis=1))
