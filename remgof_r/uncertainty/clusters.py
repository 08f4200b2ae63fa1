"""The groups of rows that may depend on each other: actors, pairs, sequences, or a column's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Ints, chunks
from remgof_r.covariates.expression import parse_expression
from remgof_r.covariates.values import as_factor
from remgof_r.design.inputs import complete_values
from remgof_r.errors import DataError, suggest
from remgof_r.events.actor_sets import ActorSets, set_keys, starts_of
from remgof_r.table.table import CaseControl

SEQUENCES = "sequences"
# With fewer, the t distribution would make intervals several times too wide.
FEWEST_SEQUENCES = 5
_CASES = 131_072  # at a time
_COUNTED = 1_000_000  # events, by which the busiest clusters are found
_ACTOR_COLUMNS = ("actor", "sender", "receiver", "dyad")  # of a table that lacks one of the ends


@dataclass(frozen=True, eq=False)
class Clusters:
    """A row can be in any number of them. Those of a few rows are small enough for a worker."""

    name: str  # in the plural
    sizes: Ints  # the number of actors in each cluster
    rows: Any  # the members, or else the code of each row's group
    keys: pd.Index | None = None  # if the clusters are sets of actors: their `set_keys`
    rank: Ints | None = None  # another number for each cluster

    def take(self, rows: slice | Ints) -> Clusters:
        """Select rows."""
        is_codes = isinstance(self.rows, np.ndarray)
        return replace(self, rows=self.rows[rows] if is_codes else self.rows.take(rows))

    def of_rows(self) -> ActorSets:
        """Return the clusters of each row."""
        if isinstance(self.rows, np.ndarray):
            sets = ActorSets.of_columns(len(self.rows), self.rows)
        else:
            sets = self.rows.actor_sets()
        if self.keys is not None:
            places = self.keys.get_indexer(set_keys(sets, len(self.rows.actors)))
            sets = ActorSets(starts_of(places >= 0), places[places >= 0])
        return sets if self.rank is None else ActorSets(sets.start, self.rank[sets.actor])

    def busiest_first(self, cases: Ints) -> Clusters:
        """Number the clusters by their events, from the most to the fewest."""
        counted = self.take(cases[:: len(cases) // _COUNTED + 1]).of_rows()
        order = np.argsort(-np.bincount(counted.actor, minlength=len(self.sizes)), kind="stable")
        return replace(self, sizes=self.sizes[order], rank=np.argsort(order))


def actor_clusters(table: CaseControl) -> list[Clusters]:
    """Return the actors, and then the pairs or sets of them that have an event, if these exist."""
    members = table.rows.members
    if members is None:
        names = [x for x in _ACTOR_COLUMNS if x in table.scope.names()]
        return [column_clusters(table, name) for name in names[:1]]
    actors = Clusters("actors", np.ones(len(members.actors), np.int64), members)
    if members.cluster_name is None:
        return [actors]
    cases = table.outcome.cases
    parts = (actors.take(cases[part]).of_rows() for part in chunks(len(cases), _CASES))
    sizes = pd.concat(pd.Series(x.sizes, set_keys(x, len(members.actors))) for x in parts)
    sizes = sizes[~sizes.index.duplicated()]
    return [actors, Clusters(members.cluster_name, sizes.to_numpy(), members, sizes.index)]


def sequence_clusters(table: CaseControl) -> list[Clusters]:
    """Return the sequences and then the pairs within them. Nothing if the sequences are few."""
    if table.plan is None or table.rows.sequences is None:
        return []
    used = np.unique(table.rows.sequence[table.outcome.cases])
    if len(used) < FEWEST_SEQUENCES:
        return []
    codes = np.searchsorted(used, table.rows.sequence).clip(max=len(used) - 1)
    # A pair is within one sequence, and not within each of two.
    pairs = (replace(x, sizes=np.ones_like(x.sizes)) for x in actor_clusters(table)[1:])
    return [Clusters(SEQUENCES, np.ones(len(used), np.int64), codes), *pairs]


def column_clusters(table: CaseControl, name: str) -> Clusters:
    """Return the groups of one column."""
    if name not in (names := table.scope.names()):
        raise DataError(
            f"clustered={name!r} names no column of the table. {suggest(name, names)} For actors, "
            "pairs and timestamps together, leave out clustered=."
        )
    column = parse_expression(f"col({name!r})")
    labels = as_factor(complete_values(column, table.scope, f"clustered={name!r}"))
    codes, groups = pd.factorize(labels.codes)
    return Clusters(f"groups of {name}", np.ones(len(groups), np.int64), codes)
