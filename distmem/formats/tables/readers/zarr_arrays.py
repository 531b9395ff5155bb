"""Read a Zarr array, or a group of arrays, as a table."""

import math
from collections.abc import Collection, Sequence
from typing import Any

from distmem._errors import InputError
from distmem._types import Array
from distmem.files.paths import absolute
from distmem.formats.coded import Coded
from distmem.formats.names import listing
from distmem.formats.sources import check_table_size
from distmem.formats.tables.base import REAL_KINDS, Rows, Table, of_matrix, stacked
from distmem.formats.tables.moments import counts_time, from_counts
from distmem.formats.tables.readers.zarr_values import (
    Values,
    array_keys,
    axis_labels,
    check_chunks,
    dimensions,
    member,
    open_node,
    reading,
)

POINTS_ATTRIBUTE = "distmem_points"  # of a group of points: {"columns": names, "arrays": their keys}


class ZarrTable(Table):
    """One array, a group with one 2-d array, or a group with a 1-d array for each column."""

    is_ranged = True

    def __init__(self, path: str, ignored: Collection[str]) -> None:
        import zarr

        self.label = path
        self._path = absolute(path)
        self._matrix: str | None = None  # its key, which is empty for the root
        self._keys: dict[int, str] = {}  # of the columns that are arrays of their own
        root = open_node(path)
        with reading(path):
            if isinstance(root, zarr.Array):
                self._describe_matrix("", root)
            else:
                self._describe_group(root)
            # Zarr writes no chunk for an array of zeros, such as an origin or a first hour.
            for key in [*self._keys.values(), *([] if self._matrix is None else [self._matrix])]:
                check_chunks(member(root, key), f"{path}/{key}", ignored, may_have_none=True)
        check_table_size(path, self.n_rows or 0, self.width)

    def _describe_group(self, root: Any) -> None:
        found = {key: member(root, key) for key in array_keys(root)}
        arrays = {key: array for key, array in found.items() if array is not None and array.ndim}
        matrices = sorted(key for key, array in arrays.items() if array.ndim > 1)
        if len(matrices) > 1 or not arrays:
            raise InputError(
                f"{self.label}: expected one 2-d array, or a 1-d array for each column, but found "
                f"{listing(matrices) or 'no arrays'}. Give the path of one array, as in {self.label}/NAME"
            )
        if matrices:
            matrix = arrays[matrices[0]]
            self._describe_matrix(matrices[0], matrix)
            self.names = axis_labels(root, matrix, 1, self.label)
            of_rows = dimensions(matrix)[0]
            if of_rows in arrays and arrays[of_rows].shape == matrix.shape[:1]:  # xarray's labels for the rows
                self.names = (*(self.names or map(str, range(self.width))), of_rows)
                self._keys = {self.width: of_rows}
                self.index = (self.width,)
                self.width += 1
        else:
            self._describe_columns(arrays, root.attrs.get(POINTS_ATTRIBUTE))
        columns = ((column, arrays[key]) for column, key in self._keys.items())
        self.text = tuple(k for k, array in columns if array.dtype.kind not in REAL_KINDS or counts_time(array.attrs))
        if not matrices and POINTS_ATTRIBUTE not in root.attrs:
            self.index = tuple(column for column, key in self._keys.items() if dimensions(arrays[key]) == (key,))
            keys = [key for column, key in self._keys.items() if column not in self.index + self.text]
            self.ordered = len({key.rstrip("0123456789") for key in keys}) <= 1

    def _describe_matrix(self, key: str, array: Any) -> None:
        if array.ndim not in (1, 2):
            raise InputError(f"{self.label}: has shape {array.shape}, but a table has one or two axes")
        if array.dtype.kind not in REAL_KINDS:
            raise InputError(f"{self.label}: holds {array.dtype} values, not real numbers")
        self._matrix = key
        self.n_rows = array.shape[0]
        self.width = math.prod(array.shape[1:])
        self.is_vector = array.ndim == 1

    def _describe_columns(self, arrays: dict[str, Any], written: Any) -> None:
        keys = written["arrays"] if written else sorted(arrays, key=lambda key: (len(key), key))  # x2 before x10
        lost = [key for key in keys if key not in arrays]
        if lost:
            raise InputError(f"{self.label}: the array {listing(lost)} is missing. Write it again")
        if len({arrays[key].shape for key in keys}) > 1:
            lengths = ", ".join(f"{key} has {arrays[key].shape[0]:,}" for key in keys[:8])
            raise InputError(f"{self.label}: its arrays differ in length: {lengths}")
        self._keys = dict(enumerate(keys))
        self.names = tuple(written["columns"] if written else keys)
        self.n_rows = arrays[keys[0]].shape[0]
        self.width = len(keys)

    def _range(self, numbers: Sequence[int], others: Sequence[int], start: int, stop: int) -> Rows:
        with reading(self.label):
            root = open_node(self._path)
            arrays = {k: member(root, self._keys[k]) for k in (*numbers, *others) if k in self._keys}
            columns = {k: self._values(array, start, stop) for k, array in arrays.items()}
            if self._matrix is not None and len(columns) < len({*numbers, *others}):
                matrix = self._values(member(root, self._matrix), start, stop)
                matrix = matrix.reshape(stop - start, -1)
                if not columns:
                    return of_matrix(matrix, numbers, others)
                columns |= dict(enumerate(matrix.T))
        cells = [Coded.of(columns[k]) for k in others]
        for place, column in enumerate(others):
            if column in arrays and counts_time(arrays[column].attrs):
                times = from_counts(cells[place].values, arrays[column].attrs, f"{self.label}, {self.describe(column)}")
                cells[place] = cells[place]._replace(values=times)
        return Rows(stacked((columns[k] for k in numbers), stop - start, len(numbers)), cells)

    def _values(self, array: Any, start: int, stop: int) -> Array:
        rows = Values(array, self.label)[start:stop]
        if len(rows) != stop - start:
            raise InputError(f"{self.label}: became shorter while it was being read")
        return rows
