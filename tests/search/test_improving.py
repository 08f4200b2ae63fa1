"""The search for repairs. benchmarks/repairs.py measures how often it is right."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import remgof_r as rg
from remgof_r.cli import main
from remgof_r.design.formula import parse_formula
from remgof_r.design.inputs import read_inputs
from remgof_r.design.resolving import resolve
from remgof_r.search import improving, repairs
from remgof_r.table.sampling import subset

pytestmark = pytest.mark.filterwarnings("ignore:.*(bridge|little power|optimistic)")
REPLY = "reciprocity()"


def fitted(truth, formula=REPLY, baseline=0.1, **options):
    events = rg.simulate(truth, actors=20, n_events=4000, baseline=baseline, rng=1)
    return rg.fit(
        formula, rg.sample(events, **{"design": "uniform", "controls": 5} | options, rng=2)
    )


def kept(found):
    return found.tidy().query("kept")["repair"].tolist()


@pytest.mark.parametrize(
    ("truth", "formula", "repair"),
    [
        ({f"s({REPLY})": lambda x: 2 * np.sin(np.pi * x)}, REPLY, f"{REPLY} -> s({REPLY})"),
        ({f"tv({REPLY})": lambda t: 1.5 + 1.5 * np.cos(t / 10)}, REPLY, f"{REPLY} -> tv({REPLY})"),
        ({"reciprocity(rate=6)": 3.0}, REPLY, f"{REPLY} -> reciprocity(rate='estimate')"),
        ({REPLY: 1.0, "re(sender)": 0.8}, REPLY, "add re(sender)"),
        ({"re(sender)": 0.5, "re(sender, every=10)": 0.7}, "re(sender)", "add re(sender, every="),
        (
            {"log1p(repetition(form='count', window=20))": 0.9},
            "repetition(form='count', window=20)",
            "log1p(repetition",
        ),
    ],
)
def test_the_first_repair_is_the_fault(truth, formula, repair):
    found = rg.improve(fitted(truth, formula), budget=6, n_jobs=1, rng=3)
    assert repair in kept(found)[0]
    assert len(found.tidy()) <= 6


@pytest.mark.parametrize(
    ("sent", "received"),
    [("repetition()", REPLY), ("recency_rank(among='sent')", "recency_rank(among='received')")],
)
def test_it_finds_the_last_contact_in_either_direction(sent, received):
    fit = fitted({f"maximum({sent}, {received})": 2.5}, f"{sent} + {received}")
    first = kept(rg.improve(fit, budget=6, n_jobs=1, rng=3))[0]
    assert first.startswith("add maximum(")
    assert sent.split("(")[0] in first


def test_an_added_term_that_has_become_needless_is_removed():
    fit = fitted({REPLY: 1.0}, f"{REPLY} + cyclic_closure()")
    search = improving._Search(fit, 1, 1)
    search._added.add("cyclic_closure()")
    assert search.step(budget=1) is None
    assert [row["repair"] for row in search.rows] == ["remove cyclic_closure()"]


def test_a_right_model_is_returned_as_it_is():
    fit = fitted({REPLY: 1.5})
    found = rg.improve(fit, n_jobs=1, rng=3)
    assert found.best is fit
    assert "optimistic" not in repr(found)


@pytest.fixture(scope="module")
def wrong():
    return fitted({"reciprocity(rate=6)": 3.0, "re(receiver)": 0.5}, design="adaptive", controls=10)


@pytest.mark.slow
def test_the_result_is_an_ordinary_fit_and_does_not_depend_on_the_workers(wrong, tmp_path):
    with pytest.warns(rg.RemgofWarning, match="p-values are optimistic"):
        found = rg.improve(wrong, n_jobs=1, rng=3)
    assert found.formula == "reciprocity(rate='estimate') + re(receiver)"
    assert_allclose(found.best.coef, rg.fit(found.formula, wrong.data).coef)
    pd.testing.assert_frame_equal(rg.improve(wrong, n_jobs=2, rng=found.seed).tidy(), found.tidy())
    assert (found.tidy().query("kept").eval("gain / gain_error") > 2).all()
    assert found.plot().get_title() == "Repairs, in order"
    found.best.save(tmp_path / "fit.remgof")
    assert "optimistic" in rg.load(tmp_path / "fit.remgof").summary()


def test_it_says_what_still_does_not_fit():
    fit = fitted({f"s({REPLY})": lambda x: np.sin(np.pi * x), "re(receiver)": 1.0})
    found = rg.improve(fit, budget=1, n_jobs=1, rng=3)
    assert kept(found) == ["add re(receiver)"]
    assert found.misfit.tidy().loc[0, ["over", "verdict"]].tolist() == [
        "shape",
        "changes the conclusion",
    ]
    assert "budget is used up" in repr(found)
    assert "What still does not fit" in repr(found)


@pytest.mark.slow
def test_the_held_out_events_do_not_choose(wrong, monkeypatch):
    """A repair is proposed and fitted on one part, and judged on the other."""
    seen = {"chosen": set(), "judged": set()}

    def noting(name, part, place):
        function = getattr(improving, name)

        def call(*given, **named):
            seen[part].update(getattr(given[place], "data", given[place]).outcome.events)
            return function(*given, **named)

        monkeypatch.setattr(improving, name, call)

    noting("_trial_fit", "chosen", 1)
    noting("repairs_for", "chosen", 0)
    noting("_by_set", "judged", 1)
    rg.improve(wrong, budget=8, n_jobs=1, rng=3)
    assert not seen["chosen"] & seen["judged"]
    assert len(seen["judged"]) == pytest.approx(4000 / 3, rel=0.05)


def test_a_later_start_is_the_last_resort(monkeypatch):
    monkeypatch.setattr(improving, "repairs_for", lambda *_: [])
    people = pd.DataFrame({"actor": range(20), "x": np.linspace(-1, 1, 20)})
    truth = {"tv(sender_x)": lambda t: np.where(t < 1.5, -2.0, 2.0)}
    events = rg.simulate(
        truth, actors=20, end=10, baseline=0.5, covariates={"x": people["x"]}, rng=1
    )
    fit = rg.fit(
        "sender_x", rg.sample(events, design="uniform", controls=5, rng=2).attach(actors=people)
    )
    found = rg.improve(fit, n_jobs=1, rng=3)
    assert found.start == pytest.approx(1.5, abs=0.2)
    assert found.best.coef[0] == pytest.approx(2, abs=0.15)
    assert found.best.data.to_frame()["time"].min() >= found.start


@pytest.mark.slow
def test_attributes_rates_hyperevents_and_tables_without_a_log():
    people = pd.DataFrame({"actor": range(12), "team": list("abc") * 4})
    events = rg.simulate(
        {"same(team)": 1.0},
        actors=12,
        end=10,
        baseline=lambda t: 0.2 + t / 5,
        covariates={"team": people["team"]},
        rng=1,
    )
    data = rg.sample(events, design="rate", rng=2).attach(actors=people)
    assert kept(rg.improve(rg.fit("s(time)", data), n_jobs=1, rng=3)) == ["add same(team)"]
    # A count of recent events can stand for the rise of the rate, so either repair may win.
    tried = rg.improve(rg.fit("1", data), budget=6, n_jobs=1, rng=3).tidy()
    assert tried.set_index("repair")["delta_aic"]["add s(time)"] < -100
    frame = (
        rg.sample(events, design="uniform", controls=5, rng=2)
        .attach(actors=people)
        .assign(x="degree()")
        .to_frame()
    )
    long = rg.fit("x", rg.CaseControl.from_frame(frame))
    assert kept(rg.improve(long, n_jobs=1, rng=3))[0] == "add re(dyad)"
    sets = rg.simulate(
        {"log1p(exact_repetition(half_life=100))": 2.0}, actors=8, n_events=900, sizes=[2, 3], rng=1
    )
    found = rg.improve(
        rg.fit("mean(reciprocity())", rg.sample(sets, design="uniform", controls=5, rng=2)),
        budget=6,
        n_jobs=1,
        rng=3,
    )
    assert "exact_repetition" in kept(found)[0]
    with pytest.raises(rg.ModelError, match="base points"):
        rg.improve(rg.fit("1", rg.sample(events, design="rate", controls="all", end=2)))


def test_the_test_of_an_omitted_term_is_the_score_test():
    fit = fitted({REPLY: 1.0, "participation_shift()": 1.0})
    term = "recency_rank(among='received')"
    [found] = [x for x in repairs.omitted_terms(fit) if x.term.label == term]
    gain = rg.fit(f"{REPLY} + {term}", fit.data).log_likelihood - fit.log_likelihood
    assert found.gain * 4000 == pytest.approx(gain, rel=0.1, abs=0.02)


def test_a_subset_has_the_rows_of_its_sets(wrong):
    table, sets = (
        wrong.data.assign(x=REPLY, z=lambda f: f["time"] * f["sender"]),
        np.arange(5, 4000, 7),
    )
    frame = table.to_frame()
    wanted = frame[frame["event"].isin(sets)].reset_index(drop=True)
    pd.testing.assert_frame_equal(subset(table, sets).to_frame(), wanted)


@pytest.mark.slow
def test_the_command_reports_the_repaired_model(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rg.simulate({"re(receiver)": 0.7}, actors=12, n_events=3000, rng=1).to_frame().to_csv(
        "log.csv", index=False
    )
    line = "fit log.csv --formula reciprocity() --controls 5 --improve --jobs 1 --seed 1 --out out"
    assert main(line.split()) == 0
    assert rg.load("out/fit.remgof").formula == "reciprocity() + re(receiver)"
    assert pd.read_csv("out/repairs.csv")["kept"].sum() == 1
    assert "optimistic" in Path("out/report.html").read_text(encoding="utf-8")
    assert "Kept 1 of" in capsys.readouterr().out


def test_a_grouping_with_too_many_levels_is_listed_once_and_not_fitted(monkeypatch):
    monkeypatch.setattr(improving, "_MOST_LEVELS", 100)
    fit = fitted({REPLY: 1.0, "re(sender)": 0.8, "re(dyad)": 0.8})
    steps = rg.improve(fit, budget=10, n_jobs=1, rng=3).tidy()
    [row] = steps.query("repair == 'add re(dyad)'").itertuples()
    assert (row.kept, np.isnan(row.delta_aic)) == (False, True)
    assert "has 380 levels" in row.note
    assert len(steps) <= 10
    assert steps["kept"].any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::remgof_r.RemgofWarning")
@pytest.mark.parametrize(
    ("log", "rules", "design", "formula"),
    [
        ("mails", {"unit": "sender"}, "rate", "log1p(sender_outdegree(half_life=1))"),
        ("dyads", {"unit": "sender"}, "rate", "sender_age"),
        ("mails", {}, "uniform", "mean(reciprocity())"),
        ("meetings", {}, "uniform", "mean(repetition())"),
        ("papers", {}, "uniform", "mean(repetition())"),
        ("dyads", {"directed": False}, "rate", "repetition()"),
        ("purchases", {}, "uniform", "repetition()"),
    ],
)
def test_every_proposal_suits_the_members(log, rules, design, formula):
    rng = np.random.default_rng(0)
    who = [rng.choice(9, 4, replace=False).tolist() for _ in range(200)]
    sender, receiver = {
        "dyads": (0, 1),
        "purchases": (0, 1),
        "mails": (0, slice(1, 3)),
        "papers": (slice(2), slice(2, 4)),
        "meetings": (0, slice(3)),
    }[log]
    frame = pd.DataFrame([(x[sender], x[receiver]) for x in who], columns=["sender", "receiver"])
    frame["time"] = np.cumsum(rng.exponential(0.1, 200))
    if log == "meetings":
        events = rg.Events(frame.drop(columns="sender"), group="row", participant="receiver")
    else:
        group = "row" if log in ("mails", "papers") else None
        events = rg.Events(frame, group=group, two_mode=log in ("papers", "purchases"))
    data = rg.sample(events, design=design, controls=3, risk_set=rg.RiskSet(**rules), rng=1)
    staff = pd.DataFrame({"actor": range(9), "age": rng.random(9), "team": list("abc") * 3})
    fit = rg.fit(formula, data.attach(actors=staff))
    proposals = repairs.repairs_for(fit, rg.misfit(fit, n_resamples=19, rng=1), level=1.0)
    assert len(proposals) > 3
    for repair in proposals:
        for term in parse_formula(repair.new.replace("'estimate'", "1")):
            inputs = read_inputs(resolve(term, fit.data)[0], fit.data.scope)
            assert len(inputs.variables[0]) == fit.data.rows.size
