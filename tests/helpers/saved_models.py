"""A model that uses most of the file format, and the results to ask of it.

`python tests/helpers/saved_models.py` writes the fixture of a new version of the format.
The fixtures of earlier versions are never written again.
"""

import json
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import remgof_r as rg

FIXTURES = Path(__file__).parents[1] / "storage" / "fixtures"
FORMULA = (
    "s(reciprocity(), k=5) + tv(near, k=4) + sender_team + gap + re(receiver) + offset(noise / 4)"
)


def rich_fit(design="uniform"):
    events = rg.simulate({"reciprocity()": 2.0, "re(receiver)": 0.6}, actors=8, n_events=200, rng=1)
    log, rng = events.to_frame(), np.random.default_rng(2)
    start = pd.Timestamp("2021-03-27", tz="Europe/Warsaw")
    log["time"] = start + pd.to_timedelta(log["time"], unit="D").dt.round("min")
    log["subject"] = rng.choice(["budget", "żółw", "$5"], len(log))
    events = rg.Events(log, time_unit="hour")
    actors = events.actors
    staff = pd.DataFrame(
        {"actor": actors, "team": list("aabbccab"), "age": rng.integers(20, 60, 8)}
    )
    dyads = pd.MultiIndex.from_product([actors] * 2, names=["sender", "receiver"]).to_frame(False)
    dyads = pd.concat([dyads.assign(time=None), dyads.assign(time=log["time"][100])])
    presence = pd.DataFrame({"actor": actors, "enter": start - pd.Timedelta(days=1)})
    data = rg.sample(
        events, design=design, controls=2, risk_set=rg.RiskSet(presence=presence), rng=3
    )
    data = data.attach(actors=staff, dyads=dyads.assign(near=rng.normal(size=128)))
    data = data.assign(gap="abs(difference(age)) / 10", noise="cos(near)")
    return rg.fit(FORMULA, data)


def resampled_statistics(fit):
    """The stored figures correct a random effect's process as any other term's."""
    with patch("remgof_r.diagnostics.resampling.multiplier.Shrunken", return_value=None):
        return rg.gof(fit, null="resample", n_resamples=49, rng=1).tidy()["statistic"]


def results(fit):
    """What a user can ask of `rich_fit`, as lists of numbers."""
    new = fit.data.to_frame()[["sender", "receiver", "time"]].iloc[100:110]
    found = {
        "coef": fit.coef,
        "scores": [fit.log_likelihood, fit.edf, fit.aic],
        "std_error": fit.tidy(clustered=False)["std_error"],
        "clustered": fit.tidy(clustered=True)["std_error"],
        "term_p_values": fit.terms(clustered=False)["p_value"],
        "effect": fit.effect(0, at=[0.5, 2, 5], elapsed="hour", clustered=False)["conf_low"],
        "effect_by_date": fit.effect(1, at=["2021-03-27 12:00"])["estimate"],
        "residuals": fit.residuals("deviance")[:6],
        "ranking": fit.predict()["probability"][:5],
        "new_rows": fit.predict(new)["log_hazard"],
        "bridge": rg.gof(fit, null="bridge").tidy()["statistic"],
        "resample": resampled_statistics(fit),
        "shape": [rg.gof_shape(fit, "gap", n_resamples=49, rng=1).statistic],
        "auxiliary": [rg.gof_auxiliary(fit, "repetition()", n_resamples=49, rng=1).statistic],
    }
    return {name: np.asarray(values).tolist() for name, values in found.items()}


def other_fits():
    """Yield a name and a fit for each further kind of table."""
    events = rg.simulate({"reciprocity(rate=5)": 3.0}, actors=5, n_events=150, rng=1)
    ties = pd.DataFrame(
        {"sender": [0, 1, 0], "receiver": [1, 2, 1], "time": [0, 1, 2], "tie": [1, 1, 0]}
    )
    data = rg.sample(events, design="rate", controls=3, start=0, rng=2)
    yield "decays", rg.fit("reciprocity(rate='estimate')", data)
    data = rg.sample(events, design="rate", controls="all", risk_set=rg.RiskSet(unit="sender"))
    yield (
        "intervals",
        rg.fit(
            "sender_indegree(tie) + sender_indegree(window=0.2)", data.attach(dyads=ties, default=0)
        ),
    )
    sets = rg.simulate({"re(actor)": 0.5}, actors=6, n_events=100, sizes=[1, 2, 3], rng=1)
    yield (
        "hyperevents",
        rg.fit(
            "log1p(exact_repetition()) + re(receiver)",
            rg.sample(sets, design="uniform", controls=2, rng=2),
        ),
    )
    yield "turnover", turnover_fit()


def turnover_fit():
    """Rates on a grid of times, among actors who come and go, with an interaction."""
    stays = rg.RiskSet(presence=[(actor, 5 * actor - 15, 5 * actor + 15) for actor in range(8)])
    truth = {"reciprocity()": 1.0}
    log = rg.simulate(truth, actors=8, end=35, baseline=0.2, risk_set=stays, rng=1).to_frame()
    events = rg.Events(log.assign(time=np.floor(2 * log["time"]) / 2))
    staff = pd.DataFrame({"actor": range(8), "team": list("ab") * 4})
    data = rg.sample(events, design="rate", controls=3, rng=2).attach(actors=staff)
    return rg.fit("reciprocity() * sender_team", data)


def common_results(fit):
    """What a user can ask of any fit."""
    found = {
        "scores": [fit.log_likelihood, fit.edf, fit.aic],
        "std_error": fit.tidy(clustered=False)["std_error"],
        "decays": fit.decays(clustered=False)["conf_low"],
        "rows": fit.predict(fit.data)["log_hazard"][-5:],
        "baseline": fit.baseline([2], clustered=False)["cumulative_low"],
        "resample": resampled_statistics(fit),
    }
    return {name: np.asarray(values).tolist() for name, values in found.items()}


if __name__ == "__main__":
    from remgof_r.storage.saving import VERSION

    fits = [("", rich_fit("adaptive"), results)]
    for kind, made, asked in fits + [(f"-{k}", x, common_results) for k, x in other_fits()]:
        made.save(FIXTURES / f"version-{VERSION}{kind}.remgof")
        text = json.dumps(asked(made), indent=1) + "\n"
        (FIXTURES / f"version-{VERSION}{kind}.json").write_text(text)
