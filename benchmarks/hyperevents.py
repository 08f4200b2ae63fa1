"""The cost of the statistics of hyperevents: on the Enron mails, and as a log grows.

python benchmarks/hyperevents.py --out out/hyperevents --enron enron_events.csv
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measure import Result, Run, print_table, single_threaded, timed

sys.path.append(str(Path(__file__).parents[1] / "tests" / "helpers"))
CONTROLS, SIZES, ACTORS = 100, (10_000, 100_000), 200


def enron(path: Path) -> Result:
    """Compute eventnet's 28 statistics for all mails. Fit them as lines, and as curves."""
    import eventnet

    import remgof_r as rg

    warnings.simplefilter("ignore", rg.RemgofWarning)
    events, people = eventnet.mails(path)
    columns = {name.replace(".", "_"): x for name, x in eventnet.COLUMNS.items()}
    small = rg.sample(events, controls=2, cases=2000, rng=0).attach(actors=people)
    rg.fit("r_sub_rep_1 + reciprocation", small.assign(**columns))
    result: Result = {}
    with timed(result, "sample"):
        data = rg.sample(events, controls=CONTROLS, rng=1).attach(actors=people)
    for name, expression in columns.items():
        with timed(result, name):
            data = data.assign(**{name: expression})
    result["statistics"] = sum(result[name] for name in columns)
    with timed(result, "fit"):
        assert rg.fit(" + ".join(columns), data, n_jobs=1).converged
    curves = [f"s(log1p({x}), k=4)" if "half_life" in text else x for x, text in columns.items()]
    with timed(result, "curves"):
        assert rg.fit(" + ".join(curves), data, n_jobs=1).converged
    return result


def team_log(size: int, seed: int) -> pd.DataFrame:
    """Each actor writes once in a unit of time, to one to six of twenty neighbours."""
    rng = np.random.default_rng(seed)
    sender, sizes = rng.integers(ACTORS, size=size), np.minimum(rng.geometric(0.5, size), 6)
    steps = 1 + np.argsort(rng.random((size, 20)), axis=1)
    receivers = [(own + x[:k]) % ACTORS for own, x, k in zip(sender, steps, sizes, strict=True)]
    time = np.sort(rng.uniform(0, size / ACTORS, size))
    return pd.DataFrame({"sender": sender, "receivers": receivers, "time": time})


def growth(size: int, half_life: float | None) -> Result:
    """Compute the statistics of sets and two of dyads, with 20 controls."""
    import remgof_r as rg

    calls = ["exact_repetition(", *(f"subset_repetition(order={p}, " for p in (1, 2, 3))]
    calls += ["subset_repetition(order=2, same_sender=True, ", "among_receivers("]
    texts = [f"{x}half_life={half_life})" for x in calls]
    texts += [
        f"mean({x}(form='count', half_life={half_life}))" for x in ("reciprocity", "cyclic_closure")
    ]
    result: Result = {}
    for count in (1000, size):
        data = rg.sample(rg.Events(team_log(count, 1), group="row"), controls=20, rng=2)
        with timed(result, "statistics"):
            data.assign(**{f"x{i}": text for i, text in enumerate(texts)})
    return result


def main() -> None:
    """Run what is missing, and print the tables."""
    run = Run(__doc__, "enron")
    single_threaded()
    found = run.measure("enron", enron, run.paths[0])
    print(f"Sample {found['sample']:.1f} s, statistics {found['statistics']:.1f} s\n")
    fits = {"28 linear terms": found["fit"], "18 smooths and 10 linear terms": found["curves"]}
    rows = [[k, f"{x:.1f}", f"{found['statistics'] / x:.2f}"] for k, x in fits.items()]
    print_table(["Model", "Fit, s", "Statistics over fit"], rows)
    rows = []
    for half_life in (0.25, 5, None):
        times = [run.measure(f"growth-{n}-{half_life}", growth, n, half_life) for n in SIZES]
        small, large = (x["statistics"] for x in times)
        rows.append([str(half_life), f"{small:.2f}", f"{large:.2f}", f"{large / small:.1f}"])
    print_table(["Half-life", *(f"{n:,} events, s" for n in SIZES), "Ratio"], rows)


if __name__ == "__main__":
    main()
