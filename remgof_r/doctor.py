"""`remgof doctor`: what is installed, whether it works, and the command that fixes it."""

import os
import platform
import sys
import warnings
from importlib import import_module
from importlib.metadata import PackageNotFoundError, version

from threadpoolctl import threadpool_info

from remgof_r._version import __version__
from remgof_r.bridge.probe import probe
from remgof_r.bridge.session import r_versions
from remgof_r.bridge.versions import TESTED_MGCV
from remgof_r.errors import RError
from remgof_r.installing import conda_command, in_conda

_FAST_BLAS = ("openblas", "mkl", "blis", "accelerate", "veclib", "flexiblas", "atlas", "armpl")


def run() -> int:
    """Print a report on the installation. Return 0 if models can be fitted, and 1 if not."""
    _show("remgof-r", __version__)
    _show("Python", f"{platform.python_version()} ({sys.executable})")
    packages = ("numpy", "pandas", "scipy", "numba")
    _show("Packages", ", ".join(f"{name} {_version(name)}" for name in packages))
    _show("NumPy's BLAS", _numpy_blas())
    _show("rpy2", f"{_version('rpy2')}, rpy2-rinterface {_version('rpy2-rinterface')}")
    try:
        _check_r()
    except RError as error:
        print(f"\nProblem: {error}\n\nSaved fits can be loaded, tested and plotted all the same.")
        return 1
    print("\nEverything works.")
    return 0


def _check_r() -> None:
    """Check R, then rpy2, then the engines. Print each result; raise the problem, if any."""
    try:
        installation = probe()
    except RError:
        _show("R and mgcv", "not usable")
        raise
    _show("R", f"{installation.r} ({installation.rscript})")
    note = "" if installation.mgcv in TESTED_MGCV else f" (tested are {', '.join(TESTED_MGCV)})"
    _show("mgcv", installation.mgcv + note)
    blas = r_versions()["BLAS"]
    _show("R's BLAS", blas or "unknown")
    if advice := _blas_advice(blas):
        _show("", advice)

    from remgof_r.engines.gam_check import engine_problem

    problem = engine_problem()
    agreement = "structured, binomial and plain gam formulas agree on small models"
    _show("Engines", "DISAGREE" if problem else agreement)
    if problem:
        raise RError(problem)
    compile_kernels()
    _show("Kernels", "those of a default analysis are compiled")


def compile_kernels() -> None:
    """Take a small log through a default analysis, so that the user's first one need not wait."""
    import remgof_r as rg

    events = rg.simulate({"reciprocity()": 1.0, "re(sender)": 0.5}, actors=30, n_events=400, rng=1)
    formula = "s(reciprocity(), k=4) + re(sender)"
    adaptive = rg.sample(events, design="adaptive", rng=1)
    uniform = rg.sample(events, design="uniform", controls=3, rng=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rg.RemgofWarning)
        by_gam = rg.fit(formula, adaptive, progress=False)
        by_levels = rg.fit(f"{formula} + re(dyad)", uniform, engine="iterative", progress=False)
        for model in (by_gam, by_levels):
            model.summary()
            rg.gof(model, n_resamples=19)


def _numpy_blas() -> str:
    numpy = import_module("numpy")  # this loads its BLAS
    loaded = [library for library in threadpool_info() if library["user_api"] == "blas"]
    of_numpy = [library for library in loaded if "numpy" in library["filepath"]] or loaded
    if not of_numpy:
        return str(numpy.show_config("dicts")["Build Dependencies"]["blas"]["name"])
    return "{internal_api} {version}, {num_threads} thread(s)".format(**of_numpy[0])


def _blas_advice(path: str) -> str | None:
    if not path or any(name in os.path.realpath(path).lower() for name in _FAST_BLAS):
        return None
    remedy = "link R to OpenBLAS"
    if in_conda():
        remedy = conda_command("libblas=*=*openblas")
    elif path.startswith("/usr/lib/") and "-linux-gnu" in path:
        remedy = "sudo apt-get install libopenblas0-pthread"
    return f"This looks like the reference BLAS, which is slow on large models. Faster: {remedy}"


def _version(distribution: str) -> str:
    try:
        return version(distribution)
    except PackageNotFoundError:
        return "not installed"


def _show(name: str, fact: str) -> None:
    print(f"{name:<14}{fact}", flush=True)
