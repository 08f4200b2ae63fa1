"""Check an mgcv that we have not tested, on tiny models.

Both engines of `gam` evaluate mgcv's bases in Python, and give `summary.gam` and `k.check` objects
that `gam` did not make. So the binomial engine is compared with ordinary `gam` formulas. The
structured engine also depends on how mgcv calls a general family, so it is compared with the
binomial one.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.bridge.probe import mgcv_command
from remgof_r.bridge.session import call, r_versions
from remgof_r.bridge.versions import TESTED_MGCV
from remgof_r.design.building import build_design
from remgof_r.design.design import Design
from remgof_r.design.formula import parse_formula
from remgof_r.engines.gam import solve_binomial, solve_structured
from remgof_r.engines.solution import Solution, term_p_values
from remgof_r.errors import ModelError, RError
from remgof_r.likelihood.chunks import AnyLikelihood
from remgof_r.likelihood.store import likelihood_on
from remgof_r.parallel import one_thread
from remgof_r.table.table import CaseControl

# The models of r/plain.R, with every kind of basis.
_PLAIN_FORMULAS = (
    "x + s(u, k=6) + re(g)",
    "s(u, bs='cc', k=5) + s(x, bs='ps', k=6)",
    "te(u, x, k=(4, 3))",
    "s(u, bs='bs', k=6)",
)
_PLAIN_PAIRS = 120  # so few that the p-values do not round to 0
# A term with several penalties takes another route into gam than one with a single penalty.
_ENGINE_FORMULAS = ("x + s(u, k=6) + re(g)", "te(u, x, k=(4, 3)) + re(g)")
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

Results = dict[str, Any]  # its keys are those of `_TOLERANCES`


def check_untested_mgcv(design: Design, engine: str) -> None:
    """On an untested mgcv, refuse a fit that depends on something that fails its comparison."""
    if r_versions()["mgcv"] in TESTED_MGCV:
        return
    if design.penalised and (problem := _cached_problem("bases")):
        raise RError(problem)
    if engine == "structured" and (problem := _cached_problem("engines")):
        raise RError(problem)


def engine_problem() -> str | None:
    """Say which comparison fails, and what to do about it; None if none does."""
    return _problem("bases") or _problem("engines")


def _problem(comparison: str) -> str | None:
    pairs = _beside_plain_gam() if comparison == "bases" else _of_both_engines()
    faults = {}
    try:
        with one_thread():
            for ours, expected in pairs:
                for name in expected:
                    gap = np.abs(ours[name] - expected[name]).max()
                    if not gap <= _TOLERANCES[name]:
                        faults[name] = f"{name} differ by {gap:.2g}"
    except (RError, ModelError, ValueError, LookupError) as error:
        faults["error"] = str(error).rstrip(".")
    if not faults:
        return None
    failure, remedy = _MESSAGES[comparison]
    return (
        f"With mgcv {r_versions()['mgcv']}, {failure} on a small test: "
        f"{'; '.join(faults.values())}. {remedy}, upgrade remgof-r, or install a tested mgcv: "
        f"{mgcv_command(TESTED_MGCV[-1])}"
    )


_cached_problem = cache(_problem)


def _of_both_engines() -> Iterator[tuple[Results, Results]]:
    table = _tiny_table()
    for formula in _ENGINE_FORMULAS:
        design = build_design(parse_formula(formula), table)
        likelihood = likelihood_on(design, table)
        structured = solve_structured(design, likelihood, lambda: None, None)
        binomial = solve_binomial(design, likelihood, "REML", None)
        yield _results(structured, likelihood), _results(binomial, likelihood)


def _beside_plain_gam() -> Iterator[tuple[Results, Results]]:
    table = CaseControl.from_frame(_tiny_frame().iloc[: 2 * _PLAIN_PAIRS])
    u, x, g = (np.reshape(table.scope.column(name), (-1, 2)) for name in "uxg")
    for number, formula in enumerate(_PLAIN_FORMULAS, start=1):
        design = build_design(parse_formula(formula), table)
        likelihood = likelihood_on(design, table).whole()
        solution = solve_binomial(design, likelihood, "REML", None)
        ours = _results(solution, likelihood)
        rows = likelihood.differences.to_array()
        ours["standard errors"] = solution.inference.covariance.variances(slice(None), rows) ** 0.5
        ours["log p-values"] = np.log(term_p_values(design, solution).clip(1e-6))
        yield ours, call("plain_gam", model=number, u=u, x=x, g=g).value
    plain = call("plain_basis_check", u=u[:, 0], y=np.sin(15 * u[:, 0]) + x[:, 0]).value
    ours = call("basis_check", values=[u[:, 0]], residuals=plain["residuals"], seed=1).value
    yield {"k-indices": ours["k_index"]}, {"k-indices": plain["k_index"]}


def _results(solution: Solution, likelihood: AnyLikelihood) -> Results:
    if not solution.converged:
        raise ModelError("a fit did not converge")
    point = likelihood.at(solution.coef)
    return {
        "probabilities": point.cases,
        "edf": solution.inference.edf.sum(),
        "AIC": 2 * (solution.inference.df - point.value),
    }


def _tiny_table() -> CaseControl:
    return CaseControl.from_frame(_tiny_frame())


def _tiny_frame() -> pd.DataFrame:
    """400 pairs with strong effects. No generator is used, so they are the same everywhere."""
    steps = np.sqrt([2, 3, 5, 7])
    u, x, group, noise = (np.arange(1, 801)[:, None] ** 2 * steps % 1).T
    g = np.floor(6 * group)
    utility = 1.5 * np.sin(5 * u) + x + 6 * (x - 0.5) ** 2 + np.sin(2 * g) - np.log(-np.log(noise))
    case = utility == np.repeat(utility.reshape(-1, 2).max(axis=1), 2)
    event = np.arange(800) // 2
    return pd.DataFrame({"event": event, "time": event, "case": case, "u": u, "x": x, "g": g})
