"""Files whose columns have types: Parquet, Arrow, Stata, SPSS and JSON Lines."""

import io
import json
import re
import tempfile
import warnings
from collections.abc import Callable
from itertools import combinations_with_replacement
from pathlib import Path
from typing import IO, Any

import pandas as pd

from remgof_r.errors import DataError, warn
from remgof_r.files.columns import LINE, ROW
from remgof_r.installing import package_command

TYPED = re.compile(rb"PAR1\x15|ARROW1\0|<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00|\$FL[23]@\(#\)")
JSON = re.compile(r'\s*(?:\[\s*)?\{\s*"(?:[^"\\\n]|\\.)*"\s*:')


def read_parquet(source: Any, labels: Any) -> pd.DataFrame:
    """Read a Parquet file or a folder of parts."""
    return _with_stored_index(pd.read_parquet(source))


def read_typed(file: IO[bytes], labels: Any) -> pd.DataFrame:
    """Read a file that matches `TYPED`."""
    data = file.read()
    if data.startswith(b"PAR1"):
        return read_parquet(io.BytesIO(data), labels)
    if data.startswith(b"ARROW1"):
        return _with_stored_index(pd.read_feather(io.BytesIO(data)))
    return read_spss(data) if data.startswith(b"$FL") else read_stata(data)


def _with_stored_index(frame: pd.DataFrame) -> pd.DataFrame:
    stored = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(stored) if stored else frame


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


def read_json(data: str) -> pd.DataFrame:
    """Read UTF-8 JSON Lines, or one array of objects. Nested objects give columns like `from.id`.

    pandas' own parser rounds numbers, turns "007" into 7, and does not name a bad line.
    """
    array = data.lstrip().startswith("[")
    lines = {1: data} if array else dict(enumerate(data.split("\n"), 1))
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
