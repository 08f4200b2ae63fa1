"""A file past a limit is refused before it is held in memory."""

import bz2
import gzip
import lzma
import tracemalloc
import zipfile

import pyarrow as pa
import pytest

import remgof_r as rg
from remgof_r.files import decoding, foreign

HEAD = b"sender,receiver,time\n"
ROWS = b"a,b,1\n" * 200_000
PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
}


def peak_of_refusal(path, message):
    tracemalloc.start()
    try:
        with pytest.raises(rg.DataError, match=message):
            rg.read_events(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("pack", PACKERS.values(), ids=PACKERS)
def test_a_file_that_expands_too_far(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(foreign, "_LEAST_ALLOWANCE", 3 * 10**6)
    monkeypatch.setattr(foreign, "_LARGEST_EXPANSION", 1)
    (tmp_path / "log").write_bytes(pack(HEAD) + pack(ROWS) * 2)
    assert len(rg.read_events(tmp_path / "log")) == 400_000
    (tmp_path / "log").write_bytes(pack(HEAD) + pack(ROWS) * 1000)
    assert peak_of_refusal(tmp_path / "log", "beyond the limit") < 30 * 10**6


@pytest.mark.parametrize("member", ["log.csv", "xl/workbook.xml"])
def test_an_archive_that_expands_too_far(tmp_path, monkeypatch, member):
    monkeypatch.setattr(foreign, "_LEAST_ALLOWANCE", 10**6)
    with zipfile.ZipFile(tmp_path / "log", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(member, HEAD + ROWS)
    peak_of_refusal(tmp_path / "log", "beyond the limit")


@pytest.mark.slow
def test_eight_gigabytes_in_one_line(tmp_path):
    (tmp_path / "log").write_bytes(gzip.compress(HEAD) + gzip.compress(b"a" * 20_000_000) * 400)
    assert peak_of_refusal(tmp_path / "log", "beyond the limit") < 30 * 10**6


@pytest.mark.slow
def test_the_longest_line(tmp_path):
    def save(length):
        text = "x" * (length - len("b,a,2,"))
        (tmp_path / "log").write_text(f"from,to,time,text\na,b,1,x\nb,a,2,{text}\na,b,3,x\n")
        return tmp_path / "log"

    assert len(rg.read_events(save(decoding.LONGEST_ROW))) == 3
    peak_of_refusal(save(decoding.LONGEST_ROW + 1), "line 3 is longer than the limit")


def test_a_quotation_mark_that_stays_open_does_not_take_the_whole_file(tmp_path):
    (tmp_path / "log").write_bytes(HEAD + ROWS + b'a,"b,1\n' + ROWS * 10 + b'a,b",1\n')
    peak_of_refusal(tmp_path / "log", "quotation mark in line 200002")
