"""The rules for who is at risk, by the actors' labels, and their translation into codes."""

from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Ints, changed
from remgof_r.errors import DataError, check_choice, listing, warn
from remgof_r.events.labels import as_series, label_codes, label_text
from remgof_r.events.log import Events
from remgof_r.events.sequences import Sequences
from remgof_r.events.side_tables import is_path, labels_of, listed_actors, listed_column, named
from remgof_r.events.stream import AnyStream
from remgof_r.files.columns import plain
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.inferred import (
    ALWAYS,
    PRESENCE_RULES,
    actors_in_roles,
    has_two_modes,
    of_modelled_types,
    refuse_sorted_pairs,
)
from remgof_r.risk.lookup import ROLES, codes_among, distinct
from remgof_r.risk.spells import DyadSet, PairRule
from remgof_r.risk.tables import (
    appended,
    in_sequences,
    joined,
    keys_of_pairs,
    known_codes,
    pair_table,
    presence_of,
    presence_table,
    spell_columns,
    spell_times,
    with_spells,
)

_UNKNOWN = -1  # as a mode


class RiskSet:
    """Which events could have happened at each moment: the dyads that controls are drawn from.

    By default that is every ordered pair of two different actors who are present, with every event
    type of the log. Each option narrows this, and a dyad must satisfy all of them. Actors named in
    `senders`, `receivers`, `presence` or `allowed` are at risk even if they have no event.

    In a log of several sequences, any of the tables may have a column with the sequence. A row
    without one holds in each sequence that has its actors.

    Parameters
    ----------
    directed : bool, optional
        If False, a-b and b-a are one dyad, for controls and for statistics. Tables then write
        each dyad with the earlier of its two actors as the sender. By default events are directed,
        but a log whose every pair is in sorted order is refused until you say which it is.
    two_mode : bool, optional
        If True, those who send in the log and those who receive are two separate kinds of actor.
        By default they are if no sender ever receives. If the two kinds share labels, use
        ``Events(two_mode=True)``, which implies this.
    senders : list or table or path, optional
        The labels of the only actors who can send. A table has them in a column `actor`.
    receivers : list or table or path, optional
        The labels of the only actors who can receive. A table has them in a column `actor`.
    presence : table or path or {"always", "first", "first_to_last"}, optional
        Spells, with the columns `actor`, `enter` and `leave`: an actor is at risk from `enter` to
        `leave`, both included, and may have several spells. An empty cell leaves that end open.
        For a two-mode log, the table may start with `sender`, `receiver` or both in place of
        `actor`; each row then fills one of them.

        With "always", every actor is at risk throughout. With "first", an actor is at risk after
        its first event, and with "first_to_last" only until its last; these events are history
        only. By default, listed actors are always at risk. Without a list, tests on the log decide
        whether actors enter late, and whether they leave early.
    allowed : table or path or list, optional
        The only pairs that are at risk, as `sender` and `receiver`. With a column `type`, a row
        applies to that event type only. With `enter` or `leave`, it is a spell, as in `presence`.
    forbidden : table or path or list, optional
        Pairs that are not at risk, in a table like that of `allowed`.
    once : bool, default False
        If True, a dyad is no longer at risk after its first event, of any type at risk.
    exclusive : bool, default False
        For events that last: if True, an actor who is in an ongoing event can start no other, as
        with phone calls. Otherwise only the ongoing pair itself is not at risk.
    loops : bool, optional
        Whether self-loops are at risk. By default they are only if the log holds one.
    history_types : str or list, optional
        Event types that are history only. Statistics count their events, but these are not cases,
        and no dyad is at risk of these types.
    unit : {"dyad", "sender"}
        What a member of the risk set is. With "sender", the model is about who acts next, whoever
        the receiver is. Terms that need a receiver are then refused.

    Examples
    --------
    >>> import pandas as pd
    >>> import remgof_r as rg
    >>> log = pd.DataFrame({"sender": ["a", "c"], "receiver": ["b", "a"], "time": [5, 12]})
    >>> spells = [("a", 0, None), ("b", 0, None), ("c", 10, None)]
    >>> data = rg.sample(rg.Events(log), controls="all", risk_set=rg.RiskSet(presence=spells))
    >>> data.to_frame().groupby("event").size().tolist()
    [2, 6]
    """

    def __init__(
        self,
        *,
        directed: bool | None = None,
        two_mode: bool | None = None,
        senders: Any = None,
        receivers: Any = None,
        presence: Any = None,
        allowed: Any = None,
        forbidden: Any = None,
        once: bool = False,
        exclusive: bool = False,
        loops: bool | None = None,
        history_types: Any = None,
        unit: Literal["dyad", "sender"] = "dyad",
    ) -> None:
        directed = _flag("directed", directed)
        two_mode = _flag("two_mode", two_mode)
        if directed is False and (two_mode or senders is not None or receivers is not None):
            raise DataError(
                "Without direction there are no senders and receivers. For two kinds of actor, "
                "leave out directed=False and put one kind in the sender column."
            )
        check_choice("unit", unit, ("dyad", "sender"))
        of_dyads = {"receivers=": receivers, "allowed=": allowed, "forbidden=": forbidden}
        of_dyads |= {"once=True": once or None, "directed=False": directed is False or None}
        for name, given in of_dyads.items():
            if unit == "sender" and given is not None:
                raise DataError(
                    f"{name} is a rule for dyads, so it cannot go with unit='sender'. Say who can "
                    "act with senders= and presence=."
                )
        is_rule = isinstance(presence, str) and presence in PRESENCE_RULES
        if np.isscalar(presence) and not is_rule and not is_path(presence):
            raise DataError(
                f"presence={presence!r} is not valid. Give a table, 'always', 'first_to_last' or "
                "'first'."
            )
        self.directed = directed  # None, here and below: the log decides
        self.two_mode = two_mode
        self.once = bool(_flag("once", once))
        self.exclusive = bool(_flag("exclusive", exclusive))
        self.loops = _flag("loops", loops)
        self.senders = _actor_list(senders, "senders=")
        self.receivers = _actor_list(receivers, "receivers=")
        self._given = {"senders": senders, "receivers": receivers}  # these may name sequences
        self.presence: str | None = presence if is_rule else None  # a key of `PRESENCE_RULES`
        self.spells = None if presence is None or is_rule else presence_table(presence)
        self.allowed = _dyad_list(allowed, "allowed=")
        self.forbidden = _dyad_list(forbidden, "forbidden=")
        self.history_types = _type_list(history_types)
        self.of_senders = unit == "sender"

    def __repr__(self) -> str:
        return f"RiskSet: {self.describe()}"

    def describe(self) -> str:
        """Say in a line what the rules are."""
        parts = ["undirected" if self.directed is False else "directed"]
        if self.of_senders or self.two_mode:
            parts = ["senders" if self.of_senders else "two-mode"]
        listed = {
            "sender(s)": self.senders,
            "receiver(s)": self.receivers,
            "spell(s) of presence": self.spells,
            "allowed pair(s)": self.allowed,
            "forbidden pair(s)": self.forbidden,
        }
        parts += [f"{len(rows):,} {name}" for name, rows in listed.items() if rows is not None]
        if any(x is not None and "enter" in x for x in (self.allowed, self.forbidden)):
            parts[-1] += ", with spells"
        if self.presence is not None:
            parts.append(PRESENCE_RULES[self.presence])
        if self.once:
            parts.append("each dyad fires once")
        if self.exclusive:
            parts.append("no actor in an ongoing event")
        if self.history_types:
            parts.append(f"{listing(self.history_types)} as history only")
        return ", ".join(parts)

    def for_hyperevents(self, directed: bool) -> Self:
        """Take the direction from the log, and refuse the rules that only dyads have."""
        of_dyads = {"allowed=": self.allowed, "forbidden=": self.forbidden}
        of_dyads["once=True"] = self.once or None
        if given := [name for name, rule in of_dyads.items() if rule is not None]:
            raise DataError(
                f"{given[0]} is a rule for dyads, but these are hyperevents. Narrow their risk set "
                "with presence=, senders= or receivers=, or give a table in controls=."
            )
        if directed and self.directed is False:
            raise DataError(
                "These hyperevents have senders and receivers. Keep directed=True, or list all "
                "their actors in one column and name it with Events(participant=)."
            )
        has_roles = self.two_mode or self.senders is not None or self.receivers is not None
        if not directed and (has_roles or self.loops):
            raise DataError(
                "Undirected hyperevents have no senders, receivers or self-loops. Leave out those "
                "options; presence= says who can take part when."
            )
        return changed(self, directed=directed)

    def for_endings(self) -> Self:
        """Keep only what can hold for ongoing events: the other rules are about starts."""
        if self.of_senders:
            raise DataError(
                "It is an event that ends, not a sender, so outcome='end' cannot go with "
                "unit='sender'. Leave one of them out."
            )
        rule = ALWAYS if self.spells is None else None
        return changed(
            self, presence=rule, allowed=None, forbidden=None, once=False, exclusive=False
        )

    def for_sequences(self, sequences: Sequences | None) -> Self:
        """Write the tables with the names of each sequence's own actors."""
        if sequences is None:
            return self
        fields: dict[str, Any] = {}
        tables = {"spells": ["actor"], "allowed": ROLES, "forbidden": ROLES}
        for name, keys in tables.items():
            if (table := getattr(self, name)) is not None:
                what = "presence=" if name == "spells" else f"{name}="
                table, column = sequences.split_off(table, what)
                fields[name] = in_sequences(table, keys, column, sequences, what)
        for name, given in self._given.items():
            if given is not None:
                what = f"{name}="
                table, column = sequences.split_off(given, what)
                labels = getattr(self, name) if column is None else listed_column(table, what)
                table = pd.DataFrame({"actor": labels})
                table = in_sequences(table, ["actor"], column, sequences, what)
                fields[name] = labels_of(table, "actor", what)
        return changed(self, **fields)

    def for_log(self, log: Events, n_seen: int) -> Self:
        """Let the first `n_seen` events decide on the modes. Refuse a doubtful direction."""
        names_roles = self.senders is not None or self.receivers is not None
        if log.two_mode:
            return changed(self, two_mode=True)
        if self.two_mode or names_roles or self.directed is False:
            return self
        history_types = _history_flags(self.history_types, log.types)
        modelled, n_seen = of_modelled_types(log.stream, history_types, n_seen)
        seen = modelled.take(slice(n_seen))
        roles_are_apart = has_two_modes(seen, len(log.actors))
        # A list of pairs says by itself who can send to whom.
        if self.two_mode is None and self.allowed is None and roles_are_apart:
            return changed(self, two_mode=True)
        if self.directed is None and not roles_are_apart:
            refuse_sorted_pairs(seen, log.sequences.actor_labels if log.sequences else log.actors)
        return self

    def leaves_presence_to(self, log: Events) -> bool:
        """Whether only the events can say who is present when."""
        if self.presence is not None:
            return self.presence != ALWAYS
        lists = [self.senders, self.receivers, self.spells, self.allowed]
        return not (log.has_roster or self.once or any(x is not None for x in lists))

    def resolve(
        self,
        actors: pd.Index,
        types: tuple[str, ...] = (),
        events: Events | None = None,
        n_seen: int = 0,
    ) -> AtRisk:
        """Turn labels into codes. Actors that only this object names are put after `actors`.

        The log's first `n_seen` events decide on the modes. A rule in `presence` is left to
        `with_turnover`.
        """
        log = events.stream if events else None
        modes = None
        spells = self.spells
        if events and events.two_mode:
            actors, modes = self._actors_by_mode(actors, events.stream)
        else:
            for _, more in self._named_actors():
                actors = joined(actors, more)
        risk = AtRisk(
            actors,
            types,
            self.directed is not False,
            loops=bool(self.loops),
            once=self.once,
            senders=_flags(self.senders, actors, modes, 0),
            receivers=_flags(self.receivers, actors, modes, 1),
            presence=None if spells is None else presence_of(spells, actors, modes, events),
            modes=modes,
            history_types=_history_flags(self.history_types, types),
            sequences=events.sequences.with_actors(actors) if events and events.sequences else None,
        )
        risk = _with_pairs(risk, self.allowed, "allowed", events)
        risk = _with_pairs(risk, self.forbidden, "forbidden", events)
        if self.two_mode and modes is None:
            risk = _with_modes(risk, log, n_seen)
        if log is None:
            if self.presence not in (None, ALWAYS):
                raise DataError(f"presence={self.presence!r} needs a log. Give a table of spells.")
            return risk
        modelled, _ = of_modelled_types(log, risk.history_types, n_seen)
        if self.loops is None and modelled.has_loops():
            risk = replace(risk, loops=True)
        if self.once:
            risk = risk.fired_by(modelled.pairs())
        return risk

    def _named_actors(self) -> list[tuple[str | None, pd.Index]]:
        """List the actors that the rules name, each list with its role if it has one."""
        given = zip(ROLES, (self.senders, self.receivers), strict=True)
        lists: list[tuple[str | None, pd.Index]] = [x for x in given if x[1] is not None]
        if self.spells is not None:
            for role, spells in self.spells.groupby("role", sort=False):
                lists.append((str(role) or None, labels_of(spells, "actor", "presence=")))
        elif self.allowed is not None:
            lists += [(end, labels_of(self.allowed, end, "allowed=")) for end in ROLES]
        return lists

    def _actors_by_mode(self, actors: pd.Index, log: AnyStream) -> tuple[pd.Index, Ints]:
        """Add the actors that the rules name to those of a two-mode log, and give each a mode."""
        if self.directed is False:
            raise DataError(
                "A two-mode log has senders and receivers, so its dyads have a direction. "
                "Leave out directed=False."
            )
        modes = np.full(len(actors), _UNKNOWN)
        for mode, known_role in enumerate(ROLES):
            modes[log.in_role(known_role)[0]] = mode
        for role, labels in self._named_actors():
            is_listed = labels is self.senders or labels is self.receivers
            if self.spells is None and not is_listed and actors.is_unique:
                # If the modes share no label, an allowed pair in the other direction adds nobody.
                labels = labels[label_codes(labels, actors[modes != _UNKNOWN]) < 0]
            actors, modes = with_actors(labels, role, actors, modes)
        if (self.senders is None) != (self.receivers is None):
            modes = np.where(modes == _UNKNOWN, int(self.receivers is None), modes)
        _refuse_unknown_mode(actors[modes == _UNKNOWN])
        return actors, modes


