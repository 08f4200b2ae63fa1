"""write_report: what the files hold, and what they never replace."""

import base64
import csv
import io
import json
from html.parser import HTMLParser
from xml.etree import ElementTree as ET

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import remgof_r as rg
from remgof_r.report import writing
from remgof_r.report.writing import as_csv, as_json

pytestmark = pytest.mark.filterwarnings("ignore:.*Information accrues")
QUICK = {"n_resamples": 99, "rng": 7}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data

    def pictures(self):
        images = [attrs for tag, attrs in self.tags if tag == "img"]
        drawings = {i["alt"]: base64.b64decode(i["src"].split(",")[1]) for i in images}
        return {alt: "".join(ET.XML(svg).itertext()) for alt, svg in drawings.items()}


def results(folder):
    return json.loads((folder / "results.json").read_bytes(), parse_constant=pytest.fail)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def out(fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report") / "new" / "folder"
    options = {"auxiliary": ["receiver"], "title": "<u>Mail</u>", "null": "bridge", **QUICK}
    assert rg.write_report(fit, folder, **options) == folder / "report.html"
    return folder


@pytest.mark.slow
def test_the_page_needs_nothing_else_and_labels_add_no_markup(out):
    page = Page(out / "report.html")
    assert not {"script", "link", "b", "i", "u"} & {tag for tag, _ in page.tags}
    links = [a[name] for _, a in page.tags for name in ("src", "href") if name in a]
    assert all(link.startswith("data:image/svg+xml") for link in links)
    assert "<u>Mail</u>" in page.text
    assert "col('<i>$w^$')" in page.text


def test_the_page_tells_data_model_warnings_seeds_and_versions(out, fit):
    text = "".join(Page(out / "report.html").text.split())
    report = rg.gof(fit, null="bridge")
    assert report.warnings
    facts = ["events 1,199", "dropped 1 self-loops", f"AIC {fit.aic:.2f}", *report.warnings]
    facts += ["seed of the controls 3", "seed of the tests 7", f"p = {report.p_value:.3g}"]
    facts += [f"{name} {version}" for name, version in fit.versions.items()]
    facts += [f"{estimate:.4g}" for estimate in fit.tidy()["estimate"]]
    assert [fact for fact in facts if "".join(fact.split()) not in text] == []


def test_each_effect_and_each_test_has_its_picture(out, fit):
    pictures, terms = Page(out / "report.html").pictures(), list(fit.terms()["term"])
    assert set(pictures) == {
        *(f"The effect of {term}" for term in terms),
        f"The effect of {terms[0]} against elapsed time",
        *(f"The test of {term} over time" for term in terms),
        *(f"The test of the shape of {term}" for term in terms[:2]),
        "The test of receiver",
        "The baseline: cumulative",
        "The baseline: hazard",
    }
    for label in (r"$\frac{a$", "Zoë & 李"):
        assert label in pictures["The effect of re(sender)"]


def test_tables_hold_the_numbers_that_the_seed_repeats(out, fit):
    tests = pd.read_csv(out / "tests.csv")
    report = rg.gof(fit, null="bridge")
    expected = [report.p_value, *report.tidy()["p_value"]]
    expected += [rg.gof_shape(fit, term, **QUICK).p_value for term in (0, 1)]
    expected.append(rg.gof_auxiliary(fit, "receiver", **QUICK).p_value)
    assert list(tests["test"]) == ["omnibus", *["time"] * 7, "shape", "shape", "auxiliary"]
    assert_allclose(tests["p_value"], expected, rtol=1e-12)
    tables = results(out)["tables"]
    assert [row["p_value"] for row in tables["tests"]] == expected
    assert tables["tests"][0]["statistic"] is None
    assert pd.Timestamp(tables["tests"][1]["peak_time"]) == report.tidy()["peak_time"][0]
    assert tables["coefficients"] == fit.tidy().to_dict("records")
    effects = pd.read_csv(out / "effects.csv").groupby("term", sort=False)
    for i, (_, effect) in enumerate(effects):
        assert_allclose(effect["conf_high"], fit.effect(i)["conf_high"], rtol=1e-12)
    assert sorted(contents(out)) == sorted(writing.FILES)


def test_labels_are_exact_in_json_and_text_to_a_spreadsheet(out, labels):
    assert {row["level"] for row in results(out)["tables"]["contributions"]} == set(labels)
    with (out / "contributions.csv").open(encoding="utf-8-sig", newline="") as file:
        levels = {row["level"] for row in csv.DictReader(file)}
    risky = {"=1+1", "@home", "007", "1234567890123456789"}
    assert levels == {f"'{label}" if label in risky else label for label in labels}


def test_only_cells_that_a_spreadsheet_would_change_get_an_apostrophe():
    changed = ["+a", "-x", " =A1", "\t=1", "'a", "1e5", "3-4", "1.10", "12:30", "=a\nb"]
    kept = ["17", "-5", "0", "a=b", "2 * x", "NA", "a\rb"]
    table = pd.DataFrame({"level": changed + kept, "estimate": -1.5})
    _, *rows = csv.reader(io.StringIO(as_csv(table).decode("ascii"), newline=""))
    assert rows == [[cell, "-1.5"] for cell in [*(f"'{label}" for label in changed), *kept]]


def test_json_has_null_for_whatever_is_no_number():
    table = pd.DataFrame({"x": [np.nan, np.inf], "n": pd.array([None, 1]), "t": pd.NaT})
    rows = [{"x": None, "n": None, "t": None}, {"x": None, "n": 1, "t": None}]
    assert json.loads(as_json({"rows": table}), parse_constant=pytest.fail) == {"rows": rows}


def test_the_stated_seed_repeats_the_report_whatever_the_plot_style(wrong_shape, tmp_path):
    rg.write_report(wrong_shape, tmp_path / "a", null="resample", n_resamples=99)
    seed = results(tmp_path / "a")["settings"]["seed"]
    with plt.style.context("dark_background"):
        rg.write_report(wrong_shape, tmp_path / "b", null="resample", n_resamples=99, rng=seed)
    assert contents(tmp_path / "a") == contents(tmp_path / "b")
    assert plt.get_fignums() == []


@pytest.mark.slow
def test_a_loaded_fit_gives_the_same_report(wrong_shape, tmp_path):
    wrong_shape.save(tmp_path / "fit.remgof")
    for name, fit in {"a": wrong_shape, "b": rg.load(tmp_path / "fit.remgof")}.items():
        rg.write_report(fit, tmp_path / name, **QUICK)
    assert contents(tmp_path / "a") == contents(tmp_path / "b")


def test_options_reach_the_tests_and_the_estimates(wrong_shape, tmp_path):
    options = {"draws": 2, "n_jobs": 1, "shape": False, "clustered": True}
    page = rg.write_report(wrong_shape, tmp_path, **options, **QUICK)
    tables = results(tmp_path)["tables"]
    assert [row["test"] for row in tables["tests"]] == ["omnibus", "time", *["stability"] * 2]
    assert (
        tables["tests"][-1]["p_value"]
        == rg.gof_stability(wrong_shape, draws=2, n_jobs=1, **QUICK).p_value
    )
    assert tables["coefficients"] == wrong_shape.tidy(clustered=True).to_dict("records")
    assert "P-values over draws" in Page(page).pictures()


def test_earlier_output_is_replaced_only_on_request(wrong_shape, tmp_path, monkeypatch):
    (tmp_path / "tests.csv").write_text("earlier")
    (tmp_path / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(writing, "run_tests", lambda *_: pytest.fail("tested before checking"))
        with pytest.raises(rg.DataError, match="already holds 'tests.csv'.*overwrite=True"):
            rg.write_report(wrong_shape, tmp_path, null="bridge")
    assert contents(tmp_path) == before
    rg.write_report(wrong_shape, tmp_path, null="bridge", overwrite=True, shape=False)
    assert contents(tmp_path)["tests.csv"].startswith(b"test,term")
    assert contents(tmp_path)["notes.txt"] == b"mine"


def test_an_interrupted_report_leaves_the_earlier_one_whole(wrong_shape, tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    (tmp_path / "report.html").write_text("earlier")
    monkeypatch.setattr(writing, "as_csv", interrupt)
    with pytest.raises(KeyboardInterrupt):
        rg.write_report(wrong_shape, tmp_path, null="bridge", overwrite=True, shape=False)
    assert contents(tmp_path) == {"report.html": b"earlier"}


@pytest.mark.parametrize(
    ("out", "options", "message"),
    [
        ("file", {}, "is a file"),
        ("file/below", {}, "is a file"),
        ("page.html", {}, "takes the folder"),
        ("new", {"alpha": 5}, "alpha=5"),
        ("new", {"rng": -1}, "rng=-1"),
        ("new", {"draws": 5, "weights": "unit"}, "default weights"),
    ],
)
def test_bad_arguments_are_named_and_nothing_is_written(
    wrong_shape, tmp_path, out, options, message
):
    (tmp_path / "file").touch()
    with pytest.raises(rg.RemgofError, match=message):
        rg.write_report(wrong_shape, tmp_path / out, **options)
    assert list(contents(tmp_path)) == ["file"]
