"""A second process takes every kernel from Numba's cache."""

from subprocesses import run_python

WORK = """
import warnings
from numba.core import event
import remgof_r as rg

warnings.simplefilter("ignore", rg.RemgofWarning)
with event.install_recorder("numba:compile") as recorder:
    events = rg.simulate({"reciprocity()": 1.0}, actors=8, n_events=400, rng=1)
    formula = "s(reciprocity()) + transitive_closure() + repetition(form='count') + re(sender)"
    for controls in (1, 3):
        fit = rg.fit(formula, rg.sample(events, controls=controls, rng=2))
        rg.gof(fit)
        rg.gof(fit, null="resample", n_resamples=19, rng=3)
print(sorted({found.data["dispatcher"].py_func.__name__ for _, found in recorder.buffer}))
"""


def test_a_second_process_compiles_nothing():
    for _ in range(2):
        done = run_python(WORK)
    assert done.stdout.strip() == "[]"
