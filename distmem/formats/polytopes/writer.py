"""Write a polytope a block at a time. Every value reads back as the same float64."""

import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from distmem._types import Array
from distmem.files.atomic import replacing
from distmem.files.paths import suffix
from distmem.formats.sources import PolytopeSource, SourceBlock
from distmem.formats.tables.writer import check_output
from distmem.formats.tables.zarr_writer import check_replaceable, new_group, write_arrays

_BLOCK_VALUES = 1 << 20  # that are written at a time: 8 MiB, which is also the size of a Zarr chunk
TEXT_BLOCK_VALUES = 1 << 16  # fewer for text, where each value becomes a Python object
_MARK = "distmem_output"  # an attribute of the groups written here: only those are ever replaced
_ARRAYS_BY_MARK = {"polytope": ["A", "b", "equalities", "rows"]}  # what a group with that mark may hold


def check_polytope_output(path: str | None) -> None:
    """Refuse, before any work is done, a path that could not be written."""
    check_output(path, (".npz", ".zarr", ".ine", ".csv"))
    if path is not None and suffix(path) == ".zarr":
        check_replaceable(path, lambda attributes: _ARRAYS_BY_MARK[attributes[_MARK]])


def write_polytope(path: str, source: PolytopeSource) -> None:
    """Write .npz, .zarr, .ine or .csv, as the suffix says. Nothing appears until it is complete.

    The source must know its number of rows. CSV has no equalities.
    The first two keep the user's numbers for the rows, as `rows`, where those are not their places.
    """
    path = os.fsdecode(path)
    if suffix(path) == ".zarr":
        _write_zarr(path, source)
        return
    check_polytope_output(path)
    write = {".npz": _write_npz, ".ine": _write_ine, ".csv": _write_csv}[suffix(path)]
    with replacing(path) as file:
        write(file, source)


def _row_lists(source: PolytopeSource) -> dict[str, Array]:
    """The arrays to save beside A and b, by name: the equalities' places and the rows' numbers, where there are any."""
    lists = {}
    equalities = source.equalities()
    if equalities:
        lists["equalities"] = np.array(equalities, np.int64)
    if source.numbering is not None:
        lists["rows"] = source.numbering.numbers
    return lists


def _block_rows(source: PolytopeSource, n_values: int) -> int:
    """The number of rows in a block of about this many values."""
    return max(1, n_values // source.n_dims)


def _text_blocks(source: PolytopeSource) -> Iterator[SourceBlock]:
    return source.blocks(_block_rows(source, TEXT_BLOCK_VALUES))


def _write_zarr(path: str, source: PolytopeSource) -> None:
    block_rows = _block_rows(source, _BLOCK_VALUES)
    no_rows = SourceBlock(np.empty((0, source.n_dims)), np.empty(0))
    blocks = source.blocks(block_rows) if source.n_rows else [no_rows]
    with new_group(path, {_MARK: "polytope"}, check_polytope_output) as group:
        write_arrays(group, ["A", "b"], ((block.A, block.b) for block in blocks), source.n_rows or 0, "row", block_rows)
        for name, rows in _row_lists(source).items():
            axis = "row" if name == "rows" else "equality"
            write_arrays(group, [name], [[rows]], len(rows), axis)


def _begin_member(archive: zipfile.ZipFile, name: str, shape: tuple[int, ...]) -> Any:
    """Start an array of float64 in an .npz archive, and return the open member, for its values to be written to."""
    member = archive.open(f"{name}.npy", "w", force_zip64=True)
    np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return member


def _write_npz(file: Any, source: PolytopeSource) -> None:
    n_rows = int(source.n_rows or 0)
    # A zip file takes one member at a time, so b waits on disk.
    with zipfile.ZipFile(file, "w") as archive, tempfile.TemporaryFile(prefix="distmem-") as waiting_b:
        with _begin_member(archive, "A", (n_rows, int(source.n_dims))) as member:
            for block in source.blocks(_block_rows(source, _BLOCK_VALUES)):
                member.write(block.A.astype("<f8", copy=False).tobytes())
                waiting_b.write(block.b.astype("<f8", copy=False).tobytes())

        with _begin_member(archive, "b", (n_rows,)) as member:
            waiting_b.seek(0)
            shutil.copyfileobj(waiting_b, member)

        for name, rows in _row_lists(source).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, rows)


def _as_lines(rows: Array, separator: str) -> bytes:
    """Format a matrix as a line for each row, with no ".0" after whole numbers."""
    # repr is the shortest text that reads back exactly.
    text = "".join(separator.join(map(repr, row)) + "\n" for row in rows.tolist())
    return text.replace(".0" + separator, separator).replace(".0\n", "\n").encode()


def write_cdd(file: Any, heading: str, n_rows: int, n_dims: int, blocks: Iterable[Array]) -> None:
    """Write a file for cddlib or lrs: the heading, and then a matrix of `n_dims + 1` columns, a block at a time."""
    file.write(f"{heading}\nbegin\n{n_rows} {n_dims + 1} real\n".encode())
    file.writelines(_as_lines(rows, " ") for rows in blocks)
    file.write(b"end\n")


def _write_ine(file: Any, source: PolytopeSource) -> None:
    heading = "H-representation"
    equalities = [str(row + 1) for row in source.equalities()]  # cddlib counts from 1
    if equalities:
        heading += f"\nlinearity {len(equalities)} {' '.join(equalities)}"
    blocks = (np.column_stack([block.b, 0.0 - block.A]) for block in _text_blocks(source))
    write_cdd(file, heading, source.n_rows or 0, source.n_dims, blocks)


def _write_csv(file: Any, source: PolytopeSource) -> None:
    header = "".join(f"x{axis}," for axis in range(source.n_dims)) + "b\n"
    file.write(header.encode())
    file.writelines(_as_lines(np.column_stack([block.A, block.b]), ",") for block in _text_blocks(source))
