"""Find the smoothing parameters by Newton or quasi-Newton steps, with enough probes."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.engines.iterative.criterion import ProbedCriterion, Probes
from remgof_r.engines.mgcv.warm_start import warm_start
from remgof_r.engines.solution import OnStep, ProbeErrors
from remgof_r.likelihood.criterion import Criterion

# for each random effect
FIRST_PROBES = 8
MOST_PROBES = 256
FEW_LEVELS = 32  # a term with no more levels has exact traces from the start
MANY_LEVELS = 1_000  # from so many, the steps of gam cost too much to take without need
_PROBE_CELLS = 20_000_000
# The probes' largest accepted errors, in standard errors.
SMOOTHING_ERROR = 0.1
COEFFICIENT_ERROR = 0.03
_MOST_STEPS = 100
_LONGEST_STEP = 4
# of -g' step, the squared distance in standard errors
_NEAR = 0.5
_DONE = 1e-3
_GAM_DONE = 1e-6  # the tolerance of gam, relative to the score
_STILL = 0.02  # the last step moves no coefficient by so many standard errors
_SAME_ERRORS = 0.2  # the probes' errors are found again after a larger change of rho
_SLACK = 0.01  # the score's numerical error, for each square root of the number of coefficients


@dataclass(frozen=True, eq=False)
class Found:
    """Where the search ended."""

    criterion: ProbedCriterion
    curvature: Floats
    steps: int
    converged: bool
    errors: ProbeErrors


def search_like_gam(first: ProbedCriterion, on_step: OnStep) -> Found:
    """Take the Newton steps of `gam`, and stop where it stops. If they fail, `search` goes on.

    The path decides which of several minima is found, and how small a variance of 0 becomes. So if
    the probes prove too few, it is taken again with more. With many levels, `search` adds them.
    """
    steps = 0

    def counted() -> None:
        nonlocal steps
        steps += 1
        on_step()

    while True:
        try:
            here, converged = _end_of_path(first, counted)
        except np.linalg.LinAlgError:
            here = first
            converged = False
        if not converged:
            break
        curvature = _positive(here, here.derivatives[1])
        errors, counts = _probe_errors(here, curvature)
        if counts == first.probes.counts:
            return Found(here, curvature, steps, True, errors)
        if sum(first.probes.design.level_counts) >= MANY_LEVELS:
            break
        first = ProbedCriterion(Probes(first.probes.design, counts), first.log_sp, first.mode)
    found = search(here, on_step)
    return replace(found, steps=steps + found.steps)


def _end_of_path(first: ProbedCriterion, on_step: OnStep) -> tuple[ProbedCriterion, bool]:
    """Return where `gam` would stop, and whether that is a minimum."""
    last = warm_start(cast(Criterion, first), on_step)  # it has all that this uses
    here = first.at(last.log_sp, last.mode.coef + last.mode.step)
    del last
    curvature = _positive(here, here.derivatives[1])
    tolerance = _GAM_DONE * abs(here.score)
    # The step that `warm_start` leaves to gam moves the parameters with a clear gradient, or all.
    clear = np.abs(here.gradient) > tolerance
    free = clear if clear.any() else ~clear
    step = np.zeros(len(clear))
    step[free] = _short_step(curvature[np.ix_(free, free)], here.gradient[free])
    there = _advance(here, step) or here
    on_step()
    remaining = max(np.abs(there.gradient).max(), here.score - there.score)
    is_convex = np.linalg.eigvalsh(there.derivatives[1])[0] > -_DONE
    return there, bool(remaining < 5 * tolerance and is_convex)


def search(here: ProbedCriterion, on_step: OnStep) -> Found:
    """Minimise the score from `here` by quasi-Newton steps, which cost less than those of `gam`."""
    hessian = _Hessian(len(here.log_sp))
    errors = None
    converged = False
    steps = 0
    checked = here.log_sp
    while steps < _MOST_STEPS:
        step = _short_step(curvature := hessian.at(here), here.gradient)
        distance = -step @ here.gradient
        done = bool(distance < _DONE and _Moves(here).of(np.outer(step, step)) < _STILL)
        outdated = done and np.abs(here.log_sp - checked).max(initial=0) > _SAME_ERRORS
        if (errors is None and distance < _NEAR) or outdated:
            errors, counts = _probe_errors(here, curvature)
            checked = here.log_sp
            if counts != here.probes.counts:
                probes = Probes(here.probes.design, counts)
                here = ProbedCriterion(probes, here.log_sp, here.mode, here)
                errors = None
                continue
        if converged := done:
            break
        if (there := _advance(here, step)) is None:
            converged = bool(distance < 10 * _DONE)
            break
        hessian.update(here, there)
        here = there
        steps = steps + 1
        on_step()
    curvature = hessian.at(here)
    return Found(here, curvature, steps, converged, errors or _probe_errors(here, curvature)[0])


def _short_step(curvature: Floats, gradient: Floats) -> Floats:
    """Limit the longest part of Newton's step, and solve for the others, until all are short."""
    step = np.asarray(-np.linalg.solve(curvature, gradient), float)
    free = np.ones(len(gradient), bool)
    whole = step * _LONGEST_STEP / np.abs(step).max(initial=_LONGEST_STEP)
    while np.abs(step).max(initial=0) > _LONGEST_STEP:
        longest = np.abs(step).argmax()
        step[longest] = np.sign(step[longest]) * _LONGEST_STEP
        free[longest] = False
        pull = gradient[free] + curvature[np.ix_(free, ~free)] @ step[~free]
        step[free] = -np.linalg.solve(curvature[np.ix_(free, free)], pull)
    return min(step, whole, key=lambda x: gradient @ x + x @ curvature @ x / 2)


