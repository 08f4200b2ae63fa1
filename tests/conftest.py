"""Settings and fixtures shared by all tests."""

import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from prerequisites import give_up

# Set before NumPy and Matplotlib load, and inherited by the processes that tests start.
os.environ["MPLBACKEND"] = "Agg"
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

# Absolute, because many tests change the working directory.
for variable in ("REMGOF_DATA_DIR", "REMGOF_REFERENCE_DIR"):
    if os.environ.get(variable):
        os.environ[variable] = str(Path(os.environ[variable]).expanduser().resolve())

settings.register_profile(
    "remgof",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("remgof")


def pytest_configure():
    """Tests that run Rscript get the R that the package uses, also if conda is not active."""
    from remgof_r.installing import conda_r_home  # not before the variables above are set

    if home := conda_r_home():
        os.environ["PATH"] = f"{home / 'bin'}{os.pathsep}{os.environ.get('PATH', os.defpath)}"
        os.environ.pop("R_HOME", None)


@pytest.fixture(scope="session", autouse=True)
def _no_notice_of_compiling():
    """Which test would get it depends on the cache."""
    from remgof_r.compiled import NOTICE

    NOTICE.is_given = True


def folder_from(variable, contents):
    """Return the folder that `variable` names."""
    value = os.environ.get(variable)
    if value and Path(value).is_dir():
        return Path(value)
    reason = f"set {variable} to the folder with {contents}"
    if value:
        reason += f" ({value} is not a folder)"
    return give_up(reason)


@pytest.fixture(scope="session")
def data_dir():
    return folder_from("REMGOF_DATA_DIR", "the public data sets")


@pytest.fixture(scope="session")
def reference_dir():
    return folder_from("REMGOF_REFERENCE_DIR", "the reference values")
