"""Reads tables in memory whose columns have labels.

Whichever library such a table comes from, `as_frame` makes it a `Frame`, and `FrameTable` offers that as a `Table`.
"""

import math
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coded import Coded
from distmem.formats.names import counts_up
from distmem.formats.sources import parsing
from distmem.formats.tables.base import (
    EMPTY,
    NOT_A_NUMBER,
    REAL_KINDS,
    Selection,
    Table,
    TablePiece,
    of_matrix,
    stacked,
)
from distmem.formats.tables.readers.parquet import pandas_index

ALL_ROWS = slice(0, None)  # older versions of Narwhals refuse a slice with neither end


@dataclass(frozen=True)
class Frame:
    """A labelled table in memory, seen in the same way whichever library holds it."""

    label: str  # for messages
    shape: tuple[int, ...]  # the columns are on the last axis, which is the only one of a Series
    keys: Any  # the columns' labels; None for an axis without any
    column: Callable[[int], Array]  # gives the column at a place, with None for an empty cell
    index: Any = None  # the rows' labels
    array: Any = None  # all the columns, where they are one array of numbers, which may be lazy
    native: Callable[[int, slice], Any] | None = None  # gives rows of a column in its library's type, which keeps zones

    @property
    def names(self) -> list[str] | None:
        """The columns' labels, or None if they are only the positions that a library gives an array's columns."""
        if self.keys is None:
            return None
        names = [str(key) for key in self.keys]
        numbers = [name.removeprefix("column_") for name in names]
        are_positions = counts_up(numbers) or (numbers != names and counts_up(numbers, first=1))
        return None if are_positions else names

    def without(self, places: Collection[int]) -> "Frame":
        """Return the same frame without the columns at these places."""
        kept = [place for place in range(self.shape[-1]) if place not in places]
        return Frame(
            label=self.label,
            shape=(*self.shape[:-1], len(kept)),
            keys=[self.keys[place] for place in kept],
            column=lambda place: self.column(kept[place]),
            index=self.index,
        )

    def coded(self, place: int, rows: slice = ALL_ROWS) -> Coded:
        """Return these rows of the column at a place, with their values as they are."""
        return Coded.of(self.native(place, rows) if self.native else np.ravel(self.column(place))[rows])


def is_instance(values: Any, module: str, *classes: str) -> bool:
    """Tell whether `values` is of one of a module's classes, without importing the module.

    Whoever holds such an object has imported its module already.
    """
    types = (getattr(sys.modules.get(module), name, None) for name in classes)
    return isinstance(values, tuple(filter(None, types)))


def of_array(label: str, array: Any, keys: Any = None, index: Any = None) -> Frame:
    """Return a frame whose columns lie on an array's last axis. `keys` label the columns, and `index` the rows."""
    return Frame(
        label=label,
        shape=array.shape,
        keys=keys,
        column=lambda place: np.asarray(array[..., place]),
        index=index,
        array=array if array.dtype.kind in REAL_KINDS else None,
    )


def _of_mapping(label: str, columns: Mapping[Any, Any]) -> Frame:
    """Return a frame of columns by name. A single value stands for a whole column."""
    try:
        arrays = np.broadcast_arrays(*columns.values())
    except ValueError:
        raise InputError(f"{label}: its columns differ in length") from None
    column_shape = arrays[0].shape if arrays else ()
    return Frame(label=label, shape=(*column_shape, len(arrays)), keys=list(columns), column=arrays.__getitem__)


def _narwhals_column(table: Any, place: int) -> Array:
    """Return a column of a Narwhals frame as an array, with None for an empty cell."""
    series = table[:, place]
    dtype = getattr(series.to_native(), "dtype", None)
    is_numpy_float = isinstance(dtype, np.dtype) and dtype.kind == "f"  # whose NaN is a value, and no empty cell
    if is_numpy_float or not series.null_count():
        return np.asarray(series.to_numpy())
    cells = np.fromiter(series.to_list(), object)
    cells[series.is_null().to_numpy()] = None
    return cells


