"""Reading a table of several logs: their clocks and actors, and signs of one that is not named."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from remgof_r.arrays import Floats, Ints
from remgof_r.errors import DataError, listing, warn
from remgof_r.events.actor_sets import ActorSets
from remgof_r.events.labels import label_codes
from remgof_r.events.sequences import Sequences, first_actors
from remgof_r.events.side_tables import is_path, listed_column, read_table
from remgof_r.events.stream import AnyStream
from remgof_r.events.times import exact_times
from remgof_r.files.columns import place

ONE_OR_SEVERAL = (
    "If these are independent logs, such as teams or meetings, name their column with sequence=. "
    "If they are one log with one clock, set sequence=False."
)
# A sequence begins late if this share of the time up to its last event is before its first.
_LATE = 0.4
_BY_CHANCE = 0.01  # and if, at its own pace, that silence is less probable than this
_MANY_LATE = 1 / 3  # of the events
_LONG_RUN = 10  # rows in time order
_SHORT_RUN = 4  # as many are enough if a column marks the runs
_LEAST_APART = 0.1  # the share of the events that are outside the largest group of actors
_EVENTS_PER_ACTOR = 2  # with fewer, a group may be apart by chance


def warn_of_spellings(labels: pd.Index) -> None:
    """Warn if one sequence seems to be written in two ways."""
    simplest = labels.astype(str).str.normalize("NFKC").str.casefold().str.rstrip(".")
    if (is_alike := simplest.duplicated(keep=False)).any():
        warn(
            f"The sequences {listing(labels[is_alike])} differ only in their spelling, and count "
            "as separate logs. If they are one, write its label in one way."
        )


def clock_shifts(times: pd.Series, sequence: Ints) -> pd.Series:
    """Return for each sequence what to subtract from its times, so that all begin together.

    Dates always move. Numbers stay if they seem to count from one origin already.
    """
    by_sequence = times.groupby(sequence)
    first = by_sequence.min()
    lead = first - first.min()
    if times.dtype.kind == "M":
        return lead
    silent = lead / (by_sequence.max() - first.min())
    is_late = (silent > _LATE) & ((1 - silent) ** (by_sequence.size() - 1) < _BY_CHANCE)
    if is_late.to_numpy()[sequence].mean() <= _MANY_LATE:
        return first - first
    warn(
        "The times run on from one sequence to the next, so the clock of each now starts at its "
        "first event. Your other tables keep the log's own numbers. To set the clocks yourself, "
        "subtract the beginning of each sequence from its times."
    )
    return first


def by_time_and_sequence(stamps: NDArray[Any], sequence: Ints) -> Ints:
    """Return numbers that sort like the times, and differ between sequences."""
    return np.asarray(np.unique(stamps, return_inverse=True)[1] * (sequence.max() + 1) + sequence)


def apart(
    sides: list[Any], actors: pd.Index, sequence: Ints, roster: Any, found: Sequences
) -> tuple[list[Any], Ints, pd.Index]:
    """Give each sequence its own actors. Return the sides, and each actor's sequence and label."""
    n = len(actors)
    keys = [
        sequence[x.row].astype(np.int64) * n + x.actor
        if isinstance(x, ActorSets)
        else sequence.astype(np.int64) * n + x
        for x in sides
    ]
    own = np.unique(np.concatenate(keys))
    if roster is not None:
        own = _listed(own, actors, roster, found)
    recoded = []
    for side, key in zip(sides, keys, strict=True):
        codes = np.searchsorted(own, key).astype(np.int32)
        recoded.append(ActorSets(side.start, codes) if isinstance(side, ActorSets) else codes)
    return recoded, own // n, actors[own % n]


