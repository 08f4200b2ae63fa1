import datetime as dt
import zipfile

import openpyxl
import pandas as pd
import pytest

import remgof_r as rg
from remgof_r.cli.loading import load
from remgof_r.cli.parser import build_parser

HEAD = ["sender", "receiver", "time"]
LOG = [HEAD, ["a", "b", 1], ["b", "c", 2], ["c", "a", 3]]
DATA = rg.sample(rg.Events(pd.DataFrame(LOG[1:], columns=HEAD)), controls="all")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.fixture(params=["xlsx", "csv"])
def save(request, tmp_path):
    def saved(rows):
        path = tmp_path / f"table.{request.param}"
        if request.param == "xlsx":
            return workbook(path, only=rows)
        path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows), encoding="utf-8")
        return path

    return saved


@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!", "#BEZUG!"])
@pytest.mark.parametrize("column", range(5))
def test_error_values_are_named(save, error, column):
    row = ["a", "c", 4, "x", 1]
    row[column] = error
    path = save([[*HEAD, "type", "w"], ["a", "b", 1, "x", 1], ["b", "a", 2, "x", 1], row])
    with pytest.raises(rg.DataError, match=f"{error}.*error value, in (line|row) 4"):
        rg.read_events(path, type="type", weight="w")


def test_an_error_value_is_neither_a_comment_nor_a_header(save):
    with pytest.raises(rg.DataError, match="#N/A.*(line|row) 1"):
        rg.read_events(save([["#N/A", "z", 0], *LOG[1:]]))


def test_error_values_count_only_where_they_are_used(save):
    rows = [[*HEAD, "k", "x"], ["a", "b", 1, "u", "#REF!"], ["#N/A", "b", 2, "v", 1]]
    events = rg.read_events(save(rows), where={"k": "u"})
    assert events.actors.tolist() == ["a", "b"]
    with pytest.raises(rg.DataError, match="#REF!"):
        rg.sample(events, design="uniform").assign(z="x * 2").to_frame()
    with pytest.raises(rg.DataError, match="#REF!"):
        rg.read_events(save(rows), where={"x": 1})


def test_error_values_in_side_tables(save):
    with pytest.raises(rg.DataError, match="#N/A"):
        DATA.attach(actors=save([["actor", "age"], ["a", 1], ["#N/A", 2]]))
    with pytest.raises(rg.DataError, match="#N/A"):
        DATA.attach(actors=save([["actor", "time", "age"], ["a", 0, 1], ["b", "#N/A", 2]]))
    with pytest.raises(rg.DataError, match="#VALUE!"):
        DATA.attach(actors=save([["actor", "age"], ["a", 1], ["b", "#VALUE!"]]))
    path = save([["actor", "age", "pay"], ["a", 1, 5], ["b", "#N/A", "#NUM!"], ["c", 3, 5]])
    with pytest.warns(rg.RemgofWarning, match="'pay'.*not attached.*#NUM!"):
        frame = DATA.attach(actors=path, default=0).to_frame()
    assert frame.sender_age.tolist() == [{"a": 1, "b": 0, "c": 3}[s] for s in frame.sender]


def with_stored(path, cell):
    """Replace the empty value of the workbook's one formula."""
    with zipfile.ZipFile(path) as old:
        parts = {name: old.read(name) for name in old.namelist()}
    sheet = parts["xl/worksheets/sheet1.xml"]
    start = sheet.index(b'<c r="C5"')
    end = sheet.index(b"</c>", start)
    parts["xl/worksheets/sheet1.xml"] = sheet[:start] + cell + sheet[end:]
    with zipfile.ZipFile(path, "w") as new:
        for name, content in parts.items():
            new.writestr(name, content)
    return path


