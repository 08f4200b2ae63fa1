"""What the tests say, in plain words."""

import math
from dataclasses import dataclass

from remgof_r.design.formula import INTERCEPT, LINEAR, RANDOM, SMOOTH, TIME_VARYING
from remgof_r.diagnostics.misfits import NONE
from remgof_r.diagnostics.process import Process
from remgof_r.display import Section, Summary, stated_p
from remgof_r.errors import listing
from remgof_r.front import record_of
from remgof_r.plots.processes import misfits, peak_moment
from remgof_r.report.findings import Findings
from remgof_r.report.tables import test_table
from remgof_r.results.fit import Fit

_HEADLINES = {
    "rejected": "The model is rejected",
    "doubtful": "The model passes the omnibus test, but other tests find misfit",
    "not rejected": "The model is not rejected",
    "none": "No verdict: the fit did not converge",
}
_REMEDIES = {
    INTERCEPT.label: "The overall rate changes: try s(time), hour(), weekday() or a series.",
    LINEAR: "Its effect may change over time, which tv() allows, or a covariate may be missing.",
    SMOOTH: "Its effect may change over time, or a covariate may be missing.",
    TIME_VARYING: "Its effect may change faster than its basis allows: try a larger k.",
    RANDOM: "The levels' effects may change over time, as when actors join or leave.",
}


@dataclass(frozen=True)
class Verdict:
    """`outcome` is a key of `_HEADLINES`; `misfit` has a paragraph for each test that rejects."""

    outcome: str
    headline: str
    reasons: list[str]
    misfit: list[str]


def verdict(findings: Findings) -> Verdict:
    """The omnibus test decides. The other tests together can only make the outcome "doubtful"."""
    alpha = findings.settings.alpha
    p_value = findings.gof.p_value
    tested = len(findings.processes)
    terms = len(findings.model.design.parts)
    scope = "all terms" if tested == terms else f"{tested} of the {terms} terms"
    reasons = [
        f"The omnibus test of {scope} over time has {stated_p(p_value)}, which is "
        f"{'above' if p_value > alpha else 'at or below'} the level of {alpha * 100:g}%."
    ]
    # Each term's own test counts too: in the omnibus test, a p-value near 1 can cancel a small one.
    further = [process.p_value for process in findings.processes if tested > 1]
    further += [test.p_value for test in findings.shapes.values()]
    further += [process.p_value for process in findings.auxiliary_processes]
    if stability := findings.stability:
        further.append(stability.p_value)
        omnibus = stability.p_values.iloc[:, -1]
        reasons.append(
            f"It rejects on {(omnibus <= alpha).sum()} of {len(omnibus)} further draws of "
            f"controls, which together give {stated_p(stability.p_value)}."
        )
    adjusted = min(1.0, len(further) * min(further)) if further else 1.0
    stated = stated_p(adjusted)
    if len(further) == 1:
        reasons.append(f"The one other test has {stated}.")
    elif further:
        reasons.append(f"The other {len(further)} tests together have {stated} (Bonferroni).")
    if not findings.fit.converged:
        outcome = "none"
    elif p_value <= alpha:
        outcome = "rejected"
    elif adjusted <= alpha:
        outcome = "doubtful"
    else:
        outcome = "not rejected"
        reasons.append("This does not prove the model right: the tests may have missed a fault.")
    headline = _HEADLINES[outcome]
    weak = [p.label for p in findings.processes if p.effective_instants < p.needed_instants]
    if weak and outcome == "not rejected":
        headline += f", but the test of {', '.join(weak)} has little power"
    reasons += _cautions(findings, len(further))
    return Verdict(outcome, headline, reasons, _misfit(findings))


def in_brief(findings: Findings) -> Summary:
    """The estimates, the tests and the verdict, for a terminal."""
    fit = findings.fit
    result = verdict(findings)
    tests = test_table(findings)[["test", "term", "dimension", "statistic", "p_value"]]
    summary = fit.summary(clustered=findings.settings.clustered)
    assert isinstance(summary, Summary)
    sections: list[Section] = [
        findings.worded(part) if isinstance(part, str) else part for part in summary.sections
    ]
    sections += ["Goodness of fit", tests, "\n".join([f"{result.headline}.", *result.reasons])]
    if (sizes := findings.misfits.table().loc[lambda x: x["verdict"] != NONE]).size:
        sections += ["The size of the misfit", sizes.drop(columns=["share", "gain"])]
    if result.misfit:
        sections.append("\n".join(f"- {paragraph}" for paragraph in result.misfit))
    return Summary.of(sections)


