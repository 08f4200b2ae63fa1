"""Errors that allow for dependence, against refits of the rows that remain without a cluster."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import run_r
from scipy import stats
from unlike import HABIT, teams_table, unlike_actors, with_noise

import remgof_r as rg
from remgof_r.uncertainty import jackknife


class Definition:
    """The default variance of a linear model, from the score and information of subsets of rows."""

    def __init__(self, fit):
        frame = self.frame = fit.data.to_frame()
        self.x = frame[["u", "v"]].to_numpy()
        self.is_rate = "exposure" in frame
        if self.is_rate:
            self.x = np.column_stack([np.ones(len(frame)), self.x])
        self.hazard = np.exp(self.x @ fit.coef) * frame.get("sampling_probability", 1)
        if "receivers" in frame:
            self.actors = [
                frozenset([s, *r]) for s, r in zip(frame.sender, frame.receivers, strict=True)
            ]
        else:
            self.actors = list(map(frozenset, zip(frame.sender, frame.receiver, strict=True)))
        self.scores, self.information = self.moments(np.ones(len(frame), bool))
        self.cov = np.linalg.inv(self.information)

    def moments(self, kept):
        """Each instant's score, and the expected information. A set leaves with its case."""
        frame, x, hazard = self.frame, self.x, np.asarray(self.hazard)
        if self.is_rate:
            expected = hazard * frame["exposure"].to_numpy() * kept
            residual = frame["case"].to_numpy() * kept - expected
        else:

            def in_set(values):
                return pd.DataFrame(values).groupby(frame["event"]).transform("sum").to_numpy()

            expected = hazard * kept / in_set(hazard)[:, 0]
            among_kept = expected / in_set(expected)[:, 0].clip(1e-300)
            x = x - in_set(x * among_kept[:, None])
            case = frame["case"].to_numpy() * kept
            residual = case - among_kept * in_set(case)[:, 0]
        scores = pd.DataFrame(x * residual[:, None]).groupby(frame["time"]).sum().to_numpy()
        return scores, x.T @ (x * expected[:, None])

    def left_out(self, rows):
        """The Newton step without these rows, and the variance that it adds."""
        scores, information = self.moments(~np.array(rows))
        lost, inverse = self.scores - scores, np.linalg.inv(information)
        step = inverse @ lost.sum(axis=0)
        own = self.cov @ (lost.T @ lost - (self.information - information)) @ self.cov
        return step, step**2 - (own + inverse - self.cov).diagonal()

    def errors(self):
        everyone = frozenset().union(*self.actors)
        steps, added = zip(
            *(self.left_out([a in x for x in self.actors]) for a in everyone), strict=True
        )
        sets = {x for x, case in zip(self.actors, self.frame["case"], strict=True) if case}
        of_sets = {one: self.left_out([one == x for x in self.actors])[1] for one in sets}
        pairs = sum(of_sets.values())
        total = np.maximum(
            sum(added) - sum((len(k) - 1) * x for k, x in of_sets.items()), pairs.clip(0)
        )
        model = self.cov.diagonal()
        ties = ((self.cov @ self.scores.T @ self.scores @ self.cov).diagonal() - model).clip(0)
        squares = np.square(steps)
        noise = (ties + total) ** 2 * (squares**2).sum(0) / (3 * squares.sum(0) ** 2)
        noise += ties**2 / (len(self.scores) - 1)
        variance = model + ties + total
        return np.sqrt(variance), noise / variance**2


def to_several(seed):
    log = unlike_actors(seed, count=200, per_instant=2)
    log["sender"] = log.groupby("time")["sender"].transform("first")
    return log[log.sender != log.receiver].drop_duplicates()


