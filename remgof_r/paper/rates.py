"""From the replicates of the simulation studies to their rejection rates."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from remgof_r.paper.journal import Record

ALPHA = 0.05
CELL = ["study", "size", "model"]

# The paper shows figures only. These are the shares below 5% of the p-values that its authors
# published with their code (github.com/martinaboschi/GOF), 500 for each cell.
_PUBLISHED_REPLICATES = 500
_PUBLISHED = {
    ("nonlinear", "wrong"): {1000: 0.092, 5000: 0.988, 10_000: 1.0, 50_000: 1.0},
    ("random", "correct"): {10: 0.024, 50: 0.052, 100: 0.028, 150: 0.040},
    ("random", "wrong"): {10: 0.938, 50: 0.794, 100: 0.418, 150: 0.182},
    ("omnibus", "correct"): {1: 0.064, 2: 0.038, 3: 0.040, 4: 0.028},
}


def flatten(records: Iterable[Record]) -> pd.DataFrame:
    """Give each model of each replicate a row. One that failed has a `failure` and no p-value."""
    rows = [
        (
            *(record["study"], record["size"], model, record["replicate"]),
            *(result.get("p_value", np.nan), result["failure"], " ".join(result["warnings"])),
        )
        for record in records
        for model, result in record["models"].items()
    ]
    return pd.DataFrame(rows, columns=[*CELL, "replicate", "p_value", "failure", "warnings"])


def rejection_rates(tests: pd.DataFrame) -> pd.DataFrame:
    """Tabulate each cell's `rate` among the replicates `tested`, beside the `published` one.

    `error` is the rate's Monte Carlo standard error, and `z` the difference from the published
    rate in standard errors of that difference.
    """
    counts = pd.DataFrame(
        {
            "tested": tests["p_value"].notna(),
            "failed": tests["p_value"].isna(),
            "warned": tests["warnings"] != "",
            "rejected": tests["p_value"] <= ALPHA,
        }
    )
    table = counts.groupby([tests[name] for name in CELL], sort=False).sum().reset_index()
    tested, rejected = table["tested"].where(table["tested"] > 0), table.pop("rejected")
    table["rate"] = rejected / tested
    table["error"] = np.sqrt(table["rate"] * (1 - table["rate"]) / tested)
    table["published"] = [
        _PUBLISHED.get((study, model), {}).get(size, np.nan)
        for study, size, model in table[CELL].itertuples(index=False)
    ]
    # The pooled rate keeps the error above zero when only one of the two rates is 0 or 1.
    theirs = _PUBLISHED_REPLICATES
    pooled = (rejected + theirs * table["published"]) / (tested + theirs)
    error = np.sqrt(pooled * (1 - pooled) * (1 / tested + 1 / theirs))
    table["z"] = (table["rate"] - table["published"]) / error.where(error > 0, np.inf)
    return table


def notes(tests: pd.DataFrame) -> list[str]:
    """Say how many replicates failed or warned, with the commonest message of each kind."""
    texts = []
    for column, what in [
        ("failure", "failed and are not part of the rates"),
        ("warnings", "gave a warning and are part of the rates unless they failed"),
    ]:
        if len(messages := tests.loc[tests[column] != "", column]):
            texts.append(
                f"{len(messages):,} of {len(tests):,} fits {what}; p_values.csv has every message. "
                f"The commonest: {messages.mode().iloc[0]}"
            )
    return texts
