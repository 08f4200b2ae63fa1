"""The class `RiskSet`."""

from typing import Any, Literal

import numpy as np

from remgof_r.api.front import Front, record_of
from remgof_r.errors import DataError, check_choice
from remgof_r.events.side_tables import is_path
from remgof_r.risk.presence import presence_table
from remgof_r.risk.rules import RiskRules, actor_list, dyad_list, type_list
from remgof_r.risk.turnover import PRESENCE_RULES


class RiskSet(Front[RiskRules]):
    """Which events could have happened at each moment: the dyads that controls are drawn from.

    By default that is every ordered pair of two different actors who are present, with every event
    type of the log. Each option narrows this, and a dyad must satisfy all of them. Actors named in
    `senders`, `receivers`, `presence` or `allowed` are at risk even if they have no event.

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
        applies to that event type only.
    forbidden : table or path or list, optional
        Pairs that are never at risk, as `sender` and `receiver`. With a column `type`, a row
        applies to that event type only.
    once : bool, default False
        If True, a dyad is no longer at risk after its first event, of any type at risk.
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
        loops: bool | None = None,
        history_types: Any = None,
        unit: Literal["dyad", "sender"] = "dyad",
    ) -> None:
        directed = _flag("directed", directed)
        two_mode = _flag("two_mode", two_mode)
        if directed is False and (two_mode or senders is not None or receivers is not None):
            raise DataError(
                "Without direction there are no senders and receivers. For two kinds of actor, "
                "keep directed=True and put one kind in the sender column."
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
        self._record = RiskRules(
            directed=directed,
            two_mode=two_mode,
            once=bool(_flag("once", once)),
            loops=_flag("loops", loops),
            senders=actor_list(senders, "senders="),
            receivers=actor_list(receivers, "receivers="),
            presence=presence if is_rule else None,
            spells=None if presence is None or is_rule else presence_table(presence),
            allowed=dyad_list(allowed, "allowed="),
            forbidden=dyad_list(forbidden, "forbidden="),
            history_types=type_list(history_types),
            of_senders=unit == "sender",
        )

    def __repr__(self) -> str:
        return f"RiskSet: {self._record.describe()}"


def _flag(name: str, value: object) -> bool | None:
    if not isinstance(value, bool | np.bool_ | None):
        raise DataError(f"{name}= takes True or False, not {value!r}.")
    return None if value is None else bool(value)


def rules_of(risk_set: RiskSet | None) -> RiskRules:
    """Read the argument `risk_set`."""
    if not isinstance(risk_set, RiskSet | None):
        raise DataError(f"risk_set= takes a RiskSet, not {type(risk_set).__name__}.")
    return RiskRules() if risk_set is None else record_of(risk_set)
