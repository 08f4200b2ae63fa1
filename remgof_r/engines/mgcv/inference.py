"""Covariance and degrees of freedom at a solution, as mgcv's binomial route defines them."""

import numpy as np
from scipy.linalg import LinAlgError, cholesky, lapack
from scipy.special import chdtrc

from remgof_r.arrays import Floats
from remgof_r.bridge.session import call
from remgof_r.design.design import Design
from remgof_r.design.formula import LINEAR, RANDOM
from remgof_r.engines.solution import DenseCovariance, Inference, Method, Solution
from remgof_r.errors import ModelError


def infer(
    design: Design,
    coef: Floats,
    smoothing: Floats,
    curvature: Floats,
    information: Floats,
    method: Method,
    spare: float = 0,
) -> Inference:
    """Derive the Bayesian covariance and the degrees of freedom.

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
    del factor, influence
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
    values, vectors = np.linalg.eigh(curvature)
    positive = values > 0
    rho_cov = (vectors[:, positive] / values[positive]) @ vectors[:, positive].T
    regularised_rho_cov = (vectors / (np.maximum(values, 0) + 0.1)) @ vectors.T

    whitened = root.T @ information @ root
    d_beta = []
    d_roots = []
    for value, matrix, (_, at) in zip(
        smoothing, design.sparse_penalties, design.penalised, strict=True
    ):
        root_s = value * (matrix[at, at] @ root[at]).T
        d_beta.append(root_s @ coef[at])
        d_root = np.triu(root_s @ root[at])
        d_root[np.diag_indices(len(d_root))] /= 2
        d_roots.append(d_root)
    beta_traces = np.array(d_beta) @ whitened @ np.array(d_beta).T
    root_traces = np.empty_like(beta_traces)
    for i, d_root in enumerate(d_roots):
        product = whitened @ d_root
        root_traces[i] = [np.vdot(product, other) for other in d_roots]
    return float(np.sum(rho_cov * beta_traces) + np.sum(regularised_rho_cov * root_traces))


def term_p_values(design: Design, solution: Solution) -> Floats:
    """Test each term against zero: Wald for a linear term, `summary.gam` for the others."""
    inference = solution.inference
    dense = solution.inference.covariance.dense()
    p_values = np.empty(len(design.parts))
    smooths = []
    penalised = []
    for i, (part, at) in enumerate(design.blocks()):
        if part.term.kind == LINEAR:
            coef = solution.coef[at]
            p_values[i] = chdtrc(part.width, coef @ np.linalg.solve(dense.block(at), coef))
            continue
        penalised.append(i)
        smooths.append(
            {
                "first": at.start + 1,
                "last": at.stop,
                "penalties": list(part.penalties),
                "null_dimension": part.null_dimension,
                "random": part.term.kind == RANDOM,
            }
        )
    if smooths:
        p_values[penalised] = call(
            "term_p_values",
            coefficients=solution.coef,
            root=_root(dense.information),
            cov=dense.matrix,
            edf=inference.edf,
            edf1=inference.edf1,
            sp=solution.smoothing,
            smooths=smooths,
        ).value["p_values"]
    return np.clip(p_values, 0, 1)


def _root(information: Floats) -> Floats:
    """Return a square R with R' R = information, which may be singular."""
    size = np.sqrt(information.diagonal())
    size[size == 0] = 1
    factor, pivots, rank, _ = lapack.dpstrf(information / np.outer(size, size))
    factor[rank:] = 0
    root: Floats = np.triu(factor)[:, np.argsort(pivots)] * size
    return root
