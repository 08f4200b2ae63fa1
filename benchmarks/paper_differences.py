"""The figures of docs/paper.md that `remgof paper` does not print: why we differ where we do."""

from __future__ import annotations

import warnings

import numpy as np
from measure import Result, Run, print_table

import remgof_r as rg
from remgof_r.diagnostics import kiefer
from remgof_r.diagnostics.process import cauchy
from remgof_r.paper.emails import RANDOM, STATISTICS, case_control
from remgof_r.paper.studies import STUDIES, generator

LEVEL = 0.05
REFITS = [
    ("nonlinear", "correct", (1000, 5000)),
    ("random", "correct", (10, 50)),
    ("random", "wrong", (10, 50)),
    ("omnibus", "correct", (3, 4)),
]


def replicates(study: str, size: int, model: str, method: str, seed: int, count: int) -> Result:
    """The replicates of `remgof paper simulations --seed`, fitted by this method."""
    warnings.simplefilter("ignore", rg.RemgofWarning)
    result: Result = {"p": [], "statistic": [], "failed": 0}
    for number in range(count):
        data = STUDIES[study].draw(size, generator(seed, study, size, number))
        try:
            fit = rg.fit(STUDIES[study].models[size][model], data, method=method)
        except rg.ModelError:
            fit = None
        if fit is None or not fit.converged:
            result["failed"] += 1
            continue
        report = rg.gof(fit, null="bridge")
        result["p"].append(report.p_value)
        result["statistic"].append(report.tidy()["statistic"].iloc[0])
    return result


def emails(seed: int | None = None, first_leg: str = "any") -> Result:
    """The final model and the four indicators, on the published controls or on a new draw."""
    warnings.simplefilter("ignore", rg.RemgofWarning)
    data = case_control(rg.datasets.emails(), seed)
    options = {
        name: f"first_leg={first_leg!r}, " if "closure" in name else "" for name in STATISTICS
    }
    indicators = [f"{name}({option}form='indicator')" for name, option in options.items()]
    smooths = [f"s({name}({option}))" for name, option in options.items()]
    closure = rg.fit(" + ".join(indicators), data).tidy(clustered=False).iloc[2]
    fit = rg.fit(" + ".join(smooths + RANDOM), data)
    tests = rg.gof(fit, null="bridge").tidy()
    return tests[["dimension", "statistic", "p_value"]].to_dict("list") | {
        "closure": f"{closure['estimate']:.3f} ({closure['std_error']:.3f})",
        "aic": fit.aic,
        "smooths": cauchy(tests["p_value"][:4]),
        "std_dev": list(fit.terms(clustered=False)["std_dev"][4:]),
    }


def suprema(dimension: int, count: int = 50_000, points: int = 2_000) -> Result:
    """The largest squared norm of each of many Brownian bridges, on the authors' grid."""
    rng, found = np.random.default_rng(1), []
    for _ in range(count):
        steps = rng.standard_normal((dimension, points))
        bridge = np.cumsum(steps - steps.mean(axis=1, keepdims=True), axis=1)
        found.append((bridge**2).sum(axis=0).max() / points)
    return {"suprema": found}


def rate(rejected: list[bool]) -> str:
    """A percentage with its Monte Carlo standard error."""
    share = np.mean(rejected)
    return f"{100 * share:.1f} ± {100 * np.sqrt(share * (1 - share) / len(rejected)):.1f}"


def ten_actors(run: Run) -> None:
    """Judge the same statistics against the process's rank, and against one dimension more."""
    rows = []
    for method, seed, count in [("REML", 1, 500), ("GCV", 1, 500), ("REML", 2, 3000)]:
        cell = ("random", 10, "correct", method, seed, count)
        found = run.measure("-".join(map(str, cell)), replicates, *cell)
        rates = [rate([kiefer.tail(x, q) <= LEVEL for x in found["statistic"]]) for q in (9, 10)]
        rows.append([f"{method}, seed {seed}, {len(found['p'])} replicates", *rates])
    print_table(["Correct model, 10 actors", "9 dimensions", "10 dimensions"], rows)
    actors = (10, 50, 100, 150)
    levels = [kiefer.tail(kiefer.critical_value(LEVEL, q), q - 1) for q in actors]
    print_table(["Actors", *map(str, actors)], [["Level", *(f"{x:.1%}" for x in levels)]])


def methods(run: Run) -> None:
    """Count the rejections among the first 100 replicates, by REML and by GCV."""
    rows = []
    for study, model, sizes in REFITS:
        for size in sizes:
            cells = [(study, size, model, method, 1, 100) for method in ("REML", "GCV")]
            found = [run.measure("-".join(map(str, cell)), replicates, *cell) for cell in cells]
            rejected = [np.array(one["p"]) <= LEVEL for one in found]
            failed = sum(one["failed"] for one in found)
            changed = f"{failed} failed" if failed else str((rejected[0] != rejected[1]).sum())
            rows.append([f"{study}, {model}, {size}", *(str(x.sum()) for x in rejected), changed])
    print_table(["Rejections among 100", "REML", "GCV", "Verdicts changed"], rows)


def grid(run: Run, published: Result) -> None:
    """Set the smooths' exact p-values beside simulated ones."""
    simulated = []
    for q, x in zip(published["dimension"][:4], published["statistic"], strict=False):
        simulated.append(np.mean(np.array(run.measure(f"grid-{q}", suprema, q)["suprema"]) >= x))
    again = np.random.default_rng(1).binomial(5_000, simulated, (10_000, 4)) / 5_000
    rows = {
        "p of repetition": (published["p_value"][1], simulated[1], again[:, 1].std()),
        "Omnibus p": (published["smooths"], cauchy(simulated), np.std([*map(cauchy, again)])),
    }
    print_table(
        ["", "Exact", "On the grid", "Error of 5,000 bridges"],
        [[name, *(f"{x:.4f}" for x in row)] for name, row in rows.items()],
    )


def triads(run: Run, published: Result) -> None:
    """Compare the two definitions of a two-path."""
    latest = run.measure("emails-latest", emails, None, "latest")
    rows = [
        [name, found["closure"], f"{found['aic']:,.0f}", f"{found['smooths']:.2g}"]
        for name, found in [("any", published), ("latest", latest)]
    ]
    print_table(["first_leg", "Transitive closure", "Final AIC", "Omnibus p"], rows)


def other_controls(run: Run) -> None:
    """Give the spread of the final model over twenty draws of controls."""
    draws = [run.measure(f"emails-{seed}", emails, seed) for seed in range(1, 21)]
    values = np.array([[d["smooths"], d["p_value"][1], *d["p_value"][4:]] for d in draws])
    rows = [
        [f"p of {name}", f"{p.min():.2g} to {p.max():.2g}", str((p <= LEVEL).sum())]
        for name, p in zip(["the smooths", "repetition", *RANDOM], values.T, strict=True)
    ]
    for name, x in zip(RANDOM, np.array([d["std_dev"] for d in draws]).T, strict=True):
        rows.append([f"Standard deviation of {name}", f"{x.min():.3f} to {x.max():.3f}", ""])
    print_table(["Final model", "Range", "Rejected"], rows)


def main() -> None:
    """Print the tables."""
    run = Run(__doc__)
    published = run.measure("emails", emails)
    grid(run, published)
    triads(run, published)
    other_controls(run)
    ten_actors(run)
    methods(run)


if __name__ == "__main__":
    main()
