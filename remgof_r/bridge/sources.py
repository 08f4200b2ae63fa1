"""Where the R code is: inside an installed package, or beside it in a clone."""

from pathlib import Path

from remgof_r.errors import RError

_PACKAGE = Path(__file__).resolve().parents[1]
_FOLDER = _PACKAGE / "r" if (_PACKAGE / "r").is_dir() else _PACKAGE.parent / "r"

REFIT_SCRIPT = _FOLDER / "refit.R"


def r_functions() -> list[Path]:
    """The files that define the functions which Python calls."""
    if paths := sorted(set(_FOLDER.glob("*.R")) - {REFIT_SCRIPT}):
        return paths
    raise RError(
        f"The package's R code is missing from {_FOLDER}. Install the package with pip, or copy "
        "the folder `r` of the repository together with the folder `remgof_r`."
    )
