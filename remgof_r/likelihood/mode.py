"""Newton's method for the penalised likelihood at fixed smoothing parameters."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from scipy.linalg import lapack

from remgof_r.arrays import Floats
from remgof_r.likelihood.chunks import AnyLikelihood, AnyPoint

_MAX_DECREMENT = 1e-5  # the largest accepted Newton decrement, g' (H + S)^-1 g
_ROUNDING = 1e-14  # after a step with this decrement, only rounding error remains
_MOST_ROUGH_STEPS = 10
_MAX_ETA_STEP = 0.1  # at convergence, the next step changes every linear predictor by less


class Solver(Protocol):
    """The information plus the penalty. Raises `LinAlgError` if that is singular."""

    reuses: int  # how many further steps with it cost less than a new one

    def solve(self, gradient: Floats) -> Floats:
        """Return the Newton step."""


class Cholesky:
    """A `Solver` with the upper Cholesky factor of the dense matrix."""

    reuses = 4

    def __init__(self, point: AnyPoint, penalty: Floats) -> None:
        total = (point.information + penalty).T  # in Fortran's order, so that LAPACK needs no copy
        self.factor, self._failed = lapack.dpotrf(total, overwrite_a=True)

    def solve(self, gradient: Floats) -> Floats:
        """See `Solver`."""
        if self._failed:
            raise np.linalg.LinAlgError("The penalised information is singular.")
        return np.asarray(lapack.dpotrs(self.factor, gradient)[0])


S = TypeVar("S", bound=Solver)


@dataclass(frozen=True, eq=False)
class Mode(Generic[S]):
    """Where the search stopped, and the step that it would take next."""

    coef: Floats
    point: AnyPoint
    value: float  # the penalised log-likelihood
    solver: S
    step: Floats
    converged: bool


def find_first_mode(
    likelihood: AnyLikelihood, penalty: Any, coef: Floats, solver_at: Callable[[Any, Any], S]
) -> Mode[S]:
    """Find the mode from a `coef` that may be far from it.

    With large offsets, a full step can pass the maximum and end where the likelihood is a line and
    the information is zero. Short steps do not, but they are slow on covariates with outliers.
    """
    mode = find_mode(likelihood, penalty, coef, solver_at)
    if mode.converged:
        return mode
    slow = find_mode(likelihood, penalty, coef, solver_at, longest=3)
    return slow if slow.converged or slow.value > mode.value + 1 else mode


def find_mode(
    likelihood: AnyLikelihood,
    penalty: Any,
    coef: Floats,
    solver_at: Callable[[Any, Any], S],
    longest: float | None = None,
    near: AnyPoint | None = None,
) -> Mode[S]:
    """Maximise l(beta) - beta' S beta / 2 from `coef`. A flat or infinite maximum fails.

    A Newton step moves no linear predictor by more than `longest`. With a point `near` by, whose
    information is known, cheaper steps come first.
    """
    evaluate = partial(_evaluate, likelihood, penalty)
    point, value = evaluate(coef)
    step = np.zeros(len(coef))
    if near is not None:
        coef, point, value = _approached(coef, point, value, penalty, solver_at(near, penalty))
    for _ in range(100):
        solver = solver_at(point, penalty)
        gradient = point.gradient - penalty @ coef
        try:
            step = solver.solve(gradient)
        except np.linalg.LinAlgError:
            break
        decrement = gradient @ step
        tolerance = _tolerance(value)
        if decrement < tolerance and np.abs(likelihood.eta_range(step)).max() < _MAX_ETA_STEP:
            return Mode(coef, point, value, solver, step, converged=True)
        if not decrement > 1e-9:
            break
        if longest is not None:
            step /= max(1, np.abs(likelihood.eta_range(step)).max() / longest)
        for halvings in range(40):
            trial = coef + step / 2**halvings
            if (found := evaluate(trial))[1] >= value:
                coef = trial
                point, value = found
                break
        else:
            break
        # A new Hessian costs several evaluations. To need fewer, try a longer step far from the
        # maximum, and further steps with the old Hessian near it.
        if decrement > 1 and not halvings and (found := evaluate(coef + step / 2))[1] > value:
            coef = coef + step / 2
            point, value = found
        for _again in range(solver.reuses):
            gradient = point.gradient - penalty @ coef
            further = solver.solve(gradient)
            decrement, before = gradient @ further, decrement
            if longest or not tolerance / 10 < decrement < before / 20:
                break
            if not (found := evaluate(coef + further))[1] > value:
                break
            coef = coef + further
            point, value = found
    return Mode(coef, point, value, solver, step, converged=False)


def _evaluate(likelihood: AnyLikelihood, penalty: Any, coef: Floats) -> tuple[AnyPoint, float]:
    point = likelihood.at(coef)
    return point, point.value - float(coef @ penalty @ coef) / 2


def _tolerance(value: float) -> float:
    """The REML score has an error of about sqrt(decrement); mgcv needs a relative 1e-6."""
    return min(max((1e-6 * value) ** 2, 2e-9), _MAX_DECREMENT)


def _approached(
    coef: Floats, point: AnyPoint, value: float, penalty: Any, rough: Solver
) -> tuple[Floats, AnyPoint, float]:
    """Take steps of limited-memory BFGS (Nocedal 1980), which need no Hessian, while they gain."""
    gradient = point.gradient - penalty @ coef
    earlier = list[tuple[Floats, Floats]]()
    with suppress(np.linalg.LinAlgError):
        for _ in range(_MOST_ROUGH_STEPS):
            rest = gradient
            sizes = []
            for move, change in reversed(earlier):
                sizes.append(move @ rest / (move @ change))
                rest = rest - sizes[-1] * change
            step = rough.solve(rest)
            for move, change in earlier:
                step += (sizes.pop() - change @ step / (move @ change)) * move
            if not gradient @ step > _tolerance(value) / 10:
                break
            there, higher = _evaluate(point.likelihood, penalty, coef + step)
            if not higher > value:
                break
            coef = coef + step
            point = there
            value = higher
            before = gradient
            gradient = point.gradient - penalty @ coef
            if step @ (before - gradient) > 0:
                earlier.append((step, before - gradient))
    return coef, point, value


def refined(mode: Mode[Cholesky], penalty: Any) -> Mode[Cholesky]:
    """Reduce the error of a converged mode to rounding error, with one new Hessian."""
    likelihood = mode.point.likelihood
    coef = mode.coef + mode.step
    for _ in range(3):
        gradient = likelihood.at(coef).gradient - penalty @ coef
        step = mode.solver.solve(gradient)
        coef = coef + step
        if gradient @ step < _ROUNDING:
            break
    return find_mode(likelihood, penalty, coef, Cholesky)
