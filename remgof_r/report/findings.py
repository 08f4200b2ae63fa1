"""The tests that a report shows, run on one fit from one seed, and their tables."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from remgof_r.design.formula import OFFSET, find_terms
from remgof_r.design.inputs import read_inputs
from remgof_r.design.resolving import model_terms, resolve
from remgof_r.diagnostics.covariate_tests import (
    AuxiliaryTest,
    ShapeTest,
    gof_auxiliary,
    read_covariate,
    shape_tests,
)
from remgof_r.diagnostics.gof import GofReport, TermOptions, Terms, choose_terms, gof
from remgof_r.diagnostics.misfit import Misfit, measure_misfit
from remgof_r.diagnostics.process import check_alpha
from remgof_r.diagnostics.resampling.draws import Draws
from remgof_r.errors import DataError, ModelError, RemgofWarning, check_count, warn
from remgof_r.parallel import check_jobs
from remgof_r.plots.effects import shown_baseline
from remgof_r.results.fit import Fit
from remgof_r.results.time_scales import refuse_default_rates
from remgof_r.search.improving import STEP_COLUMNS, Improvement
from remgof_r.search.stability import MOST_DRAWS, Stability, gof_stability
from remgof_r.table.table import CaseControl
from remgof_r.uncertainty.errors import AUTO, Clustering, checked_clustering

TABLES = (
    "coefficients",
    "terms",
    "effects",
    "tests",
    "contributions",
    "misfit",
    "decays",
    "repairs",
    "baseline",
)
_TESTS = ["test", "term", "dimension", "statistic", "p_value", "peak_time", "peak"]
_END_POINT = ["end_statistic", "end_df", "end_p_value"]
_EFFECTS = ["term", "level", "x", "x1", "x2", "x3", "date"]
_BAND = ["estimate", "std_error", "conf_low", "conf_high"]
_BASELINE_EVENTS = 2_000_000
_BASELINE_ROWS = 2_000


@dataclass(frozen=True)
class Settings:
    """The arguments of `write_report` that decide its numbers."""

    seed: int
    alpha: float = 0.05
    terms: Terms = None
    options: TermOptions = field(default_factory=TermOptions)
    shape: bool = True
    auxiliary: Sequence[Any] = ()
    draws: int | None = None
    clustered: Clustering = AUTO
    n_jobs: int | None = -1

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        check_jobs(self.n_jobs)
        if self.draws is not None:
            check_count("draws", self.draws, MOST_DRAWS, least=2)
        options = self.options
        is_usual = options.allows_resampling and (
            options.weights == "auto" or options.null == "resample"
        )
        if self.draws is not None and not is_usual:
            raise ModelError(
                "Further draws of controls use the default weights and variance. "
                "Leave out weights= and variance=, or use null='bridge' without draws=."
            )

    def check(self, formula: str, table: CaseControl) -> None:
        """Refuse a misspelt term or an unusable covariate, before a long fit."""
        checked_clustering(self.clustered, table)
        terms = [term for term in model_terms(formula, table) if term.kind != OFFSET]
        if isinstance(self.terms, list):
            labels = [one.label for term in terms for one in resolve(term, table)]
            for wanted in self.terms:
                find_terms(wanted, labels)
        for covariate in self.auxiliary:
            term, extended = read_covariate(table, covariate)
            refuse_default_rates([term], extended)
            read_inputs(resolve(term, extended)[0], extended.scope)


@dataclass(frozen=True)
class Findings:
    """A fit with its tests. `untested` lists the terms whose shape cannot be tested."""

    fit: Fit
    settings: Settings
    gof: GofReport
    shapes: dict[str, ShapeTest]  # by term
    untested: list[str]
    auxiliaries: list[AuxiliaryTest]
    stability: Stability | None
    misfit: Misfit
    improvement: Improvement | None = None  # the search that found the fit
    warnings: tuple[str, ...] = ()
    command: str | None = None
    worded: Callable[[str], str] = str  # rewrites a message for the reader of the report

    def made_by(
        self, command: str, warnings: Iterable[str] = (), worded: Callable[[str], str] = str
    ) -> Findings:
        """Add the command that repeats all this, its warnings, and its wording of messages."""
        merged = tuple(dict.fromkeys([*warnings, *self.warnings]))
        return replace(self, command=command, warnings=merged, worded=worded)

    @cached_property
    def baseline(self) -> pd.DataFrame | str:
        """The baseline of the largest strata, or the reason why the report has none."""
        if self.fit.data.outcome.n_events > _BASELINE_EVENTS:
            return f"For more than {_BASELINE_EVENTS:,} events, it needs a call of baseline()."
        try:
            with warnings.catch_warnings():  # the fit has given the same warnings
                warnings.simplefilter("ignore", RemgofWarning)
                return shown_baseline(self.fit, clustered=self.settings.clustered)
        except (DataError, ModelError) as error:
            return self.worded(str(error))

    @property
    def arguments(self) -> str:
        """The arguments of `write_report`, or the flags of the command, that repeat the tests."""
        settings = self.settings
        options = settings.options
        given: dict[str, Any] = {"alpha": float(settings.alpha), "null": options.null}
        if options.null == "bridge":
            given.update(weights=_as_typed(options.weights), variance=options.variance)
        given["n_resamples"] = int(options.n_resamples)
        if settings.terms is not None:
            given["terms"] = tuple(choose_terms(self.fit.design, settings.terms))
        if not settings.shape:
            given["shape"] = False
        if settings.auxiliary:
            given["auxiliary"] = tuple(map(_as_typed, settings.auxiliary))
        if settings.draws:
            given["draws"] = int(settings.draws)
        if settings.clustered != AUTO:
            given["clustered"] = settings.clustered
        given["rng"] = settings.seed
        words = [self.worded(f"{name}={value!r}") for name, value in given.items()]
        return (" " if self.command else ", ").join(words)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return all `TABLES`. Empty ones are included, so that a run replaces all older files."""
        fit = self.fit
        clustered = self.settings.clustered
        effects = [
            _of_term(label, fit.effect(i, clustered=clustered))
            for i, label in enumerate(fit.design.labels)
        ]
        periods = ["period", "start"] if any("period" in table for table in effects) else []
        processes = [("time", process) for process in self.gof.processes]
        processes += [("auxiliary", test.cumulated) for test in self.auxiliaries]
        contributions = [
            _of_term(process.label, process.levels).assign(test=kind)
            for kind, process in processes
            if process.levels is not None
        ]
        baseline = self.baseline
        if isinstance(baseline, str):
            baseline = pd.DataFrame(columns=["time", "cumulative", "hazard"])
        step = len(baseline) // _BASELINE_ROWS + 1
        return {
            "coefficients": fit.tidy(clustered=clustered),
            "terms": fit.terms(clustered=clustered),
            "effects": _stacked(effects, _EFFECTS + periods + _BAND),
            "tests": self.tests(),
            "contributions": _stacked(
                contributions, ["test", "term", "level", "share", "residual"]
            ),
            "misfit": self.misfit.table,
            "decays": fit.decays(clustered=clustered),
            "repairs": self.improvement.steps if self.improvement else _stacked([], STEP_COLUMNS),
            "baseline": baseline[::-step][::-1],  # counted from the end, to keep the last row
        }

    def tests(self) -> pd.DataFrame:
        """Return one row for each test; `test` says of which kind."""
        parts = [
            pd.DataFrame({"test": ["omnibus"], "p_value": self.gof.p_value}),
            self.gof.tidy().assign(test="time"),
            *(
                pd.DataFrame({"test": ["between"], "term": term, "p_value": p_value})
                for term, p_value in self.gof.between.items()
            ),
            *(test.tidy().assign(test="shape", term=term) for term, test in self.shapes.items()),
            *(x.tidy().assign(test="auxiliary", term=x.cumulated.label) for x in self.auxiliaries),
        ]
        if self.stability:
            parts.append(self.stability.tidy().assign(test="stability"))
        return _stacked(parts, _TESTS + _END_POINT).astype(
            {"dimension": "Int64", "end_df": "Int64"}
        )


