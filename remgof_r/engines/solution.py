"""What every engine takes and returns, and the inference from square matrices."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol

import numpy as np
from scipy.linalg import LinAlgError, cholesky, lapack
from scipy.special import chdtrc

from remgof_r.arrays import Floats
from remgof_r.bridge.session import call
from remgof_r.design.design import Design
from remgof_r.design.formula import LINEAR, RANDOM
from remgof_r.engines.criterion import Criterion, scaled_penalties
from remgof_r.errors import ModelError
from remgof_r.likelihood.checks import check_identified
from remgof_r.likelihood.chunks import AnyPoint
from remgof_r.likelihood.information import ScoreCovariance, Square

if TYPE_CHECKING:
    from remgof_r.engines.probes import ProbedCriterion

Method = Literal["REML", "ML", "GCV"]
# How well a model is solved at first. "rough" leaves out gam, or the iterative engine's last steps.
# "quadratic" also lets the search take the log-likelihood as quadratic.
Precision = Literal["full", "rough", "quadratic"]
OnStep = Callable[[], object]  # is called after each step of the search, to show progress
_HIGHEST_START = 8  # how far a given log smoothing parameter may be above gam's own start


class Covariance(Protocol):
    """V, the inverse of the information plus the penalty S. It need not be held as a matrix."""

    @property
    def is_dense(self) -> bool:
        """Whether it is a matrix. Otherwise each variance costs a solve."""

    def variances(self, columns: slice, matrix: Any) -> Floats:
        """Return the variance of each row of `matrix`, dense or CSR, times these coefficients."""

    def block(self, columns: slice) -> Floats:
        """Return the covariance of one term's coefficients."""

    def times(self, values: Floats) -> Floats:
        """Multiply a vector or a matrix from the left."""

    def around(self, point: AnyPoint, middle: ScoreCovariance, penalised: bool) -> Covariance:
        """Return V `middle` V, or if `penalised` V (`middle` + S) V."""

    def for_means(self) -> Covariance:
        """Return one whose variances need only be right on average over a term."""

    def levels_p_value(self, coef: Floats, columns: slice) -> float | None:
        """Test a random effect against zero by draws. None if a Wald statistic is affordable."""

    def dense(self) -> DenseCovariance:
        """Return the whole matrices. Call it only where nothing smaller will do."""

    @property
    def information(self) -> Square:
        """The information at the estimates."""

    def p_values(self, design: Design, solution: Solution) -> Floats:
        """Test each term against zero."""

    def reml_score(
        self, design: Design, solution: Solution, point: AnyPoint
    ) -> Criterion | ProbedCriterion:
        """Return the REML score at the estimates, up to a constant."""

    def for_model(self, design: Design, point: AnyPoint, smoothing: Floats) -> Covariance:
        """Return a covariance of the same kind for a model with further columns."""


