"""Write results and points as they arrive. A file appears whole or not at all."""

import gzip
import json
import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Sequence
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

Block = dict[str, Array | list[str]]

_SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet", ".npy", ".zarr")
_TEXT_CELLS = 1 << 17  # formatted at a time, since a cell as a Python string takes ten times the room
_POINT_VALUES = 1 << 21


def check_output(path: str | None, suffixes: tuple[str, ...] = _SUFFIXES) -> None:
    """Refuse, before any work is done, an output that could not be written."""
    if path is None:
        return
    kind = suffix(path)
    if kind not in suffixes:
        raise InputError(f"{path}: cannot tell the format from this name. End it in one of {', '.join(suffixes)}")
    place = Folder.at(path, "output")
    place.check_writable()
    if not place.local:
        return
    name = place.url
    folder = os.path.dirname(name)
    if not os.path.isdir(folder):
        raise InputError(f"{path}: the folder {folder} does not exist. Create it first")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{path}: no permission to write in {folder}")
    if kind != ".zarr" and os.path.isdir(name):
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
        return write_zarr_table(path, iter(blocks), n_rows, dimension)
    with ExitStack() as stack:
        file = stack.enter_context(replacing(path))
        if kind == ".parquet":
            _write_parquet(file, blocks, metadata)
        elif kind == ".npy":
            _write_npy(file, blocks)
        else:
            if kind.endswith(".gz"):
                # No name and no time in the header, so equal results are equal files.
                file = stack.enter_context(gzip.GzipFile("", "wb", compresslevel=4, fileobj=file, mtime=0))
            _write_text(lambda text: file.write(text.encode()), blocks, "\t" if ".tsv" in kind else ",")


def check_whole_table(path: str | None) -> None:
    """As `check_output`, for `write_whole_table` and `write_points`."""
    check_output(path)
    if path is not None and suffix(path) == ".zarr":
        check_replaceable(path)


def write_whole_table(path: str | None, table: Block) -> None:
    """A table that is no batch's, and so cannot be resumed."""
    write_table(path, [table], _length(table))


def write_points(
    path: str | None, blocks: Iterable[Array], shape: tuple[int, int], names: Sequence[str] | None
) -> None:
    """Write points as they come, so that `open_points` reads them back."""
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
    step = max(1, _POINT_VALUES // n_dims)
    parts = (np.asarray(block[i : i + step], np.float64) for block in blocks for i in range(0, len(block), step))
    tables = (dict(zip(names, part.T, strict=True)) for part in (parts if count else [np.empty(shape)]))
    write_table(path, tables, count, dimension="point")


def _print(text: str) -> object:
    """UTF-8 and LF whatever the locale, as in a file."""
    return sys.stdout.buffer.write(text.encode()) if hasattr(sys.stdout, "buffer") else sys.stdout.write(text)


def _is_text(column: Array | list[str]) -> bool:
    return isinstance(column, list) or column.dtype.kind in "UOT"


def _length(block: Block) -> int:
    (length,) = {len(column) for column in block.values()}
    return length


def _write_text(write: Callable[[str], object], blocks: Iterable[Block], delimiter: str) -> None:
    names = None
    for block in blocks:
        if names is None:
            names = list(block)
            # Quoted, names such as 2030 are not read back as a row of data.
            numeric = any(map(is_number, names))
            cells = [escape(name) for name in names]
            write(delimiter.join(quote(c) if numeric and c[0] != '"' else c for c in cells) + "\n")
        step = max(1, _TEXT_CELLS // len(names))
        for start in range(0, _length(block), step):
            columns = [_format(block[name][start : start + step]) for name in names]
            write("\n".join(map(delimiter.join, zip(*columns, strict=True))) + "\n")


def _format(column: Array | list[str]) -> Iterable[str]:
    if isinstance(column, list) or _is_text(column):
        return [escape(str(text)) for text in column]
    if column.dtype.kind == "b":
        return np.where(column, "true", "false").tolist()
    return map(repr, column.tolist())


def _write_parquet(file: Any, blocks: Iterable[Block], metadata: dict[str, Any] | None) -> None:
    import pyarrow as arrow
    from pyarrow import parquet

    def array(column: Any) -> Any:
        return arrow.array(map(str, column), arrow.string()) if _is_text(column) else column

    tables = (arrow.table({name: array(column) for name, column in block.items()}) for block in blocks)
    first = next(tables)
    schema = first.schema
    if metadata is not None:
        schema = schema.with_metadata({"distmem": json.dumps(metadata, default=_plain)})
    with parquet.ParquetWriter(file, schema) as writer:
        for table in chain([first], tables):
            if len(table):
                writer.write_table(table.cast(schema))


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _records(block: Block) -> Array:
    columns = {name: np.array(list(c), dtype=str) if _is_text(c) else np.asarray(c) for name, c in block.items()}
    return np.rec.fromarrays(list(columns.values()), [(name, column.dtype) for name, column in columns.items()])


def _write_npy(file: Any, blocks: Iterable[Block]) -> None:
    """The header states the number of rows and the longest text, so the rows wait beside the file until the end."""
    with tempfile.TemporaryFile(dir=os.path.dirname(file.name)) as spool:
        parts = []
        for part in map(_records, blocks):
            spool.write(part.tobytes())
            parts.append((part.dtype, len(part)))
        dtype = reduce(np.promote_types, (own for own, _ in parts))
        file.write(_npy_header(dtype, sum(count for _, count in parts)))
        spool.seek(0)
        for own, count in parts:
            file.write(np.frombuffer(spool.read(own.itemsize * count), own).astype(dtype, copy=False).tobytes())


def _npy_header(dtype: np.dtype[Any], n_rows: int) -> bytes:
    # Escapes keep names in any script within ASCII, which every version of the format takes.
    text = ascii({"descr": dtype.descr, "fortran_order": False, "shape": (n_rows,)})
    version, size = (1, 2) if len(text) < 65_000 else (2, 4)
    text += " " * (-(8 + size + len(text) + 1) % 64) + "\n"
    return b"\x93NUMPY" + bytes([version, 0]) + len(text).to_bytes(size, "little") + text.encode()
