"""The two ways of having `mgcv::gam` fit a design."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.bridge.session import Answer, call, collect_garbage
from remgof_r.design.design import Design
from remgof_r.engines.mgcv.flat_score import clear_gain, descended, lower_smoothing
from remgof_r.engines.mgcv.inference import infer
from remgof_r.engines.mgcv.integrated import integrated_search
from remgof_r.engines.mgcv.structured import Oracle
from remgof_r.engines.mgcv.warm_start import warm_start
from remgof_r.engines.solution import Method, OnStep, Solution, Start
from remgof_r.errors import ModelError, RError
from remgof_r.likelihood.checks import (
    check_finite,
    check_identified,
    check_overlap,
    checked_sizes,
)
from remgof_r.likelihood.chunks import AnyLikelihood
from remgof_r.likelihood.criterion import Criterion
from remgof_r.likelihood.mode import Cholesky, find_first_mode

MAX_BINOMIAL_CELLS = 100_000_000
MANY_LEVELS = 1_000  # from here on, gam's own square matrices take most of the time
_BINOMIAL_COPIES = 18  # of the dense design, at gam's peak
_ORDINARY_UNITS = 10  # within 2 ** ±this, the binomial engine hands gam the columns as they are
_MOST_RESTARTS = 3
# How far the score may rise between a flat stretch and a lower minimum. After a descent from gam's
# own start, a local minimum is what gam reports, and so it stands.
_RISE_AFTER_DESCENT = 0.01
_RISE_OTHERWISE = 10
# distances to the maximum, in standard errors
_CONVERGED = 1e-3
_NOT_CONVERGED = 0.1
_NO_MINIMUM = (
    "gam stopped where the REML score is flat. The score is lower with less smoothing, but no fit "
    "converges there, so a smooth may be much too straight. The usual cause is a term that nearly "
    "separates cases from controls. Draw more controls, and not uniform ones."
)


def solve(
    design: Design,
    likelihood: AnyLikelihood,
    method: Method,
    on_step: OnStep,
    start: Start | None,
    *,
    engine: str,
) -> Solution:
    """Check that the model can be estimated, and fit it."""
    if engine == "binomial":
        _check_binomial(len(likelihood), design.width)
    information = checked_sizes(design, likelihood.flat().information)
    check_identified(design, information)
    blocks = [
        {
            "columns": np.arange(at.start, at.stop) + 1,
            "penalties": list(part.penalties),
            "ranks": part.ranks,
        }
        for part, at in design.mgcv_order()
    ]
    # Both engines start where gam(family=binomial) does, so they take the same Newton path and
    # stop at the same place even where the criterion is flat. It starts at a probability of 3/4.
    smoothing = np.empty(0)
    if design.penalised:
        diagonal = 0.75 * information.diagonal()
        smoothing = _gam("initial_sp", diagonal=diagonal, blocks=blocks).value["sp"]
    coef = np.zeros(design.width)
    if start is not None:
        coef, smoothing = start.within(smoothing)
    mode = find_first_mode(likelihood, design.total_penalty(smoothing), coef, Cholesky)
    check_finite(design, mode, information)
    scale = _scale(design, information.diagonal() / len(likelihood))

    def finished(answer: Answer, scale: Floats) -> Solution:
        check_overlap(design, likelihood, answer.value["coefficients"] * scale, information)
        return _solution(answer, scale, design, likelihood, method)

    def structured(smoothing: Floats, coef: Floats) -> Solution:
        many = design.is_level.sum() >= MANY_LEVELS
        if many and (answer := integrated_search(design, likelihood, smoothing, coef, on_step)):
            return replace(finished(answer, np.ones(design.width)), integrated=True)
        # The scaling adds a constant to the criterion, whose size sets gam's tolerance: remove it.
        level = sum(part.null_dimension * np.log(scale[at.start]) for part, at in design.blocks())
        oracle = Oracle(likelihood, on_step)
        sp = smoothing * _by_penalty(design, scale) ** 2
        answer = _gam(
            "fit_structured", oracle, scale=scale, level=level, blocks=blocks, sp=sp, start=coef
        )
        _free_r(design.width**2)
        return finished(answer, scale)

    if engine == "binomial":
        scale[np.abs(np.log2(scale)) < _ORDINARY_UNITS] = 1
        x = likelihood.whole().differences.to_array()
        x *= scale
        offset = likelihood.offset if likelihood.offset.any() else None
        name = "GCV.Cp" if method == "GCV" else method
        answer = _gam("fit_binomial", x=x, blocks=blocks, method=name, offset=offset)
        del x  # free the dense design before the inference
        _free_r(likelihood.n_controls * design.width)
        return finished(answer, scale)
    coef = mode.coef
    first_smoothing = smoothing
    first_score = np.inf
    if len(smoothing) and mode.converged:
        first = Criterion(design, np.log(smoothing), mode)
        first_score = first.score
        last = warm_start(first, on_step)
        # The last step of the coefficients is left to gam. If it can gain nothing, it tries many.
        smoothing = np.exp(last.log_sp)
        coef = last.mode.coef
        del first, last, mode  # free their square matrices
    solution = structured(smoothing, coef)
    own_start = start is None or np.isnan(start.smoothing).all()
    ordinary = own_start and descended(solution, first_smoothing, first_score)
    rise = _RISE_AFTER_DESCENT if ordinary else _RISE_OTHERWISE
    return _restarted(solution, structured, design, likelihood, rise)


def _restarted(
    solution: Solution,
    fit: Callable[[Floats, Floats], Solution],
    design: Design,
    likelihood: AnyLikelihood,
    rise: float,
) -> Solution:
    """Fit again from lower smoothing parameters while the search ends on a flat stretch."""
    for _ in range(_MOST_RESTARTS):
        if (lower := lower_smoothing(design, likelihood, solution, rise)) is None:
            return solution
        mode = find_first_mode(likelihood, design.total_penalty(lower), solution.coef, Cholesky)
        enough = solution.criterion - clear_gain(solution) / 2
        if mode.converged and Criterion(design, np.log(lower), mode).score > enough:
            return solution  # the exact score does not confirm the gain
        try:
            again = fit(lower, mode.coef)
        except ModelError:  # near separation, rounding error decides how the search fails
            again = None
        if again is None or not again.converged:
            return replace(solution, notes=(_NO_MINIMUM,))
        if not again.criterion < enough:
            break
        solution = again
    else:
        if lower_smoothing(design, likelihood, solution, rise) is None:
            return solution
    return replace(solution, converged=False)


def verified(solution: Solution, gradient: Floats, cov: Floats) -> Solution:
    """Judge `gam`'s coefficients by the Newton step that remains of the penalised likelihood.

    For a general family it never says that they did not converge, and it warns of a failed step
    when it is already so close to the maximum that rounding error hides the gain.
    """
    distance = np.sqrt(abs(gradient @ cov @ gradient))
    if distance < _CONVERGED:
        real = tuple(text for text in solution.warnings if "gam.fit5 step failed" not in text)
        return replace(solution, warnings=real)
    return solution if distance < _NOT_CONVERGED else replace(solution, converged=False)


def _scale(design: Design, variances: Floats) -> Floats:
    """A factor for each term's columns. It is a power of two, which adds no rounding error.

    mgcv judges convergence by the largest element of the gradient, so units must not be extreme.
    """
    scale = np.empty(design.width)
    for at in design.slices:
        size = np.sqrt(variances[at].sum())
        scale[at] = 2.0 ** -np.round(np.log2(size))
    return scale


def _gam(function: str, *callback: Oracle, **arguments: Any) -> Answer:
    """Call R. It has started already, so a failure is a `ModelError`, which a search can skip."""
    try:
        return call(function, *callback, **arguments)
    except RError as error:
        raise ModelError(
            "mgcv could not fit this model. The usual cause is a smooth of a covariate with "
            f"extreme outliers: transform it, as with log1p, or lower k. {error}"
        ) from error


def _free_r(cells: int) -> None:
    if cells > 1_000_000:
        collect_garbage()


def _by_penalty(design: Design, scale: Floats) -> Floats:
    return np.array([scale[at.start] for _, at in design.penalised])


def _solution(
    answer: Answer, scale: Floats, design: Design, likelihood: AnyLikelihood, method: Method
) -> Solution:
    found = answer.value
    if found["rank"][0] < design.width:
        raise ModelError(
            f"mgcv could estimate only {found['rank'][0]:.0f} of the {design.width} coefficients: "
            "some terms are nearly collinear, or nearly separate cases from controls. "
            "Remove a term, lower k, or draw more controls."
        )
    coef = found["coefficients"] * scale
    smoothing = found["sp"] / _by_penalty(design, scale) ** 2
    curvature = found["curvature"].reshape(len(smoothing), len(smoothing))
    point = likelihood.at(coef)
    solution = Solution(
        coef=coef,
        smoothing=smoothing,
        criterion=float(found["criterion"][0]),
        curvature=curvature,
        iterations=int(found["iterations"][0]),
        converged=bool(found["converged"][0]),
        warnings=tuple(answer.warnings),
        inference=infer(design, coef, smoothing, curvature, point.information, method),
    )
    dense = solution.inference.covariance.dense()
    return verified(solution, point.gradient - dense.penalty @ coef, dense.matrix)


def _check_binomial(rows: int, width: int) -> None:
    remedy = "Use method='REML' with engine='structured'."
    if width > rows:
        raise ModelError(
            f"mgcv's binomial route cannot fit {width:,} coefficients to {rows:,} events. {remedy}"
        )
    if rows * width > MAX_BINOMIAL_CELLS:
        raise ModelError(
            f"The binomial engine would need about {8 * _BINOMIAL_COPIES * rows * width / 1e9:,.0f}"
            f" GB for {rows:,} events and {width:,} coefficients; the limit is "
            f"{MAX_BINOMIAL_CELLS:,} cells. {remedy}"
        )