UNDIRECTED = {"risk_set": rg.RiskSet(directed=False)}
KINDS = {
    "all dyads": (unlike_actors(1), {}, "sender_a"),
    "ties": (unlike_actors(2, per_instant=4), {}, "sender_a"),
    "one uniform control": (unlike_actors(3, count=2000), {"design": "uniform"}, "sender_a"),
    "adaptive": (unlike_actors(4), {"design": "adaptive"}, "receiver_a"),
    "strata": (unlike_actors(5), {"strata": "sender"}, "receiver_a"),
    "undirected": (unlike_actors(6), UNDIRECTED, "sender_a + receiver_a"),
    "rates": (unlike_actors(7), {"design": "rate", "controls": "all", "start": 0}, "sender_a"),
    "hyperevents": (to_several(8), {"group": True, "controls": "all"}, "mean(receiver_a)"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_errors_are_those_of_newton_steps_without_each_actor_and_pair(kind, monkeypatch):
    log, options, noise = KINDS[kind]
    habit = f"mean({HABIT})" if kind == "hyperevents" else HABIT
    monkeypatch.setattr(jackknife, "_ROWS", 500)  # several pieces
    fit = rg.fit("u + v", with_noise(log, **options).assign(u=noise, v=habit))
    errors, inverse_df = Definition(fit).errors()
    table = fit.tidy()
    np.testing.assert_allclose(table["std_error"], errors, rtol=1e-4)
    np.testing.assert_allclose(1 / table["df"], inverse_df, atol=1e-4)
    assert (errors > 1.01 * fit.tidy(clustered=True)["std_error"]).any()
    np.testing.assert_allclose(
        table["p_value"], 2 * stats.t.sf(abs(table["statistic"]), table["df"])
    )
    half = stats.t.ppf(0.975, table["df"]) * table["std_error"]
    np.testing.assert_allclose(table["conf_high"], table["estimate"] + half)
    np.testing.assert_allclose(fit.terms()["p_value"], table["p_value"])
    np.testing.assert_allclose(fit.effect("u", [1])["conf_low"], table["conf_low"].iloc[-2])


@pytest.mark.slow
def test_a_named_column_gives_the_error_of_refits_by_survival_without_each_group():
    frame = teams_table(30)
    code = """
    library(survival); d <- as.data.frame(d)
    slope <- function(rows) coef(clogit(case ~ x + strata(event), rows))
    put("fits", list(moves = sapply(0:29, function(g) slope(d[d$team != g, ])) - slope(d)))
    """
    expected = np.linalg.norm(run_r(code, d=frame)["fits"]["moves"])
    fit = rg.fit("x", rg.CaseControl.from_frame(frame))
    row = fit.tidy(clustered="team").iloc[0]
    assert row["std_error"] == pytest.approx(expected, rel=0.03)
    assert row["std_error"] > 2 * fit.tidy()["std_error"][0]
    assert "within groups of team" in fit.summary(clustered="team")
    assert "names no actors" in fit.summary()


def test_a_table_with_only_senders_is_clustered_by_them():
    frame = teams_table(30)
    by_name = rg.fit("x", rg.CaseControl.from_frame(frame)).tidy(clustered="team")
    found = rg.fit("x", rg.CaseControl.from_frame(frame.rename(columns={"team": "sender"}))).tidy()
    pd.testing.assert_frame_equal(found, by_name)


@pytest.mark.slow
def test_levels_within_a_group_leave_with_it():
    """Each team has six of the levels, which shrink, and so hide a part of the teams' spread."""
    frame = teams_table(12).assign(part=lambda x: x["event"] // 10)
    code = """
    library(survival); d <- as.data.frame(d); d$one <- 1
    slope <- function(rows) {
      rows$z <- model.matrix(~ factor(part) - 1, rows) * rows$x
      coef(coxph(Surv(one, case) ~ x + ridge(z, theta = sp$value, scale = FALSE) + strata(event),
        rows))[1]
    }
    put("fits", list(moves = sapply(0:11, function(g) slope(d[d$team != g, ])) - slope(d)))
    """
    fit = rg.fit("x + re(part, by=x)", rg.CaseControl.from_frame(frame))
    moves = run_r(code, d=frame, sp={"value": fit.smoothing_parameters})["fits"]["moves"]
    errors = fit.errors("team").at_fixed_smoothing(slice(0, 1), np.ones((1, 1)))
    assert errors.error[0] == pytest.approx(np.linalg.norm(moves), rel=0.1)
    assert errors.error[0] > 1.3 * fit.tidy(clustered=False)["std_error"][0]


@pytest.mark.parametrize(
    ("clustered", "message"),
    [
        ("tem", "names no column.*'team'"),
        ("one", "only one group"),
        ("gaps", "missing values"),
        (None, "is not valid"),
        (["team"], "is not valid"),
    ],
)
def test_what_names_no_groups_is_refused_everywhere(clustered, message, tmp_path):
    frame = teams_table(4).assign(one=1, gaps=lambda x: x["team"].where(x["team"] > 0))
    data = rg.CaseControl.from_frame(frame)
    fit = rg.fit("x", data)
    calls = [fit.tidy, fit.terms, fit.summary, fit.decays]
    calls += [lambda **x: fit.effect("x", **x), lambda **x: rg.select(["x"], data, **x)]
    for call in [*calls, lambda **x: rg.write_report(fit, tmp_path / "report", **x)]:
        with pytest.raises(rg.DataError, match=message):
            call(clustered=clustered)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.permutations(range(8)), st.sampled_from([1e-3, 1, 1e4]))
def test_errors_do_not_depend_on_labels_or_units_and_are_at_least_mgcvs(seed, order, unit):
    log, values = unlike_actors(seed), np.random.default_rng(seed).normal(size=8)
    tables = []
    for labels, factor in [(np.arange(8), 1), (np.array(order), unit)]:
        events = rg.Events(
            log.assign(sender=labels[log.sender], receiver=labels[log.receiver]), actors=range(8)
        )
        people = pd.DataFrame({"actor": labels, "a": values * factor})
        fit = rg.fit(f"sender_a + {HABIT}", rg.sample(events).attach(actors=people))
        assert (fit.tidy()["std_error"] >= fit.tidy(clustered=False)["std_error"]).all()
        tables.append(fit.tidy()[["statistic", "p_value"]])
    pd.testing.assert_frame_equal(*tables, rtol=1e-4)


@pytest.mark.slow
def test_a_wide_model_takes_several_passes_with_nearly_the_same_bands(monkeypatch):
    data = with_noise(unlike_actors(1, n=20, count=500), n=20)
    formula = f"sender_a + s({HABIT}, k=6) + s(receiver_a, k=6)"
    whole = [rg.fit(formula, data).effect(i)["std_error"].mean() for i in range(3)]
    monkeypatch.setattr(jackknife, "_BLOCK", 6)
    in_blocks = [rg.fit(formula, data).effect(i)["std_error"].mean() for i in range(3)]
    assert in_blocks != whole
    np.testing.assert_allclose(in_blocks, whole, rtol=0.2)


def test_named_groups_give_fewer_degrees_of_freedom_than_their_number():
    for teams in (2, 5):
        fit = rg.fit("x", rg.CaseControl.from_frame(teams_table(teams)))
        assert fit.tidy(clustered="team")["df"][0] <= teams - 1 + 1e-9


def test_a_few_pairs_that_decide_the_error_give_few_degrees_of_freedom():
    log = unlike_actors(1, count=3000).query("sender == 0")
    fit = rg.fit("receiver_a", with_noise(log, strata="sender"))
    assert fit.tidy()["df"][0] < 21  # three times the seven receivers
