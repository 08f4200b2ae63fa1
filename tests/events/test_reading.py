import bz2
import csv
import gzip
import io
import lzma

import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import remgof_r as rg
from remgof_r.events.reading import as_frame

CLEAN = "sender,receiver,time\nä,b,1.5\nb,c,2\nc,ä,3.25\n"
BODY = CLEAN.split("\n", 1)[1]
ROWS = [("ä", "b", 1.5), ("b", "c", 2), ("c", "ä", 3.25)]


@pytest.fixture
def read(tmp_path):
    def rows(content, **options):
        path = tmp_path / "log.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        frame = rg.read_events(path, **options).to_frame()
        return [tuple(row) for row in frame.itertuples(index=False)]

    return rows


SAVED = {
    **{f"sep {sep!r}": CLEAN.replace(",", sep) for sep in [";", "\t", "|", " ", "   ", " , "]},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ["\r\n", "\r", "\n\n", ",\n"]},
    **{code: CLEAN.encode(code) for code in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]},
    **{pack.__name__: pack.compress(CLEAN.encode()) for pack in [gzip, bz2, lzma]},
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal comma": 'from,to,t\nä,b,"1,5"\nb,c,2\nc,ä,"3,25"',
    "titles": "Mail from one team to another\nExported 2021-03-04,by x\n\n" + CLEAN,
    "padded title": "Report,,\n,,\n" + CLEAN + ",,\n,,\n",
    "title that names both ends": "Mail, from, to, and when\n" + CLEAN,
    "padded title of two cells": "Exported,2021-03-04,\n,,\n" + CLEAN,
    "header of two lines": 'from,to,"time\n"\n' + BODY,
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "spaces around quotes": ' "From" , "To" ,Time \n "ä" , "b" , 1.5\nb\xa0,c,2\nc,ä,3.25',
    "empty first column": "".join(f",{line}\n" for line in CLEAN.split()),
    "separator after rows only": "sender,receiver,time\n" + BODY.replace("\n", ",\n"),
    "no header": BODY,
    "no header, blanks and decimal comma": BODY.replace(",", " ").replace(".", ","),
    "no header, a title": "My log\n" + BODY,
    "comments": "% from a to b\n" * 300 + "ä b 1.5\n# b c 9\nb\tc  2\n#end\n c ä 3.25 \n",
    "commented header": "# A log\n# FromNodeId\tToNodeId\tTime\n" + BODY.replace(",", "\t"),
    "commented header, spaces": "# src dst t\n" + BODY.replace(",", " "),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_files_as_they_are_saved(read, content):
    assert read(content) == ROWS


@pytest.mark.parametrize(
    ("code", "names"),
    [
        ("cp1252", ("José", "Müller")),
        ("cp1252", ("Hélène", "François")),
        ("cp1252", ("Iñaki", "Peña")),
        ("cp1250", ("Michał", "Łódź")),
        ("mac_roman", ("José Müller", "Hélène Jürgens")),
        ("cp1251", ("отдел продаж", "бухгалтерия")),
        ("cp1251", ("Иван", "Пётр")),
        ("gbk", ("张三", "bob")),
        ("gbk", ("王伟", "李娜")),
        ("cp949", ("김철수", "이영희")),
        ("cp932", ("田中", "佐藤")),
        ("cp932", ("営業部のメール", "総務部")),
    ],
)
def test_code_pages_are_detected_and_announced(read, code, names):
    content = f"from,to,t\n{names[0]},{names[1]},1\n".encode(code)
    with pytest.warns(rg.RemgofWarning, match="encoding="):
        assert read(content) == read(content, encoding=code) == [(*names, 1)]


