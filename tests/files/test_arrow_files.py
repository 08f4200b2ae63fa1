import io
import subprocess
import sys
from decimal import Decimal

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather as feather
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import remgof_r as rg
from remgof_r.files.typed_formats import TYPED, read_typed

LOG = {"sender": ["007", "7", "b"], "receiver": ["7", "b", "007"], "time": [1.0, 2.5, 3.0]}
MAILS = {"sender": list("abc"), "to": [["b", "c"], ["a"], ["a", "b"]], "time": [1.0, 2.0, 3.0]}


def write_stream(table, sink, **options):
    with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table)


def write_feather_1(table, sink):
    feather.write_feather(table, sink, version=1)


WRITERS = [pq.write_table, feather.write_feather, write_stream, write_feather_1]
pytestmark = pytest.mark.filterwarnings("ignore:Feather V1:DeprecationWarning")


def assert_events(path, columns, **options):
    expected = rg.Events(pd.DataFrame(columns), **options).to_frame()
    pd.testing.assert_frame_equal(rg.read_events(path, **options).to_frame(), expected)


@pytest.mark.parametrize("write", WRITERS)
def test_every_format_of_arrow(tmp_path, write):
    write(pa.table(LOG), str(tmp_path / "log"))
    assert_events(tmp_path / "log", LOG)


@pytest.mark.parametrize("method", ["write_ipc", "write_ipc_stream", "write_parquet"])
@pytest.mark.parametrize("label", [pl.String, pl.Categorical, pl.Enum(list("cba"))])
def test_lists_of_polars(tmp_path, method, label):
    mails = pl.DataFrame(MAILS, schema_overrides={"sender": label, "to": pl.List(label)})
    getattr(mails, method)(tmp_path / "log")
    assert_events(tmp_path / "log", MAILS, group="row")
    assert_events(tmp_path / "log", MAILS)


@pytest.mark.parametrize("kind", [pa.list_, pa.large_list, pa.list_view, pa.large_list_view])
@pytest.mark.parametrize("text", [pa.string(), pa.large_string(), pa.string_view()])
def test_lists_and_views(tmp_path, kind, text):
    columns = {"sender": pa.array(MAILS["sender"], text), "to": pa.array(MAILS["to"], kind(text))}
    feather.write_feather(pa.table(MAILS | columns), tmp_path / "log")
    assert_events(tmp_path / "log", MAILS, group="row")


@pytest.mark.parametrize("write", WRITERS[:3])
def test_structs_and_decimals(tmp_path, write):
    long_id = 2**63 - 1
    columns = {
        "from": [{"id": long_id, "home": {"town": "u"}}, {"id": 7, "home": None}],
        "to": pa.array([Decimal(7), Decimal(long_id)], pa.decimal128(38, 0)),
        "time": [Decimal("0.000"), Decimal("1.250")],
    }
    write(pa.table(columns), str(tmp_path / "log"))
    frame = rg.read_events(tmp_path / "log").to_frame().fillna("")
    assert frame.to_dict("list") == {
        "sender": [long_id, 7],
        "receiver": [7, long_id],
        "time": [0, 1.25],
        "from.home.town": ["u", ""],
    }


def test_a_dictionary_with_a_missing_level(tmp_path):
    kind = pa.DictionaryArray.from_arrays([0, 1, 0], ["u", None])
    feather.write_feather(pa.table(LOG | {"kind": kind}), tmp_path / "log")
    assert len(rg.read_events(tmp_path / "log", where={"kind": "u"})) == 2


@pytest.mark.slow
def test_intervals_in_a_process_that_has_written_none(tmp_path):
    pd.DataFrame(LOG | {"age": pd.interval_range(0, 15, 3)}).to_feather(tmp_path / "log")
    code = "import sys, remgof_r as rg; print(rg.read_events(sys.argv[1]).to_frame().age[0])"
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "log"], text=True)
    assert printed == "(0, 5]\n"


