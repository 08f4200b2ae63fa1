"""The changes of a formula that the tests suggest: of its terms, and of what it leaves out."""

import ast
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from remgof_r.arrays import Floats
from remgof_r.covariates.builtin import BuiltIn
from remgof_r.covariates.catalogue import STATISTICS
from remgof_r.covariates.durations import ESTIMATE
from remgof_r.covariates.exogenous import Attribute
from remgof_r.covariates.expression import Expression, product_of
from remgof_r.covariates.rule import COUNT, DECAY
from remgof_r.covariates.syntax import has_operator, parse_text
from remgof_r.design.building import varying_inputs
from remgof_r.design.design import Part
from remgof_r.design.formula import INTERCEPT, LINEAR, RANDOM, TIME_VARYING, Term, parse_formula
from remgof_r.design.resolving import with_actors
from remgof_r.diagnostics.between import between_sequences
from remgof_r.diagnostics.misfit import Misfit
from remgof_r.diagnostics.scores import ScoreTest
from remgof_r.diagnostics.sizes import level_moments
from remgof_r.display import stated_p
from remgof_r.errors import RemgofError
from remgof_r.events.sequences import SEQUENCE, count_of
from remgof_r.likelihood.chunks import Regressors
from remgof_r.likelihood.likelihood import Point
from remgof_r.results.fit import Fit
from remgof_r.risk.lookup import ROLES
from remgof_r.table.rates import HOURS
from remgof_r.table.table import CaseControl

_PERIODS = 8  # of a random effect that drifts
_LARGEST_K = 40
_DECAYED = ("repetition", "reciprocity", "transitive_closure", "cyclic_closure")
_DEGREES = ("sender_outdegree", "sender_indegree", "receiver_outdegree", "receiver_indegree")
_RANKS = ("recency_rank(among='sent')", "recency_rank(among='received')")
_OF_LASTING = (
    "log1p(degree(of='ongoing'))",
    "log1p(shared_partners(of='ongoing'))",
    "log1p(repetition(of='ended', weighted='duration'))",
)
_SCALES = 4
_CURVE_OF_HOURS = "s(hour(), bs='cc', knots=(0, 24))"  # what the test of `HOURS` proposes

_Change = tuple[str, str | None, str]  # the first three fields of a `Repair`


class Repair(NamedTuple):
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


def repairs_for(model: Fit, sizes: Misfit, level: float) -> list[Repair]:
    """List the repairs for all tests that reject at this level, the most promising first."""
    repairs = []
    misshapen: dict[str, float] = {}  # the gain from the right shape of a statistic
    for row in sizes.table[sizes.table["p_value"] <= level].itertuples():
        part = model.design.parts[model.design.find(row.term)]
        if row.over == "time":
            problem = "changes over time"
            changes = _over_time(part, model)
        else:
            problem = "has the wrong shape"
            changes = _of_shape(part, model)
            misshapen |= dict.fromkeys(_statistic_names(_defined(part.term, model)), row.gain)
        reason = f"{row.term} {problem} ({stated_p(row.p_value)})"
        repairs += [Repair(*change, reason, row.gain) for change in changes]
    for label, p_value in between_sequences(model, list(range(len(model.design.parts)))).items():
        slope = varying_term(model.design.terms[model.design.find(label)])
        if p_value <= level and slope is not None:
            with suppress(RemgofError):  # labels have no slope
                added = _test(model, model.point.whole(), parse_formula(slope)[0])
                reason = f"{label} differs between sequences ({stated_p(p_value)})"
                repairs.append(
                    Repair("varying", None, slope, reason, added.gain, False, added.columns)
                )
    for term, p_value, gain, columns in omitted_terms(model):
        if p_value <= level:
            kind = "grouping" if term.kind == RANDOM else "covariate"
            reason = f"{term.label} is left out ({stated_p(p_value)})"
            # A second form of a statistic can imitate the right shape of the first.
            names = _statistic_names(term.variables[0])
            can_wait = any(gain < 2 * misshapen.get(name, 0) for name in names)
            new = _CURVE_OF_HOURS if term.label == HOURS else term.label
            repairs.append(Repair(kind, None, new, reason, gain, can_wait, columns))
    return sorted(repairs, key=lambda repair: (repair.can_wait, -repair.promise))


def varying_term(term: Term) -> str | None:
    """Write the term that lets an effect, or the trend of a curve, vary by sequence."""
    if term == INTERCEPT:
        return f"re({SEQUENCE})"
    if term.labels or (term.by is not None and term.kind != TIME_VARYING):
        return None
    variable = term.by if term.kind == TIME_VARYING else _variable(term)
    return None if variable is None else f"re({SEQUENCE}, by={variable.text})"


def _statistic_names(variable: Expression) -> list[str]:
    return [x.unscaled.name for x in variable.all_statistics if isinstance(x.unscaled, BuiltIn)]


