"""A fit from top to bottom.

1. Terms: read the formula, and refuse what the engine cannot fit.
2. Draw: take the table's controls as they are, or draw new ones from a pilot (`drawing.py`), which
   is the model of the previous round (`pilot.py`).
3. Design: learn each term's basis or levels (`design/`).
4. Solve: find the coefficients and the smoothing parameters (`solving.py`), and the decays
   (`decays.py`).
5. Repeat: with adaptive controls, go back to 2 until the estimates settle (`rounds.py`).
   `effort.py` says how far they have moved, and whether they need more controls or larger pools.
6. Infer: follow the likelihood along each decay. A `Fit` computes its standard errors when asked.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from remgof_r.design.building import build_design
from remgof_r.design.decays import term_at
from remgof_r.design.design import Part
from remgof_r.design.resolving import model_terms, split_for_terms
from remgof_r.engines.choice import FOR_TRIALS, EngineName, choose_engine, needs_one_control
from remgof_r.engines.solution import Method
from remgof_r.errors import warn
from remgof_r.events.log import Events
from remgof_r.fitting.decays import estimate_decays, first_decays, with_intervals
from remgof_r.fitting.drawing import check_covariates
from remgof_r.fitting.rounds import Rounds
from remgof_r.fitting.solving import at_lowest_minimum, fit_design
from remgof_r.fitting.stretches import compute_statistics
from remgof_r.likelihood.store import AUTO, Place, Store
from remgof_r.parallel import one_thread
from remgof_r.progress import with_progress
from remgof_r.results.fit import Fit
from remgof_r.results.time_scales import naming_time_scales
from remgof_r.table.sampling import redraw, table_to_fit
from remgof_r.table.scope import warn_if_one_sided
from remgof_r.table.table import CaseControl


@with_progress("Fitting")
def fit(
    formula: str,
    data: CaseControl | Events,
    *,
    method: Method = "REML",
    engine: EngineName = "auto",
    progress: bool | None = None,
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
    progress : bool, optional
        Whether to show a line of progress on standard error. By default it appears after two
        seconds in a terminal or a notebook.
    store : {"auto", "memory", "disk"} or dask.distributed.Client
        Where the rows are during the fit and its tests. A long table is cut into chunks, and the
        engines sum over them. "auto" keeps the chunks' columns in memory up to 100 million cells,
        and otherwise only their covariates, on disk if they need more than 1 GB. With a client,
        its workers hold the chunks, and draw the adaptive controls.
    n_jobs : int, optional
        The number of threads that draw, compute statistics and work on chunks, in the fit and in
        its tests; -1 is one for each core, and None follows `joblib.parallel_config`. It does not
        change the results.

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
    table = table_to_fit(data)
    model = fit_table(formula, table, method, engine, Store(store, n_jobs))
    terms = model.design.terms
    warn_if_one_sided(table.scope, dict.fromkeys(x for term in terms for x in term.expressions))
    warn(*model.warnings)
    return model


def fit_table(
    formula: str,
    table: CaseControl,
    method: Method,
    engine: str,
    store: Store = AUTO,
) -> Fit:
    """Fit a model to any table. The caller issues its warnings."""
    if needs_one_control(model_terms(formula, table), method, engine):
        table = adaptive_if_default(table)
    fit_with = _fit_in_rounds if table.is_adaptive else fit_as_drawn
    return with_intervals(fit_with(formula, table, method, engine, store))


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
    store: Store = AUTO,
    bases: Sequence[Part] = (),
) -> Fit:
    """Fit the model to the table's controls as they are."""
    terms = model_terms(formula, table)
    decays = first_decays(terms, table)
    table = split_for_terms(terms, table)
    engine = choose_engine(terms, table.outcome, method, engine)
    store.check_engine(engine)
    solve = partial(fit_design, formula, table, method=method, engine=engine, store=store)
    with naming_time_scales(terms, table):
        fixed = [term_at(term, decays) for term in terms]
        compute_statistics(table.scope, fixed, store.workers)
        with one_thread():
            design = build_design(fixed, table, bases)
        model = solve(design, None)
        if decays:
            model = estimate_decays(replace(model, fitted_decays=decays), solve)
        # A search over models compares many, so it does without the costly second look.
        return model if engine == FOR_TRIALS else at_lowest_minimum(model, solve)


def _fit_in_rounds(
    formula: str, table: CaseControl, method: Method, engine: str, store: Store
) -> Fit:
    """Fit the model to controls that it draws itself."""
    terms = model_terms(formula, table)
    plan = table.required_plan()
    is_binomial = needs_one_control(terms, method, engine)
    draws_one = is_binomial and plan.default_controls
    engine = choose_engine(terms, table.outcome, method, engine, draws_one)
    store.check_engine(engine)
    check_covariates(table)
    solve = partial(fit_design, formula, method=method, engine=engine, store=store)
    with naming_time_scales(terms, table):
        rounds = Rounds(terms, table, store.workers)
        if not is_binomial:
            return rounds.recorded(*rounds.repeat(solve))
        # The binomial engine is slow, so it fits only one more round.
        last = rounds.repeat(partial(solve, method="REML", engine="auto"))
        return rounds.recorded(*rounds.as_logistic_regression(solve, *last))
