"""A fit from top to bottom.

1. Terms: read the formula, and refuse what the engine cannot fit.
2. Draw: take the table's controls as they are, or draw new ones from a pilot (`drawing.py`), which
   is the model of the previous round (`pilot.py`).
3. Design: learn each term's basis or levels (`design/`).
4. Solve: find the coefficients and the smoothing parameters (`solving.py`), and the decays
   (`decays.py`).
5. Repeat: with adaptive controls, go back to 2 until the estimates settle. `effort.py` says how far
   they have moved, and whether they need more controls or larger pools.
6. Infer: follow the likelihood along each decay. A `Fit` computes its standard errors when asked.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from tqdm import tqdm

from remgof_r.design.building import build_design
from remgof_r.design.decays import estimated_calls, term_at
from remgof_r.design.design import Design, Part
from remgof_r.design.formula import RANDOM, Term
from remgof_r.design.resolving import model_terms, split_for_terms
from remgof_r.engines.choice import FOR_TRIALS, EngineName, choose_engine, needs_one_control
from remgof_r.engines.solution import Method, OnStep, Start
from remgof_r.errors import ModelError, warn
from remgof_r.events.log import Events
from remgof_r.fitting.decays import estimate_decays, first_decays, thetas_of, with_intervals
from remgof_r.fitting.drawing import ControlDrawer, check_covariates, new_drawer
from remgof_r.fitting.effort import POOL, Effort, change_from, whole_log_likelihood
from remgof_r.fitting.pilot import Pilot, design_on, most_levels, reference_parts, ridge_pilot
from remgof_r.fitting.solving import Refit, at_lowest_minimum, fit_design, start_from
from remgof_r.likelihood.store import AUTO, Place, Store
from remgof_r.parallel import one_thread
from remgof_r.results.decays import theta_errors
from remgof_r.results.fit import Adaptation, Fit
from remgof_r.results.time_scales import naming_time_scales
from remgof_r.risk.population import PoolErrors
from remgof_r.table.sampling import redraw, table_of
from remgof_r.table.scope import warn_if_one_sided
from remgof_r.table.table import CaseControl

MOST_ROUNDS = 15  # on all events
_MOST_FAILURES = 3
_EARLY_EVENTS = 6_000  # on a long log, the first rounds use about so many events
_EARLY_ROUNDS = 5
_EARLY_POOL = 50
_WARM_EVENTS = 10_000  # a shorter log starts each round from gam's own smoothing parameters
_MIXED = 0.1  # while the estimates move fast, this share of the controls does not follow them
# Changes between two rounds, in standard errors.
_FAST = 10
_NEAR = 3
_SETTLED = 1
# Searches of the decays on a grid: in the first round, and once the controls follow a model.
_GRIDS = 2

_Solve = Callable[[CaseControl, Design, Start | None], Fit]


def fit(
    formula: str,
    data: CaseControl | Events,
    *,
    method: Method = "REML",
    engine: EngineName = "auto",
    progress: bool = False,
    store: Place = "auto",
    n_jobs: int | None = -1,
) -> Fit:
    """Fit a relational event model by its partial likelihood, with mgcv's `gam`.

    Parameters
    ----------
    formula : str
        Terms joined by ``+``: a covariate or statistic, ``s(x)``, ``tv(x)``, ``re(group)``,
        ``te(x, z)`` or ``offset(x)``. There is no response. Only a model of rates has an intercept,
        and always has one; "1" is the model without another term. ``s(x, by=team)`` has
        one curve for each label, ``re(actor)`` adds the effects of both ends of a dyad, and
        ``re(group, every=30)`` has one effect for each level and period. A statistic can have
        ``rate="estimate"`` or ``half_life="estimate"``: see `Fit.decays`.
        As in R, ``x:z`` is a product, and ``x * z`` is ``x + z + x:z``.
    data : Events or CaseControl
        A log, which is the same as ``sample(events)`` with a fixed seed. Or a table from `sample`
        or `CaseControl.from_frame`.
    method : {"REML", "ML", "GCV"}
        How mgcv chooses the smoothing parameters. The last two need one control for each event, so
        on a default table they take one adaptive control. "GCV" is mgcv's ``GCV.Cp``, which for
        this likelihood is UBRE.
    engine : {"auto", "structured", "binomial", "iterative"}
        "binomial" is ``gam(family=binomial)`` on the dense design. "structured" runs the same
        `gam` with REML much faster, for any number of controls. "iterative" solves the same REML
        equations without `gam`, for up to a million random-effect levels. "auto" takes
        "structured" where possible, and "iterative" from 1,000 levels on.
    progress : bool
        Count the steps of the search, or the rounds of adaptive controls, on standard error.
    store : {"auto", "memory", "disk"} or dask.distributed.Client
        Where the rows are during the fit and its tests. With "memory", "disk" or a client, the
        structured engine keeps only the covariates, in chunks, and sums over the chunks. All three
        give the same results. "auto" holds a design of up to 100 million cells as one matrix,
        which is faster; it puts a larger one in chunks, on disk if they need more than 1 GB.
    n_jobs : int, optional
        The number of threads that work on chunks in this process; -1 is one for each core, and
        None follows `joblib.parallel_config`. It does not change the results, and has no effect
        on a design that is one matrix.

    Returns
    -------
    Fit
        The fitted model.

    Raises
    ------
    FormulaError
        If the formula is malformed or names something unknown.
    DataError
        If a covariate has missing or infinite values, or cannot be computed for adaptive controls.
        If the disk has no room for the chunks.
    ModelError
        If a term is the same for cases and controls, terms are collinear, a term separates cases
        from controls, the model is too large, or mgcv fails on it.
    RError
        If R or mgcv is missing.

    Notes
    -----
    The log hazard of a row is eta = x' beta + offset, plus a baseline that cancels within each set.
    The coefficients beta maximise

        sum over sets of (eta_case - log sum_k exp(eta_k)) - beta' S beta / 2,

    where k runs over the set's members. S is the sum of the penalties of the smooth and random
    terms, each multiplied by its smoothing parameter. With one control, this is a logistic
    regression without intercept on the differences between case and control.

    The iterative engine uses mgcv's bases and penalties. It solves its equations by conjugate
    gradients, and estimates traces with fixed random probes, so results repeat exactly. The summary
    gives the error from the probes.

    With adaptive controls or base points, the fit is repeated. Each round draws the controls in
    proportion to exp(eta) of the previous round, and gives every member the offset -eta. The
    rounds stop when no term moves by more than one standard error. They take more controls if a
    variance needs them. The result estimates the fit on the whole risk sets, also if the model is
    wrong. It depends on the table's seed, and `Fit.data` is the last draw.

    References
    ----------
    - Boschi, M. and Wit, E. C. (2024). Goodness of fit of relational event models.
      arXiv:2407.08599.
    - Borgan, Ø., Goldstein, L. and Langholz, B. (1995). Methods for the analysis of sampled cohort
      data in the Cox proportional hazards model. *The Annals of Statistics* 23, 1749-1778.
    - Wood, S. N. (2011). Fast stable restricted maximum likelihood and marginal likelihood
      estimation of semiparametric generalized linear models. *Journal of the Royal Statistical
      Society (B)* 73, 3-36.
    - Wood, S. N., Pya, N. and Säfken, B. (2016). Smoothing parameter and model selection for
      general smooth models. *Journal of the American Statistical Association* 111, 1548-1575.

    Examples
    --------
    >>> import remgof_r as rg
    >>> events = rg.simulate({"reciprocity()": 2.0}, actors=20, n_events=2000, rng=1)
    >>> fit = rg.fit("reciprocity()", events)
    >>> bool(abs(fit.coef[0] - 2.0) < 0.5)
    True
    """
    table = table_of(data)
    model = fit_table(formula, table, method, engine, progress, Store(store, n_jobs))
    terms = model.design.terms
    warn_if_one_sided(table.scope, dict.fromkeys(x for term in terms for x in term.expressions))
    warn(*model.warnings)
    return model


def fit_table(
    formula: str,
    table: CaseControl,
    method: Method,
    engine: str,
    progress: bool = False,
    store: Store = AUTO,
) -> Fit:
    """Fit a model to any table. The caller issues its warnings."""
    if needs_one_control(model_terms(formula, table), method, engine):
        table = adaptive_if_default(table)
    fit_with = _fit_in_rounds if table.is_adaptive else fit_as_drawn
    return with_intervals(fit_with(formula, table, method, engine, progress, store))


def adaptive_if_default(table: CaseControl) -> CaseControl:
    """Replace the whole risk sets by adaptive controls, unless the user asked for all."""
    plan = table.plan
    if plan is None or not plan.default_controls or table.is_adaptive:
        return table
    return redraw(replace(table, plan=plan.with_default_controls(may_list=False)), table.seed)


def fit_as_drawn(
    formula: str,
    table: CaseControl,
    method: Method,
    engine: str,
    progress: bool = False,
    store: Store = AUTO,
    bases: Sequence[Part] = (),
) -> Fit:
    """Fit the model to the table's controls as they are."""
    terms = model_terms(formula, table)
    decays = first_decays(terms, table)
    table = split_for_terms(terms, table)
    engine = choose_engine(terms, table.outcome, method, engine)
    store.check_engine(engine)
    solve = partial(
        fit_design, formula, table, method=method, engine=engine, progress=progress, store=store
    )
    with naming_time_scales(terms, table):
        with one_thread():
            design = build_design([term_at(term, decays) for term in terms], table, bases)
        model = solve(design, None)
        if decays:
            model = estimate_decays(replace(model, fitted_decays=decays), solve)
        # A search over models compares many, so it does without the costly second look.
        return model if engine == FOR_TRIALS else at_lowest_minimum(model, solve)


