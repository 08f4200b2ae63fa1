"""Repeat a fit and its tests on new draws of controls."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from remgof_r.design.formula import LINEAR, RANDOM
from remgof_r.diagnostics.combine import cauchy, simes
from remgof_r.diagnostics.gof import scores_of
from remgof_r.diagnostics.terms import TermOptions, term_tests
from remgof_r.errors import ModelError
from remgof_r.fitting.fit import fit_table
from remgof_r.parallel import run_tasks
from remgof_r.results.estimates import coefficient_table
from remgof_r.results.fit import Fit
from remgof_r.table.sampling import redraw
from remgof_r.table.table import CaseControl


@dataclass(frozen=True, eq=False)
class DrawTests:
    """The tests and the estimates of several draws."""

    p_values: pd.DataFrame  # a row for each seed; a column for each term, then the omnibus test
    estimates: pd.DataFrame  # term, quantity, value and std_error, for each seed
    warnings: tuple[str, ...]
    combine: Callable[[ArrayLike], float]  # makes one p-value from those of the draws


def draw_tests(
    model: Fit,
    seeds: Sequence[int],
    controls: int | None,
    chosen: list[int],
    options: TermOptions,
    n_jobs: int | None,
    progress: bool,
) -> DrawTests:
    """Draw, fit and test once for each seed."""
    engine = model.engine if controls is None else "auto"
    refit = partial(fit_table, model.formula, method=model.method, engine=engine)
    task = partial(
        _one_draw, partial(redraw, model.data, controls=controls), refit, chosen, options
    )
    results = run_tasks(task, seeds, n_jobs=n_jobs, progress="control draws" if progress else None)
    p_values, estimates, notes, log_likelihoods = zip(*results, strict=True)
    counts = pd.Series([text for texts in notes for text in texts], dtype=str).value_counts()
    warnings = [f"In {n} of {len(seeds)} draws: {text}" for text, n in counts.items()]
    if np.allclose(log_likelihoods, log_likelihoods[0], 1e-10, 0):
        warnings.append(
            "The fit is the same in every draw, as when the controls are the whole risk set. "
            "There is no variation to measure: use gof."
        )
    labels = [*(model.design.labels[i] for i in chosen), "omnibus"]
    return DrawTests(
        pd.DataFrame(list(p_values), pd.Index(seeds, name="seed"), labels),
        pd.concat(estimates, keys=seeds, names=["seed", None]),
        tuple(warnings),
        cauchy if options.null == "bridge" and not scores_of(model).has_many_levels else simes,
    )


def _one_draw(
    draw: Callable[[int], CaseControl],
    refit: Callable[[CaseControl], Fit],
    chosen: list[int],
    options: TermOptions,
    seed: int,
) -> tuple[list[float], pd.DataFrame, list[str], float]:
    """Return the p-values, the estimates, the warnings and the log-likelihood."""
    table = draw(seed)
    try:
        model = refit(table)
    except ModelError as error:
        raise ModelError(f"With the controls of seed {seed}: {error}") from error
    tests = term_tests(
        scores_of(model), model.design, chosen, options, np.random.default_rng([seed, 1])
    )
    p_values = [*(process.p_value for process in tests.processes), tests.p_value]
    return p_values, _estimates(model), [*model.warnings, *tests.warnings], model.point.value


def _estimates(model: Fit) -> pd.DataFrame:
    linear = coefficient_table(model).itertuples()
    rows = [(row.term, "estimate", row.estimate, row.std_error) for row in linear]
    for row in model.term_sizes().itertuples():
        if row.kind != LINEAR:
            quantity = "std_dev" if row.kind == RANDOM else "edf"
            rows.append((row.term, quantity, getattr(row, quantity), np.nan))
    return pd.DataFrame(rows, columns=["term", "quantity", "value", "std_error"])
