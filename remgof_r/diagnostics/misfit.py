"""Whether a misfit is large or only detectable: `misfit` and its result."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from remgof_r.arrays import Seed
from remgof_r.design.formula import INTERCEPT, find_term
from remgof_r.diagnostics.covariate_tests import ShapeTest, shape_tests
from remgof_r.diagnostics.gof import GofReport, TermOptions, Terms, choose_terms, term_tests
from remgof_r.diagnostics.process import check_alpha
from remgof_r.diagnostics.resampling.draws import Draws
from remgof_r.diagnostics.scores import check_fit
from remgof_r.diagnostics.sizes import Sizes
from remgof_r.display import Displayed, Section
from remgof_r.errors import ModelError, check_choice, warn
from remgof_r.events.clock import Clock, with_dates
from remgof_r.parallel import one_thread
from remgof_r.progress import with_progress
from remgof_r.results.estimates import clustered_p_values
from remgof_r.results.fit import Fit
from remgof_r.uncertainty.errors import AUTO, Clustering, Spread
from remgof_r.uncertainty.terms import inflation

_LARGE = "changes the conclusion"
_SMALL = "detectable but small"
_UNCLEAR = "no clear effect"
NOT_DETECTED = "not detected"
_LARGE_SHARE = 0.25
# The factor on alpha for an effect in one period or range. Their errors take the inflation of the
# whole term, which can be too small for a part.
_STRICTER = 0.1
_COLUMNS = ["term", "over", "size", "effect", "unit", "share", "gain", "p_value", "verdict"]
RULE = (
    "A misfit whose test rejects changes the conclusion if it is at least a quarter of the effect, "
    "or if the effect is clearly positive in one period and clearly negative in another. Otherwise "
    "it is detectable but small. The intercept's is compared with an effect of 1. If the term "
    "differs clearly from 0 neither as a whole nor in a part, it has no clear effect."
)


class _EffectCurve(NamedTuple):
    """A term's effect in each period or range."""

    table: pd.DataFrame  # as in `Size`
    inflation: Spread  # of the term's standard error, from dependence between instants

    def with_band(self, level: float) -> pd.DataFrame:
        """Return the table with the inflated errors, and their intervals."""
        error = self.table["std_error"] * self.inflation.error
        half = self.inflation.quantile(level) * error
        estimate = self.table["estimate"]
        return self.table.assign(
            std_error=error, conf_low=estimate - half, conf_high=estimate + half
        )

    def extremes(self, alpha: float) -> tuple[float, float]:
        """Return the highest lower end and the lowest upper end of Bonferroni's intervals."""
        table = self.with_band(1 - alpha / len(self.table))
        return table["conf_low"].max(), table["conf_high"].min()


@dataclass(frozen=True, eq=False, repr=False)
class Misfit(Displayed):
    """How large the misfit of each term is, from `misfit`."""

    table: pd.DataFrame
    curves: dict[tuple[str, str], _EffectCurve]  # by the columns `term` and `over`
    labels: list[str]  # of all the model's terms
    clock: Clock | None

    def tidy(self) -> pd.DataFrame:
        """Tabulate the misfits: first those that change the conclusion, each kind by its `gain`.

        Returns
        -------
        pandas.DataFrame
            `term`; `over`, which is "time" or "shape"; `size` and `effect`, both in the `unit`;
            their ratio, `share`; `gain`, the log-likelihood for each event that a repair could add;
            the `p_value` of the resampled test; and the `verdict`.
        """
        return self.table.copy()

    def effect(self, term: str | int, *, over: str = "time", level: float = 0.95) -> pd.DataFrame:
        """Tabulate a term's effect in each period, or in each range of its variable.

        Parameters
        ----------
        term : str or int
            The term's label, or its position in `Fit.terms` from 0.
        over : {"time", "shape"}
            Which table.
        level : float
            The level of the pointwise band.

        Returns
        -------
        pandas.DataFrame
            `from`, `to` and their median `x`, with its `date` if there is one. Then the `fitted`
            effect, and its `estimate` from the residuals with `std_error`, `conf_low` and
            `conf_high`. Over time, the effect of a smooth, of labels or of a random term is its
            standard deviation within the sets.
        """
        [row] = self._rows(term, over)
        table = self.curves[row.term, over].with_band(level)
        if over == "time" and (clock := with_dates(self.clock)):
            table.insert(3, "date", clock.dates(table["x"]))
        return table

    def plot(self, term: str | int | None = None, *, over: str = "time", ax: Any = None) -> Any:
        """Draw the tables of `effect`.

        Parameters
        ----------
        term : str or int, optional
            One term. By default, a panel for each, in the order of `tidy`.
        over : {"time", "shape"}
            Which tables.
        ax : matplotlib.axes.Axes or array_like, optional
            Where to draw: one Axes for each panel. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            One Axes if `term` is given, otherwise an array.
        """
        from remgof_r.plots.tests import plot_sizes

        axes = plot_sizes(self, self._rows(term, over), ax)
        return axes if term is None else axes[0]

    def _rows(self, term: str | int | None, over: str) -> list[Any]:
        check_choice("over", over, ("time", "shape"))
        wanted = self.labels if term is None else [self.labels[find_term(term, self.labels)]]
        rows = [row for row in self.table.itertuples() if row.over == over and row.term in wanted]
        if not rows:
            raise ModelError(
                f"There is no misfit over {over} for {', '.join(wanted)}. tidy() lists those that "
                "were measured. Only a term of one variable with several values has a shape."
            )
        return rows

    def _sections(self) -> list[Section]:
        return ["The size of the misfit", self.tidy(), RULE]


