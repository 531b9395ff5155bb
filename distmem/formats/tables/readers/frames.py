"""Tables in memory whose columns have labels. Whichever library one comes from, `as_frame` makes it a `Frame`."""

import math
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coded import Coded
from distmem.formats.names import counts_up
from distmem.formats.sources import parsing
from distmem.formats.tables.base import EMPTY, NOT_A_NUMBER, REAL_KINDS, Rows, Selection, Table, of_matrix, stacked
from distmem.formats.tables.readers.parquet import pandas_index


@dataclass(frozen=True)
class Frame:
    label: str  # for messages
    shape: tuple[int, ...]  # the columns are on the last axis, which is the only one of a Series
    keys: Any  # the columns' labels; None for an axis without any
    column: Callable[[int], Array]  # with None for an empty cell
    index: Any = None  # the rows' labels
    array: Any = None  # all the columns, where they are one array of numbers, which may be lazy
    native: Callable[[int, slice], Any] | None = None  # rows of a column in its library's type, which keeps zones

    @property
    def names(self) -> list[str] | None:
        """The columns' labels, unless they are only the positions that a library gives an array's columns."""
        if self.keys is None:
            return None
        names = [str(key) for key in self.keys]
        plain = [name.removeprefix("column_") for name in names]
        return None if counts_up(plain) or (plain != names and counts_up(plain, 1)) else names

    def without(self, places: Collection[int]) -> "Frame":
        kept = [place for place in range(self.shape[-1]) if place not in places]
        shape = (*self.shape[:-1], len(kept))
        keys = [self.keys[place] for place in kept]
        return Frame(self.label, shape, keys, lambda place: self.column(kept[place]), self.index)

    def coded(self, place: int, rows: slice = np.s_[:]) -> Coded:
        return Coded.of(self.native(place, rows) if self.native else np.ravel(self.column(place))[rows])


def is_instance(values: Any, module: str, *classes: str) -> bool:
    """Whoever holds such an object has imported its module."""
    found = (getattr(sys.modules.get(module), name, None) for name in classes)
    return isinstance(values, tuple(filter(None, found)))


def of_array(label: str, array: Any, keys: Any = None, index: Any = None) -> Frame:
    numeric = array if array.dtype.kind in REAL_KINDS else None
    return Frame(label, array.shape, keys, lambda place: np.asarray(array[..., place]), index, numeric)


def _of_mapping(label: str, columns: Mapping[Any, Any]) -> Frame:
    try:
        arrays = np.broadcast_arrays(*columns.values())
    except ValueError:
        raise InputError(f"{label}: its columns differ in length") from None
    return Frame(label, (*(arrays[0].shape if arrays else ()), len(arrays)), list(columns), arrays.__getitem__)


def _cells(table: Any, place: int) -> Array:
    series = table[:, place]
    native = getattr(series.to_native(), "dtype", None)
    if (isinstance(native, np.dtype) and native.kind == "f") or not series.null_count():  # NumPy's NaN is a value
        return np.asarray(series.to_numpy())
    cells = np.fromiter(series.to_list(), object)
    cells[series.is_null().to_numpy()] = None
    return cells


def _of_table(label: str, values: Any) -> Frame | None:
    import narwhals.stable.v1 as nw

    table = nw.from_native(values, pass_through=True)
    table = table.collect() if isinstance(table, nw.LazyFrame) else table
    if not isinstance(table, nw.DataFrame):
        return None
    row_labels = pandas_index(values.schema) if is_instance(values, "pyarrow", "Table") else []
    row_labels = [name for name in table.columns if name in row_labels]
    index = table[row_labels[0]].to_list() if row_labels else None
    table = table.drop(row_labels)
    frame = Frame(label, table.shape, table.columns, partial(_cells, table), index)
    return replace(frame, native=lambda place, rows: table[:, place][rows].to_native())


def _of_pandas(label: str, values: Any) -> Frame | None:
    if values.ndim == 1:
        return of_array(label, values.infer_objects().to_numpy(), values.index)
    if all(kind == np.float64 for kind in values.dtypes):
        return of_array(label, np.asarray(values), values.columns, values.index)
    # Only pandas allows labels that repeat, or that are no text.
    frame = _of_table(label, values.infer_objects().set_axis(list(map(str, range(values.shape[1]))), axis=1))
    return frame and replace(frame, keys=values.columns, index=values.index)


