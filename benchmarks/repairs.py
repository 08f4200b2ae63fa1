"""How often the first repair of `improve` is the fault that was planted in a simulated log.

    python benchmarks/repairs.py --out out/repairs --replicates 200

A run resumes where it stopped. A replicate's seed is the name of its fault and its number.
"""

import argparse
import json
import re
import warnings
import zlib
from collections import Counter
from pathlib import Path

import numpy as np
from calibration import whole_lines
from measure import print_table

import remgof_r as rg

REPLY, HABIT = "reciprocity()", "repetition()"
MODEL = f"{REPLY} + {HABIT}"
ACTORS, EVENTS = 25, 4_000
RIGHT = {REPLY: 1.5, HABIT: 1.0}
# The truth, the baseline, and a pattern for the first repair. The model is always `MODEL`.
FAULTS = {
    "Shape": (
        {f"s({REPLY})": lambda x: 2 * np.sin(np.pi * x), HABIT: 1.0},
        0.08,
        r"-> s\(reciprocity\(\)\)$",
    ),
    "Drift": (
        {f"tv({REPLY})": lambda t: 1.5 + 1.5 * np.cos(np.pi * t / 20), HABIT: 1.0},
        0.1,
        r"-> tv\(recip",
    ),
    "Decay rate": (
        {"reciprocity(rate=6)": 3.0, HABIT: 1.0},
        0.08,
        r"-> reciprocity\(rate='estimate'\)$",
    ),
    "Omitted statistic": (RIGHT | {"cyclic_closure()": 1.0}, 0.07, r"^add .*cyclic_closure"),
    "Omitted actor effects": (RIGHT | {"re(receiver)": 0.5}, 0.08, r"^add re\(receiver\)$"),
    "None": (RIGHT, 0.1, r"^$"),
}


def first_repair(fault: str, number: int) -> str:
    """Simulate a log, and return the first repair that is kept. Empty if there is none."""
    truth, baseline, _ = FAULTS[fault]
    rng = np.random.default_rng([zlib.crc32(fault.encode()), number])
    events = rg.simulate(truth, actors=ACTORS, n_events=EVENTS, baseline=baseline, rng=rng)
    fit = rg.fit(MODEL, rg.sample(events, design="uniform", controls=5, rng=rng))
    # A budget of six allows one step. A model that is right gets the default budget.
    steps = rg.improve(fit, n_jobs=1, rng=rng, **{} if fault == "None" else {"budget": 6}).tidy()
    return next(iter(steps["repair"][steps["kept"]]), "")


def main() -> None:
    """Run what is missing, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("out/repairs"))
    parser.add_argument("--replicates", type=int, default=200)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", rg.RemgofWarning)
    paths = {fault: options.out / f"{fault}.jsonl" for fault in FAULTS}
    for number in range(options.replicates):
        for fault, path in paths.items():
            if len(lines := whole_lines(path)) == number:
                path.write_bytes(
                    b"".join(lines) + json.dumps(first_repair(fault, number)).encode() + b"\n"
                )
    rows = []
    for fault, path in paths.items():
        found = [json.loads(line) for line in whole_lines(path)]
        wrong = Counter(
            re.sub(r"=[\d.e-]+", "=", x) or "nothing"
            for x in found
            if not re.search(FAULTS[fault][2], x)
        )
        others = "; ".join(f"{text} ({count})" for text, count in wrong.most_common(3))
        rows.append(
            [fault, str(len(found)), f"{100 - 100 * wrong.total() / len(found):.1f}", others]
        )
    print_table(["Planted fault", "Logs", "Right, %", "Otherwise"], rows)


if __name__ == "__main__":
    main()
