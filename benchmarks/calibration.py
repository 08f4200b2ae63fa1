"""Size and power of the goodness-of-fit tests, as the tables of docs/calibration.md.

    python benchmarks/calibration.py --out out/calibration --replicates 2000

Each setting has a journal in the folder, so a run resumes where it stopped. The settings take
turns, so a partial run covers them all. `--replicates 0` prints the tables of what is there.
"""

from __future__ import annotations

import argparse
import json
import os
import re
import time
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from calibration_settings import SETTINGS, Setting
from measure import print_table
from tqdm import tqdm

import remgof_r as rg

RESAMPLES = 199
POWER_RUNS = 300  # only the first so many replicates also fit the wrong model
BRIDGE_RUNS = 800  # and only so many also test against the bridge
LEVEL = 0.05
THRESHOLDS = (0.05, 0.1, 0.15, 0.25, 0.5)


def tests(setting: Setting, formula: str, data: rg.CaseControl, rng, bridge: bool) -> list[dict]:
    """Fit one model, and return one row for each of its tests."""
    fit, rows = rg.fit(formula, data, engine=setting.engine), []
    options = {"n_resamples": RESAMPLES, "rng": rng}
    if setting.over_time:
        resampled = rg.gof(fit, null="resample", **options)
        intervals = fit.tidy(clustered=False).set_index("term")
        names = ["intercept" if x == "1" else x for x in setting.right.split(" + ")]
        centred = "intercept" if " s(" in setting.right else None  # a smooth's mean adds to it
        for name, p in zip(names, resampled.tidy()["p_value"], strict=False):
            rows.append({"test": f"`{name}`", "resampled": p})
            if name in intervals.index and name in setting.draw.values and name != centred:
                low, high = intervals.loc[name, ["conf_low", "conf_high"]]
                rows[-1]["covered"] = bool(low <= setting.draw.values[name] <= high)
        if len(rows) > 1:
            rows.append({"test": "omnibus", "resampled": resampled.p_value})
        if bridge and setting.engine != "iterative":
            report = rg.gof(fit, null="bridge")
            for row, p in zip(rows, [*report.tidy()["p_value"], report.p_value], strict=False):
                row["exact"] = p
            for row, gap in zip(rows, report.unevenness.values(), strict=False):
                row["unevenness"] = gap
    # The terms of the truth and of the model are in the same order.
    truth = dict(zip(setting.right.split(" + "), setting.draw.truth, strict=False))
    for decay in fit.decays(clustered=False).itertuples():
        true = truth[decay.term]
        value = float(re.search(rf"{decay.parameter}=([\d.]+)", true)[1])
        covered = bool(decay.conf_low <= value <= decay.conf_high)
        if decay.term in (table := fit.tidy(clustered=False).set_index("term")).index:
            low, high = table.loc[decay.term, ["conf_low", "conf_high"]]
            own = next(row for row in rows if row["test"] == f"`{decay.term}`")
            own["covered"] = bool(low <= setting.draw.truth[true] <= high)
        if not decay.term.startswith("s("):  # with a smooth, every rate is right
            rows.append({"test": f"`{decay.parameter}`", "covered": covered})
    for covariate in setting.shape:
        shape = rg.gof_shape(fit, covariate, **options)
        rows.append({"test": f"shape of `{covariate}`", "resampled": shape.p_value})
    for covariate in setting.auxiliary:
        found = rg.gof_auxiliary(fit, covariate, **options)
        row = {"test": f"auxiliary `{covariate}`", "exact": found.end_p_value}
        rows.append(row | {"resampled": found.p_value})
    if setting.draws:
        stability = rg.gof_stability(fit, null="bridge", draws=setting.draws, n_jobs=1, rng=rng)
        rows.append({"test": "stability", "exact": stability.p_value})
    return [row | {"events": len(data), "converged": fit.converged} for row in rows]


def replicate(setting: Setting, number: int) -> dict:
    """Run one replicate. Its seed is its setting's name and its number."""
    began = time.process_time()
    rng = np.random.default_rng([zlib.crc32(setting.name.encode()), number])
    record: dict = {"rows": [], "errors": []}
    for model, formula, draw in [
        ("right", setting.right, setting.draw),
        ("wrong", setting.wrong, setting.other),
    ]:
        if model == "wrong" and number >= POWER_RUNS:
            break
        if draw:
            data = draw(rng)
        try:
            rows = tests(setting, formula, data, rng, number < BRIDGE_RUNS) if formula else []
            record["rows"] += [row | {"model": model} for row in rows]
        except (rg.ModelError, rg.RError) as error:
            record["errors"].append(f"{model} model: {error}")
    return record | {"seconds": time.process_time() - began}


