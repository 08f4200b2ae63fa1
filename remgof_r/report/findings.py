"""The tests that a report shows, run on one fit from one seed."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.design.formula import OFFSET, find_terms
from remgof_r.design.parts import read_inputs
from remgof_r.design.rates import model_terms
from remgof_r.design.resolving import resolve
from remgof_r.diagnostics.gof import gof, gof_auxiliary, gof_shape
from remgof_r.diagnostics.misfits import Misfits, has_shape
from remgof_r.diagnostics.outside import read_covariate
from remgof_r.diagnostics.process import Process, check_alpha
from remgof_r.diagnostics.reports import AuxiliaryTest, GofReport, ShapeTest
from remgof_r.diagnostics.terms import TermOptions, Terms, choose_terms
from remgof_r.errors import DataError, ModelError, RemgofWarning
from remgof_r.front import record_of
from remgof_r.plots.baseline import shown_baseline
from remgof_r.results.fit import Fit
from remgof_r.results.time_scales import refuse_default_rates
from remgof_r.search.examining import measured
from remgof_r.search.gof_stability import Stability, gof_stability
from remgof_r.search.improving import Improved
from remgof_r.table.table import CaseControl
from remgof_r.uncertainty.errors import AUTO, Clustering, checked_clustering

_BASELINE_EVENTS = 2_000_000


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
        weights = self.options.weights
        is_auto = isinstance(weights, str) and weights == "auto"
        is_usual = self.options.allows_resampling and (is_auto or self.options.null == "resample")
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
            read, extended = read_covariate(table, covariate)
            refuse_default_rates([read], extended)
            read_inputs(resolve(read, extended)[0], extended.scope)


@dataclass(frozen=True)
class Findings:
    """A fit with its tests. `untested` lists the terms whose shape cannot be tested."""

    fit: Fit
    settings: Settings
    gof: GofReport
    shapes: dict[str, ShapeTest]  # by term
    untested: tuple[str, ...]
    auxiliaries: tuple[AuxiliaryTest, ...]
    stability: Stability | None
    misfits: Misfits
    improvement: Improved | None = None  # the search that found the fit
    warnings: tuple[str, ...] = ()
    command: str | None = None
    worded: Callable[[str], str] = str  # rewrites a message for the reader of the report

    @property
    def model(self) -> Fit:
        """The record of the fit."""
        return self.fit

    @property
    def processes(self) -> Sequence[Process]:
        """The processes of the terms over time."""
        return record_of(self.gof).processes

    @cached_property
    def baseline(self) -> pd.DataFrame | str:
        """The baseline of the largest strata, or the reason why the report has none."""
        if len(self.model.data.outcome.events) > _BASELINE_EVENTS:
            return f"For more than {_BASELINE_EVENTS:,} events, it needs a call of baseline()."
        try:
            with warnings.catch_warnings():  # the fit has given the same warnings
                warnings.simplefilter("ignore", RemgofWarning)
                return shown_baseline(self.model, {"clustered": self.settings.clustered})
        except (DataError, ModelError) as error:
            return self.worded(str(error))

    @property
    def auxiliary_processes(self) -> list[Process]:
        """The processes of the covariates outside the model."""
        return [record_of(test).process for test in self.auxiliaries]

    @property
    def arguments(self) -> str:
        """The arguments of `write_report`, or the flags of the command, that repeat the tests."""
        settings = self.settings
        options = settings.options
        given: dict[str, Any] = {"alpha": settings.alpha, "null": options.null}
        if options.null == "bridge":
            given |= {"weights": _as_typed(options.weights), "variance": options.variance}
        given["n_resamples"] = options.n_resamples
        if settings.terms is not None:
            given["terms"] = tuple(choose_terms(self.model.design, settings.terms))
        if not settings.shape:
            given["shape"] = False
        others = {
            "auxiliary": tuple(map(_as_typed, settings.auxiliary)),
            "draws": settings.draws,
        }
        given |= {name: value for name, value in others.items() if value}
        if settings.clustered != AUTO:
            given["clustered"] = settings.clustered
        given["rng"] = settings.seed
        words = (
            self.worded(f"{name}={value.item() if isinstance(value, np.generic) else value!r}")
            for name, value in given.items()
        )
        return (" " if self.command else ", ").join(words)

    def made_by(
        self, command: str, warnings: Iterable[str] = (), worded: Callable[[str], str] = str
    ) -> Findings:
        """Add the command that repeats all this, its warnings, and its wording of messages."""
        merged = tuple(dict.fromkeys([*warnings, *self.warnings]))
        return replace(self, command=command, warnings=merged, worded=worded)


def _as_typed(value: Any) -> str:
    """An array or a function cannot be printed, so the reader has to supply it."""
    return value if isinstance(value, str) else "<your values>"


def examine(
    fit: Fit, settings: Settings, announce: Callable[[str], None] | None = None
) -> Findings:
    """Run the tests. Each starts from the seed, so each can be repeated on its own."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RemgofWarning)
        findings = _run_tests(fit, settings, announce)
    for warning in caught:
        warnings.warn(warning.message, stacklevel=3)  # not `warn`: each keeps its category
    notes = [*fit.warnings, *(str(w.message) for w in caught if w.category is RemgofWarning)]
    return replace(findings, warnings=tuple(dict.fromkeys(notes)))


def _run_tests(fit: Fit, settings: Settings, announce: Callable[[str], None] | None) -> Findings:
    say = announce or (lambda _: None)
    options = settings.options
    resampling: dict[str, Any] = {"n_resamples": options.n_resamples, "rng": settings.seed}
    chosen = choose_terms(fit.design, settings.terms)
    over_time: dict[str, Any] = {"terms": chosen, "null": options.null, **resampling}
    say("Testing the terms over time")
    report = gof(fit, weights=options.weights, variance=options.variance, **over_time)
    if report.null != options.null:  # a model with many levels has no bridge
        settings = replace(settings, options=replace(options, null="resample"))

    shapes = {}
    untested = []
    for i in chosen if settings.shape else ():
        part = fit.design.parts[i]
        if has_shape(part):
            say(f"Testing the shape of {part.term.label}")
            try:
                shapes[part.term.label] = gof_shape(fit, i, **resampling)
            except ModelError:  # the model has an effect for each value already
                untested.append(part.term.label)
    auxiliaries = []
    for covariate in settings.auxiliary:
        say(f"Testing {covariate}")
        auxiliaries.append(gof_auxiliary(fit, covariate, **resampling))
    stability = None
    if settings.draws is not None:
        say(f"Repeating the fit on {settings.draws} draws of controls")
        work: dict[str, Any] = {"n_jobs": settings.n_jobs, "progress": announce is not None}
        stability = gof_stability(fit, draws=settings.draws, **over_time, **work)
    say("Measuring the misfit")
    p_values = {(x.label, "time"): x.p_value for x in record_of(report).processes}
    p_values |= {(label, "shape"): test.p_value for label, test in shapes.items()}
    misfits = measured(fit, p_values, settings.alpha, settings.clustered)
    tests = report, shapes, tuple(untested), tuple(auxiliaries), stability
    return Findings(fit, settings, *tests, misfits)