def _advance(here: ProbedCriterion, step: Floats) -> ProbedCriterion | None:
    """Halve the step until the score falls by a part of what its gradient promises."""
    slack = _SLACK * np.sqrt(here.probes.design.width)
    for _ in range(8):
        try:
            there = here.moved(step)
        except np.linalg.LinAlgError:
            step = step / 4
            continue
        slope = float(here.gradient @ step)
        change = there.score - here.score
        if abs(change) < slack:  # the gradients are then more accurate than the scores
            change = (slope + float(there.gradient @ step)) / 2
        if change < 0.1 * slope:
            return there
        step = step / 2
    return None


class _Hessian:
    """`ProbedCriterion.curvature`, corrected by the gradients seen so far and made positive.

    The correction is relative to the curvature's diagonal, so it vanishes where the score is flat.
    """

    def __init__(self, count: int) -> None:
        self._correction = np.zeros((count, count))

    def at(self, here: ProbedCriterion) -> Floats:
        size = _size(here)
        return _positive(here, here.curvature + self._correction * np.outer(size, size))

    def update(self, here: ProbedCriterion, there: ProbedCriterion) -> None:
        """Powell's symmetric update. A long step says little about the curvature at its end."""
        step = there.log_sp - here.log_sp
        size = (_size(here) + _size(there)) / 2
        miss = there.gradient - here.gradient - (here.curvature + there.curvature) / 2 @ step
        short = np.abs(step) < 1.5
        s = size * step * short
        if s @ s < np.sum((size * step) ** 2) / 2:
            return
        miss = (miss / size - self._correction @ s) * short
        change = np.outer(miss, s) + np.outer(s, miss) - (miss @ s) * np.outer(s, s) / (s @ s)
        values, vectors = np.linalg.eigh(self._correction + change / (s @ s))
        self._correction = (vectors * np.clip(values, -0.8, 3)) @ vectors.T


def _size(here: ProbedCriterion) -> Floats:
    floor = np.abs(here.gradient) / (4 * _LONGEST_STEP) + 1e-10
    return np.asarray(np.sqrt(np.maximum(np.abs(here.curvature.diagonal()), floor)))


def _positive(here: ProbedCriterion, hessian: Floats) -> Floats:
    """Make the eigenvalues of a Hessian clearly positive, relative to the curvature's diagonal."""
    sizes = np.outer(_size(here), _size(here))
    values, vectors = np.linalg.eigh(hessian / sizes)
    return np.asarray((vectors * np.maximum(np.abs(values), 0.02)) @ vectors.T * sizes)


class _Moves:
    """How the coefficients change with rho, in their standard errors."""

    def __init__(self, here: ProbedCriterion) -> None:
        system = here.mode.solver
        split = here.mode.solver.split
        # The core in units in which its covariance is I. A level's variance is at least 1 / A_jj.
        self._core = np.linalg.solve(here.inverse.factor[split.core], here.d_beta[split.core])
        self._levels = here.d_beta[split.levels] * np.sqrt(system.level_diagonal)[:, None]

    def of(self, cov: Floats) -> float:
        """The largest spread of a level, a curve or a linear term, if rho has this covariance."""
        core = np.linalg.eigvalsh(self._core @ cov @ self._core.T).max(initial=0)
        levels = np.sum((self._levels @ cov) * self._levels, axis=1).max(initial=0)
        return float(np.sqrt(max(core, levels)))


def _probe_errors(here: ProbedCriterion, curvature: Floats) -> tuple[ProbeErrors, tuple[int, ...]]:
    """Return the probes' errors, and the numbers of probes that would make them small enough."""
    inverse = np.linalg.inv(here.with_gradient(curvature))
    moves = _Moves(here)
    of_rho, of_edf = here.probe_variances(np.asarray(inverse, float))
    total = sum(of_rho, np.zeros(inverse.shape))

    def errors(cov: Floats) -> tuple[float, float]:
        return np.sqrt((cov.diagonal() / inverse.diagonal()).max(initial=0)), moves.of(cov)

    def excess(cov: Floats) -> float:
        return float(np.max(np.divide(errors(cov), [SMOOTHING_ERROR, COEFFICIENT_ERROR]) ** 2))

    widths = here.probes.design.level_counts
    counts = list(here.probes.counts)
    if excess(total) > 1:
        most = np.clip(_PROBE_CELLS // (sum(widths) * len(widths)), FIRST_PROBES, MOST_PROBES)
        for term, cov in enumerate(of_rho):
            if (factor_needed := len(widths) * excess(cov)) > 1:
                wanted = int(min(8 * np.ceil(1.2 * factor_needed * counts[term] / 8), most))
                wanted = widths[term] if 2 * wanted > widths[term] else wanted
                counts[term] = max(counts[term], wanted)
    smoothing, coefficients = map(float, errors(total))
    found = ProbeErrors(sum(here.probes.counts), smoothing, coefficients, of_edf**0.5)
    return found, tuple(counts)
