"""The scores for the tests of a long fit with many levels, on the first controls of each set."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from remgof_r.design.formula import RANDOM
from remgof_r.design.matrix import MixedMatrix
from remgof_r.diagnostics.scores import Scores
from remgof_r.engines.iterative_fit import Factored
from remgof_r.fitting.solving import penalised_mode
from remgof_r.likelihood.chunks import stacked
from remgof_r.likelihood.likelihood import Likelihood, Point
from remgof_r.parallel import one_thread
from remgof_r.results.fit import Fit

_TESTED_ROWS = 500_000  # a short log keeps as many controls as give so many


def with_first_controls(model: Fit, scores: Scores) -> Scores | None:
    """Leave out the controls that a long fit added only for its variances. None if there are none.

    Adaptive controls are independent draws, so the first few are a valid sample. Ten have 91% of
    the information, and with many levels every replicate takes several passes through the rows.
    """
    table = model.data
    if not (scores.has_many_levels and table.is_adaptive and table.outcome.pairs.is_centred):
        return None
    asked = cast(int, table.required_plan().sampler.controls)
    controls = max(asked, _TESTED_ROWS // len(table))
    if controls >= table.rows.sizes[0] - 1:
        return None
    pieces = scores.point.each(lambda _: partial(_first_controls, controls))
    likelihood = stacked(list(pieces))
    rows = likelihood.differences
    design = scores.factored.design
    is_used = ~design.is_level  # a level without a row would only cost time
    is_used[np.flatnonzero(~rows.is_dense)[rows.sparse.indices]] = True
    parts = tuple(
        replace(part, levels=cast(pd.Index, part.levels)[is_used[at]])
        if part.term.kind == RANDOM
        else part
        for part, at in design.blocks()
    )
    design = replace(design, parts=parts)
    rows = MixedMatrix(rows.dense, rows.sparse[:, is_used[~rows.is_dense]], rows.is_dense[is_used])
    smoothing = model.solution.smoothing
    with one_thread():
        likelihood = replace(likelihood, differences=rows)
        coef = model.with_slopes.coef[is_used]
        mode = penalised_mode(design, likelihood, design.sparse_penalty(smoothing), coef)
    if not mode.converged:  # a rare term may need the other controls
        return None
    return replace(scores, point=mode.point, factored=Factored(design, mode.point, smoothing))


def _first_controls(count: int, point: Point) -> Likelihood:
    return point.likelihood.first_controls(count)