def test_only_the_labels_become_categorical():
    data = pd.DataFrame(LOG).to_parquet()
    frame = read_typed(io.BytesIO(data), lambda _: ["sender", "time"])
    assert frame.select_dtypes("category").columns.tolist() == ["sender"]


def test_parts_are_read_in_the_order_of_their_numbers(tmp_path):
    log = pd.DataFrame({"sender": [f"a{i}" for i in range(12)], "receiver": "b"})
    for i in range(12):
        log.iloc[[i]].to_parquet(tmp_path / f"part.{i}.parquet", index=False)
    log.iloc[:0].to_parquet(tmp_path / "part.12.parquet", index=False)
    for name in ("_SUCCESS", ".part.0.parquet.crc"):
        (tmp_path / name).write_text("")
    assert_events(tmp_path, log)


def test_a_column_that_the_first_part_lacks_is_kept(tmp_path):
    pq.write_table(pa.table(LOG).slice(0, 1), tmp_path / "0.parquet")
    pq.write_table(pa.table(LOG | {"x": [1.0, 2, 3]}).slice(1), tmp_path / "1.parquet")
    assert_events(tmp_path, LOG | {"x": [None, 2, 3]})


def test_partitions_give_columns_as_they_were_written(tmp_path):
    folder = tmp_path / "run=1" / "log"
    table = pa.table(LOG | {"sender": ["007", "7", "7"], "receiver": ["7", "007", "007"]})
    table = table.append_column("year", [[2020, 9, 9]]).append_column("kind", [["a/b", None, "c"]])
    pq.write_to_dataset(table, folder, partition_cols=["sender", "year", "kind"])
    frame = rg.read_events(folder).to_frame().fillna({"kind": ""})
    assert frame.to_dict("list") == table.to_pydict() | {"kind": ["a/b", "", "c"]}


def test_folders_that_would_be_misread_are_refused(tmp_path):
    with pytest.raises(rg.DataError, match="without Parquet files"):
        rg.read_events(tmp_path)
    log = pd.DataFrame(LOG).drop(columns="time").rename_axis("time")
    log.iloc[:2].to_parquet(tmp_path / "0.parquet")
    log.iloc[2:].to_parquet(tmp_path / "1.parquet")
    with pytest.raises(rg.DataError, match="index 'time'"):
        rg.read_events(tmp_path)
    (tmp_path / "notes.txt").write_text("Not a part")
    with pytest.raises(rg.DataError, match="cannot be read as Parquet"):
        rg.read_events(tmp_path)
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(rg.DataError, match="Delta"):
        rg.read_events(tmp_path)


@pytest.mark.parametrize("write", WRITERS[:3])
def test_a_small_file_of_very_many_rows_is_refused(tmp_path, write):
    nothing = pa.Array.from_buffers(pa.null(), 12_000_000, [None])
    write(pa.table(dict.fromkeys(LOG, nothing)), str(tmp_path / "log"))
    with pytest.raises(rg.DataError, match="beyond the limit"):
        rg.read_events(tmp_path / "log")


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.sampled_from(WRITERS[:3]), st.floats(0, 1, exclude_max=True), st.binary(max_size=4))
def test_a_damaged_file_gives_a_table_or_our_error(write, share, damage):
    """pyarrow does not check the description in a file of Feather 1, so that is left out."""
    sink = io.BytesIO()
    write(pa.table(LOG), sink)
    data = sink.getvalue()
    place = 8 + int(share * (len(data) - 8))
    data = data[:place] + damage + (data[place + len(damage) :] if damage else b"")
    assert TYPED.match(data)
    try:
        outcome = read_typed(io.BytesIO(data), lambda _: ["sender"])
    except (rg.DataError, MemoryError) as error:  # read_file reports the second
        outcome = error
    assert isinstance(outcome, pd.DataFrame | rg.DataError | MemoryError)
