"""The cost of the statistics of hyperevents: on the Enron mails, and as a log grows.

python benchmarks/hyperevents.py --out out/hyperevents --enron enron_events.csv
"""

import sys
import warnings
from itertools import product
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
from measure import Result, Run, median_pair, print_table, single_threaded, timed, uniform_sample

sys.path.append(str(Path(__file__).parents[1] / "tests" / "helpers"))
CONTROLS, SIZES, ACTORS, RUNS = 100, (10_000, 100_000), (200, 2_000), 5


def enron(path: Path) -> Result:
    """Compute eventnet's 28 statistics for all mails, and fit them as linear terms."""
    import eventnet

    import remgof_r as rg

    warnings.simplefilter("ignore", rg.RemgofWarning)
    events, people = eventnet.mails(path)
    columns = {name.replace(".", "_"): x for name, x in eventnet.COLUMNS.items()}
    small = uniform_sample(events, controls=2, cases=2000, rng=0).attach(actors=people)
    rg.fit("r_sub_rep_1 + reciprocation", small.assign(**columns))
    result: Result = {}
    with timed(result, "sample"):
        data = uniform_sample(events, controls=CONTROLS, rng=1).attach(actors=people)
    for name, expression in columns.items():
        with timed(result, name):
            data = data.assign(**{name: expression})
    result["statistics"] = sum(result[name] for name in columns)
    with timed(result, "fit"):
        assert rg.fit(" + ".join(columns), data, n_jobs=1).converged
    return result


def team_log(size: int, actors: int, seed: int) -> pd.DataFrame:
    """Each actor writes once in a unit of time, to one to six of twenty neighbours."""
    rng = np.random.default_rng(seed)
    sender, sizes = rng.integers(actors, size=size), np.minimum(rng.geometric(0.5, size), 6)
    steps = 1 + np.argsort(rng.random((size, 20)), axis=1)
    receivers = [(own + x[:k]) % actors for own, x, k in zip(sender, steps, sizes, strict=True)]
    time = np.sort(rng.uniform(0, size / actors, size))
    return pd.DataFrame({"sender": sender, "receivers": receivers, "time": time})


def growth(size: int, actors: int, half_life: float | None) -> Result:
    """Compute the statistics of sets and two of dyads, with 20 controls."""
    import remgof_r as rg

    calls = ["exact_repetition(", *(f"subset_repetition(order={p}, " for p in (1, 2, 3))]
    calls += ["subset_repetition(order=2, same_sender=True, ", "among_receivers("]
    texts = [f"{x}half_life={half_life})" for x in calls]
    texts += [
        f"mean({x}(form='count', half_life={half_life}))" for x in ("reciprocity", "cyclic_closure")
    ]
    result: Result = {}
    events = rg.Events(team_log(size, actors, 1), group="row")
    for cases in (100, None):  # the first loads the kernels, which depend on the log
        data = uniform_sample(events, controls=20, cases=cases, rng=2)
        with timed(result, "statistics"):
            data.assign(**{f"x{i}": text for i, text in enumerate(texts)})
    return result


def main() -> None:
    """Run what is missing, and print the tables."""
    run = Run(__doc__, "enron")
    single_threaded()
    found = [run.measure(f"enron-{i}", enron, run.paths[0]) for i in range(RUNS)]
    print(f"Sample {median(x['sample'] for x in found):.1f} s\n")
    row = median_pair([(x["statistics"], x["fit"]) for x in found])
    print_table(["Statistics, s", "Fit, s", "Ratio", "Range"], [row])
    rows = []
    for case in product(ACTORS, (0.25, 5, None)):
        name = "growth-{}-{}".format(*case)
        times = [
            run.measure(f"{name}-{n}-{i}", growth, n, *case)["statistics"]
            for i in range(RUNS)
            for n in SIZES
        ]
        rows.append(
            [*map(str, case), *median_pair(list(zip(times[1::2], times[::2], strict=True)))]
        )
    sizes = [f"{n:,} events, s" for n in SIZES[::-1]]
    print_table(["Actors", "Half-life", *sizes, "Ratio", "Range"], rows)


if __name__ == "__main__":
    main()
