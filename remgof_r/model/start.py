"""Make sure that a model has one finite estimate, and find coefficients near it to start from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError, block_diag, cho_factor, cho_solve

from remgof_r.arrays import Floats
from remgof_r.errors import ModelError
from remgof_r.model.design import Design
from remgof_r.model.formula import RANDOM
from remgof_r.model.likelihood import Point
from remgof_r.model.parts import Part


def flat_information(design: Design) -> Floats:
    """The information when all members of a set are equally likely."""
    likelihood = design.likelihood
    flat = replace(likelihood, offset=np.zeros(len(likelihood.offset)))
    with np.errstate(over="ignore", invalid="ignore"):
        information = flat.at(np.zeros(design.width)).information
    for part, at in design.placed():
        if not 1e-200 < information[at, at].diagonal().max() < 1e200:
            raise ModelError(
                f"The values of {part.term.label} are too large or too small to compute with. "
                "Rescale them."
            )
    return information


def check_identified(design: Design, information: Floats) -> None:
    """Refuse a model in which some unpenalised combination of columns cancels in every set."""
    free = block_diag(*[_unpenalised(part) for part in design.parts])
    if not free.shape[1]:
        return
    # Against the size of the columns that each direction is made of, so that units do not matter.
    size = np.sqrt((free**2).T @ information.diagonal())
    free = free / np.where(size > 0, size, 1)
    values, vectors = np.linalg.eigh(free.T @ information @ free)
    if values[0] > 1e-11:
        return
    share = np.abs(free @ vectors[:, 0]) * np.sqrt(information.diagonal())
    named = _named(design, share if share.max() > 0 else np.abs(free @ vectors[:, 0]), 1e-4)
    if len(named) == 1:
        raise ModelError(
            f"The columns of {named[0]} are collinear: part of the term is the same for the case "
            "and its controls in every set, so it cannot be estimated. Merge its rare levels, or "
            "use a simpler term."
        )
    raise ModelError(
        f"The terms {' and '.join(named)} are collinear: within every set one is a combination "
        "of the others, so their effects cannot be told apart. Remove one. Note that s(x), tv(x) "
        "and te(x, z) each contain the linear effect of x."
    )


def starting_coefficients(design: Design, penalty: Floats, information: Floats) -> Floats:
    """Take Newton steps to just short of the penalised maximum, or find that there is none."""
    likelihood, coef = design.likelihood, np.zeros(design.width)
    point, step, moves = likelihood.at(coef), coef, np.zeros(1)
    for _ in range(100):
        gradient = point.gradient - penalty @ coef
        try:
            step = cho_solve(cho_factor(point.information + penalty), gradient)
        except LinAlgError:
            break
        moves, gain = likelihood.differences.dot(step), float(gradient @ step)
        if gain < 1e-2 and np.abs(moves).max() < 0.1:
            return coef
        if gain < 1e-9:
            break
        coef, point = _line_search(point, coef, step, penalty)
    # The likelihood has stopped rising while the linear predictors still run away.
    if moves.max() > 0.1 and moves.min() > -1e-3 * moves.max():
        named = _named(design, np.abs(step) * np.sqrt(information.diagonal()), 1e-2)
        extent = "complete" if point.value > -1e-3 else "quasi-complete"
        raise ModelError(
            f"There is {extent} separation in {' and '.join(named)}: wherever it tells a case from "
            "a control it always favours the same one, so the estimate is infinite. Draw more "
            "controls, merge rare levels, or remove the term."
        )
    return coef


def _line_search(point: Point, coef: Floats, step: Floats, penalty: Floats) -> tuple[Floats, Point]:
    before = point.value - coef @ penalty @ coef / 2
    for halvings in range(40):
        trial = coef + step / 2**halvings
        after = point.likelihood.at(trial)
        if after.value - trial @ penalty @ trial / 2 >= before:
            return trial, after
    return coef, point


def _unpenalised(part: Part) -> Floats:
    if part.term.kind == RANDOM:
        return np.empty((part.width, 0))
    if part.spline is None:
        return np.eye(part.width)
    total = sum(matrix / np.linalg.norm(matrix) for matrix in part.penalties)
    return np.linalg.eigh(total).eigenvectors[:, : part.spline.null_dimension]


def _named(design: Design, share: Floats, least: float) -> list[str]:
    """Name the terms, or the single levels, that take part in a direction."""
    named = []
    for part, at in design.placed():
        involved = np.flatnonzero(share[at] > least * share.max())
        if len(involved):
            single = part.spline is None and len(involved) == 1
            named.append(part.names[involved[0]] if single else part.term.label)
    return named
