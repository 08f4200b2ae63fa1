"""Ctrl-C stops a fit wherever it is, and the next fit works."""

import os
import signal
import threading

import numpy as np
import pytest

import remgof_r as rg
from remgof_r.bridge import session
from remgof_r.engines import gam as engines
from remgof_r.engines.gam import Oracle

FORMULA = "s(u, k=5) + re(g)"
# R sends the signal itself, and would then be busy for long.
BUSY = "tools::pskill(Sys.getpid(), tools::SIGINT); for (i in 1:1e9) sqrt(i)"


@pytest.fixture(autouse=True)
def next_fit_works(data):
    # A test runner in the background may have been told to ignore the signal.
    outer = signal.signal(signal.SIGINT, signal.default_int_handler)
    before = rg.fit(FORMULA, data)
    yield
    assert signal.signal(signal.SIGINT, outer) is signal.default_int_handler
    np.testing.assert_array_equal(rg.fit(FORMULA, data).coef, before.coef)


def test_in_r(in_r, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        in_r(BUSY + "; file.create(x)", x=str(tmp_path / "finished"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("owner", "name"), [(Oracle, "__call__"), (engines, "warm_start")])
def test_in_python(data, owner, name):
    steps = []

    def interrupted(*_):
        steps.append("began")
        signal.raise_signal(signal.SIGINT)
        steps.append("went on")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, interrupted)
        with pytest.raises(KeyboardInterrupt):
            rg.fit(FORMULA, data)
    assert steps == ["began"]


@pytest.mark.parametrize("copier", ["to_r", "from_r"])
@pytest.mark.parametrize("in_callback", [False, True])
def test_while_values_are_copied(in_r, copier, in_callback):
    # Copying runs R code and R's garbage collector; an interrupt seen there ended the process.
    copy, finished = getattr(session, copier), []

    def interrupted(rinterface, value):
        if in_callback == isinstance(value, float | rinterface.FloatSexpVector):
            signal.raise_signal(signal.SIGINT)
            rinterface.evalr("for (i in 1:1e5) i; gc()")
            finished.append(True)
        return copy(rinterface, value)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(session, copier, interrupted)
        with pytest.raises(KeyboardInterrupt):
            in_r("list(y = callback('a', 1))", lambda *_: 0.0)
    assert finished


@pytest.mark.parametrize("engine", ["structured", "binomial"])
def test_at_any_moment_inside_gam(data, engine):
    def interrupted(name, *arguments, **options):
        if name.startswith("fit_"):
            threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
            while True:
                session.call(name, *arguments, **options)
        return session.call(name, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(engines, "call", interrupted)
        for delay in np.linspace(0.01, 0.06, 8):  # noqa: B007
            with pytest.raises(KeyboardInterrupt):
                rg.fit(FORMULA, data, engine=engine)


def test_the_user_s_own_handler_decides(in_r):
    calls = []
    signal.signal(signal.SIGINT, lambda *_: calls.append("noted"))
    try:
        answer = in_r(BUSY.replace("1e9", "1e5") + "; list(y = 1)")
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    assert (answer.value["y"], calls) == (1, ["noted"])
