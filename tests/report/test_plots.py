"""Plots draw the numbers of their tables, and agree with their tests."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import kstwobign

import remgof_r as rg
from remgof_r.plots.tests import thin, wrong_ranges

pytestmark = pytest.mark.filterwarnings("ignore:Information accrues", "ignore:Glyph")


def line(ax, label):
    (found,) = [drawn for drawn in ax.lines if drawn.get_label().endswith(label)]
    return found


def curve(ax):
    return max(ax.lines, key=lambda drawn: len(drawn.get_xdata()))


def words(ax):
    return " ".join(text.get_text() for text in ax.texts).replace("\n", " ")


def test_a_smooth_is_drawn_with_its_band(fit):
    ax, table = fit.plot(0, level=0.8), fit.effect(0, level=0.8)
    assert_allclose(curve(ax).get_xydata(), table[["x", "estimate"]])
    corners = {tuple(corner) for corner in ax.collections[0].get_paths()[0].vertices}
    ends = ("conf_low", "conf_high")
    assert corners == {pair for end in ends for pair in zip(table["x"], table[end], strict=True)}
    assert "80% band" in words(ax)


def test_a_decayed_statistic_is_drawn_against_elapsed_time(fit):
    ax = fit.plot(0, elapsed="hour")
    hours, drawn = curve(ax).get_data()
    assert ax.get_xlabel() == "hours since the event"
    assert hours[0] == 0
    assert_allclose(drawn, fit.effect(0, at=np.exp(-2 * hours / 24))["estimate"])


def test_elapsed_applies_only_to_decayed_terms(fit, data):
    names = [ax.get_xlabel() for ax in fit.plot(elapsed=True)]
    assert [name == "days since the event" for name in names] == [True] + [False] * 6
    with pytest.raises(rg.ModelError, match="form='decay'"):
        rg.fit("x + z", data).plot(elapsed=True)


def test_a_time_varying_effect_is_drawn_against_dates(fit):
    dates, drawn = curve(fit.plot(4)).get_data()
    table = fit.effect(4)
    assert pd.DatetimeIndex(dates).equals(pd.DatetimeIndex(table["date"]))
    assert_allclose(drawn, table["estimate"])


def test_an_indicator_is_drawn_at_its_two_values(fit):
    assert_allclose(fit.plot(2).lines[-1].get_xydata(), [[0, 0], [1, fit.tidy()["estimate"][1]]])


def test_each_level_stands_beside_its_own_estimate(fit):
    ax, table = fit.plot(5), fit.effect(5).sort_values("estimate", ascending=False)
    assert_allclose(ax.lines[-1].get_xdata(), table["estimate"])
    names = ["".join(name.get_text().split()) for name in ax.get_yticklabels()]
    assert names == ["".join(level.split()) for level in table["level"]]


def test_many_levels_are_ranked_and_the_extremes_named(data):
    fit = rg.fit("re(dyad)", data)
    ax, table = fit.plot(0), fit.effect(0)
    assert_allclose(ax.lines[-1].get_xdata(), np.sort(table["estimate"])[::-1])
    assert ax.get_ylabel() == "rank among 56 levels"
    assert "highest" in words(ax)


def test_a_surface_spans_its_estimates(fit):
    levels, estimate = fit.plot(6).collections[0].levels, fit.effect(6)["estimate"]
    assert levels[0] <= estimate.min() < levels[1]
    assert levels[-2] < estimate.max() <= levels[-1]


def test_dollar_signs_in_labels_are_no_formulas(fit):
    for axes in (fit.plot(), rg.gof(fit, null="bridge").plot()):
        with plt.rc_context({"svg.fonttype": "none"}):
            axes[0].figure.savefig(svg := io.StringIO(), format="svg")
        assert "col('&lt;i&gt;$w^$')</text>" in svg.getvalue()


@pytest.mark.parametrize("null", ["bridge", "resample"])
def test_a_process_crosses_its_line_exactly_when_the_test_rejects(fit, null):
    report = rg.gof(fit, null=null, n_resamples=199, rng=1)
    for term, p_value in enumerate(report.tidy()["p_value"]):
        for alpha in (p_value * 0.999, min(p_value * 1.001, 0.9999)):
            ax = report.plot(term, alpha=alpha, ax=plt.Figure().add_subplot())
            drawn = line(ax, "observed").get_ydata()
            assert_allclose(drawn, report.process(term)["value"])
            crossed = np.abs(drawn).max() > line(ax, "critical line").get_ydata()[0]
            assert crossed == (p_value <= alpha) == ("not rejected" not in words(ax))


def test_the_critical_lines_of_one_column_are_kolmogorov_quantiles(fit):
    dashed = [
        d.get_ydata()[0]
        for d in rg.gof(fit, null="bridge").plot(1).lines
        if d.get_linestyle() == "--"
    ]
    assert_allclose(dashed, np.array([1, -1]) * kstwobign.isf(0.05))


def test_an_auxiliary_test_is_drawn_among_null_paths(fit):
    test = rg.gof_auxiliary(fit, "receiver_age", n_resamples=99, rng=1)
    ax = test.plot()
    assert_allclose(line(ax, "observed").get_ydata(), test.process()["value"])
    assert len(line(ax, "null paths").get_ydata()) == len(test.process())


def test_a_wrong_shape_is_shaded_where_it_is_wrong(wrong_shape):
    test = rg.gof_shape(wrong_shape, 0, n_resamples=199, rng=1)
    ranges = list(wrong_ranges(test.cumulated, 0.05))
    # A line lies above a parabola in the middle, and below it at the ends.
    assert [rises for first, last, rises in ranges if first < 0.5 < last] == [False]
    assert ranges[0][2]
    assert ranges[-1][2]
    ax = test.plot()
    assert len(ax.patches) == len(ranges)
    assert_allclose(line(ax, "observed").get_ydata(), test.process()["value"])


def test_crowded_values_are_spaced_by_rank(wrong_shape):
    test = rg.gof_shape(wrong_shape, "reciprocity(rate=50)", n_resamples=99, rng=1)
    ax, values = test.plot(), test.process()["x"].to_numpy()
    assert_allclose(line(ax, "observed").get_xdata(), np.arange(len(values)))
    named = [float(name.get_text()) for name in ax.get_xticklabels()]
    assert_allclose(named, values[ax.get_xticks().astype(int)], rtol=5e-3)


def test_stability_draws_every_draw(wrong_shape):
    stability = rg.gof_stability(wrong_shape, null="bridge", draws=3, n_jobs=1, rng=1)
    tests, estimates = stability.plot()
    drawn = np.column_stack([points.get_offsets()[:, 0] for points in tests.collections])
    assert_allclose(drawn, stability.p_values)
    assert_allclose(
        estimates.collections[0].get_offsets()[:, 0].mean(), stability.estimates()["mean"][0]
    )


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.integers(1, 30_000))
def test_thinning_keeps_the_ends_and_the_extremes(seed, size):
    rng = np.random.default_rng(seed)
    place, value = np.sort(rng.exponential(size=size).round(2)), rng.normal(size=size).cumsum()
    kept = thin(place, value)
    assert len(kept) <= 4001
    assert {0, size - 1, value.argmin(), value.argmax()} <= set(kept)


def test_given_axes_are_used_and_too_few_are_refused(fit):
    ax = plt.Figure().add_subplot()
    assert fit.plot(0, ax=ax) is ax
    with pytest.raises(rg.DataError, match="7 panels"):
        fit.plot(ax=ax)
    with pytest.raises(rg.DataError, match="Name the term"):
        fit.plot(at=[0.5])
    assert plt.get_fignums() == []
