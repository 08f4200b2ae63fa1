"""An effect as it is fitted, and as the residuals suggest it."""

import numpy as np
from matplotlib.axes import Axes

from remgof_r.diagnostics.misfits import Misfits
from remgof_r.plots.panels import BLUE, GREY, date_axis, dress, key


def draw_size(misfits: Misfits, i: int, ax: Axes) -> None:
    """Draw one of the sizes."""
    size = misfits.sizes[i]
    curve = misfits.curve(size, 0.95)
    x = curve["x"].to_numpy()
    name = "time"
    if "date" in curve:
        x = date_axis(ax, curve["date"])
        name = "date"
    elif size.over == "shape":
        name = "value of the covariate"
        if np.median(np.diff(x)) < np.ptp(x) / 50:  # most ranges are at one end
            name = "value, spaced by rank"
            ticks = np.arange(0, len(x), len(x) // 5 + 1)
            ax.set_xticks(ticks, [f"{value:.2g}" for value in x[ticks]])
            x = np.arange(len(x))
    ax.fill_between(x, curve["conf_low"], curve["conf_high"], color=BLUE, alpha=0.2, lw=0)
    ax.plot(
        x, curve["estimate"].to_numpy(), "o-", color=BLUE, ms=3, lw=1.4, label="from the residuals"
    )
    ax.plot(x, curve["fitted"].to_numpy(), "--", color=GREY, lw=1.2, label="fitted")
    quantity = "effect on the log hazard" if size.over == "shape" else size.unit
    if quantity == "log hazard":
        quantity = "standard deviation of the effect"
    note = f"off by {size.size:.2g}, of {size.effect:.2g}: {misfits.verdicts[i]}; 95% band"
    dress(ax, size.label, name, quantity, note)
    key(ax, 2)
