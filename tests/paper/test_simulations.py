"""Running the studies: workers, interruptions, failures, tables and figures."""

import shutil

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import remgof_r as rg
from remgof_r.paper import simulations, studies
from remgof_r.paper.simulations import simulation_figures

SMALL = {"replicates": 2, "studies": ["omnibus"], "n_jobs": 1}


def journal(out):
    return (out / "replicates.jsonl").read_bytes()


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    simulations.run(out, **SMALL)
    return out


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


@pytest.mark.slow
def test_two_workers_give_the_same_results_as_one(finished, tmp_path):
    simulations.run(tmp_path, **SMALL | {"n_jobs": 2})
    assert journal(tmp_path) == journal(finished)


def test_an_interrupted_run_resumes_where_it_stopped(finished, tmp_path, monkeypatch, capsys):
    calls = []

    def interrupted(seed, task):
        calls.append(task)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return studies.run_replicate(seed, task)

    monkeypatch.setattr(simulations, "run_replicate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        simulations.run(tmp_path, **SMALL)
    with (tmp_path / "replicates.jsonl").open("ab") as file:
        file.write(b'{"study": "omni')  # as when the power fails in mid-line

    simulations.run(tmp_path, **SMALL)
    assert "Resuming: 3 of 8" in capsys.readouterr().out
    assert len(calls) == 8 + 1
    for name in ("replicates.jsonl", "p_values.csv", "rates.csv"):
        assert (tmp_path / name).read_bytes() == (finished / name).read_bytes()


@pytest.mark.slow
def test_a_run_extends_to_all_studies_and_their_three_figures(copy, finished, capsys):
    table = simulations.run(copy, replicates=1, n_jobs=1)
    assert journal(copy).startswith(journal(finished))
    assert len(table) == 25
    assert list(table["tested"]) == [1] * 25
    pd.testing.assert_frame_equal(pd.read_csv(copy / "rates.csv"), table)
    assert (copy / "summary.txt").read_text(encoding="utf-8") in capsys.readouterr().out
    for name in ("coverage", "power", "omnibus"):
        assert imread(copy / f"{name}.png").std() > 0


def test_a_stored_p_value_is_that_of_fit_and_gof(finished):
    data = studies.STUDIES["omnibus"].draw(2, studies.generator(1, "omnibus", 2, 1))
    stored = pd.read_csv(finished / "p_values.csv", index_col=["size", "model", "replicate"])
    wanted = rg.gof(rg.fit("reciprocity() + x", data), null="bridge").p_value
    assert stored["p_value"][2, "correct", 1] == pytest.approx(wanted, rel=1e-9)


def test_results_of_another_seed_are_not_mixed_in(copy, finished):
    with pytest.raises(rg.DataError, match="seed 1, and this run has seed 2"):
        simulations.run(copy, seed=2, **SMALL)
    assert journal(copy) == journal(finished)


def test_a_damaged_record_is_named(copy):
    (copy / "replicates.jsonl").write_bytes(journal(copy) + b"not a record\n")
    with pytest.raises(rg.DataError, match="Line 10 of .* is not a record"):
        simulations.run(copy, **SMALL)


@pytest.mark.parametrize(
    "bad",
    [{"studies": ["omni"]}, {"studies": []}],
    ids=str,
)
def test_bad_settings_are_refused_before_anything_is_written(bad, tmp_path):
    with pytest.raises(rg.DataError, match=f"{next(iter(bad))}=.* is not valid"):
        simulations.run(tmp_path / "out", **SMALL | bad)
    assert not (tmp_path / "out").exists()


def test_a_model_that_cannot_be_fitted_is_recorded(monkeypatch):
    def refuse(formula, data):
        raise rg.ModelError("Separated.")

    monkeypatch.setattr(rg, "fit", refuse)
    record = studies.run_replicate(1, ("omnibus", 1, 0))
    assert record["models"] == {"correct": {"failure": "Separated.", "warnings": []}}


def test_a_missing_r_stops_the_run_and_is_not_recorded_as_a_result(tmp_path, monkeypatch):
    def refuse():
        raise rg.RError("R is not installed.")

    monkeypatch.setattr(studies, "r_versions", refuse)
    with pytest.raises(rg.RError, match="not installed"):
        simulations.run(tmp_path, **SMALL)
    assert len(journal(tmp_path).splitlines()) == 1


def test_failures_are_counted_apart_from_the_rates_and_shown():
    results = [{"p_value": p, "failure": "", "warnings": []} for p in (0.9, 0.01, 0.05, 0.3)]
    results[0]["warnings"] = ["Uneven."]
    results.append({"failure": "Separated.", "warnings": []})
    tests = simulations.flatten(
        {"study": "random", "size": 10, "replicate": i, "models": {"wrong": result}}
        for i, result in enumerate(results)
    )
    row = simulations.rejection_rates(tests).iloc[0]
    assert list(row[["tested", "failed", "warned", "rate", "error"]]) == [4, 1, 1, 0.5, 0.25]
    failed, warned = simulations.notes(tests)
    assert failed.startswith("1 of 5 fits failed")
    assert failed.endswith("Separated.")
    assert warned.endswith("Uneven.")

    figures = simulation_figures(tests)
    assert list(figures) == ["power"]
    (curve,), labels = figures["power"].axes[0].get_legend_handles_labels()
    assert labels == ["10 actors (1 failed)"]
    np.testing.assert_array_equal(curve.get_xdata(), [0, 0.01, 0.05, 0.3, 0.9, 1])
    np.testing.assert_array_equal(curve.get_ydata(), [0, 0.25, 0.5, 0.75, 1, 1])
