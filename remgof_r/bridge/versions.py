"""The versions of rpy2 for each version of R, and the tested versions of mgcv.

The build hook loads this file by its path, so it imports nothing from the package.
"""

# On any other version, the engines are compared before the first structured fit.
TESTED_MGCV = ("1.8-41", "1.9-3", "1.9-4")


def rpy2_requirements(r_version: tuple[int, int] | None) -> list[str]:
    """Return the pip requirements for R `(major, minor)`; `None` gives no upper limit."""
    if r_version is not None and r_version < (4, 5):
        # Later releases install on this R and then fail at import, because it has no R_getVar.
        return ["rpy2>=3.6.2,<3.6.7", "rpy2-rinterface<3.6.6"]
    if r_version is not None and r_version >= (4, 6):
        return ["rpy2>=3.6.7"]
    return ["rpy2>=3.6.2"]
