"""Compare our bases and summaries with those of ordinary `gam` formulas, on tiny models.

Both engines evaluate mgcv's bases in Python, and give `summary.gam` and `k.check` objects that
`gam` did not make. A new release could change either, and the engines would still agree.
"""

import numpy as np
import pandas as pd

from remgof_r.bridge.session import call
from remgof_r.design.building import build_design
from remgof_r.design.formula import parse_formula
from remgof_r.engines.mgcv.gam import solve
from remgof_r.engines.mgcv.inference import term_p_values
from remgof_r.likelihood.store import likelihood_on
from remgof_r.table.table import CaseControl

# The models of r/plain.R, with every kind of basis.
_FORMULAS = (
    "x + s(u, k=6) + re(g)",
    "s(u, bs='cc', k=5) + s(x, bs='ps', k=6)",
    "te(u, x, k=(4, 3))",
    "s(u, bs='bs', k=6)",
)
_PAIRS = 120  # so few that the p-values do not round to 0


def tiny_frame() -> pd.DataFrame:
    """400 pairs with strong effects. No generator is used, so they are the same everywhere."""
    steps = np.sqrt([2, 3, 5, 7])
    u, x, group, noise = (np.arange(1, 801)[:, None] ** 2 * steps % 1).T
    g = np.floor(6 * group)
    utility = 1.5 * np.sin(5 * u) + x + 6 * (x - 0.5) ** 2 + np.sin(2 * g) - np.log(-np.log(noise))
    case = utility == np.repeat(utility.reshape(-1, 2).max(axis=1), 2)
    event = np.arange(800) // 2
    return pd.DataFrame({"event": event, "time": event, "case": case, "u": u, "x": x, "g": g})


def gaps_to_plain_gam() -> dict[str, float]:
    """Return the largest difference in each result."""
    table = CaseControl.from_frame(tiny_frame().iloc[: 2 * _PAIRS])
    u, x, g = (np.reshape(table.scope.column(name), (-1, 2)) for name in "uxg")
    gaps = []
    for number, formula in enumerate(_FORMULAS, start=1):
        plain = call("plain_gam", model=number, u=u, x=x, g=g).value
        design = build_design(parse_formula(formula), table)
        likelihood = likelihood_on(design, table).whole()
        solution = solve(design, likelihood, "REML", lambda: None, None, engine="binomial")
        point = likelihood.at(solution.coef)
        inference = solution.inference
        rows = likelihood.differences.to_array()
        errors = np.sqrt(np.einsum("ij,ji->i", rows, inference.covariance.times(rows.T)))
        p_values = np.maximum([term_p_values(design, solution), plain["p_values"]], 1e-6)
        differences = {
            "probabilities": point.cases - plain["probabilities"],
            "standard errors": errors - plain["errors"],
            "edf": inference.edf.sum() - plain["edf"],
            "AIC": 2 * (inference.df - point.value) - plain["aic"],
            "log p-values": np.diff(np.log(p_values), axis=0),
        }
        gaps.append([np.abs(values).max() for values in differences.values()])
    plain = call("plain_basis_check", u=u[:, 0], y=np.sin(15 * u[:, 0]) + x[:, 0]).value
    ours = call("basis_check", values=[u[:, 0]], residuals=plain["residuals"], seed=1).value
    largest = dict(zip(differences, np.max(gaps, axis=0), strict=True))
    return largest | {"k-indices": abs(ours["k_index"][0] - plain["k_index"][0])}
