"""The line of progress, and the notice that the kernels are being compiled."""

import io
import sys
import threading
import warnings

import pytest
from subprocesses import run_python

import remgof_r as rg
from remgof_r import progress
from remgof_r.errors import warn
from remgof_r.fitting import rounds


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.fixture(scope="module")
def data():
    events = rg.simulate({"reciprocity()": 2.0}, actors=10, n_events=200, rng=1)
    return rg.sample(events, design="adaptive", rng=1)


def shown(monkeypatch, stream, data, **options):
    """Fit, and hold the second round until a line has been drawn, if a thread draws one."""
    threads, design_on, calls = threading.active_count(), rounds.design_on, []

    def held(*arguments):
        calls.append(1)
        while len(calls) == 2 and threading.active_count() > threads:
            if "round 2" in stream.getvalue():
                break
            threading.Event().wait(0.01)
        return design_on(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(progress, "DELAY", 0)
        patch.setattr(rounds, "design_on", held)
        patch.setattr(sys, "stderr", stream)
        rg.fit("reciprocity()", data, **options)
    return stream.getvalue()


@pytest.fixture(autouse=True)
def as_the_users_process(monkeypatch):
    monkeypatch.setattr(progress, "parent_process", lambda: None)


@pytest.mark.parametrize("kind", [Terminal, Notebook])
def test_a_terminal_and_a_notebook_get_a_line_that_is_cleared(monkeypatch, data, kind):
    text = shown(monkeypatch, kind(), data)
    assert "\rFitting, round 2 [00:0" in text
    assert "\n" not in text
    assert text.endswith(" \r")


def test_a_pipe_gets_a_line_only_if_asked_and_a_terminal_can_refuse_it(monkeypatch, data):
    assert shown(monkeypatch, io.StringIO(), data) == ""
    assert shown(monkeypatch, Terminal(), data, progress=False) == ""
    assert "round 2" in shown(monkeypatch, io.StringIO(), data, progress=True)


def test_an_interrupted_message_does_not_block_the_next_line(monkeypatch, data):
    @progress.with_progress("Working")
    def interrupted(**options):
        with progress.without_line():
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted(progress=True)
    assert "round 2" in shown(monkeypatch, Terminal(), data)


def test_a_warning_starts_on_a_cleared_line(monkeypatch):
    stream = Terminal()
    monkeypatch.setattr(sys, "stderr", stream)

    @progress.with_progress("Working")
    def work(progress):
        while "Working" not in stream.getvalue():
            threading.Event().wait(0.01)
        warn("careful")

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda message, *_: print(message, file=stream)
        work(progress=True)
    assert " \rcareful\n" in stream.getvalue()


def test_quick_work_and_its_errors_leave_no_line_and_no_thread(monkeypatch, data):
    monkeypatch.setattr(progress, "DELAY", 3600)
    monkeypatch.setattr(sys, "stderr", Terminal())
    threads = threading.active_count()
    rg.gof(rg.fit("reciprocity()", data))
    with pytest.raises(rg.FormulaError):
        rg.fit("unknown", data)
    assert (sys.stderr.getvalue(), threading.active_count()) == ("", threads)


@pytest.mark.slow
def test_only_the_first_run_says_that_it_compiles(tmp_path):
    code = """
        import numpy as np
        from remgof_r.design.kernels import probabilities
        probabilities(np.zeros(2), np.arange(3))
    """
    first, second = (run_python(code, NUMBA_CACHE_DIR=tmp_path).stderr for _ in range(2))
    assert (first.count("is compiling"), second) == (1, "")
