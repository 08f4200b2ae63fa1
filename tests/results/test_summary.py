"""What a summary says."""

import pytest
from synthetic import long_table, table_of

import remgof_r as rg
from remgof_r.errors import ModelError

FRAME = long_table(300, rng=1)


def test_it_holds_the_fit_and_every_term():
    fit = rg.fit("x + c + s(u) + re(g)", table_of(FRAME))
    text = fit.summary()
    for words in ("300 events by REML", f"AIC {fit.aic:.2f}", "c[b]", "s(u)", "re(g)", "std_dev"):
        assert words in text
    assert "clustered" not in text


def test_gcv_is_called_ubre():
    assert "UBRE" in rg.fit("s(u)", table_of(FRAME), method="GCV").summary()


def test_common_ties_bring_up_clustered_errors():
    fit = rg.fit("x + s(u)", table_of(FRAME.assign(time=FRAME["event"] // 3)))
    assert "100% of events share their timestamp" in fit.summary()
    assert "clustered=True" in fit.summary()
    assert "errors are clustered by timestamp" in fit.summary(clustered=True)
    assert "p-values not clustered" in fit.summary(clustered=True)


def test_copies_of_each_event_add_nothing_to_clustered_precision():
    copies = FRAME.loc[FRAME.index.repeat(4)].reset_index(drop=True)
    copies["event"] = 4 * copies["event"] + copies.index % 4
    once, often = (rg.fit("x + c", table_of(f)).tidy(clustered=True) for f in (FRAME, copies))
    assert often["std_error"].tolist() == pytest.approx(once["std_error"].tolist(), rel=1e-5)


def test_too_few_timestamps_to_cluster_on():
    fit = rg.fit("x", table_of(FRAME.assign(time=0)))
    with pytest.raises(ModelError, match="only 1 distinct timestamp"):
        fit.tidy(clustered=True)
    assert "clustered=True" not in fit.summary()


def test_approximate_p_values_are_shown_no_finer_than_in_r():
    events = rg.simulate({"re(sender)": 1.5}, actors=8, n_events=600, rng=1)
    fit = rg.fit("re(sender)", rg.sample(events, design="uniform", rng=2))
    assert fit.terms()["p_value"][0] < 2e-16
    assert "<2e-16\n" in fit.summary()
