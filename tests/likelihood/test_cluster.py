"""Draws and chunks on the workers of a Dask cluster, also when workers come and go."""

import gc
import os
import pickle
import shutil
import sys
import time
from concurrent.futures import CancelledError
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from chunked import Processes, assert_identical, local_client, results_of
from dense_tests import mixed_fit

import remgof_r as rg
from remgof_r import workers
from remgof_r.cli import main
from remgof_r.engines import iterative_fit
from remgof_r.fitting import stretches
from remgof_r.likelihood import chunks

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:The Dask cluster")]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("cluster")) as cluster:
        cluster.add_worker()
        cluster.add_worker()
        cluster.client.wait_for_workers(2, timeout=120)
        yield cluster


@pytest.fixture
def client(cluster):
    return cluster.client


@pytest.fixture(autouse=True)
def short_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "CONTROLS", 250)
    monkeypatch.setattr(workers, "_FEWEST_BUNDLES", 2)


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


@pytest.mark.parametrize("design", ["adaptive", "rate"])
def test_workers_draw_the_controls_of_one_process(client, design, monkeypatch):
    monkeypatch.setattr(stretches, "ROWS", 2_000)
    monkeypatch.setattr(chunks, "CONTROLS", 1_000)
    events = rg.simulate({"reciprocity()": 2.0}, actors=60, n_events=300, rng=1)
    staff = pd.DataFrame({"actor": range(60), "age": np.arange(60) % 7})
    data = rg.sample(events, design=design, rng=1).attach(actors=staff)
    formula = "reciprocity() + repetition(form='count') + same(age)"
    expected = rg.fit(formula, data, store="memory", n_jobs=1)
    here, on_stretch = [], stretches.Stretch.scope_on
    monkeypatch.setattr(stretches.Stretch, "scope_on", lambda *x: here.append(1) or on_stretch(*x))
    fit = rg.fit(formula, data, store=client)
    assert bool(here) == (design == "rate")  # whose first round has no model, and so little work
    assert fit.data.to_frame().equals(expected.data.to_frame())
    assert (fit.coef.tolist(), fit.aic) == (expected.coef.tolist(), expected.aic)


@pytest.mark.filterwarnings("ignore:.*little power")
def test_the_iterative_engine_and_its_tests_give_the_bits_of_one_process(client, monkeypatch):
    monkeypatch.setattr(iterative_fit, "SMALL_MODEL", 0)
    fits = [
        rg.fit("x + re(g)", mixed_fit("tied").data, store=x, engine="iterative")
        for x in (client, "memory")
    ]
    assert processes_of(fits[0]) <= set(client.run(os.getpid).values())
    assert fits[0].summary() == fits[1].summary()
    there, here = (rg.gof(fit, n_resamples=99).processes for fit in fits)
    for one, other in zip(there, here, strict=True):
        np.testing.assert_array_equal(one.replicates, other.replicates)


def during_passes(monkeypatch, actions):
    """Call actions[i] before pass i."""
    run, passes = workers.Parts.run, count()

    def running(self, tasks):
        actions.get(next(passes), bool)()
        return run(self, tasks)

    monkeypatch.setattr(workers.Parts, "run", running)


def test_a_killed_worker_loses_nothing(cluster, monkeypatch):
    expected = fitted("memory")
    victim = cluster.add_worker()
    cluster.client.wait_for_workers(3, timeout=60)
    during_passes(monkeypatch, {3: victim.kill})
    fit = fitted(cluster.client)
    assert victim.wait(60)
    assert (fit.coef.tolist(), fit.aic) == (expected.coef.tolist(), expected.aic)
    assert os.getpid() not in processes_of(fit)


def test_a_pass_that_is_resumed_with_other_workers_has_each_part_once(client, monkeypatch):
    awaited, calls, sizes = workers._awaited, count(), iter([3, 2])

    def losing(*arguments):
        if next(calls) == 2:
            raise CancelledError
        return awaited(*arguments)

    monkeypatch.setattr(workers, "_awaited", losing)
    monkeypatch.setattr(workers, "_POLL", 60)
    monkeypatch.setattr(client, "nthreads", lambda: {"all": next(sizes)})
    parts = workers.Parts(workers.Workers(1, client), [partial(int, i) for i in range(40)])
    assert list(parts.run([abs] * 40)) == list(range(40))
    assert next(sizes, None) is None


def test_any_number_of_workers_may_retire(cluster, monkeypatch):
    expected, client = fitted("memory"), cluster.client
    for _ in range(4):
        cluster.add_worker()
    client.wait_for_workers(6, timeout=120)

    def retire():
        assert client.retire_workers([min(client.nthreads())], close_workers=True)

    during_passes(monkeypatch, dict.fromkeys(range(2, 6), retire))
    fit = fitted(client)
    assert len(client.nthreads()) == 2
    assert fit.aic == expected.aic
    assert os.getpid() not in processes_of(fit)


def test_an_error_of_the_task_is_raised_as_it_is(client):
    fit = fitted(client)
    with pytest.raises(ZeroDivisionError):
        list(fit.point.each(lambda _: lambda _: 1 / 0))
    assert os.getpid() not in processes_of(fit)


def test_a_fit_waits_for_workers_in_a_queue_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_PATIENCE", 3)
    said = []
    with Processes(tmp_path) as cluster:
        monkeypatch.setattr(workers, "warn", lambda x: said.append(x) or cluster.add_worker())
        fit = fitted(cluster.client)
        assert os.getpid() not in processes_of(fit)
    assert ["no worker yet" in text for text in said] == [True]
    assert rg.gof(fit).tidy().equals(rg.gof(fitted("memory")).tidy())  # after the client has closed


def test_an_adaptive_cluster_starts_from_no_worker():
    with local_client(0) as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="100ms")
        fit = fitted(client)
        assert os.getpid() not in processes_of(fit)
    assert fit.aic == fitted("memory").aic


def test_a_worker_with_another_commit_of_the_same_version_is_not_used(tmp_path):
    copy = tmp_path / "other" / "remgof_r"
    shutil.copytree(Path(rg.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    with (copy / "seeds.py").open("a") as file:
        file.write("# another commit\n")
    with Processes(tmp_path) as cluster:
        cluster.add_worker(copy.parent)
        with pytest.warns(rg.RemgofWarning, match="other sources.*the same commit") as caught:
            fit = fitted(cluster.client)
        assert processes_of(fit) == {os.getpid()}
    assert len(caught) == 1
    assert fit.aic == fitted("memory").aic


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
