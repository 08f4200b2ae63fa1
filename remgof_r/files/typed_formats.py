"""Files whose columns have types: Parquet, Arrow, Stata, SPSS and JSON Lines."""

import io
import json
import re
from collections.abc import Callable, Hashable
from contextlib import suppress
from itertools import combinations_with_replacement
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.feather as feather
import pyarrow.parquet as pq

from remgof_r.errors import DataError, warn
from remgof_r.files.columns import LINE, ROW
from remgof_r.files.foreign import Allowance, read_as
from remgof_r.installing import package_command

TYPED = re.compile(
    rb"PAR1\x15|ARROW1\0|FEA1\0|\xff{4}(?s:...)\0"  # the last is an Arrow stream
    rb"|\$FL[23]@\(#\)|<stata_dta>|[\x66-\x73][\0-\2]\x01\0"  # SPSS, and new and old Stata
)
JSON = re.compile(r'\s*(?:\[\s*)?\{\s*"(?:[^"\\\n]|\\.)*"\s*:')
_CELL_BYTES = 8

Labels = Callable[[pd.DataFrame], list[Hashable]]

# pandas tells Arrow of its own types, such as intervals, only on their first use.
pa.array(pd.interval_range(0, 1).array)


def read_typed(file: IO[bytes], labels: Labels) -> pd.DataFrame:
    """Read the rest of a file, which starts like `TYPED`. `labels` is for `read_parquet`."""
    data = file.read()  # Arrow seeks often, which is slow in a compressed file
    if data.startswith(b"PAR1"):
        return read_parquet(io.BytesIO(data), labels)
    if data.startswith((b"ARROW1", b"FEA1", b"\xff")):
        return _read_arrow(data)
    return _with_value_labels(_read_spss if data.startswith(b"$") else _read_stata, data)


