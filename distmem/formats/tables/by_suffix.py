"""Open a table in whichever format its suffix names."""

import os
from collections.abc import Collection
from dataclasses import replace
from functools import partial

from distmem._errors import InputError
from distmem.files.paths import absolute, is_url, suffix
from distmem.formats.sources import ReadOptions
from distmem.formats.tables.base import Table
from distmem.formats.tables.readers import workbook
from distmem.formats.tables.readers.delimited import TextTable
from distmem.formats.tables.readers.frames import Frame, FrameTable
from distmem.formats.tables.readers.npy import NpyTable
from distmem.formats.tables.readers.parquet import SUFFIXES, ParquetTable, parts_in
from distmem.formats.tables.readers.zarr_arrays import ZarrTable
from distmem.formats.text.lines import open_lines

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat", "")


def open_table(path: str | Frame, options: ReadOptions, names: Collection[str] = ()) -> Table:
    """`names` are columns that a header is expected to hold."""
    if isinstance(path, Frame):
        return FrameTable(path)
    kind = table_kind(path)
    where = (text.split("=")[0] for text in options.where or ())
    keys = (*(options.columns or ()), *(options.ignore or ()), *where, options.rhs, options.id_column)
    known = {*names, *(key for key in keys if key and not str(key).isdecimal())}  # digits are a column's number
    if kind in workbook.SUFFIXES:
        lines = workbook.sheet_lines(path, options.sheet, options.decimal or ".")
        return TextTable(path, lines.__iter__, replace(options, delimiter=","), known)
    if kind == ".zarr":
        return ZarrTable(path, options.ignore or ())
    if kind == ".npy":
        return NpyTable(path)
    if kind in SUFFIXES:
        return ParquetTable(path)
    if kind.removesuffix(".gz") in TEXT_SUFFIXES:
        return TextTable(path, partial(open_lines, absolute(path), options.encoding), options, known)
    raise InputError(
        f"{path}: cannot read a table from a {kind} file. "
        "Use .csv, .tsv or .txt (each may end in .gz), .xlsx, .parquet, .npy or .zarr"
    )


def table_kind(path: str) -> str:
    """Its suffix; or, for a folder of Zarr or of Parquet, the suffix that they usually have."""
    marks = (os.path.join(absolute(path), name) for name in ("zarr.json", ".zarray", ".zgroup"))
    is_zarr = ".zarr/" in path.lower() if is_url(path) else any(map(os.path.exists, marks))
    if is_zarr:
        return ".zarr"
    return suffix(path) or (".parquet" if parts_in(path) else "")