def _listed(active: Ints, actors: pd.Index, roster: Any, found: Sequences) -> Ints:
    """Return the keys of the actors that the argument `actors` puts in each sequence."""
    n = len(actors)
    table, column = found.split_off(roster, "actors=")
    everyone = np.arange(len(found) * n)
    if column is None:
        has_events = np.bincount(active % n, minlength=n)
        if len(found) == 1 or has_events.max() > 1:  # labels recur, so all sequences have all
            return everyone
        if not has_events.all():
            raise DataError(
                f"actors= lists {listing(actors[has_events == 0])} without a sequence. Give a "
                f"table with the columns 'actor' and {found.name!r}."
            )
        return active
    distinct = actors.unique()
    listed = np.zeros((len(found) + 1, len(distinct)), dtype=bool)  # last: other sequences
    labels = listed_column(table, "actors=")
    listed[label_codes(column, found.labels), label_codes(labels, distinct)] = True
    is_listed = listed[:-1, label_codes(actors, distinct)].ravel()
    if len(missing := active[~is_listed[active]]):
        raise DataError(
            f"actors= does not list {str(actors[missing[0] % n])!r} for {found.name} "
            f"{str(found.labels[missing[0] // n])!r}, where it has an event. Add that row."
        )
    return everyone[is_listed]


def roster_labels(roster: Any, name: Hashable) -> Any:
    """Read a file of actors with its column of sequences as typed."""
    return read_table(roster, "actors=", labels=[str(name)]) if is_path(roster) else roster


def check_restarts(
    frame: pd.DataFrame, times: pd.Series, ends: list[Hashable], marks: list[Hashable]
) -> None:
    """Ask about long runs in time order, unless the rows are sorted by their actors or `marks`."""
    stamps = exact_times(times)
    falls = stamps[1:] < stamps[:-1]
    rises = stamps[1:] > stamps[:-1]
    starts = np.flatnonzero(falls if falls.sum() <= rises.sum() else rises) + 1  # or newest first
    if not len(starts) or len(stamps) < _SHORT_RUN * (len(starts) + 1):
        return
    edges = np.concatenate([[0], starts, [len(stamps)]])
    middles = stamps[(edges[:-1] + edges[1:]) // 2]
    low, high = np.sort([stamps[edges[:-1]], stamps[edges[1:] - 1]], axis=0)
    # A run restarts if it covers the middle of the one before, or that covers its middle. A row
    # that came late does neither.
    restarts = (low[1:] <= middles[:-1]) & (middles[:-1] <= high[1:])
    restarts |= (low[:-1] <= middles[1:]) & (middles[1:] <= high[:-1])
    restarts &= np.minimum(np.diff(edges)[:-1], np.diff(edges)[1:]) >= _SHORT_RUN
    if restarts.mean() <= 0.5:
        return
    cells = frame.astype(str).fillna("")

    def explains(columns: Any) -> bool:
        changes = (columns[1:] != columns[:-1]).reshape(len(frame) - 1, -1).any(axis=1)
        return bool(changes[starts - 1].all() and changes.sum() <= 3 * len(starts) + 3)

    blocks = [name for name in frame if explains(cells[name].to_numpy())]
    pairs = np.column_stack([np.sort(cells[ends].to_numpy()), cells[marks].to_numpy()])
    if set(blocks) & {*ends, *marks} or explains(pairs):
        return
    problem = (
        f"The times start again {restarts.sum():,} time(s), first in "
        f"{place(frame.index, int(starts[restarts.argmax()]))}"
    )
    if blocks:
        raise DataError(f"{problem}, where {listing(blocks)} changes. {ONE_OR_SEVERAL}")
    if len(stamps) >= _LONG_RUN * (len(starts) + 1):
        merged = "No column tells the parts apart, so they are merged by time."
        warn(f"{problem}. {merged} {ONE_OR_SEVERAL}")


def count_groups(stream: AnyStream, n_actors: int, two_mode: bool) -> int:
    """Count the busy groups of actors that have no event with each other. 1 for a usual log."""
    first = first_actors(stream)
    links = [(first[event], actor) for actor, event in map(stream.in_role, ("sender", "receiver"))]
    ends = tuple(np.concatenate(end) for end in zip(*links, strict=True))
    graph = coo_array((np.ones(len(ends[0]), dtype=bool), ends), shape=(n_actors, n_actors))
    count, group = connected_components(graph, directed=False)
    events: Floats = np.bincount(group[first], minlength=count).astype(float)
    sizes = np.bincount(group)
    has_choice = sizes > 1 + two_mode
    busy = np.sort(
        events[has_choice & (events >= np.maximum(_EVENTS_PER_ACTOR * sizes, _LONG_RUN))]
    )
    return len(busy) if busy[:-1].sum() >= _LEAST_APART * len(first) else 1
