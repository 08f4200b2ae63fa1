"""The search that repairs a model step by step: `improve` and its result.

The events are split once. On the first part, the tests propose repairs, and the AIC ranks them. The
second part only judges the winner.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats, Ints, Seed
from remgof_r.design.decays import estimated_calls, with_numbers
from remgof_r.design.formula import INTERCEPT, formula_of, parse_formula
from remgof_r.diagnostics.gof import GofReport
from remgof_r.diagnostics.misfit import Misfit, detected_sections, misfit_with_tests
from remgof_r.diagnostics.resampling.draws import Draws
from remgof_r.diagnostics.scores import check_fit
from remgof_r.display import Displayed, Section, stated_p, warning_lines
from remgof_r.engines.choice import FOR_TRIALS
from remgof_r.errors import ModelError, RemgofWarning, check_count, warn
from remgof_r.fitting.base_points import new_drawer
from remgof_r.fitting.fit import fit_as_drawn, fit_table
from remgof_r.fitting.pilot import Pilot
from remgof_r.likelihood.store import likelihood_on
from remgof_r.parallel import check_jobs, one_thread, run_tasks
from remgof_r.progress import Step, with_progress
from remgof_r.results.fit import Fit
from remgof_r.search.repairs import Repair, repairs_for
from remgof_r.search.selection import FAILURES, Tried, reason_of, surcharge, try_model
from remgof_r.seeds import seed_of
from remgof_r.table.sampling import subset
from remgof_r.table.table import CaseControl
from remgof_r.workers import Workers

STEP_COLUMNS = [
    "step",
    "kind",
    "repair",
    "reason",
    "delta_aic",
    "gain",
    "gain_error",
    "kept",
    "note",
]
_OPTIMISTIC = (
    "A search chose this formula on the same events. So its p-values are optimistic: terms look "
    "more significant than they are, and the model seems to fit better."
)
_USED_UP = "The budget is used up."
_LEVEL = 0.02  # of the tests that propose repairs
_RESAMPLES = 199  # likewise
_MOST_EVENTS = 20_000  # in the search
_AT_ONCE = 6  # repairs that are fitted together
_CONTENDERS = 3  # of those, so many are tried on the held-out events
_NEAR = 8.0  # of two models whose AICs differ by less, the simpler is preferred
_CLEAR = 2.0  # standard errors of the gain on the held-out events
_BLOCKS = 600  # of consecutive instants, which are held out together
_LONGEST_BLOCK = 30
_POOL = 200
_MOST_LEVELS = 200_000  # a grouping with more could pass the limit of a fit on all events
_EARLY = 0.2  # a peak within this share of the instants suggests a later start

_Row = dict[str, Any]  # of `Improvement.tidy`


@dataclass(frozen=True, eq=False, repr=False)
class Improvement(Displayed):
    """A repaired model, from `improve`.

    Attributes
    ----------
    best : Fit
        The last model that was kept, fitted to all events. If none was, the fit that was given.
    formula : str
        Its formula.
    start : float or None
        If a later start was kept: the time before which events are history only.
    misfit : Misfit
        What still does not fit in `best`.
    p_value : float
        The omnibus test of `best` over time. After a search, it is optimistic.
    seed : int
        The seed that repeats the search.
    """

    best: Fit
    formula: str
    start: float | None
    misfit: Misfit
    p_value: float
    seed: int
    steps: pd.DataFrame
    ending: str  # why the search stopped
    warnings: tuple[str, ...]  # of `best` and of its tests

    def tidy(self) -> pd.DataFrame:
        """Tabulate every repair that was fitted.

        Returns
        -------
        pandas.DataFrame
            `step`; the `kind` of repair and the `repair` itself; its `reason`, which is a test that
            failed; `delta_aic`, its change of the AIC on the events that chose it; for the best
            ones the `gain` in log-likelihood for each held-out event, with `gain_error`; whether it
            was `kept`; and a `note` on a fit that failed or warned.
        """
        return self.steps.copy()

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the gain of each repair that was tried on the held-out events.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The Axes.
        """
        from remgof_r.plots.tests import plot_repairs

        return plot_repairs(self.steps, ax)

    def _sections(self) -> list[Section]:
        kept = self.steps.loc[self.steps["kept"], ["step", "repair", "gain", "gain_error"]]
        sections: list[Section] = [
            f"Kept {len(kept)} of {len(self.steps)} repairs. {self.ending}\n{self.formula}"
        ]
        if len(kept):
            sections.append(kept)
        outcome = "rejects" if self.p_value <= 0.05 else "does not reject"
        sections.append(
            f"At the 5% level, the omnibus test {outcome} this model ({stated_p(self.p_value)})."
        )
        sections += detected_sections("What still does not fit", self.misfit)
        return sections + warning_lines(self.warnings)