def _actor_list(labels: Any, what: str) -> pd.Index | None:
    """Read the argument `senders` or `receivers`."""
    if labels is None:
        return None
    labels = listed_actors(labels, what)
    if not pd.api.types.is_list_like(labels):
        raise DataError(f"{what} takes a list of labels, or a table or file of actors.")
    if isinstance(labels, set | frozenset):
        labels = sorted(labels, key=str)
    return labels_of(as_series(labels, "actor").to_frame(), "actor", what)


def _dyad_list(table: Any, what: str) -> pd.DataFrame | None:
    """Read the argument `allowed` or `forbidden`."""
    if table is None:
        return None
    frame = pair_table(table, what)
    for end in ROLES:
        labels_of(frame, end, what)
    frame = frame.rename(columns={named(frame, ["type"]): "type"})
    ends = spell_columns(frame)
    if len(set(ends.values())) < len(ends):
        raise DataError(
            f"In {what}, {listing(ends)} could be the ends of a spell. Name the right ones 'enter' "
            "and 'leave'."
        )
    if guessed := [name for name in ends if plain(name) != ends[name]]:
        warn(
            f"In {what}, each row holds only in a spell, as given by {listing(guessed)}. If that "
            "is meant, name the columns 'enter' and 'leave'. If not, remove them."
        )
    return with_spells(frame, ends) if ends else frame


