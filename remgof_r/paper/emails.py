"""The paper's application: three models of the emails, from the raw log to tables and figures."""

import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from textwrap import fill

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import remgof_r as rg
from remgof_r.display import Section, format_p, warning_lines
from remgof_r.files.writing import check_folder
from remgof_r.paper.output import ALPHA, COLOURS, panels, publish

STATISTICS = ("reciprocity", "repetition", "transitive_closure", "cyclic_closure")
DECAYS = [f"{name}()" for name in STATISTICS]
INDICATORS = [f"{name}(form='indicator')" for name in STATISTICS]
SMOOTHS = [f"s({decay})" for decay in DECAYS]
RANDOM = ["re(sender)", "re(receiver)"]
RESAMPLES = 999

# Each statistic is left out, an indicator or a decay: 3^4 - 1 = 80 models.
ALTERNATIVES = {
    name: [None, indicator, decay]
    for name, indicator, decay in zip(STATISTICS, INDICATORS, DECAYS, strict=True)
}


_TITLES = {
    "indicators": "The four statistics as indicators",
    "linear": "The best of the 80 linear models",
    "final": "The final model",
}


# The paper divides the hours after an email into work and rest. Every second period is shaded.
_SHADED_HOURS = ((0, 8), (16, 22), (26, 40))


@dataclass(frozen=True)
class Analysis:
    """The models "indicators", "linear" and "final" on one sample, and their tests.

    `smooths`, `unweighted` and `resampled` are further tests of the final model.
    """

    selection: rg.Selection
    fits: dict[str, rg.Fit]
    reports: dict[str, rg.GofReport]
    smooths: rg.GofReport
    unweighted: rg.GofReport
    resampled: rg.GofReport
    reciprocity: pd.DataFrame


def run(out: Path, *, seed: int | None = None, n_jobs: int = -1) -> pd.DataFrame:
    """Analyse the emails into the folder `out`, then print and return our values and the paper's.

    The controls are those that the authors published or, with a `seed`, a fresh draw.
    """
    out = check_folder(out, overwrite=True)
    _announce("Reading the emails")
    events = rg.datasets.emails()
    source = "the published controls" if seed is None else f"fresh controls (seed {seed})"
    analysis = analyse(case_control(events, seed), n_jobs)

    _announce("Writing tables and figures")
    compared = comparison(events, analysis)
    figures = {f"tests_{name}": report_figure(report) for name, report in analysis.reports.items()}
    figures["application"] = application_figure(analysis)
    title = f"Our values on {source}, and the paper's"
    sections: list[Section] = [*_models(analysis), title, compared, *_notes(analysis, seed is None)]
    publish(out, _tables(analysis) | {"comparison": compared}, figures, sections)
    return compared


def _announce(step: str) -> None:
    print(f"{step}...", file=sys.stderr, flush=True)


def case_control(events: rg.Events, seed: int | None = None, controls: int = 1) -> rg.CaseControl:
    """The emails with the published controls or, given a `seed`, with `controls` fresh ones."""
    everyone = rg.RiskSet(presence="always")
    if seed is None:
        return rg.sample(events, controls=rg.datasets.email_controls(), risk_set=everyone)
    # As in the paper, the first email is history only.
    return rg.sample(
        events,
        design="uniform",
        controls=controls,
        risk_set=everyone,
        start=events.to_frame()["time"].iloc[1],
        rng=seed,
    )


def analyse(data: rg.CaseControl, n_jobs: int) -> Analysis:
    """Fit and test the three models."""
    _announce("Fitting the four indicators")
    fits = {"indicators": rg.fit(" + ".join(INDICATORS), data)}
    _announce("Comparing the 80 linear models by AIC")
    selection = rg.select(ALTERNATIVES, data, clustered=False, n_jobs=n_jobs)
    fits["linear"] = selection.best
    _announce("Fitting four smooths and two random effects")
    final = fits["final"] = rg.fit(" + ".join(SMOOTHS + RANDOM), data)
    _announce("Testing the three models")
    with warnings.catch_warnings():
        # A report shows its own warnings, beside the tests that they concern.
        warnings.simplefilter("ignore", rg.RemgofWarning)
        reports = {name: rg.gof(fit, null="bridge") for name, fit in fits.items()}
        smooths = rg.gof(final, null="bridge", terms=SMOOTHS)
        unweighted = rg.gof(final, null="bridge", terms=SMOOTHS, weights="unit")
    resampled = rg.gof(final, null="resample", n_resamples=RESAMPLES, rng=1)
    hours = np.arange(961) / 10
    curve = final.effect(SMOOTHS[0], hours, elapsed="hour", reference=0, clustered=False)
    return Analysis(selection, fits, reports, smooths, unweighted, resampled, curve)