def _cautions(findings: Findings, further: int) -> list[str]:
    alpha = findings.settings.alpha
    options = findings.settings.options
    cautions = []
    if findings.gof.warnings:
        cautions.append("The test over time came with a warning: read it before relying on this.")
    # Bonferroni multiplies the least p-value that resampling can give by the number of tests.
    has_others = bool(findings.shapes or findings.auxiliaries)
    least = (further if has_others else 1) / (options.n_resamples + 1)
    if (has_others or options.null == "resample") and least > alpha:
        enough = math.ceil(least * (options.n_resamples + 1) / alpha)
        remedy = findings.worded(f"n_resamples={enough}")
        cautions.append(
            f"With {options.n_resamples:,} resamples, some tests cannot reject at this "
            f"level: use more, at least {remedy}."
        )
    return cautions


def _misfit(findings: Findings) -> list[str]:
    alpha = findings.settings.alpha
    clock = findings.model.data.outcome.clock

    def kind(process: Process) -> str:
        is_intercept = (
            findings.model.design.terms[0] == INTERCEPT and process.label == INTERCEPT.label
        )
        return INTERCEPT.label if is_intercept else process.kind

    texts = {
        (
            p.label,
            "time",
        ): f"{p.label} does not fit over time ({stated_p(p.p_value)}); its residuals peak at "
        f"{peak_moment(p, clock)}. {_direction(p)}{_levels(p)}{_REMEDIES[kind(p)]}"
        for p in findings.processes
        if p.p_value <= alpha
    }
    texts |= {
        (label, "shape"): _wrong_shape(findings.model, label, record_of(test).process, alpha)
        for label, test in findings.shapes.items()
        if test.p_value <= alpha
    }
    paragraphs = [texts[key] for x in findings.misfits.sizes if (key := (x.label, x.over)) in texts]
    paragraphs += [
        f"The model does not reproduce {p.label} ({stated_p(p.p_value)}). "
        f"{_levels(p)}Try a term for it."
        for p in findings.auxiliary_processes
        if p.p_value <= alpha
    ]
    return paragraphs


def _wrong_shape(model: Fit, label: str, process: Process, alpha: float) -> str:
    rate = model.decay_rate(label)
    clock = model.data.outcome.clock
    unit = f"{clock.unit}s" if clock else "time units"
    ranges = [
        f"too {'low' if rises else 'high'} "
        + (_elapsed(first, last, rate, unit) if rate else _values(first, last))
        for first, last, rises in misfits(process, alpha)
    ]
    where = f": the model's hazard is {'; '.join(ranges)}" if ranges else ""
    if model.design.parts[model.design.find(label)].term.kind == LINEAR:
        remedy = "Try s() for it."
    else:
        remedy = f"Try a larger k, or {'another rate' if rate else 'a transformation'}."
    return f"The shape of {label} does not fit ({stated_p(process.p_value)}){where}. {remedy}"


def _values(first: float, last: float) -> str:
    return f"at {first:.4g}" if first == last else f"from {first:.4g} to {last:.4g}"


def _elapsed(first: float, last: float, rate: float, unit: str) -> str:
    """A range of a decayed statistic, whose values such as 1e-88 mean little to a reader."""
    if last == 0:
        return "without such an event"
    soonest = abs(math.log(last)) / rate
    if first == 0:
        return f"from {soonest:.3g} {unit} after the event on, or without one"
    return f"from {soonest:.3g} to {abs(math.log(first)) / rate:.3g} {unit} after the event"


def _direction(process: Process) -> str:
    if process.kind != LINEAR or process.dimension > 1 or process.levels is not None:
        return ""
    first, then = ("higher", "lower") if process.value[process.peak] > 0 else ("lower", "higher")
    return f"The data suggest a {first} coefficient before then, and a {then} one after. "


def _levels(process: Process) -> str:
    if process.levels is None:
        return ""
    return f"The levels that add most are {listing(process.levels['level'][:3])}. "
