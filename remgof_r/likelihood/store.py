"""Make a model's likelihood, and keep its rows in memory, on disk or on a Dask cluster."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats
from remgof_r.design.design import Design, Part
from remgof_r.design.inputs import Inputs, read_inputs, recoded
from remgof_r.design.matrix import MAX_CELLS, check_cells
from remgof_r.errors import DataError, ModelError
from remgof_r.files.scratch import OnDisk
from remgof_r.likelihood.chunks import (
    AnyLikelihood,
    Chunk,
    Regressors,
    SummedLikelihood,
    chunk_slices,
    dense_width,
)
from remgof_r.parallel import check_jobs
from remgof_r.risk.members import LabelSets
from remgof_r.table.outcomes import Outcome
from remgof_r.table.table import CaseControl
from remgof_r.workers import Workers

if TYPE_CHECKING:
    from distributed import Client

Place: TypeAlias = 'Literal["auto", "memory", "disk"] | Client'
WHOLE_CELLS = 100_000_000  # up to so many cells of the dense columns stay in memory: 0.8 GB
MEMORY_VALUES = 125_000_000  # and so many values of covariates in memory: 1 GB
ONE_MATRIX = 131_072  # controls, up to which "auto" takes no chunks


@dataclass(frozen=True)
class Store:
    """The arguments `store` and `n_jobs` of `fit`."""

    place: Place = "auto"
    n_jobs: int | None = 1

    def __post_init__(self) -> None:
        check_jobs(self.n_jobs)
        # Dask is optional. Whoever has a Client has imported it.
        client = getattr(sys.modules.get("distributed"), "Client", ())
        is_name = isinstance(self.place, str) and self.place in ("auto", "memory", "disk")
        if not (is_name or isinstance(self.place, client)):
            raise DataError(
                f"store={self.place!r} is not valid. Use 'auto', 'memory', 'disk' or a Client of "
                "dask.distributed. To choose the folder for 'disk', set the variable TMPDIR."
            )

    @cached_property
    def workers(self) -> Workers:
        """The threads and the cluster. If that fails, all work with this store leaves it."""
        from joblib import effective_n_jobs

        client = None if isinstance(self.place, str) else self.place
        return Workers(effective_n_jobs(self.n_jobs), client)

    def check_engine(self, engine: str) -> None:
        """Refuse chunks for an engine that cannot use them."""
        if self.place != "auto" and engine == "binomial":
            raise ModelError(
                "This model is fitted by the binomial engine, which needs all rows in one matrix. "
                "Only the other engines sum over chunks. Use store='auto'."
            )


AUTO = Store()


def likelihood_on(
    design: Design, table: CaseControl, engine: str = "structured", store: Store = AUTO
) -> AnyLikelihood:
    """Evaluate the design's covariates and its offset on a table."""
    shift = table.outcome.offset
    for term in design.offsets:
        values = read_inputs(term, table.scope).variables[0]
        shift = values if shift is None else shift + values
    pairs = table.outcome.pairs
    offset = None if shift is None else pairs.contrast(shift)
    inputs = (read_inputs(part.term, table.scope) for part in design.parts)
    return likelihood_of(design, inputs, offset, table.outcome, engine, store)


def likelihood_of(
    design: Design,
    inputs: Iterable[Inputs],
    offset: Floats | None,
    sets: Outcome,
    engine: str,
    store: Store,
) -> AnyLikelihood:
    """Make one matrix of the rows, or chunks. `inputs` is read one term at a time."""
    pairs = sets.pairs
    place = store.place
    is_short = len(pairs) <= ONE_MATRIX and not has_many_cells(design, sets)
    if place == "auto" and (engine == "binomial" or is_short):
        check_cells(len(pairs), dense_width(design.parts))
        offset = np.zeros(len(pairs)) if offset is None else offset
        return Chunk(Regressors(design.parts, list(inputs), pairs), offset).likelihood()

    columns = sum(len(part.term.expressions) for part in design.parts)
    on_disk = place == "disk" or (place != "memory" and columns * sets.n_rows > MEMORY_VALUES)
    keep: Callable[[Any], Any] = (lambda x: OnDisk([x])) if on_disk else (lambda x: x)
    # Unlike a loop, `map` holds no term's inputs while it reads those of the next.
    kept = list(map(partial(_kept, keep), design.parts, inputs))
    pieces = {i: x for i, (_, x) in enumerate(kept) if x is not None}
    shift = np.broadcast_to(0.0, len(pairs)) if offset is None else keep(offset)
    regressors = Regressors(design.parts, [x for x, _ in kept], pairs, pieces)
    keeps = place not in ("memory", "disk") and not has_many_cells(design, sets)
    if engine == "iterative":  # its passes are many, and each is far cheaper than the columns
        keeps = place != "disk" and len(pairs) * dense_width(design.parts) <= MAX_CELLS
    slices = chunk_slices(design, sets, has_squares=engine != "iterative")
    return SummedLikelihood(Chunk(regressors, shift, keeps), slices, store.workers)


def has_many_cells(design: Design, sets: Outcome) -> bool:
    """Whether the columns are too large to keep."""
    return len(sets.pairs) * dense_width(design.parts) > WHOLE_CELLS


def _kept(keep: Callable[[Any], Any], part: Part, inputs: Inputs) -> tuple[Inputs, Any]:
    """Look up once what each pass would need: the labels' levels, and the pieces of a curve."""
    variables = inputs.variables
    pieces = None
    if part.levels is not None:
        dtype = pd.CategoricalDtype(part.levels)
        variables = tuple(recoded(x, part.codes(x), dtype) for x in variables)
    elif part.spline is not None and len(variables) == 1:
        blocks = np.array_split(variables[0], len(variables[0]) // 1_000_000 + 1)
        pieces = keep(np.concatenate([part.spline.curves.pieces(x) for x in blocks]))
    by = None if inputs.by is None else keep(inputs.by)
    # Sets of labels stay in memory.
    return Inputs(tuple(x if isinstance(x, LabelSets) else keep(x) for x in variables), by), pieces
