"""Options, refusals, and small cases worked by hand."""

import pickle

import numpy as np
import pytest

from remgof_r import FormulaError
from remgof_r.covariates.catalogue import STATISTICS
from remgof_r.covariates.expression import parse_expression
from remgof_r.events.stream import History, Stream


def statistic(text):
    return parse_expression(text).bare_statistic


def rows(*triples):
    sender, receiver, time = np.array(triples).T
    return Stream(sender, receiver, time.astype(float), time)


def test_simultaneous_events_do_not_reciprocate_each_other():
    events = rows((0, 1, 1), (1, 0, 1))
    queries = rows((0, 1, 1), (1, 0, 1), (0, 1, 2), (1, 0, 2))
    history = History(events, 2)
    assert statistic("reciprocity()").compute(history, queries).tolist() == [0, 0, 0, 0]
    assert statistic("reciprocity(form='count')").compute(history, queries).tolist() == [0, 0, 1, 1]


def test_a_query_never_becomes_history():
    queries = rows((1, 0, 2), (0, 1, 3))
    assert not statistic("reciprocity()").compute(History(rows((0, 2, 1)), 3), queries).any()


def test_a_million_actors_need_no_square_state():
    last = 999_999
    history = History(rows((0, 5, 1), (5, last, 2)), last + 1)
    assert statistic("transitive_closure()").compute(history, rows((0, last, 3))) == np.exp(-1)


@pytest.mark.parametrize("name", [name for name in STATISTICS if name != "age"])
def test_statistics_are_values(name):
    made = STATISTICS[name]()
    assert {made, pickle.loads(pickle.dumps(made))} == {STATISTICS[name]()}
    assert made != STATISTICS[name](window=1)


def test_only_a_decay_has_a_decay_rate():
    assert statistic("cyclic_closure(rate=1/4)").decay_rate == 0.25
    assert statistic("repetition(form='count', half_life=2)").decay_rate is None
    assert statistic("reciprocity(form='indicator')").decay_rate is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("reciprocity(form='decayed')", "Use one of 'decay'"),
        ("reciprocity(rate=0)", "rate must be a positive number"),
        ("reciprocity(rate=True)", "rate must be a positive number"),
        ("reciprocity(window=-1)", "window must be a positive number"),
        ("reciprocity(closes=1)", "True or False"),
        ("reciprocity(form='indicator', rate=2)", "rate has no effect"),
        ("reciprocity(half_life=2)", "use form='count'"),
        ("repetition(closes=False)", "no option 'closes'"),
        ("transitive_closure(first_leg='last')", "'any', 'latest'"),
        ("transitive_closure(form='count', closes=True)", "use combine='ordered'"),
        ("sender_outdegree(distinct=True, half_life=1)", "give a window"),
        ("participation_shift(kind='BA')", "'AB-BA'"),
        ("degree(type=())", "one event type, or several"),
        ("degree(type=('a', ('b', 'c')))", "one event type, or several"),
        ("shared_senders(leg_types='ab')", "each of the two legs"),
        ("shared_senders(leg_types=('a', 'b'), type='a')", "type has no effect"),
        ("four_cycle(combine='product')", "no option 'combine'"),
        ("cyclic_closure(combine='ordered')", "use form='count'"),
        ("shared_partners(combine='sum')", "'min', 'product', 'ordered'"),
        ("shared_partners(combine='product', distinct=True)", "has no effect"),
        ("degree(scaling='prop')", "'share', 'std'"),
        ("repetition(scaling='share')", "Use form='count'"),
        ("shared_senders(scaling='share')", "no total"),
        ("degree(distinct=True, scaling='share')", "no total"),
        ("degree(scaling='share', empty=2)", "from 0 to 1"),
        ("degree(scaling='std', empty=0.5)", "is for scaling='share'"),
    ],
)
def test_bad_options_are_refused(text, message):
    with pytest.raises(FormulaError, match=message):
        statistic(text)


@pytest.mark.parametrize(
    ("text", "log", "message"),
    [
        ("reciprocity()", {"directed": False}, "undirected. Use repetition"),
        ("cyclic_closure()", {"directed": False}, "Use shared_partners"),
        ("sender_indegree()", {"directed": False}, "Use degree"),
        ("repetition(type='mial')", {"types": ("mail",)}, "Did you mean 'mail'"),
        ("shared_senders(leg_types=('mail', 'mial'))", {"types": ("mail",)}, "Did you mean 'mail'"),
        ("participation_shift()", {"directed": False}, "Use kind='AB-AB', 'AB-AY' or 'AB-XY'"),
        ("repetition(form='count', scaling='share')", {"directed": False}, "both actors' events"),
        ("repetition(type='mail')", {}, "column of types"),
        ("degree(weighted=True)", {}, "needs event weights"),
    ],
)
def test_a_statistic_that_the_log_cannot_support_is_refused(text, log, message):
    events = rows((0, 1, 1))
    with pytest.raises(FormulaError, match=message):
        statistic(text).compute(History(events, 2, **log), events)
