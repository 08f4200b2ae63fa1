"""Shares, and statistics standardised over the risk set: one value under every way of sampling."""

import itertools

import numpy as np
import pandas as pd
import pytest
from advice import messages_of
from definitions import Event, define, standardise
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from small_logs import log_of, random_log, value_at

import remgof_r as rg
from remgof_r.covariates import survey

DIRECTED = [
    ("repetition", {}),
    ("repetition", {"form": "count", "window": 2.0, "weighted": True}),
    ("repetition", {"form": "elapsed", "when": "mean"}),
    ("reciprocity", {"rate": 0.3, "window": 3.0, "when": "first"}),
    ("reciprocity", {"form": "count", "half_life": 2.0, "closes": True, "type": ("x", "z")}),
    ("sender_indegree", {"half_life": 2.0, "window": 1.5}),
    ("receiver_outdegree", {"distinct": True, "window": 3.0}),
    ("receiver_indegree", {"form": "elapsed"}),
    ("sender_outdegree", {"form": "indicator", "window": 1.0}),
    ("recency_rank", {"among": "received"}),
    ("transitive_closure", {"window": 6.0}),
    ("cyclic_closure", {"form": "count", "half_life": 2.0, "combine": "product"}),
]
ANY = [
    ("repetition", {"form": "count", "half_life": 1.0, "window": 4.0}),
    ("degree", {"combine": "min", "window": 1.5, "half_life": 3.0}),
    ("four_cycle", {}),
    ("shared_partners", {"combine": "ordered", "leg_types": ("x", None)}),
    ("participation_shift", {"kind": "AB-AY"}),
]
KEYS = ["event", "sender", "receiver", "type"]


def text(name, options):
    return f"{name}({', '.join(f'{k}={v!r}' for k, v in options.items())})"


def random_study(rng, size, n=5):
    """Return a log, and a risk set that holds its cases."""
    ends = rng.integers(n, size=(size, 2))
    directed, two_mode = rng.random() < 0.7, rng.random() < 0.2
    if directed and two_mode:
        ends = np.column_stack([ends[:, 0] % 2, 2 + ends[:, 1] % 3])
    log = pd.DataFrame(ends, columns=["sender", "receiver"])
    log["time"] = np.cumsum(rng.choice([0, 0.5, 1.0], size))
    log["type"], log["weight"] = rng.choice(list("xyz"), size), rng.uniform(0.5, 2, size)
    log.loc[:2, "type"] = list("xyz")
    options = {"directed": directed, "history_types": ["y"] * (rng.random() < 0.4)}
    pair = [np.minimum(*ends.T), np.maximum(*ends.T)] if not directed else list(ends.T)
    if rng.random() < 0.25:
        options["once"] = True
        log = log[~pd.DataFrame(pair).T.duplicated() | (log.index < 3)]
    keep_loops = rng.random() < 0.3
    log = log[(log["sender"] != log["receiver"]) | keep_loops | (log.index < 3)]
    if directed and two_mode:
        options |= {"senders": [0, 1], "two_mode": True}
    used = set(zip(log["sender"], log["receiver"], log["type"], strict=True))
    used |= set() if directed else {(r, s, kind) for s, r, kind in used}
    members = itertools.product(range(n), range(n), "xyz")
    spare = [x for x in members if x not in used and rng.random() < 0.3]
    if spare and (choice := rng.random()) < 0.5:
        options |= {"forbidden": spare} if choice < 0.25 else {"allowed": [*sorted(used), *spare]}
    if (choice := rng.random()) < 0.3:
        options["presence"] = "first" if choice < 0.15 else "first_to_last"
    elif choice < 0.6:
        active = [*zip(log["sender"], log["time"], strict=True), *log[["receiver", "time"]].values]
        options["presence"] = [(a, -9, -8) for a in range(n)]
        options["presence"] += [(int(a), t - 1, t + rng.integers(3)) for a, t in active]
    ties = "order" if rng.random() < 0.3 else "keep"
    events = rg.Events(log, type="type", weight="weight", loops="keep", actors=range(n), ties=ties)
    start = log["time"].iloc[2] + 0.1
    return events, {"risk_set": rg.RiskSet(**options), "start": start}, directed


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no possible control")
@settings(max_examples=30, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**32), block=st.sampled_from([2, 8, 128]))
def test_standardised_statistics_equal_their_definition(seed, block):
    rng = np.random.default_rng(seed)
    events, options, directed = random_study(rng, 30)
    log, stream = events.to_frame(), events.stream
    past = list(map(Event, log.sender, log.receiver, log.time, stream.tick, log.type, log.weight))
    pool = ANY + DIRECTED * directed
    chosen = [pool[i] for i in rng.choice(len(pool), 4, replace=False)]
    columns = {f"z{i}": text(n, o | {"scaling": "std"}) for i, (n, o) in enumerate(chosen)}
    messages = messages_of(lambda: rg.sample(events, controls="all", **options))[1]
    assume("Every event is the first or the last" not in " ".join(messages))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(survey, "_SHORTEST_BLOCK", block)
        patch.setattr(survey, "_VALUES_AT_ONCE", 10 * block)
        whole = rg.sample(events, controls="all", **options).assign(**columns).to_frame()
    for event, members in whole.groupby("event"):
        dyads = list(zip(members["sender"], members["receiver"], strict=True))
        for column, (name, given_options) in zip(columns, chosen, strict=True):
            asked = {d: past[event]._replace(sender=d[0], receiver=d[1]) for d in set(dyads)}
            raw = {d: define(name, given_options, past, q, 5, directed) for d, q in asked.items()}
            at_risk = [raw[dyad] for dyad in dyads]
            scaled = {d: standardise(x, at_risk) for d, x in raw.items()}
            expected = [scaled[dyad] for dyad in dyads]
            assert_allclose(members[column], expected, atol=1e-9, err_msg=columns[column])
    for design in [{"design": "uniform", "controls": 2}, {"design": "adaptive"}]:
        part = rg.sample(events, rng=1, **options, **design).assign(**columns).to_frame()
        both = part.merge(whole, on=KEYS)
        for column in columns:
            assert_allclose(both[f"{column}_x"], both[f"{column}_y"], atol=1e-9)


