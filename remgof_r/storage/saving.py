"""Saving and loading a fit: the file as a whole, the model's terms and its estimates.

A term is stored with the values of its variables and with its basis. The design matrix is not
stored: it is many times larger, and can be computed from these without the log or R.
"""

import ast
import math
import os
from dataclasses import asdict
from pathlib import Path
from typing import BinaryIO
from zipfile import ZIP_DEFLATED, ZipFile

from remgof_r._version import __version__
from remgof_r.covariates.durations import TimeOption
from remgof_r.covariates.expression import Expression, expression_of, parse_expression
from remgof_r.covariates.syntax import parse_text
from remgof_r.design.decays import Decay
from remgof_r.design.design import Design, Part
from remgof_r.design.formula import OFFSET, Term, formula_of, is_interaction, summands
from remgof_r.design.inputs import Inputs, read_inputs
from remgof_r.design.spline import Margin, Spline
from remgof_r.engines.iterative_fit import Factored, IterativeCovariance
from remgof_r.engines.solution import (
    Covariance,
    DenseCovariance,
    Inference,
    ProbeErrors,
    Solution,
)
from remgof_r.errors import DataError, RError, warn
from remgof_r.files.writing import as_path, whole_file
from remgof_r.likelihood.chunks import AnyLikelihood
from remgof_r.likelihood.store import Store, has_many_cells, likelihood_of
from remgof_r.parallel import one_thread
from remgof_r.progress import with_progress
from remgof_r.results.fit import Adaptation, Fit
from remgof_r.storage.archive import Entry, Json, Writer, read_document, require
from remgof_r.storage.log import write_variable
from remgof_r.storage.table import read_data, write_data
from remgof_r.storage.validation import check_agreement, validate
from remgof_r.table.outcomes import Outcome
from remgof_r.table.scope import TableScope
from remgof_r.table.table import CaseControl

FORMAT = "remgof-r fit"
# Raise this with any change that an older reader would misread or ignore, and keep reading
# every earlier version: tests/storage keeps a file of each.
VERSION = 4


@with_progress("Saving")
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
            "model": _write_estimates(out, model),
            "design": _write_design(out, model),
            "data": write_data(out, model.data),
        }
        out.document(document)
    warn(*dict.fromkeys(out.losses))


@with_progress("Loading")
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
        except DataError:
            raise
        except MemoryError as error:
            raise DataError(
                f"{file} needs more memory than is free. Open it on a larger machine."
            ) from error
        except Exception as error:  # zipfile, zlib, json and NumPy each have several of their own
            raise DataError(
                f"{file} is damaged, or is not a saved fit ({type(error).__name__}: {error}). "
                "Copy it again from its source, or save the fit again with Fit.save."
            ) from error


def _read(stream: BinaryIO, file: Path) -> Fit:
    with ZipFile(stream) as archive, one_thread():
        document = read_document(archive, file.stat().st_size)
        require(document["format"] == FORMAT and document["version"] >= 1, "it has another format")
        if document["version"] > VERSION:
            raise DataError(
                f"{file} was saved by a newer remgof-r ({document.get('written_by')}), in version "
                f"{document['version']} of the format; this one ({__version__}) reads up to "
                f"version {VERSION}. Upgrade remgof-r to open it."
            )
        validate(document)
        model = document["model"]
        if document["version"] <= 3:
            model["formula"] = _with_products_alone(model["formula"])
        table = read_data(document["data"])
        design, likelihood = _read_design(document["design"], table.outcome, model["engine"])
        return _read_model(model, table, design, likelihood)


def _with_products_alone(formula: str) -> str:
    """Up to version 3, the term x * z is the product alone. Write it so that a refit agrees."""
    nodes = summands(parse_text(formula))
    if not any(map(is_interaction, nodes)):
        return formula
    return formula_of(
        f"I({ast.unparse(x)})" if is_interaction(x) else ast.unparse(x) for x in nodes
    )


def _write_design(out: Writer, model: Fit) -> Json:
    design = model.design
    return {
        "terms": [_write_part(out, part, model.data.scope) for part in design.parts],
        "offsets": [{"label": x.label, "variable": x.variables[0].text} for x in design.offsets],
        "cancelled": design.cancelled,
        "offset_differences": model.likelihood.offset,
    }


def _read_design(entry: Entry, outcome: Outcome, engine: str) -> tuple[Design, AnyLikelihood]:
    offsets = (Term(x["label"], OFFSET, (_of_numbers(x["variable"]),)) for x in entry["offsets"])
    design = Design(tuple(map(_read_part, entry["terms"])), tuple(offsets), entry["cancelled"])
    inputs = [Inputs(term["values"], term["by_values"]) for term in entry["terms"]]
    store = Store(
        "memory" if has_many_cells(design, outcome) and engine != "binomial" else "auto", -1
    )
    return design, likelihood_of(
        design, inputs, entry["offset_differences"], outcome, engine, store
    )


