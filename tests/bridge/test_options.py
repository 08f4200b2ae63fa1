"""The user's R options change no result and no warning, and are left as they were."""

import subprocess

import numpy as np
import pytest
from subprocesses import run_python
from synthetic import long_table, table_of

import remgof_r as rg
from remgof_r.bridge import session
from remgof_r.bridge.probe import probe

OPTIONS = [
    "scipen = -9",
    "scipen = 999",
    "digits = 1",
    "OutDec = ','",
    "warn = 2",
    "contrasts = c('contr.sum', 'contr.helmert')",
    "contrasts = NULL",
    "na.action = 'na.pass'",
    "warnPartialMatchArgs = TRUE, warnPartialMatchAttr = TRUE, warnPartialMatchDollar = TRUE",
    "check.bounds = TRUE",
    "expressions = 60",
    "matprod = 'internal'",
    "encoding = 'latin1'",
]
PROFILE = """
cat("Welcome"); message("Hello")
options(scipen = -9, digits = 1, OutDec = ",", warn = 2, encoding = "latin1", na.action = "na.pass")
options(warnPartialMatchArgs = TRUE, warnPartialMatchAttr = TRUE, warnPartialMatchDollar = TRUE)
options(contrasts = c("contr.sum", "contr.helmert"))
"""


def work():
    """A plain gam with a factor, and a fit with its tests of terms."""
    u, x, g = np.random.default_rng(0).random((3, 60, 2))
    plain = session.call("plain_gam", model=1, u=u, x=x, g=np.floor(4 * g))
    fit = rg.fit("x + s(u, k=4) + re(g)", table_of(long_table(80)))
    return plain.value, plain.warnings, fit.coef, fit.summary()


@pytest.fixture(scope="module")
def expected():
    return work()


@pytest.mark.parametrize("option", OPTIONS)
def test_an_option_of_the_session_changes_nothing_and_stays(expected, option):
    r = session.start_r()
    previous = r.evalr(f"options({option})")
    try:
        before = r.evalr("options()")
        results = work()
        after = r.evalr("options()")
    finally:
        r.baseenv["options"](previous)
    np.testing.assert_equal(results, expected)
    assert r.baseenv["identical"](before, after)[0]


@pytest.mark.parametrize("variable", ["R_PROFILE", "R_PROFILE_USER"])
def test_the_probe_reads_the_same_versions_under_a_profile(tmp_path, monkeypatch, variable):
    expected = probe()
    (tmp_path / "profile.R").write_text(PROFILE + "cat <- paste0 <- function(...) stop('masked')\n")
    monkeypatch.setenv("REMGOF_R_PROFILE", "1")
    monkeypatch.setenv(variable, str(tmp_path / "profile.R"))
    assert probe() == expected


@pytest.mark.slow
def test_the_doctor_passes_under_a_profile_whose_options_stay(tmp_path):
    (tmp_path / ".Rprofile").write_text(PROFILE + "options(mgcv.vc.logrange = 7)\n")
    code = """
        from remgof_r import doctor
        assert doctor.run() == 0
        from rpy2.rinterface import evalr
        kept = evalr("c(getOption('scipen'), getOption('mgcv.vc.logrange'))")
        assert list(kept) == [-9, 7]
    """
    done = run_python(code, cwd=tmp_path, REMGOF_R_PROFILE=1)
    assert f"mgcv          {session.r_versions()['mgcv']}" in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("controls", [1, 3])
def test_the_exported_script_agrees_under_a_profile_whose_options_stay(tmp_path, controls):
    data = table_of(long_table(150, controls=controls))
    rg.fit("x + s(u, k=5) + re(g)", data).export(tmp_path)
    (tmp_path / ".Rprofile").write_text(PROFILE)
    code = (
        "before <- options(); source('refit.R'); "
        "stopifnot(identical(options()[names(before)], before), inherits(fit, 'gam'))"
    )
    done = subprocess.run(
        ["Rscript", "-e", code], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    assert "agrees" in done.stdout
