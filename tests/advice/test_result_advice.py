"""Advice on statistics' options, predictions and effects, held to values computed by hand."""

import re

import numpy as np
import pandas as pd
import pytest
from advice import advised, arguments, followed, short
from small_logs import log_of, random_log

import remgof_r as rg

FRAME = log_of("ab1 ab2 ac3 ab5").to_frame().assign(w=[2, 3, 5, 7], kind=list("xyxx"))
COUNT = "repetition(form='count'"
# A statistic, the advice, the statistic that follows it, the log's options, and the last value.
STATISTICS = [
    (f"{COUNT}, weighted=True)", "Name its column of weights", None, {"weight": "w"}, 5),
    (f"{COUNT}, weighted=True)", "leave the option out", f"{COUNT})", {}, 2),
    (f"{COUNT}, type='x')", r"Events\(type=\)", None, {"type": "kind"}, 1),
    (f"{COUNT}, window='3.5s')", "as a number", f"{COUNT}, window=3.5)", {}, 1),
    (f"{COUNT}, window='3.5s')", "with time_format='unix'", None, {"time_format": "unix"}, 1),
    (f"{COUNT}, window='3.5')", "without quotes", f"{COUNT}, window=3.5)", {}, 1),
    (f"{COUNT}, rate=2)", "use form='decay'", "repetition(form='decay', rate=2)", {}, np.exp(-6)),
    ("repetition('count')", "by name", f"{COUNT})", {}, 2),
    ("repetition(from_='count')", "Did you mean 'form'", f"{COUNT})", {}, 2),
    ("sender_outdegree(distinct=True, half_life=1)", "give a window",
     "sender_outdegree(distinct=True, window=2.5)", {}, 1),
]  # fmt: skip


@pytest.mark.parametrize(("given", "pattern", "remedy", "options", "right"), STATISTICS, ids=short)
def test_a_statistic(given, pattern, remedy, options, right):
    def last(statistic, **options):
        data = rg.sample(rg.Events(FRAME, **options), design="uniform", rng=1).assign(v=statistic)
        return data.to_frame().query("case == 1")["v"].iloc[-1]

    advised(lambda: last(given), pattern)
    assert followed(lambda: last(remedy or given, **options), pattern) == pytest.approx(right)


LOG = random_log(200, 5)
AGES = pd.DataFrame({"actor": range(5), "x": [3, 1, 4, 1, 5]})


def test_symmetric_covariates():
    data = rg.sample(LOG, design="uniform", risk_set=rg.RiskSet(directed=False), rng=1).attach(
        actors=AGES
    )
    advice = advised(lambda: rg.fit("sender_x", data), r"such as (same.*) for a random effect")
    for term in re.split(", and |, | or ", advice):
        assert followed(lambda term=term: rg.fit(term, data), "undirected").converged


@pytest.fixture(scope="module")
def fit():
    return rg.fit("reciprocity()", rg.sample(LOG, design="uniform", rng=1))


def test_elapsed_time_without_dates(fit):
    options = arguments(advised(lambda: fit.effect(0, elapsed="day"), "Use (elapsed=True)"))
    found = fit.effect(0, at=[0, 2], **options)["estimate"]
    assert found[0] - found[1] == pytest.approx(fit.coef[0] * (1 - np.exp(-2)))


def test_clusters_that_are_too_few():
    frame = LOG.to_frame()
    fit = rg.fit(
        "sender", rg.sample(rg.Events(frame.assign(time=frame.time // 50)), design="uniform", rng=1)
    )
    options = arguments(advised(lambda: fit.tidy(clustered=True), "Use (clustered='auto')"))
    assert (fit.tidy(**options)["std_error"] >= np.sqrt(np.diag(fit.cov))).all()


def test_too_many_dyads_to_list(fit, monkeypatch):
    whole = fit.predict(time=50).query("sender == 2").set_index("receiver").sort_index()
    monkeypatch.setattr("remgof_r.risk.population.MAX_AT_RISK", 10)
    advised(lambda: fit.predict(time=50), "one sender at a time")
    found = fit.predict(time=50, sender=2).set_index("receiver").sort_index()
    assert found["probability"].tolist() == pytest.approx(
        (whole["probability"] / whole["probability"].sum()).tolist()
    )


def test_the_values_of_attribute_rows():
    rows = pd.DataFrame({"from": list("ab"), "to": list("ab"), "type": "age", "p": [1, 2]})
    rows["q"] = [3, 4]
    advised(lambda: rg.read_attributes(rows, time=False), "Choose one with value=")
    assert rg.read_attributes(rows, time=False, value="q")["age"].tolist() == [3, 4]
    assert rg.read_attributes(rows, time=False, value=False)["age"].tolist() == [1, 1]
