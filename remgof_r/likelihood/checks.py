"""Make sure that a model has one finite estimate."""

from __future__ import annotations

from itertools import compress
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from scipy.linalg import block_diag

from remgof_r.arrays import Floats
from remgof_r.design.design import Design
from remgof_r.design.formula import RANDOM
from remgof_r.errors import ModelError
from remgof_r.likelihood.chunks import AnyLikelihood
from remgof_r.likelihood.information import Square, information_at

if TYPE_CHECKING:
    from remgof_r.likelihood.mode import Mode

Q = TypeVar("Q", bound=Square)
_UNIFORM = "A few uniform controls can cause this too: then draw more controls, or adaptive ones."


def flat_information(design: Design, likelihood: AnyLikelihood) -> Square:
    """The information when all members of a set are equally likely, perhaps only as products."""
    return checked_sizes(design, information_at(likelihood.flat()))


def checked_sizes(design: Design, information: Q) -> Q:
    """Refuse a term whose information is too large or too small for floating point."""
    diagonal = information.diagonal()
    for part, at in design.blocks():
        if not 1e-200 < diagonal[at].max() < 1e200:
            raise ModelError(
                f"The values of {part.term.label} are too large or too small to compute with. "
                "Rescale them."
            )
    return information


def check_identified(design: Design, information: Square) -> None:
    """Refuse a model in which some unpenalised combination of columns cancels in every set."""
    free = block_diag(*[part.free_axes for part in design.parts])
    if not free.shape[1]:
        return
    # Divide each direction by the size of its columns, so that units do not matter.
    size = np.sqrt((free**2).T @ information.diagonal())
    free = free / np.where(size > 0, size, 1)
    values, vectors = np.linalg.eigh(free.T @ (information @ free))
    if values[0] > 1e-11:
        _check_random_effects(design, information, free @ vectors / np.sqrt(values))
        return
    cancelling = np.abs(free @ vectors[:, 0])
    share = cancelling * np.sqrt(information.diagonal())
    named = _named(design, share if share.max() > 0 else cancelling, 1e-4)
    if len(named) == 1:
        raise ModelError(
            f"The columns of {named[0]} are collinear: part of the term is the same for the case "
            "and its controls in every set, so it cannot be estimated. Merge the levels that no "
            "set tells apart, or use a simpler term."
        )
    raise ModelError(
        f"The terms {' and '.join(named)} are collinear: within every set one is a combination "
        "of the others, so their effects cannot be told apart. Remove one. Note that s(x), tv(x), "
        "te(x, z) and s(z, by=x) each contain the linear effect of x."
    )


def _check_random_effects(design: Design, information: Square, free: Floats) -> None:
    """Refuse a random effect in the span of the unpenalised directions; free' H free = I."""
    if not design.is_level.any():
        return
    products = information @ free
    diagonal = information.diagonal()
    for part, at in design.blocks():
        shared = products[at].T
        if part.term.kind == RANDOM and np.sum(shared**2) > (1 - 1e-9) * diagonal[at].sum():
            share = np.zeros(design.width)
            fixed = ~design.is_level
            share[fixed] = np.abs(free[fixed] @ shared).max(axis=1) * np.sqrt(diagonal[fixed])
            raise ModelError(
                f"The terms {' and '.join(_named(design, share, 1e-4))} and {part.term.label} are "
                "collinear: the fixed effects already give each level its own coefficient, which "
                "leaves no variance to estimate. Remove one."
            )


def check_finite(design: Design, mode: Mode[Any], information: Square) -> None:
    """Refuse a model whose likelihood stops rising while its linear predictors still diverge."""
    if mode.converged:
        return
    least, greatest = mode.point.likelihood.eta_range(mode.step)
    named = _named(design, np.abs(mode.step) * np.sqrt(information.diagonal()), 1e-2)
    if design.has_intercept and max(greatest, -least) > 0.1:
        raise ModelError(
            f"There is separation in {' and '.join(named)}: some of the rows that it picks out "
            f"hold no event, or no time at risk, so the estimate is infinite. Merge rare levels, "
            "or remove the term."
        )
    if greatest > 0.1 and least > -1e-3 * greatest:
        extent = "complete" if mode.point.value > -1e-3 else "quasi-complete"
        raise ModelError(
            f"There is {extent} separation in {' and '.join(named)}: wherever it tells a case from "
            "a control it always favours the same one, so the estimate is infinite. Merge rare "
            f"levels, or remove the term. {_UNIFORM}"
        )


def check_overlap(
    design: Design, likelihood: AnyLikelihood, coef: Floats, information: Square
) -> None:
    """Refuse an estimate in which penalised terms pick out every case with near certainty."""
    if design.has_intercept or likelihood.eta_range(coef)[0] <= 0:
        return
    if likelihood.at(coef).value > -0.01 * len(likelihood):
        sizes = sizes_by_term(design, coef, information)
        named = compress(design.labels, sizes > sizes.max() / 100)
        raise ModelError(
            f"There is complete separation in {' and '.join(named)}: the fit tells every case from "
            "its controls, so only the penalty keeps the estimate finite. Lower k, or remove the "
            f"term. {_UNIFORM}"
        )


def sizes_by_term(design: Design, values: Floats, information: Square) -> Floats:
    """Return b' H b for each term, where b has the term's values and is 0 elsewhere."""
    apart = block_diag(*[values[at, None] for at in design.slices])
    return np.asarray(np.einsum("ij,ij->j", apart, information @ apart))


def _named(design: Design, share: Floats, least: float) -> list[str]:
    """Name the terms, or the single levels, that take part in a direction."""
    named = []
    for part, at in design.blocks():
        involved = np.flatnonzero(share[at] > least * share.max())
        if len(involved):
            single = part.spline is None and len(involved) == 1
            named.append(part.names[involved[0]] if single else part.term.label)
    return named
