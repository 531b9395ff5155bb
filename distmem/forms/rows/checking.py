"""Refusing rows that cannot be indexed, in words that say where they are."""

from collections.abc import Sequence

import numpy as np

from distmem._errors import InputError, NotFiniteError
from distmem._types import Array
from distmem.formats.polytopes.dask_arrays import DaskSource
from distmem.formats.sources import PolytopeSource


def check_rows(A: Array, b: Array, first: int, label: str) -> None:
    """Refuse NaN anywhere, and infinite coefficients. `first` is the place of these rows in the source."""
    if np.isfinite(A).all() and not np.isnan(b).any():
        return
    row = int((~np.isfinite(A).all(axis=1) | np.isnan(b)).argmax())
    columns = np.flatnonzero(~np.isfinite(A[row]))
    column = int(columns[0]) if len(columns) else None
    value = float(b[row] if column is None else A[row, column])
    raise NotFiniteError(f"{label}, row {first + row}: a value is {value}", "row", first + row, column, value)


def described(error: NotFiniteError, label: str, row: int, names: Sequence[str] | None) -> InputError:
    """Reword an error of `check_rows` with the user's number for the row, and the column's name if it has one."""
    what = "b"
    if error.column is not None:
        column = repr(names[error.column]) if names else error.column
        what = f"column {column} of A"
    return InputError(f"{label}, row {row}: {what} is {error.value}; correct the row or remove it")


def located(error: InputError, source: PolytopeSource | DaskSource) -> InputError:
    """Reword an error of `check_rows` with its file and line, if the source can tell those, or else with names."""
    if not isinstance(error, NotFiniteError):
        return error
    row = error.row if source.numbering is None else source.numbering.numbers[error.row]
    if source.locate is None:
        return described(error, source.label, row, source.coordinates.names)
    what = "b" if error.column is None else "a coefficient"
    place = source.locate(error.row, error.column)
    return InputError(f"{place}: {what} of row {row} is {error.value}; correct the row or remove it")


def place_equalities(numbers: Array, n: int, source: PolytopeSource | DaskSource) -> Array:
    """Check the user's numbers of equalities, and give their places among the n rows that are read."""
    total = n if source.numbering is None else source.numbering.total
    if len(numbers) and not 0 <= numbers.min() <= numbers.max() < total:
        wrong = numbers.min() if numbers.min() < 0 else numbers.max()
        raise InputError(f"equalities names row {wrong}, but {source.label} has {total} rows, counted from 0")
    if source.numbering is None:
        return numbers
    absent = np.setdiff1d(numbers, source.numbering.numbers)
    if len(absent):
        raise InputError(f"equalities names row {absent[0]} of {source.label}, which an edit or --where leaves out")
    return np.searchsorted(source.numbering.numbers, numbers)
