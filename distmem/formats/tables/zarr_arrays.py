"""Read a Zarr array, or a group of arrays, as a table."""

import base64
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.files.paths import absolute, is_http, is_url, zarr_store
from distmem.formats.names import is_shuffled_count, listing
from distmem.formats.sources import PointBlock, check_table_size
from distmem.formats.tables.base import REAL_KINDS, Selection, Table, as_text, clip, select

POINTS_ATTRIBUTE = "distmem_points"  # of a group of points: {"columns": names, "arrays": their keys}
MAX_CHUNK_BYTES = 1 << 32

# Codecs that build Python objects. Unpickling runs code.
_OBJECT_CODECS = re.compile("pickle|msgpack|json", re.IGNORECASE)


class ZarrTable(Table):
    """One array, a group with one 2-d array, or a group with a 1-d array for each column."""

    def __init__(self, path: str) -> None:
        import zarr

        self.label, self._path = path, absolute(path)
        self._matrix = ""  # the key of the one array, unless there is one for each column
        self._keys: tuple[str, ...] = ()
        if not is_url(path) and not os.path.exists(self._path):
            raise InputError(f"{path}: no such file or folder")
        with self._reading():
            root = self._open()
            if isinstance(root, zarr.Array):
                self._describe_matrix(self._checked(root))
                return
            arrays = {key: self._checked(array) for key, array in root.arrays() if array.ndim}
            matrices = sorted(key for key, array in arrays.items() if array.ndim > 1)
            if len(matrices) > 1 or not arrays:
                raise InputError(
                    f"{path}: expected one 2-d array, or a 1-d array for each column, but found "
                    f"{listing(matrices) or 'no arrays'}. Give the path of one array, as in {path}/NAME"
                )
            if matrices:
                self._matrix = matrices[0]
                self._describe_matrix(arrays[self._matrix])
                coordinate = arrays.get(_dimensions(arrays[self._matrix])[-1])
                if coordinate is not None and coordinate.shape == (self.width,):
                    names = tuple(as_text(coordinate[:]))
                    self.names = names if coordinate.dtype.kind in "UTS" or is_shuffled_count(names) else None
            else:
                self._describe_columns(arrays, root.attrs.get(POINTS_ATTRIBUTE))

    def _describe_matrix(self, array: Any) -> None:
        if array.ndim not in (1, 2):
            raise InputError(f"{self.label}: has shape {array.shape}, but a table has one or two axes")
        if array.dtype.kind not in REAL_KINDS:
            raise InputError(f"{self.label}: holds {array.dtype} values, not real numbers")
        self.n_rows, self.width = array.shape[0], math.prod(array.shape[1:])
        self.is_vector = array.ndim == 1
        check_table_size(self.label, self.n_rows, self.width)

    def _describe_columns(self, arrays: dict[str, Any], written: Any) -> None:
        if written is not None:
            self._keys, self.names = tuple(written["arrays"]), tuple(written["columns"])
            if lost := [key for key in self._keys if key not in arrays]:
                raise InputError(f"{self.label}: the array {listing(lost)} is missing. Write it again")
        else:
            # x2 comes before x10.
            self._keys = self.names = tuple(sorted(arrays, key=lambda key: (len(key), key)))
        columns = [arrays[key] for key in self._keys]
        if len({array.shape for array in columns}) > 1:
            lengths = ", ".join(f"{key} has {arrays[key].shape[0]:,}" for key in self._keys[:8])
            raise InputError(f"{self.label}: its arrays differ in length: {lengths}")
        self.n_rows, self.width = columns[0].shape[0], len(columns)
        check_table_size(self.label, self.n_rows, self.width)
        self.text = tuple(i for i, array in enumerate(columns) if array.dtype.kind not in REAL_KINDS)
        if written is None:
            self.index = tuple(i for i, key in enumerate(self._keys) if _dimensions(arrays[key]) == (key,))
            keys = [key for i, key in enumerate(self._keys) if i not in self.index and i not in self.text]
            self.ordered = len({key.rstrip("0123456789") for key in keys}) <= 1

    def read(self, selection: Selection, start: int, stop: int) -> PointBlock:
        start, stop = clip(start, stop, self.n_rows)
        with self._reading():
            root = self._open()
            if not self._keys:
                rows = self._rows(root[self._matrix] if self._matrix else root, start, stop)
                return select(rows.reshape(stop - start, self.width), selection)
            values = np.empty((stop - start, len(selection.numbers)))
            for position, column in enumerate(selection.numbers):
                values[:, position] = self._rows(root[self._keys[column]], start, stop)
            if selection.labels is None:
                return PointBlock(values)
            return PointBlock(values, as_text(self._checked(root[self._keys[selection.labels]])[start:stop]))

    def _rows(self, array: Any, start: int, stop: int) -> Array:
        rows = np.asarray(self._checked(array)[start:stop])
        if len(rows) != stop - start:
            raise InputError(f"{self.label}: became shorter while it was being read")
        if "scale_factor" in array.attrs or "add_offset" in array.attrs:
            raise InputError(
                f"{self.label}: its values are packed with scale_factor or add_offset. "
                "Save them unpacked: dataset.drop_encoding().to_zarr(...)"
            )
        for marker in _missing_markers(array):
            if len(missing := np.argwhere(rows == marker)):
                raise InputError(
                    f"{self.label}, row {start + missing[0][0]} (counting from 0): {marker} marks a "
                    "missing value. Fill it in, or drop the row"
                )
        return rows

    def _open(self) -> Any:
        import zarr

        try:
            return zarr.open_array(zarr_store(self._path), mode="r")
        except (FileNotFoundError, ValueError) as error:
            # Consolidated metadata can be stale, but plain HTTP has no other way to list a group.
            consolidated = None if is_http(self._path) else False
            try:
                return zarr.open_group(zarr_store(self._path), mode="r", use_consolidated=consolidated)
            except (FileNotFoundError, ValueError):
                raise error from None

    def _checked(self, array: Any) -> Any:
        metadata = array.metadata.to_dict()
        codecs = repr([metadata.get(key) for key in ("codecs", "filters", "compressor")])
        if _OBJECT_CODECS.search(codecs) or array.dtype.kind == "O":
            raise InputError(
                f"{self.label}: holds pickled or other Python objects, which are never loaded. Save numbers instead"
            )
        if math.prod(array.chunks) * array.dtype.itemsize > MAX_CHUNK_BYTES:
            raise InputError(
                f"{self.label}: declares chunks of shape {array.chunks}, above the limit of "
                f"{MAX_CHUNK_BYTES >> 30} GiB each. Save it with smaller chunks"
            )
        return array

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each codec and each store has exceptions of its own
            if "pickle" in str(error).lower():
                raise InputError(f"{self.label}: holds pickled objects, which are never loaded") from error
            raise InputError(f"{self.label}: not a readable Zarr array or group: {error}") from error


def _dimensions(array: Any) -> tuple[str, ...]:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names or ("",))


def _missing_markers(array: Any) -> list[float]:
    """The numbers that stand for no value, by xarray's conventions."""
    markers = [array.attrs.get("missing_value"), array.attrs.get("_FillValue")]
    if isinstance(markers[1], str) and array.dtype.kind == "f":
        markers[1] = float(np.frombuffer(base64.b64decode(markers[1]), "<f8")[0])
    return [marker for marker in markers if isinstance(marker, int | float) and not math.isnan(marker)]
