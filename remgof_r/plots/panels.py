"""What all plots share: their panels, colours, time axes and plain-text labels."""

import math
import re
import textwrap
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from remgof_r.errors import DataError
from remgof_r.events.clock import Clock

_LONG_NUMBER = re.compile(r"\d+\.\d{10,}")  # such as an estimated rate in a statistic's call

# This blue and red can be distinguished in print and with colour blindness.
BLUE = "#0b66a3"
RED = "#c8480f"
GREY = "#5c6670"
PALE = "#b9c0c7"
PANEL = (4.8, 3.5)  # inches
SMALL = 8.5  # points
LIMIT: dict[str, Any] = {"color": RED, "ls": "--", "lw": 1}  # a line at which a test rejects

# Labels come from users' data: a dollar sign or an underscore must not start a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def panels(ax: Any, count: int, height: float = PANEL[1]) -> Any:
    """Return a flat array of `count` axes: those given, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        columns = 2 if count == 4 else min(count, 3)
        rows = math.ceil(count / columns)
        size = (PANEL[0] * columns, height * rows) if count > 1 else (6.0, max(height, 3.9))
        figure = plt.figure(figsize=size, layout="constrained")
        ax = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    axes = np.ravel(np.array(ax, dtype=object))
    if not all(isinstance(one, Axes) for one in axes):
        raise DataError("ax must be a Matplotlib Axes, or a sequence with one for each panel.")
    if len(axes) < count:
        raise DataError(
            f"This plot has {count} panels, but ax has {len(axes)}. Give one Axes for each, "
            "or leave ax out. A plot of terms has one panel if you name a single term."
        )
    return axes[:count]


def dress(ax: Axes, title: str, x: str, y: str, note: str) -> None:
    """Label a panel. The note is in small type under the title."""
    width = max(20, int(ax.bbox.width / ax.figure.dpi * 10.5))  # in characters
    note = wrap(note, int(width * 1.3), 2)
    pad = 6 + 11.5 * len(note.splitlines())
    ax.set_title(wrap(title, width), fontsize=10.5, pad=pad, **PLAIN)
    ax.annotate(
        note,
        xy=(0.5, 1),
        xycoords="axes fraction",
        xytext=(0, 4),
        textcoords="offset points",
        ha="center",
        va="bottom",
        size=SMALL,
        color=GREY,
        **PLAIN,
    )
    x = _LONG_NUMBER.sub(lambda number: f"{float(number[0]):.4g}", x)
    ax.set_xlabel(wrap(x, width, 2), fontsize=9.5, **PLAIN)
    ax.set_ylabel(wrap(y, 34, 2), fontsize=9.5, **PLAIN)
    ax.tick_params(labelsize=SMALL, color=GREY)
    ax.xaxis.get_offset_text().set_fontsize(SMALL)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)


def wrap(text: object, width: int, lines: int = 3) -> str:
    """Break a label into lines, and cut what is still too long."""
    printable = "".join(c if c.isprintable() else " " for c in str(text))
    broken = textwrap.wrap(printable, width)
    return "\n".join(broken[:lines]) + ("…" if len(broken) > lines else "")


def name_rows(ax: Axes, labels: Collection[object], width: int) -> None:
    """Name the rows at 0, 1, 2... from the top down."""
    lines = 2 if len(labels) <= 10 else 1
    ax.set_yticks(range(len(labels)), [wrap(label, width, lines) for label in labels], **PLAIN)
    ax.set_ylim(len(labels) - 0.4, -0.6)


def time_axis(ax: Axes, times: Any, clock: Clock | None) -> tuple[Any, str]:
    """Return where to draw some times, and the name of the axis. Dates show in their own zone."""
    if clock is None or clock.is_relative:
        return times, "time" if clock is None else f"{clock.unit}s into the sequence"
    dates = clock.dates(times)
    locator = AutoDateLocator(dates.tz, minticks=3, maxticks=8)  # type: ignore[no-untyped-call]
    formatter = ConciseDateFormatter(locator, dates.tz)  # type: ignore[no-untyped-call]
    ax.xaxis_date(dates.tz)
    ax.xaxis.set(major_locator=locator, major_formatter=formatter)
    return dates.to_numpy("datetime64[us]"), "date"  # in UTC, as Matplotlib takes them


def time_unit(clock: Clock | None) -> str:
    """Name the log's unit of time."""
    return clock.unit if clock else "time unit"


def percent(share: float) -> str:
    """Write a level with as many digits as it needs."""
    return f"{share * 100:g}%"


def draw_band(ax: Axes, x: Any, table: pd.DataFrame, **style: Any) -> None:
    """Draw a table's estimates as a line in their confidence band."""
    ax.fill_between(x, table.conf_low, table.conf_high, color=BLUE, alpha=0.2, lw=0)
    ax.plot(x, table.estimate, color=BLUE, **style)


def key(ax: Axes, columns: int, *entries: Any) -> None:
    """Put the legend in a strip of its own above the data. `entries` are as in `Axes.legend`."""
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.15 * (high - low))
    legend = ax.legend(
        *entries,
        loc="upper center",
        ncols=columns,
        frameon=False,
        fontsize=SMALL - 0.5,
        borderaxespad=0,
        handlelength=1.4,
        handletextpad=0.5,
        columnspacing=1.1,
    )
    for text in legend.get_texts():
        text.set(**PLAIN)
