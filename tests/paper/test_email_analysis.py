"""The email analysis, from the raw log to what the command prints and writes."""

import contextlib
import io
import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose

import remgof_r as rg
from remgof_r.cli import main
from remgof_r.paper import emails

pytestmark = pytest.mark.slow
NAMES = {
    "rec": "reciprocity(form='indicator')",
    "iner": "repetition(form='indicator')",
    "triad": "transitive_closure(form='indicator')",
    "cyc": "cyclic_closure(form='indicator')",
    "timeRec": "reciprocity()",
    "timeIner": "repetition()",
    "timeTriad": "transitive_closure()",
    "timeCyc": "cyclic_closure()",
}


def analysed(out, *options):
    """Run the command, and keep what it printed, its main figure and the fits behind it."""
    printed, progress, drawn = io.StringIO(), io.StringIO(), []
    draw = emails.application_figure

    def spy(analysis):
        drawn.extend([analysis, draw(analysis)])
        return drawn[1]

    with (
        pytest.MonkeyPatch.context() as patch,
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(progress),
    ):
        patch.setattr(emails, "application_figure", spy)
        status = main(["paper", "emails", "--out", str(out), "--jobs", "1", *options])
    assert status == 0, progress.getvalue()
    return SimpleNamespace(
        out=out,
        compared=pd.read_csv(out / "comparison.csv", index_col=["model", "quantity"]),
        printed=printed.getvalue(),
        progress=progress.getvalue(),
        analysis=drawn[0],
        figure=drawn[1],
    )


@pytest.fixture(scope="module")
def run(data_dir, tmp_path_factory):
    return analysed(tmp_path_factory.mktemp("emails") / "new" / "folder")


def final_rows(run, table):
    rows = pd.read_csv(run.out / f"{table}.csv")
    return rows[rows["model"] == "final"]


def test_cleaning_step_by_step(data_dir, expected):
    counts = expected["cleaning"]
    raw = pd.read_csv(data_dir / "manufacturing.csv", sep=";")
    others = raw[raw["Sender"] != raw["Recipient"]]
    distinct = others.drop_duplicates()
    kept = distinct.drop_duplicates("EventDate").sort_values("EventDate", kind="stable")
    steps = ["rows", "without_loops", "without_duplicates", "events"]
    assert list(map(len, [raw, others, distinct, kept])) == [counts[step] for step in steps]

    assert len(rg.read_events(data_dir / "manufacturing.csv")) == counts["without_loops"]
    log, dates = rg.datasets.emails().to_frame(), pd.to_datetime(kept["EventDate"])
    assert list(log["sender"]) == list(kept["Sender"])
    assert list(log["receiver"]) == list(kept["Recipient"])
    days = (dates - dates.iloc[0]) / pd.Timedelta(days=1)
    assert_allclose(log["time"] - log["time"][0], days, rtol=0, atol=1e-9)


def test_we_differ_from_the_authors_table_only_where_155_controls_see_the_present(
    run, authors_frame
):
    ours = run.analysis.fits["final"].data.assign(**NAMES).to_frame()[list(NAMES)].to_numpy()
    theirs = authors_frame[list(NAMES)].to_numpy()
    differs = np.abs(ours - theirs) > 1e-9
    rows = differs.any(axis=1)
    assert rows.sum() == 155
    assert not authors_frame["case"][rows].any()
    assert (theirs[differs] == 1).all()


def test_final_model_on_the_published_controls(run, expected):
    wanted = expected["published_controls_recomputed"]
    stored = expected["authors_table"]["final"]["terms"]
    order = [re.sub(r"time\w+", lambda name: NAMES[name[0]], term) for term in stored]
    tests = final_rows(run, "tests").set_index("term").loc[order]
    assert_allclose(tests["statistic"], wanted["statistic"], rtol=0.02)
    assert_allclose(final_rows(run, "terms")["std_dev"].dropna(), wanted["std_dev"], atol=0.01)
    assert_allclose(final_rows(run, "models")["log_likelihood"], wanted["log_likelihood"], atol=1)


def test_omnibus_of_the_smooths_combines_their_four_tests(run, expected):
    p_values = final_rows(run, "tests").query("kind == 'smooth'")["p_value"]
    combined = 0.5 - np.arctan(np.tan(np.pi * (0.5 - p_values)).mean()) / np.pi
    assert len(p_values) == 4
    assert run.compared.loc[("final", "omnibus p of the smooths"), "ours"] == f"{combined:.3g}"
    # The 2% that the reference allows on the statistics would move it by more than this.
    wanted = expected["published_controls_recomputed"]["omnibus_of_smooths"]
    assert combined == pytest.approx(wanted, abs=0.01)


