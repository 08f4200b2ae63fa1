"""Files whose columns have types: Parquet, Arrow, Stata, SPSS and JSON Lines."""

import io
import json
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from itertools import combinations_with_replacement
from pathlib import Path
from typing import IO

import pandas as pd

from remgof_r.errors import DataError
from remgof_r.files.columns import LINE, ROW, warn_user
from remgof_r.files.pieces import HEAD_ROWS, ChooseForms, chosen_forms, collect, release_memory
from remgof_r.installing import package_command

ARROW = (b"PAR1\x15", b"ARROW1\0")
BATCH_ROWS = 2**20  # of a column of text in a Parquet file
_STREAMING = {"pre_buffer": False, "buffer_size": 2**20}  # or Arrow loads whole row groups
_TEXT_TYPES = ("string", "large_string", "string_view")
STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00")
SPSS = re.compile(rb"\$FL[23]@\(#\)")
JSON = re.compile(rb'\s*(?:\[\s*)?\{\s*"(?:[^"\\\n]|\\.)*"\s*:')


def read_arrow(file: IO[bytes], forms: ChooseForms | None) -> pd.DataFrame:
    """Read Parquet or Arrow. A stored index with a name becomes a column."""
    file.seek(0)
    is_parquet = file.read(4) == b"PAR1"
    file.seek(0)
    try:
        if not is_parquet:
            return _with_stored_index(pd.read_feather(file))
        frame = _parquet_in_pieces(file, forms) if forms and find_spec("pyarrow") else None
        return _with_stored_index(pd.read_parquet(file)) if frame is None else frame
    except ImportError as error:
        command = package_command("pyarrow")
        raise DataError(f"Parquet and Arrow files need pyarrow: {command}") from error
    except (ValueError, OSError) as error:
        raise DataError(f"It is damaged ({error}). Copy or save it again.") from error


def _with_stored_index(frame: pd.DataFrame) -> pd.DataFrame:
    stored = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(stored) if stored else frame


def _parquet_in_pieces(file: IO[bytes], choose: ChooseForms) -> pd.DataFrame | None:
    """Read text that has a form in pieces, and other columns one by one. None if that cannot be.

    pandas and Arrow decide the type of each other column, from all its rows.
    """
    import pyarrow.parquet as pq

    parquet = pq.ParquetFile(file, **_STREAMING)
    schema = parquet.schema_arrow
    size = parquet.metadata.num_rows
    if not size or len(set(schema.names)) < len(schema.names):
        return None
    head = next(parquet.iter_batches(HEAD_ROWS)).to_pandas()
    names = list(head.columns)
    if not set(names) <= set(schema.names):  # pandas has stored names that are not text
        return None
    head = _with_stored_index(head)
    frame = pd.DataFrame(index=pd.RangeIndex(size))  # a range without a name says nothing
    levels = (schema.pandas_metadata or {}).get("index_columns", [])
    if any(isinstance(level, str) or level["name"] is not None for level in levels):
        frame = _with_stored_index(pd.read_parquet(file, columns=[]))
    if len(frame) != size or [*frame.columns, *names] != list(head.columns):
        return None
    forms = chosen_forms(choose, head)
    found = dict(frame.items())
    for name in names:
        if name in forms and str(schema.field(name).type) in _TEXT_TYPES:

            def pieces(name: str = name) -> Iterator[pd.DataFrame]:
                batches = parquet.iter_batches(BATCH_ROWS, columns=[name])
                return (batch.to_pandas().reset_index(drop=True) for batch in batches)

            part = collect(pieces, lambda _: forms)[0]
        else:
            part = pd.read_parquet(file, columns=[name], use_threads=False, **_STREAMING)
        part.index = frame.index
        found[name] = part[name]
        release_memory()
    return pd.DataFrame(found, index=frame.index, copy=False)


def read_stata(data: bytes) -> pd.DataFrame:
    """Read a .dta file, with value labels in place of their codes."""
    return _labelled(lambda labels: pd.read_stata(io.BytesIO(data), convert_categoricals=labels))


def read_spss(data: bytes) -> pd.DataFrame:
    """Read a .sav or .zsav file, with value labels in place of their codes."""
    with tempfile.TemporaryDirectory() as folder:  # pandas takes only a path
        path = Path(folder, "table.sav")
        path.write_bytes(data)
        try:
            return _labelled(lambda labels: pd.read_spss(path, convert_categoricals=labels))
        except ImportError as error:
            command = package_command("pyreadstat")
            raise DataError(f"SPSS files need pyreadstat: {command}") from error


def _labelled(read: Callable[[bool], pd.DataFrame]) -> pd.DataFrame:
    """Use the value labels, unless different codes would become one label."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.CategoricalConversionWarning)
        try:
            codes = read(False)
        except ImportError:
            raise
        except Exception as error:  # the readers raise many types of error for a damaged file
            raise DataError(f"It is damaged ({error}). Copy or save it again.") from error
        try:
            frame = read(True)
        except ValueError:  # the Stata reader's answer to a repeated label
            frame = None
    if frame is not None and not _merges_codes(codes, frame):
        return frame
    warn_user(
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


def read_json(data: bytes) -> pd.DataFrame:
    """Read UTF-8 JSON Lines, or one array of objects. Nested objects give columns like `from.id`.

    pandas' own parser rounds numbers, turns "007" into 7, and does not name a bad line.
    """
    array = data.lstrip().startswith(b"[")
    lines = {1: data} if array else dict(enumerate(data.split(b"\n"), 1))
    records = {}
    for number, line in lines.items():
        try:
            if line.strip():
                records[number] = json.loads(line)
        except json.JSONDecodeError as error:
            raise DataError(
                f"The text in line {number + error.lineno - 1} is not valid JSON ({error.msg}). "
                "Write one whole object on each line."
            ) from None
    if array:
        records = dict(enumerate(records[1], 1))
    index = pd.Index(list(records), name=ROW if array else LINE)
    for number, record in records.items():
        if not isinstance(record, dict):
            raise DataError(f"The value in {index.name} {number} is not a JSON object. Remove it.")
    return pd.json_normalize(list(records.values())).set_axis(index)
