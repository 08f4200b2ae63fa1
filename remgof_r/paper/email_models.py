"""The paper's three models of the emails, and the values that it prints for them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import remgof_r as rg
from remgof_r.display import format_p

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


def analyse(data: rg.CaseControl, n_jobs: int, announce: Callable[[str], None]) -> Analysis:
    """Fit and test the three models. `announce` is called at the start of each step."""
    announce("Fitting the four indicators")
    fits = {"indicators": rg.fit(" + ".join(INDICATORS), data)}
    announce("Comparing the 80 linear models by AIC")
    selection = rg.select(ALTERNATIVES, data, clustered=False, n_jobs=n_jobs, progress=True)
    fits["linear"] = selection.best
    announce("Fitting four smooths and two random effects")
    final = fits["final"] = rg.fit(" + ".join(SMOOTHS + RANDOM), data, progress=True)
    announce("Testing the three models")
    with warnings.catch_warnings():
        # A report shows its own warnings, beside the tests that they concern.
        warnings.simplefilter("ignore", rg.RemgofWarning)
        reports = {name: rg.gof(fit, null="bridge") for name, fit in fits.items()}
        smooths, unweighted = (
            rg.gof(final, null="bridge", terms=SMOOTHS, weights=w) for w in ("auto", "unit")
        )
    resampled = rg.gof(final, null="resample", n_resamples=RESAMPLES, rng=1)
    hours = np.arange(961) / 10
    curve = final.effect(SMOOTHS[0], hours, elapsed="hour", reference=0, clustered=False)
    return Analysis(selection, fits, reports, smooths, unweighted, resampled, curve)


def dip_and_peak(curve: pd.DataFrame) -> tuple[float, float]:
    """The hour of the lowest effect up to hour 12, and of the highest from then to hour 24."""
    effect = curve.set_index("elapsed")["estimate"]
    dip = effect.loc[:12].idxmin()
    return float(dip), float(effect.loc[dip:24].idxmax())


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
    dip, peak = dip_and_peak(analysis.reciprocity)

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
