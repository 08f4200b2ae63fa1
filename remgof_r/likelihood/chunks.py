"""A model's covariates, cut into chunks of consecutive sets, and tasks that run on each chunk.

The cuts depend only on the table and the model, and results come in the order of the chunks. So a
sum has the same bits wherever the chunks are, and for any number of workers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

from remgof_r.arrays import Ints
from remgof_r.design.design import Design
from remgof_r.design.differences import Regressors, dense_width
from remgof_r.likelihood.counts import CountLikelihood
from remgof_r.likelihood.likelihood import Likelihood
from remgof_r.parallel import in_threads
from remgof_r.table.contrasts import Points
from remgof_r.table.outcomes import Outcome

CONTROLS = 65_536  # in a chunk
_MOST_CELLS = 20_000_000  # in the dense columns of a chunk
# It must not need R, and must be picklable. If it returns an iterator, that becomes a list.
Task = Callable[[Likelihood], Any]


class Chunk(NamedTuple):
    """All that the likelihood of some sets needs. The columns are computed anew for each task."""

    regressors: Regressors
    offset: Any  # of each control

    @property
    def nbytes(self) -> int:
        """The memory of the covariates and the offset, if they are in memory."""
        columns = [x for one in self.regressors.inputs for x in (*one.variables, one.by)]
        return sum(
            x.nbytes
            for x in (*columns, *self.regressors.pieces.values(), self.offset)
            if x is not None
        )

    def likelihood(self) -> Likelihood:
        """Compute the columns."""
        pairs = self.regressors.pairs
        rows = self.regressors.differences()
        if isinstance(pairs, Points) and pairs.length is not None:
            return CountLikelihood(rows, self.offset, pairs.start, pairs.counts, pairs.length)
        return Likelihood(rows, self.offset, pairs.row_start(np.arange(len(pairs.start))))

    def part(self, sets: slice) -> Chunk:
        """Take consecutive sets. This reads the columns that are on disk."""
        controls = slice(*self.regressors.pairs.row_start(np.array([sets.start, sets.stop])))
        return Chunk(self.regressors.part(sets), self.offset[controls])

    def run(self, task: Task) -> Any:
        """Return the task's result for these sets."""
        result = task(self.likelihood())
        return list(result) if isinstance(result, Iterator) else result


class Runner(Protocol):
    """Where the tasks run."""

    def run(self, tasks: Iterable[Task]) -> Iterator[Any]:
        """Yield the result of the i-th task for the i-th chunk."""


@dataclass(frozen=True, eq=False)
class Chunks:
    """The chunks in this process. Chunk i has the sets edges[i]:edges[i + 1] of `whole`."""

    whole: Chunk  # its columns are arrays, or `OnDisk`
    edges: Ints
    threads: int

    @property
    def slices(self) -> list[slice]:
        """The sets of each chunk."""
        return [slice(*ends) for ends in pairwise(self.edges.tolist())]

    def run(self, tasks: Iterable[Task], first: int = 0) -> Iterator[Any]:
        """See `Runner`. The tasks are those of the chunks from `first` on."""
        pairs = zip(self.slices[first:], tasks, strict=True)
        return in_threads((partial(self._run, *pair) for pair in pairs), self.threads)

    def _run(self, sets: slice, task: Task) -> Any:
        return self.whole.part(sets).run(task)


def chunk_edges(design: Design, sets: Outcome) -> Ints:
    """Cut the sets between instants. Wide models get longer chunks, and so fewer results to add."""
    most = _MOST_CELLS // max(1, dense_width(design.parts))
    controls = min(max(CONTROLS, CONTROLS * design.width**2 // 250_000), most)
    count = min(-(-len(sets.pairs) // controls), len(sets))
    cuts = np.searchsorted(sets.start[:-1], np.arange(count) * sets.n_rows // count, "right") - 1
    return np.unique([*np.searchsorted(sets.tick, sets.tick[cuts]), len(sets)])