def _through_narwhals(label: str, values: Any) -> Frame | None:
    """Return a frame of any library's table that Narwhals knows, or None if it does not know this one."""
    import narwhals.stable.v1 as nw

    table = nw.from_native(values, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if not isinstance(table, nw.DataFrame):
        return None

    declared_index = pandas_index(values.schema) if is_instance(values, "pyarrow", "Table") else []
    index_columns = [name for name in table.columns if name in declared_index]
    index = table[index_columns[0]].to_list() if index_columns else None
    table = table.drop(index_columns)
    return Frame(
        label=label,
        shape=table.shape,
        keys=table.columns,
        column=partial(_narwhals_column, table),
        index=index,
        native=lambda place, rows: table[:, place][rows].to_native(),
    )


def _of_pandas(label: str, values: Any) -> Frame | None:
    """Return a frame of a pandas DataFrame, or of a Series, which is one row."""
    if values.ndim == 1:
        return of_array(label, values.infer_objects().to_numpy(), keys=values.index)
    if all(dtype == np.float64 for dtype in values.dtypes):
        return of_array(label, np.asarray(values), keys=values.columns, index=values.index)

    # Only pandas allows labels that repeat, or that are no text. So Narwhals is shown the columns' positions.
    positions = [str(place) for place in range(values.shape[1])]
    frame = _through_narwhals(label, values.infer_objects().set_axis(positions, axis=1))
    if frame is None:
        return None
    return replace(frame, keys=values.columns, index=values.index)


def _of_data_array(label: str, values: Any, is_last: Callable[[Any, Any], bool] | None) -> Frame:
    """Return a frame of an xarray DataArray, with the columns on the axis that `is_last` picks, or else the last."""
    if is_last is not None:
        picked = [name for name in values.dims if is_last(name, values.indexes.get(name))]
        if picked:
            values = values.transpose(..., picked[-1])
    index = values.indexes.get(values.dims[0]) if values.ndim == 2 else None
    return of_array(label, values, keys=values.indexes.get(values.dims[-1]), index=index)


def _of_other_table(label: str, values: Any) -> Frame | None:
    """Return a frame of a table of Arrow, Polars or the like, or None for what is no table."""
    if is_instance(values, "pyarrow", "RecordBatch", "RecordBatchReader"):
        values = sys.modules["pyarrow"].table(values)
    has_columns = hasattr(type(values), "columns")
    if not has_columns and not hasattr(type(values), "__arrow_c_stream__"):
        return None
    try:
        frame = _through_narwhals(label, values)
    except ValueError as error:
        raise InputError(f"{label} cannot be read: {error}") from error
    if frame is None and has_columns:
        raise InputError(f"{label} has labels that cannot be read: pass a pandas, Polars or Arrow table, or an array")
    return frame


def as_frame(values: Any, is_last: Callable[[Any, Any], bool] | None = None) -> Frame | None:
    """Return a user's table as a frame, or None if it has no labels, as a plain array has none.

    A DataArray's axes have no order, so `is_last(name, labels)` tells whether an axis is that of the columns.
    """
    label = f"the {type(values).__name__}"
    if isinstance(values, Frame):
        return values
    if isinstance(values, np.ndarray | np.void):
        fields = values.dtype.names
        return _of_mapping(label, {name: values[name] for name in fields}) if fields else None
    if is_instance(values, "xarray", "Dataset", "DataTree"):
        raise InputError(
            f"an xarray {type(values).__name__} is no array: pass a DataArray, or a Dataset's .to_dataframe()"
        )
    if is_instance(values, "xarray", "DataArray") and values.ndim:
        return _of_data_array(label, values, is_last)
    if is_instance(values, "dask.dataframe", "DataFrame", "Series"):
        values = values.compute()
    if is_instance(values, "pandas", "DataFrame", "Series"):
        return _of_pandas(label, values)
    if isinstance(values, Mapping) and not hasattr(values, "tocsr"):  # SciPy's DOK matrix is a mapping too
        return _of_mapping(label, values)
    return _of_other_table(label, values)


class _NumberColumn(NamedTuple):
    """One of a frame's columns, read as numbers."""

    values: Array  # with nan for a cell that gave no number
    gaps: Array | None  # for each value: 0, EMPTY or NOT_A_NUMBER. None if the column's type is numeric

    @classmethod
    def of(cls, cells: Array) -> "_NumberColumn":
        """Read a 1-d array of any type."""
        if cells.dtype.kind in REAL_KINDS:
            return cls(cells, None)
        if cells.dtype.kind != "O":
            return cls(np.full(len(cells), np.nan), np.full(len(cells), NOT_A_NUMBER))
        is_number = [isinstance(cell, Real | Decimal | np.bool_) for cell in cells]
        is_empty = [cell is None for cell in cells]
        gaps = np.select([is_number, is_empty], [0, EMPTY], NOT_A_NUMBER)
        return cls(np.where(is_number, cells, np.nan).astype(np.float64), gaps)


class FrameTable(Table):
    """A frame, offered as a table in a file is.

    The levels of its index count as its last columns. Where it has more than two axes, all but the last are its rows.
    """

    is_typed = False
    lacks_value = "has no value"

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self._frame_width = frame.shape[-1]  # without the index
        self._number_columns: dict[int, _NumberColumn] = {}  # those that have been read
        levels = [] if frame.index is None else getattr(frame.index, "names", [None])
        level_names = ["" if level is None else str(level) for level in levels]
        column_names = frame.names or [str(place) for place in range(self._frame_width)]

        self.label = frame.label
        self.names = (*column_names, *level_names)
        self.has_labels = frame.keys is not None and [str(key) for key in frame.keys] == column_names
        self.n_rows = math.prod(frame.shape[:-1])
        self.width = len(self.names)
        self.index = tuple(range(self._frame_width, self.width))
        self.index_is_positions = levels == [None] and np.asarray(frame.index[:1]).dtype.kind in "iu"

    def remedy(self, cell: str) -> str:
        """Return the advice for a cell that is no number."""
        return "Correct it, or pass only the coordinates' columns"

    def _index_level(self, column: int) -> Any:
        """Return the level of the frame's index that counts as this column."""
        index = self._frame.index
        return index.get_level_values(column - self._frame_width) if len(self.index) > 1 else index

    def _as_numbers(self, column: int) -> _NumberColumn:
        if column not in self._number_columns:
            cells = self._index_level(column) if column in self.index else self._frame.column(column)
            with parsing(f"{self.label}: {self.describe(column)}", "Scale it down", OverflowError):
                self._number_columns[column] = _NumberColumn.of(np.ravel(cells))
        return self._number_columns[column]

    def _as_cells(self, column: int, span: slice) -> Coded:
        if column in self.index:
            return Coded.of(self._index_level(column)[span])
        return self._frame.coded(column, span)

    def _read_range(self, numbers: Sequence[int], others: Sequence[int], start: int, stop: int) -> TablePiece:
        span = slice(start, stop)
        cells = [self._as_cells(column, span) for column in others]
        if self._frame.array is not None and numbers and max(numbers) < self._frame_width:
            matrix = np.asarray(self._frame.array).reshape(-1, self._frame_width)
            return of_matrix(matrix[span], numbers, ())._replace(cells=cells)

        columns = list(map(self._as_numbers, numbers))
        n_rows = stop - start
        values = stacked((column.values[span] for column in columns), n_rows, len(columns))
        if all(column.gaps is None for column in columns):
            return TablePiece(values, cells)
        gap_columns = (0 if column.gaps is None else column.gaps[span] for column in columns)
        return TablePiece(values, cells, stacked(gap_columns, n_rows, len(columns), np.int8))


def numbers_of(frame: Frame) -> Any:
    """Return all of a frame's values as one array, and refuse any that is no real number. A lazy array stays lazy."""
    if frame.array is not None:
        return frame.array
    table = FrameTable(frame)
    columns = range(frame.shape[-1])
    for column in columns:
        first_cell = next(frame.column(column).flat, None)
        if isinstance(first_cell, str):
            raise InputError(f"{frame.label}: {table.describe(column)} holds str values. {table.remedy(first_cell)}")
    return Selection(table, columns).read(0, table.n_rows).values.reshape(frame.shape)
