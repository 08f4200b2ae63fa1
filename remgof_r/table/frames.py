"""Reading members from a user's frame: those of a table, given controls, or rows to predict for.

All three go through `_read_ends`. Its `kind` is that of the hyperevents, whose cells hold sets of
actors, and None for dyads and senders.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from remgof_r.arrays import Floats, Ints
from remgof_r.covariates.builtin import BuiltIn
from remgof_r.covariates.scaling import RiskMoments
from remgof_r.covariates.survey import ValueMoments
from remgof_r.errors import DataError, listing, warn
from remgof_r.events.actor_sets import ActorSets
from remgof_r.events.entries import Entries, read_entries
from remgof_r.events.labels import (
    checked_labels,
    is_numbered,
    label_index,
    label_key,
    label_order,
    label_text,
)
from remgof_r.events.log import END
from remgof_r.events.name_lists import authors_in
from remgof_r.events.sequences import Sequences, several
from remgof_r.events.side_tables import named, read_table
from remgof_r.events.stream import (
    DIRECTED,
    TWO_MODE,
    UNDIRECTED,
    AnyStream,
    History,
    HyperKind,
    HyperStream,
    Stream,
    set_columns,
)
from remgof_r.events.times import to_time
from remgof_r.files.columns import plain, reject, titled
from remgof_r.risk.at_risk import AtRisk, Strata
from remgof_r.risk.inferred import with_exits_before
from remgof_r.risk.lookup import ROLES, find, oriented, role_codes
from remgof_r.risk.members import (
    Codes,
    DyadMembers,
    Dyads,
    Hyperedges,
    Members,
    SenderMembers,
    SetMembers,
)
from remgof_r.risk.moments import ticks_at
from remgof_r.risk.population import Draw, SetsAtRisk, Uniform
from remgof_r.risk.rules import with_actors
from remgof_r.risk.tables import joined, known_codes, pair_table
from remgof_r.table.outcomes import PROBABILITY
from remgof_r.table.plan import Plan
from remgof_r.table.rows import FrameRows, Rows
from remgof_r.table.scope import TableScope

if TYPE_CHECKING:
    from remgof_r.table.table import CaseControl

_InSequences = tuple[Sequences, Ints | None]  # with the position of each row's, if it is known
_SET_NAMES = {
    "sender": ["senders", "sender"],
    "receiver": ["receivers", "participants", "receiver", "participant"],
}


def take_members(
    frame: pd.DataFrame, like: Members | None = None, modes: Ints | None = None
) -> tuple[Members | None, pd.DataFrame]:
    """Take the members out of a frame, if it names them. Also return its other columns.

    Given the members of a table, these are of their kind, and new labels follow their actors.
    """
    kind = _kind_in(frame) if like is None else getattr(like, "kind", None)
    roles = _roles(kind, isinstance(like, SenderMembers))
    names = _role_columns(frame, roles, kind)
    if len(names) < len(roles):
        if kind and names:
            raise DataError(f"The table needs the columns {listing(set_columns(kind))}. Add them.")
        return None, frame.reset_index(drop=True)
    columns = {role: titled(frame, name) for role, name in names.items()}
    known = pd.Index([]) if like is None else like.actors
    sequences = None if like is None else like.sequences
    ends, actors = _read_ends(columns, kind, known, modes, _sequences_in(frame, sequences))
    sequences = sequences and sequences.with_actors(actors)
    rest = frame.drop(columns=list(names.values())).reset_index(drop=True)
    if kind is None:
        if isinstance(like, DyadMembers):
            dyads = _dyads(ends, like.directed)
            return replace(like, dyads=dyads, actors=actors, sequences=sequences), rest
        return DyadMembers(_dyads(ends, directed=True), actors), rest
    senders = ends.get("sender", ActorSets.of_columns(len(frame)))
    members = SetMembers(Hyperedges(senders, ends["receiver"]), actors, (), kind, (), sequences)
    for name in members.names():
        if name in rest.columns and (as_numbers(rest.pop(name)) != members.column(name)).any():
            raise DataError(
                f"The column {name!r} is not the number of actors in each row's set. Remove it, "
                f"or rename it; a column of the log with that name is called {name}_original."
            )
    return members, rest


def _sequences_in(frame: pd.DataFrame, sequences: Sequences | None) -> _InSequences | None:
    """Read each row's sequence. Only labels that recur need it."""
    if (sequences := several(sequences)) is None:
        return None
    if (name := sequences.column_of(frame)) is None:
        if sequences.actors is sequences.actor_labels:
            return sequences, None
        raise DataError(f"The table needs a column {sequences.name!r}: the actors' labels recur.")
    remedy = "For other sequences, give their log to score."
    return sequences, known_codes(frame[name], sequences.labels, f"Column {name!r}", remedy)


