"""Every process collects the same tests; pytest-xdist runs none if its workers disagree."""

from pathlib import Path

import pytest
from subprocesses import run_python

COLLECT = (
    "import sys, pytest; sys.exit(pytest.main(['--collect-only', '-q', '-pno:cacheprovider']))"
)


def collected(hash_seed):
    done = run_python(COLLECT, cwd=Path(__file__).parent.parent, PYTHONHASHSEED=hash_seed)
    return [line for line in done.stdout.splitlines() if "::" in line]


@pytest.mark.slow
def test_names_and_order_depend_on_neither_the_clock_nor_the_hash_seed():
    # Collecting takes seconds, so a time stamp in a parameter differs between the two.
    first, second = collected(1), collected(2)
    assert any(name.startswith("tests/test_collection.py::") for name in first)
    assert first == second
