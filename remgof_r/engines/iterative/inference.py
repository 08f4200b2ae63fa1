"""Degrees of freedom and tests against zero, for a model with many levels.

The core is a small model of its own, once the levels are integrated out. Its quantities are those
of `engines/mgcv/inference.py`.
"""

from dataclasses import replace

import numpy as np
from scipy.special import gammaincc

from remgof_r.arrays import Bools, Floats
from remgof_r.design.design import Design
from remgof_r.design.formula import RANDOM
from remgof_r.engines.iterative.covariance import Factored, IterativeCovariance
from remgof_r.engines.iterative.search import Found
from remgof_r.engines.iterative.system import System
from remgof_r.engines.mgcv import inference as dense
from remgof_r.engines.solution import DenseCovariance, Inference, Solution
from remgof_r.likelihood.likelihood import Point
from remgof_r.parallel import one_thread

_NULL_DRAWS = 64
_NIL_EDF = 1e-3  # below this, the error of the solves could make an edf negative


def infer(design: Design, point: Point, coef: Floats, found: Found) -> Inference:
    """Derive the degrees of freedom. `edf1` is not computed for the levels."""
    here = found.criterion
    core = ~design.is_level
    smoothing = np.exp(here.log_sp)
    smooth = ~here.is_random
    edf, edf1 = np.full((2, design.width), np.nan)
    edf[~core] = 1 - here.level_shrinkage
    for part, at in design.blocks():
        if part.term.kind == RANDOM and edf[at].sum() < _NIL_EDF:
            edf[at] = _own_edf(here.mode.solver)[at]
    correction, most = _variance_correction(design, found, edf)
    df = edf[~core].sum() + min(correction, most)
    if core.any():
        small = dense.infer(
            _core_of(design)[0],
            coef[core],
            smoothing[smooth],
            found.curvature[np.ix_(smooth, smooth)],
            here.inverse.marginal_information,
            "REML",
            spare=max(most - correction, 0),
        )
        edf[core] = small.edf
        edf1[core] = small.edf1
        df = df + small.df
    factored = Factored(design, point, smoothing)
    factored.split = here.mode.solver.split  # so that the nestings are found only once
    return Inference(IterativeCovariance(factored), edf, edf1, float(df))


def _own_edf(system: System) -> Floats:
    """The edf of each level if all other coefficients were known."""
    return system.split.spread(levels=1 - system.ridge / system.level_diagonal)


def _variance_correction(design: Design, found: Found, edf: Floats) -> tuple[float, float]:
    """The random effects' part of tr((V1 + V2) H) in `engines/mgcv/inference.py`, and of its limit.

    V2 is approximated as if the levels were independent. A level with the edf e then adds
    e (1 - e)^2 / 4 times the variance of its rho, and e (1 - e) to the limit.
    """
    here = found.criterion
    terms = [at for part, at in design.blocks() if part.term.kind == RANDOM]
    system = here.mode.solver
    random = here.is_random
    hessian = here.with_gradient(here.curvature)[np.ix_(random, random)]
    # The search has corrected the curvature by its gradients, except where a variance is nearly 0.
    ratio = found.curvature.diagonal()[random] / hessian.diagonal()
    scale = np.sqrt(np.where([edf[at].sum() > 1 for at in terms], ratio, 1))
    hessian = hessian * np.outer(scale, scale)
    d_beta = here.d_beta[:, random]
    total = np.vdot(np.linalg.pinv(hessian), d_beta.T @ (system.information @ d_beta))
    variances = np.linalg.inv(hessian + 0.1 * np.eye(len(hessian))).diagonal()
    own = _own_edf(system)
    most = 0.0
    for at, variance in zip(terms, variances, strict=True):
        e = own[at] * np.clip(edf[at].sum() / (own[at].sum() or 1), 0, 1)
        total = total + variance * np.sum(e * (1 - e) ** 2) / 4
        most = most + np.sum(e * (1 - e))
    return float(total), float(most)


def term_p_values(design: Design, solution: Solution) -> Floats:
    """Test each term against zero."""
    inference = solution.inference
    covariance = solution.inference.covariance
    if not isinstance(covariance, IterativeCovariance):
        return dense.term_p_values(design, solution)
    small, in_core = _core_of(design)
    core = ~design.is_level
    p_values = np.empty(len(design.parts))
    if core.any():
        inverse = covariance.factored.inverse
        system = inverse.system
        factor = inverse.factor[core]
        matrices = DenseCovariance(system.core_information, system.core_penalty, factor @ factor.T)
        part = replace(
            solution,
            coef=solution.coef[core],
            smoothing=solution.smoothing[[p.term.kind != RANDOM for p, _ in design.penalised]],
            inference=Inference(matrices, inference.edf[core], inference.edf1[core], np.nan),
        )
        p_values[in_core] = dense.term_p_values(small, part)
    with one_thread():
        for i in np.flatnonzero(~in_core):
            p_values[i] = variance_p_value(covariance, solution.coef, design.slices[i])
    return p_values


def variance_p_value(covariance: IterativeCovariance, coef: Floats, at: slice) -> float:
    """Compare b' A b of the levels with its distribution if their true effects are 0.

    A is the information plus the penalty, as in mgcv's test. It keeps the many levels without
    events from hiding the others. The null is a gamma distribution with the mean and the variance
    of draws x. That variance is twice the mean of (x_a' A x_b)^2 over different draws.
    """
    values = np.zeros((len(coef), _NULL_DRAWS + 1))
    values[at, 0] = coef[at]
    values[at, 1:] = np.hstack([x[at] for _, x in covariance.draws(_NULL_DRAWS, without=at)])
    system = covariance.factored.inverse.system
    products = values.T @ (system.information @ values + system.penalty @ values)
    null = products[1:, 1:]
    mean = null.diagonal().mean()
    variance = 2 * np.mean(null[np.triu_indices(_NULL_DRAWS, 1)] ** 2) * (1 + 1 / _NULL_DRAWS)
    return float(gammaincc(mean**2 / variance, products[0, 0] * mean / variance))


def _core_of(design: Design) -> tuple[Design, Bools]:
    """The design without its random effects, and which terms it has."""
    kept = np.array([part.term.kind != RANDOM for part in design.parts])
    return Design(tuple(p for p, k in zip(design.parts, kept, strict=True) if k), ()), kept
