"""Build hook: choose the rpy2 that fits the installed R, which no requirement marker can see.

Set REMGOF_PORTABLE_WHEEL=1 to leave the range open, for a wheel that goes to other machines.
"""

from __future__ import annotations

import os
import re
import runpy
import subprocess
import tomllib
from pathlib import Path

from setuptools import find_namespace_packages, setup

ROOT = Path(__file__).parent


def installed_r_version() -> tuple[int, int] | None:
    """Ask the R that fits will use (conda's, R_HOME, PATH); `None` if it does not answer."""
    installing = runpy.run_path(str(ROOT / "remgof_r" / "installing.py"))
    home = installing["conda_r_home"]() or os.environ.get("R_HOME")
    command = [str(Path(home, "bin", "R")) if home else "R", "--version"]
    try:
        answer = subprocess.run(command, capture_output=True, check=True, timeout=60)
    except (OSError, subprocess.SubprocessError):
        return None
    text = (answer.stdout + answer.stderr).decode(errors="replace")
    if found := re.search(r"^R version (\d+)\.(\d+)", text, re.MULTILINE):
        return int(found[1]), int(found[2])
    return None


def requirements() -> list[str]:
    """Return the dependencies listed in pyproject.toml, and rpy2."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    versions = runpy.run_path(str(ROOT / "remgof_r" / "bridge" / "versions.py"))
    portable = os.environ.get("REMGOF_PORTABLE_WHEEL", "") not in {"", "0"}
    rpy2 = versions["rpy2_requirements"](None if portable else installed_r_version())
    return [*project["tool"]["remgof"]["dependencies"], *rpy2]


if __name__ == "__main__":
    setup(
        install_requires=requirements(),
        # The R code lives in r/ and is installed inside the package.
        packages=[*find_namespace_packages(include=["remgof_r", "remgof_r.*"]), "remgof_r.r"],
        package_dir={"remgof_r": "remgof_r", "remgof_r.r": "r"},
    )