def _as_typed(value: Any) -> str:
    """An array or a function cannot be printed, so the reader has to supply it."""
    return value if isinstance(value, str) else "<your values>"


def _of_term(label: str, table: pd.DataFrame) -> pd.DataFrame:
    table = table.assign(term=label)
    if "level" in table:  # as numbers, stacked with missing values, long ids would be rounded
        table["level"] = list(map(str, table["level"]))
    return table


def _stacked(parts: list[pd.DataFrame], columns: list[str]) -> pd.DataFrame:
    stacked = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()
    return stacked.reindex(columns=columns)


def run_tests(
    fit: Fit, settings: Settings, announce: Callable[[str], None] | None = None
) -> Findings:
    """Run the tests. Each starts from the seed, so each can be repeated on its own."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RemgofWarning)
        findings = _run_tests(fit, settings, announce or (lambda _: None))
    for warning in caught:
        warnings.warn(warning.message, stacklevel=4)  # not `warn`: each keeps its category
    notes = [*fit.warnings, *(str(w.message) for w in caught if w.category is RemgofWarning)]
    return replace(findings, warnings=tuple(dict.fromkeys(notes)))


def _run_tests(fit: Fit, settings: Settings, announce: Callable[[str], object]) -> Findings:
    options = settings.options
    seed = settings.seed
    chosen = choose_terms(fit.design, settings.terms)
    announce("Testing the terms over time")
    report = gof(fit, terms=chosen, rng=seed, **vars(options))
    # A model with many levels has no bridge, so the null may not be the one that was asked for.
    settings = replace(settings, options=replace(options, null=report.null))

    shapes: dict[str, ShapeTest] = {}
    untested: list[str] = []
    if settings.shape:
        draws = Draws.of(options.n_resamples, "sign", seed)
        shapes, untested = shape_tests(fit, chosen, draws, announce)
    for test in shapes.values():
        warn(*test.warnings)
    auxiliaries = []
    for covariate in settings.auxiliary:
        announce(f"Testing {covariate}")
        auxiliaries.append(gof_auxiliary(fit, covariate, n_resamples=options.n_resamples, rng=seed))
    stability = None
    if settings.draws is not None:
        announce(f"Repeating the fit on {settings.draws} draws of controls")
        stability = gof_stability(
            fit,
            draws=settings.draws,
            terms=chosen,
            null=report.null,
            n_resamples=options.n_resamples,
            n_jobs=settings.n_jobs,
            rng=seed,
        )
    announce("Measuring the misfit")
    sizes = measure_misfit(fit, report, shapes, settings.alpha, settings.clustered)
    return Findings(fit, settings, report, shapes, untested, auxiliaries, stability, sizes)