def _fit_in_rounds(
    formula: str, table: CaseControl, method: Method, engine: str, progress: bool, store: Store
) -> Fit:
    """Fit the model to controls that it draws itself."""
    terms = model_terms(formula, table)
    plan = table.required_plan()
    is_binomial = needs_one_control(terms, method, engine)
    draws_one = is_binomial and plan.default_controls
    engine = choose_engine(terms, table.outcome, method, engine, draws_one)
    store.check_engine(engine)
    check_covariates(table)
    solve = partial(fit_design, formula, method=method, engine=engine, progress=False, store=store)
    bar = tqdm(desc="adaptive controls", unit=" rounds", disable=not progress, leave=False)
    with bar, naming_time_scales(terms, table):
        rounds = _Rounds(terms, table, bar.update)
        if not is_binomial:
            return rounds.repeat(solve)
        # The binomial engine is slow, so it fits only one more round.
        rounds.repeat(partial(solve, method="REML", engine="auto"))
        return rounds.as_logistic_regression(solve)


class _Rounds:
    """The state of one adaptive fit. It depends on the table's seed, and not on its controls.

    If m controls come from the model with the coefficients b, the expected score at b is
    m / (m + 1) times that of the whole risk sets, whether or not the model is correct. So the fixed
    point of the rounds is the estimate of the whole risk sets, apart from Monte Carlo error.
    """

    last_draw: tuple[CaseControl, PoolErrors]

    def __init__(self, terms: Sequence[Term], table: CaseControl, on_round: OnStep) -> None:
        rng = np.random.default_rng(np.random.SeedSequence(table.seed, spawn_key=(1,)))
        self.drawer = new_drawer(table, rng)
        table = self.drawer.table
        self.on_round = on_round
        self.decays = first_decays(terms, table)
        self.grids_left = _GRIDS
        self.terms = [term_at(term, self.decays) for term in terms]
        self.reference = reference_parts(self.terms, table)
        controls = cast(int, self.drawer.plan.sampler.controls)
        self.early_effort = Effort(table.outcome.n_events, controls, _EARLY_POOL)
        self.effort = self.early_effort.for_levels(most_levels(self.terms, self.reference))
        self.pilot: Pilot | None = None
        self.count = 0
        self.change = np.array([np.inf])  # of each term in the last round, in standard errors
        self.mixed = _MIXED
        self.warnings: list[str] = []

    def repeat(self, solve: _Solve) -> Fit:
        """Run rounds until one settles and had enough controls and pools. Return its fit."""
        if self.effort.n_events >= 3 * _EARLY_EVENTS:
            self.approach(solve, self.drawer.for_part(_EARLY_EVENTS))
        failures = 0
        last = self.count + MOST_ROUNDS
        while True:
            is_last = self.count + 1 >= last
            if is_last:
                self.mixed = 0
            # Only controls that all follow a model can give the result. Others need little effort.
            can_finish = self.pilot is not None and not self.mixed
            effort = self.effort if can_finish or failures else self.early_effort
            try:
                model, errors = self.round(solve, self.drawer, effort)
            except ModelError:
                failures += 1
                if failures > _MOST_FAILURES or self.pilot is None:
                    raise
                # The dyads that end a separation may be rare.
                self.effort = self.effort.with_pools_times(2)
                continue
            if not can_finish:
                continue
            needed, self.warnings = effort.review(model, errors, self.drawer)
            # Two rounds differ by sqrt(2 / m) standard errors through Monte Carlo error alone.
            is_settled = self.change.max() <= _SETTLED * max(1, 2.2 * np.sqrt(2 / effort.controls))
            if is_last or (is_settled and needed == effort):
                break
            if self.change.max() < 2 * _FAST:  # far from the estimates, the needs say little
                self.effort = needed
        if not is_settled:
            self.warnings.insert(
                0,
                f"The adaptive controls did not settle in {self.count} rounds: in the last, "
                f"{model.design.labels[self.change.argmax()]} moved by {self.change.max():.1f} "
                "standard errors. The estimates are not those of the whole risk set. Draw more "
                f"controls, such as controls={max(50, 2 * effort.controls)}, or make extreme "
                "covariates milder, as with log1p.",
            )
        return self.finished(model, errors)

    def approach(self, solve: _Solve, drawer: ControlDrawer) -> None:
        """Get near the estimates on a part of the events. A failure may be due to their number."""
        with suppress(ModelError):
            for _ in range(_EARLY_ROUNDS):
                if self.mixed:
                    self.round(solve, drawer, self.early_effort)
                else:
                    self.round(solve, drawer, replace(self.early_effort, pool_size=POOL))
                    if self.change.max() < _NEAR:
                        break

    def as_logistic_regression(self, solve: _Solve) -> Fit:
        """Fit once more, on as many controls as the binomial engine takes."""
        controls = self.drawer.for_logistic_regression(self.early_effort.controls)
        self.mixed = 0
        table, errors = self.last_draw
        if errors.controls == controls:  # a new draw would only give another Monte Carlo error
            return self.finished(self.fit_to(table, solve, self.effort), errors)
        model, errors = self.round(solve, self.drawer, replace(self.effort, controls=controls))
        return self.finished(model, errors)

    def round(self, solve: _Solve, drawer: ControlDrawer, effort: Effort) -> tuple[Fit, PoolErrors]:
        """Draw from the pilot, and fit."""
        with one_thread():
            self.last_draw = drawer.draw(self.pilot, effort.pool_size, effort.controls, self.mixed)
        self.count += 1
        table, errors = self.last_draw
        return self.fit_to(table, solve, effort), errors

    def fit_to(self, table: CaseControl, solve: _Solve, effort: Effort) -> Fit:
        """Build the design, and solve. The fit is the next pilot."""
        pilot = self.pilot
        with one_thread():
            design = design_on(self.terms, table, self.reference)
        refit = partial(solve, table)
        start = None if pilot is None else pilot.start_for(design)
        if start is not None and effort.n_events <= _WARM_EVENTS:
            start = start_from(design, start.coef)
        try:
            model = refit(design, start)
        except ModelError:  # such as a term that separates the cases from these controls
            self.pilot = ridge_pilot(design, table)
            self.change = np.array([np.inf])
            self.mixed = _MIXED
            raise
        if pilot is not None:
            if not self.mixed:
                model = at_lowest_minimum(model, refit)
            self.change = change_from(pilot, model, effort.controls)
        if self.decays:
            model = self.move_decays(replace(model, fitted_decays=self.decays), refit)
        self.pilot = Pilot.of(model)
        if self.change.max() < _FAST or self.count >= _EARLY_ROUNDS:
            self.mixed = 0
        self.on_round()
        return model

    def move_decays(self, model: Fit, refit: Refit) -> Fit:
        """Estimate the decays on this round's controls. Their moves count as changes."""
        on_grid = self.grids_left == _GRIDS or (self.grids_left > 0 and not self.mixed)
        before = thetas_of(model)
        model = estimate_decays(model, refit, on_grid, tolerance=2 if self.mixed else 0.3)
        self.grids_left -= on_grid
        parts = model.design.parts
        moved = np.max(np.abs(thetas_of(model) - before) / theta_errors(model))
        changes = [moved if estimated_calls([part.term]) else 0 for part in parts]
        self.change = np.maximum(self.change, changes)
        self.decays = model.fitted_decays
        self.terms = [term_at(term, self.decays) for term in self.terms]
        # The basis of a smooth changes with its decay, so it now comes from the drawn rows.
        levels = [part for part in self.reference if part.term.kind == RANDOM]
        self.reference = (*levels, *(part for part in parts if part.spline))
        return model

    def finished(self, model: Fit, errors: PoolErrors) -> Fit:
        """Record what the last draw says of the whole risk sets."""
        value, error = whole_log_likelihood(model, errors, self.drawer)
        sets = model.data.outcome
        pool_noise = np.add.reduceat(errors.excess, sets.start[:-1]) / sets.sizes
        adaptation = Adaptation(
            rounds=self.count,
            pool_size=self.effort.pool_size if errors.excess.any() else None,
            log_likelihood=value,
            log_likelihood_error=error,
            noise=1 / (errors.controls + 1) + pool_noise,
            warnings=tuple(self.warnings),
        )
        return replace(model, adaptation=adaptation)
