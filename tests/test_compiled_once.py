"""Kernels are compiled once, and again whenever their sources change."""

import os
import re
import shutil
from pathlib import Path

import pytest
from subprocesses import run_python

from remgof_r import compiled

WORK = """
import warnings
from numba.core import event
import remgof_r as rg

warnings.simplefilter("ignore", rg.RemgofWarning)
with event.install_recorder("numba:compile") as recorder:
    events = rg.simulate({"reciprocity()": 1.0}, actors=8, n_events=400, rng=1)
    formula = "s(reciprocity()) + transitive_closure() + repetition(form='count') + re(sender)"
    for controls in (1, 3):
        fit = rg.fit(formula, rg.sample(events, controls=controls, rng=2))
        rg.gof(fit, null="bridge")
        rg.gof(fit, null="resample", n_resamples=19, rng=3)
print(sorted({found.data["dispatcher"].py_func.__name__ for _, found in recorder.buffer}))
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing():
    for _ in range(2):
        done = run_python(WORK)
    assert done.stdout.strip() == "[]"


# A small package with its own copy of compiled.py. Each digit of `total(1)` comes from one file.
TOY = {
    "__init__.py": "",
    "constants.py": "TENS = 10",
    "inner/__init__.py": "",
    "inner/helpers.py": """
from toy.compiled import helper
from toy.constants import TENS

@helper
def add(x):
    return x * 1 + TENS
""",
    "loops.py": """
from toy.compiled import kernel
from toy.inner.helpers import add

@kernel
def total(x):
    return add(x)
""",
}


@pytest.fixture
def toy(tmp_path):
    package = tmp_path / "toy"
    for name, source in TOY.items():
        (package / name).parent.mkdir(parents=True, exist_ok=True)
        (package / name).write_text(source)
    shutil.copy(compiled.__file__, package)
    return package


def run_toy(toy, code, **variables):
    home = toy.parent / "home"
    defaults = dict.fromkeys(["NUMBA_CACHE_DIR", "PYTHONDONTWRITEBYTECODE", "PYTHONPYCACHEPREFIX"])
    defaults |= {"HOME": home, "XDG_CACHE_HOME": home / ".cache", "PYTHONWARNINGS": "error"}
    return run_python(code, cwd=toy.parent, **defaults | variables).stdout.strip()


def total(toy, **variables):
    """The kernel's result in a new process, and whether the kernel came from the cache."""
    code = "from toy.loops import total; print(total(1), len(total.stats.cache_hits))"
    value, hits = run_toy(toy, code, **variables).split()
    return int(value), "cached" if int(hits) else "compiled"


def change(path, digit):
    """Replace the first 1 in a file. Python notices an edit in the same second by the new size."""
    path.write_text(path.read_text().replace("1", digit, 1) + "\n")


def cache_files(folder):
    return list(folder.rglob("*.nb[ic]"))


@pytest.mark.slow
def test_a_change_to_any_source_takes_effect_and_replaces_the_old_files(toy):
    assert total(toy) == (11, "compiled")
    for name, expected in {"inner/helpers.py": 12, "constants.py": 22}.items():
        change(toy / name, "2")
        assert total(toy) == (expected, "compiled")
    assert total(toy) == (22, "cached")
    assert len(cache_files(toy)) == 2


def test_the_cache_is_in_numba_cache_dir_and_does_not_depend_on_the_times_of_other_files(
    toy, tmp_path
):
    folder = tmp_path / "chosen"
    assert total(toy, NUMBA_CACHE_DIR=folder) == (11, "compiled")
    os.utime(toy / "constants.py", (1e9, 1e9))
    assert total(toy, NUMBA_CACHE_DIR=folder) == (11, "cached")
    assert len(cache_files(folder)) == 2
    assert not cache_files(toy)


@pytest.mark.slow
def test_a_process_that_started_before_an_update_does_not_cache_old_code_for_new_ones(toy):
    code = """
        from pathlib import Path
        from toy.loops import total
        Path("toy/constants.py").write_text("TENS = 20\\n")
        print(total(1))
    """
    assert run_toy(toy, code) == "11"
    assert total(toy) == (21, "compiled")


@pytest.mark.slow
@pytest.mark.parametrize("room", [0, 3_000])  # the second is enough for the index alone
def test_kernels_run_on_a_full_disk_and_are_cached_later(toy, room):
    code = f"""
        from full_disk import room_for
        from toy.loops import total
        with room_for({room}):
            print(total(1))
    """
    assert run_toy(toy, code) == "11"
    assert not cache_files(toy)
    assert [total(toy), total(toy)] == [(11, "compiled"), (11, "cached")]


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "share"), [("nbi", 0), ("nbi", 0.5), ("nbc", 0.5)])
def test_a_cache_file_that_was_cut_short_is_replaced(toy, suffix, share):
    total(toy)
    (path,) = toy.rglob(f"*.{suffix}")
    os.truncate(path, int(share * path.stat().st_size))
    assert [total(toy), total(toy)] == [(11, "compiled"), (11, "cached")]


def test_kernels_run_where_no_folder_is_writable(toy, tmp_path):
    # Permissions do not stop root. A file in the place of each cache folder stops every user.
    for path in (toy / "__pycache__", tmp_path / "home"):
        path.touch()
    assert total(toy) == (11, "compiled")
    assert not cache_files(tmp_path)


@pytest.mark.slow
def test_the_settings_of_numba_are_unchanged_and_compiling_can_be_turned_off(toy):
    code = """
        from numba import config
        before = dict(vars(config))
        from toy.loops import total
        print(total(1), vars(config) == before)
    """
    assert run_toy(toy, code) == "11 True"
    assert run_toy(toy, code, NUMBA_DISABLE_JIT=1) == "11 True"


@pytest.mark.parametrize("decorator", ["matrix_kernel", "row_kernel"])
def test_ctrl_c_in_a_kernel_that_returns_several_arrays(toy, decorator):
    (toy / "slow.py").write_text(f"""
import numpy as np
from toy.compiled import {decorator}

@{decorator}
def roots(count):
    one = np.zeros(1)
    for i in range(count):
        one[0] = np.sqrt(one[0] + i)
    return one, np.ones(1)
""")
    code = """
        import signal, threading
        from toy.slow import roots
        signal.signal(signal.SIGINT, signal.default_int_handler)
        roots(1)
        try:
            threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
            while True:
                roots(10**7)
        except BaseException as error:
            print(type(error).__name__)
    """
    assert run_toy(toy, code) == "KeyboardInterrupt"


def test_only_one_module_uses_numba():
    package = Path(compiled.__file__).parent
    direct_use = re.compile(r"^\s*(from|import) numba\b|\bnjit\b|\bcache=True", re.MULTILINE)
    users = [path for path in package.rglob("*.py") if direct_use.search(path.read_text("utf-8"))]
    assert users == [package / "compiled.py"], "Use the decorators of remgof_r/compiled.py."
