"""The rule that tells a large misfit from one that is only detectable."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from remgof_r.design.formula import INTERCEPT, LINEAR, SMOOTH
from remgof_r.design.parts import Part
from remgof_r.diagnostics.sizes import Size, Sizes
from remgof_r.events.clock import Clock

LARGE, SMALL, NONE = "changes the conclusion", "detectable but small", "not detected"
SHARE = 0.25
RULE = (
    "A misfit whose test rejects changes the conclusion if it is at least a quarter of the effect, "
    "or if the effect is clearly positive in one period and clearly negative in another. Otherwise "
    "it is detectable but small. The intercept's is compared with an effect of 1."
)


@dataclass(frozen=True, eq=False)
class Misfits:
    """Sizes with the p-values of their tests. The most important come first."""

    sizes: Sequence[Size]
    p_values: Sequence[float]
    verdicts: Sequence[str]
    labels: Sequence[str]  # of all the model's terms
    clock: Clock | None

    def table(self) -> pd.DataFrame:
        """Return the table of `Misfit.tidy`."""
        rows = [(x.label, x.over, x.size, x.effect, x.unit, _share(x), x.gain) for x in self.sizes]
        names = ["term", "over", "size", "effect", "unit", "share", "gain"]
        return pd.DataFrame(rows, columns=names).assign(
            p_value=self.p_values, verdict=self.verdicts
        )

    def curve(self, size: Size, quantile: float) -> pd.DataFrame:
        """Return the table of `Misfit.effect`."""
        curve, half = size.curve, quantile * size.curve["std_error"]
        curve = curve.assign(conf_low=curve["estimate"] - half, conf_high=curve["estimate"] + half)
        if size.over == "time" and self.clock is not None:
            curve.insert(3, "date", self.clock.dates(curve["x"]))
        return curve


def has_shape(part: Part) -> bool:
    """Whether a term has one numeric variable, over which `gof_shape` can cumulate."""
    is_curve = part.term.kind in (LINEAR, SMOOTH) and part.term != INTERCEPT
    return is_curve and part.levels is None and len(part.quantiles) == 1


def judged(
    measure: Sizes,
    labels: Sequence[str],
    p_values: Mapping[tuple[str, str], float],
    alpha: float,
    clock: Clock | None,
) -> Misfits:
    """Measure each (label, "time" or "shape") that has a p-value."""
    found = []
    for (label, over), p_value in p_values.items():
        size = (measure.drift if over == "time" else measure.shape)(labels.index(label))
        is_large = _share(size) >= SHARE or _changes_sign(size, alpha)
        found.append((size, p_value, NONE if p_value > alpha else LARGE if is_large else SMALL))
    found.sort(key=lambda x: ((LARGE, SMALL, NONE).index(x[2]), -x[0].gain))
    sizes, p, verdicts = zip(*found, strict=True)
    return Misfits(sizes, p, verdicts, labels, clock)


def _share(size: Size) -> float:
    return size.size / size.effect if size.effect else np.inf if size.size else 0.0


def _changes_sign(size: Size, alpha: float) -> bool:
    """With Bonferroni's correction for the number of periods."""
    if size.over != "time" or size.label == INTERCEPT.label:
        return False
    z, limit = size.curve["estimate"] / size.curve["std_error"], -ndtri(alpha / len(size.curve) / 2)
    fitted = size.curve["fitted"]
    return bool(z.max() > limit and z.min() < -limit and (fitted.min() >= 0 or fitted.max() <= 0))
