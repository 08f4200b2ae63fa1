"""Tables, figures and text, written to a command's output folder."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from remgof_r.display import Section, Summary
from remgof_r.files.writing import staged

ALPHA = 0.05  # the paper's level
# Okabe and Ito's colours can be distinguished by colour-blind readers.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#56b4e9", "#e69f00")


def publish(
    out: Path,
    tables: Mapping[str, pd.DataFrame],
    figures: Mapping[str, Figure],
    sections: Sequence[Section],
) -> None:
    """Write the tables, the figures and summary.txt, then print the summary."""
    text = Summary.of(sections)
    with staged(out, overwrite=True) as stage:
        for name, table in tables.items():
            table.to_csv(stage / f"{name}.csv", index=False)
        for name, figure in figures.items():
            figure.savefig(stage / f"{name}.png", dpi=110)
            figure.savefig(stage / f"{name}.pdf")
        (stage / "summary.txt").write_text(f"{text}\n", encoding="utf-8")
    print(f"{text}\n\nThe tables and figures are in {out}")


def panels(count: int) -> tuple[Figure, list[Axes]]:
    """Return a figure with so many panels in a row."""
    figure = Figure(figsize=(5.0 * count, 4.0), layout="constrained")
    for i in range(count):
        figure.add_subplot(1, count, i + 1).spines[["top", "right"]].set_visible(False)
    return figure, figure.axes
