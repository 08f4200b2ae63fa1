"""Check the installed R in a subprocess: if the embedded R fails to start, Python exits."""

import os
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from remgof_r.bridge.versions import rpy2_requirements
from remgof_r.errors import RError
from remgof_r.installing import conda_command, in_conda, is_isolated, pip_command

_REPORT = (
    "cat('\\nremgof', as.character(getRversion()), "
    "tryCatch(utils::packageDescription('mgcv')$Version, condition = function(e) 'none'), '\\n')"
)


@dataclass(frozen=True)
class Installation:
    """An R that starts and has mgcv."""

    rscript: str
    r: str
    mgcv: str

    def rpy2_command(self) -> str:
        """The command that installs a version of rpy2 that works with this R."""
        if in_conda() and not is_isolated():
            return conda_command("rpy2")
        major, minor = map(int, self.r.split(".")[:2])
        options = ["--force-reinstall", "--no-cache-dir", *rpy2_requirements((major, minor))]
        return pip_command(*options)


def wants_profile() -> bool:
    """Whether the user asked for .Rprofile to be read, as renv needs."""
    return os.environ.get("REMGOF_R_PROFILE", "") not in ("", "0")


def r_options() -> list[str]:
    """The options that keep the user's workspace and profile out of R."""
    return ["--no-restore"] if wants_profile() else ["--no-restore", "--no-init-file"]


def install_command() -> str:
    """The command that installs R and mgcv here."""
    if in_conda():
        return conda_command("r-base", "r-mgcv", "rpy2")
    if shutil.which("apt-get") or Path("/etc/debian_version").exists():
        return "sudo apt-get install r-base-core r-cran-mgcv libopenblas0-pthread"
    return "install R 4.2 or later, which comes with mgcv, and put Rscript on the PATH"


def mgcv_remedy() -> str:
    """What to do about an mgcv that is missing or does not load."""
    return (
        f"To install it: {install_command()}. For an R from elsewhere: "
        "install.packages('mgcv') in that R. If .Rprofile sets the library path, as renv does, "
        "set REMGOF_R_PROFILE=1."
    )


def mgcv_command(version: str) -> str:
    """How to install one version of mgcv."""
    if in_conda():
        return conda_command(f"r-mgcv={version.replace('-', '_')}")
    return f"in R, install.packages('remotes'); remotes::install_version('mgcv', '{version}')"


def probe() -> Installation:
    """Run R once in a subprocess, and raise an `RError` with the remedy if it is unusable."""
    rscript = _find_rscript()
    try:
        run = subprocess.run(
            [rscript, *r_options(), "--default-packages=base", "-e", _REPORT],
            capture_output=True, text=True, errors="replace", stdin=subprocess.DEVNULL,
            timeout=120, check=False,
        )  # fmt: skip
        report = re.search(r"^remgof (\S+) (\S+)", run.stdout, re.MULTILINE)
        output = run.stderr
    except (OSError, subprocess.TimeoutExpired) as error:
        report = None
        output = str(error)
    if report is None:
        raise RError(
            f"R does not start: {rscript} said {output.strip()[-500:]!r}. "
            f"To reinstall it: {install_command()}"
        )
    if report[2] == "none":
        raise RError(f"R {report[1]} is installed, but its package mgcv is not. {mgcv_remedy()}")
    return Installation(rscript, report[1], report[2])


def _find_rscript() -> str:
    if home := os.environ.get("R_HOME"):
        if rscript := shutil.which("Rscript", path=Path(home) / "bin"):
            return rscript
        raise RError(
            f"R was not found: R_HOME is {home!r}, but there is no R in that folder. Unset R_HOME, "
            f"or set it to what `R RHOME` prints. To install R: {install_command()}"
        )
    if rscript := shutil.which("Rscript"):
        return rscript
    raise RError(
        "R was not found on the PATH, and models are fitted by its package mgcv. "
        f"To install both: {install_command()}. For an R that is installed elsewhere, set R_HOME."
    )