@dataclass(frozen=True, eq=False)
class DenseCovariance:
    """A `Covariance` that holds its square matrices."""

    information: Floats
    penalty: Floats
    matrix: Floats

    is_dense = True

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

    def for_means(self) -> DenseCovariance:
        """See `Covariance`."""
        return self

    def levels_p_value(self, coef: Floats, columns: slice) -> None:
        """See `Covariance`."""

    @staticmethod
    def for_model(design: Design, point: AnyPoint, smoothing: Floats) -> DenseCovariance:
        """See `Covariance`."""
        penalty = design.total_penalty(smoothing)
        total = point.information + penalty
        # A further column can be nearly 0, or nearly in the span of a smooth. Even for a column
        # of zeros, the inverse below must stay finite.
        size = np.sqrt(np.outer(total.diagonal(), total.diagonal())).clip(1e-280)
        inverse = np.linalg.inv(total / size + 1e-14 * np.eye(len(total))) / size
        return DenseCovariance(point.information, penalty, inverse)

    def reml_score(self, design: Design, solution: Solution, point: AnyPoint) -> Criterion:
        """See `Covariance`."""
        return Criterion.at(design, point.likelihood, np.log(solution.smoothing), solution.coef)

    def p_values(self, design: Design, solution: Solution) -> Floats:
        """Use Wald's test for a linear term, and that of `summary.gam` for the others."""
        p_values = np.empty(len(design.parts))
        smooths = {}
        for i, (part, at) in enumerate(design.blocks()):
            if part.term.kind == LINEAR:
                coef = solution.coef[at]
                p_values[i] = chdtrc(part.width, coef @ np.linalg.solve(self.block(at), coef))
            else:
                smooths[i] = {
                    "first": at.start + 1,
                    "last": at.stop,
                    "penalties": list(part.penalties),
                    "null_dimension": part.null_dimension,
                    "random": part.term.kind == RANDOM,
                }
        if smooths:
            p_values[list(smooths)] = call(
                "term_p_values",
                coefficients=solution.coef,
                root=_root(self.information),
                cov=self.matrix,
                edf=solution.inference.edf,
                edf1=solution.inference.edf1,
                sp=solution.smoothing,
                smooths=list(smooths.values()),
            ).value["p_values"]
        return np.clip(p_values, 0, 1)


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
    integrated: bool = False  # only in old saved fits: gam searched without the coefficients
    lines: tuple[Line, ...] | None = None  # None until `lines_of` has been called
    finish: Callable[[], Solution] | None = None  # goes on from a rough solution to the full one


class Start(NamedTuple):
    """Values near the solution, from a fit to similar data. An engine need not use them."""

    coef: Floats
    smoothing: Floats  # NaN where the engine should choose


def checked_start(design: Design, information: Square, given: Start | None) -> Start:
    """Refuse a model that is not identified, and complete the start for any other.

    `information` is that of equally likely members.
    """
    check_identified(design, information)
    default = _first_smoothing(design, information.diagonal())
    if given is None:
        return Start(np.zeros(design.width), default)
    # Far above the default, the score may be flat.
    smoothing = np.minimum(given.smoothing, default * np.exp(_HIGHEST_START))
    return Start(given.coef, np.where(np.isnan(smoothing), default, smoothing))


def _first_smoothing(design: Design, diagonal: Floats) -> Floats:
    """Start where `gam(family=binomial)` does, so as to find the same optimum if there are several.

    Each penalty gets the mean diagonal of the information on its columns. Then all are multiplied
    by the largest power of ten that leaves the information a mean share of 0.4 of A's diagonal.
    """
    if not design.penalised:
        return np.empty(0)
    diagonal = 0.75 * diagonal  # gam starts at a probability of 3/4, not 1/2
    sizes = np.array([matrix.diagonal() for matrix in design.sparse_penalties])
    used = sizes > 1e-12 * sizes.max(axis=1, keepdims=True)
    smoothing: Floats = used @ diagonal / sizes.sum(axis=1)
    if not (smoothing > 0).all():
        raise ModelError(
            "The data say nothing about how a smooth bends. The usual cause is a covariate with "
            "extreme outliers: transform it, as with log1p, or lower k."
        )
    counted = used.any(axis=0) & (diagonal > 0)
    ratio = (smoothing @ sizes)[counted] / diagonal[counted]
    factor = 1e20
    while np.mean(1 / (1 + factor * ratio)) < 0.4:
        factor /= 10
    return factor * smoothing


def term_p_values(design: Design, solution: Solution) -> Floats:
    """Test each term against zero."""
    return solution.inference.covariance.p_values(design, solution)


def smoothing_root(solution: Solution, method: Method) -> Floats:
    """Return a root of cov(rho), the pseudo-inverse of the score's Hessian.

    It has no column if that covariance is not known.
    """
    if method == "GCV" or not np.isfinite(solution.curvature).all():
        return np.empty((len(solution.smoothing), 0))
    return _inverse_root(solution.curvature)


def _inverse_root(curvature: Floats) -> Floats:
    values, vectors = np.linalg.eigh(curvature)
    return np.asarray(vectors[:, values > 0] / np.sqrt(values[values > 0]))


