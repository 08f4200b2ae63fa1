"""Simulated logs against closed forms, and against hazards integrated by brute force."""

import numpy as np
import pytest
from definitions import Event, define
from scipy import stats

import remgof_r as rg
from remgof_r.covariates.catalogue import OF_DYADS
from remgof_r.simulation import thinning

LEVEL = 1e-3
OWED = "s(reciprocity(form='elapsed'), by=reciprocity(form='indicator'))"


def columns_of(stream):
    return stream.sender, stream.receiver, stream.time


def assert_exponential(gaps):
    assert stats.kstest(gaps, "expon").pvalue > LEVEL
    assert abs(np.mean(gaps) - 1) * np.sqrt(len(gaps)) < stats.norm.isf(LEVEL / 2)


def reply_times(events):
    """The waits between alternating events of each pair."""
    log = events.to_frame()
    pair = log.groupby([np.minimum(log.sender, log.receiver), np.maximum(log.sender, log.receiver)])
    wait = pair["time"].shift(-1) - log.time
    # Waits that begin near the end are seen only if they are short.
    return wait[log.time < log.time.max() - 6].to_numpy()


@pytest.mark.parametrize(
    ("effects", "actors"),
    [
        ({OWED: lambda e: np.log(20 * e)}, 30),
        ({OWED: lambda e: np.log(20 * e)}, 2),
        (
            {
                "s(reciprocity(), by=reciprocity(form='indicator'))": lambda x: np.log(
                    -20 * np.log(x)
                )
            },
            8,
        ),
    ],
)
def test_an_unbounded_hazard_of_replying(effects, actors):
    events = rg.simulate(effects, actors=actors, n_events=12_000, baseline=0.1, rng=1)
    wait = reply_times(events)
    assert_exponential(wait**2 + 0.1 * wait)


def test_a_spike_that_is_over_before_the_next_candidate():
    # Each event doubles as a trigger: 1e-4 * (e**9 - 1) * 0.5 = 0.405 of them get a quick reply.
    effects = {"reciprocity(form='indicator', window=1e-4)": 9.0}
    wait = reply_times(rg.simulate(effects, actors=2, n_events=250, baseline=0.5, rng=2))
    quick = 1 - np.exp(-1e-4 * 0.5 * (np.exp(9) + 1))
    assert stats.binomtest(int((wait < 1e-4).sum()), len(wait), quick).pvalue > LEVEL


def test_counts_that_feed_on_themselves_are_a_yule_process():
    events = rg.simulate({"offset(log1p(repetition(form='count')))": None}, actors=25, end=2, rng=3)
    counts = np.bincount(25 * events.stream.sender + events.stream.receiver, minlength=625)
    counts = counts[~np.eye(25, dtype=bool).ravel()]
    edges = np.array([0, 1, 2, 4, 7, 11, 18, 10**6])
    expected = -np.diff((1 - np.exp(-2.0)) ** edges) * 600
    assert stats.chisquare(np.histogram(counts, edges)[0], expected).pvalue > LEVEL


def test_a_process_that_corrects_itself():
    effects = {"time": 1.0, "repetition(form='count')": -1.0}
    log = rg.simulate(effects, actors=2, end=300, rng=4).to_frame()
    gaps = []
    for _, times in log.groupby("sender")["time"]:
        times, count = np.r_[0, times], np.arange(len(times))
        gaps.extend(np.exp(times[1:] - count) - np.exp(times[:-1] - count))
    assert_exponential(gaps)


def test_fixed_effects_give_dyads_their_shares():
    rng = np.random.default_rng(5)
    x, own, age = rng.normal(size=(5, 5)), rng.normal(size=5), rng.normal(size=5)
    effects = {"x": 0.5, "re(sender)": own, "s(receiver_age)": np.sin}
    covariates = {"x": x, "age": age}
    events = rg.simulate(effects, actors=5, n_events=20_000, covariates=covariates, rng=rng)
    rate = (np.exp(0.5 * x + own[:, None] + np.sin(age)) * (1 - np.eye(5))).ravel()
    counts = np.bincount(5 * events.stream.sender + events.stream.receiver, minlength=25)
    assert not counts[rate == 0].any()
    assert stats.chisquare(counts[rate > 0], 20_000 * rate[rate > 0] / rate.sum()).pvalue > LEVEL
    assert_exponential(np.diff(events.stream.time) * rate.sum())


def test_a_steep_effect_of_time_that_differs_by_dyad():
    def curve(v):
        return np.cos(2 * v) + np.exp(np.abs(v)) / 20

    v = np.random.default_rng(6).normal(0.5, 1, (10, 10))
    effects = {"s(time + time**2 + v)": curve}
    events = rg.simulate(effects, actors=10, n_events=4000, covariates={"v": v}, rng=6)
    times = events.stream.time
    t = np.linspace(0, times[-1], 20_001)
    total = np.exp(curve((t + t**2)[:, None] + v[~np.eye(10, dtype=bool)])).sum(axis=1)
    integral = np.r_[0, np.cumsum(total[1:] + total[:-1]) * t[1] / 2]
    assert_exponential(np.diff(np.interp(times, t, integral)))


