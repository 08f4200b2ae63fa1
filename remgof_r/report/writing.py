"""The function `write_report`."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from remgof_r.arrays import Seed
from remgof_r.diagnostics.gof import model_of
from remgof_r.diagnostics.terms import DEFAULT_SEED, Null, TermOptions, Terms, Variance, Weights
from remgof_r.errors import DataError
from remgof_r.files.writing import check_folder, staged
from remgof_r.report.findings import Findings, Settings, examine
from remgof_r.report.page import render
from remgof_r.report.tables import all_tables, as_csv, as_json
from remgof_r.report.verdict import verdict
from remgof_r.results.fit import Fit
from remgof_r.results.summary import (
    controls_note,
    engine_note,
    errors_note,
    half_lives,
    terms_note,
)
from remgof_r.seeds import seed_of
from remgof_r.table.table import CaseControl
from remgof_r.uncertainty.errors import checked_clustering

PAGE = "report.html"
JSON = "results.json"
_TABLES = (
    "coefficients",
    "terms",
    "effects",
    "tests",
    "contributions",
    "baseline",
    "misfit",
    "decays",
    "repairs",
)
FILES = (PAGE, JSON, *(f"{name}.csv" for name in _TABLES))


def write_report(
    fit: Fit,
    folder: str | os.PathLike[str],
    *,
    title: str = "Relational event model",
    alpha: float = 0.05,
    terms: Terms = None,
    null: Null | None = None,
    weights: Weights | None = None,
    variance: Variance | None = None,
    n_resamples: int = 999,
    shape: bool = True,
    auxiliary: str | Sequence[Any] = (),
    draws: int | None = None,
    n_jobs: int | None = -1,
    clustered: bool | str = "auto",
    overwrite: bool = False,
    rng: Seed = None,
) -> Path:
    """Test a fit, and write a self-contained report.html, with its tables as CSV and JSON.

    Parameters
    ----------
    fit : Fit
        The model to test, from `fit` or `load`.
    folder : str or path
        The folder to write into. It is created if it does not exist.
    title : str
        The page's heading.
    alpha : float
        The level of the tests.
    terms : str or int or list, optional
        The terms to test and to combine in the omnibus test, by label or position. By default all.
    null : {"resample", "bridge"}, optional
        The null distribution of the tests over time, as in `gof`: by default "resample", or
        "bridge" if `weights` or `variance` is given.
    weights : "auto" or "unit" or "variance" or array_like, optional
        For the bridge: each event's weight, as in `gof`.
    variance : {"empirical", "information"}, optional
        For the bridge: how the scores are scaled, as in `gof`.
    n_resamples : int
        The number of replicates in each resampled test.
    shape : bool
        Also run `gof_shape` on each tested linear or smooth term of one numeric variable.
    auxiliary : str or list
        Covariates for `gof_auxiliary`.
    draws : int, optional
        Also run `gof_stability`, with this many draws of controls.
    n_jobs : int
        The number of workers for `draws`; -1 uses every core.
    clustered : str or bool
        Which standard errors and bands to show, as in `Fit.tidy`.
    overwrite : bool
        Replace an earlier report in the folder. Other files are never touched.
    rng : int or numpy.random.Generator, optional
        The seed of the tests. Without it the seed is 0, as in `gof`. The report states it.

    Returns
    -------
    pathlib.Path
        The page.

    Raises
    ------
    DataError
        Before any test, if the folder holds a report already or cannot be written to.

    Examples
    --------
    >>> import tempfile
    >>> import remgof_r as rg
    >>> events = rg.simulate({"reciprocity()": 2.0}, actors=10, n_events=500, rng=1)
    >>> fit = rg.fit("reciprocity()", rg.sample(events, rng=2))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rg.write_report(fit, folder, rng=3).name
    'report.html'
    """
    clustered = checked_clustering(clustered, model_of(fit).data)
    is_path = isinstance(folder, str | os.PathLike)
    if not is_path or Path(folder).suffix.lower() in (".html", ".htm"):
        raise DataError(f"write_report takes the folder to write {PAGE} and its tables into.")
    folder = check_folder(folder, overwrite, FILES)
    settings = Settings(
        seed=seed_of(DEFAULT_SEED if rng is None else rng),
        alpha=alpha,
        terms=terms,
        options=TermOptions.of(null, weights, variance, n_resamples),
        shape=shape,
        auxiliary=auxiliary if isinstance(auxiliary, list | tuple) else [auxiliary],
        draws=draws,
        clustered=clustered,
        n_jobs=n_jobs,
    )
    findings = examine(fit, settings)
    with staged(folder, overwrite) as stage:
        write_findings(findings, stage, title)
    return folder / PAGE


def write_findings(findings: Findings, folder: Path, title: str) -> None:
    """Write all of `FILES`."""
    fit = findings.fit
    settings = findings.settings
    tables = all_tables(findings)
    of_fit = ("formula", "method", "engine", "converged", "log_likelihood", "edf", "aic")
    adaptation = findings.model.adaptation
    note = controls_note(findings.model)
    of_errors = {
        "log_likelihood_error": fit.log_likelihood_error,
        "rounds": None if adaptation is None else adaptation.rounds,
        "note_on_controls": note and findings.worded(note),
        "note_on_terms": terms_note(findings.model),
        "note_on_engine": engine_note(findings.model),
        "note_on_errors": findings.worded(errors_note(findings.model, settings.clustered)),
    }
    of_tests = {x: getattr(settings, x) for x in ("alpha", "draws", "clustered", "shape", "seed")}
    of_tests |= asdict(settings.options)
    if not isinstance(settings.options.weights, str):
        of_tests["weights"] = "given"
    content = {
        "verdict": asdict(verdict(findings)) | {"p_value": findings.gof.p_value},
        "warnings": [findings.worded(warning) for warning in findings.warnings],
        "data": {k: findings.worded(fact) for k, fact in _data(findings.model.data).items()},
        "model": {name: getattr(fit, name) for name in of_fit} | of_errors,
        "half_lives": half_lives(findings.model),
        "settings": of_tests,
        "command": findings.command,
        "versions": fit.versions,
        "tables": tables,
    }
    folder.mkdir(exist_ok=True)
    (folder / PAGE).write_bytes(render(findings, title, content))
    (folder / JSON).write_bytes(as_json(content))
    for name in _TABLES:
        (folder / f"{name}.csv").write_bytes(as_csv(tables[name]))


def _data(table: CaseControl) -> dict[str, str]:
    """The facts about the table, updated with those about its log."""
    facts = table.facts()
    log = table.rows.log
    if log is not None:
        facts.setdefault("dropped", "nothing")
        facts |= log.facts()
    return facts
