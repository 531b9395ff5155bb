"""Writes results and points as they arrive, in the format that a path's suffix names.

A file appears whole or not at all.
"""

import gzip
import json
import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.files.atomic import replacing
from distmem.files.folder import Folder
from distmem.files.paths import suffix
from distmem.formats.tables.zarr_writer import check_replaceable, write_zarr_table
from distmem.formats.text.cells import escape, is_number, quote

Block = dict[str, Array | list[str]]  # consecutive rows of a table, as its columns by name

_SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet", ".npy", ".zarr")
_TEXT_CELLS = 1 << 17  # formatted at a time, since a cell as a Python string takes ten times the room
_POINT_VALUES = 1 << 21  # written at a time, which bounds the memory that a copy of them takes
_GZIP_LEVEL = 4  # a higher one gives smaller files, and takes longer

# From the .npy format. Version 1 states its header's length in two bytes, and version 2 in four.
_NPY_VERSION_1_HEADER = 65_000  # characters, which leaves room for the padding
_NPY_ALIGNMENT = 64  # bytes. The values begin at a multiple of it


def check_output(path: str | None, suffixes: tuple[str, ...] = _SUFFIXES) -> None:
    """Refuse, before any work is done, an output that could not be written."""
    if path is None:
        return
    kind = suffix(path)
    if kind not in suffixes:
        raise InputError(f"{path}: cannot tell the format from this name. End it in one of {', '.join(suffixes)}")
    output = Folder.at(path, "output")
    output.check_writable()
    if not output.local:
        return

    folder = os.path.dirname(output.url)
    if not os.path.isdir(folder):
        raise InputError(f"{path}: the folder {folder} does not exist. Create it first")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{path}: no permission to write in {folder}")
    if kind != ".zarr" and os.path.isdir(output.url):
        raise InputError(f"{path}: is a folder. Choose another name")


def write_table(
    path: str | None,
    blocks: Iterable[Block],
    n_rows: int | None = None,
    metadata: dict[str, Any] | None = None,
    dimension: str = "row",
) -> None:
    """Write one or more blocks of columns; as CSV to standard output if `path` is None.

    Zarr needs `n_rows`, and calls their axis `dimension`. Only Parquet keeps `metadata`.
    """
    check_output(path)
    if path is None:
        sys.stdout.flush()
        _write_text(_print, blocks, ",")
        sys.stdout.flush()
        return

    kind = suffix(path)
    if kind == ".zarr":
        if n_rows is None:
            raise InputError(f"{path}: this table cannot be written as Zarr. Use .csv, .tsv, .parquet or .npy")
        write_zarr_table(path, iter(blocks), n_rows, dimension)
        return

    with ExitStack() as stack:
        file = stack.enter_context(replacing(path))
        if kind == ".parquet":
            _write_parquet(file, blocks, metadata)
        elif kind == ".npy":
            _write_npy(file, blocks)
        else:
            if kind.endswith(".gz"):
                # No name and no time in the header, so equal results are equal files.
                file = stack.enter_context(gzip.GzipFile("", "wb", compresslevel=_GZIP_LEVEL, fileobj=file, mtime=0))
            delimiter = "\t" if ".tsv" in kind else ","
            _write_text(lambda text: file.write(text.encode()), blocks, delimiter)


def check_whole_table(path: str | None) -> None:
    """Refuse an output that `write_whole_table` or `write_points` could not write, or must not replace."""
    check_output(path)
    if path is not None and suffix(path) == ".zarr":
        check_replaceable(path)


def joined_tables(tables: Sequence[Block]) -> dict[str, Any]:
    """Put tables with the same columns one after another. A column is a list of text, or an array of numbers."""
    joined: dict[str, Any] = {}
    for name, first in tables[0].items():
        pieces: list[Any] = [table[name] for table in tables]
        joined[name] = (
            [cell for piece in pieces for cell in piece] if isinstance(first, list) else np.concatenate(pieces)
        )
    return joined


def write_whole_table(path: str | None, table: Block) -> None:
    """Write a table that is all in memory. Unlike a batch's results, it cannot be resumed."""
    write_table(path, [table], _length(table))


def write_points(
    path: str | None, blocks: Iterable[Array], shape: tuple[int, int], names: Sequence[str] | None
) -> None:
    """Write points as they come, so that `open_points` reads them back. `shape` is that of all the blocks together."""
    check_whole_table(path)
    count, n_dims = shape
    names = names or [f"x{column}" for column in range(n_dims)]
    if path is not None and suffix(path) == ".npy":
        with replacing(path) as file:
            np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
            for block in blocks:
                file.write(np.asarray(block, "<f8").tobytes())
        return

    if len(set(names)) != n_dims or len(names) != n_dims:
        raise InputError(f"{n_dims} columns need as many different names, not {len(set(names))}. Write .npy")
    pieces = _point_pieces(blocks, n_dims) if count else [np.empty(shape)]  # even no points need their header
    tables = (dict(zip(names, piece.T, strict=True)) for piece in pieces)
    write_table(path, tables, count, dimension="point")


