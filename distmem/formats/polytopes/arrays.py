"""A and b as arrays: NumPy, lists, SciPy sparse, pandas, or anything else that slices by row."""

import numbers
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.sources import MAX_DIMS, MAX_ROWS, PolytopeSource, RowBlock
from distmem.formats.tables.labelled import is_pandas
from distmem.formats.tables.totals import AS_ROW, LAST_ROWS, find_summary

EXACT_INTEGERS = 2**53  # float64 holds every integer up to here

# What linprog and its kin call their other constraints. Skipping one would change the polytope.
_OTHER_CONSTRAINTS = ("Aeq", "A_eq", "beq", "b_eq", "lb", "ub", "bounds")


def check_size(n_rows: int | None, n_dims: int, label: str) -> None:
    """Refuse a size past the limits, before anything is allocated for it."""
    if n_dims < 1:
        raise InputError(f"{label}: no coordinates, but a polytope needs at least one dimension")
    if n_dims > MAX_DIMS:
        raise InputError(
            f"{label}: {n_dims:,} dimensions, past the limit of {MAX_DIMS:,}. Check that each row is one constraint"
        )
    if n_rows is not None and not 0 <= n_rows <= MAX_ROWS:
        raise InputError(f"{label}: {n_rows:,} rows, but the limit is {MAX_ROWS:,}")


def check_shapes(a_shape: Sequence[Any], b_shape: Sequence[Any], label: str) -> None:
    """Require A shaped (n, d) and b shaped (n,) or (n, 1), within the limits."""
    a_shape, b_shape = tuple(a_shape), tuple(b_shape)
    if any(np.isnan(float(length)) for length in a_shape + b_shape):
        raise InputError(f"{label}: the size of A or b is unknown. Call compute_chunk_sizes() on it first")
    if len(a_shape) != 2:
        raise InputError(f"{label}: A has shape {a_shape}, but must be (rows, dimensions)")
    n_rows, n_dims = a_shape
    check_size(n_rows, n_dims, label)
    if b_shape not in ((n_rows,), (n_rows, 1)):
        hint = ". A may be transposed" if b_shape in ((n_dims,), (n_dims, 1)) else ""
        raise InputError(
            f"{label}: b has shape {b_shape}, but A has {n_rows:,} rows and needs one value for each{hint}"
        )


def check_dtype(dtype: Any, where: str) -> None:
    kind = np.dtype(dtype).kind
    if kind not in "biuf":
        found = {"c": "complex numbers", "O": "Python objects"}.get(kind, f"values of type {dtype}")
        raise InputError(f"{where} holds {'text' if kind in 'SUT' else found}, but must hold real numbers")


def check_members(has: Callable[[str], bool], label: str) -> None:
    """Require an archive or group to hold A and b, and no constraint that would be left out."""
    if missing := [name for name in ("A", "b") if not has(name)]:
        raise InputError(f"{label}: no array named {' or '.join(missing)}. Save A x <= b as arrays named A and b")
    if others := [name for name in _OTHER_CONSTRAINTS if has(name)]:
        raise InputError(
            f"{label}: holds {', '.join(others)}, which would be left out. Append those "
            "constraints to A and b, and list the rows that hold with = in an array named equalities"
        )


def equality_rows(shape: tuple[int, ...], load: Callable[[], Any], n_rows: int, label: str) -> list[int]:
    """A stored `equalities` array, of row numbers or of one flag per row, as row numbers."""
    if len(shape) > 1 or (shape and shape[0] > n_rows):
        raise InputError(f"{label}: equalities has shape {shape}, but must list some of the {n_rows:,} rows")
    values = np.ravel(load())
    if values.dtype.kind == "b" and len(values) == n_rows:
        values = np.flatnonzero(values)
    if values.size and values.dtype.kind not in "iu":
        raise InputError(f"{label}: equalities holds {values.dtype}, but must hold row numbers")
    if (outside := values[(values < 0) | (values >= n_rows)]).size:
        raise InputError(f"{label}: equalities names row {outside[0]}, but rows are 0 to {n_rows - 1}")
    return [int(row) for row in np.unique(values)]


def warn_rounded(where: str) -> None:
    warnings.warn(f"{where}: integers beyond 2^53 were rounded to the nearest float64", stacklevel=2)


def to_float(values: Any, where: str, *, copy: bool = True) -> Array:
    """Real numbers as a dense, C-ordered float64 array."""
    values = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
    result = values.astype(np.float64, order="C", copy=copy)
    if values.dtype.kind in "iu" and values.dtype.itemsize == 8:
        large = values[np.abs(result) >= EXACT_INTEGERS].tolist()
        if any(float(value) != value for value in large):
            warn_rounded(where)
    return result


def blocks_of(read: Callable[[int, int], RowBlock], n_rows: int, size: int) -> Iterator[RowBlock]:
    for start in range(0, n_rows, size):
        yield read(start, min(start + size, n_rows))


