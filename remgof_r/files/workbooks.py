"""The cells of an Excel workbook, as text.

pandas' reader would hide which cells have error values, formulas without a value, or rounded ids.
"""

import io
import re
import zipfile
from functools import cache, partial
from typing import Any

from remgof_r.files.foreign import Allowance, read_as

_CELL_BYTES = 8
_ROW_BYTES = 64


@read_as("a workbook")
def read_sheets(data: bytes, decimal: str) -> dict[str, list[list[str]]]:
    """Return the sheets that are not empty, as equally long rows of trimmed text."""
    import openpyxl  # it takes long to import

    book = cache(partial(openpyxl.load_workbook, io.BytesIO(data), read_only=True))
    allowance = Allowance(len(data))
    sheets = {}
    for sheet in book().worksheets:
        rows, formulas = _rows(sheet, decimal, allowance)
        if formulas:  # openpyxl gives either these or their values
            for cell in _stored_cells(book(data_only=True)[sheet.title], formulas, data):
                rows[cell.row - 1][cell.column - 1] = _text(cell, decimal)
        if any(map(any, rows)):
            width = max(map(len, rows))
            allowance.take(_CELL_BYTES * width * len(rows))
            sheets[sheet.title] = [row + [""] * (width - len(row)) for row in rows]
    return sheets


def _rows(sheet: Any, decimal: str, allowance: Allowance) -> tuple[list[list[str]], set[str]]:
    """Return the cells as text, and the addresses of the formulas."""
    sheet.reset_dimensions()  # some programs record a wrong size
    rows = []
    formulas = set()
    for row in sheet.iter_rows():
        allowance.take(_ROW_BYTES + _CELL_BYTES * len(row))
        rows.append(_trimmed([_text(cell, decimal) for cell in row]))
        formulas |= {cell.coordinate for cell in row if cell.data_type == "f"}
    return _trimmed(rows), formulas


def _trimmed(items: list[Any]) -> list[Any]:
    """Drop the empty items at the end. Cells that have only a format may reach far."""
    while items and not items[-1]:
        items.pop()
    return items


def _stored_cells(sheet: Any, formulas: set[str], data: bytes) -> list[Any]:
    """Return the formulas' values. Programs that cannot calculate store none, or 0 for all."""
    sheet.reset_dimensions()
    cells = [
        cell
        for row in sheet.iter_rows()
        for cell in row
        if getattr(cell, "coordinate", None) in formulas  # a gap in a row has no address
    ]
    # openpyxl reports this request also for a file that does not make it.
    settings = zipfile.ZipFile(io.BytesIO(data)).read("xl/workbook.xml")
    to_recalculate = re.search(rb'fullCalcOnLoad="(1|true)"', settings)
    are_blank = to_recalculate and all(cell.value in (0, None) for cell in cells)
    return [
        cell
        for cell in cells
        if cell.data_type in ("s", "str", "inlineStr") or not (are_blank or cell.value is None)
    ]


def _text(cell: Any, decimal: str) -> str:
    value = cell.value
    if value is None:
        return ""
    if cell.data_type == "f":
        formula = str(getattr(value, "text", value)).removeprefix("=")
        return f"={formula:.39} (cell {cell.coordinate})"
    if cell.data_type == "e":
        return f"{value} (cell {cell.coordinate})"
    if type(value) not in (int, float):
        return str(value).strip()
    if abs(value) >= 1e15:
        return f"{value:.16e}".replace(".", decimal)  # Excel keeps 15 digits: this is no exact id
    if value % 1:
        return str(value).replace(".", decimal)
    is_padded = set(cell.number_format or "") == {"0"}  # the format 000 shows 7 as 007
    return str(int(value)).zfill(len(cell.number_format) if is_padded else 0)