def comparison(events: rg.Events, analysis: Analysis) -> pd.DataFrame:
    """Tabulate our values next to those in the paper's text."""
    signs = " ".join("+" if value > 0 else "-" for value in analysis.fits["indicators"].coef)
    chosen = set(analysis.fits["linear"].terms(clustered=False)["term"])
    forms = [
        "indicator" if indicator in chosen else "decay" if decay in chosen else "left out"
        for indicator, decay in zip(INDICATORS, DECAYS, strict=True)
    ]
    p_value = analysis.reports["final"].tidy().set_index("term")["p_value"]
    std_dev = analysis.fits["final"].terms(clustered=False).set_index("term")["std_dev"]
    # The hour of the lowest effect up to hour 12, and of the highest from then to hour 24.
    effect = analysis.reciprocity.set_index("elapsed")["estimate"]
    dip = effect.loc[:12].idxmin()
    peak = effect.loc[dip:24].idxmax()

    def verdicts(model: str) -> list[tuple[str, str, str, str]]:
        report = analysis.reports[model]
        return [
            (model, "omnibus p", format_p(report.p_value), "below 0.05"),
            (model, "largest p of a term", format_p(report.tidy()["p_value"].max()), "below 0.05"),
        ]

    published_forms = ("decay", "indicator", "decay", "indicator")
    rows = [
        ("data", "events", f"{len(events):,}", "57,791"),
        ("data", "actors", str(len(events.actors)), "159"),
        ("indicators", "signs of the estimates", signs, "+ + + -"),
        *verdicts("indicators"),
        *(
            ("linear", f"form of {name}", ours, theirs)
            for name, ours, theirs in zip(STATISTICS, forms, published_forms, strict=True)
        ),
        *verdicts("linear"),
        ("final", "omnibus p of the smooths", format_p(analysis.smooths.p_value), "0.07"),
        ("final", f"p of {SMOOTHS[1]}", format_p(p_value[SMOOTHS[1]]), "0.019"),
        *(("final", f"p of {term}", format_p(p_value[term]), "below 0.05") for term in RANDOM),
        ("final", f"std. dev. of {RANDOM[0]}", f"{std_dev[RANDOM[0]]:.3f}", "0.97"),
        ("final", f"std. dev. of {RANDOM[1]}", f"{std_dev[RANDOM[1]]:.3f}", "1.54"),
        ("final", "reciprocity's dip, hours", f"{dip:.1f}", "about 8"),
        ("final", "reciprocity's next peak, hours", f"{peak:.1f}", "16"),
    ]
    return pd.DataFrame(rows, columns=["model", "quantity", "ours", "paper"])


