"""Repair a model step by step.

The events are split once. On the first part, the tests propose repairs, and `fit_all` ranks them by
AIC. The second part only judges the winner.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.design.decays import estimated_calls, with_numbers
from remgof_r.design.formula import INTERCEPT, parse_formula
from remgof_r.diagnostics.misfits import Misfits
from remgof_r.diagnostics.records import TermTests
from remgof_r.diagnostics.resampling.draws import Draws
from remgof_r.engines.choice import FOR_TRIALS
from remgof_r.errors import ModelError, RemgofWarning
from remgof_r.fitting.drawing import new_drawer
from remgof_r.fitting.fit import fit_as_drawn, fit_table
from remgof_r.fitting.pilot import Pilot
from remgof_r.likelihood.store import likelihood_on
from remgof_r.parallel import one_thread
from remgof_r.results.estimates import coefficient_table
from remgof_r.results.fit import Fit
from remgof_r.search.examining import examined
from remgof_r.search.repairs import Repair, repairs_for
from remgof_r.search.selection import FAILURES, Tried, fit_all, formula_of, reason_of, surcharge
from remgof_r.table.outcomes import Rates
from remgof_r.table.sampling import subset
from remgof_r.table.table import CaseControl

CLEAR = 2.0  # standard errors of the gain on the held-out events
OPTIMISTIC = (
    "A search chose this formula on the same events. So its p-values are optimistic: terms look "
    "more significant than they are, and the model seems to fit better."
)
COLUMNS = ["step", "kind", "repair", "reason", "delta_aic", "gain", "gain_error", "kept", "note"]
# of the tests that propose repairs
_LEVEL = 0.02
_RESAMPLES = 199
_MOST_EVENTS = 20_000  # in the search
# repairs that a step fits, and that it tries on the held-out events
_AT_ONCE = 6
_JUDGED = 3
_NEAR = 8.0  # of two models whose AICs differ by less, the simpler is preferred
# of consecutive instants, which are held out together
_BLOCKS = 600
_LONGEST_BLOCK = 30
_POOL = 200
_MOST_LEVELS = 30_000  # with such a grouping, every later fit takes minutes
_EARLY = 0.2  # a peak within this share of the instants suggests a later start


@dataclass(frozen=True, eq=False)
class Improved:
    """The result of a search."""

    model: Fit
    steps: pd.DataFrame
    start: float | None  # the time before which events became history only
    ending: str  # why the search stopped
    misfits: Misfits  # of `model`
    tests: TermTests


def improved(model: Fit, budget: int, seed: int, n_jobs: int | None, progress: bool) -> Improved:
    """Search, then fit the result to all events and test it."""
    model.data.outcome.require_sample(
        "Most repairs change between two events, which the exact likelihood cannot fit. Fit "
        "the model to base points, such as with controls=10, and improve that."
    )
    with (
        warnings.catch_warnings(),
        tqdm(desc="repairs", total=budget, disable=not progress, leave=False) as bar,
    ):
        warnings.simplefilter("ignore", RemgofWarning)  # those of the last fit are given again
        search = _Search(model, seed, n_jobs)
        while not (ending := search.step(budget - len(search.rows))):
            bar.update(len(search.rows) - bar.n)
        best, start = search.result(model)
    steps = pd.DataFrame(search.rows, columns=COLUMNS).astype({"kept": bool, "step": int})
    everything = list(range(len(best.design.parts)))
    return Improved(
        best, steps, start, ending, *examined(best, everything, Draws.of(999, "sign", seed), 0.05)
    )


class _Search:
    """`_terms` are as the user will see them. In the search, a decay keeps its first estimate."""

    def __init__(self, model: Fit, seed: int, n_jobs: int | None) -> None:
        self._seed = seed
        self._n_jobs = n_jobs
        self._method = model.method
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(3,)))
        terms = parse_formula(model.formula)
        kept = (x for x in terms if not x.implied or x.label in model.design.labels)
        self._terms = [x.label if x != INTERCEPT else "1" for x in kept]
        self._decays = {x.call: x for x in model.fitted_decays}
        self._start: float | None = None
        self._table, self._block, self._is_held = _split(model.data, self._rng)
        self._kept: list[tuple[list[str], float | None]] = []
        # repairs, and terms
        self._refused = set[str]()
        self._added = set[str]()
        self.rows: list[dict[str, Any]] = []

    def step(self, budget: int) -> str | None:
        """Try to keep one repair. Return the reason to stop, if there is one."""
        if budget <= 0:
            return "The budget is used up."
        train, held = (
            subset(self._table, np.flatnonzero(x)) for x in (~self._is_held, self._is_held)
        )
        held = replace(held, scope=replace(held.scope, fitted=train.scope))
        try:
            model = fit_as_drawn(self._formula(self._terms), train, self._method, FOR_TRIALS)
            if self._removes_one(model):
                return None
            chosen = list(range(len(model.design.parts)))
            misfits, tests = examined(
                model, chosen, Draws.of(_RESAMPLES, "sign", self._seed), _LEVEL
            )
        except FAILURES as error:
            return f"The model cannot be examined on two thirds of the events. {reason_of(error)}"
        with one_thread():
            waiting = self._new(repairs_for(model, misfits, _LEVEL))
        for large in (x for x in waiting if x.columns > _MOST_LEVELS):
            note = f"It was not fitted, because it has {large.columns:,} levels. Try it yourself."
            self._row(large.kind, large.text, large.reason)["note"] = note
            self._refused.add(large.text)
            budget -= 1
        waiting = [x for x in waiting if x.text not in self._refused]
        before = _by_set(Pilot.of(model), held)
        while waiting and budget > 0:
            count = sum(x.can_wait == waiting[0].can_wait for x in waiting[: min(_AT_ONCE, budget)])
            repairs = waiting[:count]
            waiting = waiting[count:]
            budget = budget - count
            if self._keeps_one(repairs, model, held, before):
                return None
        if budget > 0 and self._starts_later(model, tests, held, before):
            return None
        if not self.rows:
            return "No test proposes a repair."
        return "The budget is used up." if waiting else "No further repair clearly helps."

    def result(self, given: Fit) -> tuple[Fit, float | None]:
        """Fit the last model that can be fitted to all events."""
        kept = [row for row in self.rows if row["kept"]]
        for (terms, start), row in zip(reversed(self._kept), reversed(kept), strict=True):
            table = given.data
            if start is not None:
                table = subset(table, np.flatnonzero(table.outcome.time >= start))
            try:
                model = fit_table(formula_of(terms), table, self._method, "auto")
                if not model.solution.converged:
                    raise ModelError("It did not converge.")
            except FAILURES as error:
                row |= {"kept": False, "note": f"The fit to all events failed. {reason_of(error)}"}
                continue
            notes = (*model.solution.notes, OPTIMISTIC)
            return replace(model, solution=replace(model.solution, notes=notes)), start
        return given, None

    def _formula(self, terms: list[str]) -> str:
        return formula_of(with_numbers(x, list(self._decays.values())) for x in terms)

    def _new(self, repairs: list[Repair]) -> list[Repair]:
        """Name the terms as the user sees them, and leave out what was refused or is there."""
        decays = list(self._decays.values())
        found = dict[str, Repair]()
        shown = {with_numbers(x, decays): x for x in self._terms}
        for repair in repairs:
            new = parse_formula(repair.new)[0].label
            for decay in decays:
                new = new.replace(with_numbers(decay.call, decays), decay.call)
            own = replace(repair, old=repair.old and shown[repair.old], new=new)
            if own.text not in self._refused and new not in self._terms:
                found.setdefault(own.text, own)
        return list(found.values())

    def _keeps_one(
        self, repairs: list[Repair], model: Fit, held: CaseControl, before: Floats
    ) -> bool:
        formulas = [self._formula(x.applied(self._terms)) for x in repairs]
        bases = [part for part in model.design.parts if part.spline is not None]
        tried = fit_all(formulas, model.data, self._method, FOR_TRIALS, bases, self._n_jobs)
        rows = [self._row(x.kind, x.text, x.reason) for x in repairs]
        change = [x.aic + x.surcharge - model.aic - surcharge(model) for x in tried]
        for row, found, delta in zip(rows, tried, change, strict=True):
            row |= {"delta_aic": delta, "note": found.note}
        good = [i for i, x in enumerate(tried) if x.converged and change[i] < -_NEAR]
        self._refused |= {x.text for i, x in enumerate(repairs) if i not in good}
        for _ in range(min(_JUDGED, len(good))):
            lowest = min(change[i] for i in good)
            best = min((i for i in good if change[i] <= lowest + _NEAR), key=lambda i: tried[i].edf)
            good.remove(best)
            if self._is_clear(rows[best], tried[best], held, before, np.ones(len(before), bool)):
                self._terms = repairs[best].applied(self._terms)
                if repairs[best].old is None or repairs[best].old in self._added:
                    self._added.add(repairs[best].new)
                self._decays |= {x.call: x for x in tried[best].fitted_decays}
                used = estimated_calls(parse_formula(formula_of(self._terms)))
                self._decays = {call: x for call, x in self._decays.items() if call in used}
                self._keep(tried[best])
                return True
            self._refused.add(repairs[best].text)
        return False

    def _removes_one(self, model: Fit) -> bool:
        """Take out a linear term that the search added, if later repairs have made it needless."""
        shown = {with_numbers(x, list(self._decays.values())): x for x in self._terms}
        table = coefficient_table(model, clustered=False)  # its squares are changes of the AIC
        table = table.assign(square=table["statistic"] ** 2).sort_values("square")
        for label, square in zip(table["term"], table["square"], strict=True):
            if square < _NEAR and (term := shown.get(label)) in self._added:
                row = self._row("removal", f"remove {term}", "later repairs have made it needless")
                row |= {"delta_aic": square - 2, "kept": True}
                self._terms = [x for x in self._terms if x != term]
                self._refused.add(f"add {term}")
                self._kept.append((self._terms, self._start))
                return True
        return False

    def _starts_later(
        self, model: Fit, tests: TermTests, held: CaseControl, before: Floats
    ) -> bool:
        """Leave out the first events. That changes the data, so it is tried last."""
        early = [x for x in tests.processes if x.p_value <= _LEVEL and x.share[x.peak] <= _EARLY]
        if not early or self._start is not None or isinstance(held.outcome, Rates):
            return False
        process = min(early, key=lambda x: x.p_value)
        start = float(process.place[process.peak])
        reason = f"{process.label} changes early in the log"
        row = self._row("start", f"start={start:.10g}", reason)
        later = subset(model.data, np.flatnonzero(model.data.outcome.time >= start))
        [found] = fit_all([model.formula], later, self._method, FOR_TRIALS, model.design.parts, 1)
        row["note"] = found.note
        if not (
            found.converged and self._is_clear(row, found, held, before, held.outcome.time >= start)
        ):
            return False
        kept = np.flatnonzero(self._table.outcome.time >= start)
        self._table = subset(self._table, kept)
        self._start = start
        self._block, self._is_held = self._block[kept], self._is_held[kept]
        self._keep(found)
        return True

    def _row(self, kind: str, text: str, reason: str) -> dict[str, Any]:
        step = len(self._kept) + 1
        self.rows.append(
            {
                "step": step,
                "kind": kind,
                "repair": text,
                "reason": reason,
                "kept": False,
                "note": "",
            }
        )
        return self.rows[-1]

    def _is_clear(
        self, row: dict[str, Any], found: Tried, held: CaseControl, before: Floats, counted: Bools
    ) -> bool:
        """Judge a repair by its gain on the held-out events. The blocks count as independent."""
        assert found.pilot is not None
        try:
            gains = (_by_set(found.pilot, held) - before)[counted]
        except FAILURES as failure:
            row["note"] = reason_of(failure)
            return False
        block = np.unique(self._block[self._is_held][counted], return_inverse=True)[1]
        sums = np.bincount(block, gains - gains.mean())
        events = held.outcome.n_events * counted.mean()
        gain = gains.sum() / events
        error = np.sqrt(sums @ sums) / events
        row |= {"gain": gain, "gain_error": error, "kept": bool(gain > CLEAR * error)}
        return bool(row["kept"])

    def _keep(self, found: Tried) -> None:
        """Adaptive controls are drawn again, from the new model."""
        self._kept.append((self._terms, self._start))
        table = self._table
        # The blocks are runs of sets, so base points, which are sets of their own, must stay.
        if table.is_adaptive and not isinstance(table.outcome, Rates):
            controls = int(table.rows.sizes[0]) - 1
            with one_thread(), suppress(*FAILURES):
                self._table = new_drawer(table, self._rng).draw(found.pilot, _POOL, controls)[0]


def _split(table: CaseControl, rng: np.random.Generator) -> tuple[CaseControl, Ints, Bools]:
    """Return the sets of the search, their blocks, and the third that is held out."""
    sets = table.outcome
    instant = np.repeat(np.arange(sets.n_instants), np.diff(sets.instants))
    longest = _LONGEST_BLOCK * len(sets) // sets.n_events
    block = instant // int(np.clip(sets.n_instants // _BLOCKS, 1, max(longest, 1)))
    count = int(block[-1]) + 1
    share = min(1.0, _MOST_EVENTS / sets.n_events)
    used = np.sort(rng.choice(count, max(round(share * count), min(count, 3)), replace=False))
    if len(used) < 3:
        raise ModelError(
            "The events have too few distinct times to hold some out. Use finer times."
        )
    # One of each three consecutive blocks, so that both parts cover the whole log.
    held = used[
        np.minimum(
            np.arange(0, len(used), 3) + rng.integers(3, size=-(-len(used) // 3)), len(used) - 1
        )
    ]
    chosen = np.flatnonzero(np.isin(block, used))
    return subset(table, chosen), block[chosen], np.isin(block[chosen], held)


def _by_set(pilot: Pilot, table: CaseControl) -> Floats:
    """The log-likelihood of each set of a table that the model was not fitted to."""
    with one_thread():
        return likelihood_on(pilot.design, table).at(pilot.coef).log_cases
