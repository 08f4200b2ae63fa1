"""R starts late, on its own terms, and leaves the user's process as it was."""

import json
import shutil
import subprocess

import numpy as np
import pytest
from prerequisites import give_up
from subprocesses import run_python

import remgof_r as rg
from remgof_r.bridge import session

FORMULA = "x + s(u, k=5) + re(g)"
FIT = f"""
import remgof_r as rg, synthetic
def fit():
    return rg.fit({FORMULA!r}, synthetic.table_of(synthetic.long_table(150))).coef.tolist()
"""
NOISE = """
cat("Welcome!\\n"); message("Hello"); set.seed(9, kind = "Wichmann-Hill")
options(warn = 2, OutDec = ",", digits = 3, scipen = -9, na.action = "na.omit")
options(contrasts = c("contr.sum", "contr.poly"), warnPartialMatchDollar = TRUE)
gam <- s <- diag <- offset <- binomial <- c <- function(...) stop("masked"); y <- X1 <- "mine"
"""


def assert_same_fit(output, data):
    np.testing.assert_allclose(json.loads(output), rg.fit(FORMULA, data).coef, rtol=0, atol=1e-12)


@pytest.fixture
def german(tmp_path):
    """The variables of a locale with a decimal comma, compiled here since few systems have it."""
    folder = tmp_path / "locales"
    folder.mkdir()
    if shutil.which("localedef"):
        command = ["localedef", "-i", "de_DE", "-f", "ISO-8859-1", str(folder / "de_DE")]
        subprocess.run(command, capture_output=True, check=False)
    if not (folder / "de_DE" / "LC_NUMERIC").exists():
        give_up("needs localedef and the sources of locales (Debian's package `locales`)")
    return {"LOCPATH": folder, "LC_ALL": "de_DE", "LANGUAGE": "de"}


@pytest.mark.slow
def test_importing_starts_nothing():
    run_python("""
        import sys, remgof_r as rg
        assert not {"numba", "matplotlib"} & set(sys.modules)
        for name in rg.__all__:
            getattr(rg, name)
        assert not [name for name in sys.modules if "rpy2" in name or "rinterface" in name]
    """)


@pytest.mark.slow
def test_a_noisy_profile_and_workspace_change_nothing_nor_does_starting(tmp_path, data):
    (tmp_path / ".Rprofile").write_text(NOISE)
    (tmp_path / "make.R").write_text(".First <- function() cat('First'); y <- 1; save.image()")
    subprocess.run(["Rscript", "--no-init-file", "make.R"], cwd=tmp_path, check=True)
    code = """
import locale, os, random, signal, numpy as np
signal.signal(signal.SIGINT, print)
rg.fit, rg.CaseControl
def state():
    streams = random.getstate(), repr(np.random.get_state())
    return dict(os.environ), locale.setlocale(locale.LC_ALL), signal.getsignal(2), streams
before = state()
print(fit())
assert state() == before

from rpy2.robjects import r  # a session that the user begins afterwards
assert list(r("ls(all.names = TRUE)")) == [] and "package:mgcv" not in r("search()")
assert r("tryCatch(log(-1), warning = function(w) 7)")[0] == 7
"""
    done = run_python(FIT + code, cwd=tmp_path, HOME=tmp_path)
    assert_same_fit(done.stdout, data)
    assert done.stderr == ""


@pytest.mark.slow
def test_a_german_locale_changes_nothing(german, data):
    code = """
import locale
from remgof_r.bridge.session import call
locale.setlocale(locale.LC_ALL, "")
print(fit())
assert locale.localeconv()["decimal_point"] == ","
try:
    call("absent")
except rg.RError as error:
    assert "was not found" in str(error), error
"""
    done = run_python(FIT + code, **german)
    assert_same_fit(done.stdout, data)
    assert done.stderr == ""


@pytest.mark.slow
def test_the_user_s_own_session_is_left_as_found(data):
    code = f"""
import contextlib, io
from rpy2 import robjects
from rpy2.robjects import numpy2ri, r
with contextlib.redirect_stdout(io.StringIO()):
    r({NOISE!r})
look = '''list(
  mget(ls(globalenv(), all.names = TRUE), globalenv()), RNGkind(), search(), Sys.getlocale(),
  options()[base::c("warn", "OutDec", "na.action", "matprod", "warnPartialMatchDollar")])'''
before = r(look)
with (robjects.default_converter + numpy2ri.converter).context():
    print(fit())
assert r["identical"](before, r(look))[0]
"""
    assert_same_fit(run_python(FIT + code).stdout, data)


@pytest.mark.slow
def test_r_may_start_in_a_thread_of_a_forked_child_and_read_the_profile_if_asked(tmp_path, data):
    (tmp_path / ".Rprofile").write_text("from_profile <- 1\n")
    code = """
import concurrent.futures, multiprocessing
def child():
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        print(pool.submit(fit).result(), flush=True)
    from rpy2 import rinterface
    assert "from_profile" in rinterface.globalenv
    fit()  # in another thread than the one that started R
process = multiprocessing.get_context("fork").Process(target=child)
process.start()
process.join()
assert process.exitcode == 0
"""
    assert_same_fit(run_python(FIT + code, cwd=tmp_path, REMGOF_R_PROFILE=1).stdout, data)


def test_a_copy_without_its_r_code_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(session, "_FOLDER", tmp_path)
    with pytest.raises(rg.RError, match="R code is missing"):
        session._load_code(None)
