"""Run Python code in a fresh process, for what a process can do only once, such as starting R."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

_TESTS = Path(__file__).parent


def run_python(code, *, cwd=None, check=True, **variables):
    """Run `code` with these environment variables; None removes one."""
    folders = [str(_TESTS), variables.pop("PYTHONPATH", None), os.environ.get("PYTHONPATH")]
    path = os.pathsep.join(filter(None, folders))
    environment = os.environ | {"PYTHONPATH": path, "R_HOME": None} | variables
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env={name: str(value) for name, value in environment.items() if value is not None},
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=300,
        check=False,
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done
