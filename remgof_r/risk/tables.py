"""Reading the user's tables of pairs and spells, and putting them on a log's actors."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.errors import DataError, listing, warn
from remgof_r.events.clock import Clock
from remgof_r.events.labels import (
    checked_labels,
    factorize_labels,
    label_codes,
    label_index,
    label_key,
    label_text,
)
from remgof_r.events.log import Events
from remgof_r.events.roles import recognised
from remgof_r.events.sequences import SEQUENCE, Sequences
from remgof_r.events.side_tables import (
    NO_NAME,
    actor_table,
    labels_of,
    named,
    read_table,
    without_row_numbers,
)
from remgof_r.events.table_choice import OF_PAIRS
from remgof_r.events.times import to_time
from remgof_r.files.columns import LINE, ROW, plain, refuse_error_cells, reject
from remgof_r.files.formats import NAME
from remgof_r.files.numerals import MISSING, look_numeric, parse_numbers
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.lookup import ROLES, role_codes, shared_labels
from remgof_r.risk.spells import Presence

# The names of a spell's ends, which may have a word before or after them, as in "valid_from".
_ENDS = {
    "enter": "enter(ed)?|entry|start(ed)?|join(ed|ing)?|onset|from|begin|since|hired?|arriv(al|ed)"
    "|first(seen|day|date)",
    "leave": "leave|leaving|exit(ed)?|end(ed)?|stop(ped)?|left|terminus|to|until|till"
    "|terminat(ed|ion)|depart(ure|ed)|finish(ed)?|last(seen|day|date)",
}
_END_AFFIX = "(t|time|timestamp|date|dateof|datetime|day|year|at|on|valid|active|spell)?"


def pair_table(table: Any, what: str, actors: pd.Index | None = None) -> pd.DataFrame:
    """Read a table of pairs or a matrix, and call its keys `sender` and `receiver`.

    Given the `actors`, a matrix needs no labels if they are its row numbers.
    """
    if isinstance(table, np.ndarray) and _is_matrix(table, actors):
        table = pd.DataFrame(table)
    frame = read_table(table, what, ("sender", "receiver", "type"))
    if what in OF_PAIRS and (pairs := matrix_pairs(frame, what, actors)) is not None:
        return pairs
    for role in ROLES:
        columns = recognised(role, frame.columns)
        if len(columns) != 1:
            raise DataError(
                f"{what} needs one column {role!r}; it has {listing(frame.columns, 12)}. "
                f"Rename the one that holds the {role}."
                + (" A matrix needs actors' labels on both axes." if what in OF_PAIRS else "")
            )
        frame = frame.rename(columns={columns[0]: role})
    return without_row_numbers(frame)


def _is_matrix(array: np.ndarray, actors: pd.Index | None) -> bool:
    """A narrow square array that may start with two columns of actors is a list of tuples."""
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        return False
    if len(array) > 3 or actors is None or array.dtype.kind not in "biuf":
        return len(array) > 3
    return len(array) == len(actors) and bool((label_codes(array[:, :2], actors) < 0).any())


def joined(actors: pd.Index, more: pd.Index) -> pd.Index:
    """Append to `actors` those of `more` that are new."""
    return appended(actors, more[label_codes(more, actors) < 0])


def appended(actors: pd.Index, new: pd.Index) -> pd.Index:
    """Append labels to `actors`. They stay integers if they can."""
    if not len(new) or not len(actors):
        return actors if len(actors) else new
    return label_index(list(map(label_text, [*actors, *new])), actors.dtype.kind in "iu")


def known_codes(labels: pd.Series, known: Iterable[object], what: str, remedy: str) -> Ints:
    """Return each label's position among the `known` ones, and refuse any other label."""
    codes = label_codes(labels, known)
    if (codes < 0).any():
        raise DataError(f"{what} has the unknown {listing(labels[codes < 0].unique())}. {remedy}")
    return codes


