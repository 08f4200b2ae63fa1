"""The baseline hazard, cumulated and smoothed."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from remgof_r.plots.panels import BLUE, PLAIN, SMALL, date_axis, dress, panels, wrap
from remgof_r.results.baseline import baseline_table
from remgof_r.results.fit import Fit
from remgof_r.risk.population import stratum_labels

KINDS = ("cumulative", "hazard")
_STRATA = 5  # in one picture
_DRAWN = 1_000  # with more points, a file holds a line as pixels


def shown_baseline(model: Fit, options: dict[str, Any]) -> pd.DataFrame:
    """Return the table to draw: by default that of the strata with the most events."""
    given: dict[str, Any] = {"stratum": None, "level": 0.95} | options
    if given["stratum"] is None and model.data.plan is not None:
        codes, labels = stratum_labels(model.data.explained.population)
        if labels is not None:
            given["stratum"] = labels[pd.Series(codes).value_counts().index[:_STRATA]]
    table = baseline_table(model, **given)
    table.attrs["note"] = f"{given['level'] * 100:g}% band"
    if "stratum" in table and options.get("stratum") is None:
        table.attrs["note"] += "; the strata with the most events"
    if "reference" in table:
        table.attrs["note"] += f"; at {table['reference'].iloc[0]}"
    return table


def plot_baseline(model: Fit, ax: Any, options: dict[str, Any]) -> Any:
    """Draw both panels."""
    table = shown_baseline(model, options)
    axes = panels(ax, len(KINDS))
    for one, kind in zip(axes, KINDS, strict=True):
        draw_baseline(model, table, kind, one)
    return axes


def draw_baseline(model: Fit, table: pd.DataFrame, kind: str, ax: Axes) -> None:
    """Draw one of the `KINDS`."""
    groups = list(table.groupby("stratum", sort=False)) if "stratum" in table else [("", table)]
    lines = []
    clock = model.data.outcome.clock
    is_fitted = not table.attrs["has_steps"]
    highest = table[kind].max()
    top = 1.05 * min(table[f"{kind}_high"].max(), 2 * highest) if highest > 0 else 1
    for i, (_, rows) in enumerate(groups):
        own = rows.sort_values("time")
        x = own["time"].to_numpy() if clock is None else date_axis(ax, own["date"])
        colour = BLUE if len(groups) == 1 else f"C{i}"
        steps = kind == "cumulative" and not is_fitted
        band = own[f"{kind}_low"], own[f"{kind}_high"].clip(upper=2 * top)  # or it cannot be drawn
        ax.fill_between(
            x,
            *band,
            step="post" if steps else None,
            color=colour,
            alpha=0.2,
            lw=0,
            rasterized=len(own) > _DRAWN,
        )
        style = "steps-post" if steps else "default"
        lines += ax.plot(
            x,
            own[kind].to_numpy(),
            color=colour,
            linewidth=1.2,
            drawstyle=style,
            rasterized=len(own) > _DRAWN,
        )
    ax.set_ylim(0, top)
    if "stratum" in table:
        names = [wrap(label, 22, 1) for label, _ in groups]
        for text in ax.legend(lines, names, frameon=False, fontsize=SMALL - 0.5).get_texts():
            text.set(**PLAIN)
    member = model.data.rows.member_name
    unit = clock.unit if clock else "unit of time"
    title = "Cumulative baseline hazard"
    y = f"events of one {member}"
    if kind == "hazard":
        title = f"{'Fitted' if is_fitted else 'Smoothed'} baseline hazard"
        y = f"{y} in one {unit}"
    dress(ax, title, "date" if clock else "time", y, table.attrs["note"])
