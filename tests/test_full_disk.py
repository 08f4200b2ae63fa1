"""A full disk gives our own error, and harms nothing that was there."""

import os

import numpy as np
import pandas as pd
import pytest
from full_disk import room_for
from subprocesses import run_python

import remgof_r as rg
from remgof_r.files.scratch import OnDisk
from remgof_r.paper import output, simulations


@pytest.fixture(scope="module")
def fit():
    events = rg.simulate({"reciprocity()": 2.0}, actors=9, n_events=200, rng=1)
    return rg.fit("reciprocity()", rg.sample(events, design="uniform", controls=1, rng=1))


WRITERS = {
    "save": lambda fit, out: fit.save(out / "fit.remgof", overwrite=True),
    "export": lambda fit, out: fit.export(out, overwrite=True),
    "report": lambda fit, out: rg.write_report(
        fit, out, shape=False, n_resamples=19, overwrite=True
    ),
    "paper": lambda fit, out: output.publish(out, {"a": pd.DataFrame([1] * 999)}, {}, ["text"]),
}


@pytest.mark.filterwarnings("ignore::remgof_r.RemgofWarning")
@pytest.mark.parametrize("share", [0, 0.9999])  # the second fails at a file's last bytes
@pytest.mark.parametrize(
    "writer", ["save", "export", "paper", pytest.param("report", marks=pytest.mark.slow)]
)
def test_earlier_output_stays(fit, tmp_path, writer, share):
    WRITERS[writer](fit, tmp_path)
    files = sorted(tmp_path.iterdir())
    largest = max(file.stat().st_size for file in files)
    for file in files:
        file.write_text("mine")
    with pytest.raises(rg.DataError, match="with room"), room_for(int(share * largest)):
        WRITERS[writer](fit, tmp_path)
    assert {file: file.read_text() for file in tmp_path.iterdir()} == dict.fromkeys(files, "mine")


def test_a_temporary_column():
    with pytest.raises(rg.DataError, match="temporary file.*TMPDIR"), room_for(100):
        OnDisk([np.zeros(20)])


def test_the_journal_of_the_simulations_keeps_its_whole_records(tmp_path):
    path = tmp_path / "replicates.jsonl"
    record = {"study": "a", "size": 1, "replicate": 0}
    simulations._open_journal(path, {})
    simulations._append_record(path, record)
    with pytest.raises(rg.DataError, match="with room"), room_for(path.stat().st_size + 5):
        simulations._append_record(path, record | {"replicate": 1})
    assert simulations._open_journal(path, {}) == {("a", 1, 0): record}


@pytest.mark.slow
def test_the_arrays_for_workers():
    code = """
        import numpy as np
        from full_disk import room_for
        from remgof_r.parallel import run_tasks
        with room_for(10_000):
            list(run_tasks(np.sum, [np.ones(100_000)] * 2, n_jobs=2))
    """
    done = run_python(code, check=False, PYTHONDONTWRITEBYTECODE=1)  # for the workers too
    assert "DataError: The work cannot be sent" in done.stderr


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="the system has no such device")  # noqa: PTH110
def test_what_a_command_prints():
    code = """
        import os
        from remgof_r.cli import main
        os.dup2(os.open("/dev/full", os.O_WRONLY), 1)
        raise SystemExit(main(["doctor"]))
    """
    done = run_python(code, check=False, PYTHONUNBUFFERED=None)
    assert done.returncode == 1
    assert done.stderr.strip().endswith("No space left on device")
