"""Refusing rows that cannot be indexed, in words that say where they are."""

from typing import TYPE_CHECKING

import numpy as np

from distmem._errors import InputError, NotFiniteError
from distmem._types import Array

if TYPE_CHECKING:
    from distmem.formats.sources import PolytopeSource
    from distmem.forms.sources import DaskSource


def check_rows(A: Array, b: Array, first: int, label: str) -> None:
    """Refuse NaN anywhere, and infinite coefficients."""
    if not np.isfinite(A).all() or np.isnan(b).any():
        row = int((~np.isfinite(A).all(axis=1) | np.isnan(b)).argmax())
        columns = np.flatnonzero(~np.isfinite(A[row]))
        column, value = (int(columns[0]), A[row, columns[0]]) if len(columns) else (None, b[row])
        found = "b is nan" if column is None else f"column {column} of A is {value}"
        message = f"{label}, row {first + row}: {found}; correct the row or remove it"
        raise NotFiniteError(message, "row", first + row, column, float(value))


def located(error: InputError, source: "PolytopeSource | DaskSource") -> InputError:
    if isinstance(error, NotFiniteError) and source.locate is not None:
        row = error.row if source.numbering is None else source.numbering.numbers[error.row]
        place = source.locate(error.row, error.column)
        what = "b" if error.column is None else "a coefficient"
        return InputError(f"{place}: {what} of row {row} is {error.value}; correct the row or remove it")
    return error


def place_equalities(numbers: Array, n: int, source: "PolytopeSource | DaskSource") -> Array:
    """The places of those of these rows that are read."""
    total = n if source.numbering is None else source.numbering.total
    if len(numbers) and not 0 <= numbers.min() <= numbers.max() < total:
        wrong = numbers.min() if numbers.min() < 0 else numbers.max()
        raise InputError(f"equalities names row {wrong}, but {source.label} has {total} rows, counted from 0")
    if source.numbering is None:
        return numbers
    if len(absent := np.setdiff1d(numbers, source.numbering.numbers)):
        raise InputError(f"equalities names row {absent[0]} of {source.label}, which --where leaves out")
    return np.searchsorted(source.numbering.numbers, numbers)
