"""Tables in memory whose columns have labels. Whichever library one comes from, `as_frame` makes it a `Frame`."""

import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coded import Coded
from distmem.formats.names import counts_up
from distmem.formats.tables.base import REAL_KINDS
from distmem.formats.tables.parquet import pandas_index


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
        shape, keys = (*self.shape[:-1], len(kept)), [self.keys[place] for place in kept]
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
    index, table = table[row_labels[0]].to_list() if row_labels else None, table.drop(row_labels)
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