def journal(out: Path, setting: Setting) -> Path:
    """The file with one line for each replicate of a setting."""
    return out / (re.sub(r"\W+", "-", setting.name.lower()) + ".jsonl")


def whole_lines(path: Path) -> list[bytes]:
    """Leave out a last line that an interruption cut short."""
    lines = path.read_bytes().splitlines(keepends=True) if path.exists() else []
    return [line for line in lines if line.endswith(b"\n")]


def run(out: Path, settings: list[Setting], replicates: int) -> None:
    """Bring each journal up to this many replicates."""
    out.mkdir(parents=True, exist_ok=True)
    tasks = []
    for setting in settings:
        lines = whole_lines(path := journal(out, setting))
        if path.exists() and len(lines) < replicates:
            os.truncate(path, sum(map(len, lines)))
        tasks += [(number, setting) for number in range(len(lines), replicates)]
    for number, setting in tqdm(sorted(tasks, key=lambda task: task[0]), disable=None):
        line = json.dumps(replicate(setting, number))
        with journal(out, setting).open("a") as file:
            file.write(line + "\n")


def rejected(p_values: pd.Series) -> str:
    """The percentage that reject."""
    return f"{100 * (p_values.dropna() <= LEVEL).mean():.1f}" if p_values.notna().any() else ""


def read(out: Path, settings: list[Setting]) -> tuple[pd.DataFrame, list[str]]:
    """Return every test in the journals, and notes on what failed and on the cost."""
    rows, notes, seconds = [], [], 0.0
    for setting in settings:
        for number, line in enumerate(whole_lines(journal(out, setting))):
            record = json.loads(line)
            rows += [row | {"setting": setting.name} for row in record["rows"]]
            stuck = {row["model"] for row in record["rows"] if not row["converged"]}
            troubles = record["errors"] + [f"{model} model: no convergence" for model in stuck]
            notes += [f"{setting.name}, replicate {number}, {text}" for text in troubles]
            seconds += record["seconds"]
    columns = ["setting", "test", "model", "exact", "resampled", "unevenness", "covered"]
    return pd.DataFrame(rows, columns=columns), [*notes, f"{seconds / 60:.1f} CPU minutes"]


def size_and_power(rows: pd.DataFrame) -> pd.DataFrame:
    """One line for each test of each setting."""
    lines = []
    for (setting, test), group in rows.groupby(["setting", "test"], sort=False):
        right, wrong = (group[group["model"] == model] for model in ("right", "wrong"))
        uneven, covered = right["unevenness"].dropna(), right["covered"].dropna()
        lines.append(
            {
                "Setting": setting,
                "Test": test,
                "Runs": f"{len(right):,}",
                "Size, formula": rejected(right["exact"]),
                "Size, resampled": rejected(right["resampled"]),
                "Power, formula": rejected(wrong["exact"]),
                "Power, resampled": rejected(wrong["resampled"]),
                "Coverage": f"{100 * covered.mean():.1f}" if len(covered) else "",
                "Unevenness": f"{uneven.median():.2f}" if len(uneven) else "",
            }
        )
    return pd.DataFrame(lines)


def size_by_unevenness(rows: pd.DataFrame) -> pd.DataFrame:
    """How often each threshold warns, for the terms whose bridge has a right and a wrong size."""
    right = rows[rows["model"] == "right"].dropna(subset="unevenness")
    cell = [right["setting"], right["test"]]
    reliable = (right["exact"] <= LEVEL).groupby(cell).transform("mean").between(0.03, 0.07)
    lines = [
        {"Bridge's size": "3% to 7%" if within else "Outside"}
        | {"Terms": group.groupby(["setting", "test"]).ngroups}
        | {f"Above {t}": f"{100 * (group['unevenness'] > t).mean():.1f}" for t in THRESHOLDS}
        for within, group in right.groupby(reliable, sort=False)
    ]
    return pd.DataFrame(lines)


def main() -> None:
    """Read the options, run what is missing, and report."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("out/calibration"))
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--only", default="", help="settings whose name matches this pattern")
    options = parser.parse_args()
    settings = [setting for setting in SETTINGS if re.search(options.only, setting.name)]
    warnings.simplefilter("ignore", rg.RemgofWarning)
    run(options.out, settings, options.replicates)
    rows, notes = read(options.out, settings)
    if len(rows):
        for table in filter(len, (size_and_power(rows), size_by_unevenness(rows))):
            print_table(list(table), table.astype(str).to_numpy().tolist())
    print(*notes, sep="\n")


if __name__ == "__main__":
    main()
