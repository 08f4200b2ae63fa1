"""Values, warnings and errors on their way between R and Python."""

import gc
import multiprocessing
import threading
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from synthetic import long_table, table_of

import remgof_r as rg
from remgof_r.bridge import session
from remgof_r.engines.gam import Oracle

FORMULA = "x + s(u, k=4)"


def test_values_cross_exactly_and_outlive_r_s_garbage(in_r):
    matrix = np.random.default_rng(0).normal(size=(3, 4))
    sent = {"matrix": matrix[:, ::2], "large": np.array([2**53 - 1]), "odd": (np.nan, -np.inf)}
    answer = in_r("c(x, list(turned = t(x$matrix), none = numeric()))", x=sent).value
    in_r("for (i in 1:3) { gc(); lapply(1:5000, function(j) rep(-1, 6)) }; list()")
    for name, expected in (sent | {"turned": matrix[:, ::2].T, "none": []}).items():
        np.testing.assert_array_equal(answer[name], expected)


def test_warnings_are_returned_once_each_and_not_printed(in_r, capfd, caplog):
    answer = in_r("warning('one'); warning('one'); warning('two'); list()")
    assert answer.warnings == ["one", "two"]
    assert (*capfd.readouterr(), caplog.text) == ("", "", "")


@pytest.mark.parametrize(
    ("body", "message"),
    [("stop('on purpose')", "on purpose"), ("f <- function() f(); f()", "nested too|stack")],
)
def test_an_error_in_r_is_an_exception(in_r, body, message):
    with pytest.raises(rg.RError, match=message):
        in_r(body)
    assert in_r("list(y = x + 1)", x=1).value["y"] == 2


def test_an_error_in_a_callback_arrives_as_itself(data, monkeypatch):
    def fail(*_):
        raise ZeroDivisionError("in the likelihood")

    before = rg.fit(FORMULA, data)
    with monkeypatch.context() as patch:
        patch.setattr(Oracle, "__call__", fail)
        with pytest.raises(ZeroDivisionError, match="in the likelihood"):
            rg.fit(FORMULA, data)
    np.testing.assert_array_equal(rg.fit(FORMULA, data).coef, before.coef)


def test_r_cannot_swallow_a_callback_s_error(in_r):
    with pytest.raises(ZeroDivisionError):
        in_r("repeat try(callback('a', 1), silent = TRUE)", lambda *_: 1 / 0)


def test_a_callback_may_call_r(in_r):
    def callback(_, values):
        session.call("collect_garbage")
        return values + 1

    assert in_r("list(y = callback('a', callback('a', 1)))", callback).value["y"] == 3


def test_threads_take_turns():
    tables = [table_of(long_table(100, rng=seed)) for seed in range(4)]
    together = threading.Barrier(4)

    def work(table):
        together.wait()
        return rg.fit(FORMULA, table).coef

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(work, tables))
    np.testing.assert_allclose(found, [rg.fit(FORMULA, table).coef for table in tables], atol=1e-12)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_is_told_to_spawn_even_while_a_thread_is_in_r(data):
    before, taken, done = rg.fit(FORMULA, data), threading.Event(), threading.Event()

    def occupy():
        with session._exclusive():
            taken.set()
            done.wait()

    threading.Thread(target=occupy).start()
    taken.wait()
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            with pytest.raises(rg.RError, match="forked.*spawn"):
                pool.submit(rg.fit, FORMULA, data).result()
            assert pool.submit(rg.gof, before).result().p_value == rg.gof(before).p_value
    finally:
        done.set()
    np.testing.assert_array_equal(rg.fit(FORMULA, data).coef, before.coef)


@pytest.mark.slow
def test_200_fits_leave_nothing_behind(in_r):
    data = table_of(long_table(600))

    def held():
        gc.collect()
        cells = in_r("gc(); list(used = gc()[, 1])").value["used"]
        return np.array([cells @ [56, 8], tracemalloc.get_traced_memory()[0]])

    def fit_often(count):
        for _ in range(count):
            rg.fit("re(c)", data)

    fit_often(10)
    in_r_before = held()[0]
    fit_often(170)
    tracemalloc.start()  # too slow to be left on throughout
    try:
        fit_often(5)
        in_python_before = held()[1]
        fit_often(25)
        in_r_after, in_python_after = held()
    finally:
        tracemalloc.stop()
    assert (in_r_after - in_r_before) / 200 < 1200
    # Less than one number an event. The caches of Python and pandas, which are bounded, are
    # still filling at about 2 kB a fit.
    assert (in_python_after - in_python_before) / 25 < 8 * len(data)


def test_an_error_in_a_callback_is_not_also_printed(in_r, capfd, caplog):
    with pytest.raises(ZeroDivisionError):
        in_r("asking(callback)('a', 1)", lambda *_: 1 / 0)
    assert (capfd.readouterr().err, caplog.text) == ("", "")
