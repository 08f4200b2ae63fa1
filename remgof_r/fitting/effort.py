"""How many controls a round draws, and from how large pools."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.fitting.drawing import ControlDrawer
from remgof_r.fitting.precision import controls_needed, in_standard_errors
from remgof_r.results.fit import Fit
from remgof_r.risk.population import PoolErrors

POOL = 100  # members, at least
LARGEST_POOL = 3_200
_EVALUATIONS = 300_000  # of the hazard in a round, at first
_MOST_EVALUATIONS = 50_000_000
_BIAS = 0.4  # from the pools, in standard errors
_LEAST_EXCESS = 0.01  # to which many controls can lower `excess_limit`
# With few events for each level of a random effect, a short log gets more controls at once. The
# REML score can have two minima, and few controls favour the one of the pilot.
_FEW_EVENTS = 50
_CHEAP_ROWS = 100_000
_CHEAP_CONTROLS = 200
_MOST_ROWS = 3_000_000  # to which sparse levels can raise the controls
_MOST_CONTROLS = 1_000
_FAR_TOO_FEW = 5  # times fewer controls than needed


class Shortfall(NamedTuple):
    """What a round's draw lacked."""

    bias: Floats  # of each term from the pools, in standard errors
    excess: float  # the mean of `PoolErrors.excess`
    pool_factor: float  # by which the pools should be larger
    controls: float  # the number needed

    @classmethod
    def of(cls, model: Fit, errors: PoolErrors, drawer: ControlDrawer) -> Self:
        """Judge the draw that a model was fitted to."""
        bias = in_standard_errors(model, drawer.pool_bias(model, errors))
        excess = float(errors.excess.mean())
        controls = controls_needed(model)
        # Pools that are noisier than the controls would waste these.
        limit = min(drawer.excess_limit, max(1 / max(controls, 1), _LEAST_EXCESS))
        return cls(bias, excess, max(bias.max() / _BIAS, excess / limit), controls)


@dataclass(frozen=True)
class Effort:
    """The size of a round."""

    n_events: int
    controls: int
    pool_size: int

    @classmethod
    def first(cls, n_events: int, controls: int, levels: float) -> Self:
        """Return that of the first round that follows a model with so many levels."""
        if n_events < _FEW_EVENTS * levels:
            controls = max(controls, min(_CHEAP_ROWS // n_events, _CHEAP_CONTROLS))
        return cls(n_events, controls, int(np.clip(_EVALUATIONS // n_events, POOL, LARGEST_POOL)))

    def with_pools_times(self, factor: float) -> Self:
        """Enlarge the pools, as far as their limit allows."""
        largest = np.clip(_MOST_EVALUATIONS // self.n_events, 2 * POOL, LARGEST_POOL)
        return replace(self, pool_size=int(min(self.pool_size * factor, largest)))

    def raised(self, lacking: Shortfall) -> Self:
        """Return enough for the next round. It is equal to this if no more is needed or allowed."""
        effort = self
        if lacking.pool_factor > 1:
            effort = self.with_pools_times(float(np.clip(1.5 * lacking.pool_factor, 2, 4)))
        most = min(_MOST_CONTROLS, _MOST_ROWS // self.n_events)
        if self.controls < min(lacking.controls, most):
            effort = replace(effort, controls=int(min(1.5 * lacking.controls, most)))
        return effort

    def warnings(self, model: Fit, lacking: Shortfall, drawer: ControlDrawer) -> list[str]:
        """Say what the last round still lacked, if that matters."""
        found = []
        if lacking.bias.max() > _BIAS or lacking.excess > ControlDrawer.excess_limit:
            member = model.data.rows.member_name
            worst = model.design.labels[lacking.bias.argmax()]
            found.append(
                f"The adaptive controls did not mix: pools of {self.pool_size:,} {member}s miss "
                f"some with a high hazard (one {member} stands for {lacking.excess:.0%} of a risk "
                f"set's hazard on average). So {drawer.harm_of_small_pools(worst, lacking.bias.max())}"
            )
        if lacking.controls > _FAR_TOO_FEW * self.controls:
            found.append(
                f"With {self.controls} controls, the variance of a random effect, and the terms "
                "that compete with it, may be more than a standard error from the whole risk set's "
                f"estimates. With enough memory, draw controls={int(lacking.controls)}. Otherwise "
                "use a coarser grouping."
            )
        return found
