"""Running the paper's simulation studies, from seeds to rejection rates and figures."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import remgof_r as rg
from remgof_r.errors import check_count
from remgof_r.files.writing import check_folder, writing_into
from remgof_r.paper.output import ALPHA, COLOURS, panels, publish
from remgof_r.paper.studies import CORRECT, STUDIES, run_replicate
from remgof_r.parallel import run_tasks
from remgof_r.progress import with_progress

CELL = ["study", "size", "model"]  # each combination has its own rejection rate
_REMEDY = "Choose another output folder, or delete that file to start again."

Record = dict[str, Any]
Curves = Mapping[str, pd.Series]


@with_progress("Simulating")
def run(
    out: Path,
    *,
    replicates: int = 500,
    seed: int = 1,
    n_jobs: int = -1,
    studies: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Run the studies into the folder `out`, then print and return the rejection rates.

    Replicates that the folder already holds are not run again, so the same call resumes an
    interrupted run, and a call with more replicates or studies extends a finished one.
    """
    check_count("replicates", replicates, most=100_000)
    # A cell is a study at one size. Cells take turns, so an unfinished run has results for each.
    cells = [(name, size) for name in _chosen(studies) for size in STUDIES[name].models]
    tasks = [(*cell, replicate) for replicate in range(replicates) for cell in cells]

    out = check_folder(out, overwrite=True)
    path = out / "replicates.jsonl"
    records = _open_journal(path, {"seed": seed, "version": rg.__version__})
    missing = [task for task in tasks if task not in records]
    if 0 < len(missing) < len(tasks):
        print(
            f"Resuming: {len(tasks) - len(missing):,} of {len(tasks):,} replicates are in {path}."
        )
    finished = run_tasks(partial(run_replicate, seed), missing, n_jobs=n_jobs, noun="replicates")
    for task, record in zip(missing, finished, strict=True):
        _append_record(path, record)
        records[task] = record

    tests = flatten(records[task] for task in tasks)
    table = rejection_rates(tests)
    title = (
        f"Rejection rates at {ALPHA:.0%} in {replicates:,} replicates (seed {seed}), "
        "with their Monte Carlo standard errors"
    )
    shown = table.round({"rate": 3, "error": 3})
    tables = {"p_values": tests, "rates": table}
    publish(out, tables, simulation_figures(tests), [title, shown, *notes(tests)])
    return table


def _chosen(studies: Sequence[str] | None) -> list[str]:
    if studies is None:
        return list(STUDIES)
    if not studies or any(name not in STUDIES for name in studies):
        raise rg.DataError(
            f"studies={studies!r} is not valid. Name one or more of: {', '.join(STUDIES)}."
        )
    return [name for name in STUDIES if name in studies]


def _open_journal(path: Path, settings: Record) -> dict[tuple[str, int, int], Record]:
    """Start or resume the file of replicates. Return its records by study, size and replicate.

    Its first line holds the settings, and each further line one replicate.
    """
    content = path.read_bytes() if path.exists() else b""
    # Text after the last newline is an incomplete record from an interrupted run.
    complete = content[: content.rfind(b"\n") + 1]
    records = {}
    for number, line in enumerate(complete.splitlines(), 1):
        try:
            record = json.loads(line)
            if number == 1:
                _check_settings(path, record["settings"], settings)
            else:
                records[record["study"], record["size"], record["replicate"]] = record
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError) as error:
            raise rg.DataError(
                f"Line {number:,} of {path} is not a record of these studies. {_REMEDY}"
            ) from error
    if len(complete) < len(content):
        os.truncate(path, len(complete))
    if not complete:
        _append_record(path, {"settings": settings})
    return records


def _append_record(path: Path, record: Record) -> None:
    """Add one line. An interrupted run must keep it, so it bypasses the atomic writer."""
    with writing_into(path.parent), path.open("ab") as file:
        file.write(json.dumps(record).encode() + b"\n")


def _check_settings(path: Path, stored: Record, wanted: Record) -> None:
    for name, value in wanted.items():
        if stored[name] != value:
            raise rg.DataError(
                f"{path} holds results for {name} {stored[name]}, and this run has "
                f"{name} {value}. They cannot be mixed. {_REMEDY}"
            )


