"""Check an mgcv that we have not tested, on tiny models.

The structured engine depends on how mgcv calls a general family, which a new release may change.
So it is compared with the binomial engine, and that with ordinary `gam` formulas.
"""

from functools import cache

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.bridge.probe import mgcv_command
from remgof_r.bridge.session import r_versions
from remgof_r.bridge.versions import TESTED_MGCV
from remgof_r.design.building import build_design
from remgof_r.design.design import Design
from remgof_r.design.formula import parse_formula
from remgof_r.engines.mgcv.gam import solve
from remgof_r.engines.mgcv.plain_check import gaps_to_plain_gam, tiny_frame
from remgof_r.errors import ModelError, RError
from remgof_r.likelihood.chunks import AnyLikelihood
from remgof_r.likelihood.store import likelihood_on
from remgof_r.parallel import one_thread
from remgof_r.table.table import CaseControl

# A term with several penalties takes another route into gam than one with a single penalty.
_FORMULAS = ("x + s(u, k=6) + re(g)", "te(u, x, k=(4, 3)) + re(g)")
_TOLERANCES = {
    "probabilities": 1e-4,
    "edf": 0.01,
    "AIC": 0.01,
    "standard errors": 1e-3,
    "log p-values": 0.05,
    "k-indices": 1e-6,
}
# For each comparison: what fails, and what can be fitted all the same.
_MESSAGES = {
    "bases": (
        "remgof-r does not reproduce the bases and summaries of a plain gam formula",
        "Use only linear terms",
    ),
    "engines": (
        "the structured engine does not reproduce gam(family=binomial)",
        "Fit with engine='binomial' and one control",
    ),
}


def check_untested_mgcv(design: Design, engine: str) -> None:
    """On an untested mgcv, refuse a fit that depends on something that fails its comparison."""
    if r_versions()["mgcv"] in TESTED_MGCV:
        return
    needed = {"bases": any(part.ranks for part in design.parts), "engines": engine == "structured"}
    for comparison in _MESSAGES:
        if needed[comparison] and (problem := _cached_problem(comparison)):
            raise RError(problem)


def engine_problem() -> str | None:
    """Say which comparison fails, and what to do about it; None if none does."""
    return next(filter(None, map(_problem, _MESSAGES)), None)


def _problem(comparison: str) -> str | None:
    try:
        with one_thread():
            gaps = gaps_to_plain_gam() if comparison == "bases" else _gaps_between_engines()
        found = [f"{k} differ by {gap:.2g}" for k, gap in gaps.items() if not gap <= _TOLERANCES[k]]
    except (RError, ModelError, ValueError, LookupError) as error:
        found = [str(error).rstrip(".")]
    if not found:
        return None
    failure, remedy = _MESSAGES[comparison]
    return (
        f"With mgcv {r_versions()['mgcv']}, {failure} on a small test: {'; '.join(found)}. "
        f"{remedy}, upgrade remgof-r, or install a tested mgcv: {mgcv_command(TESTED_MGCV[-1])}"
    )


_cached_problem = cache(_problem)


def _gaps_between_engines() -> dict[str, float]:
    table = _tiny_table()
    gaps = []
    for formula in _FORMULAS:
        design = build_design(parse_formula(formula), table)
        likelihood = likelihood_on(design, table)
        results = (_results(design, likelihood, e) for e in ("structured", "binomial"))
        gaps.append([np.abs(a - b).max() for a, b in zip(*results, strict=True)])
    return dict(zip(("probabilities", "edf", "AIC"), np.max(gaps, axis=0), strict=True))


def _results(design: Design, likelihood: AnyLikelihood, engine: str) -> tuple[Floats, float, float]:
    solution = solve(design, likelihood, "REML", lambda: None, None, engine=engine)
    if not solution.converged:
        raise ModelError(f"the {engine} engine did not converge")
    point = likelihood.at(solution.coef)
    inference = solution.inference
    return point.cases, inference.edf.sum(), 2 * (inference.df - point.value)


def _tiny_table() -> CaseControl:
    return CaseControl.from_frame(tiny_frame())
