"""Whatever is missing, the message names the command that fixes it."""

import subprocess
import sys

import pytest
from subprocesses import run_python

import remgof_r as rg
from remgof_r.bridge import probe, session

INSTALL = "conda install -c conda-forge r-base r-mgcv rpy2"


@pytest.fixture
def r_says(tmp_path, monkeypatch):
    """A conda environment without R, in which R has not started, with a mock Rscript or none."""
    (tmp_path / "conda-meta").mkdir()
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    monkeypatch.setenv("CONDA_PREFIX", str(tmp_path))
    monkeypatch.setattr(session, "_session", None)
    monkeypatch.setitem(sys.modules, "rpy2.rinterface", None)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("R_HOME", raising=False)

    def install(script):
        (tmp_path / "Rscript").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "Rscript").chmod(0o755)

    return install


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        (None, "R was not found on the PATH"),
        ("echo libR.so is gone >&2; exit 127", "R does not start.*libR.so is gone"),
        ("echo remgof 4.2.2 none /R", "R 4.2.2 is installed, but its package mgcv is not"),
    ],
)
def test_a_fit_without_r_or_mgcv(r_says, data, script, cause):
    if script:
        r_says(script)
    with pytest.raises(rg.RError, match=f"{cause}.*{INSTALL}"):
        rg.fit("s(u)", data)


def test_r_home_without_an_r(r_says, monkeypatch, tmp_path):
    monkeypatch.setenv("R_HOME", str(tmp_path))
    with pytest.raises(rg.RError, match="there is no R in that folder. Unset R_HOME"):
        probe.probe()


def test_debian_gets_its_own_command(r_says, monkeypatch):
    monkeypatch.setattr(probe, "in_conda", lambda: False)
    monkeypatch.setattr(
        probe.shutil, "which", lambda name, **_: name if name == "apt-get" else None
    )
    with pytest.raises(rg.RError, match="sudo apt-get install r-base-core r-cran-mgcv"):
        probe.probe()


@pytest.mark.parametrize(
    ("r", "pins"),
    [("4.2.2", "'rpy2>=3.6.2,<3.6.7' 'rpy2-rinterface<3.6.6'"), ("4.6.0", "'rpy2>=3.6.7'")],
)
def test_an_rpy2_that_does_not_fit_this_r(r_says, monkeypatch, tmp_path, r, pins):
    r_says(f"echo remgof {r} 1.9-3 /R")
    (tmp_path / "rpy2.py").write_text("raise ImportError('undefined symbol: R_getVar')")
    monkeypatch.setattr(probe, "in_conda", lambda: False)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "rpy2", None)
    del sys.modules["rpy2"]
    with pytest.raises(rg.RError, match=f"R {r}.*R_getVar.*-m pip install .*{pins}$"):
        session.start_r()


def test_an_mgcv_that_is_there_but_does_not_load(tmp_path):
    source = tmp_path / "source"
    (source / "R").mkdir(parents=True)
    (source / "DESCRIPTION").write_text("Package: mgcv\nVersion: 9.9-9\n")
    (source / "NAMESPACE").write_text("")
    (source / "R" / "load.R").write_text(".onLoad <- function(...) stop('built for another R')\n")
    command = ["R", "CMD", "INSTALL", "--no-test-load", "-l", str(tmp_path), str(source)]
    subprocess.run(command, check=True, capture_output=True)
    profile = tmp_path / "profile.R"
    profile.write_text(f".libPaths({str(tmp_path)!r})\n")
    code = "from remgof_r.bridge.session import r_versions; r_versions()"
    done = run_python(code, check=False, REMGOF_R_PROFILE=1, R_PROFILE_USER=profile)
    message = done.stderr.rpartition("RError: ")[2]
    assert message.startswith("R cannot load its package mgcv. To install it: ")
    assert probe.install_command() in message
    assert "built for another R" in message
