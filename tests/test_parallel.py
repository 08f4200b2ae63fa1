"""Independent tasks give the same results in one process, on joblib's workers and on Dask."""

import os
import threading
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from chunked import local_client
from threadpoolctl import threadpool_info

import remgof_r as rg
from remgof_r.paper import simulations
from remgof_r.parallel import run_tasks


@pytest.fixture(scope="module")
def cluster():
    with local_client(2) as client:
        yield client


def test_results_come_in_order_with_the_workers_warnings():
    def task(number):
        if number == 3:
            warnings.warn("three", rg.RemgofWarning, stacklevel=1)
        return number**2

    with pytest.warns(rg.RemgofWarning, match="three"):
        assert list(run_tasks(task, range(6), n_jobs=2)) == [0, 1, 4, 9, 16, 25]


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_task_has_one_blas_thread(n_jobs):
    def threads(_):
        return {library["num_threads"] for library in threadpool_info()}

    assert list(run_tasks(threads, range(2), n_jobs=n_jobs)) == [{1}, {1}]


@pytest.mark.parametrize("n_jobs", [0, 1.5, "all"])
def test_a_bad_number_of_workers(n_jobs):
    with pytest.raises(rg.DataError, match="n_jobs"):
        list(run_tasks(abs, [1], n_jobs=n_jobs))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::remgof_r.RemgofWarning")
def test_a_dask_cluster_gives_identical_results(cluster, tmp_path):
    events = rg.simulate({"reciprocity()": 2.0, "re(sender)": 0.5}, actors=10, n_events=600, rng=1)
    data = rg.sample(events, design="uniform", rng=2).assign(
        late=lambda f: (f["time"] > 1) * f["sender"].astype(int)
    )
    fit = rg.fit("s(reciprocity(), bs='ps') + late + re(sender)", data)
    effects = {"a": ["reciprocity()", "s(reciprocity())"], "b": [None, "re(sender)"]}

    def everything(n_jobs, folder):
        return [
            rg.gof_stability(fit, draws=4, null="resample", n_jobs=n_jobs, rng=3).p_values,
            rg.select(effects, data, n_jobs=n_jobs).tidy(),
            simulations.run(tmp_path / folder, replicates=1, n_jobs=n_jobs, studies=["omnibus"]),
        ]

    with joblib.parallel_config(backend="dask", client=cluster):
        processes = set(run_tasks(lambda _: os.getpid(), range(20), n_jobs=-1))
        remote = everything(-1, "remote")
    assert processes <= set(cluster.run(os.getpid).values())
    for there, here in zip(remote, everything(1, "local"), strict=True):
        pd.testing.assert_frame_equal(there, here, check_exact=True)


@pytest.mark.slow
def test_workers_map_a_table_s_columns_and_give_identical_results():
    column = np.zeros(20_000)
    assert list(run_tasks(lambda _: type(column), range(2), n_jobs=2)) == [np.memmap] * 2

    events = rg.simulate({"reciprocity()": 2.0}, actors=10, n_events=15_000, rng=1)
    data = rg.sample(events, design="uniform", controls=7, rng=2).assign(
        x=lambda f: np.sin(np.arange(len(f)))
    )
    formulas = ["reciprocity() + x", "s(repetition(), bs='ps', k=5) + re(sender)"]
    fit = rg.fit("reciprocity()", data)

    def everything(n_jobs):
        stability = rg.gof_stability(fit, null="bridge", draws=2, n_jobs=n_jobs, rng=3)
        return stability.p_values, rg.select(formulas, data, n_jobs=n_jobs).tidy()

    for there, here in zip(everything(2), everything(1), strict=True):
        pd.testing.assert_frame_equal(there, here, check_exact=True)


@pytest.mark.parametrize("backend", ["threading", "sequential"])
def test_backends_without_processes_run_the_tasks_in_turn(backend):
    with joblib.parallel_config(backend=backend):
        threads = set(run_tasks(lambda _: threading.get_ident(), range(4), n_jobs=2))
    assert threads == {threading.get_ident()}


def test_the_multiprocessing_backend_is_refused_unless_there_is_one_job():
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        for n_jobs in (None, -1):
            with pytest.raises(rg.DataError, match="'loky', or n_jobs=1"):
                list(run_tasks(abs, [-1, 2], n_jobs=n_jobs))
        assert list(run_tasks(abs, [-1, 2], n_jobs=1)) == [1, 2]


def test_a_backend_that_returns_all_results_at_once():
    class AllAtOnce(joblib.parallel.LokyBackend):
        supports_return_generator = False

    with joblib.parallel_config(backend=AllAtOnce()):
        assert list(run_tasks(abs, [-1, 2], n_jobs=2)) == [1, 2]


@pytest.mark.parametrize(
    ("limit", "kind"), [(None, np.ndarray), ("1M", np.ndarray), (9, np.memmap)]
)
def test_the_users_max_nbytes_is_respected(limit, kind):
    column = np.zeros(20_000 if kind is np.ndarray else 20)
    with joblib.parallel_config(max_nbytes=limit):
        assert list(run_tasks(lambda _: type(column), range(2), n_jobs=2)) == [kind] * 2
