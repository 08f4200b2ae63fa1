"""How far the iterative engine is from gam, over random models that both can fit.

    python benchmarks/agreement.py --out out/agreement

The logs are not simulated from the models, so every model is wrong. Each result is kept in the
folder, so a run resumes where it stopped. The whole run takes about three minutes of CPU time.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from measure import Result, Run, print_table, random_log, single_threaded

MODELS = 100
AT_ONCE = 20
CLOSE = 0.1  # standard errors
KINDS = ["Linear terms", "Curves", "Levels"]
SCORE = "REML score less gam's"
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
# Without smooths of statistics, which can nearly separate so sparse a log: gam then needs minutes.
LARGE = [["reciprocity()"], FIXED[2], FIXED[3], ["re(actor)"]]


def compare(number: int) -> Result:
    """Fit one random model with both engines. Gaps are in gam's standard errors."""
    import remgof_r as rg

    rng = np.random.default_rng(number)
    actors = int(np.exp(rng.uniform(np.log(20), np.log(400))))
    if is_large := number % AT_ONCE == AT_ONCE - 1:  # of a size for which "auto" does without gam
        actors = 1_300
    events = rg.Events(random_log(int(rng.integers(1500, 5000)), actors, number, actors // 2))
    people = pd.DataFrame({"actor": np.arange(actors), "age": rng.uniform(20, 65, actors)})
    people["team"] = rng.choice(list("abcde"), actors)
    controls = int(rng.choice([1, 2, 5]))
    data = rg.sample(events, design="uniform", controls=controls, rng=rng).attach(actors=people)
    choices = LARGE if is_large else FIXED + RANDOM
    formula = " + ".join(filter(None, (x[rng.integers(len(x))] for x in choices)))
    try:
        exact = rg.fit(formula, data, engine="structured")
    except rg.ModelError:
        return {}
    if not exact.converged:
        return {}
    fit = rg.fit(formula, data, engine="iterative")
    result: Result = {"number": number, "formula": formula, "converged": fit.converged}
    result["width"] = len(fit.coef)
    result["probed"] = fit.solution.probes.smoothing > 0  # else all traces are exact
    for term, kind in exact.terms()[["term", "kind"]].to_numpy():
        wanted = exact.effect(term, clustered=False).query("std_error > 0")
        estimate = fit.effect(term, clustered=False)["estimate"]
        gap = (estimate - wanted["estimate"]).abs() / wanted["std_error"]
        name = {"linear": "Linear terms", "random": "Levels"}.get(kind, "Curves")
        result[name] = max(result.get(name, 0), gap.max())
    result[SCORE] = exact_score(fit) - exact_score(exact)
    return result | {"AIC": abs(fit.aic - exact.aic)}


def exact_score(fit: Any) -> float:
    """The REML score at a fit's smoothing parameters, with dense matrices. Lower is better."""
    from remgof_r.engines.criterion import Criterion

    log_sp = np.log(fit.smoothing_parameters)
    return Criterion.at(fit.design, fit.likelihood, log_sp, fit.coef).score


def several(first: int) -> Result:
    """Compare consecutive models."""
    warnings.simplefilter("ignore")
    return {"models": [compare(number) for number in range(first, first + AT_ONCE)]}


def main() -> None:
    """Run what is missing, and print the table."""
    run = Run(__doc__)
    single_threaded()
    results = []
    for first in range(0, MODELS, AT_ONCE):
        results += filter(None, run.measure(f"models-{first}", several, first)["models"])
    table = pd.DataFrame(results)
    rows = [
        [name, str(gaps.count()), *(f"{x:.3f}" for x in gaps.quantile([0.5, 0.95, 1]))]
        for name, gaps in table[[*KINDS, "AIC", SCORE]].items()
    ]
    print_table(["Largest gap in a model", "Models", "Median", "95th percentile", "Largest"], rows)
    print(f"{table['converged'].sum()} converged; {MODELS - len(table)} that gam could not fit")
    print(f"All used conjugate gradients, and {table['probed'].sum()} used random probes")
    print(f"{table['width'].min()} to {table['width'].max()} coefficients")
    print(f"Gaps above {CLOSE} standard errors:")
    print(table[table[KINDS].max(axis=1) > CLOSE].to_string())


if __name__ == "__main__":
    main()
