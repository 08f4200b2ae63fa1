"""A count past its limit is refused before memory is spent on it."""

import numpy as np
import pandas as pd
import pytest

import remgof_r as rg
from remgof_r.cli import main
from remgof_r.covariates import statistic
from remgof_r.paper import simulations


@pytest.fixture(scope="module")
def fit():
    events = rg.simulate({"reciprocity()": 2.0}, actors=9, n_events=200, rng=1)
    return rg.fit("reciprocity()", rg.sample(events, design="rate", controls=2, rng=1))


CALLS = {
    "draws": lambda fit, n: rg.gof_stability(fit, draws=n, n_jobs=1),
    "draws of a report": lambda fit, n: rg.write_report(fit, "report", draws=n),
    "controls": lambda fit, n: rg.gof_stability(fit, controls=n, n_jobs=1),
    "n_resamples": lambda fit, n: rg.gof(fit, n_resamples=n),
    "n_jobs": lambda fit, n: rg.write_report(fit, "report", n_jobs=n),
    "actors": lambda _, n: rg.simulate({}, actors=n, n_events=5),
    "n_events": lambda _, n: rg.simulate({}, actors=5, n_events=n),
    "n_events after a fit": lambda fit, n: rg.simulate(fit, n_events=n),
    "recipients": lambda _, n: rg.simulate({}, actors=5, n_events=5, recipients=n),
    "sizes": lambda _, n: rg.simulate({}, actors=5, n_events=5, sizes=[n]),
    "replicates": lambda _, n: simulations.run("out", replicates=n),
}


@pytest.mark.parametrize("count", [10**12, np.int64(2**62), 10**30])
@pytest.mark.parametrize("name", CALLS)
def test_a_huge_count(fit, name, count, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(rg.DataError, match=f"^{name.split()[0]}=.*{count}"):
        CALLS[name](fit, count)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("flag", ["--draws", "--jobs", "--resamples"])
def test_the_command_refuses_it_before_it_reads_the_log(flag, tmp_path, capsys):
    (tmp_path / "empty.csv").touch()
    words = ["fit", str(tmp_path / "empty.csv"), "--formula", "reciprocity()", flag, "2000000"]
    assert main([*words, "--out", str(tmp_path / "out")]) == 1
    assert " 2000000 is not valid" in capsys.readouterr().err


def meetings(last):
    who = [[k % 9, (k + 1) % 9, (k + 3) % 9] for k in range(40)] + [list(range(10, 10 + last))]
    return rg.Events(pd.DataFrame({"who": who, "time": range(41)}), group="row", participant="who")


class Nothing(rg.CustomStatistic):
    def update(self, event):
        pass

    def value(self, sender, receiver, time):
        return 0.0


def test_the_pairs_of_the_whole_log_count_even_if_no_case_comes_after_them():
    data = rg.sample(meetings(14_200), rng=1)
    pairs = 14_200 * 14_199 // 2 + 40 * 3
    with pytest.raises(rg.FormulaError, match=f"all {pairs:,} pairs.*limit is 100,000,000"):
        rg.fit("mean(repetition())", data)
    with pytest.raises(rg.FormulaError, match=f"all {pairs:,} pairs"):
        data.assign(x=Nothing()).assign(y="mean(x)")
    assert len(data.assign(x="mean(degree())", y="subset_repetition(order=2)")) == len(data)


def test_so_do_the_pairs_of_one_row(monkeypatch):
    monkeypatch.setattr(statistic, "MAX_PAIRS", 1_000)
    always = rg.RiskSet(presence="always")
    data = rg.sample(meetings(50), design="uniform", risk_set=always, rng=1)
    data = data.attach(actors=pd.DataFrame({"actor": range(60), "age": range(60)}))
    with pytest.raises(rg.FormulaError, match="all 1,225 pairs"):
        data.assign(x="mean(same(age))")
    assert data.assign(x="mean(age)").to_frame()["x"].iloc[-2] == np.mean(range(10, 60))
