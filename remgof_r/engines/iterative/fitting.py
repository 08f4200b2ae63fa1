"""Check that a model can be estimated, and fit it without `gam`."""

from functools import partial

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.design.building import MAX_COEFFICIENTS
from remgof_r.design.design import Design
from remgof_r.engines.iterative.criterion import ProbedCriterion, Probes
from remgof_r.engines.iterative.inference import infer
from remgof_r.engines.iterative.search import (
    COEFFICIENT_ERROR,
    FEW_LEVELS,
    FIRST_PROBES,
    MANY_LEVELS,
    SMOOTHING_ERROR,
    Found,
    search,
    search_like_gam,
)
from remgof_r.engines.iterative.system import Split, System
from remgof_r.engines.mgcv import inference as dense
from remgof_r.engines.solution import Method, OnStep, ProbeErrors, Solution, Start
from remgof_r.errors import ModelError
from remgof_r.likelihood.checks import (
    check_finite,
    check_identified,
    check_overlap,
    flat_information,
)
from remgof_r.likelihood.chunks import AnyLikelihood
from remgof_r.likelihood.criterion import Criterion
from remgof_r.likelihood.likelihood import Likelihood
from remgof_r.likelihood.mode import Cholesky, Mode, find_first_mode
from remgof_r.parallel import one_thread

SMALL_MODEL = 300  # with no more levels, inference and tests use dense matrices, as after gam
_MAX_CORE_CELLS = 100_000_000  # levels times other coefficients
_FEW_CONTROLS = 30_000  # with more, the steps of gam take many seconds
# first probes on gam's path; the same times the rows
_CHEAP_PROBES = 32
_CHEAP_CELLS = 1_000_000


def solve(
    design: Design, likelihood: AnyLikelihood, method: Method, on_step: OnStep, start: Start | None
) -> Solution:
    """See `Engine`. The results do not depend on the number of cores."""
    with one_thread():
        likelihood = likelihood.whole()
        found = find_optimum(design, likelihood, on_step, start)
        here = found.criterion
        coef = here.mode.coef + here.mode.step
        smoothing = np.exp(here.log_sp)
        point = likelihood.at(coef)
        curvature = found.curvature
        if design.is_level.sum() > SMALL_MODEL:
            inference = infer(design, point, coef, found)
        else:
            if len(smoothing):
                solver = Cholesky(point, design.total_penalty(smoothing))
                mode = Mode(coef, point, here.mode.value, solver, np.zeros(len(coef)), True)
                curvature = Criterion(design, here.log_sp, mode).derivatives[1]
            inference = dense.infer(design, coef, smoothing, curvature, point.information, method)
    return Solution(
        coef=coef,
        smoothing=smoothing,
        criterion=np.nan,
        curvature=curvature,
        iterations=found.steps,
        converged=found.converged,
        warnings=(),
        inference=inference,
        notes=_too_few_probes(found.errors),
        probes=found.errors,
    )


def find_optimum(
    design: Design, likelihood: Likelihood, on_step: OnStep, start: Start | None
) -> Found:
    """Search for the smoothing parameters and the coefficients."""
    levels = int(design.is_level.sum())
    if levels * (design.width - levels) > _MAX_CORE_CELLS:
        raise ModelError(
            f"The model has {levels:,} random-effect levels and {design.width - levels:,} other "
            f"coefficients; the limit for their product is {_MAX_CORE_CELLS:,}. Lower k, or enter "
            "a grouping as a random effect, re(group)."
        )
    information = flat_information(design, likelihood)
    check_identified(design, information)
    coef = np.zeros(design.width)
    smoothing = _first_smoothing(design, information.diagonal())
    if start is not None:
        coef, smoothing = start.within(smoothing)
    solver_at = partial(System, Split(design, likelihood))
    mode = find_first_mode(likelihood, design.sparse_penalty(smoothing), coef, solver_at)
    check_finite(design, mode, information)
    like_gam = start is None and _follows_gam(design, likelihood.n_controls)
    cheap = _CHEAP_CELLS // likelihood.n_controls if like_gam else 0
    count = int(np.clip(cheap // 8 * 8, FIRST_PROBES, _CHEAP_PROBES))
    counts = tuple(x if x <= max(FEW_LEVELS, 2 * count) else count for x in design.level_counts)
    try:
        if not mode.converged:
            raise np.linalg.LinAlgError("The penalised likelihood has no clear maximum.")
        here = ProbedCriterion(Probes(design, counts), np.log(smoothing), mode)
        found = (search_like_gam if like_gam else search)(here, on_step)
    except np.linalg.LinAlgError as error:
        raise ModelError(
            f"The iterative engine could not fit this model. {error} Some terms are nearly "
            "collinear, or nearly separate cases from controls. Remove a term, lower k, or draw "
            "more controls."
        ) from error
    check_overlap(design, likelihood, found.criterion.mode.coef, information)
    return found


def _follows_gam(design: Design, controls: int) -> bool:
    """Whether to take the steps of `gam`. They cost several times more than those of `search`."""
    if not design.penalised or design.width > MAX_COEFFICIENTS:
        return False
    has_tensor = any(len(part.ranks) > 1 for part in design.parts)  # often with several minima
    return has_tensor or (sum(design.level_counts) < MANY_LEVELS and controls <= _FEW_CONTROLS)


def _first_smoothing(design: Design, diagonal: Floats) -> Floats:
    """Start where `gam` does, so as to find the same optimum if there are several.

    Each penalty gets the mean diagonal of the information on its columns. Then all are multiplied
    by the largest power of ten that leaves the information a mean share of 0.4 of A's diagonal.
    """
    if not design.penalised:
        return np.empty(0)
    diagonal = 0.75 * diagonal
    sizes = np.array([matrix.diagonal() for matrix in design.sparse_penalties])
    used = sizes > 1e-12 * sizes.max(axis=1, keepdims=True)
    smoothing = used @ diagonal / sizes.sum(axis=1)
    counted = used.any(axis=0) & (diagonal > 0)
    ratio = (smoothing @ sizes)[counted] / diagonal[counted]
    factor = next(x for x in 10.0 ** np.arange(20, -99, -1) if np.mean(1 / (1 + x * ratio)) >= 0.4)
    return np.asarray(factor * smoothing)


def _too_few_probes(errors: ProbeErrors) -> tuple[str, ...]:
    largest = max(errors.smoothing, errors.coefficients)
    if errors.smoothing <= 2 * SMOOTHING_ERROR and errors.coefficients <= 2 * COEFFICIENT_ERROR:
        return ()
    return (
        f"With {errors.count} probes, the estimates may be {largest:.2f} standard errors from the "
        "exact REML estimates. Draw more controls, or remove a random effect.",
    )
