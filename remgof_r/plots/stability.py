"""P-values and estimates over draws of controls."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from remgof_r.arrays import Floats
from remgof_r.diagnostics.process import check_alpha
from remgof_r.plots.panels import BLUE, GREY, PALE, PANEL, RED, SMALL, dress, name_rows, panels
from remgof_r.results.estimates import normal_quantile
from remgof_r.search.stability import DrawTests

_FLOOR = 1e-8  # smaller p-values are drawn here, to leave room for those near alpha


def plot_stability(stability: DrawTests, ax: Any, alpha: float) -> Any:
    """Draw the p-values and the estimates on an array of two axes, or the first on one Axes."""
    check_alpha(alpha)
    alone = isinstance(ax, Axes)
    axes = panels(ax, 1 if alone else 2, panel_height(stability))
    _p_values(axes[0], stability, alpha)
    if alone:
        return ax
    draw_estimates(axes[1], stability)
    return axes


def panel_height(stability: DrawTests) -> float:
    """The inches that give every row room for its label."""
    estimates = stability.estimates.groupby(["term", "quantity"]).ngroups
    return max(PANEL[1], 1.2 + 0.36 * max(stability.p_values.shape[1], estimates))


def draw_estimates(ax: Axes, stability: DrawTests) -> None:
    """Draw each draw's estimates; for a linear term, beside the interval of a single fit."""
    groups = stability.estimates.groupby(["term", "quantity"], sort=False)
    names = []
    linear = False
    for row, ((term, quantity), group) in enumerate(groups):
        values = group["value"].to_numpy()
        if quantity == "estimate":
            linear = True
            half = normal_quantile(0.95) * group["std_error"].mean()
            ax.barh(row, 2 * half, 0.6, values.mean() - half, color=PALE, alpha=0.6)
        ax.plot(values, row + _spread(len(values)), "o", color=BLUE, markersize=3.5, alpha=0.7)
        names.append(term if quantity == "estimate" else f"{quantity} of {term}")
        _margin_note(ax, row, f"±{values.std(ddof=1):.2g}")
    ax.use_sticky_edges = False
    name_rows(ax, names, 22)
    note = "±: standard deviation" + ("; grey: one fit's 95% interval" if linear else "")
    dress(ax, "Estimates over draws", "value", "", note)


def _p_values(ax: Axes, stability: DrawTests, alpha: float) -> None:
    table = stability.p_values
    floor = min(_FLOOR, alpha / 10)
    for row, values in enumerate(table.to_numpy().T):
        colours = np.where(values <= alpha, RED, BLUE)
        places = np.maximum(values, floor), row + _spread(len(values))
        ax.scatter(*places, s=14, c=colours, alpha=0.7, linewidths=0)
        _margin_note(ax, row, f"{np.sum(values <= alpha)}/{len(values)}")
    least = table.to_numpy().min()
    ax.axvline(alpha, color=RED, linestyle="--", linewidth=1)
    ax.axhline(table.shape[1] - 1.5, color=PALE, linewidth=0.8)
    ax.set_xscale("log")
    ax.set_xlim(min(max(least, floor), alpha / 5) / 2, 1.4)
    name_rows(ax, table.columns, 22)
    name = f"p-value (cut off at {floor:g})" if least < floor else "p-value"
    dress(ax, "Tests over draws", name, "", f"margin: draws that reject at {alpha * 100:g}%")


def _spread(count: int) -> Floats:
    """Offsets that keep equal values apart."""
    return np.linspace(-0.22, 0.22, count)


def _margin_note(ax: Axes, row: int, text: str) -> None:
    ax.text(1.02, row, text, transform=ax.get_yaxis_transform(), va="center", size=SMALL, c=GREY)