def _kind_in(frame: pd.DataFrame) -> HyperKind | None:
    """Recognise the columns that `to_frame` writes for hyperevents, if their cells hold sets."""
    if len(_role_columns(frame, ROLES, None)) == len(ROLES):
        return None
    for kind in (TWO_MODE, DIRECTED, UNDIRECTED):
        names = set_columns(kind)
        if set(names) <= set(frame.columns) and frame[names[-1]].map(is_list_like).all():
            return kind
    return None


def _roles(kind: HyperKind | None, of_senders: bool) -> Sequence[str]:
    """List the roles that a member has actors in. Participants count as receivers."""
    if of_senders:
        return ["sender"]
    return ["receiver"] if kind == UNDIRECTED else ROLES


def _role_columns(
    frame: pd.DataFrame, roles: Sequence[str], kind: HyperKind | None
) -> dict[str, Hashable]:
    """Return the column of each role that the frame has."""
    names = {role: named(frame, _SET_NAMES[role] if kind else [role]) for role in roles}
    return {role: name for role, name in names.items() if name is not None}


def _read_ends(
    columns: dict[str, pd.Series],
    kind: HyperKind | None,
    actors: pd.Index,
    modes: Ints | None,
    within: _InSequences | None,
) -> tuple[dict[str, Any], pd.Index]:
    """Read each role's actors, one or a set in a row. Also return `actors` with the new ones."""
    written = within[0].actor_labels if within else actors
    entries = {role: _entries(column, written) for role, column in columns.items() if kind}
    labels = columns | {role: x.labels for role, x in entries.items()}
    if within is not None:
        sequences, of_row = within
        for role, x in labels.items():
            if of_row is None:
                known_codes(x, actors.unique(), str(x.name), "No sequence has that actor.")
            else:
                own = of_row[entries[role].rows] if kind else of_row
                labels[role] = pd.Series(sequences.names_of(x, own, str(x.name)), name=x.name)
    distinct = {
        role: label_index(checked_labels(x)[1], is_numbered(x)) for role, x in labels.items()
    }
    if modes is None:  # sorted, so that the order of the rows does not matter
        everyone = reduce(joined, distinct.values())
        texts = sorted(map(label_text, everyone), key=label_order)
        actors = joined(actors, label_index(texts, everyone.dtype.kind == "i"))
    else:
        for role, in_role in distinct.items():
            actors, modes = with_actors(in_role, role, actors, modes)
    ends: dict[str, Any] = {role: role_codes(x, role, actors, modes) for role, x in labels.items()}
    for role, x in entries.items():
        ends[role] = _checked_sets(columns[role], x.rows, ends[role], kind, role)
    return ends, actors


def _dyads(ends: dict[str, Ints], directed: bool) -> Dyads:
    """A sender alone is written as the dyad from it to itself."""
    return Dyads(*oriented(ends["sender"], ends.get("receiver", ends["sender"]), directed))


