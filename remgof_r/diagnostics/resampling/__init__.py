"""Null distributions from replicates, which multiply the residuals by random numbers.

The solver of a fit decides which of two nulls it gets. That choice is made here alone.
"""

from collections.abc import Sequence

from remgof_r.design.building import MAX_COEFFICIENTS
from remgof_r.diagnostics.resampling.draws import Draws, ShapePaths, Target
from remgof_r.diagnostics.resampling.multiplier import OverTime, corrected_shape
from remgof_r.diagnostics.resampling.refitted import ManyLevels, refitted_shape
from remgof_r.diagnostics.scores import Scores
from remgof_r.likelihood.chunks import Regressors
from remgof_r.parallel import one_thread, threads_for


def over_time(
    scores: Scores, added: Regressors | None, targets: Sequence[Target], draws: Draws
) -> OverTime | ManyLevels:
    """Test the targets against the null that suits the solver and the number of `added` columns."""
    width = 0 if added is None else added.width
    if not scores.has_many_levels and width <= MAX_COEFFICIENTS:
        with threads_for(scores.width + width):
            return OverTime(scores, added, targets, draws)
    scores.ordering.require_sample(
        f"{targets[0].label} has {width:,} levels, too many to test on the exact likelihood. "
        "Sample base points instead, such as with controls=10."
    )
    with one_thread():
        return ManyLevels(scores, added, targets, draws)


def over_values(scores: Scores, ranges: Regressors, draws: Draws) -> ShapePaths | None:
    """Do the same over the ranges of a covariate. Return None if the model spans them."""
    if scores.has_many_levels:
        with one_thread():
            return refitted_shape(scores, ranges, draws)
    with threads_for(scores.width):
        return corrected_shape(scores, ranges, draws)
