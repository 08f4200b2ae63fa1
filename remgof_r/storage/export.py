"""A fit as CSV files, with the R script that refits it."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pandas as pd

from remgof_r.arrays import chunks
from remgof_r.bridge.session import REFIT_SCRIPT
from remgof_r.design.building import MAX_COEFFICIENTS
from remgof_r.design.design import Design
from remgof_r.errors import ModelError
from remgof_r.files.writing import as_path, whole_file
from remgof_r.likelihood.likelihood import Likelihood
from remgof_r.results.estimates import variances
from remgof_r.results.fit import Fit

MAX_CELLS = 100_000_000


def export(model: Fit, folder: str | os.PathLike[str], overwrite: bool) -> None:
    """Write all files, and give them their names only when the last is complete."""
    model = replace(model, fitted_decays=())  # mgcv refits at their estimates
    place = as_path(folder)
    design = model.design
    if design.width > MAX_COEFFICIENTS:
        raise ModelError(
            f"The model has {design.width:,} coefficients, and plain mgcv can refit at most "
            f"{MAX_COEFFICIENTS:,}. Use save() to keep the fit, and effect() for its estimates."
        )
    if (cells := model.likelihood.n_controls * design.width) > MAX_CELLS:
        raise ModelError(
            f"The design has {cells:,} cells, and plain mgcv holds many dense copies of it; the "
            f"limit for an export is {MAX_CELLS:,}. Export a fit to fewer events or controls."
        )
    fitted = model.data.outcome.set_probabilities(model.point)
    sets = {"set": np.arange(len(model.likelihood)) + 1, "probability": fitted}
    files: dict[str, Iterable[bytes]] = {
        "refit.R": [REFIT_SCRIPT.read_bytes()],
        "model.csv": [_csv(_model(model))],
        "coefficients.csv": [_csv(_coefficients(model))],
        "penalties.csv": [_csv(_penalties(design))],
        "sets.csv": [_csv(pd.DataFrame(sets))],
        "design.csv": _rows(design, model.likelihood.whole()),
    }
    with ExitStack() as drafts:
        for name, pieces in files.items():
            stream = drafts.enter_context(whole_file(place / name, overwrite))
            stream.writelines(pieces)
            stream.flush()  # a full disk must show before the first file replaces an earlier one


def _model(model: Fit) -> pd.DataFrame:
    # Without smoothing parameters all methods are the same, and cox.ph knows only REML.
    method = model.method if len(model.solution.smoothing) else "REML"
    facts = {
        "formula": " ".join(model.formula.split()),
        "method": "GCV.Cp" if method == "GCV" else method,
        "log_likelihood": model.point.value,
        "edf": model.edf,
        "aic": 2 * (model.solution.inference.df - model.point.value),
    }
    return pd.DataFrame([facts | model.versions])


def _coefficients(model: Fit) -> pd.DataFrame:
    columns = {
        "column": _names(model.design),
        "term": [i + 1 for i, part in enumerate(model.design.parts) for _ in part.names],
        "name": model.design.names,
        "estimate": model.solution.coef,
        "std_error": np.sqrt(variances(model.solution.inference.covariance, model.design.slices)),
    }
    return pd.DataFrame(columns)


def _penalties(design: Design) -> pd.DataFrame:
    ranks = [rank for part in design.parts for rank in part.ranks]
    entries = [
        (number + 1, ranks[number], at.start + i + 1, at.start + j + 1, matrix[i, j])
        for number, (matrix, at) in enumerate(design.penalties())
        for i, j in np.argwhere(matrix)
    ]
    return pd.DataFrame(entries, columns=["penalty", "rank", "row", "column", "value"])


def _rows(design: Design, likelihood: Likelihood) -> Iterator[bytes]:
    for rows in chunks(len(likelihood.offset)):
        frame = pd.DataFrame(likelihood.differences.rows(rows).to_array(), columns=_names(design))
        for name, values in likelihood.responses(rows).items():
            frame.insert(0, name, values)
        frame.insert(0, "offset", likelihood.offset[rows])
        frame.insert(0, "set", likelihood.set_of[rows] + 1)
        yield _csv(frame, header=rows.start == 0)


def _names(design: Design) -> list[str]:
    return [f"x{j + 1}" for j in range(design.width)]


def _csv(frame: pd.DataFrame, header: bool = True) -> bytes:
    text: str = frame.to_csv(index=False, header=header, lineterminator="\n")
    return text.encode("utf-8", "backslashreplace")
