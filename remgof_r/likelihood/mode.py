"""Newton's method for the penalised likelihood at fixed smoothing parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np
from scipy.linalg import lapack

from remgof_r.arrays import Floats
from remgof_r.likelihood.chunks import AnyLikelihood, AnyPoint

_MAX_DECREMENT = 1e-5  # the largest accepted Newton decrement, g' (H + S)^-1 g
_MAX_ETA_STEP = 0.1  # at convergence, the next step changes every linear predictor by less
QUADRATIC_STEP = 0.5  # likewise, in a rough search


class NewtonSolver(Protocol):
    """The information plus the penalty. Raises `LinAlgError` if that is singular."""

    def solve(self, gradient: Floats) -> Floats:
        """Return the Newton step."""


class Cholesky:
    """A `NewtonSolver` with the upper Cholesky factor of the dense matrix."""

    def __init__(self, point: AnyPoint, penalty: Floats) -> None:
        total = (point.information + penalty).T  # in Fortran's order, so that LAPACK needs no copy
        self.factor, self._failed = lapack.dpotrf(total, overwrite_a=True)

    def solve(self, gradient: Floats) -> Floats:
        """See `NewtonSolver`."""
        if self._failed:
            raise np.linalg.LinAlgError("The penalised information is singular.")
        return np.asarray(lapack.dpotrs(self.factor, gradient)[0])


S = TypeVar("S", bound=NewtonSolver)


@dataclass(frozen=True, eq=False)
class Mode(Generic[S]):
    """Where the search stopped, and the step that it would take next."""

    coef: Floats
    point: AnyPoint
    value: float  # the penalised log-likelihood
    solver: S
    step: Floats
    converged: bool

    def checked(self) -> Self:
        """Raise `LinAlgError` unless the search converged."""
        if not self.converged:
            raise np.linalg.LinAlgError("The penalised likelihood has no clear maximum.")
        return self

    def predicted(self, d_beta: Floats, change: Floats) -> Floats:
        """Extrapolate to a change of the log smoothing parameters; `d_beta` has the slopes."""
        # The change is damped, because the coefficients have a limit at both ends.
        damped = np.where(change < 0, np.expm1(change), np.tanh(change))
        return self.coef + self.step + d_beta @ damped


def find_first_mode(
    likelihood: AnyLikelihood,
    penalty: Any,
    coef: Floats,
    solver_at: Callable[[Any, Any], S],
    is_rough: bool = False,
) -> Mode[S]:
    """Find the mode from a `coef` that may be far from it.

    With large offsets, a full step can pass the maximum and end where the likelihood is a line and
    the information is zero. Short steps do not, but they are slow on covariates with outliers.
    """
    mode = find_mode(likelihood, penalty, coef, solver_at, is_rough=is_rough)
    if mode.converged:
        return mode
    slow = find_mode(likelihood, penalty, coef, solver_at, longest=3, is_rough=is_rough)
    return slow if slow.converged or slow.value > mode.value + 1 else mode


def find_mode(
    likelihood: AnyLikelihood,
    penalty: Any,
    coef: Floats,
    solver_at: Callable[[Any, Any], S],
    longest: float | None = None,
    is_rough: bool = False,
) -> Mode[S]:
    """Maximise l(beta) - beta' S beta / 2 from `coef`. A flat or infinite maximum fails.

    A Newton step moves no linear predictor by more than `longest`. A rough search ends as soon as
    the log-likelihood is nearly quadratic over the next step.
    """

    def evaluate(coef: Floats) -> tuple[AnyPoint, float]:
        point = likelihood.at(coef)
        return point, point.value - float(coef @ penalty @ coef) / 2

    def largest_move(step: Floats) -> float:
        return max(map(abs, likelihood.eta_range(step)))

    point, value = evaluate(coef)
    step = np.zeros(len(coef))
    for _ in range(100):
        solver = solver_at(point, penalty)
        gradient = point.gradient - penalty @ coef
        try:
            step = solver.solve(gradient)
        except np.linalg.LinAlgError:
            break
        decrement = gradient @ step
        # The REML score has an error of about sqrt(decrement), and mgcv needs a relative 1e-6.
        tolerance = np.clip((1e-6 * value) ** 2, 2e-9, _MAX_DECREMENT)
        limit = QUADRATIC_STEP if is_rough else _MAX_ETA_STEP
        if (is_rough or decrement < tolerance) and largest_move(step) < limit:
            return Mode(coef, point, value, solver, step, converged=True)
        if not decrement > 1e-9:  # nothing is left to gain, yet the predictors move: separation
            break
        if longest is not None:
            step /= max(1, largest_move(step) / longest)
        for halvings in range(40):
            trial = coef + step / 2**halvings
            trial_point, trial_value = evaluate(trial)
            if trial_value >= value:
                break
        else:
            break
        coef = trial
        point = trial_point
        value = trial_value
    return Mode(coef, point, value, solver, step, converged=False)
