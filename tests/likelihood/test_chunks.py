"""A fit by chunks is the fit of one matrix, and has the same bits wherever the chunks are."""

import errno
import gc
import os
import pickle
import signal
import tempfile
from types import SimpleNamespace

import numpy as np
import pytest
from advice import advised, arguments
from chunked import assert_identical, results_of
from dense_tests import EVERY_KIND, mixed_fit
from handwritten import handwritten_gams
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from subprocesses import run_python
from synthetic import long_table, table_of

import remgof_r as rg
from remgof_r.files.scratch import OnDisk
from remgof_r.likelihood import chunks, store
from remgof_r.likelihood.chunks import SummedLikelihood
from remgof_r.table import rows
from remgof_r.table.outcomes import Choices


@pytest.fixture(autouse=True)
def short_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "CONTROLS", 130)


@pytest.fixture
def full_disk(monkeypatch):
    """A temporary file that takes 1,000 bytes."""
    make = tempfile.TemporaryFile

    def small():
        file = make()

        def write(data):
            if file.tell() + data.nbytes > 1000:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return file.write(data)

        opened.append(file)
        return SimpleNamespace(write=write, flush=file.flush, close=file.close)

    opened = []
    monkeypatch.setattr(tempfile, "TemporaryFile", small)
    return opened


def log_table(design="uniform", **options):
    truth = {"reciprocity()": 1.5, "re(sender)": 0.5}
    events = rg.simulate(truth, actors=12, n_events=600, rng=1)
    return rg.sample(events, design=design, rng=2, **options)


@pytest.mark.slow
def test_chunks_give_the_handwritten_gam():
    formula, frame = "s(x) + tv(z) + c + offset(z) + re(g) + te(u, v)", long_table(600, rng=1)
    gam = handwritten_gams({"model": (formula, frame, "REML")})["model"]
    fit = rg.fit(formula, table_of(frame), store="disk")
    assert len(fit.likelihood.slices) == 5
    assert_allclose(fit.probability, gam["probability"], atol=1e-4)
    assert_allclose(fit.aic, gam["aic"], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["one", "unequal", "tied"])
def test_every_result_is_that_of_one_matrix(design):
    whole = mixed_fit(design)
    fit = rg.fit(EVERY_KIND, whole.data, store="memory", n_jobs=1)
    assert len(fit.likelihood.slices) > 3
    found = results_of(fit)
    for name, values in results_of(whole).items():
        assert_allclose(found[name], values, rtol=1e-6, atol=1e-7, err_msg=name)


