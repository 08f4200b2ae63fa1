"""Build hook: choose the rpy2 that fits the installed R, which no requirement marker can see.

Set REMGOF_PORTABLE_WHEEL=1 to leave the range open, for a wheel that goes to other machines.
"""

from __future__ import annotations

import os
import re
import runpy
import subprocess
from pathlib import Path
from typing import Any

from hatchling.metadata.plugin.interface import MetadataHookInterface


def installed_r_version() -> tuple[int, int] | None:
    """Ask the R that rpy2 would use (R_HOME, else PATH); `None` if it does not answer."""
    home = os.environ.get("R_HOME")
    command = [str(Path(home, "bin", "R")) if home else "R", "--version"]
    try:
        answer = subprocess.run(command, capture_output=True, check=True, timeout=60)
    except (OSError, subprocess.SubprocessError):
        return None
    text = (answer.stdout + answer.stderr).decode(errors="replace")
    if found := re.search(r"^R version (\d+)\.(\d+)", text, re.MULTILINE):
        return int(found[1]), int(found[2])
    return None


class Dependencies(MetadataHookInterface):
    """Add rpy2 to the dependencies listed in this hook's table in pyproject.toml."""

    def update(self, metadata: dict[str, Any]) -> None:
        """Fill in the dynamic `dependencies` field."""
        versions = runpy.run_path(str(Path(self.root, "remgof_r", "bridge", "versions.py")))
        portable = os.environ.get("REMGOF_PORTABLE_WHEEL", "") not in {"", "0"}
        rpy2 = versions["rpy2_requirements"](None if portable else installed_r_version())
        metadata["dependencies"] = [*self.config["dependencies"], *rpy2]
