"""From a log to the verdict, with the time of each stage. scaling.py and large.py use it."""

from __future__ import annotations

from measure import NAMES, Result, peak_megabytes, random_log, timed, uniform_sample, warm_up

import remgof_r as rg

STATISTICS = {name: f"{name}(rate=0.1)" for name in NAMES}
SMOOTHS = " + ".join(f"s({statistic})" for statistic in STATISTICS.values())
BOTH = SMOOTHS + " + re(sender) + re(receiver)"
STAGES = ("events", "sample", "statistics", "fit", "tests")


def prepare(size: int, actors: int, controls: int, formula: str) -> tuple[rg.CaseControl, Result]:
    """The stages before the fit."""
    warm_up(formula, controls)
    result: Result = {"idle": peak_megabytes()}
    log = random_log(size, actors, seed=1)
    with timed(result, "events"):
        events = rg.Events(log)
    with timed(result, "sample"):
        data = uniform_sample(events, controls=controls, rng=2)
    with timed(result, "statistics"):
        data = data.assign(**STATISTICS)
    return data, result


def statistics_only(size: int, actors: int) -> Result:
    """Time the stages before the fit."""
    return prepare(size, actors, 1, SMOOTHS)[1]


def to_verdict(size: int, actors: int, controls: int, formula: str) -> Result:
    """Time all stages."""
    data, result = prepare(size, actors, controls, formula)
    with timed(result, "fit"):
        fit = rg.fit(formula, data, engine="structured", n_jobs=1)
    if not fit.converged:
        raise RuntimeError("The fit did not converge, so its time means nothing.")
    with timed(result, "tests"):
        rg.gof(fit, null="bridge")
    return result | {"total": sum(result[stage] for stage in STAGES), "columns": len(fit.coef)}