def flatten(records: Iterable[Record]) -> pd.DataFrame:
    """Return a row for each replicate and model. A failed one has a `failure` and no p-value."""
    rows = [
        {"p_value": np.nan, **record, **result, "model": model}
        for record in records
        for model, result in record["models"].items()
    ]
    tests = pd.DataFrame(rows, columns=[*CELL, "replicate", "p_value", "failure", "warnings"])
    return tests.assign(warnings=tests["warnings"].map(" ".join))


def rejection_rates(tests: pd.DataFrame) -> pd.DataFrame:
    """Tabulate each cell's `rate` among the replicates `tested`, with its standard `error`."""
    counts = pd.DataFrame(
        {
            "tested": tests["p_value"].notna(),
            "failed": tests["p_value"].isna(),
            "warned": tests["warnings"] != "",
            "rejected": tests["p_value"] <= ALPHA,
        }
    )
    table = counts.groupby([tests[name] for name in CELL], sort=False).sum().reset_index()
    tested = table["tested"].where(table["tested"] > 0)
    rejected = table.pop("rejected")
    table["rate"] = rejected / tested
    table["error"] = np.sqrt(table["rate"] * (1 - table["rate"]) / tested)
    return table


def notes(tests: pd.DataFrame) -> list[str]:
    """Say how many replicates failed or warned, with the most common message of each kind."""
    texts = []
    for column, what in [
        ("failure", "failed and are not part of the rates"),
        ("warnings", "gave a warning and are part of the rates unless they failed"),
    ]:
        if len(messages := tests.loc[tests[column] != "", column]):
            texts.append(
                f"{len(messages):,} of {len(tests):,} fits {what}; p_values.csv has every message. "
                f"The commonest: {messages.mode().iloc[0]}"
            )
    return texts


def simulation_figures(tests: pd.DataFrame) -> dict[str, Figure]:
    """Draw "coverage", "power" and "omnibus", each with the panels whose studies were run."""

    def by_size(study: str, model: str, label: str) -> dict[str, pd.Series]:
        rows = tests[(tests["study"] == study) & (tests["model"] == model)]
        return {label.format(size): cell["p_value"] for size, cell in rows.groupby("size")}

    def single(title: str, study: str, model: str) -> tuple[str, Curves]:
        return title, by_size(study, model, "{:,} " + STUDIES[study].size_unit)

    combined = by_size("omnibus", CORRECT, "L = {}")
    combined |= by_size("omnibus-tv", CORRECT, "L = {}, time-varying")
    two_terms = tests[(tests["study"] == "omnibus") & (tests["size"] == 2)]
    models = {str(model): cell["p_value"] for model, cell in two_terms.groupby("model", sort=False)}
    layout: dict[str, list[tuple[str, Curves]]] = {
        "coverage": [
            single("(a) Non-linear reciprocity, fitted as a smooth", "nonlinear", CORRECT),
            single("(b) Random senders, fitted as intercepts", "random", CORRECT),
        ],
        "power": [
            single("(a) Non-linear reciprocity, fitted as linear", "nonlinear", "wrong"),
            single("(b) Random senders, fitted as slopes in time", "random", "wrong"),
        ],
        "omnibus": [
            ("(a) Omnibus test, correct models of L terms", combined),
            ("(b) Omnibus test, four models of two terms", models),
        ],
    }
    figures = {}
    for name, listed in layout.items():
        if drawn := [panel for panel in listed if panel[1]]:
            figures[name], axes = panels(len(drawn))
            for ax, (title, curves) in zip(axes, drawn, strict=True):
                _distributions(ax, title, curves)
    return figures


def _distributions(ax: Axes, title: str, curves: Curves) -> None:
    ax.plot([0, 1], [0, 1], color="black", linewidth=0.8)
    ax.axvline(ALPHA, color="grey", linewidth=0.8, linestyle=":")
    for colour, (label, p_values) in zip(COLOURS, curves.items(), strict=False):
        tested = np.sort(p_values.dropna())
        if failed := len(p_values) - len(tested):
            label += f" ({failed:,} failed)"
        x = np.r_[0, tested, 1] if len(tested) else np.empty(0)
        share = np.minimum(np.arange(len(x)) / max(len(tested), 1), 1)
        ax.step(x, share, where="post", color=colour, label=label)
    ax.set(title=title, xlabel="p-value", ylabel="share of replicates at or below")
    ax.legend(loc="lower right", frameon=False, fontsize="small")
