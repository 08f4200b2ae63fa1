"""A worker that Dask started reuses freed memory during a task, and only then."""

import os
import platform
import subprocess
import sys

import pytest

from remgof_r.likelihood.allocator import reusing_memory

COUNT_PAGES = """
import resource
import numpy as np
from remgof_r.likelihood.allocator import reusing_memory

def new_pages():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        np.ones(250_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

with reusing_memory():
    inside = new_pages()
print(inside, new_pages())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators are left alone")
def test_pages_are_requested_once_inside_the_block_and_each_time_after_it():
    env = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    output = subprocess.check_output([sys.executable, "-c", COUNT_PAGES], env=env)
    inside, after = map(int, output.split())
    assert 10 * inside < after


@pytest.mark.parametrize("setting", [None, "0x10000"])
def test_an_allocator_whose_settings_cannot_be_restored_is_left_alone(monkeypatch, setting):
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    if setting:
        monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", setting)
    opened = []
    monkeypatch.setattr("ctypes.CDLL", opened.append)
    with reusing_memory():
        assert not opened
