"""The machine of the built-in statistics: it owns the arrays that the kernels work on."""

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.compiled import Array, kernel_input
from remgof_r.covariates.statistics.chains import LINK, NONE
from remgof_r.covariates.statistics.dense_dyads import DyadMatrix
from remgof_r.covariates.statistics.graph import ENTRY, LIST, MIN_SIZE, Graph, rehash, remove_events
from remgof_r.covariates.statistics.rule import TWO_PATH, WITHOUT_LISTS, Rule
from remgof_r.covariates.statistics.sweep import sweep
from remgof_r.events.stream import Stream


class GraphMachine:
    """Holds the graph of the events so far, and enlarges its arrays before the kernel runs."""

    def __init__(self, rule: Rule, n_actors: int, directed: bool) -> None:
        self._rule = rule
        self._count = self._committed = 0
        self._graph = empty_graph(n_actors, directed)
        self._sums = np.empty(0)  # see `sweep`
        self._matrix: DyadMatrix | None = None

    def advance(self, events: Stream, queries: Stream, aged_to: Floats | None = None) -> Floats:
        """Add events; answer each query from the events with a smaller tick.

        In the count of one dyad, a half-life applies up to `aged_to`, if that is given.
        """
        if self._matrix is not None:
            return self._matrix.advance(events, queries)
        seen = self._count
        count = self._count + len(events.time)
        self._reserve(count)
        new = self._graph.links[seen:count]
        new["sender"] = events.sender
        new["receiver"] = events.receiver
        new["time"] = events.time
        new["tick"] = events.tick
        new["weight"] = 1.0 if events.weight is None else events.weight
        out = np.empty(len(queries.time))
        times = kernel_input(queries.time, np.float64)
        sweep(
            self._graph,
            self._rule,
            seen,
            count,
            kernel_input(queries.sender, np.int32),
            kernel_input(queries.receiver, np.int32),
            times,
            times if aged_to is None else kernel_input(aged_to, np.float64),
            kernel_input(queries.tick, np.int64),
            self._sums,
            out,
        )
        self._count = count
        return out

    def expect(self, count: int) -> None:
        """Make room for so many events. Growing later would hold two copies of them at once."""
        self._graph = self._graph._replace(links=grown(self._graph.links, self._count, count))

    def expect_runs(self) -> None:
        """Let queries with one sender share the work of a count of triads. Rounding may differ."""
        if self._rule.family == TWO_PATH and self._rule.is_plain_count:
            self._sums = np.full(len(self._graph.places), np.nan)

    def use_matrix(self) -> None:
        """Count in a `DyadMatrix` instead of the graph. It has no `aged_to` and no `rewind`."""
        self._matrix = DyadMatrix(self._rule, len(self._graph.places), self._graph.in_offset)

    def commit(self) -> None:
        """Make the events added so far permanent."""
        self._committed = self._count

    def rewind(self) -> None:
        """Remove the events added since the last `commit`."""
        if self._count > self._committed:
            remove_events(self._graph, self._rule, self._committed, self._count)
            self._count = self._committed

    def _reserve(self, count: int) -> None:
        graph = self._graph
        dyads = min(count, len(graph.places) ** 2)
        used = needed = int(graph.lists["end"][-1])
        if self._rule.family not in WITHOUT_LISTS:
            # A dyad is in two lists, and all slices that a list has used sum to less than
            # four times its length. Pages that are never written use no physical memory.
            needed += 8 * dyads + MIN_SIZE * len(graph.lists)
        if count > len(graph.links) or needed > len(graph.pool):
            links = grown(graph.links, self._count, count)
            pool = grown(graph.pool, used, needed)
            self._graph = graph._replace(links=links, pool=pool)
        if 2 * dyads > len(graph.heads):
            heads = np.full(1 << (2 * dyads).bit_length(), NONE, np.int32)
            self._graph = self._graph._replace(heads=heads)
            rehash(self._graph, self._count)


def empty_graph(n_actors: int, directed: bool) -> Graph:
    """Return a graph without room for any event."""
    return Graph(
        links=np.empty(0, LINK),
        heads=np.full(1, NONE, np.int32),
        lists=np.zeros(2 * n_actors + 1, LIST),
        pool=np.empty(0, ENTRY),
        places=np.zeros(n_actors, np.int64),
        in_offset=int(n_actors) if directed else 0,
    )


def grown(array: Array, used: int, needed: int) -> Array:
    """Return an array with room for `needed` values that starts with the first `used`."""
    if needed <= len(array):
        return array
    larger = np.empty(max(needed, 2 * len(array)), array.dtype)
    larger[:used] = array[:used]
    return larger
