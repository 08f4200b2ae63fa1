"""The doctor's report, and the comparison of the engines on an mgcv that is new to us."""

import platform
import re
from importlib.metadata import version

import pytest
from oracle import run_r
from subprocesses import run_python
from synthetic import long_table, table_of

import remgof_r as rg
from remgof_r import doctor
from remgof_r.bridge.probe import mgcv_command
from remgof_r.design import spline
from remgof_r.engines import gam_check, solution
from remgof_r.engines.gam import Oracle


@pytest.fixture
def untested(monkeypatch):
    monkeypatch.setattr(gam_check, "TESTED_MGCV", ("1.0-0",))
    gam_check._cached_problem.cache_clear()
    yield
    gam_check._cached_problem.cache_clear()


def misread(monkeypatch, asked):
    """Act as an mgcv that has changed the meaning of one of a family's derivatives."""
    answer = Oracle.__call__

    def changed(self, request, values):
        return answer(self, request, values) * (3 if request == asked else 1)

    monkeypatch.setattr(Oracle, "__call__", changed)


def test_a_working_installation_is_described(capsys):
    assert doctor.run() == 0
    facts = {line[:14].strip(): line[14:] for line in capsys.readouterr().out.splitlines()}
    code = 'put("v", list(r = unlist(getRversion()), mgcv = unlist(packageVersion("mgcv"))))'
    versions = run_r(code)["v"]
    assert facts["R"].startswith("{:.0f}.{:.0f}.{:.0f} ".format(*versions["r"]))
    assert facts["mgcv"].startswith("{:.0f}.{:.0f}-{:.0f}".format(*versions["mgcv"]))
    assert facts["Python"].startswith(platform.python_version())
    assert facts["rpy2"].startswith(version("rpy2"))
    assert facts["R's BLAS"] != "unknown"
    assert facts["NumPy's BLAS"]
    assert "agree" in facts["Engines"]


def test_without_r_it_prints_the_command(tmp_path):
    (tmp_path / "conda-meta").mkdir()
    code = f"""
        import sys
        from remgof_r import doctor
        sys.modules["rpy2"] = None
        sys.prefix = {str(tmp_path)!r}  # an environment without R
        exit(doctor.run())
    """
    done = run_python(code, check=False, PATH=tmp_path)
    assert (done.returncode, done.stderr) == (1, "")
    for expected in (platform.python_version(), "NumPy's BLAS", "R was not found"):
        assert expected in done.stdout
    assert f"conda install -c conda-forge r-base r-mgcv rpy2 --prefix {tmp_path}." in done.stdout


def test_a_slow_blas_gets_advice(monkeypatch):
    monkeypatch.setattr(doctor, "in_conda", lambda: False)
    advice = doctor._blas_advice("/usr/lib/x86_64-linux-gnu/blas/libblas.so.3.11.0")
    assert advice.endswith("sudo apt-get install libopenblas0-pthread")
    assert doctor._blas_advice("/usr/lib/x86_64-linux-gnu/openblas-pthread/libblas.so.3") is None


@pytest.mark.parametrize("asked", ["hessian", "slope", "traces"])
def test_engines_that_disagree_are_reported(monkeypatch, capsys, asked):
    misread(monkeypatch, asked)
    assert doctor.run() == 1
    assert "engine='binomial'" in capsys.readouterr().out


def test_an_untested_mgcv_is_checked_once_before_the_first_structured_fit(untested, monkeypatch):
    data, checks, make = table_of(long_table(100)), [], gam_check._tiny_table
    monkeypatch.setattr(gam_check, "_tiny_table", lambda: checks.append(1) or make())
    counts = []
    for engine in ("binomial", "structured", "structured"):
        rg.fit("re(g)", data, engine=engine)
        counts.append(len(checks))
    assert counts == [0, 1, 1]


def test_if_it_fails_only_the_binomial_engine_is_left(untested, monkeypatch):
    data = table_of(long_table(100))
    misread(monkeypatch, "slope")
    command = re.escape(mgcv_command("1.0-0"))
    for _ in range(2):
        with pytest.raises(rg.RError, match=f"does not reproduce.*{command}"):
            rg.fit("re(g)", data)
    assert rg.fit("re(g)", data, engine="binomial").converged


def test_a_tested_mgcv_is_not_checked(untested, monkeypatch):
    monkeypatch.setattr(gam_check, "TESTED_MGCV", (gam_check.r_versions()["mgcv"],))
    rg.fit("x", table_of(long_table(100)))
    assert gam_check._cached_problem.cache_info().misses == 0


@pytest.mark.parametrize(
    ("module", "function", "result"),
    [(spline, "smooth_basis", "probabilities"), (solution, "term_p_values", "p-values")],
)
def test_bases_and_summaries_are_compared_with_a_plain_gam(
    untested, monkeypatch, module, function, result
):
    call = module.call

    def changed(name, **arguments):
        answer = call(name, **arguments)
        if name == function == "term_p_values":
            answer.value["p_values"] /= 2
        elif name == function:
            for margin in answer.value["margins"]:
                margin["heights"] += 0.1 * margin["heights"] ** 2
        return answer

    monkeypatch.setattr(module, "call", changed)
    data = table_of(long_table(100))
    for engine in ("structured", "binomial"):
        with pytest.raises(rg.RError, match=f"plain gam formula.*{result} differ.*linear terms"):
            rg.fit("s(u)", data, engine=engine)
    assert rg.fit("x", data, engine="binomial").converged
