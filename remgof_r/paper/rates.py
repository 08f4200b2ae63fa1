"""From the replicates of the simulation studies to their rejection rates."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from remgof_r.paper.journal import Record

ALPHA = 0.05
CELL = ["study", "size", "model"]  # each combination has its own rejection rate


def flatten(records: Iterable[Record]) -> pd.DataFrame:
    """Return a row for each replicate and model. A failed one has a `failure` and no p-value."""
    rows = [
        {"p_value": np.nan, **record, **result, "model": model}
        for record in records
        for model, result in record["models"].items()
    ]
    tests = pd.DataFrame(rows, columns=[*CELL, "replicate", "p_value", "failure", "warnings"])
    return tests.assign(warnings=tests["warnings"].map(" ".join))


def rejection_rates(tests: pd.DataFrame) -> pd.DataFrame:
    """Tabulate each cell's `rate` among the replicates `tested`, with its standard `error`."""
    counts = pd.DataFrame(
        {
            "tested": tests["p_value"].notna(),
            "failed": tests["p_value"].isna(),
            "warned": tests["warnings"] != "",
            "rejected": tests["p_value"] <= ALPHA,
        }
    )
    table = counts.groupby([tests[name] for name in CELL], sort=False).sum().reset_index()
    tested = table["tested"].where(table["tested"] > 0)
    rejected = table.pop("rejected")
    table["rate"] = rejected / tested
    table["error"] = np.sqrt(table["rate"] * (1 - table["rate"]) / tested)
    return table


def notes(tests: pd.DataFrame) -> list[str]:
    """Say how many replicates failed or warned, with the most common message of each kind."""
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
