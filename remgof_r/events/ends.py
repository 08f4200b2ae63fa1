"""The senders and the receivers of a log's rows, and the numbering of its actors.

Participants count as receivers, of events without a sender.
"""

from collections.abc import Hashable
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Ints
from remgof_r.errors import DataError, warn
from remgof_r.events.actor_sets import ActorSets
from remgof_r.events.entries import Entries, read_entries
from remgof_r.events.labels import (
    actor_index,
    check_labels,
    is_numbered,
    label_index,
    label_order,
)
from remgof_r.events.name_lists import is_name_list, splitting_advice, with_lists
from remgof_r.events.options import Options, makes_sets
from remgof_r.files.columns import place, reject, titled

SEVERAL_SENDERS = (
    "If senders and receivers are different kinds of actor, such as authors and the works that "
    "they cite, set two_mode=True{}. Otherwise give each sender an event of its own."
)

Ends = tuple[Entries, Entries]  # the senders and the receivers, with the same texts


def read_end(column: pd.Series, is_receiver: bool, options: Options) -> Entries:
    """Read a column of actors. The one sender of a dyad may have commas and spaces in its name."""
    split = options["split"]
    if split is None and not makes_sets(options):
        return read_entries(column)
    expects_lists = split is not None or options["group"] in ("row", None)
    if split and not (split.strip(" ,") or is_receiver or makes_sets(options)):
        split = None
    return read_entries(column, partial(with_lists, column, split, expects_lists))


def read_ends(frame: pd.DataFrame, names: tuple[Hashable, Hashable], options: Options) -> Ends:
    """Read and check both columns, and code their labels together."""
    receivers = read_end(titled(frame, names[1]), True, options)
    column = titled(frame, names[0])
    has_senders = options["participant"] is None
    senders = read_end(column if has_senders else column.iloc[:0], False, options)
    if options["two_mode"] and makes_sets(options):
        receivers = receivers.only(receivers.code >= 0)  # a paper may cite nothing
        if not len(receivers.code):
            raise DataError(f"Column {names[1]!r} is empty. Without receivers, use participant=.")
    elif senders.in_lists:
        remedy = SEVERAL_SENDERS.format("" if makes_sets(options) else " and group='row'")
        reject(column, np.bincount(senders.rows) > 1, "several senders, {},", remedy)
    for entries in (senders, receivers):
        check_labels(entries.labels, entries.code, entries.texts)
    texts = list(dict.fromkeys(senders.texts + receivers.texts))
    position = pd.Index(texts).get_indexer(receivers.texts).astype(np.int32)
    senders = senders._replace(texts=texts)
    receivers = receivers._replace(texts=texts, code=position[receivers.code])
    _point_out_lists(senders, receivers, options)
    return senders, receivers


def _point_out_lists(senders: Entries, receivers: Entries, options: Options) -> None:
    """Warn of the first label that may be a list. Refuse names where lists were expected."""
    actors = set(senders.texts)
    for code, text in enumerate(senders.texts):
        if not (advice := splitting_advice(text, actors)):
            continue
        entries = receivers if code in receivers.code else senders
        wants_lists = options["split"] or (
            makes_sets(options) and options["group"] in ("row", None)
        )
        if entries is senders and not makes_sets(options):
            advice += ", with group='row' and two_mode=True"
            wants_lists = False
        where = place(entries.labels.index, int(np.argmax(entries.code == code)))
        message = (
            f"{entries.labels.name} has {text!r} in {where}, which counts as one actor. "
            f"If it lists several, {advice}."
        )
        if wants_lists and not entries.in_lists and is_name_list(text):
            raise DataError(f"{message} If not, remove its commas.")
        warn(message)
        return


def find_loops(ends: Ends, options: Options) -> Bools:
    """Mark the receivers that loops= drops. Refuse a log of nothing but self-loops."""
    senders, receivers = ends
    if options["two_mode"] or options["participant"] is not None or options["loops"] == "keep":
        return np.zeros(len(receivers.code), dtype=bool)
    loop: Bools = senders.code[receivers.row] == receivers.code
    if loop.all() or options["loops"] == "error":
        remedy = "Set loops='keep'" + (": no other event is left." if loop.all() else " or 'drop'.")
        remedy += " If senders and receivers are different kinds of actor, set two_mode=True."
        reject(receivers.labels, loop, "a self-loop of {}", remedy)
    return loop


def number_actors(
    ends: Ends, sides: list[Any], roster: Any, two_mode: bool
) -> tuple[pd.Index, list[Any]]:
    """Return the actors, and the events' two `sides` with positions among them for their codes.

    A side has a code or a set of codes for each event.
    """
    texts = ends[0].texts
    used = np.zeros((2, len(texts)), dtype=bool)
    for in_role, side in zip(used, sides, strict=True):
        in_role[side.actor if isinstance(side, ActorSets) else side] = True
    if roster is None:
        names = sorted(compress(texts, used[0] | used[1]), key=label_order)
        actors = label_index(names, any(is_numbered(x.labels) for x in ends if len(x.code)))
    else:
        actors = actor_index(roster)
    position = actors.astype(str).get_indexer(texts)
    for entries, in_role in zip(ends, used, strict=True):
        unknown = (in_role & (position < 0))[entries.code]
        reject(entries.labels, unknown, "{}, who is not in actors=,", "Add the actor to that list.")
    # With two modes, a label in both roles is two actors: the sender, and then the receiver.
    is_twice = np.zeros(len(actors), dtype=bool)
    is_twice[position[used[0] & used[1]]] = two_mode
    last = np.cumsum(1 + is_twice, dtype=np.int32) - 1
    recoded = map(_recoded, sides, [(last - is_twice)[position], last[position]])
    return actors.repeat(1 + is_twice), list(recoded)


def _recoded(side: Any, codes: Ints) -> Any:
    if isinstance(side, ActorSets):
        return ActorSets.of_entries(side.row, codes[side.actor], len(side))
    return codes[side]
