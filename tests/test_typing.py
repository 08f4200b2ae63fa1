"""A type checker, as in a user's editor, catches mistakes in calls of the public interface."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
RIGHT = """\
import remgof_r as rg
events = rg.read_events("log.csv", time="sent", ties="first", time_unit="hour", sep=";")
data = rg.sample(events, controls=2, risk_set=rg.RiskSet(directed=False), rng=1)
fit = rg.fit("reciprocity()", data.assign(x="repetition()"), method="REML", engine="auto")
p_value: float = rg.gof(fit, null="resample", weights="unit").p_value
edf: float = rg.select(["x"], data).best.edf
from_log = rg.fit("reciprocity()", events)
count: int = len(rg.datasets.emails())
""".splitlines()
WRONG = [
    'rg.fitt("reciprocity()", data)',
    'rg.fit("reciprocity()", data, method="RMEL")',
    'rg.fit("reciprocity()", data, engine="structure")',
    'rg.fit("reciprocity()", "log.csv")',
    'rg.read_events("log.csv", tmie="sent")',
    'rg.read_events("log.csv", ties="frist")',
    'rg.sample(events, design="adaptiv")',
    'rg.Events(None, time_unit="days")',
    'rg.Events(None, loops="remove")',
    'rg.gof(fit, null="resampled")',
    'rg.gof(fit, variance="emprical")',
    'rg.gof(fit, weights="units")',
    'rg.gof_auxiliary(fit, "x", multipliers="signs")',
    'rg.gof_stability(fit, null="brigde")',
    'rg.select(["x"], data, method="reml")',
    'rg.write_report(fit, "out", null="resampled")',
    'fit.residuals("martingal")',
    "fit.coefs",
]


@pytest.mark.slow
def test_mypy_rejects_each_mistake_and_nothing_else(tmp_path):
    script = tmp_path / "analysis.py"
    script.write_text("\n".join([*RIGHT, *WRONG]))
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", str(script)]
    found = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    lines = {int(line) for line in re.findall(r"analysis\.py:(\d+): error", found.stdout)}
    assert lines == set(range(len(RIGHT) + 1, len(RIGHT) + len(WRONG) + 1)), found.stdout
