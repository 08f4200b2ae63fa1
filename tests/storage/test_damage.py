"""A saved fit with any one field damaged gives our own error or results, and nothing else."""

import io
from zipfile import ZIP_BZIP2, ZIP_DEFLATED, ZipFile

import numpy as np
import pandas as pd
import pytest
from damaged_fits import changes, damaged, further_fits, packed, places, read, use
from hypothesis import given, note, settings
from hypothesis import strategies as st
from sameness import assert_same
from saved_models import FIXTURES

import remgof_r as rg
from remgof_r.storage import archive

pytestmark = pytest.mark.filterwarnings("ignore::remgof_r.RemgofWarning")
FIXTURE = FIXTURES / "version-1.remgof"
RISK = ("data", "sampling", "risk_set")
LOG = ("data", "sampling", "log")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("damage") / "fit.remgof"


def fuzz(source, path, examples):
    document, members = read(source)
    path.write_bytes(packed(document, members))
    assert use(path)
    fields = list(places(document))
    loaded = []

    @settings(max_examples=examples)
    @given(st.randoms(use_true_random=True))  # Hypothesis would prefer the first fields
    def one_change(random):
        place = random.choice(fields)
        name = random.choice(list(changes(document, members, place)))
        note(f"{source.name}: {place}, {name}")
        path.write_bytes(damaged(document, members, place, name))
        loaded.append(use(path))

    one_change()
    assert not all(loaded)


@pytest.mark.parametrize("examples", [10, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize("source", sorted(FIXTURES.glob("*.remgof")), ids=lambda x: x.stem)
def test_files_of_each_version(source, path, examples):
    fuzz(source, path, examples)


@pytest.mark.slow
def test_further_kinds_of_fit(path):
    for name, fit in further_fits():
        fit.save(path.with_name(name))
        fuzz(path.with_name(name), path, 100)


@pytest.mark.parametrize(
    ("kind", "place", "change", "problem"),
    [
        ("1", ("model", "coefficients"), "None", "coefficients: .*wrong type"),
        ("1", ("model", "edf"), "None", "edf: .*wrong type"),
        ("1", ("model", "covariance"), "negated", "positive definite"),
        ("1", (*LOG, "time"), "back", "time: .*not in order"),
        ("1", (*LOG, "time"), "first nan", "time: .*out of range"),
        ("1", (*LOG, "instant"), "shorter", "instant: .*shape"),
        ("1", (*LOG, "receiver"), "first -1", "receiver: .*out of range"),
        ("1", (*LOG, "sender"), "i1", "sender: .*type"),
        ("1", ("data", "sets", "size"), "last 2147483647", "shape"),
        ("1", ("data", "sets", "event", "values"), "last 2147483647", "out of range"),
        ("1", ("design", "terms", 0, "basis", "transform"), "longer", "transform: .*shape"),
        ("1", ("data", "actors", "values"), "last 0", "one label"),
        ("3-hyperevents", (*LOG, "receivers", "actor"), "back", "not in order"),
        ("4-turnover", ("data", "sampling", "period"), "back", "outside the period"),
        (
            "4-turnover",
            (*RISK, "presence", "leave"),
            "negated",
            "risk set",
        ),
    ],
)
def test_the_damage_is_named(path, kind, place, change, problem):
    path.write_bytes(damaged(*read(FIXTURES / f"version-{kind}.remgof"), place, change))
    with pytest.raises(rg.DataError, match=f"is damaged.*{problem}"):
        rg.load(path)


def test_a_term_of_numbers_that_now_names_labels(path):
    place = ("design", "terms", 1, "variables", 0)
    path.write_bytes(damaged(*read(FIXTURES / "version-3-decays.remgof"), place, "sender"))
    with pytest.raises(rg.FormulaError, match="sender holds labels"):
        rg.load(path).predict()


def test_fits_to_wide_tables_and_to_the_senders_of_hyperevents_pass(path):
    rng = np.random.default_rng(0)
    wide = pd.DataFrame({"x1": rng.normal(1, 1, 50), "x2": rng.normal(size=50), "time": range(50)})
    mails = rg.simulate({}, actors=6, n_events=100, sizes=[1, 2], rng=1)
    senders = rg.sample(mails, design="rate", risk_set=rg.RiskSet(unit="sender"), rng=1)
    for data in (
        rg.CaseControl.from_frame(wide, suffixes=("1", "2")),
        senders.assign(x="sender_outdegree()"),
    ):
        fit = rg.fit("x", data)
        fit.save(path, overwrite=True)
        assert_same(fit, rg.load(path))


def test_a_header_that_claims_a_huge_array(path):
    document, members = read(FIXTURE)
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(header, fields)
    path.write_bytes(packed(document, members | {document["model"]["edf"]: header.getvalue()}))
    with pytest.raises(rg.DataError, match="wrong header"):
        rg.load(path)


@pytest.mark.parametrize(
    ("method", "level", "problem"),
    [(ZIP_DEFLATED, 9, "expands to 10,000,000 bytes"), (ZIP_BZIP2, 1, "another method")],
)
def test_a_member_that_expands_hugely(path, monkeypatch, method, level, problem):
    monkeypatch.setattr(archive, "_ALWAYS_READ", 0)
    with ZipFile(path, "w", method, compresslevel=level) as bomb:
        bomb.writestr("fit.json", b" " * 10**7)
    with pytest.raises(rg.DataError, match=problem):
        rg.load(path)


def test_what_save_compresses_best_is_within_that_limit(path, monkeypatch):
    monkeypatch.setattr(archive, "_ALWAYS_READ", 0)
    with ZipFile(path, "w", ZIP_DEFLATED, compresslevel=1) as file:
        archive.Writer(file).document({"zeros": np.zeros(2 * 10**6)})
    with ZipFile(path) as file:
        document = archive.read_document(file, path.stat().st_size)
        assert len(document.load(document["zeros"])) == 2 * 10**6


def test_a_fit_with_extreme_numbers_is_not_taken_for_damaged(path):
    events = rg.simulate({"reciprocity()": 1.0}, actors=9, n_events=200, rng=1)
    fit = rg.fit("I(1e-100 * reciprocity())", events)
    fit.save(path, overwrite=True)
    assert rg.load(path).cov == fit.cov > 1e190
