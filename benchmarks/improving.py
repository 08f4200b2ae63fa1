"""What `improve` gains on real logs, on later events that it never saw.

python benchmarks/improving.py --out out/improving --college college_msg.rda
"""

import warnings
from pathlib import Path

import numpy as np
from final_model import AGES, COUNT, FORMULA, RANDOM
from measure import NAMES, Result, Run, print_table, single_threaded, timed

import remgof_r as rg

BUDGET = 60  # the default of improve
SEEDS = (1, 2, 3)  # of the searches on CollegeMsg
BLOCKS = 100  # of consecutive scored events, which count as independent
LINEAR = " + ".join(f"{name}()" for name in NAMES)
EMAIL_MODELS = {
    "The paper's four linear terms": LINEAR,
    "The paper's final model": FORMULA,
    "A handmade model": " + ".join([*AGES, COUNT, *RANDOM]),
}


def scores(
    events: rg.Events, share: float, formula: str, budget: int, strata=None, seed: int = 1
) -> Result:
    """Fit the first share of the events, and score the rest.

    With a budget, `improve` searches from that fit.
    """
    warnings.simplefilter("ignore", rg.RemgofWarning)
    times, result = events.to_frame()["time"], {}
    end = times[int(share * len(times)) - 1]
    rg.fit(
        formula,
        rg.sample(events, design="uniform", end=end, cases=3000, controls=10, strata=strata, rng=0),
    )
    with timed(result, "seconds"):
        fit = rg.fit(formula, rg.sample(events, end=end, strata=strata, rng=1))
    if budget:  # what is printed here is in docs/guide.md
        print(fit.summary(), rg.gof(fit), rg.misfit(fit, rng=1), sep="\n")
        with timed(result, "seconds"):
            found = rg.improve(fit, budget=budget, n_jobs=1, rng=seed)
        print(found, found.misfit, found.best.summary(), found.best.score(), sep="\n")
        fit = found.best
    score = fit.score()
    table, each = score.tidy(), score.to_frame()
    lead = (1 / each["rank"] - 1 / each["recent_rank"]).to_numpy()
    lead_error = np.std([x.mean() for x in np.array_split(lead, BLOCKS)], ddof=1) / BLOCKS**0.5
    result |= {"formula": fit.formula, "error": score.log_likelihood_error}
    result |= {"error of mrr - recent": lead_error}
    return result | table.iloc[0, 1:].to_dict() | {"recent": table["mrr"][1]}


def emails(formula: str, budget: int = 0) -> Result:
    """The last fifth, among all dyads."""
    return scores(rg.datasets.emails(), 0.8, formula, budget)


def college(path: Path, budget: int, seed: int) -> Result:
    """The last 15%, among the sender's receivers."""
    formula = "reciprocity() + repetition()"
    return scores(rg.read_events(path), 0.85, formula, budget, "sender", seed)


def main() -> None:
    """Run what is missing, and print the table."""
    run = Run(__doc__, "college")
    single_threaded()
    found = {"Emails: improved": run.measure("emails-improved", emails, LINEAR, BUDGET)}
    for i, (name, formula) in enumerate(EMAIL_MODELS.items()):
        found[name] = run.measure(f"emails-{i}", emails, formula)
    for budget, seed in [(0, 1), *((BUDGET, x) for x in SEEDS)]:
        name = f"CollegeMsg: two linear terms and up to {budget} repairs, seed {seed}"
        found[name] = run.measure(f"college-{budget}-{seed}", college, run.paths[0], budget, seed)
    columns = ["log_likelihood", "error", "mrr", "recent", "error of mrr - recent", "recall_at_10"]
    rows = [[k, *(f"{x[c]:.3f}" for c in columns), f"{x['seconds']:.0f}"] for k, x in found.items()]
    print_table(["Model", *columns, "CPU s"], rows)


if __name__ == "__main__":
    main()
