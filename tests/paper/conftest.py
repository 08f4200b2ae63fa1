"""The emails, as the authors tabulated them and as the command analyses them."""

import json

import numpy as np
import pandas as pd
import pytest

import remgof_r as rg


@pytest.fixture(scope="session")
def expected(reference_dir):
    return json.loads((reference_dir / "emails.json").read_text())


@pytest.fixture(scope="session")
def authors_frame(data_dir):
    """The authors' table with a row for each case and each control, covariates as stored."""
    wide = rg.datasets._authors_table()
    names = ["rec", "iner", "triad", "cyc", "timeRec", "timeIner", "timeTriad", "timeCyc"]
    stored = {"sender": "s", "receiver": "r"} | {name: name for name in names}
    columns = {name: wide[[f"{s}1", f"{s}2"]].to_numpy().ravel() for name, s in stored.items()}
    return pd.DataFrame(
        {
            "event": np.arange(len(wide)).repeat(2),
            "case": np.tile([1, 0], len(wide)),
            "time": wide["stp"].to_numpy().repeat(2),
            **columns,
        }
    )
