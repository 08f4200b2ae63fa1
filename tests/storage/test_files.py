"""Writing never harms an earlier file, and reading never believes a damaged one."""

import io
import json
import os
from zipfile import ZipFile

import numpy as np
import pytest
from sameness import assert_same
from saved_models import FIXTURES

import remgof_r as rg
from remgof_r.storage import saving

FIXTURE = FIXTURES / "version-1.remgof"


@pytest.fixture(scope="module")
def fit():
    return rg.load(FIXTURE)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.remgof"


def edited(path, edit):
    """Copy the fixture, with `edit` applied to its document and its arrays."""
    with ZipFile(FIXTURE) as old, ZipFile(path, "w") as new:
        record = json.loads(old.read("fit.json"))
        arrays = {n: np.load(io.BytesIO(old.read(n))) for n in old.namelist() if n != "fit.json"}
        edit(record, arrays)
        new.writestr("fit.json", json.dumps(record))
        for name, array in arrays.items():
            with new.open(name, "w") as member:
                np.save(member, array)
    return path


def test_a_file_is_replaced_only_when_asked(fit, path):
    path.write_text("mine")
    path.chmod(0o600)
    with pytest.raises(rg.DataError, match="already exists.*overwrite=True"):
        fit.save(path)
    assert path.read_text() == "mine"
    fit.save(str(path), overwrite=True)
    assert (rg.load(path).aic, path.stat().st_mode & 0o777) == (fit.aic, 0o600)
    assert list(path.parent.iterdir()) == [path]


def test_nor_is_one_that_appears_during_the_save(fit, path, monkeypatch):
    monkeypatch.setattr(saving, "write_data", lambda *_: path.write_text("mine"))
    with pytest.raises(rg.DataError, match="already holds 'fit.remgof'"):
        fit.save(path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "No space left"), rg.DataError)],
)
def test_a_failed_save_leaves_the_earlier_file(fit, path, monkeypatch, failure, raised):
    def fail(*_):
        raise failure

    path.write_text("mine")
    monkeypatch.setattr(saving, "write_data", fail)
    with pytest.raises(raised):
        fit.save(path, overwrite=True)
    assert [file.read_text() for file in path.parent.iterdir()] == ["mine"]


def test_a_new_folder_on_a_disk_without_links(fit, tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    fit.save(tmp_path / "new" / "fit")
    assert rg.load(tmp_path / "new" / "fit").aic == fit.aic


def test_paths_that_cannot_work_are_named(fit, path):
    with pytest.raises(rg.DataError, match="is a folder"):
        fit.save(path.parent, overwrite=True)
    with pytest.raises(rg.DataError, match="fit.remgof cannot be read: No such file"):
        rg.load(path)
    with pytest.raises(rg.DataError, match="Give a path"):
        rg.load(io.BytesIO())


def test_a_newer_file_asks_for_an_upgrade(path):
    def newer(record, _):
        record.update(version=saving.VERSION + 1, written_by="9.0", model=None)

    with pytest.raises(rg.DataError, match=r"newer remgof-r \(9.0\).*Upgrade"):
        rg.load(edited(path, newer))


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_file_that_was_cut_short_is_refused(path, share):
    whole = FIXTURE.read_bytes()
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(rg.DataError, match="damaged, or is not a saved fit"):
        rg.load(path)


def test_a_changed_byte_is_refused_or_changes_nothing(fit, path):
    whole, refusals = FIXTURE.read_bytes(), []
    for place in range(0, len(whole), len(whole) // 60):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            assert_same(fit, rg.load(path))
        except rg.DataError as error:
            refusals.append(str(error))
    assert len(refusals) > 40
    assert all("damaged" in message for message in refusals)


@pytest.mark.parametrize(
    ("edit", "problem"),
    [
        (lambda r, a: r.update(format="other"), "format"),
        (lambda r, a: r["data"].pop("covariates"), "covariates"),
        (lambda r, a: a.pop(r["model"]["hessian"]), "no item"),
        (lambda r, a: a[r["model"]["coefficients"]].fill(0), "log-likelihood"),
        (lambda r, a: a[r["data"]["sampling"]["log"]["sender"]].fill(99), "out of range"),
        (lambda r, a: r["model"].update(edf=r["model"]["hessian"]), "edf: .*wrong type or shape"),
        (lambda r, a: a.update({r["model"]["edf"]: np.array([{}])}), "wrong header"),
    ],
)
def test_a_file_that_contradicts_itself_is_refused(path, edit, problem):
    with pytest.raises(rg.DataError, match=f"damaged.*{problem}"):
        rg.load(edited(path, edit))


def test_a_file_from_a_big_endian_writer_is_read(fit, path):
    def swap(_, arrays):
        arrays.update({name: a.astype(a.dtype.newbyteorder(">")) for name, a in arrays.items()})

    assert_same(fit, rg.load(edited(path, swap)))
