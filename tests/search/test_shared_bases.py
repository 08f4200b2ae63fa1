"""Draws of controls that give the same knots share a basis, and no result depends on that."""

import pytest
from subprocesses import run_python

CODE = """
import warnings, numpy as np, remgof_r as rg
from remgof_r.bridge import session
warnings.simplefilter("ignore")
events = rg.simulate({"reciprocity()": 1.5}, actors=8, n_events=300, baseline=0.2, rng=1)
formula = "tv(reciprocity(), k=5) + s(repetition(rate=0.1), k=4)"
fit = rg.fit(formula, rg.sample(events, design='uniform', rng=0))
r, forget = session._session.r, lambda: r.baseenv["assign"]("bases", r.NULL, recent)
recent = session._session.code["recent"]

shared = rg.gof_stability(fit, null="bridge", draws=3, n_jobs=1, rng=1).p_values["omnibus"]
assert len(recent["bases"]) == 1 + 4  # one over time, and one of repetition for each fit
for seed, p_value in shared.items():
    data = rg.sample(events, design='uniform', rng=seed)
    kept = rg.fit(formula, data)
    forget()
    alone = rg.fit(formula, data)
    assert np.array_equal(kept.coef, alone.coef)
    assert np.isclose(rg.gof(alone, null="bridge").p_value, p_value)
print(len(shared))
"""


@pytest.mark.slow
def test_a_basis_over_time_is_built_once_and_changes_nothing():
    assert run_python(CODE).stdout.strip() == "3"
