"""A two-mode log with shared labels gives the results of the same log with distinct labels."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import remgof_r as rg

pytestmark = pytest.mark.filterwarnings("error::remgof_r.RemgofWarning")

_RNG = np.random.default_rng(1)
LOG = pd.DataFrame({"sender": _RNG.integers(1, 5, 150), "receiver": _RNG.integers(1, 7, 150)})
LOG["time"] = np.arange(150.0)
USERS = pd.DataFrame({"sender": [1, 2, 3, 4], "x": [0.3, 1.0, 2.0, 4.0]})
ITEMS = pd.DataFrame({"receiver": range(1, 7), "x": [5.0, 1.0, 0.0, 2.0, 7.0, 3.0]})
PAIRS = LOG[["sender", "receiver"]].drop_duplicates()


def apart(frame):
    """Give the receivers labels of their own."""
    return frame.assign(receiver=frame["receiver"] + 100) if "receiver" in frame else frame


def by_actor(*tables):
    return pd.concat([apart(table).rename(columns={table.columns[0]: "actor"}) for table in tables])


SHARED, DISTINCT = rg.Events(LOG, two_mode=True), rg.Events(apart(LOG))


def reference(rules=None, design="uniform", **options):
    risk = rg.RiskSet(two_mode=True, **rules or {})
    return rg.sample(DISTINCT, design=design, risk_set=risk, rng=1, **options)


def assert_same(data, expected):
    assert_frame_equal(apart(data.to_frame()), expected.to_frame())


class Popularity(rg.CustomStatistic):
    def __init__(self):
        self.count = Counter()

    def update(self, event):
        self.count[event.receiver] += 1

    def value(self, sender, receiver, time):
        return self.count[receiver]


def test_no_event_is_lost_and_statistics_keep_the_modes_apart():
    assert (len(SHARED), len(SHARED.actors), SHARED.dropped) == (150, 10, {})
    assert_frame_equal(SHARED.to_frame(), LOG)
    terms = {"a": "four_cycle()", "b": "reciprocity()", "c": "degree()", "d": Popularity()}
    data = rg.sample(SHARED, design="uniform", controls=3, rng=1).assign(**terms)
    assert_same(data, reference(controls=3).assign(**terms))


def test_attached_tables():
    km = PAIRS.assign(km=np.arange(len(PAIRS)))
    data = (
        rg.sample(SHARED, design="uniform", rng=1)
        .attach(actors=USERS, dyads=km, default=0)
        .attach(actors=ITEMS)
    )
    expected = reference().attach(actors=by_actor(USERS, ITEMS), dyads=apart(km), default=0)
    found = apart(data.assign(gap="difference(x)").to_frame())
    assert_frame_equal(found, expected.assign(gap="difference(x)").to_frame(), check_like=True)
    with pytest.warns(rg.RemgofWarning, match="both the sender and the receiver"):
        rg.sample(SHARED, design="uniform", rng=1).attach(
            actors=USERS.rename(columns={"sender": "actor"})
        )


def test_strata_and_given_controls():
    groups = [USERS.assign(x=list("aabb")), ITEMS.assign(x=list("uvuvuv"))]
    dyads = PAIRS.assign(group=np.arange(len(PAIRS)) % 3)
    for strata in (groups, [dyads]):
        data = rg.sample(SHARED, design="uniform", strata=strata, rng=1)
        assert_same(data, reference(strata=[apart(table) for table in strata]))
    with pytest.raises(rg.DataError, match="'1'.* could be the sender or the receiver"):
        rg.sample(SHARED, design="uniform", strata=dict.fromkeys(range(1, 7), "a"))
    given = pd.DataFrame({"event": [40, 41], "sender": [1, 4], "receiver": [1, 6]})
    data = rg.sample(SHARED, controls=given).assign(n="receiver_indegree()")
    assert_same(data, reference(controls=apart(given)).assign(n="receiver_indegree()"))
    with pytest.raises(rg.DataError, match=r"unknown '6'.*RiskSet\(senders=\)"):
        rg.sample(SHARED, controls=given.assign(sender=6))
    risk = rg.RiskSet(senders=range(1, 7))
    assert len(rg.sample(SHARED, controls=given.assign(sender=6), risk_set=risk)) == 2


def test_rules_of_the_risk_set(tmp_path):
    def everyone(**rules):
        return rg.sample(SHARED, controls="all", risk_set=rg.RiskSet(**rules))

    silent, span = {"senders": range(1, 7)}, {"presence": "first_to_last"}
    assert_same(everyone(**silent), reference(silent, controls="all"))
    assert_same(everyone(**span), reference(span, controls="all"))
    allowed = pd.concat([PAIRS, pd.DataFrame({"sender": [5], "receiver": [5]})])
    rules = {"allowed": apart(allowed), "senders": range(1, 6)}
    assert_same(everyone(allowed=allowed), reference(rules, controls="all"))

    users = pd.DataFrame({"sender": range(1, 6), "enter": [0, 0, 0, 0, 70]})
    items = pd.DataFrame({"receiver": range(1, 7), "enter": 0})
    expected = reference(
        {"presence": by_actor(users, items), "senders": range(1, 6)}, controls="all"
    )
    both = pd.concat([users, items])
    both.to_csv(tmp_path / "spells.csv", index=False)
    for spells in (users, both, tmp_path / "spells.csv"):
        assert_same(everyone(presence=spells), expected)
    with pytest.raises(rg.DataError, match="could be the sender or the receiver"):
        everyone(presence=[(actor, 0, None) for actor in range(1, 7)])
    with pytest.raises(rg.DataError, match="Leave out directed=False"):
        everyone(directed=False)


def test_distinct_labels_give_the_controls_of_a_two_mode_risk_set():
    log = apart(LOG)
    actors = [*range(1, 6), *range(101, 108)]
    pairs = apart(PAIRS)
    both_ways = pd.concat([pairs, pairs.set_axis(["receiver", "sender"], axis=1)])
    for rules in ({"senders": range(1, 6)}, {"receivers": range(101, 108), "allowed": both_ways}):
        risk = rg.RiskSet(two_mode=True, **rules)
        one, two = (
            rg.sample(
                rg.Events(log, actors=actors, two_mode=flag), design="uniform", risk_set=risk, rng=1
            )
            for flag in (False, True)
        )
        assert_frame_equal(one.to_frame(), two.to_frame())
    with pytest.raises(rg.DataError, match="mode of '5', '107' is unknown"):
        rg.sample(rg.Events(log, actors=actors, two_mode=True), design="uniform")


def test_a_two_mode_risk_set_points_out_dropped_loops():
    log = pd.DataFrame({"sender": [1, 1, 2], "receiver": [1, 3, 4], "time": [1, 2, 3]})
    with pytest.warns(rg.RemgofWarning, match="read the log with two_mode=True"):
        rg.sample(rg.Events(log), design="uniform", risk_set=rg.RiskSet(two_mode=True))


@pytest.mark.parametrize("design", ["uniform", "adaptive"])
def test_fit_prediction_and_saving(design, tmp_path):
    formula = "log1p(four_cycle()) + log1p(receiver_indegree()) + receiver_x + sender"
    data = rg.sample(SHARED, design=design, controls=5, rng=1).attach(actors=ITEMS)
    rg.fit(formula, data).save(tmp_path / "fit.remgof")
    fit = rg.load(tmp_path / "fit.remgof")
    expected = rg.fit(formula, reference(design=design, controls=5).attach(actors=by_actor(ITEMS)))
    assert_allclose(fit.coef, expected.coef, atol=1e-8)
    assert_frame_equal(apart(fit.predict()), expected.predict())
    assert_frame_equal(apart(fit.predict(sender=2)), expected.predict(sender=2))
    assert_frame_equal(apart(fit.predict(LOG)), expected.predict(apart(LOG)))
    with pytest.raises(rg.DataError, match="no actor '6'"):
        fit.predict(LOG.assign(sender=6))
    with pytest.raises(rg.DataError, match="no sender 6"):
        fit.predict(sender=6)