def test_formulas(tmp_path):
    path = workbook(tmp_path / "a.xlsx", log=[*LOG, ["=B2", "=A2", "=C4+1"]])
    with pytest.raises(rg.DataError, match=r"=C4\+1 \(cell C5\).*not stored"):
        rg.read_events(path)
    path = workbook(tmp_path / "a.xlsx", log=[*LOG, ["a", "c", "=C4+1"]])
    events = rg.read_events(with_stored(path, b'<c r="C5"><f>C4+1</f><v>4</v>'))
    assert events.to_frame().time.tolist() == [1, 2, 3, 4]
    with pytest.raises(rg.DataError, match="not stored"):
        rg.read_events(with_stored(path, b'<c r="C5"><f>C4+1</f><v>0</v>'))
    path = workbook(tmp_path / "a.xlsx", log=[*LOG, [None, None, '=""']])
    assert len(rg.read_events(with_stored(path, b'<c r="C5" t="str"><f>""</f><v></v>'))) == 3


@pytest.mark.parametrize(
    "options",
    [{"where": {"ok": True}}, {"where": {"x": [1.5, 2]}}, {"where": {"x": 2}, "weight": "x"}],
)
def test_a_file_and_its_frame_select_the_same_rows(save, options):
    rows = [["a", "b", 1, "TRUE", "1.50"], ["b", "a", 2, "FALSE", "2.0"], ["a", "c", 3, "TRUE", 2]]
    frame = pd.DataFrame(rows, columns=[*HEAD, "ok", "x"]).astype({"x": float})
    wanted = rg.Events(frame.assign(ok=frame.ok == "TRUE"), **options).to_frame()
    found = rg.read_events(save([list(frame), *rows]), **options).to_frame()
    pd.testing.assert_frame_equal(found, wanted)


def test_options_for_text_leave_typed_cells_alone(tmp_path):
    rows = [["a", "b", dt.datetime(2021, 3, 4), 1.125], ["b", "a", dt.datetime(2021, 3, 5), 2.375]]
    path = workbook(tmp_path / "a.xlsx", log=[[*HEAD, "w"], *rows])
    frame = rg.read_events(path, time_format="%d/%m/%Y", decimal=",").to_frame()
    assert (frame.time.tolist(), frame.w.tolist()) == ([0, 1], [1.125, 2.375])


def test_a_cell_far_outside_the_table(tmp_path):
    path = workbook(tmp_path / "a.xlsx", log=LOG)
    book = openpyxl.load_workbook(path)
    book["log"]["XFD10000"].number_format = "0.0"
    book.save(path)
    assert len(rg.read_events(path)) == 3
    book["log"]["XFD10000"] = 1
    book.save(path)
    with pytest.raises(rg.DataError, match="far outside the table"):
        rg.read_events(path)


def test_side_tables_are_chosen_within_a_workbook(tmp_path):
    staff = [["actor", "age"], ["a", 1], ["b", 2], ["c", 3]]
    km = [[None, *"abc"], ["a", 0, 1, 2], ["b", 3, 0, 4], ["c", 5, 6, 0]]
    path = workbook(tmp_path / "a.xlsx", log=LOG, staff=staff, km=km, notes=[["Hello"]])
    frame = DATA.attach(actors=path, dyads=path).to_frame()
    assert frame[frame.case == 1][["sender_age", "km"]].values.tolist() == [[1, 1], [2, 4], [3, 5]]

    path = workbook(tmp_path / "b.xlsx", log=LOG, staff=staff, old=[["id", "x"], ["a", 0]])
    with pytest.raises(rg.DataError, match="'staff', 'old'") as caught:
        DATA.attach(actors=path)
    advised = str(caught.value).split("'")[-2]
    assert "sender_age" in DATA.attach(actors=advised).to_frame()
    words = ["fit", f"{path}::log", "--actors", advised, "--actor-attributes", advised]
    args = build_parser().parse_args([*words, "--formula", "x", "--out", "o", "--seed", "1"])
    assert load(args).to_frame().query("case == 1").sender_age.tolist() == [1, 2, 3]
    with pytest.raises(rg.DataError, match="Did you mean 'staff'"):
        DATA.attach(actors=f"{path}::staf")