def _point_pieces(blocks: Iterable[Array], n_dims: int) -> Iterator[Array]:
    """Yield the points as float64, in pieces of at most about `_POINT_VALUES` values."""
    step = max(1, _POINT_VALUES // n_dims)
    for block in blocks:
        for start in range(0, len(block), step):
            yield np.asarray(block[start : start + step], np.float64)


def _print(text: str) -> None:
    """Write to standard output in UTF-8 and with LF whatever the locale, as in a file."""
    if hasattr(sys.stdout, "buffer"):
        sys.stdout.buffer.write(text.encode())
    else:
        sys.stdout.write(text)


def _is_text(column: Array | list[str]) -> bool:
    return isinstance(column, list) or column.dtype.kind in "UOT"


def _length(block: Block) -> int:
    """Return the number of rows in a block, whose columns must agree on it."""
    (length,) = {len(column) for column in block.values()}
    return length


def _write_text(write: Callable[[str], object], blocks: Iterable[Block], delimiter: str) -> None:
    """Pass a header and then the rows to `write`, as delimited text."""
    names = None
    for block in blocks:
        if names is None:
            names = list(block)
            write(delimiter.join(_header_cells(names)) + "\n")
        step = max(1, _TEXT_CELLS // len(names))
        for start in range(0, _length(block), step):
            columns = [_as_cells(block[name][start : start + step]) for name in names]
            lines = map(delimiter.join, zip(*columns, strict=True))
            write("\n".join(lines) + "\n")


def _header_cells(names: list[str]) -> list[str]:
    """Return the cells of a header. If a name is a number, such as 2030, all are quoted, so as not to pass for data."""
    cells = [escape(name) for name in names]
    if any(map(is_number, names)):
        return [cell if cell.startswith('"') else quote(cell) for cell in cells]
    return cells


def _as_cells(column: Array | list[str]) -> Iterable[str]:
    """Return a column's values as the cells of a text file. Numbers keep all their digits."""
    if isinstance(column, list) or _is_text(column):
        return [escape(str(text)) for text in column]
    if column.dtype.kind == "b":
        return np.where(column, "true", "false").tolist()
    return map(repr, column.tolist())


def _write_parquet(file: Any, blocks: Iterable[Block], metadata: dict[str, Any] | None) -> None:
    import pyarrow as arrow
    from pyarrow import parquet

    def for_arrow(column: Any) -> Any:
        return arrow.array(map(str, column), arrow.string()) if _is_text(column) else column

    tables = (arrow.table({name: for_arrow(column) for name, column in block.items()}) for block in blocks)
    first = next(tables)
    schema = first.schema
    if metadata is not None:
        schema = schema.with_metadata({"distmem": json.dumps(metadata, default=_for_json)})

    with parquet.ParquetWriter(file, schema) as writer:
        for table in chain([first], tables):
            if len(table):
                writer.write_table(table.cast(schema))


def _for_json(value: Any) -> Any:
    """Return a stand-in for a value that JSON has no type for."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _as_records(block: Block) -> Array:
    """Return a block as a structured array, with a field for each column."""
    columns = {
        name: np.array(list(column), dtype=str) if _is_text(column) else np.asarray(column)
        for name, column in block.items()
    }
    return np.rec.fromarrays(list(columns.values()), [(name, column.dtype) for name, column in columns.items()])


def _write_npy(file: Any, blocks: Iterable[Block]) -> None:
    """Write one structured array.

    The header states the number of rows and the longest text, so the rows wait beside the file until the end.
    """
    with tempfile.TemporaryFile(dir=os.path.dirname(file.name)) as spool:
        dtypes = []
        lengths = []
        for records in map(_as_records, blocks):
            spool.write(records.tobytes())
            dtypes.append(records.dtype)
            lengths.append(len(records))

        common_dtype = reduce(np.promote_types, dtypes)
        file.write(_npy_header(common_dtype, sum(lengths)))
        spool.seek(0)
        for dtype, length in zip(dtypes, lengths, strict=True):
            records = np.frombuffer(spool.read(dtype.itemsize * length), dtype)
            file.write(records.astype(common_dtype, copy=False).tobytes())


def _npy_header(dtype: np.dtype[Any], n_rows: int) -> bytes:
    """Return all that a .npy file has before the values of a 1-d array."""
    # Escapes keep names in any script within ASCII, which every version of the format takes.
    text = ascii({"descr": dtype.descr, "fortran_order": False, "shape": (n_rows,)})
    version = 1 if len(text) < _NPY_VERSION_1_HEADER else 2
    magic = np.lib.format.magic(version, 0)
    length_bytes = 2 if version == 1 else 4

    unpadded = len(magic) + length_bytes + len(text) + len("\n")
    text += " " * (-unpadded % _NPY_ALIGNMENT) + "\n"
    return magic + len(text).to_bytes(length_bytes, "little") + text.encode()
