"""Reasons to doubt a test's verdict."""

from collections.abc import Sequence

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.diagnostics.process import FEWEST_INSTANTS, INSTANTS_PER_DIMENSION, Process
from remgof_r.diagnostics.records import Scores
from remgof_r.diagnostics.unevenness import THRESHOLD
from remgof_r.table.outcomes import COMMON_TIES

NO_BRIDGE = (
    "The Brownian bridge needs square matrices over the levels, which the iterative engine does "
    "not form. The tests use the resampled null. For the bridge, fit with engine='structured'."
)


def little_power(scores: Scores, processes: Sequence[Process]) -> list[str]:
    """A whitened process is bounded by the number of its steps, so few steps cannot reject.

    The steps may be few because the log has few instants, or because most residuals are near zero.
    """
    count = scores.ordering.n_instants
    notes = []
    if labels := [p.label for p in processes if count < p.needed_instants]:
        notes.append(
            f"The events have only {count:,} distinct times, too few to test {', '.join(labels)}, "
            f"so a large p-value says little. A test needs {FEWEST_INSTANTS} times, and "
            f"{INSTANTS_PER_DIMENSION} for each dimension. Use finer timestamps or fewer levels, "
            "or ties='order' if the rows are separate events in their true order."
        )
    weak = [
        f"{p.label} (about {p.effective_instants:,.0f}, where {p.needed_instants:,} are needed)"
        for p in processes
        if p.effective_instants < p.needed_instants <= count
    ]
    if weak:
        remedy = "test a simpler term: a smaller k, fewer levels, an indicator, or log1p of a count"
        if scores.better_controls:
            remedy = f"{scores.better_controls}, or {remedy}"
        notes.append(
            "The test has little power, because few sets carry the information on "
            f"{', '.join(weak)}. A large p-value says little there. For more power, {remedy}."
        )
    return notes


def uneven(processes: Sequence[Process], gaps: Floats) -> list[str]:
    """The bridge assumes that information grows at a constant rate."""
    labels = [p.label for p, gap in zip(processes, gaps, strict=True) if gap > THRESHOLD]
    if not labels:
        return []
    return [
        f"Information accrues unevenly for {', '.join(labels)} (unevenness above {THRESHOLD}), "
        "so the Brownian bridge is an unreliable null there. Use null='resample'."
    ]


def ties_ignored(variance: str, tied: float) -> list[str]:
    """The observed information ignores the dependence of simultaneous events."""
    if variance != "information" or tied < COMMON_TIES:
        return []
    return [
        f"{tied:.0%} of events share their timestamp, and variance='information' treats them "
        "as independent, which can cause false rejections. Use variance='empirical'."
    ]


def hidden_misfit(processes: Sequence[Process], omnibus: float) -> list[str]:
    """In the Cauchy combination, a p-value near 1 cancels one near 0."""
    p_values = np.array([process.p_value for process in processes])
    if omnibus <= 0.05 or p_values.min() * len(p_values) > 0.01:
        return []
    low, high = (processes[int(i)].label for i in (p_values.argmin(), p_values.argmax()))
    return [
        f"The omnibus test hides the misfit of {low}, because the p-value of {high} is so near "
        "1 that it cancels the other. Use the terms' tests, or use null='resample'."
    ]