def log_hazards(events, times, n):
    """The model of the next test for all dyads, from plain matrices of the given past."""
    last, first, count = np.full((n, n), -np.inf), np.full((n, n), np.inf), np.zeros((n, n))
    for (s, r, t), nodes in zip(events, times, strict=True):
        now = nodes[:, None, None]
        owed = np.where(last < last.T, last.T, -np.inf)
        path = np.where(first[:, :, None] < last[None], last[None], -np.inf).max(axis=1)
        path = np.where(path > last, path, -np.inf)
        eta = (
            2 * np.exp(3 * (owed - now)) + np.sin(now) * np.exp(path - now) + 0.3 * np.log1p(count)
        )
        yield np.where(np.eye(n, dtype=bool), -np.inf, eta + np.log(0.05))
        last[s, r], first[s, r], count[s, r] = t, min(t, first[s, r]), count[s, r] + 1


def test_time_rescaling_with_statistics_that_decay_between_events():
    effects = {
        "reciprocity(rate=3)": 2.0,
        "tv(transitive_closure())": np.sin,
        "log1p(repetition(form='count'))": 0.3,
    }
    log = rg.simulate(effects, actors=6, n_events=5000, baseline=0.05, rng=7).to_frame()
    nodes, weights = np.polynomial.legendre.leggauss(12)
    rows, gaps = list(log.itertuples(index=False)), np.diff(log.time, prepend=0)
    times = np.c_[log.time.to_numpy()[:, None] - gaps[:, None] * (1 + nodes) / 2, log.time]
    rescaled, ranks, rng = [], [], np.random.default_rng(7)
    for (s, r, _), gap, eta in zip(rows, gaps, log_hazards(rows, times, 6), strict=True):
        rescaled.append(gap / 2 * weights @ np.exp(eta[:-1]).sum(axis=(1, 2)))
        share, own = np.exp(eta[-1]), np.exp(eta[-1, s, r])
        ranks.append(
            (share[share < own].sum() + rng.random() * share[share == own].sum()) / share.sum()
        )
    assert_exponential(rescaled)
    assert stats.kstest(ranks, "uniform").pvalue > LEVEL


def test_every_row_of_a_mail_follows_the_senders_hazards():
    effects = {"repetition(rate=2)": 1.5}
    events = rg.simulate(effects, actors=5, n_events=6000, baseline=0.2, recipients=3, rng=8)
    senders, receivers, times = (column.reshape(-1, 3) for column in columns_of(events.stream))
    assert (senders == senders[:, :1]).all()
    assert (times == times[:, :1]).all()
    last, before, ranks, rescaled = np.full((5, 5), -np.inf), 0.0, [], []
    nodes, weights = np.polynomial.legendre.leggauss(12)
    rng = np.random.default_rng(8)
    for s, to, t in zip(senders[:, 0], receivers, times[:, 0], strict=True):
        now = np.r_[t - (t - before) * (1 + nodes) / 2, t][:, None, None]
        rate = 0.2 * np.exp(1.5 * np.exp(2 * (last - now))) * (1 - np.eye(5))
        rescaled.append((t - before) / 2 * weights @ rate[:-1].sum(axis=(1, 2)) / 3)
        order = np.argsort(rate[-1, s])
        share = rate[-1, s] / rate[-1, s].sum()
        ranks.append(np.cumsum(share[order])[np.argsort(order)[to]] - rng.random(3) * share[to])
        last[s, to], before = t, t
    assert_exponential(rescaled)
    assert (stats.kstest(ranks, "uniform").pvalue > LEVEL).all()


OPTIONS = {"weighted": True, "half_life": 0.5, "window": 2.0, "type": "a", "form": "count"}


@pytest.mark.parametrize("name", OF_DYADS)
def test_the_events_are_the_points_below_the_defined_hazard(name, monkeypatch):
    """Replay the simulator's own random points one by one, with the statistic by brute force."""
    options = {k: v for k, v in OPTIONS.items() if k in OF_DYADS[name].defaults}
    steps, settle = [], thinning.Thinning._settle
    monkeypatch.setattr(
        thinning.Thinning, "_settle", lambda s, x, n: steps.append(x) or settle(s, x, n)
    )
    monkeypatch.setattr(thinning, "_FEWEST_POINTS", 20)
    term = f"sqrt({name}({', '.join(f'{k}={v!r}' for k, v in options.items())}))"
    log = rg.simulate(
        {term: 0.7},
        actors=4,
        n_events=50,
        baseline=0.5,
        types=["a", "b"],
        weights=lambda rng, size: rng.uniform(0.5, 2, size),
        rng=9,
    ).to_frame()
    events = []
    for points in (step.points for step in steps):
        columns = (
            *columns_of(points.stream),
            points.stream.type,
            points.weights[:, 0],
            points.height,
        )
        for s, r, t, kind, weight, height in zip(*columns, strict=True):
            point = Event(s, r, t, len(events), "ab"[kind], weight)
            if height < np.log(0.5) + 0.7 * np.sqrt(define(name, options, events, point, 4)):
                events.append(point)
    expected = [(e.sender, e.receiver, e.time, e.type, e.weight) for e in events]
    assert list(log.itertuples(index=False, name=None)) == expected
