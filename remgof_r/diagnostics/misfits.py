"""The rule that tells a large misfit from one that is only detectable."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from remgof_r.design.formula import INTERCEPT, LINEAR, SMOOTH
from remgof_r.design.parts import Part
from remgof_r.diagnostics.sizes import Size, Sizes
from remgof_r.events.clock import Clock
from remgof_r.uncertainty.spread import Spread

LARGE = "changes the conclusion"
SMALL = "detectable but small"
UNCLEAR = "no clear effect"
NONE = "not detected"
SHARE = 0.25
# The factor on alpha for an effect in one period or range. Their errors take the inflation of the
# whole term, which can be too small for a part.
_STRICTER = 0.1
RULE = (
    "A misfit whose test rejects changes the conclusion if it is at least a quarter of the effect, "
    "or if the effect is clearly positive in one period and clearly negative in another. Otherwise "
    "it is detectable but small. The intercept's is compared with an effect of 1. If the term "
    "differs clearly from 0 neither as a whole nor in a part, it has no clear effect."
)


class Evidence(NamedTuple):
    """What the fit's standard errors say of one term."""

    p_value: float  # of its test against no effect
    inflation: Spread  # the factor on its variance from dependence between instants


@dataclass(frozen=True, eq=False)
class Misfits:
    """Sizes with the p-values of their tests. The most important come first."""

    sizes: Sequence[Size]
    p_values: Sequence[float]
    verdicts: Sequence[str]
    labels: Sequence[str]  # of all the model's terms
    clock: Clock | None
    evidence: Mapping[str, Evidence]

    def table(self) -> pd.DataFrame:
        """Return the table of `Misfit.tidy`."""
        rows = [(x.label, x.over, x.size, x.effect, x.unit, _share(x), x.gain) for x in self.sizes]
        names = ["term", "over", "size", "effect", "unit", "share", "gain"]
        return pd.DataFrame(rows, columns=names).assign(
            p_value=self.p_values, verdict=self.verdicts
        )

    def curve(self, size: Size, level: float) -> pd.DataFrame:
        """Return the table of `Misfit.effect`."""
        curve = size.curve
        half = self.evidence[size.label].inflation.quantile(level) * curve["std_error"]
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
    evidence: Mapping[str, Evidence],
    alpha: float,
    clock: Clock | None,
) -> Misfits:
    """Measure each (label, "time" or "shape") that has a p-value."""
    found = []
    for (label, over), p_value in p_values.items():
        size = (measure.drift if over == "time" else measure.shape)(labels.index(label))
        errors = size.curve["std_error"] * evidence[label].inflation.error
        size = replace(size, curve=size.curve.assign(std_error=errors))
        verdict = NONE if p_value > alpha else _verdict(size, evidence[label], alpha)
        found.append((size, p_value, verdict))
    found.sort(key=lambda x: ((LARGE, SMALL, UNCLEAR, NONE).index(x[2]), -x[0].gain))
    sizes, p, verdicts = zip(*found, strict=True)
    return Misfits(sizes, p, verdicts, labels, clock, evidence)


def _verdict(size: Size, evidence: Evidence, alpha: float) -> str:
    """Judge a misfit whose test rejects."""
    if size.label == INTERCEPT.label:
        return LARGE if _share(size) >= SHARE else SMALL
    if evidence.p_value > alpha:
        low, high = _extremes(size, evidence, alpha * _STRICTER)
        # A shape is known only up to a constant, so two of its ranges must differ.
        if not (low > 0 or high < 0 if size.over == "time" else low > high):
            return UNCLEAR
    low, high = _extremes(size, evidence, alpha)
    has_one_sign = size.curve["fitted"].min() >= 0 or size.curve["fitted"].max() <= 0
    changes_sign = size.over == "time" and low > 0 > high and has_one_sign
    return LARGE if _share(size) >= SHARE or changes_sign else SMALL


def _extremes(size: Size, evidence: Evidence, alpha: float) -> tuple[float, float]:
    """Return the highest lower end and the lowest upper end of Bonferroni's intervals."""
    curve = size.curve
    half = evidence.inflation.quantile(1 - alpha / len(curve)) * curve["std_error"]
    return (curve["estimate"] - half).max(), (curve["estimate"] + half).min()


def _share(size: Size) -> float:
    return size.size / size.effect if size.effect else np.inf if size.size else 0.0
