"""The functions that return a `Fit`: `fit` and `load`."""

import os

from remgof_r.adaptive.rounds import fit_table
from remgof_r.api.case_control import CaseControl, table_of
from remgof_r.api.events import Events
from remgof_r.api.fit import Fit
from remgof_r.engines.choice import EngineName
from remgof_r.engines.solution import Method
from remgof_r.errors import warn
from remgof_r.likelihood.store import Place, Store
from remgof_r.storage.saving import load_model
from remgof_r.table.symmetry import warn_if_one_sided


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
    return Fit(model, data if isinstance(data, CaseControl) else None)


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote, in this release or an earlier one. It needs no R.

    The file holds numbers and text only; nothing in it is run.

    Parameters
    ----------
    path : str or path
        The file that `Fit.save` wrote.

    Returns
    -------
    Fit
        With the same tables, tests, predictions and plots as the one that was saved.

    Raises
    ------
    DataError
        If the file is missing, damaged, not a saved fit, or in the format of a later release.

    Examples
    --------
    >>> import tempfile
    >>> import remgof_r as rg
    >>> events = rg.simulate({"reciprocity()": 2.0}, actors=10, n_events=500, rng=1)
    >>> fit = rg.fit("reciprocity()", events)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/model.remgof")
    ...     again = rg.load(f"{folder}/model.remgof")
    >>> again.tidy().equals(fit.tidy())
    True
    """
    return Fit(load_model(path))