def _entries(column: pd.Series, known: pd.Index) -> Entries:
    """Read collections of labels. Text that is no known label is split at ; or | or a comma."""
    texts = set(map(label_key, known))

    def labels_in(cell: Any) -> Any:
        if not isinstance(cell, str) or label_key(cell) in texts:
            return cell
        if authors := authors_in(label_key(cell)):
            return authors
        mark = re.search("[;|]", cell)
        parts = cell.strip().strip("()[]{}").split(mark[0] if mark else ",")
        return [part.strip().strip("'\"") for part in parts]

    cells = pd.Series(map(labels_in, column.tolist()), column.index, object, column.name)
    entries = read_entries(cells)
    return entries.only(entries.code >= 0)


def _checked_sets(
    column: pd.Series, row: Ints, actor: Ints, kind: HyperKind | None, role: str
) -> ActorSets:
    """Make the sets, and refuse one that lists an actor twice or has an impossible size."""
    sets = ActorSets.of_entries(row, actor, len(column))
    twice = sets.sizes < np.bincount(row, minlength=len(column))
    reject(column, twice, "an actor twice, {},", "List each member once.")
    if role == "sender" or kind != TWO_MODE:
        reject(column, sets.sizes == 0, "no actor", "Give the members of every set.")
    if role == "sender" and kind == DIRECTED:
        reject(column, sets.sizes > 1, "several senders, {},", "The log's events have one each.")
    return sets


def given_controls(plan: Plan, table: Any) -> tuple[Plan, Draw]:
    """Read a table of controls. Return a plan that draws as many, and the controls."""
    if isinstance(table, list | tuple | set | np.ndarray):
        raise DataError("controls= takes a number, 'all', or a table with event, sender, receiver.")
    risk = plan.risk
    population = plan.population
    kind = population.history.kind if isinstance(population, SetsAtRisk) else None
    if kind or risk.of_senders:
        frame = read_table(table, "controls=", labels=[*chain(*_SET_NAMES.values())])
    else:
        frame = pair_table(table, "controls=")
    names = _role_columns(frame, _roles(kind, risk.of_senders), kind)
    if kind and "receiver" not in names:
        raise DataError(
            f"controls= needs a column {set_columns(kind)[-1]!r}, with the actors of one control "
            f"in each cell; it has {listing(frame.columns, 12)}."
        )
    if not names:
        raise DataError("With unit='sender', controls= needs the columns event and sender.")
    _refuse_whole_table(frame)
    event = _event_positions(frame, plan)
    rows = np.argsort(event, kind="stable")
    rows = rows[find(plan.positions, event[rows]) >= 0]  # the other events are history only
    if not len(rows):
        modelled = "" if risk.history_types is None else " whose type is not in history_types="
        raise DataError(
            f"The table in controls= has no row for any event from start= to end={modelled}."
        )
    frame = frame.iloc[rows]
    event = event[rows]
    cases = plan.log.stream.take(event)
    columns = {role: frame[name].rename(f"{name!r} of controls=") for role, name in names.items()}
    sequences = several(risk.sequences)
    within = (sequences, sequences.of(cases)) if sequences else None
    ends = {role: _known_ends(column, role, kind, risk, within) for role, column in columns.items()}
    strata = plan.strata
    codes: Codes
    if kind and isinstance(cases, HyperStream):
        for role, column in columns.items():
            differs = ends[role].sizes != getattr(cases, f"{role}s").sizes
            remedy = "A hyperevent competes only with sets of its own size."
            reject(column, differs, "a set of another size than its case, {},", remedy)
        codes = Hyperedges(ends.get("sender", cases.senders), ends["receiver"])
        # The default stratum of hyperevents holds only if the controls keep the sender.
        is_default = strata.names == (*Strata.least(risk).names, "sender")
        if is_default and (codes.senders.actor != cases.senders.actor).any():
            strata = Strata.least(risk)
    else:
        codes = _dyads(ends, risk.directed)
    types = cases.type
    if types is not None and (name := named(frame, ["type"])) is not None:
        types = _type_codes(frame[name], risk.types, "controls=")
        if risk.history_types is not None and risk.history_types[types].any():
            raise DataError(
                "The table in controls= has controls with a type in history_types=, which is not "
                "at risk. Remove those rows."
            )
    elif len(risk.kinds) > 1:  # each control gets the type of its case
        strata = strata.within_types()
    positions, counts = np.unique(event, return_counts=True)
    plan = plan.with_positions(positions, strata=strata, sampler=Uniform(counts))
    return plan, Draw(counts, codes._replace(type=types))


