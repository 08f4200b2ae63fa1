"""How far the iterative engine is from gam, over random models that both can fit.

    python benchmarks/agreement.py --out out/agreement

The logs are not simulated from the models, so every model is wrong. Each result is kept in the
folder, so a run resumes where it stopped.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from measure import Result, Run, print_table, random_log, single_threaded

MODELS, AT_ONCE = 100, 20
FIXED = [
    ["reciprocity()", "s(reciprocity())", "s(reciprocity(), bs='ps', k=6)", "tv(reciprocity())"],
    [None, "repetition()", "s(repetition(), bs='ps')", "te(repetition(), time, k=4, bs='ps')"],
    [None, "sender_age", "s(sender_age, bs='cr', k=6)", "s(difference(age), k=5)"],
    [None, "receiver_team", "log1p(receiver_indegree())"],
]
RANDOM = [
    ["re(sender)", "re(sender)", "re(actor)"],
    [None, "re(receiver)", "re(sender_team)", "re(receiver, by=reciprocity())"],
]


def compare(number: int) -> Result:
    """Fit one random model with both engines. Gaps are in gam's standard errors."""
    import remgof_r as rg

    rng = np.random.default_rng(number)
    actors = int(np.exp(rng.uniform(np.log(20), np.log(400))))
    events = rg.Events(random_log(int(rng.integers(1500, 5000)), actors, number, actors // 2))
    people = pd.DataFrame({"actor": np.arange(actors), "age": rng.uniform(20, 65, actors)})
    people["team"] = rng.choice(list("abcde"), actors)
    data = rg.sample(events, design="uniform", controls=int(rng.choice([1, 2, 5])), rng=rng).attach(
        actors=people
    )
    formula = " + ".join(filter(None, (x[rng.integers(len(x))] for x in FIXED + RANDOM)))
    try:
        exact = rg.fit(formula, data, engine="structured")
    except rg.ModelError:
        return {}
    if not exact.converged:
        return {}
    found = rg.fit(formula, data, engine="iterative")
    result: Result = {"formula": formula, "converged": found.converged, "width": len(found.coef)}
    result["probed"] = found.solution.probes.smoothing > 0  # else all traces are exact
    for term, kind in exact.terms()[["term", "kind"]].to_numpy():
        wanted, ours = (
            exact.effect(term, clustered=False).query("std_error > 0"),
            found.effect(term, clustered=False),
        )
        gap = (ours["estimate"] - wanted["estimate"]).abs() / wanted["std_error"]
        name = {"linear": "Linear terms", "random": "Levels"}.get(kind, "Curves")
        result[name] = max(result.get(name, 0), gap.max())
    result["REML score less gam's"] = exact_score(found) - exact_score(exact)
    return result | {"AIC": abs(found.aic - exact.aic)}


def exact_score(fit: Any) -> float:
    """The REML score at a fit's smoothing parameters, with dense matrices. Lower is better."""
    from remgof_r.likelihood.criterion import Criterion
    from remgof_r.likelihood.mode import Cholesky, find_mode

    model = fit
    design, smoothing = model.design, model.solution.smoothing
    mode = find_mode(model.likelihood, design.total_penalty(smoothing), fit.coef, Cholesky)
    return Criterion(design, np.log(smoothing), mode).score


def several(first: int) -> Result:
    """Compare consecutive models."""
    warnings.simplefilter("ignore")
    return {"models": [compare(number) for number in range(first, first + AT_ONCE)]}


def main() -> None:
    """Run what is missing, and print the table."""
    run, found, tried = Run(__doc__), [], 0
    single_threaded()
    while len(found) < MODELS:
        found += filter(None, run.measure(f"models-{tried}", several, tried)["models"])
        tried += AT_ONCE
    table = pd.DataFrame(found[:MODELS])
    gaps = table[["Linear terms", "Curves", "Levels", "AIC"]]
    rows = [[n, str(x.count()), f"{x.median():.3f}", f"{x.max():.3f}"] for n, x in gaps.items()]
    print_table(["Largest gap in a model", "Models", "Median", "Largest"], rows)
    print(f"{table['converged'].sum()} converged; {tried - len(found)} that gam could not fit")
    print(f"All used conjugate gradients, and {table['probed'].sum()} used random probes")
    print(f"{table['width'].min()} to {table['width'].max()} coefficients")
    print(table[gaps.iloc[:, :3].max(axis=1) > 0.1].to_string())


if __name__ == "__main__":
    main()
