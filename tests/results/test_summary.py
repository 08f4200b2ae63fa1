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
    assert text.count("Standard errors") == 1


def test_gcv_is_called_ubre():
    assert "UBRE" in rg.fit("s(u)", table_of(FRAME), method="GCV").summary()


def test_it_names_simultaneous_events_only_if_there_are_some():
    tied = rg.fit("x + s(u)", table_of(FRAME.assign(time=FRAME["event"] // 3)))
    assert "dependence among simultaneous events" in tied.summary()
    assert "simultaneous" not in rg.fit("x + s(u)", table_of(FRAME)).summary()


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
    assert " <2e-16 " in fit.summary()
