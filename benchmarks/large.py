"""Millions of events from log to verdict, on one thread."""

from __future__ import annotations

from measure import Run, print_table, single_threaded
from stages import BOTH, SMOOTHS, STAGES, to_verdict

LOGS = {
    "5 million events, 10,000 actors, four smooths": (5_000_000, 10_000, 1, SMOOTHS),
    "1 million events, 1,000 actors, and both random effects": (1_000_000, 1_000, 1, BOTH),
}


def main() -> None:
    """Print the CPU seconds of each stage."""
    run = Run(__doc__)
    single_threaded()
    rows = []
    for label, arguments in LOGS.items():
        found = run.measure(str(arguments[0]), to_verdict, *arguments)
        seconds = [f"{found[stage]:.1f}" for stage in (*STAGES, "total")]
        rows.append([label, f"{found['columns']:,}", *seconds, f"{found['peak'] / 1000:.1f}"])
    print_table(["", "Coefficients", *map(str.capitalize, STAGES), "Total", "Peak GB"], rows)


if __name__ == "__main__":
    main()
