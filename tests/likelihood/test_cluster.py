"""Chunks on the workers of a local Dask cluster, also when workers are lost."""

import gc
import os
import pickle
import signal
import sys
import time

import numpy as np
import pytest
from chunked import assert_identical, local_client, results_of
from dense_tests import mixed_fit

import remgof_r as rg
from remgof_r.cli import main
from remgof_r.likelihood import chunks, store

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:The Dask cluster")]


@pytest.fixture(scope="module")
def client():
    with local_client(2) as client:
        yield client


@pytest.fixture(autouse=True)
def short_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "CONTROLS", 250)
    monkeypatch.setattr(store, "_BUNDLE", 2)


def fitted(place, formula="x + z"):
    return rg.fit(formula, mixed_fit("tied").data, store=place)


def processes_of(fit):
    return set(fit.point.each(lambda _: lambda _: os.getpid()))


def test_workers_do_the_work_and_give_the_bits_of_one_process(client):
    formula = "x + c + s(u, k=5) + re(g) + offset(0.1 * w)"
    fit = fitted(client, formula)
    assert processes_of(fit) == set(client.run(os.getpid).values())
    assert_identical(results_of(fit), results_of(fitted("memory", formula)))
    assert not any(client.run(lambda: "rpy2" in sys.modules).values())
    assert processes_of(pickle.loads(pickle.dumps(fit))) == {os.getpid()}


def test_a_worker_killed_during_a_fit(client, monkeypatch):
    expected, run, passes = fitted("memory"), store.OnCluster.run, []
    victim = min(client.run(os.getpid).values())

    def killing(self, tasks):
        passes.append(None)
        if len(passes) == 3:
            os.kill(victim, signal.SIGKILL)
        return run(self, tasks)

    monkeypatch.setattr(store.OnCluster, "run", killing)
    with pytest.warns(rg.RemgofWarning, match="The Dask cluster failed.* send the chunks again"):
        fit = fitted(client)
    assert (fit.coef.tolist(), fit.aic) == (expected.coef.tolist(), expected.aic)
    assert os.getpid() not in processes_of(fit)
    client.wait_for_workers(2, timeout=60)  # the other tests need the new worker


def test_an_error_of_the_task_is_raised_as_it_is(client):
    with pytest.raises(ZeroDivisionError):
        list(fitted(client).point.each(lambda _: lambda _: 1 / 0))


def test_workers_with_another_version_are_not_used(client, monkeypatch):
    monkeypatch.setattr(store, "__version__", "0.0.1")
    with pytest.warns(rg.RemgofWarning, match="and the client 0.0.1") as caught:
        fit = fitted(client)
    assert ["no longer uses" in str(x.message) for x in caught] == [False, False, True]
    assert fit.aic == fitted("memory").aic


def test_a_fit_outlives_its_workers_and_its_client():
    def p_value(fit):
        return rg.gof(fit, null="resample", n_resamples=99, rng=1).tidy()["statistic"].tolist()

    expected = p_value(fitted("memory"))
    with local_client(1, threads=2) as client:
        fit, other = fitted(client), fitted(client)
        client.cluster.scale(0)
        client.cluster.sync(client.cluster._correct_state)
        with pytest.warns(rg.RemgofWarning, match="The Dask cluster failed") as caught:
            assert p_value(fit) == expected
        assert "it has no workers" in str(caught[-1].message)
    assert p_value(other) == expected


def test_the_workers_forget_the_chunks_of_a_deleted_fit(client):
    def held():
        return {key for keys in client.has_what().values() for key in keys}

    earlier, fit = held(), fitted(client)
    assert held() - earlier
    del fit
    gc.collect()
    deadline = time.monotonic() + 60
    while held() - earlier and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not held() - earlier


def test_the_command_takes_a_place_or_an_address(client, tmp_path, capsys):
    events = rg.simulate({"reciprocity()": 1.5}, actors=8, n_events=400, rng=1)
    events.to_frame().to_csv(tmp_path / "log.csv", index=False)

    def run(name, place):
        words = ["fit", str(tmp_path / "log.csv"), "--formula", "reciprocity()", "--seed", "1"]
        return main([*words, "--out", str(tmp_path / name), "--store", place])

    assert (run("there", client.scheduler.address), run("here", "disk")) == (0, 0)
    assert "cluster failed" not in capsys.readouterr().err
    there, here = (rg.load(tmp_path / name / "fit.remgof") for name in ("there", "here"))
    assert np.array_equal(there.coef, here.coef)
    assert run("nowhere", "nonsense://127.0.0.1") == 1
    assert "dask scheduler" in capsys.readouterr().err
