"""The paper's simulation studies, from seeds to rejection rates and figures."""

from collections.abc import Sequence
from functools import partial
from numbers import Integral
from pathlib import Path

import pandas as pd

import remgof_r as rg
from remgof_r.files.writing import make_folder
from remgof_r.paper import rates
from remgof_r.paper.figures import simulation_figures
from remgof_r.paper.journal import append_record, open_journal
from remgof_r.paper.output import publish
from remgof_r.paper.studies import STUDIES, run_replicate
from remgof_r.parallel import run_tasks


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
    tests = p_values(out, replicates=replicates, seed=seed, n_jobs=n_jobs, studies=studies)
    table = rates.rejection_rates(tests)
    notes = rates.notes(tests)
    title = (
        f"Rejection rates at {rates.ALPHA:.0%} in {replicates:,} replicates (seed {seed}), "
        "with their Monte Carlo standard errors"
    )
    shown = table.round({"rate": 3, "error": 3})
    tables = {"p_values": tests, "rates": table}
    publish(Path(out), tables, simulation_figures(tests), [title, shown, *notes])
    return table


def p_values(
    out: Path, *, replicates: int, seed: int, n_jobs: int, studies: Sequence[str] | None
) -> pd.DataFrame:
    """Run the replicates that are not yet in `out`. Return a row for each replicate and model."""
    _check_count("replicates", replicates, 1)
    _check_count("seed", seed, 0)
    # A cell is a study at one size. Cells take turns, so an unfinished run has results for each.
    cells = [(name, size) for name in _chosen(studies) for size in STUDIES[name].models]
    tasks = [(*cell, replicate) for replicate in range(replicates) for cell in cells]

    path = make_folder(out) / "replicates.jsonl"
    records = open_journal(path, {"seed": int(seed), "version": rg.__version__})
    if missing := [task for task in tasks if task not in records]:
        if done := len(tasks) - len(missing):
            print(f"Resuming: {done:,} of {len(tasks):,} replicates are in {path}.")
        work = partial(run_replicate, int(seed))
        for record in run_tasks(work, missing, n_jobs=n_jobs, progress="replicates"):
            append_record(path, record)
            records[record["study"], record["size"], record["replicate"]] = record
    return rates.flatten(records[task] for task in tasks)


def _chosen(studies: Sequence[str] | None) -> list[str]:
    if studies is None:
        return list(STUDIES)
    wanted = [studies] if isinstance(studies, str) else list(studies)
    if not wanted or any(name not in STUDIES for name in wanted):
        raise rg.DataError(
            f"studies={studies!r} is not valid. Name one or more of: {', '.join(STUDIES)}."
        )
    return [name for name in STUDIES if name in wanted]


def _check_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise rg.DataError(f"{name}={value!r} is not valid. Give a whole number from {least} up.")
