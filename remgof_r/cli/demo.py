"""`remgof demo`: a wrong model is rejected and the right one is not."""

from argparse import ArgumentParser, Namespace
from functools import partial

import numpy as np
from matplotlib.figure import Figure

import remgof_r as rg
from remgof_r.arrays import Floats
from remgof_r.cli.console import announce, in_flags
from remgof_r.cli.parser import add_fit_options
from remgof_r.display import stated_p
from remgof_r.files.writing import check_folder, staged
from remgof_r.plots.panels import RED, key
from remgof_r.report.findings import Findings, Settings, run_tests
from remgof_r.report.verdict import verdict
from remgof_r.report.writing import FILES, PAGE, house_style, write_findings

ACTORS = 30
DAYS = 100
# A right model is rejected in a share ALPHA of all logs, so the level is strict. The wrong model
# differs enough from the truth to be rejected at this level too.
ALPHA = 0.01
MODELS = {"wrong": "reciprocity()", "right": "tv(reciprocity())"}
_LOG = "events.csv"
_PICTURE = "demo.png"


def true_effect(day: Floats) -> Floats:
    """The coefficient of reciprocity: it falls from 3 to 0."""
    return 1.5 + 1.5 * np.cos(np.pi * day / DAYS)


def simulate(seed: int) -> rg.Events:
    """The demo's log."""
    truth = {"tv(reciprocity())": true_effect}
    rng = np.random.default_rng([seed, 1])  # not the stream that draws the controls
    return rg.simulate(truth, actors=ACTORS, end=DAYS, baseline=0.08, rng=rng)


def analyse(events: rg.Events, seed: int) -> dict[str, Findings]:
    """Fit and test both models."""
    data = rg.sample(events, rng=seed)
    settings = Settings(seed=seed, alpha=ALPHA)
    return {name: run_tests(rg.fit(formula, data), settings) for name, formula in MODELS.items()}


def run(args: Namespace) -> None:
    """Write the log, a report on each model, and a picture of both."""
    reports = [f"{model}/{name}" for model in MODELS for name in FILES]
    out = check_folder(args.out, args.overwrite, [_LOG, _PICTURE, *reports])
    announce("Simulating a log (the first run also compiles, which takes longer)")
    events = simulate(args.rng)
    announce("Fitting and testing two models")
    by_model = analyse(events, args.rng)
    announce("Writing the reports")
    command = f"remgof demo --out DIR --seed {args.rng}"
    # The reports name the flags with which `remgof fit` would test the demo's log.
    of_fit = Namespace(parser=ArgumentParser())
    add_fit_options(of_fit.parser)
    with staged(out, args.overwrite) as stage:
        events.to_frame().to_csv(stage / _LOG, index=False)
        for name, findings in by_model.items():
            findings = findings.made_by(command, worded=partial(in_flags, args=of_fit))
            write_findings(findings, stage / name, f"The demo's {name} model")
        with house_style():
            picture(by_model).savefig(stage / _PICTURE, dpi=100)

    print(
        f"{ACTORS} simulated actors exchange {len(events):,} messages in {DAYS} days. "
        "Their habit of replying fades."
    )
    claims = {"wrong": "says that the habit is constant", "right": "lets it change over time"}
    for name, findings in by_model.items():
        outcome = f"{stated_p(findings.gof.p_value)}, level {ALPHA:.0%}"
        print(
            f"\nThe {name} model, {MODELS[name]}, {claims[name]}.\n"
            f"  {verdict(findings).headline} ({outcome})\n"
            f"  {out / name / PAGE}"
        )
    print(f"\nBoth tests in one picture: {out / _PICTURE}\nThe log: {out / _LOG}")


def picture(by_model: dict[str, Findings]) -> Figure:
    """Each model's test, and the two estimates beside the truth."""
    figure = Figure(figsize=(12.6, 3.3), layout="constrained")
    *tests, effect = figure.subplots(1, 3)
    figure.draw_without_rendering()  # so that titles are wrapped for the panels' final width
    for ax, (name, findings) in zip(tests, by_model.items(), strict=True):
        findings.gof.plot(0, ax=ax, alpha=ALPHA)
        ax.title.set_text(f"The {name} model: {MODELS[name]}")
    by_model["right"].fit.plot(0, ax=effect)
    effect.title.set_text("The effect of reciprocity")
    effect.lines[-1].set_label("right model")
    days = np.linspace(0, DAYS)
    effect.plot(days, true_effect(days), "k--", linewidth=1, label="truth")
    effect.axhline(by_model["wrong"].fit.coef[0], color=RED, linewidth=1.3, label="wrong model")
    key(effect, 3)
    return figure