@with_progress("Improving")
def improve(
    fit: Fit,
    *,
    budget: int = 60,
    n_jobs: int | None = -1,
    progress: bool | None = None,
    rng: Seed = None,
) -> Improvement:
    """Search for a better model, by repairing what the tests reject.

    Parameters
    ----------
    fit : Fit
        The model to start from.
    budget : int
        The most repairs to fit.
    n_jobs : int
        Workers, through joblib; -1 uses every core. The results do not depend on it.
    progress : bool, optional
        Whether to show a line of progress on standard error. By default it appears after two
        seconds in a terminal or a notebook.
    rng : int or numpy.random.Generator, optional
        The seed. Without it one is drawn, and the result has it.

    Returns
    -------
    Improvement
        The best model, all that was tried, and what still does not fit.

    Notes
    -----
    The search uses at most 20,000 of the events, and holds out a third of those. On the others,
    each step tests the terms over time and in shape, and tests statistics, covariates and groupings
    that the model leaves out. Each failed test proposes repairs. The six most promising are fitted
    and ranked by AIC, as in `select`. The best is kept if it lowers the AIC by 8, and if its gain
    on the held-out events is above two standard errors.

    The search removes only terms that it added. It aims at prediction, so a term that it adds need
    not be a cause. The p-values of the result are optimistic. For an honest test, leave out the
    last events with ``sample(end=)``, and use `Fit.score` on them.

    Examples
    --------
    >>> import remgof_r as rg
    >>> truth = {"reciprocity()": 1.0, "re(receiver)": 0.7}
    >>> events = rg.simulate(truth, actors=15, n_events=2000, rng=1)
    >>> fit = rg.fit("reciprocity()", events)
    >>> rg.improve(fit, n_jobs=1, rng=3).formula
    'reciprocity() + re(receiver)'
    """
    check_fit(fit)
    seed = seed_of(rng)
    check_count("budget", budget)
    check_jobs(n_jobs)
    fit.data.outcome.require_sample(
        "Most repairs change between two events, which the exact likelihood cannot fit. Fit "
        "the model to base points, such as with controls=10, and improve that."
    )
    with warnings.catch_warnings(), Step("first repairs") as step:
        warnings.simplefilter("ignore", RemgofWarning)  # those of the last fit are given again
        search = _Search(fit, seed, n_jobs)
        while not (ending := search.step(budget)):
            step.say(f"{len(search.rows)} of at most {budget} repairs")
        best, start = search.result()
    sizes, report = misfit_with_tests(best, None, Draws.of(999, "sign", seed), 0.05)
    if best is not fit:
        warn(*best.warnings)
    steps = pd.DataFrame(search.rows, columns=STEP_COLUMNS).astype({"kept": bool, "step": int})
    notes = best.warnings + report.warnings
    return Improvement(best, best.formula, start, sizes, report.p_value, seed, steps, ending, notes)


