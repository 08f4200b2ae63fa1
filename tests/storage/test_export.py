"""The exported design, refitted by its own script in plain mgcv."""

import subprocess

import numpy as np
import pandas as pd
import pytest
from synthetic import long_table, table_of

import remgof_r as rg
from remgof_r.storage import export


def refit(folder):
    command = ["Rscript", "--no-init-file", str(folder / "refit.R")]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.fixture(scope="module")
def linear():
    frame = long_table(2100)  # more rows than are written at once
    return frame, rg.fit("x + I(x * z) + offset(w)", table_of(frame))


@pytest.mark.parametrize(
    ("formula", "controls", "method"),
    [
        ("s(u, k=6) + x + c + tv(z, k=4) + offset(w / 3)", 1, "REML"),
        ("s(u) + re(g)", 1, "GCV"),
        ("te(u, v, k=3) + x + s(hour, k=3)", (1, 3), "REML"),
        ("te(u, v, k=3) + te(x, z, k=3) + re(g)", 2, "REML"),
        ("x", 2, "ML"),
    ],
)
def test_plain_mgcv_agrees(tmp_path, formula, controls, method):
    data = table_of(long_table(120, controls=controls), probability="chance")
    rg.fit(formula, data, method=method).export(tmp_path / "a folder")
    done = refit(tmp_path / "a folder")
    assert done.returncode == 0, done.stdout + done.stderr
    assert "agrees" in done.stdout


def test_the_script_notices_a_wrong_result(tmp_path, linear):
    linear[1].export(tmp_path)
    table = pd.read_csv(tmp_path / "coefficients.csv")
    table.loc[0, "estimate"] += table.loc[0, "std_error"] / 10
    table.to_csv(tmp_path / "coefficients.csv", index=False)
    done = refit(tmp_path)
    assert (done.returncode, done.stdout.split()[-1]) == (1, "DIFFERS")


def test_the_design_is_case_less_control_to_the_last_digit(tmp_path, linear):
    frame, fit = linear
    fit.export(tmp_path)
    design = pd.read_csv(tmp_path / "design.csv", dtype=object).map(float)
    columns = np.column_stack([frame.w, frame.x, frame.x * frame.z])
    np.testing.assert_array_equal(design[["offset", "x1", "x2"]], columns[::2] - columns[1::2])
    assert design["set"].tolist() == list(range(1, 2101))
    assert pd.read_csv(tmp_path / "coefficients.csv")["name"].tolist() == ["x", "I(x * z)"]


def test_no_file_is_replaced_unasked(tmp_path, linear):
    (tmp_path / "design.csv").write_text("mine")
    with pytest.raises(rg.DataError, match="design.csv already exists.*overwrite=True"):
        linear[1].export(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    linear[1].export(tmp_path, overwrite=True)
    assert (tmp_path / "design.csv").read_text().startswith("set,offset,x1,x2\n")


def test_a_design_too_large_for_plain_mgcv_is_refused(tmp_path, linear, monkeypatch):
    monkeypatch.setattr(export, "MAX_CELLS", 1000)
    with pytest.raises(rg.ModelError, match="4,200 cells"):
        linear[1].export(tmp_path)
    assert not list(tmp_path.iterdir())
