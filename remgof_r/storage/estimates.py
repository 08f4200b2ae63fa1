"""Saving and reading the estimates."""

import math
from dataclasses import asdict

from remgof_r.arrays import Floats
from remgof_r.design.decays import Decay
from remgof_r.design.design import Design
from remgof_r.engines.iterative.covariance import Factored, IterativeCovariance
from remgof_r.engines.solution import Covariance, DenseCovariance, Inference, ProbeErrors, Solution
from remgof_r.errors import RError
from remgof_r.likelihood.summed import AnyLikelihood
from remgof_r.results.fit import Adaptation, Fit
from remgof_r.storage.archive import Json, Reader, Writer, require
from remgof_r.table.table import CaseControl

_MATRICES = ("hessian", "penalty", "covariance")


def write_estimates(out: Writer, model: Fit) -> Json:
    """Store the estimates, and the terms' p-values, which only R can compute."""
    solution = model.solution
    inference = model.solution.inference
    covariance = inference.covariance
    found = model.adaptation
    matrices: list[Floats | None] = [None] * 3  # an `IterativeCovariance` follows from the rest
    if isinstance(covariance, DenseCovariance):
        matrices = [covariance.information, covariance.penalty, covariance.matrix]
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
        "coefficients": out.array(solution.coef),
        "smoothing_parameters": out.array(solution.smoothing),
        "criterion": solution.criterion if math.isfinite(solution.criterion) else None,
        "criterion_hessian": out.array(solution.curvature),
        "iterations": solution.iterations,
        "converged": solution.converged,
        "warnings": list(solution.warnings),
        "notes": list(solution.notes),
        "log_likelihood": model.point.value,
        **dict(zip(_MATRICES, map(out.array, matrices), strict=True)),
        "probes": None if solution.probes is None else asdict(solution.probes),
        "integrated": solution.integrated,
        "edf": out.array(inference.edf),
        "edf1": out.array(inference.edf1),
        "aic_df": inference.df,
        "term_p_values": out.array(p_values),
        "decays": [asdict(decay) for decay in model.fitted_decays],
        "adaptation": None if found is None else asdict(found) | {"noise": out.array(found.noise)},
    }


def read_model(
    source: Reader, entry: Json, table: CaseControl, design: Design, likelihood: AnyLikelihood
) -> Fit:
    """Put the model together, and check it against the log-likelihood that it was saved with."""
    width = design.width
    count = len(design.penalised)
    coef = source.array(entry["coefficients"], "f", width)
    smoothing = source.array(entry["smoothing_parameters"], "f", count)
    probes = ProbeErrors(**entry["probes"]) if entry.get("probes") else None
    covariance: Covariance
    if probes is not None and entry["covariance"] is None:
        covariance = IterativeCovariance(Factored(design, likelihood.at(coef), smoothing))
    else:
        covariance = DenseCovariance(
            *(source.array(entry[x], "f", width, width) for x in _MATRICES)
        )
    edf, edf1 = (source.array(entry[name], "f", width) for name in ("edf", "edf1"))
    solution = Solution(
        coef=coef,
        smoothing=smoothing,
        criterion=math.nan if entry["criterion"] is None else entry["criterion"],
        curvature=source.array(entry["criterion_hessian"], "f", count, count),
        iterations=entry["iterations"],
        converged=entry["converged"],
        warnings=tuple(entry["warnings"]),
        inference=Inference(covariance, edf, edf1, entry["aic_df"]),
        notes=tuple(entry.get("notes", ())),
        probes=probes,
        integrated=bool(entry.get("integrated")),
    )
    adaptation = None
    if (found := entry.get("adaptation")) is not None:  # version 1 has none
        noise = source.array(found["noise"], "f", len(likelihood))
        adaptation = Adaptation(**found | {"noise": noise, "warnings": tuple(found["warnings"])})
    model = Fit(
        formula=entry["formula"],
        method=entry["method"],
        engine=entry["engine"],
        data=table,
        design=design,
        likelihood=likelihood,
        solution=solution,
        versions=entry["software"],
        adaptation=adaptation,
        saved_p_values=source.array(entry["term_p_values"], "f", len(design.parts)),
        fitted_decays=tuple(map(_read_decay, entry.get("decays", ()))),
    )
    agrees = math.isclose(model.point.value, entry["log_likelihood"], rel_tol=1e-8)
    require(agrees, "its data and coefficients do not give its log-likelihood")
    return model


def _read_decay(entry: Json) -> Decay:
    low, high = entry["limits"]
    roots = tuple((x, root) for x, root in entry["roots"])
    length = float(entry.get("path_length", 0))
    return Decay(entry["call"], entry["parameter"], entry["theta"], (low, high), roots, length)
