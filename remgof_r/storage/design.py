"""Saving and reading a model's terms.

A term is stored with the values of its variables and with its basis. The design matrix is not
stored: it is many times larger, and can be computed from these without the log or R.
"""

from remgof_r.covariates.expression import parse_expression
from remgof_r.covariates.statistics.durations import TimeOption
from remgof_r.design.design import Design
from remgof_r.design.formula import OFFSET, Term
from remgof_r.design.parts import Inputs, Part, read_inputs
from remgof_r.design.spline import Margin, Spline
from remgof_r.likelihood.store import Store, likelihood_of, needs_chunks
from remgof_r.likelihood.summed import AnyLikelihood
from remgof_r.results.fit import Fit
from remgof_r.storage.archive import Json, Reader, Writer
from remgof_r.storage.columns import read_labels, write_column
from remgof_r.storage.members import read_variable, write_variable
from remgof_r.table.table import CaseControl


def write_design(out: Writer, model: Fit) -> Json:
    """Store the terms and the offsets."""
    design = model.design
    offsets = [{"label": term.label, "variable": term.variables[0].text} for term in design.offsets]
    return {
        "terms": [_write_part(out, part, model.data) for part in design.parts],
        "offsets": offsets,
        "cancelled": list(design.cancelled),
        "offset_differences": out.array(model.likelihood.offset),
    }


def read_design(
    source: Reader, entry: Json, table: CaseControl, engine: str
) -> tuple[Design, AnyLikelihood]:
    """Undo `write_design`."""
    sets = table.outcome
    parts = tuple(_read_part(source, term) for term in entry["terms"])
    inputs = (
        Inputs(
            tuple(read_variable(source, values, sets.n_rows) for values in term["values"]),
            source.array(term["by_values"], "f", sets.n_rows),
        )
        for term in entry["terms"]
    )
    offsets = tuple(
        Term(term["label"], OFFSET, (parse_expression(term["variable"]),))
        for term in entry["offsets"]
    )
    offset = source.array(entry["offset_differences"], "f", len(sets.pairs))
    design = Design(parts, offsets, tuple(entry.get("cancelled", ())))
    store = Store("memory" if needs_chunks(design, sets, engine) else "auto", -1)
    return design, likelihood_of(design, inputs, offset, sets, engine, store)


def _write_part(out: Writer, part: Part, table: CaseControl) -> Json:
    term = part.term
    inputs = read_inputs(part.term, table.scope)
    return {
        "label": term.label,
        "kind": term.kind,
        "variables": [variable.text for variable in term.variables],
        "values": [write_variable(out, values, term.label) for values in inputs.variables],
        "quantiles": [out.array(values) for values in part.quantiles],
        "by": None if term.by is None else term.by.text,
        "by_values": out.array(inputs.by),
        "levels": None if part.levels is None else write_column(out, part.levels, term.label),
        "references": part.references,
        "k": list(term.k),
        "bs": list(term.bs),
        "knots": list(term.knots),
        "every": term.every and {"length": term.every.value, "in_seconds": term.every.has_unit},
        "actors": term.actors,
        "by_labels": list(term.labels),
        "by_label": term.level,
        "basis": None if part.spline is None else _write_spline(out, part.spline),
    }


def _read_part(source: Reader, entry: Json) -> Part:
    every = entry.get("every")
    term = Term(
        label=entry["label"],
        kind=entry["kind"],
        variables=tuple(map(parse_expression, entry["variables"])),
        by=None if entry["by"] is None else parse_expression(entry["by"]),
        k=tuple(entry["k"]),
        bs=tuple(entry["bs"]),
        knots=tuple(entry["knots"]),
        every=every and TimeOption("every", float(every["length"]), every["in_seconds"]),
        actors=entry.get("actors"),
        labels=tuple(entry.get("by_labels", ())),
        level=entry.get("by_label"),
    )
    return Part(
        term=term,
        levels=None if entry["levels"] is None else read_labels(source, entry["levels"]),
        spline=None if entry["basis"] is None else _read_spline(source, entry["basis"]),
        quantiles=tuple(source.array(name, "f", None) for name in entry["quantiles"]),
        references=entry.get("references", 1),
    )


def _write_spline(out: Writer, spline: Spline) -> Json:
    return {
        "margins": [
            {"breaks": out.array(m.breaks), "heights": out.array(m.heights), "cyclic": m.cyclic}
            for m in spline.margins
        ],
        "transform": out.array(spline.transform),
        "penalties": [out.array(matrix) for matrix in spline.penalties],
        "ranks": list(spline.ranks),
        "null_dimension": spline.null_dimension,
    }


def _read_spline(source: Reader, entry: Json) -> Spline:
    margins = []
    for margin in entry["margins"]:
        breaks = source.array(margin["breaks"], "f", None)
        heights = source.array(margin["heights"], "f", 3 * len(breaks) - 2, None)
        margins.append(Margin(breaks, heights, margin["cyclic"]))
    transform = source.array(entry["transform"], "f", None, None)
    width = transform.shape[1]
    return Spline(
        margins=tuple(margins),
        transform=transform,
        penalties=tuple(source.array(name, "f", width, width) for name in entry["penalties"]),
        ranks=tuple(entry["ranks"]),
        null_dimension=entry["null_dimension"],
    )