@pytest.mark.parametrize(
    "labels",
    [
        ("007", "7"),
        ("NA", "null"),
        ("1.10", "1.1"),
        ("1e3", "1000"),
        ("#a", "%b"),
        ("s", "r"),
        (1234567890123456789, 1234567890123456788),
        ("9934567890123456789", "9934567890123456788"),
    ],
)
@pytest.mark.parametrize("header", ["from,to,t\n", ""])
def test_labels_stay_as_typed(read, labels, header):
    a, b = labels
    assert read(f"{header}{a},{b},1\n{b},{a},2\n") == [(a, b, 1), (b, a, 2)]


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("1 2\n2 3\n", {}, [(1, 2, 1), (2, 3, 2)]),
        ("1 2\t1\t50\n2 3\t1\t60\n", {}, [(1, 2, 50, 1), (2, 3, 60, 1)]),
        ("user3,user1\nuser1,user3\n", {}, [("user3", "user1", 1), ("user1", "user3", 2)]),
        (
            "user2,user1,1\nuser1,user2,2\n",
            {},
            [("user2", "user1", 1), ("user1", "user2", 2)],
        ),
        (
            "x,from,to\nhi,a,b\n# of us,b,a\n# end",
            {},
            [("a", "b", 1, "hi"), ("b", "a", 2, "# of us")],
        ),
        ("id,from,to,t\n1,a,b,5\n# 2,b,a,6\n", {}, [("a", "b", 5, 1)]),
        ("From:,May,To:\nfrom,to,t\na,b,1\n", {}, [("a", "b", 1)]),
        (
            "from to t\n1 a b 5\n2 b a 6\n3 a b 7\n",
            {},
            [("a", "b", 5, 1), ("b", "a", 6, 2), ("a", "b", 7, 3)],
        ),
        (
            "from to date time\na b 2021-03-04 00:00\nb a 2021-03-04 12:00\n",
            {},
            [("a", "b", 0), ("b", "a", 0.5)],
        ),
        (
            'from to x\na b "on 4.3.2021 14:30 \\"x\\""\n',
            {"time": False},
            [("a", "b", 1, 'on 4.3.2021 14:30 "x"')],
        ),
        ("from,to,t,x\na,b,1,\x1b[31m\n", {}, [("a", "b", 1, "\x1b[31m")]),
        ("team a\tb\t1\n", {}, [("team a", "b", 1)]),
        ("team 1\t2\t3\n", {}, [("team 1", "2", 3)]),
        ("a b\nb c\n", {}, [("a", "b", 1), ("b", "c", 2)]),
        ("a b\nc d\n", {"header": False}, [("a", "b", 1), ("c", "d", 2)]),
        ("% sym\n1 2\t1 50\n2 3\t1 60\n", {}, [(1, 2, 50, 1), (2, 3, 60, 1)]),
        ("20 1 2\n40 2 1\n", {"time": 0, "sender": 1, "receiver": "2"}, [(1, 2, 20), (2, 1, 40)]),
        ("1 2 2021-01-01 06:00\n2 1 2021-01-01 18:00\n", {}, [(1, 2, 0), (2, 1, 0.5)]),
        ("x\nwer;wem;wann\n1;2;3\n", {"sender": "wer", "receiver": 1, "time": "Wann"}, [(1, 2, 3)]),
        ('"from" "to" "t"\n"1" "a" "b" 5\n', {}, [("a", "b", 5, 1)]),
        ("from,to,t\n1,2.0,1\n2,1.0,2\n", {}, [(1, 2, 1), (2, 1, 2)]),
        ('from,to,t\n1,"2,3",1\n', {"split": ","}, [(1, 2, 1), (1, 3, 1)]),
        ("from,to,t\n1,2;3;4;5,1\n", {"split": ";"}, [(1, r, 1) for r in (2, 3, 4, 5)]),
        ("from;to;t\n1;2;1.234,5\n", {}, [(1, 2, 1234.5)]),
        ("from;to;t\n1;2;999\n1;2;1.000\n", {"decimal": ","}, [(1, 2, 999), (1, 2, 1000)]),
        ("from\tto\tt\n1\t2\t1,250\n", {"decimal": ","}, [(1, 2, 1.25)]),
        ("from,to,t\n1,2,01022021\n", {"time_format": "%d%m%Y"}, [(1, 2, 0)]),
        ("from:to:t\n1:2:0.30000000000000004\n", {"sep": ":"}, [(1, 2, 0.1 + 0.2)]),
        ('from,to,t,x\n1,2,3,"a\n\n# b"\n', {}, [(1, 2, 3, "a\n\n# b")]),
    ],
)
def test_layouts(read, content, options, expected):
    assert read(content, **options) == expected


