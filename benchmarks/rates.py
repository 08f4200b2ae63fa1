"""The cost of a model of rates on the emails, beside that of a model of the order.

python benchmarks/rates.py --out out/rates
"""

import warnings

from measure import NAMES, Result, Run, print_table, single_threaded, timed

MODELS = {
    "Four linear terms": " + ".join(f"{name}()" for name in NAMES),
    "The paper's final model": " + ".join(f"s({name}())" for name in NAMES)
    + " + re(sender) + re(receiver)",
}


def cost(formula: str, design: str) -> Result:
    """Sample with the defaults, compute the statistics, and fit."""
    import remgof_r as rg

    warnings.simplefilter("ignore", rg.RemgofWarning)
    events, result = rg.datasets.emails(), {}
    for cases in (2_000, None):  # the first loads R and the compiled code
        with timed(result, "seconds"):
            data = rg.sample(events, design=design, cases=cases, rng=1)
            assert rg.fit(formula, data, n_jobs=1).converged
    return result


def main() -> None:
    """Run what is missing, and print the table."""
    run, rows = Run(__doc__), []
    single_threaded()
    for i, (name, formula) in enumerate(MODELS.items()):
        order, rate = (
            run.measure(f"{x}-{i}", cost, formula, x)["seconds"] for x in ("auto", "rate")
        )
        rows.append([name, f"{order:.1f}", f"{rate:.1f}", f"{rate / order:.2f}"])
    print_table(["Model", "Order, s", "Rates, s", "Ratio"], rows)


if __name__ == "__main__":
    main()