@with_progress("Measuring the misfit")
def misfit(
    fit: Fit, *, terms: Terms = None, alpha: float = 0.05, n_resamples: int = 999, rng: Seed = None
) -> Misfit:
    """Measure how far each term's effect drifts over time, and how far it is from its fitted shape.

    A long log rejects almost any model. This says whether that matters. It needs no refit, and no
    R.

    Parameters
    ----------
    fit : Fit
        The model, from `fit` or `load`.
    terms : str or int or list, optional
        The terms to measure, by label or position. By default all.
    alpha : float
        The level of the tests, which are those of `gof` and `gof_shape`.
    n_resamples : int
        The number of replicates in each test.
    rng : int or numpy.random.Generator, optional
        The seed of the tests. The sizes do not depend on it.

    Returns
    -------
    Misfit
        The sizes, with a table and a plot for each.

    Notes
    -----
    The events are cut into up to 10 periods. In each, one Newton step from the fit estimates the
    term's effect, while the other terms may change in size. `size` is the root mean square of these
    changes, less what noise alone would give. For shape, the step is for up to 12 ranges of the
    variable. One step is exact only to first order, so a large size is a rough figure.

    A misfit whose test rejects "changes the conclusion" if its size is at least a quarter of the
    effect, or if the effect has both signs at the level `alpha`. Otherwise it is "detectable but
    small". But a term has "no clear effect" unless it differs from 0, as a whole or in one of the
    periods or ranges, by the default standard errors of `Fit.tidy`.

    References
    ----------
    - Grambsch, P. M. and Therneau, T. M. (1994). Proportional hazards tests and diagnostics based
      on weighted residuals. *Biometrika* 81, 515-526.

    Examples
    --------
    >>> import remgof_r as rg
    >>> truth = {"tv(reciprocity())": lambda t: 3.0 - t / 2}
    >>> events = rg.simulate(truth, actors=20, end=10, baseline=0.2, rng=1)
    >>> fit = rg.fit("reciprocity()", events)
    >>> rg.misfit(fit, rng=3).tidy().loc[0, ["over", "verdict"]].tolist()
    ['time', 'changes the conclusion']
    """
    check_fit(fit)
    check_alpha(alpha)
    sizes, report = misfit_with_tests(fit, terms, Draws.of(n_resamples, "sign", rng), alpha)
    warn(*report.warnings)
    return sizes


def misfit_with_tests(
    model: Fit, terms: Terms, draws: Draws, alpha: float
) -> tuple[Misfit, GofReport]:
    """Test some terms over time and in shape, and measure each misfit."""
    chosen = choose_terms(model.design, terms)
    report = term_tests(model, chosen, TermOptions(n_resamples=draws.count), draws.seed)
    shapes, _ = shape_tests(model, chosen, draws)
    return measure_misfit(model, report, shapes, alpha, AUTO), report


@with_progress("Measuring the misfit")
def measure_misfit(
    model: Fit,
    report: GofReport,
    shapes: dict[str, ShapeTest],
    alpha: float,
    clustered: Clustering,
) -> Misfit:
    """Measure the misfit that each of these tests looks for. The most important come first."""
    tests = [(x.label, "time", x.p_value) for x in report.processes]
    tests += [(label, "shape", test.p_value) for label, test in shapes.items()]
    errors = model.errors(clustered)
    rows = []
    curves = {}
    with one_thread():
        of_effects = clustered_p_values(model, clustered)
        inflations = [inflation(errors, i) for i in range(len(report.labels))]
        sizes = Sizes(model)
        for label, over, p_value in tests:
            i = report.labels.index(label)
            measure = sizes.drift if over == "time" else sizes.shape
            unit, squares, scale, effect, table = measure(i)
            squares = max(squares, 0)  # the noise that was subtracted can exceed the change
            size = math.sqrt(squares / scale)
            share = size / effect if effect else np.inf if size else 0.0
            gain = squares / (2 * model.data.outcome.n_events)
            curve = _EffectCurve(table, inflations[i])
            if p_value > alpha:
                verdict = NOT_DETECTED
            elif label == INTERCEPT.label:
                verdict = _LARGE if share >= _LARGE_SHARE else _SMALL
            else:
                verdict = _verdict(curve, over, share, of_effects[i], alpha)
            curves[label, over] = curve
            rows.append((label, over, size, effect, unit, share, gain, p_value, verdict))
    table = pd.DataFrame(rows, columns=_COLUMNS)
    importance = table["verdict"].map([_LARGE, _SMALL, _UNCLEAR, NOT_DETECTED].index)
    table = table.iloc[np.lexsort([-table["gain"], importance])].reset_index(drop=True)
    return Misfit(table, curves, report.labels, report.clock)


def _verdict(curve: _EffectCurve, over: str, share: float, p_of_effect: float, alpha: float) -> str:
    """Judge a misfit whose test rejects."""
    if p_of_effect > alpha:
        low, high = curve.extremes(alpha * _STRICTER)
        # A shape is known only up to a constant, so two of its ranges must differ.
        has_effect = (low > 0 or high < 0) if over == "time" else low > high
        if not has_effect:
            return _UNCLEAR
    low, high = curve.extremes(alpha)
    fitted = curve.table["fitted"]
    changes_sign = over == "time" and low > 0 > high and not fitted.min() < 0 < fitted.max()
    return _LARGE if share >= _LARGE_SHARE or changes_sign else _SMALL


def detected_sections(title: str, sizes: Misfit) -> list[Section]:
    """Show the misfits whose tests reject, if there are any."""
    table = sizes.table[sizes.table["verdict"] != NOT_DETECTED]
    return [title, table.drop(columns=["share", "gain"])] if len(table) else []
