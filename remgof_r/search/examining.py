"""The tests of a model's terms, with the size of what they find."""

from collections.abc import Mapping
from contextlib import suppress

from remgof_r.diagnostics.gof import scores_of
from remgof_r.diagnostics.misfits import Evidence, Misfits, has_shape, judged
from remgof_r.diagnostics.records import TermTests
from remgof_r.diagnostics.resampling.draws import Draws
from remgof_r.diagnostics.shape import shape_test
from remgof_r.diagnostics.sizes import Sizes
from remgof_r.diagnostics.terms import TermOptions, term_tests
from remgof_r.errors import ModelError
from remgof_r.parallel import one_thread
from remgof_r.results.estimates import clustered_p_values
from remgof_r.results.fit import Fit
from remgof_r.uncertainty.errors import AUTO, Clustering
from remgof_r.uncertainty.terms import inflation


def examined(
    model: Fit, chosen: list[int], draws: Draws, alpha: float
) -> tuple[Misfits, TermTests]:
    """Test the chosen terms over time and in shape, and measure each misfit."""
    scores = scores_of(model)
    options = TermOptions("resample", n_resamples=draws.count)
    tests = term_tests(scores, model.design, chosen, options, draws.seed)
    p_values = {(x.label, "time"): x.p_value for x in tests.processes}
    for part in filter(has_shape, (model.design.parts[i] for i in chosen)):
        with suppress(ModelError):  # the model has an effect for each value already
            found = shape_test(scores, part.term, model.data, draws)
            p_values[part.term.label, "shape"] = found.process.p_value
    return measured(model, p_values, alpha), tests


def measured(
    model: Fit,
    p_values: Mapping[tuple[str, str], float],
    alpha: float,
    clustered: Clustering = AUTO,
) -> Misfits:
    """Measure the misfits that have these p-values."""
    labels = model.design.labels
    errors = model.errors(clustered)
    with one_thread():
        effects = clustered_p_values(model, clustered)
        evidence = {x: Evidence(effects[i], inflation(errors, i)) for i, x in enumerate(labels)}
        sizes = Sizes(scores_of(model), model.design, model.solution.coef, model.data)
        return judged(sizes, labels, p_values, evidence, alpha, model.data.outcome.clock)