def _write_part(out: Writer, part: Part, scope: TableScope) -> Json:
    term = part.term
    inputs = read_inputs(term, scope)  # stored at once, so that the next term can have their memory
    return {
        "label": term.label,
        "kind": term.kind,
        "variables": [variable.text for variable in term.variables],
        "values": [write_variable(out, values, term.label) for values in inputs.variables],
        "quantiles": part.quantiles,
        "by": term.by.text if term.by else None,
        "by_values": None if inputs.by is None else out.array(inputs.by),
        "levels": None if part.levels is None else out.column(part.levels, term.label),
        "references": part.references,
        "k": term.k,
        "bs": term.bs,
        "knots": term.knots,
        "every": {"length": term.every.value, "in_seconds": term.every.has_unit}
        if term.every
        else None,
        "actors": term.actors,
        "by_labels": term.labels,
        "by_label": term.level,
        "basis": asdict(part.spline) if part.spline else None,
    }


def _of_numbers(text: str) -> Expression:
    """Parse an expression that had numbers in the fit. It refuses labels when it is evaluated."""
    return expression_of(parse_text(text), numeric=True)


def _read_part(entry: Entry) -> Part:
    every = entry["every"]
    parse = _of_numbers if entry["levels"] is None else parse_expression
    term = Term(
        variables=tuple(map(parse, entry["variables"])),
        by=parse_expression(entry["by"]) if entry["by"] is not None else None,
        every=TimeOption("every", every["length"], every["in_seconds"]) if every else None,
        labels=entry["by_labels"],
        level=entry["by_label"],
        **entry.only("label", "kind", "k", "bs", "knots", "actors"),
    )
    return Part(
        term=term,
        spline=_read_spline(entry["basis"]) if entry["basis"] else None,
        **entry.only("levels", "quantiles", "references"),
    )


def _read_spline(entry: Entry) -> Spline:
    margins = tuple(Margin(**margin) for margin in entry["margins"])
    return Spline(margins, **entry.only("transform", "penalties", "ranks", "null_dimension"))


def _write_estimates(out: Writer, model: Fit) -> Json:
    """Store the estimates, and the terms' p-values, which only R can compute."""
    solution = model.solution
    inference = solution.inference
    covariance = inference.covariance
    # An `IterativeCovariance` follows from the rest.
    dense = covariance.dense() if covariance.is_dense else None
    try:
        p_values = model.p_values
    except RError as error:
        p_values = None
        out.losses.append(f"The terms' p-values are not saved, so terms() will need R. {error}")
    return {
        "formula": model.formula,
        "method": model.method,
        "engine": model.engine,
        "software": model.versions,
        "coefficients": solution.coef,
        "smoothing_parameters": solution.smoothing,
        "criterion": solution.criterion if math.isfinite(solution.criterion) else None,
        "criterion_hessian": solution.curvature,
        "iterations": solution.iterations,
        "converged": solution.converged,
        "warnings": solution.warnings,
        "notes": solution.notes,
        "log_likelihood": model.point.value,
        "hessian": dense.information if dense else None,
        "penalty": dense.penalty if dense else None,
        "covariance": dense.matrix if dense else None,
        "probes": asdict(solution.probes) if solution.probes else None,
        "integrated": solution.integrated,
        "edf": inference.edf,
        "edf1": inference.edf1,
        "aic_df": inference.df,
        "term_p_values": p_values,
        "decays": [asdict(decay) for decay in model.fitted_decays],
        "adaptation": asdict(model.adaptation) if model.adaptation else None,
    }


def _read_model(entry: Entry, table: CaseControl, design: Design, likelihood: AnyLikelihood) -> Fit:
    """Put the model together, and check it against the log-likelihood that it was saved with."""
    coef = entry["coefficients"]
    smoothing = entry["smoothing_parameters"]
    covariance: Covariance
    if entry["covariance"] is None:
        covariance = IterativeCovariance(Factored(design, likelihood.at(coef), smoothing))
    else:
        covariance = DenseCovariance(entry["hessian"], entry["penalty"], entry["covariance"])
    solution = Solution(
        coef=coef,
        smoothing=smoothing,
        criterion=math.nan if entry["criterion"] is None else entry["criterion"],
        curvature=entry["criterion_hessian"],
        inference=Inference(covariance, entry["edf"], entry["edf1"], entry["aic_df"]),
        probes=ProbeErrors(**entry["probes"]) if entry["probes"] else None,
        **entry.only("iterations", "converged", "warnings", "notes", "integrated"),
    )
    model = Fit(
        data=table,
        design=design,
        likelihood=likelihood,
        solution=solution,
        versions=dict(entry["software"]),
        adaptation=Adaptation(**entry["adaptation"]) if entry["adaptation"] else None,
        saved_p_values=entry["term_p_values"],
        fitted_decays=tuple(Decay(**x) for x in entry["decays"]),
        **entry.only("formula", "method", "engine"),
    )
    check_agreement(model, entry["log_likelihood"])
    return model
