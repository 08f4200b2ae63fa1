"""The conda environment of this Python, and the commands that install something for it.

The build hook loads this file by its path, so it imports nothing from the package.
"""

import os
import re
import shlex
import shutil
import sys
from pathlib import Path


def in_conda() -> bool:
    """Whether this Python is conda's, or runs in a virtual environment made from conda's."""
    return _conda_folder() is not None


def conda_r_home() -> Path | None:
    """The home of the R in this Python's conda environment, active or not; None if it has no R."""
    folder = _conda_folder()
    if folder is None:
        return None
    home = folder / "lib" / "R"
    return home if shutil.which("Rscript", path=home / "bin") else None


def conda_command(*packages: str) -> str:
    """The conda command for these packages. It names the environment unless that is active."""
    words = ["conda", "install", "-c", "conda-forge", *packages]
    folder = _conda_folder()
    active = os.environ.get("CONDA_PREFIX")
    if folder is not None and not (active and Path(active).resolve() == folder.resolve()):
        words += ["--prefix", str(folder)]
    return shlex.join(words)


def pip_command(*arguments: str) -> str:
    """The pip command for this Python; a plain `pip` may belong to another."""
    return shlex.join([sys.executable, "-m", "pip", "install", *arguments])


def package_command(name: str, *pip_options: str, conda_name: str | None = None) -> str:
    """The command that installs a Python package, so that this Python finds it."""
    if in_conda() and not is_isolated():
        return conda_command(conda_name or name)
    return pip_command(*pip_options, name)


def is_isolated() -> bool:
    """Whether this is a virtual environment that does not see the packages of its conda."""
    folder = _conda_folder()
    if folder is None or folder == Path(sys.prefix):
        return False
    settings = Path(sys.prefix, "pyvenv.cfg")
    text = settings.read_text(encoding="utf-8", errors="replace") if settings.is_file() else ""
    return re.search(r"(?im)^include-system-site-packages *= *false", text) is not None


def _conda_folder() -> Path | None:
    folders = (Path(sys.prefix), Path(sys.base_prefix))
    return next((folder for folder in folders if (folder / "conda-meta").is_dir()), None)
