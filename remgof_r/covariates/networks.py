"""The degrees of an attached table of dyads, such as sender_indegree(friend)."""

import re

import numpy as np
import pandas as pd

from remgof_r.covariates.exogenous import Attribute, Keys
from remgof_r.errors import FormulaError
from remgof_r.risk.lookup import Timeline

DEGREES = tuple(f"{end}_{way}degree" for end in ("sender", "receiver") for way in ("out", "in"))
_NAME = re.compile(rf"({'|'.join(DEGREES)})\((.*)\)", re.DOTALL)


def degree_parts(name: str) -> tuple[str, str] | None:
    """Split the name of such a column into one of `DEGREES` and the network's column."""
    found = _NAME.fullmatch(name)
    return found and (found[1], found[2])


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
    of_actors = Keys("actors=", keys.labels, keys.directed, actor, timeline)
    return Attribute(of_actors, (degree.partition("_")[0],), np.append(counts.to_numpy(), 0.0))
