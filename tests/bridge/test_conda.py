"""A Python from a conda environment uses that environment's R, whatever else is set."""

import json
import subprocess
import sys

import numpy as np
import pytest
from subprocesses import run_python

import remgof_r as rg
from remgof_r.bridge.probe import probe


def mock_r(home):
    """Make an R that answers the probe with its own home."""
    (home / "bin").mkdir(parents=True)
    for name in ("R", "Rscript"):
        (home / "bin" / name).write_text(f"#!/bin/sh\necho 'remgof 4.5.0 1.9-4 {home}'\n")
        (home / "bin" / name).chmod(0o755)
    return home


@pytest.fixture
def conda(tmp_path):
    folder = tmp_path / "my env"
    (folder / "conda-meta").mkdir(parents=True)
    (folder / "lib").mkdir()
    return folder


@pytest.fixture
def leftovers(tmp_path):
    """The variables that another environment has left, with an R and an mgcv of its own."""
    other = tmp_path / "other"
    home = mock_r(other / "lib" / "R")
    (other / "conda-meta").mkdir()
    library = home / "library"
    (library / "mgcv").mkdir(parents=True)
    (library / "mgcv" / "DESCRIPTION").write_text("Package: mgcv\nVersion: 0.0-1\n")
    return {
        "CONDA_PREFIX": str(other),
        "PATH": f"{home / 'bin'}:/usr/bin:/bin",
        "R_HOME": str(home),
        "R_LIBS": str(library),
        "R_LIBS_USER": str(library),
    }


@pytest.mark.parametrize("in_venv", [False, True])
@pytest.mark.parametrize("has_r", [False, True])
def test_another_r_is_used_only_if_the_environment_has_none(
    conda, leftovers, monkeypatch, tmp_path, in_venv, has_r
):
    home = conda / "lib" / "R"
    (home / "library").mkdir(parents=True)  # removing R can leave this behind
    expected = mock_r(home) if has_r else leftovers["R_HOME"]
    monkeypatch.setattr(sys, "prefix", str(tmp_path / "venv" if in_venv else conda))
    monkeypatch.setattr(sys, "base_prefix", str(conda))
    for name, value in leftovers.items():
        monkeypatch.setenv(name, value)
    assert probe().home == str(expected)


@pytest.mark.slow
def test_a_fit_ignores_the_leftovers_and_leaves_them_as_they_were(conda, leftovers, data):
    real_home = subprocess.check_output(["R", "RHOME"], text=True).splitlines()[-1]
    (conda / "lib" / "R").symlink_to(real_home)
    code = f"""
        import os, subprocess, sys
        import remgof_r as rg, synthetic
        data = synthetic.table_of(synthetic.long_table(150))
        rg.fit
        sys.prefix = {str(conda)!r}
        before = dict(os.environ)
        print(rg.fit("x + s(u, k=5)", data).coef.tolist())
        assert dict(os.environ) == before
        inherited = subprocess.check_output(["printenv", "R_LIBS"], text=True)
        assert inherited.strip() == before["R_LIBS"]
    """
    done = run_python(code, **leftovers)
    expected = rg.fit("x + s(u, k=5)", data).coef
    np.testing.assert_allclose(json.loads(done.stdout), expected, rtol=0, atol=1e-12)
    assert done.stderr == ""