class _Search:
    """`_terms` are as the user will see them. In the search, a decay keeps its first estimate."""

    def __init__(self, given: Fit, seed: int, n_jobs: int | None) -> None:
        self._given = given
        self._draws = Draws.of(_RESAMPLES, "sign", seed)
        self._n_jobs = n_jobs
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(3,)))
        self._terms = [
            "1" if term == INTERCEPT else term.label
            for term in parse_formula(given.formula)
            if not term.implied or term.label in given.design.labels
        ]
        self._decays = given.fitted_decays
        self._start: float | None = None
        self._table, self._block, self._is_held = _split(given.data, self._rng)
        self._kept: list[tuple[_Row, str, float | None]] = []  # with the formula and the start
        self._refused = set[str]()  # the texts of repairs
        self._added = set[str]()  # terms
        self.rows: list[_Row] = []

    def step(self, budget: int) -> str | None:
        """Try to keep one repair, within this total of `rows`. Return any reason to stop."""
        if len(self.rows) >= budget:
            return _USED_UP
        train = subset(self._table, np.flatnonzero(~self._is_held))
        try:
            model = fit_as_drawn(self._formula(self._terms), train, self._given.method, FOR_TRIALS)
            if self._removes_one(model):
                return None
            sizes, report = misfit_with_tests(model, None, self._draws, _LEVEL)
        except FAILURES as error:
            return f"The model cannot be examined on two thirds of the events. {reason_of(error)}"
        with one_thread():
            waiting = self._worth_fitting(repairs_for(model, sizes, _LEVEL))
        held = subset(self._table, np.flatnonzero(self._is_held))
        held = replace(held, scope=replace(held.scope, fitted=train.scope))
        judge = _Judge(held, self._block[self._is_held], _by_set(Pilot.of(model), held))
        while waiting and (left := budget - len(self.rows)) > 0:
            # Those that can wait come last, and are not fitted together with the others.
            batch = [x for x in waiting[: min(_AT_ONCE, left)] if x.can_wait == waiting[0].can_wait]
            if self._keeps_one(batch, model, judge):
                return None
            waiting = waiting[len(batch) :]
        if len(self.rows) < budget and self._starts_later(model, report, judge):
            return None
        if not self.rows:
            return "No test proposes a repair."
        return _USED_UP if waiting else "No further repair clearly helps."

    def result(self) -> tuple[Fit, float | None]:
        """Fit the last model that can be fitted to all events. Return it with its start."""
        for row, formula, start in reversed(self._kept):
            table = self._given.data
            if start is not None:
                table = _from_time(table, start)
            try:
                model = fit_table(formula, table, self._given.method, "auto")
                if not model.converged:
                    raise ModelError("It did not converge.")
            except FAILURES as error:
                row.update(kept=False, note=f"The fit to all events failed. {reason_of(error)}")
                continue
            notes = (*model.solution.notes, _OPTIMISTIC)
            return replace(model, solution=replace(model.solution, notes=notes)), start
        return self._given, None

    def _formula(self, terms: list[str]) -> str:
        return formula_of(with_numbers(term, self._decays) for term in terms)

    def _as_shown(self) -> dict[str | None, str]:
        """Map each term of the fitted model to the one that the user sees."""
        return {with_numbers(term, self._decays): term for term in self._terms}

    def _worth_fitting(self, repairs: list[Repair]) -> list[Repair]:
        """Name the terms as the user sees them, and leave out what was refused or is there."""
        shown = self._as_shown()
        by_text: dict[str, Repair] = {}
        for repair in repairs:
            new = parse_formula(repair.new)[0].label
            for decay in self._decays:
                new = new.replace(with_numbers(decay.call, self._decays), decay.call)
            repair = repair._replace(old=repair.old and shown[repair.old], new=new)
            if repair.text in self._refused or new in self._terms:
                continue
            if repair.columns > _MOST_LEVELS:
                self._row(repair.kind, repair.text, repair.reason)["note"] = (
                    f"It was not fitted, because it has {repair.columns:,} levels. Try it yourself."
                )
                self._refused.add(repair.text)
            else:
                by_text.setdefault(repair.text, repair)
        return list(by_text.values())

    def _keeps_one(self, repairs: list[Repair], model: Fit, judge: "_Judge") -> bool:
        """Fit some repairs, and keep the best if it also helps on the held-out events."""
        formulas = [self._formula(x.applied(self._terms)) for x in repairs]
        task = partial(try_model, _trial_fit(model, model.data))
        trials = run_tasks(task, formulas, n_jobs=self._n_jobs, noun="trials")
        contenders = []
        for repair, tried in zip(repairs, trials, strict=True):
            row = self._row(repair.kind, repair.text, repair.reason)
            change = tried.aic + tried.surcharge - model.aic - surcharge(model)
            row.update(delta_aic=change, note=tried.note)
            if tried.converged and change < -_NEAR:
                contenders.append(_Contender(change, repair, tried, row))
            else:
                self._refused.add(repair.text)
        for _ in range(min(_CONTENDERS, len(contenders))):
            limit = min(x.change for x in contenders) + _NEAR
            best = min((x for x in contenders if x.change <= limit), key=lambda x: x.tried.edf)
            _, repair, tried, row = best
            if judge.is_clear(row, tried.pilot):
                self._apply(repair, tried)
                self._keep(row)
                self._redraw(tried.pilot)
                return True
            contenders.remove(best)
            self._refused.add(repair.text)
        return False

    def _apply(self, repair: Repair, tried: Tried) -> None:
        self._terms = repair.applied(self._terms)
        if repair.old is None or repair.old in self._added:
            self._added.add(repair.new)
        decays = {x.call: x for x in self._decays + tried.fitted_decays}
        used = estimated_calls(parse_formula(formula_of(self._terms)))
        self._decays = tuple(x for x in decays.values() if x.call in used)

    def _removes_one(self, model: Fit) -> bool:
        """Take out a linear term that the search added, if later repairs have made it needless."""
        shown = self._as_shown()
        table = model.tidy(clustered=False)
        # A squared statistic is about the change of the deviance.
        for square, label in sorted(zip(table["statistic"] ** 2, table["term"], strict=True)):
            if square < _NEAR and (term := shown.get(label)) in self._added:
                row = self._row("removal", f"remove {term}", "later repairs have made it needless")
                row["delta_aic"] = square - 2
                self._terms.remove(term)
                self._refused.add(f"add {term}")
                self._keep(row)
                return True
        return False

    def _starts_later(self, model: Fit, report: GofReport, judge: "_Judge") -> bool:
        """Leave out the first events. That changes the data, so it is tried last."""
        early = [x for x in report.processes if x.p_value <= _LEVEL and x.share[x.peak] <= _EARLY]
        if not early or self._start is not None or model.design.has_intercept:
            return False
        process = min(early, key=lambda x: x.p_value)
        start = float(process.place[process.peak])
        row = self._row("start", f"start={start:.10g}", f"{process.label} changes early in the log")
        with one_thread():
            tried = try_model(_trial_fit(model, _from_time(model.data, start)), model.formula)
        row["note"] = tried.note
        if not (tried.converged and judge.is_clear(row, tried.pilot, start)):
            return False
        is_later = self._table.outcome.time >= start
        self._table = _from_time(self._table, start)
        self._block = self._block[is_later]
        self._is_held = self._is_held[is_later]
        self._start = start
        self._keep(row)
        self._redraw(tried.pilot)
        return True

    def _row(self, kind: str, repair: str, reason: str) -> _Row:
        step = len(self._kept) + 1
        self.rows.append(
            {
                "step": step,
                "kind": kind,
                "repair": repair,
                "reason": reason,
                "kept": False,
                "note": "",
            }
        )
        return self.rows[-1]

    def _keep(self, row: _Row) -> None:
        row["kept"] = True
        self._kept.append((row, formula_of(self._terms), self._start))

    def _redraw(self, pilot: Pilot) -> None:
        """Draw adaptive controls again, from the new model."""
        table = self._table
        # The blocks are runs of sets, so base points, which are sets of their own, must stay.
        if table.is_adaptive and not pilot.design.has_intercept:
            controls = int(table.rows.sizes[0]) - 1
            with one_thread(), suppress(*FAILURES):
                self._table = new_drawer(table, self._rng, Workers()).draw(pilot, _POOL, controls)[
                    0
                ]