def open_times(values: pd.Series, clock: Clock | None, what: str, blank: float) -> Floats:
    """Put a column on the log's time axis, with `blank` for its empty cells."""
    times = np.full(len(values), blank)
    given = values.notna().to_numpy()
    if given.any():
        times[given] = to_time(values[given], clock, what, is_calendar=True)
    return times


def matrix_pairs(
    frame: pd.DataFrame, what: str, actors: pd.Index | None = None
) -> pd.DataFrame | None:
    """Return `sender`, `receiver` and the value of each filled cell; None if it is no matrix.

    For "allowed=" and "forbidden=", return only the pairs that the matrix marks.
    """
    matrix = _of_two_modes(frame, what, actors)
    if matrix is None and (matrix := _with_labels(frame, what, actors)) is None:
        return None
    # A corner such as "receiver/sender" names the rows first.
    title = re.split(r"[\\/]", str(matrix.index.name))[0]
    if recognised("receiver", [title]) or recognised("sender", [matrix.columns.name]):
        matrix = matrix.T
    senders, receivers = (_labels(axis, what) for axis in matrix.axes)
    sender, receiver = np.divmod(np.arange(matrix.size), matrix.shape[1])
    pairs = pd.DataFrame({"sender": senders[sender], "receiver": receivers[receiver]})
    kind = float if all(dtype.kind in "iuf" for dtype in matrix.dtypes) else object
    values = matrix.to_numpy(dtype=kind, na_value=np.nan).ravel()
    cells = pd.Series(values, dtype=kind, name=f"The matrix in {what}")
    off_diagonal = pairs["sender"] != pairs["receiver"]
    if kind is object:
        cells = _typed(cells, pairs, off_diagonal)
    if what in ("allowed=", "forbidden="):
        bad = ~cells.isin([0, 1]) & (off_diagonal | cells.notna())
        if bad.any():
            remedy = "Mark pairs 1 or True, and the others 0 or False."
            reject(_by_pair(cells, pairs), bad.to_numpy(), "the value {}", remedy)
        return pairs[cells.isin([1])]
    name = re.sub(r"\W+", "_", frame.attrs.get(NAME, "")).strip("_")
    name = name if name.isidentifier() and name not in (*pairs, "time", "date") else "value"
    return pairs.assign(**{name: cells})[cells.notna()]


def _of_two_modes(frame: pd.DataFrame, what: str, actors: pd.Index | None) -> pd.DataFrame | None:
    """Return a matrix of numbers whose rows and columns are different lists of actors."""
    if frame.shape[1] < 2 or all(recognised(role, frame.columns) for role in ROLES):
        return None
    corner = frame.columns[0]
    is_key = corner in NO_NAME or any(recognised(role, [corner]) for role in ROLES)
    if actors is not None and not is_key:
        is_key = frame[corner].dtype.kind == "O" or _is_counted(frame.index)
        is_key = is_key and isinstance(corner, str) and label_codes([corner], actors)[0] < 0
    no_rows = _is_counted(frame.index) and (frame.index.name or 0 in frame.index)
    no_columns = list(frame.columns) == list(range(frame.shape[1]))
    if not is_key and (no_rows or no_columns):  # positions, not labels
        return None
    matrix = frame.set_index(corner) if is_key else frame
    if matrix.shape[1] < 2 or any(dtype.kind not in "biuf" for dtype in matrix.dtypes):
        return None
    down, across = map(_texts, matrix.axes)
    if down == across or (len(down) == len(across) and len(down & across) > len(down) / 2):
        return None  # a square matrix, or one with a misspelt label
    if actors is None:
        marks = what != "strata=" and bool((matrix.isin([0, 1]) | matrix.isna()).all(axis=None))
        return matrix if marks else None
    known = _texts(actors)
    return matrix if down & known and across & known else None


def _texts(labels: pd.Index) -> set[str]:
    return set(map(label_key, labels))


