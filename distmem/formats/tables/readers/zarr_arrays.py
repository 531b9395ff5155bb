"""Reads a Zarr array, or a group of arrays, as a table."""

import math
from collections.abc import Collection, Sequence
from typing import Any

from distmem._errors import InputError
from distmem._types import Array
from distmem.files.paths import absolute
from distmem.formats.coded import Coded
from distmem.formats.names import LISTED_NAMES, listing
from distmem.formats.sources import check_table_size
from distmem.formats.tables.base import REAL_KINDS, Table, TablePiece, of_matrix, stacked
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

POINTS_ATTRIBUTE = "distmem_points"  # of a group that distmem wrote: {"columns": names, "arrays": their keys}


def _holds_numbers(array: Any) -> bool:
    """Tell whether an array holds real numbers that do not stand for times."""
    return array.dtype.kind in REAL_KINDS and not counts_time(array.attrs)


class ZarrTable(Table):
    """A table that is one Zarr array, a group with one 2-d array, or a group with a 1-d array for each column.

    `ignored` is what the user gave to --ignore, which may allow missing chunks.
    """

    is_ranged = True

    def __init__(self, path: str, ignored: Collection[str]) -> None:
        import zarr

        self.label = path
        self._path = absolute(path)
        self._matrix_key: str | None = None  # of the array that holds the first columns. It is empty for the root
        self._column_keys: dict[int, str] = {}  # of the columns that are arrays of their own
        root = open_node(path)
        with reading(path):
            if isinstance(root, zarr.Array):
                self._set_matrix("", root)
            else:
                self._set_group(root)

            keys = list(self._column_keys.values())
            if self._matrix_key is not None:
                keys.append(self._matrix_key)
            for key in keys:
                # Zarr writes no chunk for an array of zeros, such as an origin or a first hour.
                check_chunks(member(root, key), f"{path}/{key}", ignored, may_have_none=True)
        check_table_size(path, self.n_rows or 0, self.width)

    def _set_group(self, root: Any) -> None:
        """Take the table's columns from a group's arrays."""
        members = {key: member(root, key) for key in array_keys(root)}
        arrays = {key: array for key, array in members.items() if array is not None and array.ndim}
        matrices = sorted(key for key, array in arrays.items() if array.ndim > 1)
        if len(matrices) > 1 or not arrays:
            raise InputError(
                f"{self.label}: expected one 2-d array, or a 1-d array for each column, but found "
                f"{listing(matrices) or 'no arrays'}. Give the path of one array, as in {self.label}/NAME"
            )

        if matrices:
            self._set_labelled_matrix(root, arrays, matrices[0])
        else:
            self._set_columns(arrays, root.attrs.get(POINTS_ATTRIBUTE))
        self.text = tuple(column for column, key in self._column_keys.items() if not _holds_numbers(arrays[key]))
        if not matrices and POINTS_ATTRIBUTE not in root.attrs:
            self._infer_index_and_order(arrays)

    def _set_matrix(self, key: str, array: Any) -> None:
        """Take the table's columns from one array of one or two axes."""
        if array.ndim not in (1, 2):
            raise InputError(f"{self.label}: has shape {array.shape}, but a table has one or two axes")
        if array.dtype.kind not in REAL_KINDS:
            raise InputError(f"{self.label}: holds {array.dtype} values, not real numbers")
        self._matrix_key = key
        self.n_rows = array.shape[0]
        self.width = math.prod(array.shape[1:])
        self.is_vector = array.ndim == 1

    def _set_labelled_matrix(self, root: Any, arrays: dict[str, Any], key: str) -> None:
        """Take the table's columns from a group's 2-d array. xarray's labels for its rows become a last column."""
        matrix = arrays[key]
        self._set_matrix(key, matrix)
        self.names = axis_labels(root, matrix, 1, self.label)

        row_axis = dimensions(matrix)[0]
        if row_axis in arrays and arrays[row_axis].shape == matrix.shape[:1]:
            column_names = self.names or map(str, range(self.width))
            self.names = (*column_names, row_axis)
            self._column_keys = {self.width: row_axis}
            self.index = (self.width,)
            self.width += 1

    def _set_columns(self, arrays: dict[str, Any], layout: Any) -> None:
        """Take a column from each 1-d array. `layout` is the group's POINTS_ATTRIBUTE, or None."""
        keys = layout["arrays"] if layout else sorted(arrays, key=lambda key: (len(key), key))  # x2 before x10
        lost = [key for key in keys if key not in arrays]
        if lost:
            raise InputError(f"{self.label}: the array {listing(lost)} is missing. Write it again")
        if len({arrays[key].shape for key in keys}) > 1:
            lengths = ", ".join(f"{key} has {arrays[key].shape[0]:,}" for key in keys[:LISTED_NAMES])
            raise InputError(f"{self.label}: its arrays differ in length: {lengths}")

        self._column_keys = dict(enumerate(keys))
        self.names = tuple(layout["columns"] if layout else keys)
        self.n_rows = arrays[keys[0]].shape[0]
        self.width = len(keys)

    def _infer_index_and_order(self, arrays: dict[str, Any]) -> None:
        """Find the index of a group that distmem did not write, and whether its columns have an order.

        An array that is named as its axis is an index. The others have an order only if named as x1, x2, ... are.
        """
        self.index = tuple(column for column, key in self._column_keys.items() if dimensions(arrays[key]) == (key,))
        number_keys = [key for column, key in self._column_keys.items() if column not in self.index + self.text]
        self.ordered = len({key.rstrip("0123456789") for key in number_keys}) <= 1

    def _read_range(self, numbers: Sequence[int], others: Sequence[int], start: int, stop: int) -> TablePiece:
        wanted = dict.fromkeys([*numbers, *others])
        with reading(self.label):
            root = open_node(self._path)
            arrays = {
                column: member(root, self._column_keys[column]) for column in wanted if column in self._column_keys
            }
            columns = {column: self._read_array(array, start, stop) for column, array in arrays.items()}
            if self._matrix_key is not None and len(columns) < len(wanted):
                matrix = self._read_array(member(root, self._matrix_key), start, stop).reshape(stop - start, -1)
                if not columns:
                    return of_matrix(matrix, numbers, others)
                columns |= dict(enumerate(matrix.T))

        cells = [self._as_cells(column, columns[column], arrays.get(column)) for column in others]
        values = stacked((columns[column] for column in numbers), stop - start, len(numbers))
        return TablePiece(values, cells)

    def _as_cells(self, column: int, values: Array, array: Any) -> Coded:
        """Return a column's values as they are, or as times if it has an `array` of its own that counts time."""
        cells = Coded.of(values)
        if array is None or not counts_time(array.attrs):
            return cells
        return cells._replace(values=from_counts(cells.values, array.attrs, f"{self.label}, {self.describe(column)}"))

    def _read_array(self, array: Any, start: int, stop: int) -> Array:
        rows = Values(array, self.label)[start:stop]
        if len(rows) != stop - start:
            raise InputError(f"{self.label}: became shorter while it was being read")
        return rows
