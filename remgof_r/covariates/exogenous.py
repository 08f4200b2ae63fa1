"""Covariates looked up in tables of actors, of dyads, of sequences, or of times."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints
from remgof_r.covariates.values import Values, as_values
from remgof_r.errors import DataError, FormulaError, listing, suggest, warn
from remgof_r.events.clock import Clock
from remgof_r.events.labels import label_codes, label_text
from remgof_r.events.roles import recognised
from remgof_r.events.sequences import SEQUENCE, Sequences, first_actors, full_names
from remgof_r.events.side_tables import (
    TIME_NAMES,
    actor_table,
    is_path,
    labels_of,
    named,
    read_table,
    without_row_numbers,
)
from remgof_r.files.columns import place
from remgof_r.files.rounding import at_events
from remgof_r.risk.lookup import ROLES, Timeline, find, pair_keys
from remgof_r.risk.members import Members
from remgof_r.risk.tables import joined, open_times, pair_table

_KEYS = {
    "actors=": ["actor"],
    "dyads=": ["sender", "receiver"],
    "series=": [],
    "sequences=": [SEQUENCE],
}
DEGREES = tuple(f"{end}_{way}degree" for end in ("sender", "receiver") for way in ("out", "in"))
_DEGREE_NAME = re.compile(rf"({'|'.join(DEGREES)})\((.*)\)", re.DOTALL)


@dataclass(frozen=True, eq=False)
class Keys:
    """Finds the row of a table that holds for an actor, a dyad or everyone at some time."""

    what: str
    labels: pd.Index
    directed: bool
    keys: Ints  # sorted
    timeline: Timeline | None
    by_sequence: bool = False  # if so, the labels of actors are full names

    def own_labels(self, actors: pd.Index, sequences: Sequences | None) -> pd.Index:
        """Return for each actor the label that this table would have for it."""
        if sequences is None:
            return actors
        if self.what == "sequences=":
            return sequences.of_actor_labels
        return sequences.full_names if self.by_sequence else sequences.actor_labels

    def check_labels(self, actors: pd.Index) -> None:
        """Refuse a table about none of the actors, which a default would otherwise hide."""
        if len(self.labels) and (label_codes(self.labels, actors) < 0).all():
            raise DataError(
                f"The table in {self.what} is about {listing(self.labels, 3)}, but the actors are "
                f"{listing(actors, 3)}. Use the same labels, and name the key column(s) "
                f"{listing(_KEYS[self.what])}."
            )

    def rows(self, members: Members | None, roles: tuple[str, ...], time: Floats | None) -> Ints:
        """Return the row for the actors in these roles of each member, -1 if there is none."""
        if self.timeline is not None and time is None:
            raise DataError(f"The table in {self.what} changes over time: give the rows a time.")
        ends = [] if members is None else members.ends(roles)
        if self.what == "sequences=":
            if members is None:
                raise DataError("To look up a sequence's attribute, the rows need their actors.")
            ends = [first_actors(members.codes)]
        if members is not None:
            actors = self.own_labels(members.actors, members.sequences)
            ends = ends if actors is self.labels else [self._codes(actors).take(x) for x in ends]
        keys = _keys(ends, len(self.labels), self.directed)
        if self.timeline is None or time is None:
            return keys if self._is_complete else find(self.keys, keys)
        return self.timeline.latest(keys, time)

    @cached_property
    def _is_complete(self) -> bool:
        """Whether every possible key has exactly one row, so that a key is its row's number."""
        count = len(self.labels) ** len(_KEYS[self.what])
        return len(self.keys) == count and np.array_equal(self.keys, np.arange(count))

    @cached_property
    def _matched(self) -> list[tuple[pd.Index, Ints]]:
        """The last argument of `_codes` with its result. It is a cache, so it is not a field."""
        return []

    def _codes(self, actors: pd.Index) -> Ints:
        """Return each actor's position in `labels`. This is slow, so the last result is kept."""
        for known, codes in self._matched:
            if known is actors:
                return codes
        codes = label_codes(actors, self.labels)
        self._matched[:] = [(actors, codes)]
        return codes


