"""The record of a case-control table."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats
from remgof_r.covariates.calendar import CALENDAR
from remgof_r.covariates.exogenous import Attribute, attributes
from remgof_r.covariates.expression import Expression, parse_expression
from remgof_r.covariates.operations import Values
from remgof_r.covariates.statistics.custom import CustomStatistic
from remgof_r.errors import DataError, listing, warn
from remgof_r.events.side_tables import named, read_table
from remgof_r.risk.adaptive import ADAPTIVE, Adaptive
from remgof_r.risk.lookup import shifted
from remgof_r.risk.modes import ROLES, key_role, shared_labels
from remgof_r.risk.sampler import per_event
from remgof_r.table.plan import Plan
from remgof_r.table.rows import ENDS, Rows, with_columns
from remgof_r.table.scope import Definition, TableScope, row_values
from remgof_r.table.sets import Exposure, Sets, instant_edges
from remgof_r.table.source import Source

PROBABILITY = "sampling_probability"  # a column in the frame of an adaptive table


@dataclass(frozen=True, eq=False)
class Table:
    """Sets in time order, each with its case first, and how they were made."""

    scope: TableScope
    plan: Plan | None = None  # None if the sets were sampled elsewhere
    log_probability: Floats | None = None  # as in `Draw`
    seed: int | None = None
    given: bool = False  # whether the user chose the controls of a plan
    without_control: int = 0  # the number of events that have no set for this reason
    source: Source | None = None  # the frame that `from_frame` read
    exposure: Exposure | None = None  # only in a table for a model of rates

    @property
    def rows(self) -> Rows:
        """The cases and the controls."""
        return self.scope.rows

    @cached_property
    def sets(self) -> Sets:
        """How the rows fall into sets."""
        rows = self.rows
        assert rows.time is not None
        assert rows.tick is not None
        start = np.zeros(len(rows.sizes) + 1, dtype=np.int64)
        np.cumsum(rows.sizes, out=start[1:])
        if (exposure := self.exposure) is None:
            return Sets(start, rows.time, rows.tick, rows.clock)
        if exposure.stop is None:
            time = rows.time
            is_new = instant_edges(rows.time) | instant_edges(rows.tick)
        else:
            time = exposure.stop
            is_new = instant_edges(exposure.stop)
        return Sets(start, time, np.cumsum(is_new[:-1]), rows.clock, exposure)

    @property
    def events(self) -> Any:
        """The id of each event that the table explains. With a log, it is the position there."""
        return (
            self.rows.event if self.plan is None or self.exposure is None else self.plan.positions
        )

    @property
    def better_controls(self) -> str | None:
        """Say how to draw controls with more information. None if these have nearly all of it."""
        if self.plan is None:
            return "sample more controls, or controls that resemble the cases"
        if not self.is_uniform_sample:
            return None
        if self.exposure is not None:  # only a saved fit of an earlier format has such a table
            return "sample the log again"
        return "leave out design= and controls="

    @property
    def is_adaptive(self) -> bool:
        """Whether a fit draws the controls again, from its model."""
        return self.plan is not None and isinstance(self.plan.sampler, Adaptive)

    @property
    def is_uniform_sample(self) -> bool:
        """Whether the controls are a part of a known risk set, chosen without a model."""
        if self.plan is None or self.is_adaptive or (wanted := self.plan.sampler.controls) is None:
            return False
        return (
            self.exposure is not None or self.given or bool(self.rows.sizes.max() > np.min(wanted))
        )

    def frame(self) -> pd.DataFrame:
        """Return the long frame."""
        frame = self.scope.frame()
        if self.is_adaptive and self.log_probability is not None:
            largest = np.maximum.reduceat(self.log_probability, self.sets.cases)
            ratios = np.exp(self.log_probability - self.rows.spread(largest))
            frame = with_columns(frame, **{PROBABILITY: ratios})
        if (exposure := self.exposure) is not None:
            frame.insert(0, "case", exposure.count.astype(np.int64))
            frame = with_columns(frame, exposure=self.rows.spread(exposure.length))
        if self.source is not None:
            frame.index = self.source.shown.view()
        return frame

    def is_global(self, expressions: Iterable[Expression]) -> bool:
        """Whether expressions depend on the time alone, and so are the same for all members."""
        columns, statistics, covariates = self.scope.sources(expressions)
        shared = (
            isinstance(x.definition, Expression | Attribute) and not x.ends for x in covariates
        )
        return columns <= {"time", *CALENDAR} and not statistics and all(shared)

    def required_plan(self, problem: str) -> Plan:
        """Return the plan. Without one, raise an error that begins with `problem`."""
        if self.plan is None:
            raise DataError(
                f"{problem}: a table from from_frame has no event log or risk set. "
                "Make it with sample(events)."
            )
        return self.plan

    def defining(self, name: str, definition: Definition, values: Values = None) -> Table:
        """Add a covariate."""
        members = self.rows.members
        own = [] if members is None else [*members.names(), *ENDS]
        if name in ("event", "case", "time", *own, *CALENDAR):
            raise DataError(f"The column {name!r} belongs to the table. Choose another name.")
        return replace(self, scope=self.scope.defining(name, definition, values))

    def assigned(self, name: str, given: Any) -> Table:
        """Add a covariate in any form that `CaseControl.assign` takes."""
        if isinstance(given, str):
            table = self.defining(name, parse_expression(given))
        elif isinstance(given, CustomStatistic):
            table = self.defining(name, copy.deepcopy(given))
        elif callable(given):
            table = self.defining(name, given)
        else:
            values = given if self.source is None else self.source.aligned(given, name)
            table = self.defining(name, None, row_values(values, name, self.rows))
        table._try(name)  # so that a mistake shows here, not in a later fit
        return table

    def _try(self, name: str) -> None:
        """Compute a covariate. If it belongs to the dyads of hyperedges, try a few of them."""
        column = parse_expression(f"col({name!r})")
        if self.scope.is_single(column):
            self.scope.column(name)
        else:
            column.evaluate(self.scope.first_dyads(column))

    def attached(self, tables: Mapping[str, Any], default: Any) -> Table:
        """Add the columns of the tables given as "actors=", "dyads=" and "series="."""
        rows = self.rows
        table = self
        if not tables:
            raise DataError("attach needs a table, as actors=, dyads= or series=.")
        if rows.members is None and tables.keys() != {"series="}:
            raise DataError("To attach actors or dyads, the table needs sender and receiver.")
        for name, attribute in self._attributes(tables, default):
            if name in table.scope.names():
                raise DataError(f"There already is a column {name!r}. Rename the one to attach.")
            attribute.keys.check_labels(rows.actors)
            table = table.defining(name, attribute)
        return table

    def _attributes(self, tables: Mapping[str, Any], default: Any) -> list[tuple[str, Attribute]]:
        """Read the tables. For a two-mode log, a table of actors may be about one mode."""
        rows = self.rows
        role = None
        modes = None if self.plan is None else self.plan.risk.modes
        if modes is not None and "actors=" in tables:
            frame = read_table(tables["actors="], "actors=")
            if (role := key_role(frame)) is not None:
                tables = {
                    **tables,
                    "actors=": frame.rename(columns={named(frame, [role]): "actor"}),
                }
        found = attributes(tables, default, rows.clock, rows.directed, rows.actors)
        keys = next((x.keys for _, x in found if x.keys.what == "actors="), None)
        if keys is None or modes is None:
            return found
        if role is not None:
            keys.check_labels(rows.actors[modes == ROLES.index(role)])
            return [(name, x) for name, x in found if x.keys is not keys or x.ends == (role,)]
        if len(shared := shared_labels(keys.labels, rows.actors)):
            warn(
                f"The table in actors= gives its values for {listing(shared)} to both the sender "
                "and the receiver with that label, who are different actors in this two-mode log. "
                "If it describes one mode, make its key the first column, named sender or receiver."
            )
        return found

    def scope_on(self, rows: Rows) -> TableScope:
        """Return the scope of other rows. What they lack is computed as it was for this table."""
        return self.scope.repeated_on(TableScope(rows, fitted=self.scope))

    def facts(self) -> dict[str, str]:
        """Say how the table was made, for summaries and reports."""
        rows = self.rows
        plan = self.plan
        counts = shifted(self.rows.sizes, -1)
        facts = {
            "events": f"{self.sets.n_events:,}",
            "actors": f"{len(rows.actors):,}" if len(rows.actors) else "",
            "hyperevents": "",
            "dropped": "",
            "history only": "",
            "left out": "",
            "after the end": "",
            "no possible control": f"{self.without_control:,}" if self.without_control else "",
            "controls": f"{per_event(counts)}, as given",
        }
        if self.log_probability is not None:
            facts["controls"] += ", with unequal probabilities"
        if plan is not None:
            if added := len(rows.actors) - len(plan.log.actors):
                facts["actors"] += f", of whom {added:,} come from the risk set"
            facts |= {k: x for k, x in plan.log.facts().items() if k in ("hyperevents", "dropped")}
            if plan.after_end:
                facts["after the end"] = f"{plan.after_end:,}"
            eligible = len(plan.positions) + plan.not_sampled
            if plan.not_sampled:
                facts["events"] += f", a random sample of {eligible:,}; all count as history"
            if history := len(plan.log) - eligible - plan.after_end - plan.not_present:
                facts["history only"] = f"{history:,}"
            if plan.not_present:
                which = _ends_left_out(plan)
                facts["left out"] = (
                    f"{plan.not_present:,} events that are an actor's {which} are history only; "
                    "if all actors were there throughout, give presence='always'"
                )
            if plan.period is not None:
                facts |= self._facts_of_rates(plan.period, plan.grid_step)
            elif not self.given:
                has_all = len(counts) == len(plan.positions)
                cases = slice(None) if has_all else np.searchsorted(plan.positions, rows.event)
                facts["controls"] = plan.sampler.describe(counts, cases)
            facts["strata"] = ", ".join(plan.strata.names)
            facts["risk set"] = plan.risk_text
            facts["seed"] = str(self.seed) if self.seed is not None and plan.is_random else ""
        return {name: fact for name, fact in facts.items() if fact}

    def _facts_of_rates(self, period: tuple[float, float], step: float | None) -> dict[str, str]:
        sets = self.sets
        clock = self.rows.clock
        assert self.exposure is not None
        if sets.is_exact:
            controls = f"all at risk, in {np.count_nonzero(self.exposure.length):,} intervals"
        else:
            controls = f"{len(sets) - sets.n_events:,} base points, "
            controls += ADAPTIVE if self.is_adaptive else "drawn uniformly"
        unit = f", in {clock.unit}s since {clock.origin}" if clock else ""
        facts = {"controls": controls, "observed": f"{period[0]:.10g} to {period[1]:.10g}{unit}"}
        if step is not None:
            length = f"{step:.4g} {clock.unit}s" if clock else f"{step:.4g}"
            facts["times"] = f"rounded to {length}; the time at risk is on the same grid"
        return facts


def _ends_left_out(plan: Plan) -> str:
    """Say which of an actor's events are history only."""
    first_tick = plan.risk.first_tick
    assert first_tick is not None
    if plan.risk.last_tick is None:
        return "first"
    last_seen = plan.log.stream.tick[-1 - plan.after_end]
    anyone_enters = ((first_tick > 0) & (first_tick <= last_seen + 1)).any()
    return "first or last" if anyone_enters else "last"
