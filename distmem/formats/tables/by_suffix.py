"""Opens a table in whichever format its suffix names."""

import os
from collections.abc import Collection
from dataclasses import replace
from functools import partial

from distmem._errors import InputError
from distmem.files.paths import absolute, is_url, suffix
from distmem.formats.sources import ReadOptions
from distmem.formats.tables.base import Table
from distmem.formats.tables.readers import parquet, workbook
from distmem.formats.tables.readers.delimited import TextTable
from distmem.formats.tables.readers.frames import Frame, FrameTable
from distmem.formats.tables.readers.npy import NpyTable
from distmem.formats.tables.readers.zarr_arrays import ZarrTable
from distmem.formats.text.lines import open_lines

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat", "")
_ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")  # the files that mark a folder as Zarr


def open_table(path: str | Frame, options: ReadOptions, names: Collection[str] = ()) -> Table:
    """Open a file or a frame as a table. `names` are those that a text table's header is expected to hold."""
    if isinstance(path, Frame):
        return FrameTable(path)

    kind = table_kind(path)
    known = {*names, *_names_in(options)}
    if kind in workbook.SUFFIXES:
        lines = workbook.sheet_lines(path, options.sheet, options.decimal or ".")
        return TextTable(path, lines.__iter__, replace(options, delimiter=","), known)
    if kind == ".zarr":
        return ZarrTable(path, options.ignore or ())
    if kind == ".npy":
        return NpyTable(path)
    if kind in parquet.SUFFIXES:
        return parquet.ParquetTable(path)
    if kind.removesuffix(".gz") in TEXT_SUFFIXES:
        return TextTable(path, partial(open_lines, absolute(path), options.encoding), options, known)
    raise InputError(
        f"{path}: cannot read a table from a {kind} file. "
        "Use .csv, .tsv or .txt (each may end in .gz), .xlsx, .parquet, .npy or .zarr"
    )


def _names_in(options: ReadOptions) -> list[str]:
    """Return the columns' names that the options mention. Digits are no name, but a column's number."""
    filtered = (condition.split("=")[0] for condition in options.where or ())
    keys = (*(options.columns or ()), *(options.ignore or ()), *filtered, options.rhs, *options.id_columns)
    names = [str(key) for key in keys if key]
    names += [part.strip() for name in names if "," in name for part in name.split(",")]
    return [name for name in names if not name.isdecimal()]


def _is_zarr(path: str) -> bool:
    if is_url(path):
        return ".zarr/" in path.lower()
    return any(os.path.exists(os.path.join(absolute(path), name)) for name in _ZARR_METADATA)


def table_kind(path: str) -> str:
    """Return a table's suffix; or, for a folder of Zarr or of Parquet, the suffix that such a folder usually has."""
    if _is_zarr(path):
        return ".zarr"
    kind = suffix(path)
    if not kind and parquet.parts_in(path):
        return ".parquet"
    return kind
