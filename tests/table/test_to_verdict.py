"""A user's own data, from the log to a fit and its tests, against survival's Cox model.

The risk sets and covariates that R sees are enumerated here, without the package.
"""

import itertools
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from oracle import run_r
from small_logs import random_log

import remgof_r as rg
from remgof_r.covariates.catalogue import OF_DYADS

N_EVENTS = 60
ACTORS = range(10)
AGE = np.array([3, 1, 4, 1, 5, 9, 2, 6, 5, 3]) / 5
STAFF = pd.DataFrame({"actor": ACTORS, "age": AGE})
PROMOTED = pd.DataFrame({"actor": ACTORS, "time": [6 * a for a in ACTORS], "boss": 1})
SEASON = pd.DataFrame({"time": [None, 30], "busy": [-1, 2]})
SPELLS = [(0, None, 20), (0, 40, None), (1, 25, None), *[(a, None, None) for a in ACTORS[2:]]]


class Study(NamedTuple):
    formula: str = "difference(age) + receiver_indegree()"
    covariates: object = lambda s, r, k, t, past: (AGE[s] - AGE[r], sum(e[1] == r for e in past))
    at_risk: object = lambda s, r, t, past: True
    risk_set: rg.RiskSet | None = None
    strata: object = None
    stratum: object = lambda s, r, k: 0
    types: tuple = ("mail",)


class Share(rg.CustomStatistic):
    def __init__(self):
        self.sent, self.sent_to = Counter(), Counter()

    def update(self, event):
        self.sent[event.sender] += 1
        self.sent_to[event.sender, event.receiver] += 1

    def value(self, sender, receiver, time):
        return self.sent_to[sender, receiver] / (1 + self.sent[sender])


def is_present(actor, t):
    return {0: t <= 20 or t >= 40, 1: t >= 25}.get(actor, True)


STUDIES = {
    "two_mode": Study(
        at_risk=lambda s, r, t, past: s < 4 <= r,
        risk_set=rg.RiskSet(two_mode=True, senders=range(4)),
    ),
    "undirected": Study(
        "abs(difference(age)) + degree()",
        lambda s, r, k, t, past: (
            abs(AGE[s] - AGE[r]),
            sum((s in e[:2]) + (r in e[:2]) for e in past),
        ),
        lambda s, r, t, past: s < r,
        rg.RiskSet(directed=False),
    ),
    "presence": Study(
        at_risk=lambda s, r, t, past: is_present(s, t) and is_present(r, t),
        risk_set=rg.RiskSet(presence=SPELLS),
    ),
    "once": Study(
        at_risk=lambda s, r, t, past: all(e[:2] != (s, r) for e in past),
        risk_set=rg.RiskSet(once=True),
    ),
    "types": Study(
        "type + sender_outdegree(type='call')",
        lambda s, r, k, t, past: (k == "mail", sum(e[0] == s and e[2] == "call" for e in past)),
        types=("call", "mail"),
    ),
    "sender_strata": Study(strata="sender", stratum=lambda s, r, k: s),
    "group_strata": Study(
        strata=[{a: a % 2 for a in ACTORS}, "type"],
        stratum=lambda s, r, k: (s % 2, r % 2, k),
        types=("call", "mail"),
    ),
    "changing": Study(
        "receiver_boss + busy:sender_age",
        lambda s, r, k, t, past: (t > 6 * r, (2 if t > 30 else -1) * AGE[s]),
    ),
    "custom": Study(
        "share + sender_age",
        lambda s, r, k, t, past: (
            sum(e[:2] == (s, r) for e in past) / (1 + sum(e[0] == s for e in past)),
            AGE[s],
        ),
    ),
}


def enumerated(study):
    """Return a random log, and the long table of its complete risk sets."""
    rng, past, rows = np.random.default_rng(0), [], []
    for t in range(N_EVENTS):
        dyads = [d for d in itertools.permutations(ACTORS, 2) if study.at_risk(*d, t, past)]
        members = [(*dyad, kind) for dyad in dyads for kind in study.types]
        case = members[rng.integers(len(members))]
        rows += [
            (t, t, member == case, *map(float, study.covariates(*member, t, past)))
            for member in members
            if study.stratum(*member) == study.stratum(*case)
        ]
        past.append(case)
    log = pd.DataFrame(past, columns=["sender", "receiver", "type"]).assign(time=range(N_EVENTS))
    return log, pd.DataFrame(rows, columns=["event", "time", "case", "x", "z"])


@pytest.fixture(scope="module")
def worlds():
    worlds = {name: enumerated(study) for name, study in STUDIES.items()}
    code = """
    library(survival)
    for (name in c(%s)) {
      m <- coxph(Surv(0 * time + 1, case) ~ x + z + strata(event), as.data.frame(get(name)))
      put(name, list(coef = coef(m), cov = vcov(m), log_likelihood = m$loglik[2]))
    }"""
    tables = {name: long for name, (_, long) in worlds.items()}
    fits = run_r(code % ", ".join(map(repr, worlds)), **tables)
    return {name: (*world, fits[name]) for name, world in worlds.items()}


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_equals_the_cox_model_on_its_enumerated_risk_sets(worlds, name):
    study, (log, long, expected) = STUDIES[name], worlds[name]
    events = rg.Events(log, type="type", actors=STAFF)
    data = rg.sample(events, controls="all", risk_set=study.risk_set, strata=study.strata)
    data = data.attach(actors=STAFF, series=SEASON).attach(actors=PROMOTED, default=0)
    fit = rg.fit(study.formula, data.assign(share=Share()))
    by_hand = rg.fit("x + z", rg.CaseControl.from_frame(long.drop(columns="z")).assign(z=long["z"]))
    for found in (fit, by_hand):
        for quantity, value in expected.items():
            np.testing.assert_allclose(getattr(found, quantity), value, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(
        *(rg.gof(f, null="bridge").tidy()["p_value"] for f in (fit, by_hand)), atol=1e-6
    )


@pytest.mark.parametrize("name", OF_DYADS)
def test_a_statistic_in_a_formula_is_its_column(name):
    term = name + ("(kind='AB-XB')" if name == "participation_shift" else "()")
    data = rg.sample(random_log(150, 8), design="uniform", controls=3, rng=1)
    table = rg.CaseControl.from_frame(data.assign(x=term).to_frame())
    fit, by_column = rg.fit(term, data), rg.fit("x", table)
    np.testing.assert_allclose(fit.coef, by_column.coef)
    assert rg.gof(fit, null="bridge").p_value == pytest.approx(
        rg.gof(by_column, null="bridge").p_value
    )


def test_an_indicator_that_is_constant_once_every_dyad_has_fired():
    events, term = random_log(200, 4), "repetition(form='indicator')"
    data = rg.sample(events, controls="all")
    frame = data.assign(x=term).to_frame()
    saturated = frame.query("x == 0")["time"].max() + 1
    assert saturated < 100
    early = rg.fit("x", rg.CaseControl.from_frame(frame[frame["time"] < saturated]))
    fit = rg.fit(term, data)
    np.testing.assert_allclose(fit.coef, early.coef, atol=1e-6)
    np.testing.assert_allclose(fit.cov, early.cov, rtol=1e-5)
    with pytest.raises(rg.ModelError, match=r"repetition.*same"):
        rg.fit(term, rg.sample(events, design="uniform", start=saturated, rng=1))


def test_a_misspelt_column_gets_a_suggestion():
    data = rg.sample(random_log(30, 10), design="uniform", rng=1).attach(actors=STAFF)
    with pytest.raises(rg.FormulaError, match="Did you mean 'sender_age'"):
        rg.fit("sender_aeg", data)
