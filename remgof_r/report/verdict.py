"""What the tests say, in plain words."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from remgof_r.design.formula import INTERCEPT, LINEAR, RANDOM, SMOOTH, TIME_VARYING, Term
from remgof_r.diagnostics.misfit import detected_sections
from remgof_r.diagnostics.process import Process
from remgof_r.display import Summary, stated_p
from remgof_r.errors import listing
from remgof_r.events.clock import Clock
from remgof_r.plots.panels import percent, time_unit
from remgof_r.plots.tests import peak_moment, wrong_ranges
from remgof_r.report.findings import Findings
from remgof_r.results import summary
from remgof_r.results.fit import Fit
from remgof_r.search.repairs import varying_term

_INTERCEPT_REMEDY = "The overall rate changes: try s(time), hour(), weekday() or a series."
_REMEDIES = {
    LINEAR: "Its effect may change over time, which tv() allows, or a covariate may be missing.",
    SMOOTH: "Its effect may change over time, or a covariate may be missing.",
    TIME_VARYING: "Its effect may change faster than its basis allows: try a larger k.",
    RANDOM: "The levels' effects may change over time, as when actors join or leave.",
}


class Verdict(NamedTuple):
    """The top of a report."""

    outcome: str  # "rejected", "doubtful", "not rejected" or "none"
    headline: str
    reasons: list[str]
    misfit: list[str]  # a paragraph for each test that rejects


def verdict(findings: Findings) -> Verdict:
    """The omnibus test decides. The other tests together can only make the outcome "doubtful"."""
    alpha = findings.settings.alpha
    report = findings.gof
    tested = len(report.processes)
    terms = len(report.labels)
    scope = "all terms" if tested == terms else f"{tested} of the {terms} terms"
    scope += " over time" + " and between sequences" * bool(report.between)
    reasons = [
        f"The omnibus test of {scope} has {stated_p(report.p_value)}, which is "
        f"{'above' if report.p_value > alpha else 'at or below'} the level of {percent(alpha)}."
    ]
    # Each term's own test counts too: in the omnibus test, a p-value near 1 can cancel a small one.
    further: list[Any] = [*findings.shapes.values(), *findings.auxiliaries]
    if tested > 1:
        further += report.processes
    if stability := findings.stability:
        further.append(stability)
        omnibus = stability.p_values.iloc[:, -1]
        reasons.append(
            f"It rejects on {(omnibus <= alpha).sum()} of {len(omnibus)} further draws of "
            f"controls, which together give {stated_p(stability.p_value)}."
        )
    count = len(further)
    adjusted = min([1.0, *(count * test.p_value for test in further)])
    if count == 1:
        reasons.append(f"The one other test has {stated_p(adjusted)}.")
    elif count:
        reasons.append(f"The other {count} tests together have {stated_p(adjusted)} (Bonferroni).")

    if not findings.fit.converged:
        outcome = "none"
        headline = "No verdict: the fit did not converge"
    elif report.p_value <= alpha:
        outcome = "rejected"
        headline = "The model is rejected"
    elif adjusted <= alpha:
        outcome = "doubtful"
        headline = "The model passes the omnibus test, but other tests find misfit"
    else:
        outcome = "not rejected"
        headline = "The model is not rejected"
        if weak := [p.label for p in report.processes if p.effective_instants < p.needed_instants]:
            headline += f", but the test of {', '.join(weak)} has little power"
        reasons.append("This does not prove the model right: the tests may have missed a fault.")

    if report.warnings:
        reasons.append("The test over time came with a warning: read it before relying on this.")
    # Bonferroni multiplies the least p-value that resampling can give by the number of tests.
    factor = count if findings.shapes or findings.auxiliaries else int(report.null == "resample")
    resamples = findings.settings.options.n_resamples
    if factor / (resamples + 1) > alpha:
        remedy = findings.worded(f"n_resamples={math.ceil(factor / alpha)}")
        reasons.append(
            f"With {resamples:,} resamples, some tests cannot reject at this level: use more, at "
            f"least {remedy}."
        )
    return Verdict(outcome, headline, reasons, list(_misfit_paragraphs(findings)))


def in_brief(findings: Findings) -> Summary:
    """The estimates, the tests and the verdict, for a terminal."""
    _, headline, reasons, paragraphs = verdict(findings)
    estimates = summary.sections(findings.fit, findings.settings.clustered)
    sections = [
        *(findings.worded(x) if isinstance(x, str) else x for x in estimates),
        "Goodness of fit",
        findings.tests()[["test", "term", "dimension", "statistic", "p_value"]],
        "\n".join([f"{headline}.", *reasons]),
        *detected_sections("The size of the misfit", findings.misfit),
    ]
    if paragraphs:
        sections.append("- " + "\n- ".join(paragraphs))
    return Summary.of(sections)


def _misfit_paragraphs(findings: Findings) -> Iterator[str]:
    """Describe each test that rejects, the largest misfit first."""
    alpha = findings.settings.alpha
    fit = findings.fit
    over_time = {process.label: process for process in findings.gof.processes}
    for row in findings.misfit.table.itertuples():
        if row.p_value > alpha:
            continue
        term = fit.design.terms[fit.design.find(row.term)]
        if row.over == "time":
            yield _drift(term, over_time[row.term], fit.data.outcome.clock)
        else:
            yield _wrong_shape(fit, term, findings.shapes[row.term].cumulated, alpha)
    for label, p_value in findings.gof.between.items():
        if p_value <= alpha:
            term = fit.design.terms[fit.design.find(label)]
            remedy = "" if (slope := varying_term(term)) is None else f" Try adding {slope}."
            yield f"The effect of {label} differs between sequences ({stated_p(p_value)}).{remedy}"
    for test in findings.auxiliaries:
        if test.p_value <= alpha:
            yield (
                f"The model does not reproduce {test.cumulated.label} ({stated_p(test.p_value)}). "
                f"{_levels(test.cumulated)}Try a term for it."
            )


def _drift(term: Term, process: Process, clock: Clock | None) -> str:
    direction = ""
    if process.kind == LINEAR and process.dimension == 1:
        first, then = (
            ("higher", "lower") if process.value[process.peak] > 0 else ("lower", "higher")
        )
        direction = f"The data suggest a {first} coefficient before then, and a {then} one after. "
    return (
        f"{process.label} does not fit over time ({stated_p(process.p_value)}); its residuals peak "
        f"at {peak_moment(process, clock)}. {direction}{_levels(process)}"
        + (_INTERCEPT_REMEDY if term == INTERCEPT else _REMEDIES[term.kind])
    )


def _wrong_shape(model: Fit, term: Term, process: Process, alpha: float) -> str:
    rate = model.decay_rate(term.label)
    unit = time_unit(model.data.outcome.clock)
    ranges = [
        ("too low " if rises else "too high ") + _range(first, last, rate, unit)
        for first, last, rises in wrong_ranges(process, alpha)
    ]
    where = f": the model's hazard is {'; '.join(ranges)}" if ranges else ""
    if term.kind == LINEAR:
        remedy = "Try s() for it."
    else:
        remedy = f"Try a larger k, or {'another rate' if rate else 'a transformation'}."
    return f"The shape of {term.label} does not fit ({stated_p(process.p_value)}){where}. {remedy}"


def _range(first: float, last: float, rate: float | None, unit: str) -> str:
    """A decayed statistic's values, such as 1e-88, mean little to a reader. Give their times."""
    if not rate:
        return f"at {first:.4g}" if first == last else f"from {first:.4g} to {last:.4g}"
    if last == 0:
        return "without such an event"
    soonest = abs(math.log(last)) / rate
    if first == 0:
        return f"from {soonest:.3g} {unit}s after the event on, or without one"
    return f"from {soonest:.3g} to {abs(math.log(first)) / rate:.3g} {unit}s after the event"


def _levels(process: Process) -> str:
    if process.levels is None:
        return ""
    return f"The levels that add most are {listing(process.levels['level'][:3])}. "
