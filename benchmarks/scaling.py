"""What ten times the events, the controls or the actors costs, on one thread."""

from __future__ import annotations

from measure import Run, print_table, single_threaded
from stages import BOTH, SMOOTHS, statistics_only, to_verdict

# The arguments are events, actors, controls and the formula.
PAIRS = {
    "100,000 to 1 million events, four smooths": (
        (100_000, 200, 1, SMOOTHS), (1_000_000, 200, 1, SMOOTHS),
    ),
    "The same with both random effects": ((100_000, 200, 1, BOTH), (1_000_000, 200, 1, BOTH)),
    "1 to 10 controls, four smooths": ((100_000, 200, 1, SMOOTHS), (100_000, 200, 10, SMOOTHS)),
    "Likewise with both random effects": ((100_000, 200, 1, BOTH), (100_000, 200, 10, BOTH)),
}  # fmt: skip


def main() -> None:
    """Print the ratios."""
    run = Run(__doc__)
    single_threaded()
    rows = []
    for label, pair in PAIRS.items():
        small, large = (
            run.measure(f"{size}-{controls}-{len(formula)}", to_verdict, size, n, controls, formula)
            for size, n, controls, formula in pair
        )
        above_idle = (large["peak"] - large["idle"]) / (small["peak"] - small["idle"])
        rows.append(
            [
                label,
                f"{small['total']:.1f} to {large['total']:.1f}",
                f"{large['total'] / small['total']:.1f}",
                f"{large['peak'] / small['peak']:.1f}",
                f"{above_idle:.1f}",
            ]
        )
    print_table(["", "CPU s", "Time ratio", "Peak ratio", "The same, less the libraries"], rows)

    few, many = (
        run.measure(f"actors-{actors}", statistics_only, 1_000_000, actors)
        for actors in (10_000, 100_000)
    )
    ratio = (many["sample"] + many["statistics"]) / (few["sample"] + few["statistics"])
    print(f"Sampling and statistics, 100,000 against 10,000 actors with 20 contacts: {ratio:.2f}")


if __name__ == "__main__":
    main()
