"""The two ways of having `mgcv::gam` fit a design."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.bridge.session import Answer, call, collect_garbage
from remgof_r.errors import ModelError
from remgof_r.model.checks import check_finite, check_identified, flat_information
from remgof_r.model.criterion import Criterion
from remgof_r.model.design import Design
from remgof_r.model.mode import find_mode
from remgof_r.model.structured import Oracle
from remgof_r.model.warm_start import warm_start

MAX_BINOMIAL_CELLS = 100_000_000
_BINOMIAL_COPIES = 18  # of the dense design, at gam's peak


@dataclass(frozen=True, eq=False)
class Solution:
    """What `gam` found. All else about a fit follows from this and the design."""

    coef: Floats
    smoothing: Floats
    criterion: float  # the score that gam minimised
    curvature: Floats  # its Hessian in the log smoothing parameters
    iterations: int
    converged: bool
    warnings: tuple[str, ...]


def solve(design: Design, engine: str, method: str, on_step: Callable[[], object]) -> Solution:
    """Check that the model can be estimated, and fit it."""
    if engine == "binomial":
        _check_binomial(design)
    information = flat_information(design)
    check_identified(design, information)
    blocks = [
        {
            "columns": np.arange(at.start, at.stop) + 1,
            "penalties": list(part.penalties),
            "ranks": part.ranks,
        }
        for part, at in design.mgcv_order()
    ]
    # Both engines start where gam(family=binomial) does, so they take the same Newton path and
    # stop at the same place even where the criterion is flat. It starts at a probability of 3/4.
    smoothing = np.empty(0)
    if design.penalties():
        diagonal = 0.75 * information.diagonal()
        smoothing = call("initial_sp", diagonal=diagonal, blocks=blocks).value["sp"]
    mode = find_mode(design.likelihood, design.total_penalty(smoothing), np.zeros(design.width))
    check_finite(design, mode, information)
    if engine == "binomial":
        solution = _binomial(design, blocks, method)
    else:
        start = mode.coef
        if len(smoothing) and mode.converged:
            smoothing, start = warm_start(Criterion(design, np.log(smoothing), mode), on_step)
        solution = _structured(design, blocks, information, smoothing, start, on_step)
    rows = len(design.likelihood.offset) if engine == "binomial" else design.width
    if rows * design.width > 1_000_000:
        collect_garbage()
    return solution


def _binomial(design: Design, blocks: list[Any], method: str) -> Solution:
    likelihood = design.likelihood
    answer = call(
        "fit_binomial",
        x=likelihood.differences.to_array(),
        blocks=blocks,
        method="GCV.Cp" if method == "GCV" else method,
        offset=likelihood.offset if likelihood.offset.any() else None,
    )
    return _solution(answer, np.ones(design.width), design)


def _structured(
    design: Design,
    blocks: list[Any],
    information: Floats,
    smoothing: Floats,
    start: Floats,
    on_step: Callable[[], object],
) -> Solution:
    # mgcv judges convergence by the largest element of the gradient, so no term may be in
    # extreme units. A power of two for each term adds no rounding error.
    scale = np.empty(design.width)
    for at in design.slices:
        size = np.sqrt(information.diagonal()[at].sum() / len(design.likelihood))
        scale[at] = 2.0 ** -np.round(np.log2(size))
    answer = call(
        "fit_structured",
        Oracle(design.likelihood, on_step),
        scale=scale,
        blocks=blocks,
        sp=smoothing * _by_penalty(design, scale) ** 2,
        start=start,
    )
    return _solution(answer, scale, design)


def _by_penalty(design: Design, scale: Floats) -> Floats:
    return np.array([scale[at.start] for _, at in design.penalties()])


def _solution(answer: Answer, scale: Floats, design: Design) -> Solution:
    found = answer.value
    if found["rank"][0] < design.width:
        raise ModelError(
            f"mgcv could estimate only {found['rank'][0]:.0f} of the {design.width} coefficients: "
            "some terms are nearly collinear, or nearly separate cases from controls. "
            "Remove a term, lower k, or draw more controls."
        )
    count = len(found["sp"])
    return Solution(
        coef=found["coefficients"] * scale,
        smoothing=found["sp"] / _by_penalty(design, scale) ** 2,
        criterion=float(found["criterion"][0]),
        curvature=found["curvature"].reshape(count, count),
        iterations=int(found["iterations"][0]),
        converged=bool(found["converged"][0]),
        warnings=tuple(answer.warnings),
    )


def _check_binomial(design: Design) -> None:
    rows, width = len(design.likelihood), design.width
    remedy = "Use method='REML' with engine='structured'."
    if width > rows:
        raise ModelError(
            f"mgcv's binomial route cannot fit {width:,} coefficients to {rows:,} events. {remedy}"
        )
    if rows * width > MAX_BINOMIAL_CELLS:
        raise ModelError(
            f"The binomial engine would need about {8 * _BINOMIAL_COPIES * rows * width / 1e9:,.0f}"
            f" GB for {rows:,} events and {width:,} coefficients; the limit is "
            f"{MAX_BINOMIAL_CELLS:,} cells. {remedy}"
        )