@pytest.mark.slow
def test_the_place_and_the_threads_change_no_bit(tmp_path, monkeypatch):
    data = mixed_fit("tied").data
    expected = results_of(rg.fit(EVERY_KIND, data, store="memory", n_jobs=1))
    fit = rg.fit(EVERY_KIND, data, store="disk", n_jobs=3)
    assert isinstance(fit.likelihood.covariates.regressors.inputs[0].variables[0], OnDisk)
    assert_identical(results_of(fit), expected)
    assert_identical(results_of(pickle.loads(pickle.dumps(fit))), expected)
    fit.save(tmp_path / "fit")
    monkeypatch.setattr(store, "WHOLE_CELLS", 0)
    assert_identical(results_of(rg.load(tmp_path / "fit")), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*little power")
def test_the_iterative_engine_by_chunks_gives_the_fit_of_one_matrix(monkeypatch):
    monkeypatch.setattr("remgof_r.engines.iterative_fit.SMALL_MODEL", 0)
    monkeypatch.setattr(chunks, "_PER_LEVEL", 1)
    data, formula = log_table(controls=3), "s(reciprocity(), k=4) + re(sender) + re(dyad)"
    whole, summed, threaded = (
        rg.fit(formula, data, engine="iterative", store=place, n_jobs=jobs)
        for place, jobs in [("auto", 1), ("disk", 1), ("memory", 3)]
    )
    assert len(summed.likelihood.slices) > 5
    assert_allclose(summed.coef, whole.coef, atol=1e-7)
    assert_allclose(summed.effect(0)["std_error"], whole.effect(0)["std_error"], rtol=1e-5)
    assert_allclose(*(rg.gof(x).tidy()["statistic"] for x in (summed, whole)), rtol=1e-5)
    assert threaded.coef.tolist() == summed.coef.tolist()
    assert threaded.terms().equals(summed.terms())
    assert rg.gof(threaded).tidy().equals(rg.gof(summed).tidy())


def test_a_long_table_is_in_chunks_that_keep_their_columns(monkeypatch):
    data, made, differences = mixed_fit("three").data, [], chunks.Regressors.differences
    expected = rg.fit("x + s(u)", data, store="disk")
    monkeypatch.setattr(store, "ONE_MATRIX", 100)
    monkeypatch.setattr(
        chunks.Regressors, "differences", lambda x: made.append(1) or differences(x)
    )
    fit = rg.fit("x + s(u)", data)
    assert len(made) == len(fit.likelihood.slices) > 3
    assert fit.coef.tolist() == expected.coef.tolist()


@pytest.mark.filterwarnings("ignore::remgof_r.RemgofWarning")
def test_a_very_long_process_keeps_its_peak_and_its_end(monkeypatch):
    fit = rg.fit("x + s(u) + re(g)", mixed_fit("one").data, store="memory")
    whole = rg.gof(fit, null="bridge")
    monkeypatch.setattr("remgof_r.diagnostics.brownian.MOST_POINTS", 100)
    thinned = rg.gof(fit, null="bridge")
    assert thinned.tidy().equals(whole.tidy())
    for term in range(3):
        kept = thinned.process(term)
        assert len(kept.merge(whole.process(term))) == len(kept) < 25
        assert kept["u"].iloc[-1] == 1


def test_an_export_has_all_rows(tmp_path):
    data = mixed_fit("unequal").data
    for place in ("auto", "disk"):
        rg.fit("x + s(u) + re(g)", data, store=place).export(tmp_path / place)
    assert (tmp_path / "auto/design.csv").read_text() == (tmp_path / "disk/design.csv").read_text()


@pytest.mark.filterwarnings("ignore:.*little power")
def test_a_grouping_with_many_levels_is_tested_after_a_fit_by_chunks(monkeypatch):
    monkeypatch.setattr("remgof_r.diagnostics.resampling.MAX_COEFFICIENTS", 50)
    fits = [rg.fit("reciprocity()", log_table(), store=place) for place in ("auto", "disk")]
    whole, summed = (rg.gof_auxiliary(fit, "dyad", n_resamples=99, rng=1) for fit in fits)
    assert summed.p_value == whole.p_value
    assert summed.statistic == pytest.approx(whole.statistic)


def test_adaptive_controls():
    data = log_table(design="adaptive", controls=3)
    whole, summed = (rg.fit("reciprocity() + re(sender)", data, store=x) for x in ("auto", "disk"))
    assert isinstance(summed.likelihood, SummedLikelihood)
    assert_allclose(summed.tidy().iloc[:, 1:], whole.tidy().iloc[:, 1:], rtol=1e-6)
    assert_allclose(summed.log_likelihood_error, whole.log_likelihood_error, rtol=1e-6)


@pytest.mark.parametrize(("values", "kind"), [(10**6, np.ndarray), (100, OnDisk)])
def test_auto_takes_chunks_for_a_large_design_and_starts_from_a_part(monkeypatch, values, kind):
    data, formula = table_of(long_table(6000)), "x + s(u) + tv(z) + re(g)"
    whole = rg.fit(formula, data)
    monkeypatch.setattr(chunks, "CONTROLS", 1000)
    monkeypatch.setattr(store, "WHOLE_CELLS", 100_000)
    monkeypatch.setattr(store, "MEMORY_VALUES", values)
    sizes, thinned = [], SummedLikelihood.thinned
    monkeypatch.setattr(
        SummedLikelihood, "thinned", lambda *x: sizes.append(len(part := thinned(*x))) or part
    )
    fit = rg.fit(formula, data)
    assert sizes == [600]
    assert isinstance(fit.likelihood.covariates.regressors.inputs[0].variables[0], kind)
    assert (np.abs(fit.coef - whole.coef) < 0.01 * np.sqrt(whole.cov.diagonal())).all()
    assert rg.fit(formula, data, engine="iterative").converged


def test_a_part_that_does_not_identify_the_model_is_no_start(monkeypatch):
    frame = long_table(390)
    data = table_of(frame.assign(late=frame["w"] * (frame["event"] % 130 > 50)))
    whole = rg.fit("x + late", data)
    monkeypatch.setattr(store, "WHOLE_CELLS", 0)
    assert_allclose(rg.fit("x + late", data).coef, whole.coef, rtol=1e-8)


@given(st.lists(st.tuples(st.integers(2, 200), st.booleans()), min_size=1, max_size=40))
def test_chunks_hold_every_set_once_and_split_no_instant(drawn):
    sizes, is_later = np.array(drawn).T
    tick = np.cumsum(is_later)
    sets = Choices(np.cumsum([0, *sizes]), tick.astype(float), tick, None, tick, None)
    slices = chunks.chunk_slices(SimpleNamespace(parts=[], width=1), sets)
    edges = [0, *(x.stop for x in slices)]
    assert [x.start for x in slices] == edges[:-1]
    assert edges[-1] == len(sets)
    assert (np.diff(edges) > 0).all()
    assert set(edges) <= set(sets.instants)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"store": "/some/folder"}, "TMPDIR"),
        ({"store": None}, "'auto', 'memory', 'disk' or a Client"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(rg.DataError, match=message):
        rg.fit("x", mixed_fit("one").data, **options)


def test_the_binomial_engine_refuses_chunks():
    options = {"method": "ML"}
    data = mixed_fit("one").data
    advice = advised(lambda: rg.fit("re(g)", data, store="disk", **options), "Use (store='auto')")
    assert rg.fit("re(g)", data, **options, **arguments(advice)).converged


def test_a_full_disk_gives_a_remedy_and_keeps_no_file(full_disk):
    data = mixed_fit("one").data
    advice = advised(lambda: rg.fit("x", data, store="disk"), "No space.*TMPDIR.* (store='memory')")
    assert [file.closed for file in full_disk] == [True]
    assert rg.fit("x", data, **arguments(advice)).converged


@pytest.mark.parametrize("is_full", [False, True])
def test_a_long_tables_statistics_go_to_disk_if_there_is_room(request, monkeypatch, is_full):
    names = ["transitive_closure()", "degree(half_life=1)", "repetition(scaling='std')"]
    names = dict(zip("abc", names, strict=True))
    expected = log_table(controls=2).assign(**names).to_frame()
    monkeypatch.setattr(rows, "LONG_TABLE", 100)
    monkeypatch.setattr("remgof_r.risk.members._RUNS", 77)
    if is_full:
        request.getfixturevalue("full_disk")
    data = log_table(controls=2).assign(**names)
    assert data.to_frame().equals(expected)
    assert {isinstance(x, OnDisk) for x in data.rows._cache.values()} == {not is_full}


def test_the_files_close_with_the_fit(monkeypatch):
    opened, make = [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda: opened.append(make()) or opened[-1])
    fit = rg.fit("x + re(g)", mixed_fit("one").data, store="disk")
    assert [file.closed for file in opened] == [False, False]
    del fit
    gc.collect()
    assert all(file.closed for file in opened)


def test_a_killed_process_leaves_no_chunks(tmp_path):
    code = """
        import os, signal
        import numpy as np
        from remgof_r.files.scratch import OnDisk
        column = OnDisk([np.arange(5.0), np.arange(5.0)])
        assert column[3:7].tolist() == [3, 4, 0, 1]
        os.kill(os.getpid(), signal.SIGKILL)
    """
    assert run_python(code, check=False, TMPDIR=tmp_path).returncode == -signal.SIGKILL
    assert not list(tmp_path.iterdir())
