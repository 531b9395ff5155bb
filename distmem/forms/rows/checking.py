"""Refusing rows that cannot be indexed, in words that say where they are."""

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
    fault = "b is nan" if column is None else f"column {column} of A is {value}"
    message = f"{label}, row {first + row}: {fault}; correct the row or remove it"
    raise NotFiniteError(message, "row", first + row, column, value)


def located(error: InputError, source: PolytopeSource | DaskSource) -> InputError:
    """Reword an error of `check_rows` with its file and line, if the source can tell those."""
    if not isinstance(error, NotFiniteError) or source.locate is None:
        return error
    row = error.row if source.numbering is None else source.numbering.numbers[error.row]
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
        raise InputError(f"equalities names row {absent[0]} of {source.label}, which --where leaves out")
    return np.searchsorted(source.numbering.numbers, numbers)
