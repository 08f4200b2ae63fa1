"""The studies' processes against their hazards, written out for every dyad."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import remgof_r as rg
from remgof_r.paper import studies
from remgof_r.paper.studies import STUDIES


def cases_of(data):
    rows = data.to_frame()
    return rows[rows["case"] == 1]


def assert_follows(cases, actors, hazard):
    """Check when events come and which dyads have them, given `hazard(t, owed, elapsed)`."""
    last, before = np.full((actors, actors), -np.inf), 0.0
    others = ~np.eye(actors, dtype=bool)
    waits, surprise, variance = [], 0.0, 0.0
    for sender, receiver, time in cases[["sender", "receiver", "time"]].itertuples(index=False):
        owed = last < last.T
        middle, now = (
            hazard(t, owed, np.where(owed, t - last.T, 0)) for t in ((before + time) / 2, time)
        )
        waits.append(middle[others].sum() * (time - before))
        chance, logs = now[others] / now[others].sum(), np.log(now[others])
        surprise += np.log(now[sender, receiver]) - chance @ logs
        variance += chance @ logs**2 - (chance @ logs) ** 2
        last[sender, receiver] = before = time
    assert stats.kstest(waits, "expon").pvalue > 0.001
    assert abs(np.mean(waits) - 1) < 3.5 / np.sqrt(len(waits))
    assert abs(surprise) < 3.5 * np.sqrt(variance)


def test_nonlinear_hazard():
    cases = cases_of(STUDIES["nonlinear"].draw(5000, np.random.default_rng(1)))
    assert len(cases) == 5000
    assert_follows(cases, 30, lambda t, owed, elapsed: np.where(owed, 2 * elapsed, 0.1))


def test_senders_log_rates_are_normal_and_receivers_alike():
    log_rates, rng = [], np.random.default_rng(1)
    for _ in range(8):
        cases = cases_of(STUDIES["random"].draw(50, rng))
        assert len(cases) == 7000
        log_rates += list(np.log(np.bincount(cases["sender"]) / 49 / cases["time"].max()))
    # Counts near 140 add a variance of about 0.01.
    assert stats.kstest(log_rates, stats.norm(0, np.sqrt(0.26)).cdf).pvalue > 0.001
    assert np.std(log_rates) == pytest.approx(np.sqrt(0.26), abs=3.5 * 0.5 / np.sqrt(800))
    sent = np.bincount(cases["sender"])
    assert stats.chisquare(np.bincount(cases["receiver"]), (7000 - sent) / 49).pvalue > 0.001


def omnibus_draw(study, terms):
    """One table, and the dyads' covariates, which are the first numbers that it draws."""
    rng = np.random.default_rng(terms)
    x, v = rng.exponential(0.25, (50, 50)), rng.normal(0.5, 1, (50, 50))
    return STUDIES[study].draw(terms, np.random.default_rng(terms)), x, v


@pytest.mark.parametrize(
    ("study", "terms"), [("omnibus", 1), ("omnibus", 2), ("omnibus", 3), ("omnibus-tv", 3)]
)
def test_omnibus_hazard(study, terms):
    data, x, v = omnibus_draw(study, terms)

    def hazard(t, owed, elapsed):
        z = t + t**2 + v
        third = np.cos(2 * z) + np.exp(abs(z)) / 20 if study == "omnibus" else np.cos(2 * t) * v
        rest = {1: -2, 2: -1 + x, 3: -2 + 1.5 * x + third}[terms]
        return np.exp(3 * owed * np.exp(-elapsed) + rest)

    assert len(data) == 2000
    assert_follows(cases_of(data), 50, hazard)


@pytest.mark.parametrize("study", ["omnibus", "omnibus-tv"])
def test_fourth_term_adds_sender_effects(study):
    data, _, _ = omnibus_draw(study, 4)
    fit = rg.fit(STUDIES[study].models[4]["correct"], data)
    linear = fit.tidy()
    assert (abs(linear["estimate"] - [3, 1.5]) < 3.5 * linear["std_error"]).all()
    # Fifty senders with forty events each give its estimate a standard error near 0.07.
    assert fit.terms()["std_dev"][3] == pytest.approx(0.5, abs=0.25)


def test_omnibus_table_has_each_rows_covariates():
    data, x, v = omnibus_draw("omnibus", 2)
    rows, last, recency = data.to_frame(), {}, []
    for _, members in rows.groupby("event"):
        dyads, time = members[["sender", "receiver"]].to_numpy(), members["time"].iloc[0]
        recency += [np.log(1 + time / (time - last.get((r, s), -np.inf))) for s, r in dyads]
        last[tuple(dyads[0])] = time
    assert_allclose(rows["recency"], recency, rtol=1e-9)
    assert_allclose(rows["x"], x[rows["sender"], rows["receiver"]])
    assert_allclose(rows["v"], v[rows["sender"], rows["receiver"]])
    assert len(rows) == 2 * len(data)
    assert (rows["sender"] != rows["receiver"]).all()


def test_no_two_replicates_share_their_random_numbers():
    tasks = [
        (seed, name, size, replicate)
        for name, study in STUDIES.items()
        for size in study.models
        for seed in (1, 2)
        for replicate in (0, 1, 2)
    ]
    assert len({studies.generator(*task).random() for task in tasks}) == len(tasks)
