"""What all plots share: their panels, colours, time axes and plain-text labels."""

import math
import re
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from remgof_r.errors import DataError

_LONG_NUMBER = re.compile(r"\d+\.\d{10,}")  # such as an estimated rate in a statistic's call

# This blue and red can be distinguished in print and with colour blindness.
BLUE = "#0b66a3"
RED = "#c8480f"
GREY = "#5c6670"
PALE = "#b9c0c7"
PANEL = (4.8, 3.5)  # inches
SMALL = 8.5  # points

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


def dress(ax: Axes, title: str, x: str, y: str, note: str = "") -> None:
    """Label a panel. The note is in small type under the title."""
    width = max(20, int(ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi * 10.5))
    note = wrap(note, int(width * 1.3), 2)
    pad = 6 + 11.5 * len(note.splitlines())
    ax.set_title(wrap(title, width), fontsize=10.5, pad=pad, **PLAIN)
    if note:
        place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
        style = {"ha": "center", "va": "bottom", "fontsize": SMALL, "color": GREY, **PLAIN}
        ax.annotate(note, (0.5, 1), (0, 4), **place, **style)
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


def name_rows(ax: Axes, labels: Iterable[object], width: int = 26) -> None:
    """Name the rows at 0, 1, 2... from the top down."""
    names = list(labels)
    lines = 2 if len(names) <= 10 else 1
    ax.set_yticks(range(len(names)), [wrap(name, width, lines) for name in names], **PLAIN)
    ax.set_ylim(len(names) - 0.4, -0.6)


def date_axis(ax: Axes, dates: Any) -> Any:
    """Make the x axis show dates in their own time zone, and return the values to plot."""
    dates = pd.DatetimeIndex(dates)
    locator = AutoDateLocator(dates.tz, minticks=3, maxticks=8)  # type: ignore[no-untyped-call]
    ax.xaxis_date(dates.tz)
    ax.xaxis.set_major_locator(locator)
    formatter = ConciseDateFormatter(locator, dates.tz)  # type: ignore[no-untyped-call]
    ax.xaxis.set_major_formatter(formatter)
    return (dates if dates.tz is None else dates.tz_convert(None)).to_numpy()


def key(ax: Axes, columns: int) -> None:
    """Put the legend in a strip of its own at the top of the panel, above the data."""
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.13 * (high - low))
    ax.legend(
        loc="upper center",
        ncols=columns,
        frameon=False,
        fontsize=SMALL - 0.5,
        borderaxespad=0,
        handlelength=1.4,
        handletextpad=0.5,
        columnspacing=1.1,
    )
