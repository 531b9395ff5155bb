"""Points in memory whose columns have labels: pandas, xarray, Arrow and the like."""

import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.names import counts_up, is_shuffled_count, listing, match_names, numbered_order
from distmem.formats.tables.base import REAL_KINDS
from distmem.formats.tables.totals import AS_POINT, LAST_ROWS, find_summary

_REMEDY = "Rename them, or pass .to_numpy() to go by position"


def is_pandas(values: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(values, pandas.DataFrame | pandas.Series)


def by_number(labels: Sequence[str], where: str) -> list[int]:
    """The place of each coordinate of a polytope that has no names, and so numbers them."""
    if (order := numbered_order(labels)) is not None:
        return order
    parts = [re.fullmatch(r"(\D*)(\d{1,9})", label) for label in labels]
    numbers = [int(part[2]) for part in parts if part]
    if len(numbers) == len(labels) and len({part[1] for part in parts if part}) == 1 and numbers != sorted(numbers):
        warnings.warn(
            f"{where}: {listing(labels)} are taken in that order, since the polytope does not name its coordinates. "
            "Sort them if it has another",
            stacklevel=2,
        )
    return list(range(len(labels)))


def _places(keys: Sequence[Any], names: Sequence[str] | None, where: str) -> list[int]:
    own = [str(key) for key in keys]
    if not names:
        return by_number(own, where)
    # Integers in order are positions left over from an array, unless they are the polytope's names.
    numbered = counts_up(own) or (all(isinstance(key, int | np.integer) for key in keys) and keys == sorted(keys))
    if numbered and not set(names) <= set(own) and not is_shuffled_count(names):
        return list(range(len(own)))
    return match_names(own, names, where, _REMEDY)


def column_order(values: Any, names: Sequence[str] | None) -> list[int] | None:
    """For other labelled arrays than pandas': the place of each coordinate on the last axis, if the labels tell."""
    if hasattr(type(values), "data_vars"):
        raise InputError(
            f"an xarray {type(values).__name__} is no array of points: pass a DataArray with the coordinates on its "
            "last axis, or a Dataset's .to_dataframe()"
        )
    if getattr(values, "dims", None) and hasattr(values, "indexes"):  # xarray
        keys = values.indexes.get(values.dims[-1])
    else:
        keys = getattr(values, "column_names", getattr(values, "columns", None))
    if keys is None:
        return None
    own, where = [str(key) for key in keys], f"the {type(values).__name__}"
    if names and not {name.casefold() for name in names} & {label.casefold() for label in own}:
        names = None  # the labels are of something else
    return _places(list(keys), names, where)


def check_paired(origins: Any, directions: Any) -> None:
    """Rays pair by position, so two frames must not have the same rows in different orders."""
    if all(is_pandas(part) and part.ndim == 2 for part in (origins, directions)):
        left, right = origins.index, directions.index
        if len(left) == len(right) and not left.equals(right) and left.is_unique and left.isin(right).all():
            raise InputError(
                "origins and directions have the same index in different orders. Pass directions.loc[origins.index] "
                "to pair rows by label, or directions.reset_index(drop=True) and origins likewise to pair by position"
            )


def frame_values(frame: Any, names: tuple[str, ...] | None) -> Array:
    """The float64 coordinates in a pandas DataFrame, (count, d), or in a Series, which is one point, (d,)."""
    one_point = frame.ndim == 1
    label = "the Series" if one_point else "the DataFrame"
    keys = list(frame.index if one_point else frame.columns)
    positions = _places(keys, names, label)
    values = np.empty((1 if one_point else len(frame), len(positions)))
    for target, position in enumerate(positions):
        cells = frame.iloc[position : position + 1] if one_point else frame.iloc[:, position]
        values[:, target] = _frame_column(cells, f"{label}: {str(keys[position])!r}")
    if one_point:
        return values[0]
    others = sorted(set(range(len(keys))) - set(positions))
    last = frame.iloc[-LAST_ROWS:, others].itertuples(name=None) if others else zip(frame.index[-LAST_ROWS:])
    if found := find_summary([" ".join(map(str, cells)) for cells in last], lambda: [values]):
        warnings.warn(AS_POINT.format(label, found), stacklevel=2)
    return values


def _frame_column(cells: Any, place: str) -> Array:
    cells = cells.infer_objects()
    # NumPy's NaN is a value. The NA of pandas' own types is an empty cell.
    if not (isinstance(cells.dtype, np.dtype) and cells.dtype.kind == "f") and cells.isna().any():
        row = cells.index[cells.isna().to_numpy().argmax()]
        raise InputError(f"{place} has no value at index {row}. Fill it in, or drop the row")
    if len(cells) and cells.dtype.kind not in REAL_KINDS:
        from decimal import Decimal
        from numbers import Real

        if not all(isinstance(cell, Real | Decimal) for cell in cells):
            raise InputError(
                f"{place} holds {cells.dtype} values, not real numbers. Pass only the coordinates' columns"
            )
    return np.asarray(cells.to_numpy(dtype=np.float64))
