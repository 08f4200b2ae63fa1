"""The two ways of having `mgcv::gam` fit a design.

The binomial engine gives it the dense differences. The structured engine does most of the search
itself, and gives `gam` a general family that calls back for the likelihood and its derivatives.

As a smoothing parameter grows, the REML score tends to a constant, and its gradient to 0. So a
search that starts far too high passes every test of convergence without having moved. The
structured engine looks for that, and then starts again from lower down.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse as sp
from scipy.linalg import cholesky, solve_triangular

from remgof_r.arrays import Bools, Floats
from remgof_r.bridge.session import Answer, call
from remgof_r.design.design import Design
from remgof_r.engines.criterion import Criterion, penalty_determinant, quadratic_search, warm_start
from remgof_r.engines.solution import (
    Method,
    OnStep,
    Precision,
    Solution,
    Start,
    checked_start,
    infer,
)
from remgof_r.errors import ModelError, RError
from remgof_r.likelihood import store
from remgof_r.likelihood.checks import (
    check_finite,
    check_overlap,
    checked_sizes,
)
from remgof_r.likelihood.chunks import AnyLikelihood, SummedLikelihood, dense_width
from remgof_r.likelihood.mode import Cholesky, find_first_mode

MAX_BINOMIAL_CELLS = 100_000_000
_BINOMIAL_COPIES = 18  # of the dense design, at gam's peak
_ORDINARY_UNITS = 10  # within 2 ** ±this, the binomial engine hands gam the columns as they are
_THINNED_CELLS = 20_000_000
_THINNED_CONTROLS = 1_000_000

_FLAT = 0.1  # a smaller second derivative of the score in a log smoothing parameter
_LEVEL = 1e-4  # one so small that gam sees no slope
_FLATTEST = 2e-8  # relative to the score: gam's search stops before it is this flat
_STEP = 1.5  # down a flat stretch, in the log smoothing parameters
_MOST_STEPS = 40
_ROUNDING = 1e-4  # of the approximate score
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


def solve_binomial(
    design: Design, likelihood: AnyLikelihood, method: Method, start: Start | None
) -> Solution:
    """Fit a logistic regression to the differences between case and control."""
    _check_binomial(len(likelihood), design.width)
    gam = _Gam(design, likelihood, start)
    scale = np.where(np.abs(np.log2(gam.scale)) < _ORDINARY_UNITS, 1, gam.scale)
    x = likelihood.whole().differences.to_array()
    x *= scale
    offset = likelihood.offset if likelihood.offset.any() else None
    answer = gam.call("fit_binomial", x.size, x=x, method=method, offset=offset)
    del x  # free the dense design before the inference
    return gam.solution(answer, scale, method)


def solve_structured(
    design: Design,
    likelihood: AnyLikelihood,
    on_step: OnStep,
    start: Start | None,
    precision: Precision = "full",
) -> Solution:
    """Search in NumPy, and have `gam` finish the search and judge it."""
    is_new = start is None or all(np.isnan(start.smoothing))
    cells = likelihood.n_controls * dense_width(design.parts)
    if is_new and cells > store.WHOLE_CELLS and isinstance(likelihood, SummedLikelihood):
        # Starting from a fit to a part of the sets saves most passes over the chunks.
        step = max(10, cells // _THINNED_CELLS, likelihood.n_controls // _THINNED_CONTROLS)
        with suppress(ModelError):  # a part of the sets may not identify the model
            rough = solve_structured(design, likelihood.thinned(step), on_step, start)
            if rough.converged:
                start = Start(rough.coef, rough.smoothing)
                is_new = False

    gam = _Gam(design, likelihood, start, precision == "quadratic")
    near, last = gam.search(on_step)
    finish = partial(_finished, gam, near, is_new, on_step)
    if precision != "full" and last is not None:
        return replace(gam.rough_solution(last), finish=finish)
    del last  # its square matrices must be free when gam runs
    return finish()


def _finished(gam: "_Gam", near: Start, is_new: bool, on_step: OnStep) -> Solution:
    """Run `gam` from near the minimum, and again wherever it stops on a flat stretch."""
    design = gam.design
    likelihood = gam.likelihood
    solution = gam.finish(near, on_step)
    is_ordinary = is_new and _descended(solution, gam.first_smoothing, gam.first_score)
    rise = _RISE_AFTER_DESCENT if is_ordinary else _RISE_OTHERWISE
    restarts = 0
    while (lower := _lower_smoothing(design, likelihood, solution, rise)) is not None:
        if restarts == _MOST_RESTARTS:
            return replace(solution, converged=False)
        restarts += 1
        mode = find_first_mode(likelihood, design.total_penalty(lower), solution.coef, Cholesky)
        enough = solution.criterion - _clear_gain(solution) / 2
        if mode.converged and Criterion(design, np.log(lower), mode).score > enough:
            break  # the exact score does not confirm the gain
        try:
            again = gam.finish(Start(mode.coef, lower), on_step)
        except ModelError:  # near separation, rounding error decides how the search fails
            again = None
        if again is None or not again.converged:
            return replace(solution, notes=(_NO_MINIMUM,))
        if not again.criterion < enough:
            return replace(solution, converged=False)
        solution = again
    return solution


class _Gam:
    """The calls of `gam` for one model. Making it checks that the model can be estimated."""

    def __init__(
        self,
        design: Design,
        likelihood: AnyLikelihood,
        start: Start | None,
        is_quadratic: bool = False,
    ) -> None:
        self._is_quadratic = is_quadratic
        self.design = design
        self.likelihood = likelihood
        self.information = checked_sizes(design, likelihood.flat().information)
        coef, self.first_smoothing = checked_start(design, self.information, start)
        penalty = design.total_penalty(self.first_smoothing)
        self._first_mode = find_first_mode(likelihood, penalty, coef, Cholesky, is_quadratic)
        check_finite(design, self._first_mode, self.information)
        self.first_score = np.inf
        # mgcv judges convergence by the largest element of the gradient, so each term's columns
        # get a factor that makes their units ordinary. A power of two adds no rounding error.
        self.scale = np.empty(design.width)
        for at in design.slices:
            variance = self.information.diagonal()[at].sum() / len(likelihood)
            self.scale[at] = 2.0 ** -np.round(np.log2(variance) / 2)

    def search(self, on_step: OnStep) -> tuple[Start, Criterion | None]:
        """Return the place from which `gam` needs one step, and the score there if it has one."""
        mode = self._first_mode
        del self._first_mode
        if not mode.converged:
            return Start(mode.coef, self.first_smoothing), None
        last = Criterion(self.design, np.log(self.first_smoothing), mode)
        self.first_score = last.score
        if self._is_quadratic:
            last = quadratic_search(last, on_step)
        elif self.design.penalised:
            last = warm_start(last, on_step)
        # The last step of the coefficients is left to gam. If it can gain nothing, it tries many.
        return Start(last.mode.coef, np.exp(last.log_sp)), last

    def rough_solution(self, last: Criterion) -> Solution:
        """Add the inference to where the search has ended."""
        design = self.design
        coef = last.mode.coef
        check_overlap(design, self.likelihood, coef, self.information)
        smoothing = np.exp(last.log_sp)
        curvature = last.derivatives[1] if design.penalised else np.empty((0, 0))
        inference = infer(design, coef, smoothing, curvature, last.mode.point.information, "REML")
        return Solution(coef, smoothing, last.score, curvature, 0, True, (), inference)

    def finish(self, start: Start, on_step: OnStep) -> Solution:
        """Run `gam` on the general family."""
        scale = self.scale
        blocks = self.design.blocks()
        answer = self.call(
            "fit_structured",
            len(scale) ** 2,
            callback=Oracle(self.likelihood, on_step),
            scale=scale,
            # The scaling adds a constant to the score, whose size sets gam's tolerance: remove it.
            level=sum(part.null_dimension * np.log(scale[at.start]) for part, at in blocks),
            sp=start.smoothing * self._penalty_factors(scale),
            start=start.coef,
        )
        return self.solution(answer, scale, "REML")

    def call(self, function: str, cells: int, **arguments: Any) -> Answer:
        """Call a function that gives `gam` a matrix with so many cells."""
        blocks = [
            {
                "columns": np.arange(at.start, at.stop) + 1,
                "penalties": list(part.penalties),
                "ranks": part.ranks,
            }
            for part, at in self.design.mgcv_order()
        ]
        try:
            answer = call(function, blocks=blocks, **arguments)
        except RError as error:  # R runs, so the model is at fault, and a search can skip it
            raise ModelError(
                "mgcv could not fit this model. The usual cause is a smooth of a covariate with "
                f"extreme outliers: transform it, as with log1p, or lower k. {error}"
            ) from error
        if cells > 1_000_000:
            call("collect_garbage")
        return answer

    def solution(self, answer: Answer, scale: Floats, method: Method) -> Solution:
        """Check what `gam` returned for columns with this `scale`, and add the inference."""
        design = self.design
        fit = answer.value
        coef = fit["coefficients"] * scale
        check_overlap(design, self.likelihood, coef, self.information)
        if fit["rank"][0] < design.width:
            raise ModelError(
                f"mgcv could estimate only {fit['rank'][0]:.0f} of the {design.width} "
                "coefficients: some terms are nearly collinear, or nearly separate cases from "
                "controls. Remove a term, lower k, or draw more controls."
            )
        smoothing = fit["sp"] / self._penalty_factors(scale)
        curvature = fit["curvature"].reshape(len(smoothing), len(smoothing))
        point = self.likelihood.at(coef)
        solution = Solution(
            coef=coef,
            smoothing=smoothing,
            criterion=float(fit["criterion"][0]),
            curvature=curvature,
            iterations=int(fit["iterations"][0]),
            converged=bool(fit["converged"][0]),
            warnings=tuple(answer.warnings),
            inference=infer(design, coef, smoothing, curvature, point.information, method),
        )
        dense = solution.inference.covariance.dense()
        return verified(solution, point.gradient - dense.penalty @ coef, dense.matrix)

    def _penalty_factors(self, scale: Floats) -> Floats:
        """What the scaling of the columns multiplies each smoothing parameter by."""
        return scale[[at.start for _, at in self.design.penalised]] ** 2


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


class Oracle:
    """Evaluates the likelihood in mgcv's coordinates. r/structured.R makes the requests.

    "map" and "value" set the coordinates and the coefficients for the requests that follow them.
    """

    def __init__(self, likelihood: AnyLikelihood, on_step: Callable[[], object]) -> None:
        self.likelihood = likelihood
        self.on_step = on_step
        self.coef = np.empty(0)

    def __call__(self, request: str, values: Floats) -> Any:
        return getattr(self, f"_{request}")(values)

    def _map(self, values: Floats) -> float:
        """Take the matrix that turns mgcv's coefficients into ours."""
        matrix = values.reshape(self.likelihood.width, -1, order="F")
        # Each term is reparameterised on its own, so a large map is nearly all zeros.
        self.map: Any = sp.csr_array(matrix) if len(matrix) >= 100 else matrix
        return 0.0

    def _value(self, values: Floats) -> float:
        coef = self.map @ values
        if not np.array_equal(coef, self.coef):
            with np.errstate(all="ignore"):  # mgcv halves a step that overflows
                self.point = self.likelihood.at(coef)
            self.coef = coef
        return self.point.value

    def _gradient(self, _: Floats) -> Any:
        return self.map.T @ self.point.gradient

    def _hessian(self, _: Floats) -> Floats:
        if not self.point.information.any():  # gam would try to correct it without end
            raise ModelError(
                "Every set has a member with a fitted probability of 1, so the model has no "
                "information. Check the offsets and the sampling probabilities, or remove the term "
                "that separates cases from controls."
            )
        return -_congruence(self.map.T, self.point.information)

    def _directions(self, values: Floats) -> int:
        self.d_beta = self.map @ values.reshape(self.map.shape[1], -1, order="F")
        self.slopes = self.point.slopes(self.d_beta)
        self.on_step()
        return len(self.slopes)

    def _slope(self, values: Floats) -> Floats:
        return -_congruence(self.map.T, self.slopes[int(values[0]) - 1])

    def _traces(self, values: Floats) -> Floats:
        size = self.map.shape[1]
        columns = values.reshape(size, -1, order="F")
        inverse = _congruence(self.map, columns[:, :size]).T
        return -self.point.traces(self.d_beta, inverse, self.map @ columns[:, size:])


