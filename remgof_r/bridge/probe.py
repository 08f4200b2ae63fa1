"""Check the installed R in a subprocess: if the embedded R fails to start, Python exits."""

import os
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from remgof_r.bridge.versions import rpy2_requirements
from remgof_r.errors import RError
from remgof_r.installing import conda_command, conda_r_home, in_conda, is_isolated, pip_command

# A profile may have set options that change how a version is printed, or have masked functions.
_REPORT = (
    "base::evalq(envir = base::baseenv(), {options(scipen = 0, warn = 0, encoding = 'native.enc'); "
    "cat('\\nremgof', as.character(getRversion()), "
    "tryCatch(utils::packageDescription('mgcv')$Version, error = function(e) 'none'), "
    "paste0(R.home(), '\\n'))})"
)


@dataclass(frozen=True)
class Installation:
    """An R that starts and has mgcv."""

    rscript: str
    r: str
    mgcv: str
    home: str  # as R spells it: R prints a warning if R_HOME reaches it through a link

    def rpy2_command(self) -> str:
        """The command that installs a version of rpy2 that works with this R."""
        if in_conda() and not is_isolated():
            return conda_command("rpy2")
        major, minor = map(int, self.r.split(".")[:2])
        options = ["--force-reinstall", "--no-cache-dir", *rpy2_requirements((major, minor))]
        # In ABI mode pip needs no R, which it would not find in an environment that is not active.
        mode = "RPY2_CFFI_MODE=ABI " if in_conda() else ""
        return mode + pip_command(*options)


def wants_profile() -> bool:
    """Whether the user asked for .Rprofile to be read, as renv needs."""
    return os.environ.get("REMGOF_R_PROFILE", "") not in ("", "0")


def r_options() -> list[str]:
    """The options that keep the user's workspace and profile out of R."""
    return ["--no-restore"] if wants_profile() else ["--no-restore", "--no-init-file"]


def r_variables() -> dict[str, str]:
    """The environment variables to set while R starts, here or in a subprocess."""
    variables = {}
    if not wants_profile():
        variables["R_PROFILE_USER"] = os.devnull  # rpy2 runs Rscript without our options
    if home := conda_r_home():
        variables["R_HOME"] = str(home)
        # The environment's packages come first: other libraries may be compiled for another R.
        libraries = [str(home / "library"), os.environ.get("R_LIBS")]
        variables["R_LIBS"] = os.pathsep.join(filter(None, libraries))
    return variables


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
    variables = os.environ | r_variables()
    rscript = _find_rscript(variables.get("R_HOME"))
    try:
        run = subprocess.run(
            [rscript, *r_options(), "--default-packages=base", "-e", _REPORT],
            capture_output=True, text=True, errors="surrogateescape", stdin=subprocess.DEVNULL,
            env=variables, timeout=120, check=False,
        )  # fmt: skip
        report = re.search(r"^remgof (\S+) (\S+) (.+)", run.stdout, re.MULTILINE)
        output = run.stderr
    except (OSError, subprocess.TimeoutExpired) as error:
        report = None
        output = str(error)
    if report is None:
        raise RError(
            f"R does not start: {rscript} said {output.strip()[-500:]!r}. "
            f"If the disk is full, free some space. To reinstall R: {install_command()}"
        )
    if report[2] == "none":
        raise RError(f"R {report[1]} is installed, but its package mgcv is not. {mgcv_remedy()}")
    return Installation(rscript, report[1], report[2], report[3])


def _find_rscript(home: str | None) -> str:
    if home:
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
