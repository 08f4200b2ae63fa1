"""Advice on installing names the tool that this Python's packages come from."""

import shlex
import sys
from io import BytesIO

import pytest
from advice import advised

from remgof_r import doctor, installing
from remgof_r.bridge import probe
from remgof_r.files import typed_formats

CONDA = "conda install -c conda-forge "


@pytest.fixture
def python_in(tmp_path, monkeypatch):
    """Make this Python look like conda's, like a venv on top of it, or like neither."""
    conda, venv = tmp_path / "my env", tmp_path / ".venv"
    (conda / "conda-meta").mkdir(parents=True)
    venv.mkdir()
    monkeypatch.setenv("CONDA_PREFIX", str(conda))

    def place(kind):
        sees = str(kind == "scripts").lower()
        (venv / "pyvenv.cfg").write_text(f"home = x\ninclude-system-site-packages = {sees}\n")
        monkeypatch.setattr(sys, "prefix", str(conda if kind == "conda" else venv))
        monkeypatch.setattr(sys, "base_prefix", str(tmp_path if kind == "system" else conda))
        return conda

    return place


@pytest.mark.parametrize("kind", ["conda", "scripts", "isolated"])
def test_r_comes_from_conda(python_in, kind):
    python_in(kind)
    assert f"{CONDA}r-base r-mgcv rpy2." in probe.mgcv_remedy()
    assert probe.mgcv_command("1.9-3") == f"{CONDA}r-mgcv=1.9_3"
    assert doctor._blas_advice("/lib/libblas.so.3").endswith(f"{CONDA}'libblas=*=*openblas'")


@pytest.mark.parametrize("kind", ["conda", "scripts", "isolated", "system"])
def test_python_packages_go_where_this_python_finds_them(python_in, monkeypatch, kind):
    python_in(kind)
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    tool = (
        CONDA if kind in ("conda", "scripts") else f"{shlex.quote(sys.executable)} -m pip install "
    )
    spss = BytesIO(b"$FL2@(#)")
    assert advised(lambda: typed_formats.read_typed(spss, list), ": (.*)") == f"{tool}pyreadstat"
    assert probe.Installation("Rscript", "4.4.0", "1.9-3").rpy2_command().startswith(tool)


def test_an_environment_that_is_not_active_is_named(python_in, monkeypatch):
    conda = python_in("scripts")
    monkeypatch.delenv("CONDA_PREFIX")
    assert shlex.split(installing.package_command("x"))[-3:] == ["x", "--prefix", str(conda)]