def as_frame(values: Any, is_last: Callable[[Any, Any], bool] | None = None) -> Frame | None:
    """None for what has no labels. A DataArray's axes have no order: `is_last(name, labels)` finds the columns'."""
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
        last = [name for name in values.dims if is_last and is_last(name, values.indexes.get(name))]
        values = values.transpose(..., last[-1]) if last else values
        index = values.indexes.get(values.dims[0]) if values.ndim == 2 else None
        return of_array(label, values, values.indexes.get(values.dims[-1]), index)
    if is_instance(values, "dask.dataframe", "DataFrame", "Series"):
        values = values.compute()
    if is_instance(values, "pandas", "DataFrame", "Series"):
        return _of_pandas(label, values)
    if isinstance(values, Mapping) and not hasattr(values, "tocsr"):
        return _of_mapping(label, values)
    if is_instance(values, "pyarrow", "RecordBatch", "RecordBatchReader"):
        values = sys.modules["pyarrow"].table(values)
    if not hasattr(type(values), "columns") and not hasattr(type(values), "__arrow_c_stream__"):
        return None
    try:
        frame = _of_table(label, values)
    except ValueError as error:
        raise InputError(f"{label} cannot be read: {error}") from error
    if frame is None and hasattr(type(values), "columns"):
        raise InputError(f"{label} has labels that cannot be read: pass a pandas, Polars or Arrow table, or an array")
    return frame


def _as_numbers(cells: Array) -> tuple[Array, Array | None]:
    """A column's values and gaps, as `Rows` has them."""
    if cells.dtype.kind in REAL_KINDS:
        return cells, None
    if cells.dtype.kind != "O":
        return np.full(len(cells), np.nan), np.full(len(cells), NOT_A_NUMBER)
    is_number = [isinstance(cell, Real | Decimal | np.bool_) for cell in cells]
    gaps = np.select([is_number, [cell is None for cell in cells]], [0, EMPTY], NOT_A_NUMBER)
    return np.where(is_number, cells, np.nan).astype(np.float64), gaps


class FrameTable(Table):
    """A frame, offered as a table in a file is.

    The levels of its index count as columns. Where it has more than two axes, all but the last are its rows.
    """

    is_typed = False
    lacks_value = "has no value"

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self._n_own = frame.shape[-1]
        self._read: dict[int, tuple[Array, Array | None]] = {}
        levels = [] if frame.index is None else getattr(frame.index, "names", [None])
        own = frame.names or map(str, range(self._n_own))
        self.label = frame.label
        self.names = (*own, *("" if name is None else str(name) for name in levels))
        self.n_rows = math.prod(frame.shape[:-1])
        self.width = len(self.names)
        self.index = tuple(range(self._n_own, self.width))
        self.index_is_positions = levels == [None] and np.asarray(frame.index[:1]).dtype.kind in "iu"

    def remedy(self, cell: str) -> str:
        return "Correct it, or pass only the coordinates' columns"

    def _level(self, column: int) -> Array:
        index = self._frame.index
        return index.get_level_values(column - self._n_own) if len(self.index) > 1 else index  # type: ignore[no-any-return]

    def _numbers(self, column: int) -> tuple[Array, Array | None]:
        if column not in self._read:
            cells = self._level(column) if column in self.index else self._frame.column(column)
            with parsing(f"{self.label}: {self.describe(column)}", "Scale it down", OverflowError):
                self._read[column] = _as_numbers(np.ravel(cells))
        return self._read[column]

    def _range(self, numbers: Sequence[int], others: Sequence[int], start: int, stop: int) -> Rows:
        span = np.s_[start:stop]
        cells = [Coded.of(self._level(k)[span]) if k in self.index else self._frame.coded(k, span) for k in others]
        if self._frame.array is not None and numbers and max(numbers) < self._n_own:
            matrix = np.asarray(self._frame.array).reshape(-1, self._n_own)
            return of_matrix(matrix[span], numbers, ())._replace(cells=cells)
        columns = list(map(self._numbers, numbers))
        shape = stop - start, len(numbers)
        rows = Rows(stacked((values[span] for values, _ in columns), *shape), cells)
        if all(gaps is None for _, gaps in columns):
            return rows
        return rows._replace(gaps=stacked((0 if gaps is None else gaps[span] for _, gaps in columns), *shape, np.int8))


def numbers_of(frame: Frame) -> Any:
    """All of a frame's values, which must be real numbers. A lazy array stays so."""
    if frame.array is not None:
        return frame.array
    table = FrameTable(frame)
    for place in range(frame.shape[-1]):
        if any(isinstance(cell, str) for cell in frame.column(place).flat[:1]):
            raise InputError(f"{frame.label}: {table.describe(place)} holds str values. {table.remedy('')}")
    return Selection(table, range(frame.shape[-1])).read(0, table.n_rows).values.reshape(frame.shape)