def _refuse_whole_table(frame: pd.DataFrame) -> None:
    """Recognise the frame of a case-control table, where only uniform controls may be given."""
    case = named(frame, ["case"])
    if case is not None and frame[case].astype(str).str.lower().isin(["1", "1.0", "true"]).any():
        raise DataError("The table in controls= holds cases too. Give only its controls' rows.")
    if PROBABILITY in frame:
        raise DataError(
            f"The table in controls= has a column {PROBABILITY!r}, so its controls are not "
            "uniform, and given controls must be. Repeat the draw with its seed in rng=, or read "
            "the whole table with CaseControl.from_frame."
        )


def _known_ends(
    column: pd.Series, role: str, kind: HyperKind | None, risk: AtRisk, within: _InSequences | None
) -> Any:
    """Read the controls' actors in one role, and refuse new ones."""
    ends, actors = _read_ends({role: column}, kind, risk.actors, risk.modes, within)
    if len(unknown := actors[len(risk.actors) :]):
        remedy = "list actors without events in Events(actors=)"
        if risk.modes is not None:
            remedy = f"list all {role}s, also those without events, in RiskSet({role}s=)"
        raise DataError(
            f"{role!r} of controls= has the unknown {listing(unknown)}. "
            f"Use the log's labels, or {remedy}."
        )
    return ends[role]


def _type_codes(column: pd.Series, types: tuple[str, ...], what: str) -> Ints:
    return known_codes(column, types, f"'type' of {what}", f"The log's types are {listing(types)}.")


def _event_positions(frame: pd.DataFrame, plan: Plan) -> Ints:
    """Return the row of the plan's log for each control; -1 if its event has no such outcome."""
    log = plan.log
    rows = np.flatnonzero(log.has_outcome())
    n_events = int(log.positions(np.arange(len(log))).max()) + 1
    row_of = np.full(n_events, -1)
    row_of[log.positions(rows)] = rows
    column = named(frame, ["event"])
    if column is None:
        raise DataError(f"controls= needs a column 'event'; it has {listing(frame.columns, 12)}.")
    event = as_numbers(frame[column])
    valid = (event >= 0) & (event < n_events) & (event == np.floor(event))
    if not valid.all():
        raise DataError(
            f"'event' of controls= has {listing(frame[column][~valid].unique())}. It must be a "
            f"position in the sorted log, from 0 to {n_events - 1}."
        )
    return np.asarray(row_of[event.astype(np.int64)])


def as_numbers(column: pd.Series) -> Floats:
    """Return a column as floats, with NaN for whatever is no number."""
    numbers: Floats = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return numbers


@dataclass(frozen=True, eq=False)
class _MomentsBeyondFit(RiskMoments):
    """For a fit that let every actor leave at its last event, so that nobody is at risk later."""

    plan: Plan

    def at(self, statistic: BuiltIn, history: History, queries: AnyStream) -> ValueMoments:
        """Use the fit's risk set up to its last case, and then the actors who have not gone."""
        stream = self.plan.log.stream
        is_later = queries.tick > stream.tick[self.cases[-1]]
        if not is_later.any():
            return super().at(statistic, history, queries)
        last_seen = int(stream.tick[-1 - self.plan.after_end])
        staying = RiskMoments(with_exits_before(self.risk, stream, last_seen + 1), self.cases)
        later = staying.at(statistic, history, queries)
        if is_later.all():
            return later
        fitted = super().at(statistic, history, queries)
        return ValueMoments(
            *(np.where(is_later, *both) for both in zip(later, fitted, strict=True))
        )


