"""The named arrays of an .npz archive or a Zarr group: A and b, and what may lie beside them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem.formats.polytopes.arrays import from_arrays
from distmem.formats.polytopes.combine import with_rows
from distmem.formats.polytopes.other_fields import refuse_unread
from distmem.formats.sources import PolytopeSource


def check_members(members: Mapping[str, Any], label: str) -> None:
    missing = [name for name in "Ab" if name not in members]
    if missing:
        raise InputError(f"{label}: no array named {' or '.join(missing)}. Save A x <= b as arrays named A and b")


def with_other_members(
    source: PolytopeSource, members: Mapping[str, Any], load: Callable[[str], Any]
) -> PolytopeSource:
    """Add `equalities` and `S x = h` to the rows of A and b. Each member has a shape and a dtype, if it is an array."""
    read = {"A", "b", "equalities"} | ({"S", "h"} if {"S", "h"} <= set(members) else set())
    others = {name: member for name, member in members.items() if name not in read}
    refuse_unread(source.label, others, source.n_dims, [source.n_rows or 0], "A, b, equalities, S and h")
    if "equalities" in members:
        rows = _equality_rows(load("equalities"), source.n_rows or 0, source.label)
        source = replace(source, equalities=rows.copy)
    if "S" in read:
        return with_rows(source, from_arrays(load("S"), load("h"), f"{source.label}, S and h"))
    return source


def _equality_rows(stored: Any, n_rows: int, label: str) -> list[int]:
    """From row numbers, or from one flag for each row."""
    if len(stored.shape) > 1 or (stored.shape and stored.shape[0] > n_rows):
        raise InputError(f"{label}: equalities has shape {stored.shape}, but must list some of the {n_rows:,} rows")
    values = np.ravel(stored[...])
    if values.dtype.kind == "b" and len(values) == n_rows:
        values = np.flatnonzero(values)
    if values.size and values.dtype.kind not in "iu":
        raise InputError(f"{label}: equalities holds {values.dtype}, but must hold row numbers")
    rows = np.unique(values)
    if len(rows) < len(values) == n_rows and set(rows) <= {0, 1}:
        raise InputError(f"{label}: equalities could be flags or row numbers. Save flags as bool, or each number once")
    outside = rows[(rows < 0) | (rows >= n_rows)]
    if outside.size:
        raise InputError(f"{label}: equalities names row {outside[0]}, but rows are 0 to {n_rows - 1}")
    return [int(row) for row in rows]
