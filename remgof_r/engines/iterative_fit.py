"""The iterative engine: a fit without `gam`, and inference without a square matrix over levels.

Once the levels are integrated out, the core is a small model of its own, to which the inference
of `solution.py` applies.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse as sp
from scipy.special import gammaincc

from remgof_r.arrays import Floats, chunks
from remgof_r.design.building import MAX_COEFFICIENTS
from remgof_r.design.design import Design
from remgof_r.design.formula import RANDOM
from remgof_r.design.matrix import MixedMatrix
from remgof_r.engines.criterion import Criterion
from remgof_r.engines.probes import (
    COEFFICIENT_ERROR,
    SMOOTHING_ERROR,
    ProbedCriterion,
    Probes,
    rough_search,
    search,
)
from remgof_r.engines.solution import (
    DenseCovariance,
    Inference,
    OnStep,
    Precision,
    ProbeErrors,
    Solution,
    Start,
    checked_start,
    infer,
)
from remgof_r.engines.system import BATCH, CoreAndLevels, Inverse, System
from remgof_r.errors import ModelError
from remgof_r.likelihood.checks import check_finite, check_overlap, flat_information
from remgof_r.likelihood.chunks import AnyLikelihood, AnyPoint
from remgof_r.likelihood.information import (
    Expected,
    Information,
    ScoreCovariance,
    Square,
    drawn_scores,
)
from remgof_r.likelihood.likelihood import Point, total
from remgof_r.likelihood.mode import find_first_mode, find_mode
from remgof_r.parallel import one_thread

SMALL_MODEL = 300  # with no more levels, inference and tests use dense matrices, as after gam
DRAWS = 256  # more variances of levels than this are estimated, from this many draws
_NULL_DRAWS = 64  # for the test of a variance
_FEW_DRAWS = 8  # for a mean over many levels, and for a first look at that test
_BEYOND_DOUBT = 1e-200  # a p-value that needs no more draws
_MAX_CORE_CELLS = 100_000_000  # levels times other coefficients
_NIL_EDF = 1e-3  # below this, the error of the solves could make an edf negative
_TOLERANCE = 1e-6  # of conjugate gradients
_DRAW_TOLERANCE = 1e-3
_SEED = 20_180_027


def solve_iteratively(
    design: Design,
    likelihood: AnyLikelihood,
    on_step: OnStep,
    start: Start | None,
    precision: Precision,
) -> Solution:
    """Check that the model can be estimated, and fit it by REML."""
    levels = sum(design.level_counts)
    if levels * (design.width - levels) > _MAX_CORE_CELLS:
        raise ModelError(
            f"The model has {levels:,} random-effect levels and {design.width - levels:,} other "
            f"coefficients; the limit for their product is {_MAX_CORE_CELLS:,}. Lower k, or enter "
            "a grouping as a random effect, re(group)."
        )
    information = flat_information(design, likelihood)
    coef, smoothing = checked_start(design, information, start)
    solver_at = partial(System, CoreAndLevels(design, likelihood.flat()))
    mode = find_first_mode(likelihood, design.sparse_penalty(smoothing), coef, solver_at)
    check_finite(design, mode, information)

    def first() -> ProbedCriterion:
        return ProbedCriterion(Probes(design), np.log(smoothing), mode.checked())

    return _searched(first, information, on_step, precision != "full")


def _searched(
    first: Callable[[], ProbedCriterion], information: Square, on_step: OnStep, is_rough: bool
) -> Solution:
    """Search from `first`, and add the inference."""
    try:
        optimum = (rough_search if is_rough else search)(first(), on_step)
    except np.linalg.LinAlgError as error:
        raise ModelError(
            f"The iterative engine could not fit this model. {error} Some terms are nearly "
            "collinear, or nearly separate cases from controls. Remove a term, lower k, or draw "
            "more controls."
        ) from error
    here, curvature, steps, converged, errors, last_step = optimum
    design = here.probes.design
    likelihood = here.mode.point.likelihood
    coef = here.mode.predicted(here.d_beta, last_step)
    check_overlap(design, likelihood, coef, information)

    smoothing = np.exp(here.log_sp + last_step)
    point = likelihood.at(coef)
    if design.is_level.sum() > SMALL_MODEL:
        factored = Factored(design, point, smoothing)
        factored.split = here.system.split  # so that the nestings are searched only once
        if is_rough:
            factored.inverse = here.inverse
            factored.tolerance = _DRAW_TOLERANCE
        inference = _infer_by_solves(factored, here, curvature)
    else:
        if design.penalised and not is_rough:
            with suppress(np.linalg.LinAlgError):  # the search's Hessian then has to do
                curvature = Criterion.at(design, likelihood, here.log_sp, coef).derivatives[1]
        inference = infer(design, coef, smoothing, curvature, point.information, "REML")
    return Solution(
        coef=coef,
        smoothing=smoothing,
        criterion=np.nan,
        curvature=curvature,
        iterations=steps,
        converged=converged,
        warnings=(),
        inference=inference,
        notes=_too_few_probes(errors),
        probes=errors,
        finish=partial(_searched, lambda: here, information, on_step, False) if is_rough else None,
    )


def _too_few_probes(errors: ProbeErrors) -> tuple[str, ...]:
    if errors.smoothing <= 2 * SMOOTHING_ERROR and errors.coefficients <= 2 * COEFFICIENT_ERROR:
        return ()
    largest = max(errors.smoothing, errors.coefficients)
    return (
        f"With {errors.count} probes, the estimates may be {largest:.2f} standard errors from the "
        "exact REML estimates. Draw more controls, or remove a random effect.",
    )


def _infer_by_solves(factored: Factored, here: ProbedCriterion, curvature: Floats) -> Inference:
    """Derive the degrees of freedom. `edf1` is not computed for the levels.

    The random effects' part of `_correction` in `solution.py` takes the levels as independent in
    V2. A level with the edf e then adds e (1 - e)^2 / 4 times the variance of its rho, and
    e (1 - e) to the limit of the correction.
    """
    design = factored.design
    system = here.system
    random = here.probes.is_random
    terms = [at for part, at in design.blocks() if part.term.kind == RANDOM]
    edf = system.split.spread(here.level_edf())
    # The edf of each level if all other coefficients were known.
    alone = system.split.spread(1 - system.ridge / system.level_diagonal)
    for at in terms:
        if edf[at].sum() < _NIL_EDF:
            edf[at] = alone[at]

    hessian = here.with_gradient(curvature)[np.ix_(random, random)]
    d_beta = here.d_beta[:, random]
    correction = np.vdot(np.linalg.pinv(hessian), d_beta.T @ (system.information @ d_beta))
    variances = np.linalg.inv(hessian + 0.1 * np.eye(len(hessian))).diagonal()
    limit = 0.0
    for at, variance in zip(terms, variances, strict=True):
        e = alone[at] * np.clip(edf[at].sum() / (alone[at].sum() or 1), 0, 1)
        correction += variance * np.sum(e * (1 - e) ** 2) / 4
        limit += np.sum(e * (1 - e))
    df = edf.sum() + min(correction, limit)

    edf1 = np.full(design.width, np.nan)
    core = system.split.core
    if len(core):
        of_core = infer(
            _core_of(design),
            here.coef[core],
            factored.smoothing[~random],
            curvature[np.ix_(~random, ~random)],
            here.inverse.marginal_information,
            "REML",
            spare=max(limit - correction, 0),
        )
        edf[core] = of_core.edf
        edf1[core] = of_core.edf1
        df += of_core.df
    return Inference(IterativeCovariance(factored), edf, edf1, float(df))


def _core_of(design: Design) -> Design:
    """The design without its random effects."""
    return Design(tuple(part for part in design.parts if part.term.kind != RANDOM), ())


class Factored:
    """Holds the `Inverse` at the estimates, and computes it when it is first needed."""

    def __init__(self, design: Design, point: AnyPoint, smoothing: Floats) -> None:
        self.design = design
        self.point = point
        self.smoothing = smoothing
        self.tolerance = _TOLERANCE  # of products with the inverse

    @cached_property
    def split(self) -> CoreAndLevels:
        """The core and the levels."""
        return CoreAndLevels(self.design, self.point)

    @property
    def level_penalty(self) -> Floats:
        """The diagonal of the penalty on the levels, and 0 on the core."""
        penalty = self.design.sparse_penalty(self.smoothing)
        return np.asarray(penalty.diagonal() * self.design.is_level)

    @cached_property
    def inverse(self) -> Inverse:
        """A^-1. It does not depend on the search, so a saved fit gives the same."""
        with one_thread():
            system = System(self.split, self.point, self.design.sparse_penalty(self.smoothing))
            return Inverse(system, _TOLERANCE)


@dataclass(frozen=True, eq=False)
class IterativeCovariance:
    """A `Covariance`: V = A^-1, or V (`middle` + S) V, where S counts only if `penalised`."""

    factored: Factored
    middle: ScoreCovariance | None = None
    penalised: bool = True
    n_draws: int = DRAWS

    is_dense = False

    @property
    def information(self) -> Square:
        """See `Covariance`."""
        return Information(self.factored.point)

    def for_means(self) -> IterativeCovariance:
        """See `Covariance`."""
        return replace(self, n_draws=_FEW_DRAWS)

    def for_model(self, design: Design, point: AnyPoint, smoothing: Floats) -> IterativeCovariance:
        """See `Covariance`."""
        return IterativeCovariance(Factored(design, point, smoothing))

    def around(
        self, point: AnyPoint, middle: ScoreCovariance, penalised: bool
    ) -> IterativeCovariance:
        """See `Covariance`."""
        return replace(self, middle=middle, penalised=penalised)

    def times(self, values: Floats) -> Floats:
        """Multiply by V."""
        with one_thread():
            columns = values.reshape(len(values), -1)
            solved = self.factored.inverse.times(columns, self.factored.tolerance)
        return solved.reshape(values.shape)

    def block(self, columns: slice) -> Floats:
        """See `Covariance`."""
        return self._exact(columns, np.eye(columns.stop - columns.start))

    def variances(self, columns: slice, matrix: Any) -> Floats:
        """See `Covariance`."""
        if not self.factored.design.is_level[columns].any():  # a term of the core has few columns
            return DenseCovariance.quadratic(matrix, self.block(columns))
        if matrix.shape[0] <= DRAWS:
            pieces = (
                sp.csr_array(matrix[rows]).toarray() for rows in chunks(matrix.shape[0], BATCH)
            )
            return np.concatenate([self._exact(columns, x).diagonal() for x in pieces])
        if np.diff(matrix.indptr).max() <= 1:  # each row is a single level
            return np.asarray(matrix.power(2) @ self._diagonal[columns])
        with one_thread():
            squares = (
                np.sum((matrix @ x[columns]) ** 2, axis=1) for _, x in self.draws(self.n_draws)
            )
            return np.asarray(sum(squares) / self.n_draws)

    def _exact(self, columns: slice, matrix: Floats) -> Floats:
        """The covariance of `matrix` times these coefficients."""
        right = np.zeros((self.factored.design.width, len(matrix)))
        right[columns] = matrix.T
        solved = self.times(right)
        if self.middle is None:
            return right.T @ solved
        middle = self.middle
        penalty = self.factored.inverse.system.penalty
        cov = total(
            self.factored.point.each(lambda x: partial(_between, middle.of_sets(x), solved))
        )
        return cov + solved.T @ (penalty @ solved) if self.penalised else cov

    @cached_property
    def _diagonal(self) -> Floats:
        """Estimate the variance of each level. The core's entries are not used.

        Under V, a level given all others has the variance 1 / A_jj. Only the variance of that
        conditional mean needs the draws (Sidén, Lindgren, Bolin and Villani 2018).
        """
        system = self.factored.inverse.system
        conditional = system.split.spread(1 / system.level_diagonal)
        if self.middle is not None:  # that holds only for V itself
            conditional[:] = 0
        with one_thread():
            means = (x - conditional[:, None] * b for b, x in self.draws(self.n_draws))
            squares = sum(np.sum(x**2, axis=1) for x in means)
            return np.asarray(conditional + squares / self.n_draws)

    def draws(self, count: int, without: slice = slice(0)) -> Iterator[tuple[Floats, Floats]]:
        """Yield batches of b and x = V b, where x has this covariance. The seed is fixed.

        The penalty on the columns `without` adds nothing to b.
        """
        point = self.factored.point
        inverse = self.factored.inverse
        middle = self.middle or Expected(np.ones(len(point.likelihood)))
        rng = np.random.default_rng(_SEED)
        values, vectors = np.linalg.eigh(inverse.system.core_penalty)
        core_root = vectors * np.sqrt(np.maximum(values, 0))
        level_root = np.sqrt(inverse.system.ridge)
        for batch in chunks(count, BATCH):
            size = batch.stop - batch.start
            right = drawn_scores(middle, point, rng, size)
            if self.penalised:
                prior = inverse.system.split.spread(
                    level_root[:, None] * rng.standard_normal((len(level_root), size)),
                    core_root @ rng.standard_normal((len(core_root), size)),
                )
                prior[without] = 0
                right += prior
            yield right, inverse.times(right, _DRAW_TOLERANCE)

    def dense(self) -> DenseCovariance:
        """See `Covariance`."""
        if (width := self.factored.design.width) > MAX_COEFFICIENTS:
            raise ModelError(
                f"The model has {width:,} coefficients, so this square matrix would need "
                f"{8 * width**2 / 1e9:,.1f} GB; the limit is {MAX_COEFFICIENTS:,} coefficients. "
                "tidy() gives the standard errors of the linear terms, and effect(term) those of a "
                "curve or of the levels. effect(term, at, reference=) gives that of a difference."
            )
        return self._dense

    @cached_property
    def _dense(self) -> DenseCovariance:
        point = self.factored.point
        plain = DenseCovariance.for_model(self.factored.design, point, self.factored.smoothing)
        return plain if self.middle is None else plain.around(point, self.middle, self.penalised)

    def reml_score(self, design: Design, solution: Solution, point: AnyPoint) -> ProbedCriterion:
        """See `Covariance`."""
        split = self.factored.split
        penalty = design.sparse_penalty(solution.smoothing)
        mode = find_mode(point.likelihood, penalty, solution.coef, partial(System, split))
        return ProbedCriterion(Probes(design), np.log(solution.smoothing), mode)

    def p_values(self, design: Design, solution: Solution) -> Floats:
        """Test the core's terms as after `gam`, and each random effect by draws."""
        is_random = np.array([part.term.kind == RANDOM for part in design.parts])
        p_values = np.empty(len(design.parts))
        core = self.factored.split.core
        if len(core):
            system = self.factored.inverse.system
            factor = self.factored.inverse.factor[core]
            dense = DenseCovariance(system.core_information, system.core_penalty, factor @ factor.T)
            inference = solution.inference
            of_core = replace(
                solution,
                coef=solution.coef[core],
                smoothing=solution.smoothing[[p.term.kind != RANDOM for p, _ in design.penalised]],
                inference=Inference(dense, inference.edf[core], inference.edf1[core], np.nan),
            )
            p_values[~is_random] = dense.p_values(_core_of(design), of_core)
        for i in np.flatnonzero(is_random):
            p_values[i] = self.levels_p_value(solution.coef, design.slices[i])
        return p_values

    def levels_p_value(self, coef: Floats, columns: slice) -> float:
        """Compare b' A b of the levels with its distribution if their true effects are 0.

        A is the information plus the penalty, as in mgcv's test. It keeps the many levels without
        events from hiding the others. The null is a gamma distribution with the mean and variance
        of draws x. That variance is twice the mean of (x_a' A x_b)^2 over different draws.
        """
        for count in (_FEW_DRAWS, _NULL_DRAWS):
            values = np.zeros((len(coef), count + 1))
            values[columns, 0] = coef[columns]
            with one_thread():
                draws = self.draws(count, without=columns)
                values[columns, 1:] = np.hstack([x[columns] for _, x in draws])
                products = values.T @ self.factored.inverse.system.times(values)
            null = products[1:, 1:]
            mean = null.diagonal().mean()
            variance = 2 * np.mean(null[np.triu_indices(count, 1)] ** 2) * (1 + 1 / count)
            p_value = float(gammaincc(mean**2 / variance, products[0, 0] * mean / variance))
            if p_value < _BEYOND_DOUBT:
                break
        return p_value


def _between(middle: ScoreCovariance, solved: Floats, point: Point) -> Floats:
    """Return solved' `middle` solved, for one chunk."""
    moves = MixedMatrix.of(point.likelihood.differences.dot(solved))
    return middle.matrix(point.with_columns(moves))
