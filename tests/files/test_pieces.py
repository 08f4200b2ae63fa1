"""A file that is read in tiny pieces gives what it gives when its columns are read whole."""

import bz2
import gzip
import io
import lzma
import os
import warnings
import zipfile

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import remgof_r as rg
from remgof_r.events import reading
from remgof_r.files import decoding, formats

LABELS = [["1", "2", "3"], ["ann", "bob", "Zoë"], ["1.0", "2.0", "3.0"], ["a b", "#c", "Łódź"]]
NUMBERS = [
    ["1", "20", "-3", "0"],
    ["1.5", "2", "3e-05", "0.1234567890123456789"],
    ["1,5", "2", "3,25"],
    ["1.250", "2.500", "3"],
    ["1,250", "2,500"],
    ["1614816000000000001", "1614816000000000002", "9007199254740993"],
]
DATES = [
    ["2021-03-04", "2021-03-05 10:00", "2021-03-05T10:00:01.5", "2021-03-06 00:00:00.000000001"],
    ["2021-03-04T10:00:00Z", "2021-03-04T11:00:00.25Z"],
    ["2021-03-28 01:00:00+01:00", "2021-03-28 01:30:00+01:00", "2021-03-28 03:00:00+02:00"],
    ["2021-03-04 10:00+00:00", "2021-03-04 11:00+00:00"],
    ["03/04/2021", "04/04/2021", "25/04/2021"],
    ["1970-01-01 10:00:00", "1970-01-01 11:00:00"],
]
OTHERS = [["call", "mail"], ["TRUE", "false"], ["10:30", "11:45"], [""], *NUMBERS[:3], DATES[0]]
ODD_CELLS = [
    *("", "NA", "007", "-0", "1e+05", "2.5", "2,5", "#N/A", "#1", " 2 ", "x", "\0", "9" * 19),
    *("2021-02-30", "2021-03-04 24:00", "2021-03-04 09:00Z", "1500-01-01", '"c"d', '"a\nb"', '"'),
]
HEADERS = [
    *[["sender", "receiver", "time", "x"]] * 3,
    ["from", "to", "date", "time"],
    ["from", "to", "date", "x"],
    ["from", "to", "time", ""],
    None,
]
OPTIONS = [
    *[{}] * 5,
    *({"decimal": mark} for mark in ".,"),
    *({name: "x"} for name in ("type", "weight", "time")),
    {"time": 2},
    {"time": False},
    {"where": {"x": "call"}},
    {"time_format": "unix"},
    {"time_zone": "Europe/Warsaw"},
    {"encoding": "utf-8"},
    {"ties": "first", "loops": "keep"},
]


def zipped(data):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log.csv", data)
    return packed.getvalue()


def zstd(data):
    return pa.compress(data, "zstd", asbytes=True)


PACKERS = [gzip.compress, bz2.compress, lzma.compress, zipped, zstd]


@st.composite
def tables(draw):
    """Draw a header and rows of text, in which a few cells differ from the rest of their column."""
    labels, times = draw(st.sampled_from(LABELS)), draw(st.sampled_from(NUMBERS + DATES))
    kinds = [labels, labels, times, draw(st.sampled_from(OTHERS))][: draw(st.integers(3, 4))]
    row = st.tuples(*map(st.sampled_from, kinds)).map(list)
    rows = draw(st.lists(row, min_size=3, max_size=8))
    for _ in range(draw(st.sampled_from([0, 0, 1, 1, 2]))):
        odd = draw(st.sampled_from(rows[::-1]))
        odd[draw(st.integers(0, len(kinds) - 1))] = draw(st.sampled_from(ODD_CELLS))
    if draw(st.integers(0, 9)) == 9:
        rows.append([draw(st.sampled_from(["", "NA"]))] * 2 + [max(times), ""][: len(kinds) - 2])
    header = draw(st.sampled_from(HEADERS))
    return header and header[: len(kinds)], rows


@st.composite
def text_files(draw):
    header, rows = draw(tables())
    sep, quoted = draw(st.sampled_from(",;\t ")), draw(st.integers(0, 5)) == 5
    lines = [
        sep.join(f'"{cell}"' if quoted or sep in cell else cell for cell in row)
        for row in ([header] if header else []) + rows
    ]
    odd_lines = ["", "# note", sep * 2, lines[0], f"1{sep}2", f"{lines[-1]}{sep}9", f"#{lines[-1]}"]
    for _ in range(draw(st.sampled_from([0, 0, 0, 1, 2]))):
        lines.insert(
            len(lines) - draw(st.integers(0, len(lines))), draw(st.sampled_from(odd_lines))
        )
    end = draw(st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]))
    text = end.join(lines) + draw(st.sampled_from([end, "", end * 3, end + "\x1a"]))
    encoding = draw(st.sampled_from(["utf-8"] * 4 + ["utf-8-sig", "utf-16", "utf-16-be", "cp1250"]))
    data = text.encode(encoding) + draw(st.sampled_from([b""] * 15 + [b"\xe9"]))
    return draw(st.sampled_from([bytes] * 8 + PACKERS))(data)


