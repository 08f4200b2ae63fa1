"""Start the embedded R, load our R code, and restore the environment and locale of Python."""

import locale
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from remgof_r.bridge.interrupts import deferring_interrupts
from remgof_r.bridge.probe import probe, wants_profile
from remgof_r.bridge.sources import r_functions
from remgof_r.errors import RError

_DEFAULT_PACKAGES = "R_DEFAULT_PACKAGES"


def start_r() -> Any:
    """Return `rpy2.rinterface` with R running. An R that the user started is left as it is."""
    loaded = sys.modules.get("rpy2.rinterface")
    if loaded is not None and loaded.embedded.isinitialized():
        return loaded
    installation = probe()
    with deferring_interrupts(), _restoring_environment(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "R is not initialized by the main thread")
        try:
            with _no_default_packages():
                from rpy2 import rinterface
                from rpy2.rinterface_lib import embedded

            options = ["rpy2", "--quiet", "--no-save", "--no-restore"]
            options += ["--min-vsize=160M", "--min-nsize=2M"]  # so that R seldom collects garbage
            options += [] if wants_profile() else ["--no-init-file"]
            embedded.set_initoptions(options)  # type: ignore[arg-type]
            rinterface.initr()
        except Exception as error:
            raise RError(
                f"rpy2 does not work with R {installation.r} ({type(error).__name__}: {error}). "
                f"To install the rpy2 that does: {installation.rpy2_command()}"
            ) from error
    return rinterface


def load_code(rinterface: Any) -> Any:
    """Return a private R environment with our functions. Its parent is base, not the global one."""
    base = rinterface.baseenv
    environment = base["new.env"](parent=base)
    for path in r_functions():
        base["eval"](rinterface.parse(path.read_text(encoding="ascii")), environment)
    return environment


@contextmanager
def _no_default_packages() -> Iterator[None]:
    """Shorten the run of Rscript in which rpy2, on import, reads one environment variable."""
    if _DEFAULT_PACKAGES in os.environ:
        yield
        return
    os.environ[_DEFAULT_PACKAGES] = "NULL"
    try:
        yield
    finally:
        del os.environ[_DEFAULT_PACKAGES]


@contextmanager
def _restoring_environment() -> Iterator[None]:
    variables = dict(os.environ)
    previous_locale = locale.setlocale(locale.LC_ALL)
    if not wants_profile():
        os.environ["R_PROFILE_USER"] = os.devnull  # rpy2 runs Rscript as it starts
    try:
        yield
    finally:
        for name, value in dict(os.environ).items():
            if name not in variables:
                del os.environ[name]
                if name.startswith("R_") and name != "R_PROFILE_USER":
                    os.putenv(name, value)  # R continues to read its own variables
            elif value != variables[name]:
                os.environ[name] = variables[name]
        locale.setlocale(locale.LC_ALL, previous_locale)
