"""The functions behind `Fit.save` and `load`."""

import ast
import os
from pathlib import Path
from typing import BinaryIO
from zipfile import ZIP_DEFLATED, ZipFile

from remgof_r._version import __version__
from remgof_r.covariates.syntax import parse_text, swallows_sum
from remgof_r.design.expanding import is_interaction, summands
from remgof_r.errors import DataError, warn
from remgof_r.files.writing import as_path, whole_file
from remgof_r.parallel import one_thread
from remgof_r.results.fit import Fit
from remgof_r.storage.archive import Reader, Writer, require
from remgof_r.storage.design import read_design, write_design
from remgof_r.storage.estimates import read_model, write_estimates
from remgof_r.storage.table import read_data, write_data

FORMAT = "remgof-r fit"
# Raise this with any change that an older reader would misread or ignore, and keep reading
# every earlier version: tests/storage keeps a file of each.
VERSION = 4


def save(model: Fit, path: str | os.PathLike[str], overwrite: bool) -> None:
    """Write a fit, and warn of whatever the file cannot hold."""
    with (
        whole_file(as_path(path), overwrite) as stream,
        ZipFile(stream, "w", ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        out = Writer(archive)
        document = {
            "format": FORMAT,
            "version": VERSION,
            "written_by": __version__,
            "model": write_estimates(out, model),
            "design": write_design(out, model),
            "data": write_data(out, model.data),
        }
        out.document(document)
    warn(*dict.fromkeys(out.losses))


def _read(stream: BinaryIO, file: Path) -> Fit:
    with ZipFile(stream) as archive, one_thread():
        source = Reader(archive)
        document = source.document()
        require(document["format"] == FORMAT and document["version"] >= 1, "it has another format")
        if document["version"] > VERSION:
            raise DataError(
                f"{file} was saved by a newer remgof-r ({document.get('written_by')}), in version "
                f"{document['version']} of the format; this one ({__version__}) reads up to "
                f"version {VERSION}. Upgrade remgof-r to open it."
            )
        if document["version"] <= 3:
            document["model"]["formula"] = _with_products_alone(document["model"]["formula"])
        table = read_data(source, document["data"])
        design, likelihood = read_design(
            source, document["design"], table, document["model"]["engine"]
        )
        return read_model(source, document["model"], table, design, likelihood)


def _with_products_alone(formula: str) -> str:
    """Up to version 3, the term x * z is the product alone. Write it so that a refit agrees."""
    nodes = summands(parse_text(formula))
    if not any(map(is_interaction, nodes)):
        return formula
    texts = (f"I({ast.unparse(x)})" if is_interaction(x) else ast.unparse(x) for x in nodes)
    return " + ".join(f"({x})" if swallows_sum(f"x + {x}") else x for x in texts)


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote, in this release or an earlier one. It needs no R.

    The file holds numbers and text only; nothing in it is run.

    Parameters
    ----------
    path : str or path
        The file that `Fit.save` wrote.

    Returns
    -------
    Fit
        With the same tables, tests, predictions and plots as the one that was saved.

    Raises
    ------
    DataError
        If the file is missing, damaged, not a saved fit, or in the format of a later release.

    Examples
    --------
    >>> import tempfile
    >>> import remgof_r as rg
    >>> events = rg.simulate({"reciprocity()": 2.0}, actors=10, n_events=500, rng=1)
    >>> fit = rg.fit("reciprocity()", events)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/model.remgof")
    ...     again = rg.load(f"{folder}/model.remgof")
    >>> again.tidy().equals(fit.tidy())
    True
    """
    file = as_path(path)
    try:
        stream = file.open("rb")
    except OSError as error:
        raise DataError(
            f"{file} cannot be read: {error.strerror}. Give the file that Fit.save wrote."
        ) from error
    with stream:
        try:
            return _read(stream, file)
        except (DataError, MemoryError):
            raise
        except Exception as error:  # zipfile, zlib, json and NumPy each have several of their own
            raise DataError(
                f"{file} is damaged, or is not a saved fit ({type(error).__name__}: {error}). "
                "Copy it again from its source, or save the fit again with Fit.save."
            ) from error