def outcome(path, options):
    """Return all that a user can see of reading a file."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rg.RemgofWarning)
        try:
            events = rg.read_events(path, **options)
        except rg.DataError as error:
            return str(error), [str(w.message) for w in caught]
    frame = events.to_frame()
    cells = repr(frame.to_dict("list")), list(map(str, frame.dtypes))
    return repr(events), repr(events.actors), cells, [str(w.message) for w in caught]


def in_pieces(path, options, size):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(decoding, "BLOCK", size)
        return outcome(path, options)


@pytest.mark.slow
@settings(max_examples=300)
@given(text_files(), st.sampled_from(OPTIONS), st.sampled_from([1, 7, 50]))
def test_any_file_gives_the_same_in_pieces(tmp_path_factory, data, options, size):
    path = tmp_path_factory.getbasetemp() / "log"
    path.write_bytes(data)
    assert in_pieces(path, options, size) == outcome(path, options)


@pytest.mark.parametrize(
    ("usual", "last", "expected"),
    [
        ("1;2;1.250;5", "2;1;1,5;5", "1.5 to 1250"),
        ("1;2;1,250;5", "2;1;1,5;5", "1.25 to 1.5"),
        ("1;2;1;5", "2;1;2,5;5", "1 to 2.5"),
        ("1;2;1;5", "2;007;2;5", "['1', '2', '007']"),
        ("1;2;1;5", "2;1;2;007", "'5', '007'"),
        ("1;2;1;5", "2;1;2;NA", "5.0, nan"),
        ("1;2;1;5", "2;1;;5", "missing value in line 1202"),
        ("1;2;1;5", "2;1;2;5;6", "line 1202 has 5 cells"),
        ("1;2;1;5", "from;to;time;x", "header comes again in line 1202"),
        ("1;2;1;5", '2;"1"b;2;NA', "in line 1202 goes on after"),
        ("1;2;1;5", "#2;1;2;5", "'#2', which may start a comment or be a label, in line 1202"),
        ("1;2;1;5", "2;Zoë;2;5", "Zoë"),
        ("1;2;03/04/2021;5", "2;1;04/25/2021;5", "since 2021-03-04"),
        ("1;2;2021-03-04 10:00;5", "2;1;2021-03-04 11:00Z;5", "a time zone, in line 1202"),
        ("1;2;2021-03-04 10:00+01:00;5", "2;1;2021-04-04 11:00+02:00;5", "09:00:00+00:00"),
    ],
)
def test_the_last_row_counts_for_all(tmp_path, usual, last, expected):
    path = tmp_path / "log.csv"
    path.write_text("\n".join(["from;to;time;x", *[usual] * 1200, last]), encoding="cp1252")
    seen = in_pieces(path, {}, 2000)
    assert seen == outcome(path, {})
    assert expected in " ".join(map(str, [*seen, *seen[-1], *seen[-2]]))


def test_a_row_that_may_be_a_comment_is_refused_also_in_the_first_line(tmp_path):
    (tmp_path / "log").write_text("#1,2,1\n1,2,2\n2,1,3\n")
    with pytest.raises(rg.DataError, match="'#1', which may start a comment.* in line 1"):
        rg.read_events(tmp_path / "log")


@pytest.mark.parametrize("pack", PACKERS)
def test_a_compressed_file_that_is_cut_off_is_refused(tmp_path, pack):
    rows = "".join(f"{i % 7},{i % 11},{i}\n" for i in range(30_000))
    (tmp_path / "log").write_bytes(pack(rows.encode())[:-20])
    assert "cannot be read as a compressed file" in in_pieces(tmp_path / "log", {}, 5000)[0]


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="pipes have no path")  # noqa: PTH112
def test_a_pipe_is_read_only_once():
    source, sink = os.pipe()
    os.write(sink, b"from,to,time\na,b,1\nb,a,2\n")
    os.close(sink)
    assert len(rg.read_events(f"/dev/fd/{source}")) == 2
    os.close(source)


def test_each_label_is_stored_once(tmp_path, monkeypatch):
    names = [f"{'x' * 100}{i}" for i in range(50)]
    rows = [f"{names[i % 50]},{names[i * 7 % 50]},{i}\n" for i in range(5000)]
    (tmp_path / "log").write_text("from,to,time\n" + "".join(rows))
    monkeypatch.setattr(decoding, "BLOCK", 2**17)
    read = reading.read_rows(tmp_path / "log", formats.FileOptions(), {})
    assert read["to"].tolist() == [names[i * 7 % 50] for i in range(5000)]
    assert read.memory_usage(deep=True).sum() < 30 * len(rows)  # a row of text has 210 bytes
