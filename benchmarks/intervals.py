"""Whether p-values and intervals hold with default settings, as the tables of docs/errors.md.

    python benchmarks/intervals.py --out out/intervals

REMGOF_DATA_DIR names the folder with the public logs. Each study has a journal in the folder, so a
run resumes. `--only` selects studies by name, and `--share 0` prints the tables of what is there.
"""

import argparse
import json
import re
import warnings
import zlib
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from calibration import whole_lines
from interval_logs import COMPETING, REAL, RIGHT, TIMED, Competing, Real, Right, Timed
from measure import print_table, timed
from tqdm import tqdm

import remgof_r as rg

Rows = list[dict[str, Any]]
LEVEL = 0.05
TESTS = {"linear": 1_200, "smooth": 400}  # for each real log
SELECTIONS = 90  # noise terms offered to `select` for each real log
RUNS = 300


class Study(NamedTuple):
    """`run` returns rows for the table `table`."""

    table: str
    name: str
    run: Callable[[np.random.Generator], Rows]
    runs: int


def noise_tests(log: Real, smooth: bool, rng: np.random.Generator) -> Rows:
    """Fit all noise terms beside the log's model, and test each."""
    noise = log.smooths if smooth else log.noise
    fit = rg.fit(" + ".join([*noise.values(), log.model]), log.with_noise(rng))
    default, plain = (fit.terms(clustered=x).set_index("term")["p_value"] for x in ("auto", False))
    return [{"kind": kind, "p": default[x], "mgcv": plain[x]} for kind, x in noise.items()]


def noise_selection(log: Real, rng: np.random.Generator) -> Rows:
    """Compare the log's model with each that has one noise term more."""
    wider = [f"{log.model} + {term}" for term in log.noise.values()]
    table = rg.select([log.model, *wider], log.with_noise(rng), n_jobs=1).tidy()
    values = table.set_index("formula")[["criterion", "aic"]]
    return [(values.loc[x] < values.loc[log.model]).to_dict() for x in wider]


def noise_misfit(log: Real, rng: np.random.Generator) -> Rows:
    """Ask whether the misfit of a noise term changes the conclusion."""
    fit = rg.fit(" + ".join([*log.noise.values(), log.model]), log.with_noise(rng))
    table = rg.misfit(fit, terms=list(log.noise.values()), n_resamples=199, rng=rng).tidy()
    is_large = (table["verdict"] == "changes the conclusion").groupby(table["term"]).any()
    return [{"large": bool(x)} for x in is_large]


def covered(table: pd.DataFrame, plain: pd.DataFrame, truth: Any) -> dict[str, float]:
    """Compare two tables of intervals with the true values. A band is averaged over its points."""
    found = {}
    for name, rows in {"default": table, "mgcv": plain}.items():
        found[name] = float(np.mean((rows["conf_low"] <= truth) & (truth <= rows["conf_high"])))
    widths = [(x["conf_high"] - x["conf_low"]).mean() for x in (table, plain)]
    return found | {"width": float(widths[0] / widths[1])}


def std_dev_row(fit: rg.Fit, term: str, truth: float) -> dict[str, Any]:
    """The same for the standard deviation of a random effect."""
    names = {"std_dev_low": "conf_low", "std_dev_high": "conf_high"}
    tables = (fit.terms(clustered=x).rename(columns=names) for x in ("auto", False))
    found = covered(*(x[x["term"] == term] for x in tables), truth)
    return found | {"term": f"σ of `{term}`", "width": np.nan}


def right_model(setting: Right, rng: np.random.Generator) -> Rows:
    """Fit the model that made the log."""
    fit, rows = rg.fit(setting.formula, setting.draw(rng)), []
    for term, truth in setting.truth.items():
        if term.startswith("re("):
            rows.append(std_dev_row(fit, term, truth))
        elif callable(truth):
            at = np.linspace(0.1, 0.9, 9)
            tables = (fit.effect(term, at, reference=0, clustered=x) for x in ("auto", False))
            rows.append(covered(*tables, truth(at) - truth(0)) | {"term": f"`{term}`"})
        else:
            tables = (fit.effect(term, [1], clustered=x) for x in ("auto", False))
            rows.append(covered(*tables, truth) | {"term": f"`{term}`"})
    return rows


def competing(setting: Competing, rng: np.random.Generator) -> Rows:
    """Fit a count of an actor's events beside a random effect of that actor."""
    fit = rg.fit("log1p(receiver_indegree()) + re(receiver)", setting.draw(rng))
    row = covered(fit.tidy(), fit.tidy(clustered=False), setting.effect) | {"term": "The count"}
    return [row, std_dev_row(fit, "re(receiver)", setting.std_dev)]


def cost(setting: Timed, rng: np.random.Generator) -> Rows:
    """Time a fit and its tables, with mgcv's errors and by default."""
    result: dict[str, Any] = {}
    seed = int(rng.integers(2**32))
    # A fit follows the REML score along its lines whatever the errors, so that is switched off.
    without_lines = patch("remgof_r.fitting.solving.lines_of", return_value=())
    for clustered, context in {False: without_lines, "auto": nullcontext()}.items():
        data = setting.draw(np.random.default_rng(seed))
        with context, timed(result, str(clustered)):
            fit = rg.fit(setting.formula, data)
            fit.tidy(clustered=clustered)
            fit.terms(clustered=clustered)
    return [result]