def test_one_value_in_an_adaptive_fit_in_predictions_and_after_loading(tmp_path):
    terms = [
        "repetition(form='count', half_life=20, scaling='std')",
        "transitive_closure(form='count', combine='ordered', window=40, scaling='std')",
        "reciprocity(form='count', half_life=20, scaling='share')",
    ]
    events, risk_set = random_log(150, 7), rg.RiskSet(presence="first")
    whole = rg.sample(events, controls="all", risk_set=risk_set, start=20)
    data = rg.sample(events, design="adaptive", controls=30, risk_set=risk_set, start=20, rng=1)
    fit, exact = rg.fit(" + ".join(terms), data), rg.fit(" + ".join(terms), whole)
    assert (np.abs(fit.coef - exact.coef) < 0.6 * np.sqrt(np.diag(exact.cov))).all()
    frame = whole.assign(**dict(zip("abc", terms, strict=True))).to_frame()
    frame["expected"] = frame[list("abc")] @ np.asarray(fit.coef)
    fit.save(tmp_path / "fit.remgof")
    for model in (fit, rg.load(tmp_path / "fit.remgof")):
        shuffled = frame.sample(50, random_state=1)[["sender", "receiver", "time"]]
        for found in (model.predict(model.data), model.predict(shuffled)):
            both = found.merge(frame, on=["sender", "receiver", "time"])
            assert len(both) == len(found)
            assert_allclose(both["log_hazard"], both["expected"], atol=1e-10)
        both = model.predict(time=90, sender=3).merge(frame, on=["sender", "receiver", "time"])
        assert len(both) == 6
        assert_allclose(both["log_hazard"], both["expected"], atol=1e-10)


def test_strata_do_not_change_a_standardised_value():
    events, term = random_log(30, 5), "repetition(scaling='std')"
    whole = rg.sample(events, controls="all").assign(z=term).to_frame()
    part = rg.sample(events, design="uniform", strata="sender", rng=1).assign(z=term).to_frame()
    both = part.merge(whole, on=KEYS[:3])
    assert both["z_x"].equals(both["z_y"])


def test_a_zero_spread_gives_zero():
    data = rg.sample(log_of("ab1 ba1 ab2 ab3"), controls="all")
    values = data.assign(z="repetition(scaling='std')").to_frame()["z"]
    assert_allclose(values, [0] * 6 + [0.5**0.5, -(0.5**0.5)], atol=1e-15)


def test_a_long_pause_changes_neither_a_share_nor_a_standardised_value():
    data = rg.sample(log_of("ab1 ac2 ab3 ab600 ab9000"), controls="all", end=600)
    early = rg.sample(log_of("ab1 ac2 ab3 ab4"), controls="all")
    term = "repetition(form='count', half_life=1, scaling='std')"
    assert value_at(data, term, 3, "ab") == pytest.approx(value_at(early, term, 3, "ab"))
    data = rg.sample(log_of("ab1 ac2 ab3 ab9000"), controls="all")
    assert value_at(data, term.replace("std", "share"), 3, "ac") == pytest.approx(2 / 7)


def test_many_actors_need_no_pass_through_all_dyads():
    n = 200_000
    log = pd.DataFrame({"sender": [0, 0, 1], "receiver": [1, 1, 0], "time": [1, 2, 3]})
    data = rg.sample(rg.Events(log, actors=range(n)), design="uniform", rng=1)
    frame = data.assign(z="reciprocity(form='count', scaling='std')").to_frame()
    assert frame["z"].iloc[4] == pytest.approx(np.sqrt(n * (n - 1)))
    with pytest.raises(rg.FormulaError, match="40,000,000,000 dyads"):
        data.assign(z="shared_partners(scaling='std')")


def test_a_share_refuses_negative_weights():
    log = pd.DataFrame({"sender": [0, 1], "receiver": [1, 2], "time": [1, 2], "w": [-1, 1]})
    with pytest.raises(rg.FormulaError, match="not negative"):
        rg.sample(rg.Events(log, weight="w"), design="uniform").assign(
            x="degree(weighted=True, scaling='share')"
        )


@pytest.mark.parametrize("scaling", ["share", "std"])
def test_durations_of_scaled_statistics_take_units_and_are_checked(scaling):
    log = random_log(200, 6).to_frame()
    log["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(log["time"], "D")
    data, term = (
        rg.sample(rg.Events(log), design="uniform", rng=1),
        f"sender_indegree(scaling='{scaling}', window=",
    )
    frame = data.assign(a=f"{term}'1w')", b=f"{term}7)").to_frame()
    assert frame["a"].equals(frame["b"])
    with pytest.warns(rg.RemgofWarning, match="far too long"):
        rg.fit(f"{term}'900d')", data)
