"""The cells of an Excel workbook, as text."""

import io
import re
import warnings
import zipfile
from collections.abc import Mapping
from typing import Any

from remgof_r.errors import DataError


def read_sheets(data: bytes, decimal: str) -> dict[str, list[list[str]]]:
    """Return the sheets that have any cell."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles, which are not used here
            formulas, recalculate = _formulas(data)
            sheets = {
                sheet.title: _rows(sheet, formulas.get(sheet.title, {}), recalculate, decimal)
                for sheet in _sheets(data, values=True)
            }
    except Exception as error:  # openpyxl has no error class of its own for a damaged file
        raise DataError(f"It cannot be read as a workbook ({error}). Save it again.") from error
    return {name: rows for name, rows in sheets.items() if any(map(any, rows))}


def _sheets(data: bytes, *, values: bool) -> list[Any]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs record a wrong size
    return list(book.worksheets)


def _formulas(data: bytes) -> tuple[dict[str, dict[tuple[int, int], str]], bool]:
    """Return each sheet's formulas by position, and whether the file asks to be recalculated."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
        if not any(re.search(rb"<(?:\w+:)?f[ >/]", archive.read(name)) for name in parts):
            return {}, False
        recalculate = re.search(rb'fullCalcOnLoad="(?:1|true)"', archive.read("xl/workbook.xml"))
    formulas = {
        sheet.title: {
            (i, j): f"{getattr(cell.value, 'text', cell.value)!s:.40} (cell {cell.coordinate})"
            for i, row in enumerate(sheet.iter_rows())
            for j, cell in enumerate(row)
            if cell.data_type == "f"
        }
        for sheet in _sheets(data, values=False)
    }
    return formulas, bool(recalculate)


def _rows(
    sheet: Any, formulas: Mapping[tuple[int, int], str], recalculate: bool, decimal: str
) -> list[list[str]]:
    """Return a sheet as text. A formula without a stored value stands in for that value."""
    rows = []
    stored = dict[tuple[int, int], Any]()
    for i, row in enumerate(sheet.iter_rows()):
        rows.append([_text(cell, decimal) for cell in row])
        if formulas:
            stored |= {(i, j): cell for j, cell in enumerate(row) if (i, j) in formulas}
    # Programs that cannot calculate store no value, or 0 for every formula.
    zeros = recalculate and all(cell.value in (0, None) for cell in stored.values())
    for (i, j), cell in stored.items():
        if cell.data_type not in ("s", "str", "inlineStr") and (zeros or cell.value is None):
            rows[i][j] = "=" + formulas[i, j].removeprefix("=")
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) for row in rows]


def _text(cell: Any, decimal: str) -> str:
    value = cell.value
    if value is None:
        return ""
    if cell.data_type == "e":
        return f"{value} (cell {cell.coordinate})"
    if type(value) in (int, float) and abs(value) >= 1e15:
        return f"{value:.16e}".replace(".", decimal)  # Excel keeps 15 digits: this is no exact id
    if type(value) in (int, float) and value == int(value):
        padded = set(cell.number_format or "") == {"0"}  # the format 000 shows 7 as 007
        return str(int(value)).zfill(len(cell.number_format) if padded else 0)
    return str(value).replace(".", decimal) if type(value) is float else str(value).strip()
