"""The likelihood along each estimated rate or half-life."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from remgof_r.fitting.decays import profile_table
from remgof_r.plots.panels import BLUE, GREY, RED, dress, panels
from remgof_r.results.estimates import decay_table, normal_quantile
from remgof_r.results.fit import Fit


def plot_decays(model: Fit, ax: Any) -> Any:
    """Draw one panel for each decay."""
    profile = profile_table(model)
    axes = panels(ax, len(model.fitted_decays))
    for i, one in enumerate(axes):
        draw_profile(model, profile, i, one)
    return axes


def draw_profile(model: Fit, profile: pd.DataFrame, i: int, ax: Axes) -> None:
    """The vertical scale is linear near the top, and logarithmic below."""
    row = decay_table(model).iloc[i]
    clock = model.data.outcome.clock
    own = profile[profile["statistic"] == row["statistic"]]
    ax.plot(
        own["value"].to_numpy(), own["log_likelihood"].to_numpy(), "o-", color=BLUE, ms=3, lw=1.3
    )
    ax.axhline(-(normal_quantile(0.95) ** 2) / 2, color=RED, linestyle="--", linewidth=1)
    ax.axvline(row["estimate"], color=GREY, linewidth=0.8)
    ax.set_xscale("log")
    ax.set_yscale("symlog", linthresh=10)
    ax.set_ylim(
        min(-5, 1.3 * own["log_likelihood"].min()), np.maximum(own["log_likelihood"].max(), 0) + 2
    )
    unit = clock.unit if clock else "time unit"
    name = f"rate, per {unit}" if row["parameter"] == "rate" else f"half-life, in {unit}s"
    interval = f"95% interval {row['conf_low']:.3g} to {row['conf_high']:.3g}"
    note = f"{row['estimate']:.3g}; {'at the edge of the search' if row['at_edge'] else interval}"
    dress(ax, row["statistic"], name, "log-likelihood minus its maximum", note)