def _is_counted(index: pd.Index) -> bool:
    """Say whether an index only numbers the rows."""
    return index.name in (LINE, ROW) or (isinstance(index, pd.RangeIndex) and index.step == 1)


def _with_labels(frame: pd.DataFrame, what: str, actors: pd.Index | None) -> pd.DataFrame | None:
    """Return a matrix with its labels on both axes, wherever the frame has them."""
    size, width = frame.shape
    if size < 2 or width not in (size, size + 1):
        return None
    if width > size:
        matrix = frame.set_index(frame.columns[0])
        return matrix if _same_labels(matrix.index, matrix.columns, what) else None
    counted = _is_counted(frame.index)
    blank = isinstance(frame.columns, pd.RangeIndex) and frame.columns.start == 0
    blank = blank or list(frame.columns) == [f"V{i + 1}" for i in range(size)]
    labelled = not (counted and blank) and frame.index.name not in (LINE, ROW)
    if labelled and _same_labels(frame.index, frame.columns, what):
        return frame
    has_ends = any(recognised(role, frame.columns) for role in ROLES)
    if has_ends or not counted or any(dtype.kind not in "biuf" for dtype in frame.dtypes):
        return None
    known = [] if actors is None else [label_text(actor) for actor in actors]
    if not blank:  # only the columns have labels, and the rows follow their order
        is_matrix = size > 3 or _texts(frame.columns) <= set(map(label_key, known))
        return frame.set_axis(frame.columns) if is_matrix else None
    if known in ([str(i + first) for i in range(size)] for first in (0, 1)):
        return frame.set_axis(known).set_axis(known, axis=1)
    if size <= 3:  # more likely a few pairs without a header
        return None
    raise DataError(
        f"The matrix in {what} does not say which actor each row and column is. Put the labels in "
        "its first row and column, set its dimnames in R, or give "
        "pd.DataFrame(matrix, index=list(labels), columns=list(labels))."
    )


def _same_labels(rows: pd.Index, columns: pd.Index, what: str) -> bool:
    """Say whether both axes list the same actors. Refuse a matrix in which a few differ."""
    down = _texts(rows)
    across = _texts(columns)
    if down != across and len(down & across) > len(across) / 2:
        raise DataError(
            f"The matrix in {what} has {listing(sorted(down ^ across))} only in its rows or only "
            "in its columns. Give each actor one row and one column."
        )
    return down == across


def _labels(axis: Sequence[object], what: str) -> pd.Index:
    codes, texts = checked_labels(pd.Series(list(axis), name=f"The matrix in {what}"))
    if len(texts) < len(codes):
        twice = [texts[code] for code in np.flatnonzero(np.bincount(codes) > 1)]
        raise DataError(f"The matrix in {what} has {listing(twice)} twice. Keep one of each.")
    return label_index(texts, integers=True)


def _typed(cells: pd.Series, pairs: pd.DataFrame, off_diagonal: pd.Series) -> pd.Series:
    """Give all cells one type. A dash on the diagonal is an empty cell."""
    text = cells.astype(str).str.strip()
    empty = cells.isna() | text.isin(MISSING) | (text.isin(["-", "–", "—"]) & ~off_diagonal)
    filled = _by_pair(text, pairs)[~empty.to_numpy()]
    refuse_error_cells(filled)
    truth = filled.str.lower()
    if truth.isin(["true", "false"]).all():
        filled = (truth == "true").astype(float)
    elif look_numeric(filled).mean() > 0.5:
        filled = parse_numbers(filled)
    return filled.set_axis(cells.index[~empty]).reindex(cells.index).rename(cells.name)


def _by_pair(cells: pd.Series, pairs: pd.DataFrame) -> pd.Series:
    """Index cells by their pair, so that an error names it."""
    return cells.set_axis(pair_names(pairs))


def pair_names(pairs: pd.DataFrame) -> pd.Series:
    """Write each row's pair as messages do."""
    return pairs["sender"].astype(str) + " to " + pairs["receiver"].astype(str)


