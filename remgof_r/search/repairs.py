"""The changes of a formula that each failed test suggests."""

import ast
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from remgof_r.covariates.builtin import BuiltIn
from remgof_r.covariates.catalogue import STATISTICS
from remgof_r.covariates.durations import ESTIMATE
from remgof_r.covariates.expression import Expression, product_of
from remgof_r.covariates.rule import COUNT, DECAY
from remgof_r.covariates.syntax import has_operator, parse_text
from remgof_r.design.formula import (
    INTERCEPT,
    LINEAR,
    RANDOM,
    SMOOTH,
    TIME_VARYING,
    Term,
    parse_formula,
)
from remgof_r.design.parts import Part
from remgof_r.diagnostics.misfits import Misfits
from remgof_r.display import stated_p
from remgof_r.results.fit import Fit
from remgof_r.search.omitted import CURVE_OF, omitted_terms, time_scales

_PERIODS = 8  # of a random effect that drifts
_LARGEST_K = 40


@dataclass(frozen=True)
class Repair:
    """Puts `new` in the place of the term `old`, or adds it."""

    kind: str
    old: str | None
    new: str
    reason: str
    promise: float  # the gain in log-likelihood for each event that the failed test expects
    can_wait: bool = False  # whether the repair of a term that is there should be tried first
    columns: int = 1  # of a term that is left out

    @property
    def text(self) -> str:
        """The change in words."""
        return f"add {self.new}" if self.old is None else f"{self.old} -> {self.new}"

    def applied(self, terms: list[str]) -> list[str]:
        """Return the repaired terms."""
        if self.old is None:
            return [*terms, self.new]
        return [self.new if term == self.old else term for term in terms]


def repairs_for(model: Fit, misfits: Misfits, level: float) -> list[Repair]:
    """List the repairs for all tests that reject at this level, the most promising first."""
    found = []
    misshapen = dict[str, float]()
    for size, p_value in zip(misfits.sizes, misfits.p_values, strict=True):
        if p_value <= level:
            part = model.design.parts[model.design.find(size.label)]
            problem = "changes over time" if size.over == "time" else "has the wrong shape"
            reason = f"{size.label} {problem} ({stated_p(p_value)})"
            changes = (_over_time if size.over == "time" else _of_shape)(part, model)
            if size.over == "shape":
                misshapen |= dict.fromkeys(_names(_defined(_variable(part.term), model)), size.gain)
            found += [Repair(*change, reason, size.gain) for change in changes]
    for text, p_value, gain, columns in omitted_terms(model):
        if p_value <= level:
            kind = "grouping" if text.startswith("re(") else "covariate"
            reason = f"{text} is left out ({stated_p(p_value)})"
            # A second form of a statistic can imitate the right shape of the first.
            names = _names(parse_formula(text)[0].variables[0])
            can_wait = any(gain < 2 * misshapen.get(name, 0) for name in names)
            new = CURVE_OF.get(text, text)
            found.append(Repair(kind, None, new, reason, gain, can_wait, columns))
    return sorted(found, key=lambda repair: (repair.can_wait, -repair.promise))


def _names(variable: Expression) -> list[str]:
    return [x.unscaled.name for x in variable.all_statistics if isinstance(x.unscaled, BuiltIn)]


Change = tuple[str, str | None, str]  # the first three fields of a `Repair`


def _of_shape(part: Part, model: Fit) -> Iterator[Change]:
    term = part.term
    variable = _defined(_variable(part.term), model)
    if term.kind == LINEAR:
        yield "smooth", term.written, f"s({_variable(term).text})"
        is_count = variable.bare_statistic and variable.bare_statistic.support == "count"
        if part.quantiles[0][0] >= 0 and (is_count or not variable.statistics):
            yield "scale", term.written, f"log1p({_variable(term).text})"
    elif not term.labels:
        yield from _larger_basis(part, model)
    if term.labels:
        return
    if (opened := _with_estimate(variable)) is not None:
        yield "decay", term.written, _with_variable(term, opened)
    if term.by is None and (statistic := variable.bare_statistic) and statistic.decay_rate:
        # On this scale, "long ago" differs from "never".
        shortest = float(f"{time_scales(model.data)[0] / 10:.1g}")
        age, seen = (
            _with_options(variable.node, form=x, rate=None) for x in ("elapsed", "indicator")
        )
        yield "scale", term.written, f"s(log({shortest} + {age}), by={seen})"


