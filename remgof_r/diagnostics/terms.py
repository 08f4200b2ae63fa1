"""A test of each term over time, and the omnibus test."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np

from remgof_r.arrays import Seed
from remgof_r.design.design import Design
from remgof_r.design.formula import RANDOM
from remgof_r.diagnostics import cautions
from remgof_r.diagnostics.brownian import Tested, bridge_processes
from remgof_r.diagnostics.combine import cauchy, resampled_omnibus
from remgof_r.diagnostics.records import Scores, TermTests
from remgof_r.diagnostics.resampling.draws import Draws
from remgof_r.diagnostics.resampling.resampled import OverTime, Target
from remgof_r.diagnostics.resampling.walks import ManyLevels
from remgof_r.diagnostics.unevenness import unevenness
from remgof_r.diagnostics.weights import event_weights
from remgof_r.errors import DataError, ModelError, check_choice
from remgof_r.parallel import threads_for

Terms = str | int | Iterable[str | int] | None
Null = Literal["bridge", "resample"]
Variance = Literal["empirical", "information"]
Weights = Literal["auto", "unit", "variance"] | Sequence[float] | np.ndarray
DEFAULT_SEED = 0  # of the replicates, so that a verdict repeats from call to call
_ONLY_FOR_BRIDGE = (
    "null='resample' always uses unit weights and the empirical variance. "
    "Leave out weights= and variance="
)


@dataclass(frozen=True)
class TermOptions:
    """The arguments of `gof` that choose the test."""

    null: Null = "resample"
    weights: Weights = "auto"
    variance: Variance = "empirical"
    n_resamples: int = 999

    @classmethod
    def of(
        cls,
        null: Null | None = None,
        weights: Weights | None = None,
        variance: Variance | None = None,
        n_resamples: int = 999,
    ) -> "TermOptions":
        """Check the user's options. Only the bridge has weights and a variance to choose."""
        if null is None:
            null = cls.null if weights is None and variance is None else "bridge"
        options = cls(
            null,
            cls.weights if weights is None else weights,
            cls.variance if variance is None else variance,
            n_resamples,
        )
        check_choice("null", options.null, get_args(Null))
        check_choice("variance", options.variance, get_args(Variance))
        if null == "resample" and not options.allows_resampling:
            raise ModelError(f"{_ONLY_FOR_BRIDGE}, or use null='bridge'.")
        return options

    @property
    def allows_resampling(self) -> bool:
        """Whether the weights and the variance are those of the resampled null."""
        is_unit = isinstance(self.weights, str) and self.weights in ("auto", "unit")
        return is_unit and self.variance == "empirical"


def term_tests(
    scores: Scores, design: Design, chosen: list[int], options: TermOptions, rng: Seed
) -> TermTests:
    """Test the terms at the `chosen` positions. The caller issues the warnings."""
    if options.null == "bridge" and not scores.has_many_levels:
        with threads_for(scores.width):
            return _against_bridge(scores, design, chosen, options.weights, options.variance)
    if not options.allows_resampling:
        raise ModelError(f"A model with so many levels has no bridge. {_ONLY_FOR_BRIDGE}.")
    draws = Draws.of(options.n_resamples, "sign", DEFAULT_SEED if rng is None else rng)
    tests = _against_replicates(scores, design, chosen, draws)
    if options.null == "bridge":
        return replace(tests, warnings=[cautions.NO_BRIDGE, *tests.warnings])
    return tests


def choose_terms(design: Design, terms: Terms) -> list[int]:
    """The positions of the wanted terms, in formula order."""
    if terms is None:
        return list(range(len(design.parts)))
    wanted = terms if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]
    chosen = sorted({i for term in wanted for i in design.find_all(term)})
    if not chosen:
        raise DataError("terms is empty. Name at least one term, or leave it out to test all.")
    return chosen


def _against_bridge(
    scores: Scores, design: Design, chosen: list[int], weights: Any, variance: str
) -> TermTests:
    sets = scores.ordering
    parts = [design.parts[i] for i in chosen]
    single, several = event_weights(weights, len(sets))
    weighted = [single if part.width == 1 else several for part in parts]
    tested = [Tested(design.slices[i], x) for i, x in zip(chosen, weighted, strict=True)]
    processes = bridge_processes(scores, parts, tested, variance)

    gaps = np.empty(len(chosen))
    for factors in [single] if single is several else [single, several]:
        if group := [j for j, used in enumerate(weighted) if used is factors]:
            columns = [design.slices[chosen[j]] for j in group]
            gaps[group] = unevenness(scores, factors, columns)
    p_value = cauchy([process.p_value for process in processes])
    notes = cautions.little_power(scores, processes) + cautions.uneven(processes, gaps)
    notes += cautions.ties_ignored(variance, sets.tied_share)
    notes += cautions.hidden_misfit(processes, p_value)
    return TermTests(design.labels, processes, p_value, sets.clock, gaps, notes)


def _against_replicates(
    scores: Scores, design: Design, chosen: list[int], draws: Draws
) -> TermTests:
    targets = [
        Target(p.term.label, p.term.kind, at, p.levels if p.term.kind == RANDOM else None)
        for p, at in (design.blocks()[i] for i in chosen)
    ]
    with threads_for(0 if scores.has_many_levels else scores.width):
        tests = (
            ManyLevels(scores, scores.factored.point, targets, draws)
            if scores.has_many_levels
            else OverTime(scores, None, targets, draws)
        )
    p_value = resampled_omnibus(tests.peaks)
    notes = cautions.little_power(scores, tests.processes)
    return TermTests(design.labels, tests.processes, p_value, scores.ordering.clock, None, notes)