def keys_of_pairs(table: pd.DataFrame, risk: AtRisk, what: str) -> tuple[Ints, Bools]:
    """Return the key of each row's dyad, and whether both its actors are known."""
    sender, receiver = (risk.codes(table[role], role) for role in ROLES)
    known = (sender >= 0) & (receiver >= 0)
    # Only allowed= and forbidden= may be empty.
    if not known.any() and (len(table) or what == "strata="):
        raise DataError(
            f"No pair in {what} is a pair of the log's actors, such as {listing(risk.actors, 3)}. "
            "Use the same labels in both."
        )
    return risk.keys(sender, receiver), known


def key_role(frame: pd.DataFrame) -> str | None:
    """Return the role after which a table of actors names its first column, if it does."""
    names = [plain(name) for name in without_row_numbers(frame).columns]
    return names[0] if names and names[0] in ROLES and "actor" not in names else None


def refuse_shared(labels: Any, actors: pd.Index, what: str, remedy: str) -> None:
    """Refuse labels that do not say which of two actors they mean."""
    if len(shared := shared_labels(labels, actors)):
        raise DataError(
            f"In {what}, {listing(shared)} could be the sender or the receiver with that label, "
            f"who are different actors in this two-mode log. {remedy}"
        )


def presence_table(table: Any) -> pd.DataFrame:
    """Read a table of spells into the columns `actor`, `enter`, `leave` and `role`.

    `role` is empty unless the table has its actors in columns `sender` or `receiver`.
    """
    columns = ("actor", "enter", "leave")
    if isinstance(table, list) and table and hasattr(table[0], "_fields"):  # named tuples
        table = pd.DataFrame(table)
    frame = read_table(table, "presence=", columns)
    unclear = DataError(
        "presence= needs the columns 'actor', 'enter' and 'leave', or only 'actor' and one of the "
        f"others; it has {listing(frame.columns, 12)}. Give the right ones these names."
    )
    ends = spell_columns(frame)
    if not ends or len(set(ends.values())) < len(ends):
        raise unclear
    if key_role(frame.drop(columns=list(ends))) is None:
        frame = actor_table(table, "presence=", columns, values=ends)
        role = np.full(len(frame), "")
    else:
        frame, role = _with_roles(without_row_numbers(frame))
    labels_of(frame, "actor", "presence=")
    # A column left over may be the missing end under another name: do not ignore it.
    if len(ends) == 1 and len(frame.columns) > 2 + (named(frame, [SEQUENCE]) is not None):
        raise unclear
    return with_spells(frame, ends).assign(role=role)


def spell_columns(frame: pd.DataFrame) -> dict[Any, str]:
    """Map the columns that are named like the ends of a spell to "enter" or "leave"."""
    ends: dict[Any, str] = {}
    for end, names in _ENDS.items():
        pattern = f"{_END_AFFIX}({names}){_END_AFFIX}"
        exact = [c for c in frame.columns if plain(c) == end]
        matching = exact or [c for c in frame.columns if re.fullmatch(pattern, plain(c))]
        ends |= dict.fromkeys(matching, end)
    return ends


def with_spells(frame: pd.DataFrame, ends: Mapping[Any, str]) -> pd.DataFrame:
    """Give a table both columns `enter` and `leave`. The others stay: one may be the sequence."""
    times = frame[list(ends)].rename(columns=ends).reindex(columns=list(_ENDS))
    # A file's reader keeps NA as text in the first column, and under names such as "from".
    return frame.drop(columns=list(ends)).assign(**times.mask(times.isin(["NA"])))