def _type_list(labels: Any) -> tuple[str, ...]:
    """Read the argument `history_types`."""
    if not pd.api.types.is_list_like(labels):
        labels = [] if labels is None else [labels]
    return tuple(sorted(set(map(label_text, labels))))


def _type_codes(labels: pd.Series, types: tuple[str, ...], what: str) -> Ints:
    remedy = f"The log's types are {listing(types)}."
    if not types:
        remedy = f"The log has no types: name their column with Events(type=), or drop {what}."
    return known_codes(labels, types, what, remedy)


def _history_flags(labels: tuple[str, ...], types: tuple[str, ...]) -> Bools | None:
    if not labels:
        return None
    flags = np.isin(range(len(types)), _type_codes(pd.Series(labels), types, "history_types="))
    if flags.all():
        raise DataError("history_types= names every type, so no event is a case. Leave one out.")
    return flags


def _flags(
    labels: pd.Index | None, actors: pd.Index, modes: Ints | None, mode: int
) -> Bools | None:
    """Mark the actors who can have a role: those listed, and in a two-mode log of its mode."""
    in_mode: Bools | None = None if modes is None else modes == mode
    if labels is None:
        return in_mode
    return (label_codes(actors, labels) >= 0) & (in_mode is None or in_mode)


def _with_pairs(risk: AtRisk, table: pd.DataFrame | None, rule: str, log: Events | None) -> AtRisk:
    """Add the rule "allowed" or "forbidden", with its spells if the table has them."""
    if table is None:
        return risk
    what = f"{rule}="
    keys, known = keys_of_pairs(table, risk, what)
    table = table[known]
    keys = keys[known]
    origin = log.origin_of(keys // len(risk.actors)) if log else 0.0
    n_types = 1
    if "type" in table:
        n_types = len(risk.types) or 1
        keys = keys * n_types + _type_codes(table["type"], risk.types, f"'type' of {what}")
    is_open = rule == "allowed"
    if "enter" in table:
        reason = "its pair is not allowed then" if is_open else "its pair is forbidden then"
        spells = PairRule.of(reason, keys, n_types, spell_times(table, what, log, origin), is_open)
        risk = replace(risk, timed=(*risk.timed, spells))
    pairs = DyadSet(distinct(keys), n_types)
    if is_open:
        return replace(risk, allowed=pairs)
    return risk if "enter" in table else replace(risk, forbidden=pairs)


def _with_modes(risk: AtRisk, log: AnyStream | None, n_seen: int) -> AtRisk:
    """Split the actors into senders and receivers: as listed, or else as the log has them."""
    if risk.senders is not None:
        senders = risk.senders
        receivers = ~senders if risk.receivers is None else risk.receivers
    elif risk.receivers is not None:
        senders = ~risk.receivers
        receivers = risk.receivers
    elif log is not None:
        modelled, n_seen = of_modelled_types(log, risk.history_types, n_seen)
        senders, receivers = actors_in_roles(modelled, len(risk.actors), n_seen)
    else:
        raise DataError("Without a log, two_mode=True needs senders= or receivers=.")
    if (senders & receivers).any():
        raise DataError(
            f"The risk set has two modes, so {listing(risk.actors[senders & receivers])} cannot be "
            "both a sender and a receiver. If the two kinds share labels, read the log with "
            "two_mode=True; otherwise give RiskSet(two_mode=False)."
        )
    _refuse_unknown_mode(risk.actors[~(senders | receivers)])
    return replace(risk, senders=senders, receivers=receivers)


def _refuse_unknown_mode(actors: pd.Index) -> None:
    if len(actors):
        raise DataError(
            f"Senders and receivers are two modes here, and the mode of {listing(actors)} is "
            "unknown. List the actors of each mode in senders= and receivers=. If any actor could "
            "send and receive, give RiskSet(two_mode=False)."
        )


def _flag(name: str, value: object) -> bool | None:
    if not isinstance(value, bool | np.bool_ | None):
        raise DataError(f"{name}= takes True or False, not {value!r}.")
    return None if value is None else bool(value)


def rules_of(risk_set: RiskSet | None) -> RiskSet:
    """Read the argument `risk_set`."""
    if not isinstance(risk_set, RiskSet | None):
        raise DataError(f"risk_set= takes a RiskSet, not {type(risk_set).__name__}.")
    return risk_set or RiskSet()


def with_actors(
    labels: pd.Index, role: str | None, actors: pd.Index, modes: Ints
) -> tuple[pd.Index, Ints]:
    """Make sure that there is an actor in this role, or in any, for each of the distinct labels."""
    mode = _UNKNOWN if role is None else ROLES.index(role)
    missing = labels[label_codes(labels, actors if role is None else actors[modes == mode]) < 0]
    undecided = codes_among(missing, actors, modes == _UNKNOWN)
    new = missing[undecided < 0]
    modes = np.append(modes, np.full(len(new), mode))
    modes[undecided[undecided >= 0]] = mode
    return appended(actors, new), modes