@dataclass(frozen=True, eq=False)
class Attribute:
    """One column of an attached table, read for the sender, the receiver, both or neither."""

    keys: Keys
    ends: tuple[str, ...]
    values: Values  # one a row of the table, and last the value where it has no row

    def look_up(self, name: str, members: Members | None, time: Floats | None) -> Values:
        """Return the value for each member at its time."""
        if self.ends and members is None:
            raise DataError(f"To look up {name!r}, the rows need a sender and a receiver.")
        return self.values[self.keys.rows(members, self.ends, time)]

    def check(
        self, values: Values, name: str, members: Members | None, time: Floats | None
    ) -> None:
        """Refuse looked-up values of which some are missing, and say whose they are."""
        missing = np.flatnonzero(pd.isna(values))
        if not len(missing):
            return
        whose = ""
        if self.ends and members is not None:
            ends = np.array(members.take(missing[:10_000]).ends(self.ends))
            who = [" to ".join(map(str, members.actors[codes])) for codes in ends.T]
            whose = f" for {listing(dict.fromkeys(who))}"
        elif members is not None and self.keys.what == "sequences=":
            labels = self.keys.own_labels(members.actors, members.sequences)
            whose = f" for {listing(labels[first_actors(members.codes)[missing]].unique())}"
        when = "" if time is None else f", first at time {time[missing].min():.10g}"
        remedies = ["complete the table", "give default= when you attach it"]
        if self.keys.timeline is not None:
            remedies[0] += " (a value holds only after its time; an empty time means always)"
        remedies.append("narrow the risk set" if self.ends else "sample with a later start=")
        raise DataError(
            f"{name!r} is missing in {len(missing):,} row(s){when}: the table in {self.keys.what} "
            f"has no value{whose}. Either {', or '.join(remedies)}."
        )


def attributes(
    tables: Mapping[str, Any],
    default: Any,
    clock: Clock | None,
    directed: bool,
    actors: pd.Index,
    event_times: Floats,
    sequences: Sequences | None = None,
) -> list[tuple[str, Attribute]]:
    """Read the tables given as "actors=", "dyads=" and "series=" into named covariates."""
    covariates = []
    columns = list[str]()
    for what, given in tables.items():
        for title, table in _named_matrices(given) if what == "dyads=" else [(None, given)]:
            frame, keys = _keyed(table, what, clock, directed, actors, event_times, sequences)
            if title is not None:
                if frame.shape[1] > 1:
                    raise DataError(f"{title!r} in dyads= has several columns. Attach it alone.")
                frame = frame.set_axis([title], axis=1)
            for name, values in _usable(frame, what, clock).items():
                fill = default.get(name) if isinstance(default, Mapping) else default
                covariates += _attributes_of(name, keys, values, fill)
            columns += map(str, frame.columns)
    for name in default if isinstance(default, Mapping) else ():
        if name not in columns:
            raise DataError(
                f"default= names {name!r}, but no table has it. {suggest(name, columns)}"
            )
    return covariates


def array_attributes(name: str, array: np.ndarray, actors: pd.Index) -> list[tuple[str, Attribute]]:
    """Make covariates of one value for each actor, or of a square array with senders in rows."""
    flat = array.ravel()
    values = flat.astype(float) if flat.dtype.kind in "biuf" else pd.Categorical(flat)
    what = "actors=" if array.ndim == 1 else "dyads="
    keys = Keys(what, actors, True, np.arange(len(flat)), None)
    return _attributes_of(name, keys, values, None)


def _named_matrices(given: Any) -> list[tuple[str | None, Any]]:
    """Split a mapping from names to matrices. Any other mapping holds the columns of one table."""

    def is_matrix(value: Any) -> bool:
        return len(getattr(value, "shape", ())) == 2 or is_path(value)

    if isinstance(given, Mapping) and given and all(map(is_matrix, given.values())):
        return [(str(name), matrix) for name, matrix in given.items()]
    return [(None, given)]


