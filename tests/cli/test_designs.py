"""Sequences and events that last, from files to the report."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import remgof_r as rg


@pytest.mark.slow
def test_several_files_with_a_table_of_sequences(remgof):
    truth = {"reciprocity()": 1.0, "re(sequence, by=reciprocity())": {0: -2.0, 1: 0.0, 2: 1.0}}
    events = rg.simulate(truth, actors=5, n_events=300, baseline=0.1, sequences=3, rng=1)
    for name, (_, rows) in zip("abc", events.to_frame().groupby("sequence"), strict=True):
        rows.drop(columns="sequence").to_csv(f"{name}.csv", index=False)
    pd.DataFrame({"sequence": list("abc"), "big": [0, 1, 0]}).to_csv("teams.csv", index=False)
    done = remgof(
        "fit a.csv b.csv c.csv --sequence-attributes teams.csv --formula reciprocity()*big "
        "--no-shape --out out"
    )
    assert done.status == 0, done.err
    assert "reciprocity() differs between sequences" in done.out
    assert "between" in pd.read_csv("out/tests.csv")["test"].tolist()
    assert "Between sequences" in Path("out/report.html").read_text()
    expected = rg.fit("reciprocity() * (sequence == 1)", events)
    assert_allclose(rg.load("out/fit.remgof").coef, expected.coef, rtol=1e-6)


def test_the_question_about_restarts_names_flags(remgof, monkeypatch):
    monkeypatch.setattr("remgof_r.report.writing.render", lambda *_: b"")  # for speed
    log = rg.simulate({}, actors=5, n_events=50, sequences=2, rng=1).to_frame()
    log.sort_values("sequence", kind="stable").rename(columns={"sequence": "team"}).to_csv(
        "log.csv", index=False
    )
    command = "fit log.csv --formula reciprocity() --no-shape --overwrite --out out"
    assert (
        "--sequence. If they are one log with one clock, set --no-sequence" in remgof(command).err
    )
    assert remgof(f"{command} --no-sequence").status == 0
    assert "sequences: 2" in remgof(f"{command} --sequence team").out
