"""Names for the strata of a table's sets."""

import numpy as np
import pandas as pd

from remgof_r.arrays import Ints
from remgof_r.events.actor_sets import ActorSets
from remgof_r.events.stream import HyperStream
from remgof_r.risk.candidates import part_of
from remgof_r.table.table import Table


def stratum_labels(table: Table) -> tuple[Ints, pd.Index | None]:
    """Return the stratum of each set, and the labels of the strata. None if there is only one.

    A group of several actors or dyads is named after its first.
    """
    plan = table.plan
    assert plan is not None
    cases = part_of(plan.cases(), np.searchsorted(plan.positions, table.events))
    strata = plan.strata
    risk = plan.risk
    parts = []
    for role in ("sender", "receiver"):
        group = getattr(strata, role)
        if group.min() == group.max():
            continue
        first, sizes = np.unique(group, return_index=True, return_counts=True)[1:]
        names = risk.actors[first]
        if sizes.max() > 1:
            names = pd.Index([f"group of {x}" for x in names])
        number = np.unique(group, return_inverse=True)[1]
        if isinstance(cases, HyperStream):
            parts += _of_sets(getattr(cases, f"{role}s"), number, names)
        elif risk.directed:
            parts += (
                []
                if risk.of_senders and role == "receiver"
                else [names[number[getattr(cases, role)]]]
            )
        else:
            pick = np.minimum if role == "sender" else np.maximum
            parts.append(names[pick(number[cases.sender], number[cases.receiver])])
    if isinstance(cases, HyperStream):
        counts = {"{} sender(s)": cases.senders.sizes, "size {}": cases.receivers.sizes}
        parts += [pd.Index(x).map(text.format) for text, x in counts.items() if np.ptp(x)]
    elif strata.dyads is not None:
        keys, group = strata.dyads
        _, first, number = np.unique(group, return_index=True, return_inverse=True)
        ends = (risk.actors[x] for x in np.divmod(keys[first], len(risk.actors)))
        names = pd.Index([f"group of {s} to {r}" for s, r in zip(*ends, strict=True)])
        parts.append(names[number[np.searchsorted(keys, risk.keys(cases.sender, cases.receiver))]])
    if strata.by_type and cases.type is not None:
        parts.append(pd.Index(risk.types)[cases.type])
    if not parts:
        return np.zeros(len(cases.time), dtype=np.int64), None
    codes, labels = pd.MultiIndex.from_arrays(parts).factorize(sort=True)
    return codes, pd.Index([x[0] if len(x) == 1 else ", ".join(map(str, x)) for x in labels])


def _of_sets(sets: ActorSets, number: Ints, names: pd.Index) -> list[pd.Index]:
    if not len(sets.actor):
        return []
    if sets.are_single:
        return [names[number[sets.actor]]]
    groups = np.split(number[sets.actor], sets.start[1:-1])
    return [pd.Index([" & ".join(map(str, names[np.sort(x)])) for x in groups])]