def _of_shape(part: Part, model: Fit) -> Iterator[_Change]:
    term = part.term
    if term.labels:  # the curves of all labels share one term
        return
    variable = _defined(term, model)
    statistic = variable.bare_statistic
    if term.kind == LINEAR:
        text = _variable(term).text
        yield "smooth", term.written, f"s({text})"
        is_count = statistic and statistic.support == "count"
        if part.quantiles[0][0] >= 0 and (is_count or not variable.statistics):
            yield "scale", term.written, f"log1p({text})"
    else:
        yield from _larger_basis(part, model)
    if estimated := _with_estimate(variable):
        yield "decay", term.written, _with_variable(term, estimated)
    if term.by is None and statistic and statistic.decay_rate:
        # On this scale, "long ago" differs from "never".
        shortest = _rounded(_time_scales(model.data)[0] / 10, 1)
        age = _with_options(variable.node, form="elapsed", rate=None)
        seen = _with_options(variable.node, form="indicator", rate=None)
        yield "scale", term.written, f"s(log({shortest} + {age}), by={seen})"


def _over_time(part: Part, model: Fit) -> Iterator[_Change]:
    term = part.term
    variable = _variable(term).text
    by = "" if term.by is None else f", by={term.by.text}"
    if term == INTERCEPT:
        yield "time-varying", None, "s(time)"
    elif part.levels is not None:
        if term.every is None and not term.is_product:  # no term lets cells change over time
            length = _rounded(np.ptp(model.data.outcome.time) / _PERIODS)
            yield "periods", None, f"re({variable}{by}, every={length})"
    elif term.kind == LINEAR:
        yield "time-varying", term.written, f"tv({variable})"
    elif term.labels:  # the curves of all labels share one term
        return
    elif len(term.variables) > 1 or variable == "time":
        yield from _larger_basis(part, model)
    elif "cc" not in term.bs:
        yield "time-varying", term.written, f"te({variable}, time, k=(8, 4), bs='ps'{by})"


def _larger_basis(part: Part, model: Fit) -> Iterator[_Change]:
    """Only a curve that uses most of its basis can gain from a larger one."""
    term = part.term
    at = model.design.slices[model.design.find(term.label)]
    is_used = model.solution.inference.edf[at].sum() > 0.7 * part.width
    if is_used and len(term.k) == 1 and 2 * term.k[0] <= _LARGEST_K:
        yield "basis", term.written, _with_options(parse_text(term.written), k=2 * term.k[0])


def _variable(term: Term) -> Expression:
    """Return a term's first variable, or the product of its factors."""
    return product_of(term.variables) if term.is_product else term.variables[0]


def _defined(term: Term, model: Fit) -> Expression:
    """Return a term's variable, with an assigned name replaced by its expression."""
    variable = _variable(term)
    return model.data.scope.definitions.get(variable.text, variable)


def _with_variable(term: Term, variable: str) -> str:
    """Write a term with another first variable."""
    node = parse_text(variable)
    if term.kind == LINEAR:
        # These operators would split the expression into several terms.
        return f"I({variable})" if has_operator(node, ast.Add | ast.Sub | ast.Mult) else variable
    call: Any = parse_text(term.written)
    call.args[0] = node
    return ast.unparse(call)


def _with_estimate(variable: Expression) -> str | None:
    """Let the fit estimate the decay of an expression's only statistic, if it can have one."""
    if len(variable.all_statistics) != 1:
        return None
    statistic = variable.all_statistics[0].unscaled
    if not isinstance(statistic, BuiltIn) or statistic.rule.distinct:
        return None
    option = {DECAY: "rate", COUNT: "half_life"}.get(statistic.rule.form)
    tree = parse_text(variable.text)
    for call in ast.walk(tree):
        if isinstance(call, ast.Call) and (factory := STATISTICS.get(ast.unparse(call.func))):
            if option is None or option not in factory.defaults:
                return None
            call.keywords = _keywords(call, {option: ESTIMATE})
    return ast.unparse(tree)


def _with_options(call: Any, **options: Any) -> str:
    """Write a call with other options."""
    return ast.unparse(ast.Call(call.func, call.args, _keywords(call, options)))


def _keywords(call: ast.Call, options: dict[str, Any]) -> list[ast.keyword]:
    """Set some of a call's options. None removes one."""
    kept = [x for x in call.keywords if x.arg not in options]
    return kept + [ast.keyword(name, ast.Constant(x)) for name, x in options.items() if x]


class Omitted(NamedTuple):
    """A term that may belong in the model."""

    term: Term
    p_value: float
    gain: float  # in log-likelihood for each event, to second order
    columns: int


def omitted_terms(model: Fit) -> Iterator[Omitted]:
    """Test each candidate, without a fit. Of the variants of one statistic, yield the best."""
    present = {term.written for term in model.design.terms}
    point = model.point.whole()
    for variants in _candidates(model.data):
        tests = []
        for text in variants:
            if text not in present:
                with suppress(RemgofError):  # it does not apply to this log, or it cancels
                    term = with_actors(parse_formula(text)[0], model.data)
                    tests.append(_test(model, point, term))
        model.data.rows.forget(model.design.statistics)  # or those of all candidates stay in memory
        if tests:
            best = max(tests, key=lambda x: x.gain)
            yield best._replace(p_value=min(1.0, best.p_value * len(tests)))  # Bonferroni


