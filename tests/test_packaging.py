"""What gets built, and whether the files that describe it agree."""

import email
import os
import re
import runpy
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement

import remgof_r
from remgof_r.bridge.probe import probe
from remgof_r.bridge.versions import rpy2_requirements
from remgof_r.installing import conda_r_home

ROOT = Path(__file__).parents[1]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
DEPENDENCIES = PYPROJECT["tool"]["remgof"]["dependencies"]
RECIPE = yaml.safe_load((ROOT / "recipe" / "recipe.yaml").read_text(encoding="utf-8"))


def parsed(requirements):
    return {Requirement(text) for text in requirements}


def mock_r(folder, version):
    """Make an R_HOME whose R only tells its version."""
    program = folder / "bin" / "R"
    program.parent.mkdir(parents=True)
    program.write_text(f"#!/bin/sh\necho 'WARNING: noise 1.2'\necho 'R version {version} (date)'\n")
    program.chmod(0o755)
    return str(folder)


def test_r_and_mgcv_are_installed():
    assert shutil.which("Rscript"), "The tests need R: scripts/test installs it."
    done = subprocess.run(["Rscript", "-e", "library(mgcv)"], capture_output=True, check=False)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("r", "allowed"),
    [
        ((4, 2), ["3.6.2", "3.6.6"]),
        ((4, 4), ["3.6.2", "3.6.6"]),
        ((4, 5), ["3.6.2", "3.6.6", "3.6.7"]),
        ((4, 6), ["3.6.7"]),
        ((5, 0), ["3.6.7"]),
        (None, ["3.6.2", "3.6.6", "3.6.7"]),
    ],
)
def test_rpy2_fits_r(r, allowed):
    ranges = {item.name: item.specifier for item in parsed(rpy2_requirements(r))}
    assert list(ranges["rpy2"].filter(["3.5.17", "3.6.2", "3.6.6", "3.6.7"])) == allowed
    if "3.6.7" not in allowed:
        assert list(ranges["rpy2-rinterface"].filter(["3.6.5", "3.6.6"])) == ["3.6.5"]


@pytest.mark.parametrize(
    ("version", "portable", "r"),
    [("4.2.2", "", (4, 2)), ("4.10.0", "0", (4, 10)), ("4.2.2", "1", None), (None, "", None)],
)
def test_build_hook_asks_r(tmp_path, monkeypatch, version, portable, r):
    monkeypatch.setattr(sys, "prefix", str(tmp_path))  # not conda's
    monkeypatch.setattr(sys, "base_prefix", str(tmp_path))
    monkeypatch.delenv("R_HOME", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.setenv("REMGOF_PORTABLE_WHEEL", portable)
    if version:
        mock_r(tmp_path, version)
    hook = runpy.run_path(str(ROOT / "setup.py"))
    assert hook["requirements"]() == DEPENDENCIES + rpy2_requirements(r)


def test_build_hook_prefers_the_r_of_its_conda_environment(tmp_path, monkeypatch):
    (tmp_path / "conda-meta").mkdir()
    home = Path(mock_r(tmp_path / "lib" / "R", "4.4.3"))
    shutil.copy(home / "bin" / "R", home / "bin" / "Rscript")
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    monkeypatch.setenv("R_HOME", mock_r(tmp_path / "other", "4.6.0"))
    assert runpy.run_path(str(ROOT / "setup.py"))["installed_r_version"]() == (4, 4)


def test_sdist_builds_a_complete_wheel_for_the_r_at_hand(tmp_path):
    def build(kind, source, r_version):
        home = mock_r(tmp_path / r_version, r_version)
        done = subprocess.run(
            [sys.executable, "-m", "build", "--no-isolation", kind, "--outdir", tmp_path, source],
            env=os.environ | {"R_HOME": home, "REMGOF_PORTABLE_WHEEL": ""},
            capture_output=True,
            text=True,
            check=False,
        )
        assert done.returncode == 0, done.stdout + done.stderr

    source = tmp_path / "source"
    for name in ("remgof_r", "r"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    expected = {
        re.sub("^r/", "remgof_r/r/", path.relative_to(source).as_posix())
        for path in source.rglob("*")
        if path.is_file()
    }
    (source / "remgof_r" / "__pycache__").mkdir()
    (source / "remgof_r" / "__pycache__" / "kernel.nbi").touch()
    for name in ("pyproject.toml", "setup.py", "MANIFEST.in", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)

    release = f"remgof_r-{remgof_r.__version__}"
    build("--sdist", source, "4.6.0")
    subprocess.run(["tar", "-xzf", f"{release}.tar.gz"], cwd=tmp_path, check=True)
    build("--wheel", tmp_path / release, "4.2.2")

    with zipfile.ZipFile(tmp_path / f"{release}-py3-none-any.whl") as wheel:
        shipped = {name for name in wheel.namelist() if ".dist-info/" not in name}
        metadata = email.message_from_bytes(wheel.read(f"{release}.dist-info/METADATA"))
        assert b"remgof = remgof_r.cli:main" in wheel.read(f"{release}.dist-info/entry_points.txt")
    assert shipped == expected
    assert any(name.endswith(".R") for name in shipped)
    required = {item for item in parsed(metadata.get_all("Requires-Dist")) if not item.marker}
    # The R of a conda environment comes before R_HOME.
    r = tuple(map(int, probe().r.split(".")[:2])) if conda_r_home() else (4, 2)
    assert required == parsed(DEPENDENCIES + rpy2_requirements(r))


def conda_requirements():
    """What the package needs, under conda's names."""
    python = "python" + PYPROJECT["project"]["requires-python"]
    libraries = {item.replace("matplotlib", "matplotlib-base") for item in DEPENDENCIES}
    # R 4.4 is the last with an rpy2 for Windows. Conda builds each rpy2 for one version of R, so
    # the upper limits that pip needs there are not listed.
    return {python, *libraries, "r-base>=4.4,<4.6", "r-mgcv", *rpy2_requirements((4, 5))}


def test_conda_environment_agrees_with_pyproject():
    environment = yaml.safe_load((ROOT / "environment.yml").read_text(encoding="utf-8"))
    assert set(environment["dependencies"]) == conda_requirements() | {"pip", "r-survival"}
    assert list(environment)[-1] == "dependencies"  # scripts/check-conda appends to them
    assert environment["channels"] == ["conda-forge"]


def test_conda_recipe_requires_what_pyproject_does():
    assert set(RECIPE["requirements"]["run"]) == conda_requirements()
    assert set(PYPROJECT["build-system"]["requires"]) <= set(RECIPE["requirements"]["host"])


def test_conda_recipe_describes_this_release():
    project = PYPROJECT["project"]
    assert RECIPE["package"] == {"name": project["name"], "version": remgof_r.__version__}
    commands = [f"{name} = {function}" for name, function in project["scripts"].items()]
    assert RECIPE["build"]["python"]["entry_points"] == commands
    assert RECIPE["about"]["summary"] == project["description"]
    assert RECIPE["about"]["license"] == project["license"]


def test_development_extra_holds_the_other_extras():
    extras = PYPROJECT["project"]["optional-dependencies"]
    assert {item for extra in extras.values() for item in extra} == set(extras["dev"])


def test_citation_names_this_release():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == remgof_r.__version__
    assert citation["license"] == PYPROJECT["project"]["license"]


def test_import_does_not_start_r():
    code = "import sys, remgof_r; print([name for name in sys.modules if 'rpy2' in name])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
