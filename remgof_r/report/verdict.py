"""What the tests say, in plain words."""

from __future__ import annotations

from dataclasses import dataclass

from remgof_r.diagnostics.process import Process
from remgof_r.display import Section, Summary, stated_p
from remgof_r.errors import listing
from remgof_r.model.formula import LINEAR, RANDOM, SMOOTH, TIME_VARYING
from remgof_r.report.findings import Findings
from remgof_r.report.process_plots import misfits, peak_moment
from remgof_r.report.tables import test_table

_HEADLINES = {
    "rejected": "The model is rejected",
    "doubtful": "The model passes the omnibus test, but other tests find misfit",
    "not rejected": "The model is not rejected",
    "none": "No verdict: the fit did not converge",
}
_REMEDIES = {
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
    """The omnibus test decides. The further tests, as one family, can only cast doubt."""
    alpha, p_value = findings.settings.alpha, findings.gof.p_value
    tested, terms = len(findings.gof._processes), len(findings.fit._design.parts)
    scope = "all terms" if tested == terms else f"{tested} of the {terms} terms"
    reasons = [
        f"The omnibus test of {scope} over time has {stated_p(p_value)}, which is "
        f"{'above' if p_value > alpha else 'at or below'} the level of {alpha * 100:g}%."
    ]
    further = [test.p_value for test in (*findings.shapes.values(), *findings.auxiliaries)]
    if stability := findings.stability:
        further.append(stability.p_value)
        omnibus = stability.p_values.iloc[:, -1]
        reasons.append(
            f"It rejects on {(omnibus <= alpha).sum()} of {len(omnibus)} further draws of "
            f"controls, which together give {stated_p(stability.p_value)}."
        )
    adjusted = min(1.0, len(further) * min(further)) if further else 1.0
    if len(further) == 1:
        reasons.append(f"The one further test has {stated_p(adjusted)}.")
    elif further:
        reasons.append(
            f"The {len(further)} further tests together have {stated_p(adjusted)} (Bonferroni)."
        )
    outcome = (
        "rejected" if p_value <= alpha else "doubtful" if adjusted <= alpha else "not rejected"
    )
    if not findings.fit.converged:
        outcome = "none"
    if outcome == "not rejected":
        reasons.append("This does not prove the model right: the tests may have missed a fault.")
    return Verdict(outcome, _HEADLINES[outcome], reasons + _cautions(findings), _misfit(findings))


def in_brief(findings: Findings) -> Summary:
    """The estimates, the tests and the verdict, for a terminal."""
    fit, said = findings.fit, verdict(findings)
    tests = test_table(findings)[["test", "term", "dimension", "statistic", "p_value"]]
    sections: list[Section] = [fit.summary(clustered=findings.settings.clustered)]
    sections += ["Goodness of fit", tests, "\n".join([f"{said.headline}.", *said.reasons])]
    if said.misfit:
        sections.append("\n".join(f"- {paragraph}" for paragraph in said.misfit))
    return Summary._of(sections)


def _cautions(findings: Findings) -> list[str]:
    settings, cautions = findings.settings, []
    if findings.gof.warnings:
        cautions.append("The test over time came with a warning: read it before relying on this.")
    further = len(findings.shapes) + len(findings.auxiliaries)
    family = max(further + bool(further and findings.stability), settings.null == "resample")
    if family / (settings.n_resamples + 1) > settings.alpha:
        cautions.append(
            f"With {settings.n_resamples:,} resamples, resampled tests cannot reject at this "
            "level: use more."
        )
    return cautions


def _misfit(findings: Findings) -> list[str]:
    alpha, clock = findings.settings.alpha, findings.fit.data._clock
    paragraphs = [
        f"{p.label} does not fit over time ({stated_p(p.p_value)}); its residuals peak at "
        f"{peak_moment(p, clock)}. {_direction(p)}{_levels(p)}{_REMEDIES[p.kind]}"
        for p in findings.gof._processes.values()
        if p.p_value <= alpha
    ]
    kinds = {part.term.label: part.term.kind for part in findings.fit._design.parts}
    for label, shape in findings.shapes.items():
        if shape.p_value <= alpha:
            ranges = [
                f"too {'low' if rises else 'high'} "
                + (f"at {first:.3g}" if first == last else f"from {first:.3g} to {last:.3g}")
                for first, last, rises in misfits(shape._process, alpha)
            ]
            where = f": the model's hazard is {', and '.join(ranges)}" if ranges else ""
            remedy = "Try s() for it." if kinds[label] == LINEAR else "Try a larger k, or a log."
            paragraphs.append(
                f"The shape of {label} does not fit ({stated_p(shape.p_value)}){where}. {remedy}"
            )
    paragraphs += [
        f"The model does not reproduce {p.label} ({stated_p(p.p_value)}); its residuals peak at "
        f"{peak_moment(p, clock)}. {_levels(p)}Try a term for it."
        for p in (test._process for test in findings.auxiliaries)
        if p.p_value <= alpha
    ]
    return paragraphs


def _direction(process: Process) -> str:
    if process.kind != LINEAR or process.dimension > 1 or process.levels is not None:
        return ""
    first, then = ("higher", "lower") if process.value[process.peak] > 0 else ("lower", "higher")
    return f"The data ask for a {first} coefficient before then, and a {then} one after. "


def _levels(process: Process) -> str:
    if process.levels is None:
        return ""
    return f"The levels that add most are {listing(process.levels['level'][:3])}. "
