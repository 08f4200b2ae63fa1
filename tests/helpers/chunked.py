"""All results of a fit as plain numbers, and Dask clusters on this machine."""

import os
import subprocess
import sys
import tempfile
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster

import remgof_r as rg


@contextmanager
def local_client(workers, threads=1):
    local = LocalCluster(
        n_workers=workers, threads_per_worker=threads, processes=True, host="127.0.0.1",
        scheduler_port=0, dashboard_address=None, worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )  # fmt: skip
    with local, Client(local, set_as_default=False) as client:
        yield client


class Processes:
    """A scheduler and its workers as commands, each with a working and temporary folder of its own.

    The scheduler cannot import the package.
    """

    def __init__(self, folder):
        self.folder = folder
        self.running = []
        blocked = folder / "blocked"
        blocked.mkdir()
        (blocked / "remgof_r.py").write_text("raise ImportError('not installed')")
        file = folder / "scheduler.json"
        self.start("scheduler", ["--port", "0", "--scheduler-file", file], blocked)
        self.client = Client(scheduler_file=str(file), set_as_default=False, timeout=60)

    def add_worker(self, path=None):
        words = [self.client.scheduler.address, "--nthreads", "1", "--no-nanny"]
        return self.start("worker", words, path)

    def start(self, command, words, path):
        own = Path(tempfile.mkdtemp(dir=self.folder))
        variables = os.environ | {"TMPDIR": str(own)}
        variables["PYTHONPATH"] = os.pathsep.join(map(str, filter(None, [path, *sys.path])))
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        words = [sys.executable, "-m", "dask", command, *words, *local]
        process = subprocess.Popen(words, cwd=own, env=variables, stderr=subprocess.DEVNULL)
        self.running.append(process)
        return process

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.close()
        for process in self.running:
            process.kill()
            process.wait()


def results_of(fit):
    """For a fit to a table from `synthetic.long_table`."""
    few = {"n_resamples": 39, "rng": 1}
    given = np.random.default_rng(0).uniform(size=len(fit.data))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The test has|Information accrues|.*share their|The omni")
        reports = {
            "bridge": rg.gof(fit, null="bridge"),
            "given weights": rg.gof(fit, null="bridge", weights=given, variance="information"),
            "resampled": rg.gof(fit, null="resample", **few),
        }
        tests = {
            "shape": rg.gof_shape(fit, "u", **few),
            "curve": rg.gof_auxiliary(fit, "s(hour, k=5)", multipliers="normal", **few),
            "grouping": rg.gof_auxiliary(fit, "factor(h)", **few),
        }
    found = {name: getattr(fit, name) for name in ("coef", "cov", "aic", "probability")}
    found |= {kind: fit.residuals(kind) for kind in ("deviance", "schoenfeld")}
    found["clustered"] = fit.tidy(clustered=True)["std_error"].to_numpy()
    found["unevenness"] = np.array(list(reports["bridge"].unevenness.values()))
    found["end"] = np.array(
        [(x.end_statistic, x.end_df, x.end_p_value) for x in (tests["curve"], tests["grouping"])]
    )
    processes = {name: test.cumulated for name, test in tests.items()}
    for name, report in reports.items():
        processes |= {f"{name} {x.label}": x for x in report.processes}
    for name, x in processes.items():
        found[name] = np.concatenate([x.value, x.place, [x.effective_instants]])
        if x.replicates is not None:
            found[f"{name} replicates"] = x.replicates
        if x.levels is not None:
            found[f"{name} levels"] = x.levels.sort_values("level")[["share", "residual"]].values
    return found


def assert_identical(found, expected):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_array_equal(found[name], values, err_msg=name)