def _usable(frame: pd.DataFrame, what: str, clock: Clock | None) -> dict[str, Values]:
    """Convert the columns. Leave out with a warning those that cannot be, unless that is all."""
    usable = {}
    errors = {}
    for column in frame.columns:
        try:
            usable[str(column)] = as_values(frame[column], str(column), clock)
        except DataError as error:
            errors[str(column)] = error
    if not usable:
        raise next(iter(errors.values()))
    warn(*(f"{name!r} of {what} is not attached. {error}" for name, error in errors.items()))
    return usable


def _attributes_of(name: str, keys: Keys, values: Values, fill: Any) -> list[tuple[str, Attribute]]:
    """Name the covariates of one column: a column of actors gives one for each role."""
    values = _filled(values, fill, name)
    if keys.what == "actors=":
        ends = ("sender", "receiver")
        return [(f"{end}_{name}", Attribute(keys, (end,), values)) for end in ends]
    return [(name, Attribute(keys, ROLES if keys.what == "dyads=" else (), values))]


def _keyed(
    table: Any,
    what: str,
    clock: Clock | None,
    directed: bool,
    actors: pd.Index,
    event_times: Floats,
    sequences: Sequences | None,
) -> tuple[pd.DataFrame, Keys]:
    """Return a table's value columns, sorted by key, and the way to find their rows."""
    sequence = None
    if sequences is not None:
        table, sequence = sequences.split_off(table, what)
        actors = sequences.actor_labels
    if what == "sequences=" and sequence is None:
        raise DataError(
            f"The table in {what} needs a log that was read with sequence=, and a column of that "
            f"name or {SEQUENCE!r}."
        )
    if sequence is not None and what in ("series=", "sequences="):
        frame = without_row_numbers(table).assign(sequence=sequence)
        when = named(frame, TIME_NAMES) if what == "sequences=" else _read(table, what, actors)[1]
        what = "sequences="
    else:
        frame, when = _read(table, what, actors)
        if sequence is not None:
            frame = frame.assign(**{x: full_names(sequence, frame[x]) for x in _KEYS[what]})
    labels = pd.Index([])
    for end in _KEYS[what]:
        labels = joined(labels, labels_of(frame, end, what))
    ends = [label_codes(frame[end], labels) for end in _KEYS[what]]
    keys = np.broadcast_to(_keys(ends, len(labels), directed), len(frame))
    times = np.zeros(len(frame))
    if when is not None:
        times = open_times(frame[when], clock, f"{when!r} of {what}", -np.inf)
        times = at_events(times, event_times)
    values = frame[[c for c in frame.columns if c != when and c not in _KEYS[what]]]
    if values.empty:
        raise DataError(f"The table in {what} has no values: it needs rows, and a column of them.")
    order = np.lexsort((times, keys))
    keys = keys[order]
    times = times[order]
    values = values.iloc[order]
    again = np.flatnonzero((keys[1:] == keys[:-1]) & (times[1:] == times[:-1]))
    # Rows with one key and time may repeat each other. As text, missing values are equal too.
    earlier, later = (
        values.iloc[again + step].astype(str).fillna("").to_numpy() for step in (0, 1)
    )
    clashes = again[(earlier != later).any(axis=1)]
    if len(clashes):
        rows = order[clashes[0] : clashes[0] + 2]
        key = [frame[column].iloc[rows[0]] for column in frame.columns if column not in values]
        raise DataError(
            f"The table in {what} gives different values for {listing(key)}, in "
            f"{place(frame.index, rows[0])} and {place(frame.index, rows[1])}. Keep one, or say "
            "from when each holds in a column 'time'."
        )
    timeline = None if when is None else Timeline(keys, times)
    return values, Keys(what, labels, directed, keys, timeline, sequence is not None)


