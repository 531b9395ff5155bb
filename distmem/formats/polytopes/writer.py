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

_BLOCK_VALUES = 1 << 20
_TEXT_BLOCK_VALUES = 1 << 16  # each one becomes a Python object
_MARK = "distmem_output"  # an attribute of the groups written here: only those are ever replaced


def check_polytope_output(path: str | None) -> None:
    """Refuse, before any work is done, a path that could not be written."""
    check_output(path, (".npz", ".zarr", ".ine", ".csv"))
    if path is not None and suffix(path) == ".zarr":
        check_replaceable(path, lambda attributes: {"polytope": ["A", "b", "equalities", "rows"]}[attributes[_MARK]])


def write_polytope(path: str, source: PolytopeSource) -> None:
    """Write .npz, .zarr, .ine or .csv, as the suffix says. Nothing appears until it is complete.

    The source must know its number of rows. CSV has no equalities.
    The first two keep the user's numbers for the rows, as `rows`, where those are not their places.
    """
    path = os.fsdecode(path)
    if suffix(path) == ".zarr":
        return _write_group(path, source)
    check_polytope_output(path)
    with replacing(path) as file:
        {".npz": _write_npz, ".ine": _write_ine, ".csv": _write_csv}[suffix(path)](file, source)


def _row_lists(source: PolytopeSource) -> dict[str, Array]:
    rows = source.equalities()
    lists = {"equalities": np.array(rows, np.int64)} if rows else {}
    return lists if source.numbering is None else lists | {"rows": source.numbering.numbers}


def _blocks(source: PolytopeSource, n_values: int) -> Iterator[SourceBlock]:
    return source.blocks(max(1, n_values // source.n_dims))


def _write_npz(file: Any, source: PolytopeSource) -> None:
    def begin(archive: zipfile.ZipFile, name: str, shape: tuple[int, ...]) -> Any:
        member = archive.open(f"{name}.npy", "w", force_zip64=True)
        np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": shape})
        return member

    # A zip file takes one member at a time, so b waits on disk.
    with zipfile.ZipFile(file, "w") as archive, tempfile.TemporaryFile(prefix="distmem-") as waiting:
        with begin(archive, "A", (int(source.n_rows or 0), int(source.n_dims))) as member:
            for block in _blocks(source, _BLOCK_VALUES):
                member.write(block.A.astype("<f8", copy=False).tobytes())
                waiting.write(block.b.astype("<f8", copy=False).tobytes())
        with begin(archive, "b", (int(source.n_rows or 0),)) as member:
            waiting.seek(0)
            shutil.copyfileobj(waiting, member)
        for name, rows in _row_lists(source).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, rows)


def _text(rows: Array, separator: str) -> bytes:
    # repr is the shortest text that reads back exactly.
    text = "".join(separator.join(map(repr, row)) + "\n" for row in rows.tolist())
    return text.replace(".0" + separator, separator).replace(".0\n", "\n").encode()


def _write_cdd(file: Any, heading: str, n_rows: int, n_dims: int, parts: Iterable[Array]) -> None:
    file.write(f"{heading}\nbegin\n{n_rows} {n_dims + 1} real\n".encode())
    file.writelines(_text(rows, " ") for rows in parts)
    file.write(b"end\n")


def _write_ine(file: Any, source: PolytopeSource) -> None:
    rows = [str(row + 1) for row in source.equalities()]
    heading = f"H-representation\nlinearity {len(rows)} {' '.join(rows)}" if rows else "H-representation"
    parts = (np.column_stack([block.b, 0.0 - block.A]) for block in _blocks(source, _TEXT_BLOCK_VALUES))
    _write_cdd(file, heading, source.n_rows or 0, source.n_dims, parts)


def write_ext(path: str, points: Array) -> None:
    parts = np.array_split(points, points.size // _TEXT_BLOCK_VALUES + 1)
    rows = (np.column_stack([np.ones(len(some)), some]) for some in parts)
    with replacing(path) as file:
        _write_cdd(file, "V-representation", len(points), points.shape[1], rows)


def _write_csv(file: Any, source: PolytopeSource) -> None:
    file.write(("".join(f"x{axis}," for axis in range(source.n_dims)) + "b\n").encode())
    file.writelines(_text(np.column_stack(block[:2]), ",") for block in _blocks(source, _TEXT_BLOCK_VALUES))


def _write_group(path: str, source: PolytopeSource) -> None:
    height = max(1, _BLOCK_VALUES // source.n_dims)
    blocks = source.blocks(height) if source.n_rows else [SourceBlock(np.empty((0, source.n_dims)), np.empty(0))]
    with new_group(path, {_MARK: "polytope"}, check_polytope_output) as group:
        write_arrays(group, ["A", "b"], (block[:2] for block in blocks), source.n_rows or 0, "row", height)
        for name, rows in _row_lists(source).items():
            write_arrays(group, [name], [[rows]], len(rows), "row" if name == "rows" else "equality")