def spell_times(
    table: pd.DataFrame, what: str, log: Events | None, origin: Floats | float
) -> tuple[Floats, Floats]:
    """Put the spells on the time axis of a log. `origin` is that of each row's sequence."""
    clock = log.clock if log else None
    enter = open_times(table["enter"], clock, f"'enter' of {what}", -np.inf)
    leave = open_times(table["leave"], clock, f"'leave' of {what}", np.inf)
    if log is not None:
        enter = log.own_times(enter, origin)
        leave = log.own_times(leave, origin)
    if (backward := leave < enter).any():
        who = table["actor"] if "actor" in table else pair_names(table)
        raise DataError(
            f"In {what}, {listing(who[backward])} leaves before entering. Give each spell a row of "
            "its own."
        )
    return enter, leave


def in_sequences(
    table: pd.DataFrame,
    keys: Sequence[str],
    sequence: pd.Series | None,
    sequences: Sequences | None,
    what: str,
) -> pd.DataFrame:
    """Replace the labels in the columns `keys` by the names of the actors of each sequence.

    Without a `sequence` for each row, a row holds in every sequence that has its actors.
    """
    if sequences is None or (sequence is None and len(sequences) == 1):
        return table
    if sequence is None:
        labels = sequences.actor_labels.unique()
        own = pd.DataFrame({SEQUENCE: sequences.of_actor}).assign(
            code=label_codes(sequences.actor_labels, labels)
        )
        rows = pd.DataFrame({key: label_codes(table[key], labels) for key in keys})
        if what != "strata=" and (unknown := rows.min(axis=1) < 0).any():
            warn(f"{unknown.sum():,} row(s) of {what} name an actor who is in no sequence.")
        rows = rows.reset_index(names="row")
        for key in keys:
            rows = rows.merge(own.drop_duplicates().rename(columns={"code": key}))
        table = table.iloc[rows["row"]]
        codes = rows[SEQUENCE].to_numpy()
    else:  # the table may also have sequences that this log does not
        codes = label_codes(sequence, sequences.labels)
        table = table[codes >= 0]
        codes = codes[codes >= 0]
    names = {key: sequences.names_of(table[key], codes, what) for key in keys}
    return table.assign(**names).reset_index(drop=True)


def _with_roles(frame: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """Merge the columns `sender` and `receiver` into `actor`, and return each row's role."""
    columns = {role: column for role in ROLES if (column := named(frame, [role])) is not None}
    filled = np.array([factorize_labels(frame[column])[0] >= 0 for column in columns.values()])
    if (filled.sum(axis=0) != 1).any():
        raise DataError(
            "Each row of presence= is a spell of one actor. Fill in either its sender or its "
            "receiver, and leave the other cell empty."
        )
    cells = frame[list(columns.values())]
    which = filled.argmax(axis=0)
    actor = cells.astype(object).to_numpy()[np.arange(len(frame)), which]
    return frame.drop(columns=cells.columns).assign(actor=actor), np.array(list(columns))[which]


def presence_of(
    table: pd.DataFrame,
    actors: pd.Index,
    modes: Ints | None,
    log: Events | None,
) -> Presence:
    """Put a table of spells on a log's actors and time axis."""
    remedy = "In place of actor, give the table the columns sender and receiver, first, and fill "
    refuse_shared(table["actor"][table["role"] == ""], actors, "presence=", remedy + "one a row.")
    actor = label_codes(table["actor"], actors)
    always = np.arange(0)
    for mode, role in enumerate(ROLES):
        if (rows := table["role"] == role).any():
            actor[rows] = role_codes(table["actor"][rows], role, actors, modes)
        elif modes is not None and (table["role"] != "").any():
            always = np.flatnonzero(modes == mode)  # the table is about the other mode only
    origin = log.origin_of(actor) if log else 0.0
    enter, leave = spell_times(table, "presence=", log, origin)
    actor = np.append(actor, always)
    endless = np.full(len(always), np.inf)
    without = np.setdiff1d(np.arange(len(actors)), actor)
    if len(without):
        raise DataError(
            f"presence= has no row for {listing(actors[without])}. Add one; with empty times, "
            "the actor is present throughout."
        )
    return Presence(actor, np.append(enter, -endless), np.append(leave, endless), len(actors))
