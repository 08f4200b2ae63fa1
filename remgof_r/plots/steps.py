"""The repairs of a search, with their gains."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from remgof_r.plots.panels import BLUE, GREY, PALE, dress, name_rows


def steps_height(steps: pd.DataFrame) -> float:
    """The height of the picture, in inches."""
    return max(2.2, 1.2 + 0.36 * int(steps["gain"].count()))


def draw_steps(steps: pd.DataFrame, ax: Axes) -> None:
    """Draw each repair that was tried on the held-out events."""
    judged = steps.dropna(subset="gain")
    rows = np.arange(len(judged))
    colours = [BLUE if x else PALE for x in judged["kept"]]
    gain, error = (judged[x].to_numpy(dtype=float) for x in ("gain", "gain_error"))
    ax.barh(rows, gain, 0.6, xerr=2 * error, color=colours, ecolor=GREY)
    ax.axvline(0, color=GREY, linewidth=0.8)
    name_rows(ax, [text.rpartition(" -> ")[2] for text in judged["repair"]] or ["no repair"], 46)
    note = "blue: kept; lines: two standard errors"
    dress(ax, "Repairs, in order", "gain in log-likelihood for each held-out event", "", note)