def scope_of(table: CaseControl, given: Any) -> TableScope:
    """Return the scope of a user's rows. What they lack is computed as it was for the table."""
    frame = read_table(given, "The new table")
    if not len(frame):
        raise DataError("The new table has no rows.")
    like = table.rows
    plan = table.plan
    time = None
    tick = None
    if (when := named(frame, [plain(like.time_name), "time"])) is not None:
        time = to_time(frame[when], like.clock, "'time' of the new table")
        if not np.isfinite(time).all():
            raise DataError("'time' of the new table must be finite.")
        if not like.owns(str(when)):  # else it is also a covariate of that name
            frame = frame.drop(columns=[when])
        if plan is not None:
            event = frame.get("event") if plan.log.event_of is None else None
            tick = _ticks(plan.log.stream, time, event)
            time = plan.recordable(time)
    members, rest = take_members(frame, like.members, None if plan is None else plan.risk.modes)
    if members is not None and plan is not None:
        risk = plan.risk
        rest = _with_type(rest, like)
        if risk.types and "type" in rest:
            members = members.with_types(_type_codes(rest.pop("type"), risk.types, "the new table"))
        elif len(risk.kinds) == 1:
            members = members.with_types(risk.kinds.repeat(len(frame)))
        strangers = tuple(map(str, members.actors[len(risk.actors) :]))
        members = replace(members, types=risk.types, strangers=strangers)
        if plan.log.outcome == END and time is not None and tick is not None:
            _check_ongoing(members.queries(time, tick).pairs(), plan)
    moments = like.moments
    if plan is not None and plan.risk.last_tick is not None:
        moments = _MomentsBeyondFit(plan.risk, plan.positions, plan)
    sizes = np.ones(len(frame), dtype=np.int64)
    rows = FrameRows(sizes, time, tick, members, like.log, like.clock, moments, frame=rest)
    covariates = table.scope.covariates
    replaced = [c.name for c in covariates if rows.owns(c.name) and c.name in c.scope.names()]
    if replaced:
        warn(
            f"assign replaced the column {listing(dict.fromkeys(replaced))}; the new rows' "
            "values are taken as already replaced. If they are not, assign under a new name."
        )
    return table.scope_on(rows)


def _check_ongoing(rows: Stream, plan: Plan) -> None:
    is_ongoing = plan.risk.contains(rows.sender, rows.receiver, rows.time, rows.type, rows.tick)
    remedy = "Only an ongoing event can end. Remove the row, or give a time during its event."
    reject(pd.Series(rows.time, name="The new table"), ~is_ongoing, "an idle pair at {}", remedy)


def _with_type(rest: pd.DataFrame, like: Rows) -> pd.DataFrame:
    """Put the event types in the column `type`, if the rows have them under the log's name."""
    given = [name for name in like.type_names if name in rest]
    # Where the log has another column `type`, a frame with both has the log's meaning of it.
    if given and ("type" not in rest or like.log_names.get("type", "type") != "type"):
        return rest.assign(type=rest[given[0]]).drop(columns=given)
    return rest


def _ticks(log: AnyStream, time: Floats, event: pd.Series | None = None) -> Ints:
    """Return the tick whose history is exactly the events strictly before each time.

    A row that names an event of the log, and has its time, gets that event's tick: where row
    order breaks ties, the time alone does not determine the history.
    """
    tick = ticks_at(log, time)
    if event is None or event.dtype.kind not in "iu":
        return tick
    position = event.to_numpy(dtype=np.int64, na_value=-1)
    in_log = np.clip(position, 0, len(log.time) - 1)
    return np.where((position == in_log) & (log.time[in_log] == time), log.tick[in_log], tick)
