"""How many controls a round draws, and from how large pools."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from remgof_r.adaptive.precision import controls_needed, in_standard_errors, pool_bias
from remgof_r.arrays import Floats
from remgof_r.results.model import FittedModel
from remgof_r.risk.adaptive import PoolErrors

POOL = 100  # members, at least
LARGEST_POOL = 3_200
_EVALUATIONS = 300_000  # of the hazard in a round, at first
_MOST_EVALUATIONS = 50_000_000
_BIAS = 0.4  # from the pools, in standard errors
_EXCESS = 0.1  # the limit for the pools' mean `excess`
_POINT_EXCESS = 0.03  # the same for base points
_LEAST_EXCESS = 0.01  # to which many controls can lower that limit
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
    def of(cls, model: FittedModel, errors: PoolErrors) -> Self:
        """Judge the draw that a model was fitted to."""
        bias = in_standard_errors(model, pool_bias(model, errors))
        excess = float(errors.excess.mean())
        controls = controls_needed(model)
        limit = _EXCESS if model.table.exposure is None else _POINT_EXCESS
        # Pools that are noisier than the controls would waste these.
        limit = min(limit, max(1 / max(controls, 1), _LEAST_EXCESS))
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

    def warnings(self, model: FittedModel, lacking: Shortfall) -> list[str]:
        """Say what the last round still lacked, if that matters."""
        found = []
        if lacking.bias.max() > _BIAS or lacking.excess > _EXCESS:
            found.append(self._small_pools(model, lacking))
        if lacking.controls > _FAR_TOO_FEW * self.controls:
            found.append(
                f"With {self.controls} controls, the variance of a random effect, and the terms "
                "that compete with it, may be more than a standard error from the whole risk set's "
                f"estimates. With enough memory, draw controls={int(lacking.controls)}. Otherwise "
                "use a coarser grouping."
            )
        return found

    def _small_pools(self, model: FittedModel, lacking: Shortfall) -> str:
        plan = model.table.plan
        assert plan is not None
        member = model.table.rows.member_name
        text = (
            f"The adaptive controls did not mix: pools of {self.pool_size:,} {member}s miss some "
            f"with a high hazard (one {member} stands for {lacking.excess:.0%} of a risk set's "
            "hazard on average). So "
        )
        if plan.period is None:
            text += (
                f"{model.design.labels[lacking.bias.argmax()]} may be {lacking.bias.max():.1f} or "
                "more standard errors from the whole risk set's estimate."
            )
        else:
            text += "the standard errors are too small: add mc_error to them."
        text += " Narrow the risk set, or make extreme covariates milder, as with log1p."
        shares_senders = len(np.unique(plan.strata.sender)) < len(plan.strata.sender)
        if plan.risk.directed and shares_senders and plan.period is None:
            text += " To model only the choice of the receiver, use strata='sender'."
        return text