def _congruence(outer: Any, symmetric: Floats) -> Floats:
    """Return outer @ symmetric @ outer', in R's order of the elements."""
    product: Floats = outer @ (outer @ symmetric).T
    return product.T


def _clear_gain(solution: Solution) -> float:
    """A fall of the score that is well beyond the tolerance of gam's search, a relative 1e-6."""
    return 0.01 + 1e-5 * abs(solution.criterion)


def _descended(solution: Solution, smoothing: Floats, score: float) -> bool:
    """Whether the solution looks like the end of a descent from a start with this score."""
    curvature = np.abs(solution.curvature.diagonal())
    stayed = np.abs(np.log(solution.smoothing / smoothing)) < 2 * _STEP
    never_moved = stayed & (curvature < _LEVEL)
    too_far = curvature < _FLATTEST * abs(solution.criterion)
    return solution.criterion < score + _clear_gain(solution) and not (never_moved | too_far).any()


def _lower_smoothing(
    design: Design, likelihood: AnyLikelihood, solution: Solution, rise: float
) -> Floats | None:
    """Return smaller smoothing parameters with a clearly lower score, if there are any.

    Each one in which the score is flat is lowered, until the score has risen by `rise`. The
    log-likelihood is taken as quadratic, so that a step needs no pass through the rows.
    """
    flat = solution.curvature.diagonal() < _FLAT
    if not flat.any():
        return None
    coef = solution.coef
    information = solution.inference.covariance.dense().information
    gradient = likelihood.at(coef).gradient

    def score(log_sp: Floats) -> float:
        """The score of `Criterion`, up to a constant."""
        with suppress(np.linalg.LinAlgError):
            penalty = design.total_penalty(np.exp(log_sp))
            factor = cholesky(information + penalty, lower=True)
            step = solve_triangular(factor, gradient - penalty @ coef, lower=True)
            log_det = penalty_determinant(design, np.exp(log_sp))[0]
            twice = coef @ penalty @ coef - step @ step - log_det
            return float(twice / 2 + np.log(factor.diagonal()).sum())
        return np.inf

    best = np.log(solution.smoothing)
    first = score(best)
    lowest = first
    for direction in _directions(design, flat):
        origin = best
        for count in range(1, _MOST_STEPS + 1):
            trial = origin - count * _STEP * direction
            if (value := score(trial)) > lowest + rise:
                break
            if value < lowest - _ROUNDING:
                best = trial
                lowest = value
    return np.exp(best) if lowest < first - _clear_gain(solution) else None


def _directions(design: Design, flat: Bools) -> list[Floats]:
    """The flat parameters of each tensor product together, and then each one on its own."""
    term = np.repeat(np.arange(len(design.parts)), [len(part.ranks) for part in design.parts])
    together = [1.0 * (flat & (term == i)) for i in np.unique(term)]
    return [x for x in together if x.sum() > 1] + list(np.eye(len(flat))[flat])
