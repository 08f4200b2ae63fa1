"""The class `CaseControl`: a table of cases and controls, with its covariates."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from remgof_r.covariates.exogenous import Attribute, attributes
from remgof_r.covariates.expression import Expression, parse_expression
from remgof_r.covariates.statistic import CustomStatistic
from remgof_r.covariates.values import CALENDAR, Values
from remgof_r.errors import DataError, listing, warn
from remgof_r.events.sequences import moved
from remgof_r.events.side_tables import named, read_table
from remgof_r.progress import with_progress
from remgof_r.risk.lookup import ROLES, shared_labels, shifted
from remgof_r.risk.population import Adaptive, per_event
from remgof_r.risk.tables import key_role
from remgof_r.table.imported import Source, read_long
from remgof_r.table.lifting import new_scope
from remgof_r.table.outcomes import Outcome
from remgof_r.table.plan import Plan
from remgof_r.table.rates import RatePlan
from remgof_r.table.rows import ENDS, RESERVED, Rows
from remgof_r.table.scope import Definition, TableScope, row_values


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CaseControl:
    """Sampled risk sets in time order, each an event (the case) with its controls.

    Make one with `sample` or `CaseControl.from_frame`. It never changes: `assign` and `attach`
    return a new table. `len(data)` is the number of events that have a set.

    Examples
    --------
    >>> import pandas as pd
    >>> import remgof_r as rg
    >>> log = pd.DataFrame({"sender": list("abc"), "receiver": list("baa"), "time": [1, 2, 3]})
    >>> len(rg.sample(rg.Events(log), controls=2, rng=1))
    3
    """

    scope: TableScope
    outcome: Outcome
    plan: Plan | None = None  # None if the sets were sampled elsewhere
    seed: int | None = None
    given: bool = False  # whether the user chose the controls of a plan
    without_control: int = 0  # the number of events that have no set for this reason
    source: Source | None = None  # the frame that `from_frame` read

    def __new__(cls, *given: object, **named: object) -> Self:
        if given or "frame" in named:
            raise TypeError("Make a table with sample(events) or CaseControl.from_frame(frame).")
        return super().__new__(cls)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        event: str = "event",
        case: str = "case",
        time: str = "time",
        probability: str | None = None,
        suffixes: Sequence[str] | None = None,
    ) -> Self:
        """Read a table made elsewhere, with a row for each member of a set, or for each set.

        Parameters
        ----------
        frame : table or path
            Rows in any order. Columns not named below are covariates; `sender` and `receiver`
            are optional, and together define `dyad`.
        event : str, default "event"
            The column that says to which set a row belongs.
        case : str, default "case"
            The column that marks the one case of each set: 0 and 1, booleans, or these as text.
        time : str, default "time"
            The column with the set's time or date. Sets with one time are simultaneous.
        probability : str, optional
            For controls not drawn uniformly: the column with the probability of drawing this
            set, had this row been the case. Only its ratios within a set matter. By default it is
            `sampling_probability`, if the table has that column.
        suffixes : sequence of str, optional
            For a wide table, with one row for each set: the ending of the case's columns, then that
            of each control's. With ("1", "2"), `x1` and `x2` become `x`. Usual ones are detected.

        Returns
        -------
        CaseControl
            The sets in time order, each with its case first.

        Examples
        --------
        >>> import pandas as pd
        >>> import remgof_r as rg
        >>> long = pd.DataFrame({"event": 7, "case": [0, 1], "time": 2.5, "x": [0.3, 0.8]})
        >>> rg.CaseControl.from_frame(long).to_frame()
           event  case  time    x
        0      7     1   2.5  0.8
        1      7     0   2.5  0.3
        """
        rows, outcome, alone, source = read_long(frame, event, case, time, probability, suffixes)
        return cls(scope=new_scope(rows), outcome=outcome, without_control=alone, source=source)

    @with_progress("Computing covariates")
    def assign(self, /, **covariates: Any) -> CaseControl:
        """Return a new table with further covariates. Each may use those before it.

        Parameters
        ----------
        **covariates : str or array_like or callable or CustomStatistic
            An expression as in a formula; one value for each row of `to_frame()`; a function that
            takes that frame and returns such values; or a statistic of your own. All except arrays
            are computed again for new controls and for predictions. After `from_frame`, a series
            computed from the original frame is put in the table's order.

        Returns
        -------
        CaseControl
            A table with the same rows and the new covariates.

        Examples
        --------
        >>> import pandas as pd
        >>> import remgof_r as rg
        >>> log = pd.DataFrame({"sender": list("ab"), "receiver": list("ba"), "time": [1, 2]})
        >>> data = rg.sample(rg.Events(log)).assign(reply="reciprocity(form='indicator')")
        >>> data.to_frame()["reply"].tolist()
        [0.0, 0.0, 1.0, 0.0]
        """
        table = self
        for name, given in covariates.items():
            table = table.assigned(name, given)
            table = table.outcome.split_for(table)
        return table

    def attach(
        self,
        *,
        actors: Any = None,
        dyads: Any = None,
        series: Any = None,
        sequences: Any = None,
        default: Any = None,
    ) -> CaseControl:
        """Return a new table with covariates looked up in tables of actors, dyads or times.

        In a table with a column `time`, the value for an event is the last one strictly before
        it; an empty time means from the beginning. A missing value is an error only if a formula
        needs it for a case or a control. A path like "study.xlsx::staff" names a table in a file.

        Parameters
        ----------
        actors : table or path, optional
            With `actor` (or else the first column) as its key. A column x becomes `sender_x` and
            `receiver_x`, and formulas can use `same(x)` and `difference(x)`. For a two-mode log,
            a table whose first column is `sender` or `receiver` describes that mode only.
        dyads : table or path, optional
            With `sender` and `receiver` as its key. Its other columns keep their names. Or a
            square matrix with senders in its rows; ``{"distance": matrix}`` gives it a name.
        series : table or path, optional
            With `time` as its key: values that all dyads share, for use in interactions.
        sequences : table or path, optional
            With the log's column of sequences as its key: their attributes. Any other table may
            have that column too, and a row then holds in that sequence only.
        default : scalar or mapping, optional
            The value to use where a table has none: one for all columns, or one for each by name.

        Returns
        -------
        CaseControl
            A table with the same rows and the new covariates.

        Examples
        --------
        >>> import pandas as pd
        >>> import remgof_r as rg
        >>> log = pd.DataFrame({"sender": ["a"], "receiver": ["b"], "time": [1]})
        >>> staff = pd.DataFrame({"actor": ["a", "b"], "age": [30, 45]})
        >>> data = rg.sample(rg.Events(log)).attach(actors=staff)
        >>> data.assign(gap="difference(age)").to_frame().iloc[:, 3:]
          sender receiver  sender_age  receiver_age   gap
        0      a        b        30.0          45.0 -15.0
        1      b        a        45.0          30.0  15.0
        """
        given = {"actors=": actors, "dyads=": dyads, "series=": series, "sequences=": sequences}
        tables = {what: table for what, table in given.items() if table is not None}
        rows = self.rows
        table = self
        if not tables:
            raise DataError("attach needs a table, as actors=, dyads=, series= or sequences=.")
        if rows.members is None and tables.keys() != {"series="}:
            raise DataError("To attach actors or dyads, the table needs sender and receiver.")
        for name, attribute in self._attributes(tables, default):
            if name in table.scope.names():
                raise DataError(f"There already is a column {name!r}. Rename the one to attach.")
            attribute.keys.check_labels(attribute.keys.own_labels(rows.actors, rows.sequences))
            table = table.defining(name, attribute)
        return table.outcome.split_for(table)

    def to_frame(self) -> pd.DataFrame:
        """Return the long frame: one row for each case and each control.

        Returns
        -------
        pandas.DataFrame
            `event` (the position in the log), `case` (1 or 0), `time`, `sender`, `receiver`, then
            the event type if there is one, the log's other columns, and the added covariates.
            Hyperevents have tuples in `receivers`, `senders` or `participants`, and their `size`.
            An adaptive table ends with `sampling_probability`, which `from_frame` reads.
            A table of rates has no `event` and none of the log's other columns. Its `case` counts
            the row's events, and its last column is `exposure`: the time at risk that it stands
            for. A column of the log that has the name of one of these gets the suffix `_original`.

        Examples
        --------
        >>> import pandas as pd
        >>> import remgof_r as rg
        >>> log = pd.DataFrame({"sender": ["a"], "receiver": ["b"], "time": [1]})
        >>> rg.sample(rg.Events(log)).to_frame()
           event  case  time sender receiver
        0      0     1   1.0      a        b
        1      0     0   1.0      b        a
        """
        frame = self.outcome.completed(self.scope.frame(), self.plan is not None)
        if self.source is not None:
            frame.index = self.source.shown.view()
        return frame

    def __len__(self) -> int:
        return self.outcome.n_events

    def __repr__(self) -> str:
        facts = self.facts()
        others = [name for name in self.scope.names() if name not in RESERVED]
        if others:
            facts["covariates"] = listing(others, 12).replace("'", "")
        width = max(map(len, facts))
        lines = [f"  {name:<{width}}  {fact}" for name, fact in facts.items()]
        title = f"CaseControl: {len(self):,} {self.outcome.counted}, {self.rows.size:,} rows"
        return "\n".join([title, *lines])

    @property
    def rows(self) -> Rows:
        """The cases and the controls."""
        return self.scope.rows

    @property
    def better_controls(self) -> str | None:
        """Say how to draw controls with more information. None if these have nearly all of it."""
        if self.plan is None:
            return "sample more controls, or controls that resemble the cases"
        return self.plan.better_controls if self.is_uniform_sample else None

    @property
    def is_adaptive(self) -> bool:
        """Whether a fit draws the controls again, from its model."""
        return self.plan is not None and isinstance(self.plan.sampler, Adaptive)

    @property
    def is_uniform_sample(self) -> bool:
        """Whether the controls are a part of a known risk set, chosen without a model."""
        if self.plan is None or self.is_adaptive or (wanted := self.plan.sampler.controls) is None:
            return False
        return self.given or self.outcome.is_partial(wanted)

    def is_global(self, expressions: Iterable[Expression]) -> bool:
        """Whether expressions depend on the time alone, and so are the same for all members."""
        columns, statistics, covariates = self.scope.sources(expressions)
        has_calendar = not moved(self.rows.sequences)

        def is_shared(definition: Definition) -> bool:
            if isinstance(definition, Attribute):
                return definition.keys.what == "series=" and has_calendar
            return isinstance(definition, Expression)

        of_time = {"time", *(CALENDAR if has_calendar else ())}
        shared = (is_shared(x.definition) and not x.ends for x in covariates)
        return columns <= of_time and not statistics and all(shared)

    def required_plan(self, problem: str = "This needs the risk set") -> Plan:
        """Return the plan. Without one, raise an error that begins with `problem`."""
        if self.plan is None:
            raise DataError(
                f"{problem}: a table from from_frame has no event log or risk set. "
                "Make it with sample(events)."
            )
        return self.plan

    def rate_plan(self, refusal: str = "This needs a model of rates.") -> RatePlan:
        """Return the plan of a table of rates. For any other table, raise this error."""
        if self.plan is None:
            raise DataError(refusal)
        return self.plan.for_rates(refusal)

    @property
    def explained(self) -> Plan:
        """The plan without the cases that have no control."""
        return replace(self.required_plan(), positions=self.outcome.events)

    def defining(self, name: str, definition: Definition, values: Values = None) -> CaseControl:
        """Add a covariate."""
        members = self.rows.members
        of_members = [] if members is None else [*members.names(), *ENDS]
        if name in ("event", "case", "time", *of_members, *CALENDAR):
            raise DataError(f"The column {name!r} belongs to the table. Choose another name.")
        return replace(self, scope=self.scope.defining(name, definition, values))

    def assigned(self, name: str, given: Any) -> CaseControl:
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
        table.scope.try_column(name)
        return table

    def _attributes(self, tables: Mapping[str, Any], default: Any) -> list[tuple[str, Attribute]]:
        """Read the tables. For a two-mode log, a table of actors may be about one mode."""
        rows = self.rows
        role = None
        modes = None if self.plan is None else self.plan.risk.modes
        if modes is not None and "actors=" in tables:
            frame = read_table(tables["actors="], "actors=")
            if (role := key_role(frame)) is not None:
                frame = frame.rename(columns={named(frame, [role]): "actor"})
                tables = {**tables, "actors=": frame}
        times = np.empty(0) if self.plan is None else self.plan.log.calendar_times
        attached = attributes(
            tables, default, rows.clock, rows.directed, rows.actors, times, rows.sequences
        )
        keys = next((x.keys for _, x in attached if x.keys.what == "actors="), None)
        if keys is None or modes is None:
            return attached
        if role is not None:
            keys.check_labels(
                keys.own_labels(rows.actors, rows.sequences)[modes == ROLES.index(role)]
            )
            return [(name, x) for name, x in attached if x.keys is not keys or x.ends == (role,)]
        twice = keys.own_labels(rows.actors, rows.sequences)[rows.actors.duplicated()].unique()
        if len(shared := shared_labels(keys.labels, twice.repeat(2))):
            warn(
                f"The table in actors= gives its values for {listing(shared)} to both the sender "
                "and the receiver with that label, who are different actors in this two-mode log. "
                "If it describes one mode, make its key the first column, named sender or receiver."
            )
        return attached

    def scope_on(self, rows: Rows) -> TableScope:
        """Return the scope of other rows. What they lack is computed as it was for this table."""
        return self.scope.repeated_on(new_scope(rows, self.scope))

    def facts(self) -> dict[str, str]:
        """Say how the table was made, for summaries and reports."""
        plan = self.plan
        n_actors = len(self.rows.actors)
        facts = {"events": _count(len(self)), "actors": _count(n_actors)}
        if plan is not None:
            eligible = len(plan.positions) + plan.not_sampled
            if plan.not_sampled:
                facts["events"] += f", a random sample of {eligible:,}; all count as history"
            if added := n_actors - len(plan.log.actors):
                facts["actors"] += f", of whom {added:,} come from the risk set"
            of_log = plan.log.facts()
            facts |= {
                name: of_log.get(name, "") for name in ("sequences", "hyperevents", "dropped")
            }
            after_end, before = plan.of_outcome()
            n_history = before - eligible - plan.not_present
            facts["outcome"] = plan.outcome_text
            facts["history only"] = _count(n_history)
            facts["left out"] = _left_out(plan)
            facts["after the end"] = _count(after_end)
        facts["no possible control"] = _count(self.without_control)
        if plan is None or self.given:
            unequal = "" if self.outcome.offset is None else ", with unequal probabilities"
            facts["controls"] = f"{per_event(shifted(self.rows.sizes, -1))}, as given{unequal}"
        else:
            facts |= plan.facts(self.outcome)
        if plan is not None:
            facts["strata"] = ", ".join(plan.strata.names)
            facts["ties"] = "Efron's rule" if self.outcome.tie_constant else ""
            facts["risk set"] = plan.risk_text
            facts["seed"] = str(self.seed) if self.seed is not None and plan.is_random else ""
        return {name: fact for name, fact in facts.items() if fact}


def _count(number: int) -> str:
    return f"{number:,}" if number else ""


def _left_out(plan: Plan) -> str:
    """Say which of an actor's events are history only, if the log decides who is present."""
    first_tick = plan.risk.first_tick
    if first_tick is None or not plan.not_present:
        return ""
    which = "first"
    if plan.risk.last_tick is not None:
        last_seen = plan.log.stream.tick[-1 - plan.after_end]
        anyone_enters = ((first_tick > 0) & (first_tick <= last_seen + 1)).any()
        which = "first or last" if anyone_enters else "last"
    return (
        f"{plan.not_present:,} events that are an actor's {which} are history only; "
        "if all actors were there throughout, give presence='always'"
    )