def _tables(analysis: Analysis) -> dict[str, pd.DataFrame]:
    def stacked(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
        filled = {name: table for name, table in tables.items() if len(table)}
        return pd.concat(filled, names=["model"]).reset_index("model")

    fits = analysis.fits
    reports = analysis.reports
    models = [
        (name, fit.formula, fit.log_likelihood, fit.edf, fit.aic, reports[name].p_value)
        for name, fit in fits.items()
    ]
    columns = ["model", "formula", "log_likelihood", "edf", "aic", "omnibus_p_value"]
    return {
        "models": pd.DataFrame(models, columns=columns),
        "coefficients": stacked({name: fit.tidy(clustered=False) for name, fit in fits.items()}),
        "terms": stacked({name: fit.terms(clustered=False) for name, fit in fits.items()}),
        "tests": stacked({name: report.tidy() for name, report in reports.items()}),
        "tests_resampled": analysis.resampled.tidy(),
        "selection": analysis.selection.tidy(),
        "reciprocity": analysis.reciprocity.rename(columns={"elapsed": "hours", "x": "decay"}),
    }


def _models(analysis: Analysis) -> list[Section]:
    sections: list[Section] = []
    for name, fit in analysis.fits.items():
        report = analysis.reports[name]
        linear = fit.tidy(clustered=False)
        size = (
            linear[["estimate", "std_error"]]
            if len(linear)
            else fit.terms(clustered=False)[["edf", "std_dev"]]
        )
        tests = report.tidy()
        table = pd.concat([tests["term"], size, tests[["dimension", "statistic"]]], axis=1)
        table["gof_p_value"] = tests["p_value"]
        if name == "final":
            table["resampled_p_value"] = analysis.resampled.tidy()["p_value"]
        title = f"{_TITLES[name]}: AIC {fit.aic:,.1f}, omnibus p = {format_p(report.p_value)}"
        sections += [title, table, *warning_lines((*fit.warnings, *report.warnings))]
    legend = (
        "std_error is mgcv's, as in the paper. gof_p_value is the paper's test, against the "
        "Brownian bridge. resampled_p_value is that of null='resample'; with "
        f"{RESAMPLES} replicates it is at least {1 / (RESAMPLES + 1)}."
    )
    return [*sections, fill(legend, 100)]


def _notes(analysis: Analysis, published_controls: bool) -> list[str]:
    notes = [
        f"The four smooths alone have omnibus p = {format_p(analysis.smooths.p_value)} with the "
        f"authors' weights, and {format_p(analysis.unweighted.p_value)} without.",
        "The verdict on the smooths depends on the controls: each seed draws others.",
    ]
    if published_controls:
        notes.append(
            "Small differences are expected. In 155 rows of the authors' table a control's "
            "statistic counts the current email, and ours count only earlier ones. The paper's "
            "p-values are simulated, and ours exact."
        )
    return [fill(note, 100) for note in notes]


def application_figure(analysis: Analysis) -> Figure:
    """Draw the processes of the four smooths, and reciprocity's effect over the hours."""
    figure, (left, right) = panels(2)
    tests = analysis.smooths.tidy().set_index("term")
    for colour, name, term in zip(COLOURS, STATISTICS, SMOOTHS, strict=False):
        process = analysis.smooths.process(term, alpha=ALPHA)
        label = f"{name.replace('_', ' ')}, p = {tests.loc[term, 'p_value']:.2g}"
        left.plot(process["u"], process["value"], color=colour, linewidth=0.9, label=label)
        left.axhline(process["critical"].iloc[0], color="black", linewidth=0.8, linestyle="--")
    left.set_ylim(0, 1.25 * left.get_ylim()[1])
    left.set(
        title=f"(a) The smooths' tests, with the {ALPHA:.0%} line",
        xlabel="share of events",
        ylabel="squared norm of the process",
    )
    left.legend(loc="upper center", ncols=2, frameon=False, fontsize="small", columnspacing=1)

    curve = analysis.reciprocity
    for start, end in _SHADED_HOURS:
        right.axvspan(start, end, color="0.93", linewidth=0)
    right.fill_between(
        "elapsed", "conf_low", "conf_high", data=curve, color=COLOURS[0], alpha=0.25, linewidth=0
    )
    right.plot("elapsed", "estimate", data=curve, color=COLOURS[0])
    right.set(
        xlabel="hours since the unanswered email",
        ylabel="log hazard ratio to no such email",
        title="(b) Reciprocity, with a 95% band",
        xlim=(0, 96),
        xticks=range(0, 97, 8),
    )
    return figure


def report_figure(report: rg.GofReport) -> Figure:
    """Draw the process of each tested term, two to a row."""
    count = len(report.tidy())
    n_rows = (count + 1) // 2
    figure = Figure(figsize=(9.6, 3.5 * n_rows), layout="constrained")
    report.plot(ax=[figure.add_subplot(n_rows, 2, i + 1) for i in range(count)])
    return figure
