"""A sheet of an Excel or OpenDocument workbook, as the lines of a CSV file."""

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
_NOT_CALCULATED = re.compile(rb'<c r="\w+"( s="\d+")?><f>[^<]*</f><v ?(/>|></v>)')


def _text(cell: Any, decimal: str) -> str:
    if isinstance(cell, float):
        return quote(repr(cell).removesuffix(".0").replace(".", decimal))
    if type(cell) is date:  # the library drops the time at midnight
        return f"{cell} 00:00:00"
    text = str(getattr(cell, "value", cell))  # that of an error, such as #N/A
    return text and quote(text)


def _has_numbers(sheet: Any) -> bool:
    return any(is_number(str(cell)) for row in sheet.to_python(nrows=SAMPLE_ROWS) for cell in row)


def _require_values(path: str, sheet: int) -> None:
    """Refuse a formula with no saved value, as openpyxl writes them. The library takes it for an empty cell."""
    with open_binary(path) as file, suppress(BadZipFile, KeyError):  # from other formats
        if _NOT_CALCULATED.search(ZipFile(file).read(f"xl/worksheets/sheet{sheet + 1}.xml")):
            raise InputError(f"{path}: has formulas that were never calculated. Open it in a spreadsheet, and save it")


def sheet_lines(path: str, name: str | None, decimal: str) -> list[str]:
    """A line for each row of the sheet of that name, or else of the only visible one that holds numbers.

    Numbers are written with this `decimal` mark, so that they agree with any that the sheet holds as text.
    """
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    with parsing(f"{path}: not a readable workbook", "Save it again, or as CSV", CalamineError):
        with open_binary(path) as file:
            book = CalamineWorkbook.from_filelike(file)
        visible = [each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible]
        names = [each for each in book.sheet_names if each in ([name] if name else visible)]
        sheets = [book.get_sheet_by_name(each, load_merged_cells=False) for each in names]
    if len(sheets) > 1:
        sheets = list(filter(_has_numbers, sheets))
    if len(sheets) != 1:
        raise InputError(f"{path} has the sheets {listing(book.sheet_names)}. Name one of them with --sheet")
    _require_values(path, book.sheet_names.index(sheets[0].name))
    above, _ = sheets[0].start or (0, 0)
    rows = sheets[0].to_python(preserve_errors=True)
    return [""] * above + [",".join(_text(cell, decimal) for cell in row) for row in rows]