@dataclass(frozen=True)
class Slices:
    """Reads rows from two arrays. Blocks are copies, so the caller's data cannot be changed."""

    A: Any
    b: Any
    label: str
    index: Any = None

    def __call__(self, start: int, stop: int) -> RowBlock:
        return RowBlock(
            to_float(self.A[start:stop], self.label),
            to_float(self.b[start:stop], self.label).reshape(-1),
            None if self.index is None else [str(name) for name in self.index[start:stop]],
        )


def from_arrays(A: Any, b: Any, label: str = "(A, b)") -> PolytopeSource:
    """Arrays that only this process can read."""
    index, column_names = _labels(A, b, label)
    A, b = as_matrix(A, f"{label}: A"), as_matrix(b, f"{label}: b")
    check_shapes(A.shape, b.shape, label)
    n_rows, n_dims = map(int, A.shape)
    blocks = partial(blocks_of, Slices(A, b, label, index), n_rows)
    source = PolytopeSource(label, n_dims, n_rows, blocks, column_names=column_names)
    return source if index is None else without_summary(source, [str(name) for name in index[-LAST_ROWS:]])


def without_summary(source: PolytopeSource, last_labels: list[str]) -> PolytopeSource:
    """Refuse a table that ends in its totals."""
    if found := find_summary(last_labels, lambda: (np.column_stack(rows[:2]) for rows in source.blocks(1 << 14))):
        raise InputError(AS_ROW.format(source.label, found))
    return source


def as_matrix(values: Any, where: str) -> Any:
    """Something of real numbers that slices by row. Lazy and sparse arrays stay so."""
    if is_pandas(values):
        return _from_pandas(values, where)
    if hasattr(values, "tocsr"):
        check_dtype(values.dtype, where)
        if values.ndim == 1:
            return values.toarray()
        # CSR takes memory for each row, however few entries there are.
        if values.shape[0] > MAX_ROWS:
            check_size(values.shape[0], values.shape[1], where)
        return values.tocsr()
    parts = values if isinstance(values, list | tuple) else [values]
    if any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts):
        raise InputError(f"{where} has masked values. Fill them, or drop their rows")
    if isinstance(values, np.ndarray) or not isinstance(getattr(values, "dtype", None), np.dtype):
        values = _from_sequence(values, where)
    check_dtype(values.dtype, where)
    return values


def _from_sequence(values: Any, where: str) -> Array:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{where} is ragged: every row needs the same number of values") from error
    # NumPy rounds the integers of a list that also holds floats, and does not say so.
    mixed = isinstance(values, list | tuple) and array.dtype == np.float64
    if mixed and (np.abs(array) >= EXACT_INTEGERS).any():
        array = np.array(values, dtype=object)
    if array.dtype.kind != "O":
        return array
    result = np.empty(array.shape)
    rounded = False
    for position, value in np.ndenumerate(array):
        at = f"{where}, row {position[0]}" if position else where
        if not isinstance(value, numbers.Real | Decimal | np.bool_):
            raise InputError(f"{at}: {value!r:.40} is not a real number")
        try:
            result[position] = number = float(value)
        except OverflowError as error:
            raise InputError(f"{at}: a number too large for float64. Scale the row down") from error
        rounded |= isinstance(value, numbers.Integral) and number != int(value)
    if rounded:
        warn_rounded(where)
    return result


def _from_pandas(values: Any, where: str) -> Array:
    if values.ndim == 1:
        return to_float(as_matrix(values.to_numpy(), where), where, copy=False)
    if all(dtype == np.float64 for dtype in values.dtypes):
        return np.asarray(values)
    # Column by column, so that an error names the column and mixed types lose nothing unnoticed.
    result = np.empty(values.shape)
    for number, (name, column) in enumerate(values.items()):
        result[:, number] = _from_pandas(column, f"{where}, column {name!r}")
    return result


def _labels(A: Any, b: Any, label: str) -> tuple[Any, tuple[str, ...] | None]:
    """The row labels and column names of pandas input, where they are more than positions."""

    def is_default(index: Any) -> bool:
        return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))

    indexes = [part.index for part in (A, b) if is_pandas(part)]
    named = [index for index in indexes if not is_default(index)]
    # A text index beside a default one can only pair by position. Anything else could mean either.
    unclear = len(named) == 2 or any(index.dtype.kind in "iu" for index in named)
    if unclear and len(indexes) == 2 and len(A) == len(b) and not A.index.equals(b.index):
        raise InputError(
            f"{label}: A and b have different indexes. Pass b.loc[A.index] to pair rows by label, "
            "or b.to_numpy() to pair them by position"
        )
    columns = None
    if is_pandas(A) and A.ndim == 2 and not is_default(A.columns):
        columns = tuple(str(name) for name in A.columns)
        if len(set(columns)) < len(columns):
            twice = next(name for name in columns if columns.count(name) > 1)
            raise InputError(f"{label}: A has two columns named {twice!r}. Rename one")
    return (named[0] if named else None), columns
