"""Statistics with rate="estimate" or half_life="estimate", and their terms at given values.

Each distinct call has one parameter, theta: the log of its half-life.
"""

import ast
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import exp, log

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.covariates.durations import ESTIMATE
from remgof_r.covariates.syntax import parse_text, text_of
from remgof_r.design.design import Design
from remgof_r.design.formula import Term, parse_term
from remgof_r.design.inputs import read_inputs
from remgof_r.errors import FormulaError, ModelError
from remgof_r.table.scope import TableScope

_STEP = 1e-4  # of theta, in a central difference


@dataclass(frozen=True)
class Decay:
    """One estimated rate or half-life."""

    call: str  # as the formula has it
    parameter: str  # "rate" or "half_life"
    theta: float
    limits: tuple[float, float]  # of the search for theta
    # Pairs of theta and the signed root of twice the loss in log-likelihood there, in order.
    roots: tuple[tuple[float, float], ...] = ()
    # The angle through which the effect turns from one limit to the other. 0 if it is not known.
    path_length: float = 0.0

    def value(self, theta: float | None = None) -> float:
        """Return the rate or the half-life, in the log's time unit."""
        half_life = exp(np.clip(self.theta if theta is None else theta, -700, 700))
        return log(2) / half_life if self.parameter == "rate" else half_life

    def interval(self, quantile: float) -> list[float]:
        """Return the values at which the signed root is minus and plus this normal quantile."""
        theta, root = np.array(self.roots or [(self.theta, 0.0)]).T
        ends = []
        for sign, last in [(-1, 0), (1, -1)]:
            if sign * root[last] >= quantile:
                ends.append(self.value(float(np.interp(sign * quantile, root, theta))))
            elif theta[last] in self.limits or not root[last]:  # the likelihood stays high
                ends.append(np.inf if (sign > 0) != (self.parameter == "rate") else 0.0)
            else:  # the search stopped short of the quantile, so extrapolate
                ends.append(
                    self.value(self.theta + (theta[last] - self.theta) * quantile / abs(root[last]))
                )
        return sorted(ends)

    @property
    def at_edge(self) -> bool:
        """Whether the search ended at one of its limits."""
        return not self.limits[0] < self.theta < self.limits[1]


def estimated_calls(terms: Iterable[Term]) -> dict[str, str]:
    """Return each call that has something to estimate, with the name of that option."""
    texts = (term.written for term in terms if ESTIMATE in term.label)
    return {
        ast.unparse(call): str(x.arg)
        for text in texts
        for call, x in _to_estimate(parse_text(text))
    }


def check_smooth(terms: Iterable[Term]) -> None:
    """Refuse a decay inside a step function, whose likelihood has no derivative."""
    for term in (term for term in terms if estimated_calls([term])):
        for node in ast.walk(parse_text(term.written)):
            name = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
            is_step = isinstance(node, ast.Compare | ast.BoolOp) or name in ("factor", "floor")
            if is_step and _to_estimate(node):
                raise FormulaError(
                    f"In {term.written}, a decay cannot be estimated, because the term changes in "
                    "steps. Give it a number, and compare a few with select."
                )


def _to_estimate(tree: ast.AST) -> list[tuple[ast.Call, ast.keyword]]:
    """Return each option whose value is "estimate", with its call."""
    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
    return [
        (call, x)
        for call in calls
        for x in call.keywords
        if x.arg in ("rate", "half_life") and getattr(x.value, "value", None) == ESTIMATE
    ]


def with_numbers(text: str, decays: Sequence[Decay]) -> str:
    """Write the values of these decays into one term or an expression."""
    if not (decays and ESTIMATE in text):
        return text
    tree = parse_text(text)
    values = {decay.call: decay.value() for decay in decays}
    for call, option in _to_estimate(tree):
        option.value = ast.Constant(values.get(ast.unparse(call), ESTIMATE))
    return text_of(tree)


def term_at(term: Term, decays: Sequence[Decay]) -> Term:
    """Give a term these values. Its label stays as it was written."""
    if ESTIMATE not in term.label or not estimated_calls([term]):
        return term
    concrete = parse_term(with_numbers(term.written, decays))
    return replace(term, variables=concrete.variables, by=concrete.by)


def effect_at(
    design: Design, coef: Floats, scope: TableScope, decays: Sequence[Decay], i: int, theta: float
) -> Floats:
    """Return the part of each row's log hazard that depends on one decay, at another theta."""
    total = np.zeros(scope.size)
    effects = [(part.term, part.times(coef[at])) for part, at in design.blocks()]
    effects += [(term, lambda inputs: inputs.variables[0]) for term in design.offsets]
    moved = [*decays[:i], replace(decays[i], theta=theta), *decays[i + 1 :]]
    for term, effect in effects:
        if decays[i].call in estimated_calls([term]):
            total += effect(read_inputs(term_at(term, moved), scope))
    scope.rows.forget(design.statistics)
    return total


def slope(
    design: Design, coef: Floats, scope: TableScope, decays: Sequence[Decay], i: int
) -> Floats:
    """Return the derivative of each row's log hazard in the theta of one decay."""
    effect = partial(effect_at, design, coef, scope, decays, i)
    change = effect(decays[i].theta + _STEP) - effect(decays[i].theta - _STEP)
    if not change.any():
        raise ModelError(
            f"The model does not change with the decay of {decays[i].call}, so it cannot be "
            "estimated. Give it a number, or remove the term."
        )
    return change / (2 * _STEP)
