"""The command, run in this process and in an empty folder."""

import shlex
from types import SimpleNamespace

import pytest

import remgof_r as rg
from remgof_r.cli import main


@pytest.fixture
def remgof(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def log(tmp_path):
    events = rg.simulate({"reciprocity()": 1.5}, actors=8, n_events=400, baseline=0.2, rng=1)
    events.to_frame().to_csv(tmp_path / "log.csv", index=False)
    return tmp_path / "log.csv"
