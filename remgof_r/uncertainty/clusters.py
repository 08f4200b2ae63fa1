"""Which rows of a table depend on each other."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse as sp

from remgof_r.arrays import Ints, chunks
from remgof_r.covariates.expression import parse_expression
from remgof_r.covariates.values import as_factor
from remgof_r.design.design import Part
from remgof_r.design.inputs import complete_values, read_inputs
from remgof_r.errors import DataError, suggest
from remgof_r.events.actor_sets import ActorSets, starts_of
from remgof_r.table.table import CaseControl

_ROWS = 1_000_000  # at a time
_ACTOR_COLUMNS = ("actor", "sender", "receiver", "dyad")  # of a table that lacks one of the ends


@dataclass(frozen=True, eq=False)
class Clusters:
    """Groups of rows. A row can be in any number of them."""

    name: str  # in the plural
    sizes: Ints  # the number of actors in each cluster
    of_rows: Callable[[Any], ActorSets]  # from rows of the table to the clusters of each

    def owners(self, part: Part, table: CaseControl) -> Any:
        """Return a sparse matrix with a 1 where a cluster holds all rows of a level."""
        inputs = read_inputs(part.term, table.scope)
        shared = sp.csr_array((part.width, len(self.sizes)))
        n_rows = np.zeros(part.width)
        for rows in chunks(table.outcome.n_rows, _ROWS):
            levels = part.matrix(inputs[rows]).astype(bool).astype(float)
            clusters = self.of_rows(rows)
            entries = np.ones(len(clusters.actor)), clusters.actor, clusters.start
            shared += levels.T @ sp.csr_array(entries, (len(clusters), len(self.sizes)))
            n_rows += levels.sum(axis=0)
        cells = shared.tocoo()
        is_whole = cells.data == n_rows[cells.row]
        places = cells.row[is_whole], cells.col[is_whole]
        return sp.csr_array((np.ones(is_whole.sum()), places), shared.shape)


def actor_clusters(table: CaseControl) -> list[Clusters]:
    """Return the actors, and then the pairs or sets of them that have an event, if these exist."""
    members = table.rows.members
    if members is None:
        names = [x for x in _ACTOR_COLUMNS if x in table.scope.names()]
        return [column_clusters(table, name) for name in names[:1]]

    def of_rows(rows: Any) -> ActorSets:
        return members.take(rows).actor_sets()

    actors = Clusters("actors", np.ones(len(members.actors), np.int64), of_rows)
    if members.cluster_name is None:
        return [actors]
    teams = _Teams(actors, table.outcome.cases)
    return [actors, Clusters(members.cluster_name, teams.sizes.to_numpy(), teams.of_rows)]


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

    def of_rows(rows: Any) -> ActorSets:
        return ActorSets.of_columns(len(codes[rows]), codes[rows])

    return Clusters(f"groups of {name}", np.ones(len(groups), np.int64), of_rows)


class _Teams:
    """The distinct sets of actors among the events, whatever their roles."""

    def __init__(self, actors: Clusters, cases: Ints) -> None:
        self._actors = actors
        self._cases = cases
        # A set is known by the sum of its actors' keys. Two sums agree by chance once in 2^64.
        self._keys = np.random.default_rng(0).integers(2**64, size=len(actors.sizes), dtype="u8")

    @cached_property
    def sizes(self) -> pd.Series:
        """The number of actors in each set, by its key."""
        batches = (self._actors.of_rows(self._cases[x]) for x in chunks(len(self._cases), _ROWS))
        sizes = (pd.Series(x.sizes, self._key(x)) for x in batches)
        every = pd.concat([x[~x.index.duplicated()] for x in sizes])
        return every[~every.index.duplicated()]

    def of_rows(self, rows: Any) -> ActorSets:
        """See `Clusters`."""
        places = self.sizes.index.get_indexer(self._key(self._actors.of_rows(rows)))
        return ActorSets(starts_of(places >= 0), places[places >= 0].astype(np.int32))

    def _key(self, sets: ActorSets) -> Any:
        return np.add.reduceat(self._keys[sets.actor], sets.start[:-1])