@pytest.mark.parametrize("above", ["", "Title\n\n"])
@pytest.mark.parametrize("between", ["a,b,1,x\n", '\n# note\na,b,1,"x\ny"\n,,,\n'])
@pytest.mark.parametrize(
    "bad", [",b,2,x", "a,b,,x", "a,b,soon,x", "a,b", "a", "a,b,2,x,y", 'a,"b,2,x', "from,to,t,note"]
)
def test_a_bad_row_is_reported_with_its_line(read, above, between, bad):
    before = f"{above}from,to,t,note\nb,a,0,x\n{between}"
    line = before.count("\n") + 1
    with pytest.raises(ValueError, match=rf"line {line}\b"):
        read(f"{before}{bad}\nb,a,3,x\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("from,to,t\n" + "a,b,1\n" * 200 + "b,c\0,4\n", "line 202 has a zero byte"),
        ("from,to,t\n", "no rows"),
        ("1 2\n1 2 3\n2 1 4\n", "line 1"),
        ("1 2 x\n1 2 3\n2 1 4\n", "line 1"),
        ("from,to,t,w\n1,2,3,1\n1,4,1\n", "line 3 has 3 cells"),
        ("from,to,t\n1,2,1,5\n2,1,2,5\n", "line 2 has 4 cells"),
        ("from,to,t\n1,2,1\n#1,2,2\n2,1,3\n", "line 3"),
        ("from,to,t,t\n1,2,3,4\n", "'t' more than once"),
        ("from\tto\tt\n1\t2\t1,250\n", "decimal="),
        ("from;to;t\n1;2;999\n1;2;1.000\n", "decimal="),
        ("from,to,t\n1.23457E+18,2,1\n", "rounded.*line 2"),
        ("20 1 2\n40 2 1\n60 1 2\n", "time=0"),
        ("1 2 3 50\n2 3 4 60\n", "time="),
        ("a b\nc d\n", "header=False"),
        (CLEAN.encode() + "ä,b,4\n".encode("cp1252"), "line 5.*encoding="),
        (CLEAN.encode("cp1252") + "ä,b,4\n".encode(), "line 2.*encoding="),
        ((CLEAN + BODY * 40_000).encode() + "ä,b,4\n".encode("cp1252"), "line 120005.*encoding="),
        ("from,to,t\nLee, A.,Ray, B.,1.5\nRay, B.,Lee, A.,2.5\n", "line 2 has 5 cells"),
        ("from,to,t,w\n1,2,1,5,2,5\n2,1,2,5,3,5\n", "line 2 has 6 cells"),
        ('from\tto\tx\na\tb\t"Hi\nb\ta\tok\na\tb\tbye"\n', "quotation mark in line 2"),
        ('from,to,t\na,"b,1\nb,"a,2\n', "quotation mark in line 2"),
        ("from,to,t\n" + "," * 50_000 + "\n", "limit is 50,000"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "compressed file"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not delimited text"),
    ],
    ids=lambda value: repr(value)[:50],
)
def test_files_that_cannot_be_read_say_why(read, content, message):
    with pytest.raises(rg.DataError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("last", "features"),
    [("features", "0.5,0.25"), ("comma_separated_list_of_features", "1,0,1"), ("x", "1,-0.5,1e-3")],
)
def test_one_name_for_all_features(read, last, features):
    numbers = [float(cell) for cell in features.split(",")]
    rows = read(f"src,dst,ts,{last}\n1,2,10,{features}\n2,1,20,{features}\n")
    assert rows == [(1, 2, 10, *numbers), (2, 1, 20, *numbers)]


def test_a_first_row_is_never_lost_silently(read):
    with pytest.warns(rg.RemgofWarning, match="line 1.*skipped as a title"):
        assert read("x,y\n" + BODY) == ROWS
    with pytest.raises(rg.DataError, match="header=True or header=False"):
        read("a b\nc d\n", sender=0, receiver=1)
    assert read("a b\nc d\n", sender=0, receiver=1, header=True) == [("c", "d", 1)]


def test_a_misspelt_argument_gets_a_suggestion(read):
    with pytest.raises(TypeError, match="Did you mean 'time_zone'"):
        read(CLEAN, timezone="UTC")


LABELS = st.text("ab07,;|\"' é", min_size=1, max_size=4).filter(lambda s: s == s.strip())


@pytest.mark.filterwarnings("ignore:.*counts as one actor")
@settings(max_examples=80, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(LABELS, LABELS, st.floats(0, 1e6)), min_size=1, max_size=5),
    st.sampled_from(",;\t|"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_a_written_frame_reads_back(tmp_path_factory, rows, sep, quoting):
    text = io.StringIO()
    csv.writer(text, delimiter=sep, quoting=quoting).writerows([("from", "to", "time"), *rows])
    path = tmp_path_factory.getbasetemp() / "written.csv"
    path.write_bytes(text.getvalue().encode())
    frame = rg.read_events(path, loops="keep").to_frame()
    found = [(str(s), str(r), t) for s, r, t in frame.itertuples(index=False)]
    assert found == sorted(rows, key=lambda row: row[2])


def test_attribute_tables_have_typed_columns_and_labels_as_typed(tmp_path):
    path = tmp_path / "actors.csv"
    path.write_text("Staff\nID;age;zip;senior;team\n7;41,5;01;TRUE;x\n\nNA;NA;02;false;NA\n")
    table = as_frame(path, labels=["id"])
    assert table.index.tolist() == [3, 5]
    assert table.loc[3].tolist() == ["7", 41.5, "01", True, "x"]
    assert pd.isna(table.loc[5]).tolist() == [False, True, False, False, True]
