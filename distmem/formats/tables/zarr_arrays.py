"""Read a Zarr array, or a group of arrays, as a table."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.files.paths import absolute, is_url
from distmem.formats.names import listing
from distmem.formats.sources import MAX_DIMS, PointBlock, check_table_size
from distmem.formats.tables.base import REAL_KINDS, Selection, Table, as_text, clip, select
from distmem.formats.tables.zarr_values import Values, array_keys, axis_labels, checked, dimensions, member, open_node

POINTS_ATTRIBUTE = "distmem_points"  # of a group of points: {"columns": names, "arrays": their keys}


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
            root = open_node(self._path)
            if isinstance(root, zarr.Array):
                self._describe_matrix(checked(root, path))
                return
            found = {key: member(root, key) for key in array_keys(root)}
            arrays = {key: checked(array, path) for key, array in found.items() if array is not None and array.ndim}
            matrices = sorted(key for key, array in arrays.items() if array.ndim > 1)
            if len(matrices) > 1 or not arrays:
                raise InputError(
                    f"{path}: expected one 2-d array, or a 1-d array for each column, but found "
                    f"{listing(matrices) or 'no arrays'}. Give the path of one array, as in {path}/NAME"
                )
            if matrices:
                self._matrix = matrices[0]
                self._describe_matrix(arrays[self._matrix])
                if (matrix := arrays[self._matrix]).ndim == 2:
                    self.names = axis_labels(root, matrix, 1, path)
                    self.row_names = axis_labels(root, matrix, 0, path) if matrix.shape[0] <= MAX_DIMS else None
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
            self.index = tuple(i for i, key in enumerate(self._keys) if dimensions(arrays[key]) == (key,))
            keys = [key for i, key in enumerate(self._keys) if i not in self.index and i not in self.text]
            self.ordered = len({key.rstrip("0123456789") for key in keys}) <= 1

    def read(self, selection: Selection, start: int, stop: int) -> PointBlock:
        start, stop = clip(start, stop, self.n_rows)
        with self._reading():
            root = open_node(self._path)
            if not self._keys:
                rows = self._rows(member(root, self._matrix) if self._matrix else root, start, stop)
                return select(rows.reshape(stop - start, self.width), selection)
            values = np.empty((stop - start, len(selection.numbers)))
            for position, column in enumerate(selection.numbers):
                values[:, position] = self._rows(member(root, self._keys[column]), start, stop)
            if selection.labels is None:
                return PointBlock(values)
            labels = checked(member(root, self._keys[selection.labels]), self.label)
            return PointBlock(values, as_text(labels[start:stop]))

    def _rows(self, array: Any, start: int, stop: int) -> Array:
        rows = Values(array, self.label)[start:stop]
        if len(rows) != stop - start:
            raise InputError(f"{self.label}: became shorter while it was being read")
        return rows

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