@read_as("Parquet")
def read_parquet(source: Path | IO[bytes], labels: Labels) -> pd.DataFrame:
    """Read a file, or a folder of parts. Text in the columns that `labels` names is categorical."""
    if not isinstance(source, Path):
        return arrow_frame(_parquet_table(source, labels, Allowance(source.seek(0, io.SEEK_END))))
    if (source / "_delta_log").exists():
        raise DataError("A Delta table keeps deleted rows in its parts. Export it as Parquet.")
    # Arrow lists the parts, without files such as _SUCCESS. Part 2 goes before part 10.
    paths = sorted(ds.dataset(source).files, key=_padded_numbers)
    if not paths:
        raise DataError("It is a folder without Parquet files. Give the path of a file.")
    allowance = Allowance(sum(Path(path).stat().st_size for path in paths))
    parts = [_parquet_table(path, labels, allowance) for path in paths]
    table = pa.concat_tables(parts, promote_options="permissive")
    for index in (table.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"] is not None and len(parts) > 1:
            raise DataError(f"Its parts lack the index {index['name']!r}. Save that as a column.")
    frame = arrow_frame(table)
    # A folder year=2020 gives a column. Arrow would do that too, but make 7 of sender=007.
    inner = (Path(path).relative_to(source).as_posix() for path in paths)
    keys = pd.DataFrame([dict(re.findall("([^/=]+)=([^/]*)/", path)) for path in inner])
    for name, values in keys.drop(columns=frame.columns, errors="ignore").items():
        values = values.map(unquote).mask(values == "__HIVE_DEFAULT_PARTITION__")
        if values.dropna().str.fullmatch("0|-?[1-9][0-9]{0,17}").all():
            values = values.astype("Int64")
        frame[name] = values.array.repeat(list(map(len, parts)))
    return frame


def _padded_numbers(path: str) -> str:
    return re.sub(r"\d+", lambda number: number[0].zfill(20), path)


def _parquet_table(file: str | IO[bytes], labels: Labels, allowance: Allowance) -> pa.Table:
    metadata = pq.read_metadata(file)
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        # A damaged file can abort the process in `group.column`, which would count lists' members.
        cells = group.num_rows * group.num_columns
        allowance.take(max(group.total_byte_size, _CELL_BYTES * cells))
    wanted = labels(arrow_frame(metadata.schema.to_arrow_schema().empty_table()))
    flat = [column.path for column in metadata.schema if column.path in wanted]
    # With its usual buffers and threads, Arrow holds whole groups of rows twice.
    parquet = pq.ParquetFile(file, read_dictionary=flat, pre_buffer=False, buffer_size=2**20)
    return parquet.read(use_threads=False)


@read_as("Arrow or Feather")
def _read_arrow(data: bytes) -> pd.DataFrame:
    if data.startswith(b"FEA1"):  # version 1, which cannot be compressed
        return arrow_frame(feather.read_table(pa.BufferReader(data)))
    if data.startswith(b"ARROW1"):
        reader = pa.ipc.open_file(data)
        # One batch may be huge. A file, unlike a stream, tells its rows before they are unpacked.
        rows = ds.IpcFileFormat().make_fragment(pa.py_buffer(data)).count_rows()
        Allowance(len(data)).take(_CELL_BYTES * rows * len(reader.schema))
        batches = map(reader.get_batch, range(reader.num_record_batches))
    else:
        reader = pa.ipc.open_stream(data)
        batches = reader
    allowance = Allowance(len(data))
    kept = []
    for batch in batches:
        cells = batch.num_rows * batch.num_columns
        allowance.take(max(batch.get_total_buffer_size(), _CELL_BYTES * cells))
        kept.append(batch)
    return arrow_frame(pa.Table.from_batches(kept, reader.schema))


def arrow_frame(table: pa.Table) -> pd.DataFrame:
    """Convert a table. Structs give columns like `from.id`; so does a stored index with a name."""
    table.validate(full=True)  # Arrow would crash on a damaged one
    while any(map(pa.types.is_struct, table.schema.types)):
        table = table.flatten()
    cells = {i: column.to_pylist() for i, column in enumerate(table.columns) if _is_odd(column)}
    for i in cells:
        table = table.set_column(i, table.column_names[i], pa.nulls(len(table)))
    frame = table.to_pandas()
    for i, values in cells.items():
        frame.isetitem(i, pd.Series(values).array)
    stored = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(stored) if stored else frame


def _is_odd(column: pa.ChunkedArray) -> bool:
    """Say whether Arrow cannot give pandas this type, such as Polars' lists of text."""
    with suppress(NotImplementedError, ValueError):
        column[:1].to_pandas()
        return False
    return True


def _read_stata(data: bytes, with_labels: bool) -> pd.DataFrame:
    return pd.read_stata(io.BytesIO(data), convert_categoricals=with_labels)


def _read_spss(data: bytes, with_labels: bool) -> pd.DataFrame:
    try:
        import pyreadstat
    except ImportError as error:
        raise DataError(f"SPSS files need pyreadstat: {package_command('pyreadstat')}") from error
    return pyreadstat.read_sav(io.BytesIO(data), apply_value_formats=with_labels)[0]


def _with_value_labels(read: Callable[[bytes, bool], pd.DataFrame], data: bytes) -> pd.DataFrame:
    """Put value labels in place of their codes, unless different codes would become one label."""
    with read_as("a file of Stata or SPSS", pd.errors.CategoricalConversionWarning):
        codes = read(data, False)
        with suppress(ValueError):  # the Stata reader's answer to a repeated label
            frame = read(data, True)
            if not _merges_codes(codes, frame):
                return frame
    warn(
        "The file gives one value label to several codes, so all its columns are read as codes. "
        "To use the labels, make them distinct."
    )
    return codes


def _merges_codes(codes: pd.DataFrame, frame: pd.DataFrame) -> bool:
    """Say whether a label has two codes: in one column, or in two that share their labels."""
    pairs = [
        set(zip(codes[name].dropna(), frame[name].dropna(), strict=True))
        for name in frame.select_dtypes("category")
    ]
    return any(
        one & other and len({label for _, label in one | other}) < len(one | other)
        for one, other in combinations_with_replacement(pairs, 2)
    )


@read_as("JSON")
def read_json(text: str) -> pd.DataFrame:
    """Read JSON Lines, or one array of objects. Nested objects give columns like `from.id`.

    pandas' own parser rounds numbers, turns "007" into 7, and does not name a bad line.
    """
    if text.lstrip().startswith("["):
        place = ROW
        records = dict(enumerate(_json_value(text, 1), 1))
    else:
        place = LINE
        lines = enumerate(text.split("\n"), 1)
        records = {number: _json_value(line, number) for number, line in lines if line.strip()}
    for number, record in records.items():
        if not isinstance(record, dict):
            raise DataError(f"The value in {place} {number} is not a JSON object. Remove it.")
    return pd.json_normalize(list(records.values())).set_axis(pd.Index(list(records), name=place))


def _json_value(text: str, first_line: int) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise DataError(
            f"The text in line {first_line + error.lineno - 1} is not valid JSON ({error.msg}). "
            "Write one whole object on each line."
        ) from None
