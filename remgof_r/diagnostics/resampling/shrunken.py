"""The correction for estimation in the test of a random effect.

I^+ in `multiplier.py` estimates all levels without their penalty. The coefficient of a statistic of
the history is then biased, as in a short panel with fixed effects (Nickell 1981). A level's process
collects that bias, so its test would reject a right model too often.

So for these tests the other coefficients keep the estimates that the penalty on the levels gives.
Only the levels themselves are then corrected without it. A replicate draws the levels' true
effects, as in `refitted.py`.
"""

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.diagnostics.resampling.draws import Draws
from remgof_r.diagnostics.scores import Scores, Whitener


class Shrunken:
    """Turns the scores G(1) into the shift of the coefficients that takes the place of I^+ G(1)."""

    def __init__(self, scores: Scores, information: Floats, draws: Draws) -> None:
        design = scores.factored.design
        self._levels = design.is_level
        core = ~self._levels
        ridge = design.sparse_penalty(scores.factored.smoothing).diagonal() * self._levels
        root = Whitener.of(information + np.diag(ridge)).root
        self._to_core = root[core] @ root.T
        self._level_inverse = Whitener.of(information[np.ix_(self._levels, self._levels)])
        self._coupling = information[np.ix_(self._levels, core)]
        # The symmetric root does not depend on the signs that the decomposition chooses.
        axes, sizes, _ = np.linalg.svd(self._to_core * np.sqrt(ridge), full_matrices=False)
        rng = np.random.default_rng([draws.seed, 1])
        normal = rng.standard_normal((draws.count + 1, len(self._to_core)))
        self._from_effects = axes * sizes @ axes.T @ normal.T

    def shift(self, ends: Floats, batch: slice) -> Floats:
        """`ends` has G(1) of these replicates in its columns. Replicate 0 is the observed one."""
        of_core = self._to_core @ ends + self._from_effects[:, batch]
        if batch.start == 0:  # at the estimates, the penalty cancels the levels' scores
            of_core[:, 0] = self._to_core @ (ends[:, 0] * ~self._levels)
        shift = np.empty(ends.shape)
        shift[~self._levels] = of_core
        left = ends[self._levels] - self._coupling @ of_core
        shift[self._levels] = self._level_inverse.solve(left)
        return shift