def studies() -> list[Study]:
    """List all studies."""
    found = []
    for name, log in REAL.items():
        for table, noise in {"linear": log.noise, "smooth": log.smooths}.items():
            run = partial(noise_tests, log, table == "smooth")
            found.append(Study(table, name, run, -(-TESTS[table] // len(noise))))
        count = -(-SELECTIONS // len(log.noise))
        found.append(Study("select", name, partial(noise_selection, log), count))
        found.append(Study("misfit", name, partial(noise_misfit, log), count // 2))
    found += [Study("right", x, partial(right_model, y), RUNS) for x, y in RIGHT.items()]
    found += [Study("competing", str(x), partial(competing, x), RUNS) for x in COMPETING]
    return found + [Study("cost", x, partial(cost, y), 6) for x, y in TIMED.items()]


def journal(out: Path, study: Study) -> Path:
    """The file with one line for each run of a study."""
    return out / (re.sub(r"\W+", "-", f"{study.table} {study.name}".lower()) + ".jsonl")


def run(out: Path, chosen: list[Study], share: float) -> None:
    """Bring each journal up to this share of its runs. The studies take turns."""
    out.mkdir(parents=True, exist_ok=True)
    tasks = []
    for study in chosen:
        lines, wanted = whole_lines(journal(out, study)), round(share * study.runs)
        if len(lines) < wanted:
            journal(out, study).write_bytes(b"".join(lines))
        tasks += [(number, study) for number in range(len(lines), wanted)]
    for number, study in tqdm(sorted(tasks, key=lambda x: x[0] / x[1].runs), disable=None):
        key = zlib.crc32(f"{study.table} {study.name}".encode())
        record: dict[str, Any] = {"rows": []}
        with timed(record, "seconds"):
            try:
                record["rows"] = study.run(np.random.default_rng([key, number]))
            except rg.ModelError as error:
                record["error"] = str(error)
        with journal(out, study).open("a") as file:
            file.write(json.dumps(record) + "\n")


def percent(values: pd.Series) -> str:
    """The mean as a percentage."""
    return f"{100 * values.mean():.1f}"


def summary(table: str, rows: pd.DataFrame) -> list[dict[str, str]]:
    """Return the lines of one study in its table."""
    count = f"{len(rows):,}"
    if table in ("linear", "smooth"):
        rejected = rows["p"] < LEVEL
        line = {"Tests": count, "mgcv": percent(rows["mgcv"] < LEVEL), "Default": percent(rejected)}
        return [line | {str(kind): percent(x) for kind, x in rejected.groupby(rows["kind"])}]
    if table == "select":
        return [
            {"Terms": count, "AIC": percent(rows["aic"]), "Default": percent(rows["criterion"])}
        ]
    if table == "misfit":
        return [{"Terms": count, "Changes the conclusion": percent(rows["large"])}]
    if table == "cost":
        rows = rows.iloc[1:]  # the first run compiles
        ratio = (rows["auto"] / rows["False"]).median()
        return [{"CPU s with mgcv's": f"{rows['False'].median():.2f}", "Ratio": f"{ratio:.2f}"}]
    return [
        {"Interval": str(term), "Runs": f"{len(x):,}", "mgcv": percent(x["mgcv"])}
        | {"Default": percent(x["default"]), "Width": f"{x['width'].mean():.2f}".replace("nan", "")}
        for term, x in rows.groupby("term", sort=False)
    ]


def report(out: Path, chosen: list[Study]) -> None:
    """Print each table, and the fits that were refused."""
    tables: dict[str, list[dict[str, str]]] = {}
    notes = []
    for study in chosen:
        records = list(map(json.loads, whole_lines(journal(out, study))))
        if rows := [row for record in records for row in record["rows"]]:
            lines = summary(study.table, pd.DataFrame(rows))
            tables.setdefault(study.table, []).extend({"Study": study.name} | x for x in lines)
        if errors := [x["error"] for x in records if "error" in x]:
            notes.append(f"{study.table}, {study.name}: {len(errors)} refused. {errors[0]}")
    for name, lines in tables.items():
        frame = pd.DataFrame(lines).fillna("")
        print(name)
        print_table(list(frame), frame.to_numpy().tolist())
    print(*notes, sep="\n")


def main() -> None:
    """Read the options, run what is missing, and report."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("out/intervals"))
    parser.add_argument("--only", default="", help="a pattern for the table and the study's name")
    parser.add_argument("--share", type=float, default=1, help="of the runs")
    options = parser.parse_args()
    chosen = [x for x in studies() if re.search(options.only, f"{x.table} {x.name}")]
    warnings.simplefilter("ignore", rg.RemgofWarning)
    run(options.out, chosen, options.share)
    report(options.out, chosen)


if __name__ == "__main__":
    main()
