"""What every engine takes and returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.design.design import Design
from remgof_r.likelihood.chunks import AnyLikelihood, AnyPoint
from remgof_r.likelihood.information import ScoreCovariance

Method = Literal["REML", "ML", "GCV"]
OnStep = Callable[[], object]  # is called after each step of the search, to show progress
_HIGHEST_START = 8


class Covariance(Protocol):
    """V, the inverse of the information plus the penalty S. It need not be held as a matrix."""

    def variances(self, columns: slice, matrix: Any) -> Floats:
        """Return the variance of each row of `matrix`, dense or CSR, times these coefficients."""

    def block(self, columns: slice) -> Floats:
        """Return the covariance of one term's coefficients."""

    def times(self, values: Floats) -> Floats:
        """Multiply a vector or a matrix from the left."""

    def around(self, point: AnyPoint, middle: ScoreCovariance, penalised: bool) -> Covariance:
        """Return V `middle` V, or if `penalised` V (`middle` + S) V."""

    def dense(self) -> DenseCovariance:
        """Return the whole matrices. Call it only where nothing smaller will do."""


@dataclass(frozen=True, eq=False)
class DenseCovariance:
    """A `Covariance` that holds its square matrices."""

    information: Floats
    penalty: Floats
    matrix: Floats

    @staticmethod
    def quadratic(matrix: Any, middle: Floats) -> Floats:
        """Return the diagonal of matrix @ middle @ matrix'."""
        return np.asarray(np.maximum((matrix * (matrix @ middle)).sum(axis=1), 0))

    def variances(self, columns: slice, matrix: Any) -> Floats:
        """See `Covariance`."""
        return self.quadratic(matrix, self.block(columns))

    def block(self, columns: slice) -> Floats:
        """See `Covariance`."""
        return self.matrix[columns, columns]

    def times(self, values: Floats) -> Floats:
        """See `Covariance`."""
        return self.matrix @ values

    def around(self, point: AnyPoint, middle: ScoreCovariance, penalised: bool) -> DenseCovariance:
        """See `Covariance`."""
        inner = middle.matrix(point) + self.penalty if penalised else middle.matrix(point)
        return replace(self, matrix=self.matrix @ inner @ self.matrix)

    def dense(self) -> DenseCovariance:
        """See `Covariance`."""
        return self


@dataclass(frozen=True, eq=False)
class Inference:
    """The uncertainty of the coefficients. F is the covariance times the information."""

    covariance: Covariance
    edf: Floats  # the diagonal of F
    edf1: Floats  # the diagonal of 2 F - F F
    df: float  # the degrees of freedom in the AIC


@dataclass(frozen=True)
class ProbeErrors:
    """The standard deviations that random probes add to the results."""

    count: int  # of the probes
    smoothing: float  # the largest for a log smoothing parameter, in its standard errors
    coefficients: float  # the largest for a linear term, a curve or a level, likewise
    edf: float


@dataclass(frozen=True, eq=False)
class Line:
    """The REML score along one log smoothing parameter, with the others at their estimates."""

    index: int  # of the parameter
    log_sp: Floats  # falling
    score: Floats  # minus that at the estimate
    root: Floats  # of the covariance that the parameter's uncertainty adds to the coefficients
    level_variances: Floats  # what it adds beyond that to the levels of its own random effect
    best: Floats  # the coefficients where the score is lowest


@dataclass(frozen=True, eq=False)
class Solution:
    """What an engine found. All else about a fit follows from this and the likelihood."""

    coef: Floats
    smoothing: Floats
    criterion: float  # the score that gam minimised; NaN without gam
    curvature: Floats  # its Hessian in the log smoothing parameters
    iterations: int
    converged: bool
    warnings: tuple[str, ...]  # mgcv's
    inference: Inference
    notes: tuple[str, ...] = ()  # the engine's own warnings
    probes: ProbeErrors | None = None  # None if gam did the fit
    integrated: bool = False  # whether gam searched on our score, without the coefficients
    lines: tuple[Line, ...] | None = None  # None until `lines_of` has been called


class Start(NamedTuple):
    """Values near the solution, from a fit to similar data. An engine need not use them."""

    coef: Floats
    smoothing: Floats  # NaN where the engine should choose

    def within(self, own: Floats) -> Start:
        """Fill in the engine's `own` smoothing parameters. Far above, the score may be flat."""
        nearer = np.minimum(self.smoothing, own * np.exp(_HIGHEST_START))
        return Start(self.coef, np.where(np.isnan(nearer), own, nearer))


Engine = Callable[[Design, AnyLikelihood, Method, OnStep, Start | None], Solution]
