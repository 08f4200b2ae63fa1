"""The paper's application, from the raw email log to its tables and figures."""

import sys
from pathlib import Path
from textwrap import fill

import pandas as pd

import remgof_r as rg
from remgof_r.display import Section, format_p, warning_lines
from remgof_r.files.writing import make_folder
from remgof_r.paper.email_models import RESAMPLES, Analysis, analyse, case_control, comparison
from remgof_r.paper.figures import application_figure, report_figure
from remgof_r.paper.output import publish

_TITLES = {
    "indicators": "The four statistics as indicators",
    "linear": "The best of the 80 linear models",
    "final": "The final model",
}


def run(out: Path, *, seed: int | None = None, n_jobs: int = -1) -> pd.DataFrame:
    """Analyse the emails into the folder `out`, then print and return our values and the paper's.

    The controls are those that the authors published or, with a `seed`, a fresh draw.
    """
    out = make_folder(out)
    _announce("Reading the emails")
    events = rg.datasets.emails()
    source = "the published controls" if seed is None else f"fresh controls (seed {seed})"
    analysis = analyse(case_control(events, seed), n_jobs, _announce)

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
    weighted = analysis.smooths.p_value
    unweighted = analysis.unweighted.p_value
    notes = [
        f"The four smooths alone have omnibus p = {format_p(weighted)} with the authors' weights, "
        f"and {format_p(unweighted)} without.",
        "The verdict on the smooths depends on the controls: each seed draws others.",
    ]
    if published_controls:
        notes.append(
            "Small differences are expected. In 155 rows of the authors' table a control's "
            "statistic counts the current email, and ours count only earlier ones. The paper's "
            "p-values are simulated, and ours exact."
        )
    return [fill(note, 100) for note in notes]