def smoothing_moves(design: Design, solution: Solution, changes: Floats) -> Floats:
    """Return how each column of changes of rho moves the coefficients, up to its sign.

    To first order that is J times it, where column i of J is d beta / d rho_i = -V S_i beta. So
    the covariance V grows by J cov(rho) J' (Kass and Steffey 1989).
    """
    if not changes.size:
        return np.empty((design.width, 0))
    _, s_beta = scaled_penalties(design, np.log(solution.smoothing), solution.coef)
    return solution.inference.covariance.times(s_beta) @ changes


def infer(
    design: Design,
    coef: Floats,
    smoothing: Floats,
    curvature: Floats,
    information: Floats,
    method: Method,
    spare: float = 0,
) -> Inference:
    """Derive the Bayesian covariance and the degrees of freedom, as mgcv's binomial route does.

    mgcv corrects the df differently for a general family. With this route's for every engine, AICs
    compare across engines and with `AIC(gam)`.

    If this is a part of a model, `spare` is how far the other parts stay below their limit for df.
    """
    penalty = design.total_penalty(smoothing)
    # The correction below depends on the Cholesky factor, and so on the order of the columns.
    order = np.concatenate([np.arange(at.start, at.stop) for _, at in design.mgcv_order()])
    try:
        factor = cholesky((information + penalty)[np.ix_(order, order)])
    except LinAlgError:
        raise ModelError(
            "The fitted model has no covariance matrix: some terms are nearly collinear, or nearly "
            "separate cases from controls. Remove a term, lower k, or draw more controls."
        ) from None
    root = lapack.dtrtri(factor, overwrite_c=True)[0][np.argsort(order)]
    cov = root @ root.T
    influence = cov @ information
    edf = influence.diagonal().copy()
    edf1 = 2 * edf - np.einsum("ij,ji->i", influence, influence)
    del factor, influence  # the correction needs their memory
    df = edf.sum()
    if method != "GCV" and len(smoothing):
        df += _correction(design, coef, smoothing, curvature, information, root)
        df = min(df, edf1.sum() + spare, design.width + spare)
    return Inference(DenseCovariance(information, penalty, cov), edf, edf1, float(df))


def _correction(
    design: Design,
    coef: Floats,
    smoothing: Floats,
    curvature: Floats,
    information: Floats,
    root: Floats,
) -> float:
    """The degrees of freedom for the uncertainty of rho (Wood, Pya and Säfken 2016).

    It is tr((V1 + V2) H), with H the information and root @ root' the covariance of beta:

        V1 = sum over i, j of cov(rho_i, rho_j) (d beta / d rho_i) (d beta / d rho_j)'
        V2 = sum over i, j of cov(rho_i, rho_j) (d root / d rho_i) (d root / d rho_j)'

    cov(rho) is the pseudo-inverse of `curvature` in V1. In V2, 0.1 is first added to its
    eigenvalues. The code holds each derivative multiplied by -root^-1.
    """
    whitened = root.T @ information @ root
    penalties, s_beta = scaled_penalties(design, np.log(smoothing), coef)
    moves = root.T @ s_beta @ _inverse_root(curvature)
    total = np.vdot(moves, whitened @ moves)

    d_roots = []
    for penalty, (_, at) in zip(penalties, design.penalised, strict=True):
        d_root = np.triu((penalty[at] @ root).T @ root[at])
        d_root[np.diag_indices(len(d_root))] /= 2
        d_roots.append(d_root)
    values, vectors = np.linalg.eigh(curvature)
    rho_cov = (vectors / (np.maximum(values, 0) + 0.1)) @ vectors.T
    for weights, d_root in zip(rho_cov, d_roots, strict=True):
        product = whitened @ d_root
        total += weights @ [np.vdot(product, other) for other in d_roots]
    return float(total)


def _root(information: Floats) -> Floats:
    """Return a square R with R' R = information, which may be singular."""
    size = np.sqrt(information.diagonal())  # the rank must not depend on the units
    size[size == 0] = 1
    factor, pivots, rank, _ = lapack.dpstrf(information / np.outer(size, size))
    factor[rank:] = 0
    root: Floats = np.triu(factor)[:, np.argsort(pivots)] * size
    return root
