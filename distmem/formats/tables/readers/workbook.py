"""Reads a sheet of an Excel or OpenDocument workbook, as the lines of a CSV file."""

import re
from contextlib import suppress
from datetime import date
from typing import Any
from zipfile import BadZipFile, ZipFile

from distmem._errors import InputError
from distmem.files.paths import open_binary
from distmem.formats.names import listing
from distmem.formats.sources import parsing
from distmem.formats.text.cells import is_number, quote
from distmem.formats.text.header import SAMPLE_ROWS

SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
# A cell in a sheet's XML that has a formula and an empty value.
_NOT_CALCULATED = re.compile(rb'<c r="\w+"( s="\d+")?><f>[^<]*</f><v ?(/>|></v>)')


def _as_csv_cell(cell: Any, decimal: str) -> str:
    """Return a sheet's cell as a cell of a CSV file, with this decimal mark if it is a number."""
    if isinstance(cell, float):
        return quote(repr(cell).removesuffix(".0").replace(".", decimal))
    if type(cell) is date:  # the library drops the time at midnight
        return f"{cell} 00:00:00"
    text = str(getattr(cell, "value", cell))  # an error, such as #N/A, has its text as its value
    return quote(text) if text else ""


def _has_numbers(sheet: Any) -> bool:
    return any(is_number(str(cell)) for row in sheet.to_python(nrows=SAMPLE_ROWS) for cell in row)


def _require_values(path: str, sheet: int) -> None:
    """Refuse a formula with no saved value, as openpyxl writes them. The library takes it for an empty cell."""
    with open_binary(path) as file, suppress(BadZipFile, KeyError):  # which formats other than .xlsx raise
        xml = ZipFile(file).read(f"xl/worksheets/sheet{sheet + 1}.xml")
        if _NOT_CALCULATED.search(xml):
            raise InputError(f"{path}: has formulas that were never calculated. Open it in a spreadsheet, and save it")


def sheet_lines(path: str, name: str | None, decimal: str) -> list[str]:
    """Return a line for each row of the sheet of that name, or else of the only visible one that holds numbers.

    Numbers are written with this `decimal` mark, so that they agree with any that the sheet holds as text.
    """
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    with parsing(f"{path}: not a readable workbook", "Save it again, or as CSV", CalamineError):
        with open_binary(path) as file:
            book = CalamineWorkbook.from_filelike(file)
        visible = [sheet.name for sheet in book.sheets_metadata if sheet.visible == SheetVisibleEnum.Visible]
        wanted = [name] if name else visible
        sheets = [
            book.get_sheet_by_name(sheet_name, load_merged_cells=False)
            for sheet_name in book.sheet_names
            if sheet_name in wanted
        ]
    if len(sheets) > 1:
        sheets = list(filter(_has_numbers, sheets))
    if len(sheets) != 1:
        raise InputError(f"{path} has the sheets {listing(book.sheet_names)}. Name one of them with --sheet")

    (sheet,) = sheets
    _require_values(path, book.sheet_names.index(sheet.name))
    n_empty_rows, _ = sheet.start or (0, 0)  # at the top. They are kept, so that a line has its row's number
    lines = [",".join(_as_csv_cell(cell, decimal) for cell in row) for row in sheet.to_python(preserve_errors=True)]
    return [""] * n_empty_rows + lines