def _over_time(part: Part, model: Fit) -> Iterator[Change]:
    term = part.term
    if term.is_product and part.levels is not None:  # no term lets its cells change over time
        return
    variable = _variable(term).text
    if term == INTERCEPT:
        yield "time-varying", None, "s(time)"
    elif term.kind == LINEAR and part.levels is None:
        yield "time-varying", term.written, f"tv({variable})"
    elif (
        term.kind == SMOOTH and len(term.variables) == 1 and variable != "time" and not term.labels
    ):
        by = "" if term.by is None else f", by={term.by.text}"
        if "cc" not in term.bs:
            yield "time-varying", term.written, f"te({variable}, time, k=(8, 4), bs='ps'{by})"
    elif term.kind in (TIME_VARYING, SMOOTH) and not term.labels:
        yield from _larger_basis(part, model)
    elif term.every is None and part.levels is not None:
        length = float(f"{np.ptp(model.data.outcome.time) / _PERIODS:.2g}")
        by = "" if term.by is None or term.kind != RANDOM else f", by={term.by.text}"
        yield "periods", None, f"re({variable}{by}, every={length})"


def _larger_basis(part: Part, model: Fit) -> Iterator[Change]:
    """Only a curve that uses most of its basis can gain from a larger one."""
    term = part.term
    at = model.design.slices[model.design.find(part.term.label)]
    is_used = model.solution.inference.edf[at].sum() > 0.7 * part.width
    if is_used and len(term.k) == 1 and 2 * term.k[0] <= _LARGEST_K:
        yield "basis", term.written, _with_options(parse_text(term.written), k=2 * term.k[0])


def _variable(term: Term) -> Expression:
    """Return a term's first variable, or the product of its factors."""
    return product_of(term.variables) if term.is_product else term.variables[0]


def _defined(variable: Expression, model: Fit) -> Expression:
    """Replace an assigned name by its expression."""
    return model.data.scope.definitions.get(variable.text, variable)


def _with_variable(term: Term, variable: str) -> str:
    if term.kind == LINEAR:
        # These operators would split the expression into several terms.
        splits = has_operator(parse_text(variable), ast.Add | ast.Sub | ast.Mult)
        return f"I({variable})" if splits else variable
    call = parse_text(term.written)
    assert isinstance(call, ast.Call)
    call.args[0] = parse_text(variable)
    return ast.unparse(call)


def _with_estimate(variable: Expression) -> str | None:
    """Let the fit estimate the decay of an expression's only statistic, if it can have one."""
    if len(variable.all_statistics) != 1:
        return None
    statistic = variable.all_statistics[0].unscaled
    tree = parse_text(variable.text)
    if (
        not isinstance(statistic, BuiltIn)
        or statistic.rule.distinct
        or statistic.rule.form not in (COUNT, DECAY)
    ):
        return None
    option = "rate" if statistic.rule.form == DECAY else "half_life"
    for call in ast.walk(tree):
        if isinstance(call, ast.Call) and (factory := STATISTICS.get(ast.unparse(call.func))):
            if option not in getattr(factory, "defaults", ()):
                return None
            call.keywords = [x for x in call.keywords if x.arg != option]
            call.keywords.append(ast.keyword(option, ast.Constant(ESTIMATE)))
    return ast.unparse(tree)


def _with_options(node: ast.expr, **options: str | int | None) -> str:
    """Set the options of a call. None removes one."""
    assert isinstance(node, ast.Call)
    kept = [x for x in node.keywords if x.arg not in options]
    new = [ast.keyword(k, ast.Constant(x)) for k, x in options.items() if x is not None]
    return ast.unparse(ast.Call(node.func, node.args, kept + new))