def test_search_finds_the_papers_linear_model(run, expected):
    best = " + ".join(
        NAMES[term] for term in expected["authors_table"]["best_linear_of_80"]["terms"]
    )
    ranked = pd.read_csv(run.out / "selection.csv")
    assert ranked["formula"].nunique() == 80
    assert ranked["formula"][0] == best
    assert pd.read_csv(run.out / "models.csv", index_col="model").loc["linear", "formula"] == best


def test_the_papers_column_is_what_the_paper_prints(run, expected):
    printed, paper = expected["printed_in_paper"], run.compared.loc["final", "paper"]
    assert float(paper["omnibus p of the smooths"]) == printed["omnibus_of_smooths"]
    assert float(paper["p of s(repetition())"]) == printed["repetition_p"]
    assert list(paper.filter(like="std. dev.").astype(float)) == printed["std_dev"]


def test_every_statement_of_the_paper_holds(run):
    rejected = run.compared[run.compared["paper"] == "below 0.05"]
    assert len(rejected) == 6
    assert (rejected["ours"].astype(float) < 0.05).all()
    exact = run.compared.query("quantity.str.contains('events|actors|signs|form')", engine="python")
    assert len(exact) == 7
    assert list(exact["ours"]) == list(exact["paper"])


def test_figure_has_the_four_processes_and_the_reciprocity_curve(run):
    left, right = run.figure.axes
    peaks = [line.get_ydata().max() for line in left.get_legend_handles_labels()[0]]
    assert_allclose(peaks, final_rows(run, "tests")["statistic"][:4])

    (curve,) = right.get_lines()
    effect = pd.Series(curve.get_ydata(), curve.get_xdata())
    assert_allclose(effect, pd.read_csv(run.out / "reciprocity.csv")["estimate"])
    # Of every fourth hour, the paper's 8 is the lowest of the first day and its 16 the next peak.
    assert effect.loc[[0, 4, 8, 12, 16, 20, 24]].idxmin() == 8
    assert effect.loc[[8, 12, 16, 20, 24]].idxmax() == 16
    hours = run.compared.loc["final", "ours"].filter(like="hours").astype(float)
    assert list(hours) == [effect.loc[:24].idxmin(), effect.loc[8:].idxmax()]


def test_everything_is_printed_and_written(run):
    assert run.printed.startswith((run.out / "summary.txt").read_text(encoding="utf-8"))
    for text in ("published controls", "155 rows", "resampled_p_value", "accrues unevenly"):
        assert text in run.printed
    assert "80 linear models" in run.progress
    assert all(quantity in run.printed for _, quantity in run.compared.index)
    assert len(pd.read_csv(run.out / "coefficients.csv")) == 8
    assert len(pd.read_csv(run.out / "tests_resampled.csv")) == 6
    for name in ("application", "tests_indicators", "tests_linear", "tests_final"):
        assert imread(run.out / f"{name}.png").std() > 0
        assert (run.out / f"{name}.pdf").read_bytes().startswith(b"%PDF")


def test_a_seed_draws_fresh_controls(data_dir, tmp_path, monkeypatch):
    # The busiest actors' first emails keep this second analysis short.
    log = pd.read_csv(data_dir / "manufacturing.csv", sep=";")
    busy = log["Sender"].value_counts().index[:30]
    among = log[log["Sender"].isin(busy) & log["Recipient"].isin(busy)]
    events = rg.Events(among.head(4000), ties="first")
    monkeypatch.setattr(rg.datasets, "emails", lambda: events)

    run = analysed(tmp_path, "--seed", "7")
    rows = run.analysis.fits["final"].data.to_frame()
    everyone = rg.RiskSet(presence="always")
    start = events.to_frame()["time"][1]
    again = rg.sample(events, design="uniform", risk_set=everyone, start=start, rng=7).to_frame()
    pd.testing.assert_frame_equal(rows, again)
    assert rows["case"].sum() == len(events) - 1
    assert "fresh controls (seed 7)" in run.printed
    assert "155 rows" not in run.printed


def test_a_file_is_refused_as_the_output_folder(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(rg.DataError, match="taken is a file, not a folder"):
        emails.run(tmp_path / "taken")