class _Contender(NamedTuple):
    """A repair that lowers the AIC."""

    change: float
    repair: Repair
    tried: Tried
    row: _Row


class _Judge(NamedTuple):
    """The held-out sets, with the block of each and its log-likelihood before a repair."""

    held: CaseControl
    block: Ints
    before: Floats

    def is_clear(self, row: _Row, pilot: Pilot, start: float = -np.inf) -> bool:
        """Write a repair's gain into its row, and judge it. The blocks count as independent."""
        counted = self.held.outcome.time >= start
        try:
            gains = (_by_set(pilot, self.held) - self.before)[counted]
        except FAILURES as failure:
            row["note"] = reason_of(failure)
            return False
        error = np.linalg.norm(np.bincount(self.block[counted], gains - gains.mean()))
        events = self.held.outcome.n_events * counted.mean()
        row.update(gain=gains.sum() / events, gain_error=error / events)
        return bool(gains.sum() > _CLEAR * error)


def _split(table: CaseControl, rng: np.random.Generator) -> tuple[CaseControl, Ints, Bools]:
    """Return the sets of the search, their blocks, and the third that is held out."""
    sets = table.outcome
    instant = np.repeat(np.arange(sets.n_instants), np.diff(sets.instants))
    longest = _LONGEST_BLOCK * len(sets) // sets.n_events
    block = instant // max(1, min(sets.n_instants // _BLOCKS, longest))
    count = block[-1] + 1
    if count < 3:
        raise ModelError(
            "The events have too few distinct times to hold some out. Use finer times."
        )
    share = min(1, _MOST_EVENTS / sets.n_events)
    used = np.sort(rng.choice(count, max(round(share * count), 3), replace=False))
    # One of each three consecutive blocks, so that both parts cover the whole log.
    firsts = np.arange(0, len(used), 3)
    held = used.take(firsts + rng.integers(3, size=len(firsts)), mode="clip")
    chosen = np.flatnonzero(np.isin(block, used))
    return subset(table, chosen), block[chosen], np.isin(block[chosen], held)


def _from_time(table: CaseControl, start: float) -> CaseControl:
    return subset(table, np.flatnonzero(table.outcome.time >= start))


def _trial_fit(model: Fit, table: CaseControl) -> Callable[[str], Fit]:
    """Return a function that fits a formula to the table's controls, with the model's bases."""
    bases = [part for part in model.design.parts if part.spline]
    return partial(fit_as_drawn, table=table, method=model.method, engine=FOR_TRIALS, bases=bases)


def _by_set(pilot: Pilot, table: CaseControl) -> Floats:
    """The log-likelihood of each set of a table that the model was not fitted to."""
    with one_thread():
        return likelihood_on(pilot.design, table).at(pilot.coef).log_cases
