import sys

import pandas as pd
import pytest
from prerequisites import give_up

import remgof_r as rg

FRAME = pd.DataFrame(
    {
        "sender": ["007", "NA", "7"],
        "receiver": ["7", "007", "NA"],
        "time": pd.to_datetime(["2021-03-27 12:00", "2021-03-28 12:00", "2021-03-29 00:00"]),
        "x": [0.5, 0.25, None],
    }
)
CODED = pd.DataFrame({"sender": [1, 3], "receiver": [3, 2], "time": [1, 2]})


def to_spss(frame, path, labels=None):
    try:
        import pyreadstat
    except ImportError:
        give_up("pyreadstat is not installed")
    pyreadstat.write_sav(frame, str(path), variable_value_labels=labels)


def to_stata(frame, path, labels=None, version=118):
    frame.to_stata(path, write_index=False, value_labels=labels, version=version)


@pytest.mark.parametrize(
    "save",
    [
        to_spss,
        to_stata,
        lambda frame, path: to_stata(frame, path, version=114),
        lambda frame, path: frame.to_json(path, orient="records", lines=True, date_format="iso"),
        lambda frame, path: frame.to_json(path, orient="records", indent=2, date_format="iso"),
    ],
)
def test_a_file_gives_the_events_of_its_frame(tmp_path, save):
    save(FRAME, tmp_path / "log")
    found = rg.read_events(tmp_path / "log").to_frame()
    pd.testing.assert_frame_equal(found, rg.Events(FRAME).to_frame())


@pytest.mark.parametrize("save", [to_spss, to_stata])
def test_value_labels_never_join_two_actors(tmp_path, save):
    names = {1: "Ann", 2: "Bo", 3: "Cy"}
    save(CODED, tmp_path / "a", dict.fromkeys(["sender", "receiver"], names))
    assert rg.read_events(tmp_path / "a").actors.tolist() == ["Ann", "Bo", "Cy"]
    save(CODED, tmp_path / "b", dict.fromkeys(["sender", "receiver"], names | {2: "Ann"}))
    with pytest.warns(rg.RemgofWarning, match="read as codes"):
        assert rg.read_events(tmp_path / "b").actors.tolist() == [1, 2, 3]


def test_spss_without_its_reader(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    (tmp_path / "a").write_bytes(b"$FL2@(#) SPSS DATA FILE")
    with pytest.raises(rg.DataError, match="install pyreadstat"):
        rg.read_events(tmp_path / "a")


@pytest.mark.parametrize("save", [to_spss, to_stata])
def test_a_file_that_is_cut_short(tmp_path, save):
    save(FRAME, tmp_path / "log")
    (tmp_path / "log").write_bytes((tmp_path / "log").read_bytes()[:200])
    with pytest.raises(rg.DataError, match="cannot be read as a file of Stata or SPSS"):
        rg.read_events(tmp_path / "log")


def test_json_that_is_nested_too_deeply(tmp_path):
    (tmp_path / "log").write_text('{"from": ' + "[" * 500_000)
    with pytest.raises(rg.DataError, match="JSON"):
        rg.read_events(tmp_path / "log")


def test_json_lines(tmp_path):
    path = tmp_path / "a"
    row = '{"from": {"id": 1234567890123456789}, "to": [1, 2], "t": 0.30000000000000004}\n\n'
    path.write_text(row)
    frame = rg.read_events(path).to_frame()
    assert frame.sender.tolist() == [1234567890123456789] * 2
    assert frame.time.tolist() == [0.1 + 0.2] * 2
    for bad in ('{"from": ', "7", '{"from": {"id": 1}, "to": [2]}'):
        path.write_text(row + bad)
        with pytest.raises(rg.DataError, match="line 3"):
            rg.read_events(path)
