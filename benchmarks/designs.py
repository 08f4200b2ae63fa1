"""Measure the tests and intervals for several sequences and for events that last, and the cost.

    python benchmarks/designs.py --out out/designs

The run resumes if it is interrupted. Each log is written as a table and read again, so the fit
knows only what a user would: no list of actors, and no option but the columns.
"""

import argparse
import json
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from intervals import Study, journal, percent, run
from measure import median_pair, print_table, timed, warm_up

import remgof_r as rg

PAIRS = 3  # of timed runs
LEVEL = 0.05
REPLY = "reciprocity()"
INSTANTS = {REPLY: 1.0, "participation_shift()": 0.7}
STARTS = {"repetition(of='ended')": 1.0, "log1p(shared_partners(of='ongoing'))": 0.5}
ENDINGS = {"log1p(age())": 0.8, "log1p(degree(of='ongoing'))": -0.5}


@dataclass(frozen=True)
class Setting:
    """A true model, and what is fitted to it."""

    sequences: int | None
    outcome: str | None = None  # None for instants
    design: Any = "auto"
    spread: float = 0.0  # of the effect of replies between the sequences
    varies: bool = False  # whether the model has that spread
    tick: float = 0.0  # to which the times are rounded
    runs: int = 1_000

    def log(self, rng: np.random.Generator, slopes: dict[int, float]) -> rg.Events:
        """Simulate about 600 events in one log or in five, and 2,000 in fifty."""
        count = {None: 600, 5: 120, 50: 40}[self.sequences]
        options: dict[str, Any] = {"sequences": self.sequences, "n_events": count, "rng": rng}
        read: dict[str, Any] = {"sequence": "sequence"} if self.sequences else {}
        if self.outcome is None:
            effects = INSTANTS | ({f"re(sequence, by={REPLY})": slopes} if self.spread else {})
            frame = rg.simulate(effects, actors=6, baseline=0.1, **options).to_frame()
            return rg.Events(frame, **read)
        actors = 6 if self.sequences else 12
        events = rg.simulate(
            STARTS, actors=actors, baseline=0.15, duration=1.0, endings=ENDINGS,
            risk_set=rg.RiskSet(directed=False), **options,
        )  # fmt: skip
        frame = events.to_frame()
        if self.tick:  # as a sensor, which misses what falls between two ticks
            frame[["time", "until"]] = np.ceil(frame[["time", "until"]] / self.tick) * self.tick
            frame = frame[frame["time"] != frame["until"]]
        return rg.Events(frame, until="until", **read)


SETTINGS = {
    "5 sequences": Setting(5),
    "50 sequences": Setting(50),
    "5 sequences, rates": Setting(5, design="rate", runs=500),
    "Starts": Setting(None, "start"),
    "Endings": Setting(None, "end"),
    "Starts, rates": Setting(None, "start", "rate", runs=500),
    "Endings, rates": Setting(None, "end", "rate", runs=500),
    "Endings, tied": Setting(None, "end", tick=0.125, runs=500),
    "Starts, 5 sequences": Setting(5, "start"),
    "Endings, 5 sequences": Setting(5, "end"),
    "Starts, 50 sequences": Setting(50, "start", runs=500),
    "Endings, 50 sequences": Setting(50, "end", runs=500),
    "5 sequences that differ, pooled": Setting(5, spread=0.7, runs=500),
    "50 sequences that differ, pooled": Setting(50, spread=0.7, runs=500),
    "5 sequences that differ, varying": Setting(5, spread=0.7, varies=True, runs=500),
    "50 sequences that differ, varying": Setting(50, spread=0.7, varies=True, runs=500),
}


def one_run(setting: Setting, rng: np.random.Generator) -> list[dict[str, float]]:
    """Fit the model with the defaults. Say which tests reject, and which intervals cover."""
    slopes = dict(enumerate(rng.normal(0, setting.spread, setting.sequences or 0)))
    events = setting.log(rng, slopes)
    truth = {None: INSTANTS, "start": STARTS, "end": ENDINGS}[setting.outcome]
    rules = rg.RiskSet(directed=setting.outcome is None)
    outcome: Any = setting.outcome or "start"
    data = rg.sample(events, outcome=outcome, design=setting.design, risk_set=rules, rng=rng)
    varying = f"re(sequence, by={REPLY})"
    fit = rg.fit(" + ".join([*truth, *[varying] * setting.varies]), data, n_jobs=1)
    report = rg.gof(fit, rng=rng, n_resamples=399)
    tests = report.tidy()
    row = {"omnibus": report.p_value <= LEVEL, "time": (tests["p_value"] <= LEVEL).mean()}
    if "p_between" in tests:
        row["between"] = (tests["p_between"].dropna() <= LEVEL).mean()
    # Where the sequences differ, the pooled estimate of the other term has no true value.
    true = pd.Series({REPLY: truth[REPLY]} if setting.spread else truth)
    for name, clustered in {"default": "auto", "mgcv": False}.items():
        table = fit.tidy(clustered=clustered).set_index("term").loc[true.index]
        row[name] = true.between(table["conf_low"], table["conf_high"]).mean()
    if setting.varies:
        table = fit.effect(varying)
        own = truth[REPLY] + table["level"].astype(int).map(slopes)
        row["totals"] = own.between(table["total_low"], table["total_high"]).mean()
    return [{name: float(value) for name, value in row.items()}]


def cost(design: Any, pairs: int) -> list[str]:
    """Time reading, fitting, errors and tests: 1,000 sequences against one log as long."""
    frames = [
        rg.simulate(INSTANTS, actors=10, baseline=0.05, rng=1, **size).to_frame()
        for size in ({"sequences": 1_000, "n_events": 100}, {"n_events": 100_000})
    ]
    times = []
    for _ in range(pairs):
        result: dict[str, Any] = {}
        for name, frame in zip(("sequence", "one"), frames, strict=True):
            with timed(result, name):
                events = rg.Events(frame, sequence=name if name in frame else None)
                fit = rg.fit(" + ".join(INSTANTS), rg.sample(events, design=design, rng=1))
                fit.tidy()
                rg.gof(fit)
        times.append((result["sequence"], result["one"]))
    return [design, *median_pair(times)]


def main() -> None:
    """Run the chosen studies, and print their table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/designs"))
    parser.add_argument("--share", type=float, default=1.0, help="of the runs")
    parser.add_argument("--only", nargs="+", default=list(SETTINGS), help="names of settings")
    parser.add_argument("--cost", action="store_true", help="measure only the cost")
    args = parser.parse_args()
    warnings.simplefilter("ignore", rg.RemgofWarning)
    if args.cost:
        warm_up(REPLY, 10, "adaptive")
        header = ["Design", "1,000 sequences", "One log", "Ratio", "Range"]
        print_table(header, [cost(design, PAIRS) for design in ("auto", "rate")])
        return
    studies = [
        Study("designs", x, partial(one_run, SETTINGS[x]), SETTINGS[x].runs) for x in args.only
    ]
    run(args.out, studies, args.share)
    columns = ["omnibus", "time", "between", "default", "mgcv", "totals"]
    lines = []
    for study in studies:
        records = list(map(json.loads, journal(args.out, study).read_text().splitlines()))
        rows = pd.DataFrame([row for record in records for row in record["rows"]])
        cells = [percent(rows[name]) if name in rows else "" for name in columns]
        lines.append([study.name, f"{len(rows):,}", *cells])
    print_table(["Setting", "Runs", *columns], lines)


if __name__ == "__main__":
    main()