def _read(table: Any, what: str, actors: pd.Index) -> tuple[pd.DataFrame, Hashable | None]:
    """Return a table with its key columns under their usual names, and its time column."""
    if what != "series=":
        read = actor_table if what == "actors=" else pair_table
        frame = read(table, what, actors=actors)
        return frame, named(frame, TIME_NAMES)
    if isinstance(table, pd.Series) or isinstance(getattr(table, "index", 0), pd.DatetimeIndex):
        table = table.rename_axis("time")
    frame = without_row_numbers(read_table(table, what))
    time_columns = recognised("time", frame.columns)
    if len(time_columns) != 1:
        raise DataError(f"{what} needs one column 'time'; it has {listing(frame.columns, 12)}.")
    return frame, time_columns[0]


def _keys(ends: list[Ints], n_labels: int, directed: bool) -> Ints:
    """Number each actor or dyad, with -1 for an unknown actor. A series has only the key 0."""
    if len(ends) < 2:
        return ends[0] if ends else np.zeros(1, dtype=np.int64)
    unknown = (ends[0] < 0) | (ends[1] < 0)
    return np.where(unknown, -1, pair_keys(ends[0], ends[1], n_labels, directed))


def _filled(values: Values, fill: Any, name: str) -> Values:
    """Append the value for queries without a row, and put it into the empty cells too."""
    if fill is not None and not pd.api.types.is_scalar(fill):
        raise DataError("default= takes one value, or a mapping from column to value.")
    if isinstance(values, pd.Categorical):
        levels = values.categories
        code = -1
        if not pd.isna(fill):
            code = int(label_codes([fill], levels)[0])
            if code < 0:
                code = len(levels)
                levels = pd.Index([*map(str, levels), label_text(fill)])
        codes = np.append(values.codes, -1)
        return pd.Categorical.from_codes(np.where(codes < 0, code, codes), levels)
    if isinstance(fill, str):
        raise DataError(
            f"default={fill!r} is text, but {name!r} holds numbers. "
            f"Give a default for each column, as in default={{{name!r}: 0}}."
        )
    values = np.append(values, np.nan)
    return values if pd.isna(fill) else np.where(np.isnan(values), float(fill), values)


def degree_parts(name: str) -> tuple[str, str] | None:
    """Split a name like sender_indegree(friend) into one of `DEGREES` and the network."""
    parts = _DEGREE_NAME.fullmatch(name)
    return parts and (parts[1], parts[2])


def degree_of(degree: str, name: str, network: object) -> Attribute:
    """Count each actor's partners with a value other than 0. A pair without a value has no tie."""
    if not (isinstance(network, Attribute) and network.keys.what == "dyads="):
        raise FormulaError(
            f"In {degree}({name}), {name} must be a column of a table attached with dyads=. For "
            f"the degree among the events, write {degree}(), with options by name."
        )
    keys = network.keys
    values = network.values
    if isinstance(values, pd.Categorical) or np.nan_to_num(values[-1]):
        raise FormulaError(
            f"In {degree}({name}), {name} must hold numbers, with 0 for no tie. Recode it, and "
            "attach it with default=0."
        )
    tie = (np.nan_to_num(values[:-1]) != 0).astype(float)
    # A pair's rows are in time order, and each changes the degree by the change of its tie.
    is_same_pair = np.diff(keys.keys, prepend=-1) == 0
    step = tie - np.where(is_same_pair, np.roll(tie, 1), 0)
    sender, receiver = np.divmod(keys.keys, len(keys.labels))
    time = np.full(len(tie), -np.inf) if keys.timeline is None else keys.timeline.times
    ends = [sender if degree.endswith("outdegree") else receiver]
    steps = pd.concat(
        pd.DataFrame({"actor": actor, "time": time, "step": step * (sender != receiver)})
        for actor in (ends if keys.directed else [sender, receiver])
    )
    counts = steps.groupby(["actor", "time"])["step"].sum().groupby("actor").cumsum()
    actor, time = (counts.index.get_level_values(x).to_numpy() for x in ("actor", "time"))
    timeline = None if keys.timeline is None else Timeline(actor, time)
    of_actors = Keys("actors=", keys.labels, keys.directed, actor, timeline, keys.by_sequence)
    return Attribute(of_actors, (degree.partition("_")[0],), np.append(counts.to_numpy(), 0.0))