def _test(model: Fit, point: Point, term: Term) -> Omitted:
    """Test one column by its score, or a grouping by the variance of its levels' effects."""
    outcome = model.data.outcome
    inputs = varying_inputs(term, model.data, outcome.pairs)
    part = Part(term)
    if inputs.labelled:
        part = Part(replace(term, kind=RANDOM), inputs.variables[0].categories)
    columns = Regressors([part], [inputs], outcome.pairs).differences()
    added = point.with_columns(columns)
    if inputs.labelled:
        p_value, gain = _test_of_variance(*level_moments(added, outcome.instants))
    else:
        weighed = point.weigh(columns.dense[:, 0])
        shared = point.likelihood.differences.transposed_dot(weighed)
        whole = np.atleast_2d(weighed @ columns.dense)
        left = whole - shared @ model.covariance().times(shared)
        # The product with the covariance may have the error of conjugate gradients.
        test = ScoreTest(added.gradient, left, whole, spanned=1e-6)
        p_value = test.p_value if test.df else 1.0
        gain = test.statistic / 2
    return Omitted(term, p_value, gain / outcome.n_events, part.width)


def _test_of_variance(score: Floats, information: Floats, cross: Floats) -> tuple[float, float]:
    """Test whether the levels' effects vary. Return the p-value and the gain in log-likelihood."""
    weights = 1 / (1 + information)  # so that one event of a rare level cannot decide
    excess = weights @ (score**2 - cross)
    z = excess / np.sqrt(2 * np.sum((weights * cross) ** 2) or 1)
    signal = information * excess.clip(0) / (weights @ information**2 or 1)
    return ndtr(-z), np.sum(signal**2 / (1 + signal)) / 2


def _rounded(value: float, digits: int = 2) -> float:
    return float(f"{value:.{digits}g}")


def _time_scales(table: CaseControl) -> list[float]:
    """Return a few half-lives, from some tens of events to a third of the log."""
    gaps = np.diff(table.required_plan().log.stream.time[: table.outcome.events[-1] + 1])
    interleaved = count_of(table.rows.sequences)
    low, high = sorted([10 * interleaved * np.median(gaps[gaps > 0]), gaps.sum() / 3])
    return [_rounded(x) for x in np.geomspace(low, high, _SCALES)]


def _candidates(table: CaseControl) -> Iterator[list[str]]:
    """Yield lists of alternatives. Most logs allow only some of them."""
    rows = table.rows

    def for_rows(text: str, ends: Collection[str] = ROLES) -> str:
        """Write an expression of these ends of a dyad so that it has one value in each row."""
        return text if rows.members is None or rows.has_one(ends) else rows.members.summary_of(text)

    if rows.members is not None:
        for group in ["sender", "receiver", "dyad"] if rows.directed else ["actor", "dyad"]:
            yield [f"re({group})"]
    for covariate in table.scope.covariates:
        name = covariate.name if covariate.name.isidentifier() else f"col({covariate.name!r})"
        is_of_actors = isinstance(covariate.definition, Attribute) and len(covariate.ends) == 1
        if rows.directed or not is_of_actors:
            yield [for_rows(name, covariate.ends)]
        if is_of_actors and name.startswith("sender_"):
            attribute = name.removeprefix("sender_")
            yield [for_rows(f"same({attribute})"), for_rows(f"abs(difference({attribute}))")]
    if rows.log is None:
        return
    scales = _time_scales(table)
    rates = [_rounded(1 / x) for x in scales]
    for name in (*_DECAYED, *_DEGREES, "shared_partners", "degree"):
        if name in _DECAYED:
            variants = [f"log1p({name}(form='count', half_life={x}))" for x in scales]
            variants += [f"{name}(rate={x})" for x in rates] + [f"{name}(form='indicator')"]
        else:
            variants = [f"log1p({name}(half_life={x}))" for x in scales]
        if name != "degree" or not rows.directed:
            yield [for_rows(x, STATISTICS[name]().ends) for x in variants]
    # The last contact in either direction is not a sum of the effects of the two directions.
    yield [for_rows(f"maximum(reciprocity(rate={x}), repetition(rate={x}))") for x in rates]
    for text in (*_RANKS, f"maximum({', '.join(_RANKS)})", "participation_shift()"):
        yield [for_rows(text)]
    for call in ("exact_repetition(", "subset_repetition(order=2, ", "among_receivers("):
        yield [f"log1p({call}half_life={x}))" for x in scales]
    if rows.log.event_of is not None:
        yield from ([text] for text in _OF_LASTING)
        yield [f"log1p(age() / {x})" for x in scales]
        yield [f"repetition(of='ended', rate={x})" for x in rates]
    for text in table.required_plan().time_terms:
        yield [text]
