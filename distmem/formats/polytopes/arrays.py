"""A and b as arrays: NumPy, lists, SciPy sparse, labelled tables, or anything else that slices by row."""

import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.names import counts_up, refuse_repeats
from distmem.formats.sources import (
    MAX_DIMS,
    MAX_ROWS,
    MAX_SPARSE_DIMS,
    PointBlock,
    PolytopeSource,
    SourceBlock,
    parsing,
)
from distmem.formats.tables.base import reblock
from distmem.formats.tables.readers.frames import Frame, as_frame, numbers_of
from distmem.formats.tables.totals import LAST_ROWS, refuse_summary

_BLOCK_ENTRIES = 1 << 21


def check_size(n_rows: int | None, n_dims: int, label: str, is_sparse: bool = False) -> None:
    """Refuse a size past the limits, before anything is allocated for it."""
    if n_dims < 1:
        raise InputError(f"{label}: no coordinates, but a polytope needs at least one dimension")
    most = MAX_SPARSE_DIMS if is_sparse else MAX_DIMS
    if n_dims > most:
        others = "" if is_sparse else f" for rows that are written out (sparse ones may have {MAX_SPARSE_DIMS:,})"
        raise InputError(
            f"{label}: {n_dims:,} dimensions, past the limit of {most:,}{others}. Check that each row is one constraint"
        )
    if n_rows is not None and not 0 <= n_rows <= MAX_ROWS:
        raise InputError(f"{label}: {n_rows:,} rows, but the limit is {MAX_ROWS:,}")


def check_shapes(a_shape: Sequence[Any], b_shape: Sequence[Any], label: str, is_sparse: bool = False) -> None:
    """Require A shaped (n, d) and b shaped (n,) or (n, 1), within the limits."""
    a_shape = tuple(a_shape)
    b_shape = tuple(b_shape)
    if any(np.isnan(float(length)) for length in a_shape + b_shape):
        raise InputError(f"{label}: the size of A or b is unknown. Call compute_chunk_sizes() on it first")
    if len(a_shape) != 2:
        raise InputError(f"{label}: A has shape {a_shape}, but must be (rows, dimensions)")
    n_rows, n_dims = a_shape
    check_size(n_rows, n_dims, label, is_sparse)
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


def to_float(values: Any, *, copy: bool = True) -> Array:
    """Real numbers as a dense, C-ordered float64 array."""
    values = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
    return values.astype(np.float64, order="C", copy=copy)


def blocks_of(read: Callable[[int, int], SourceBlock], n_rows: int, size: int) -> Iterator[SourceBlock]:
    for start in range(0, n_rows, size):
        yield read(start, min(start + size, n_rows))


def resized(blocks: Iterable[SourceBlock], size: int) -> Iterator[SourceBlock]:
    """The same rows, exactly `size` to a block but for the last."""
    tables = reblock((PointBlock(np.column_stack([A, b]), names) for A, b, names in blocks), size)
    return (SourceBlock(rows[:, :-1].copy(), rows[:, -1].copy(), names) for rows, names in tables)


def to_entries(matrix: Any) -> Any:
    """Any matrix as a new CSR array of float64."""
    from scipy import sparse

    matrix = sparse.csr_array(matrix if sparse.issparse(matrix) else to_float(matrix[:]), dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    return matrix


def written_out(entries: Iterable[SourceBlock], size: int) -> Iterator[SourceBlock]:
    """As dense blocks."""
    some = ((block, np.s_[start : start + size]) for block in entries for start in range(0, len(block.b), size))
    return resized((SourceBlock(A[at].toarray(), b[at], names and names[at]) for (A, b, names), at in some), size)


@dataclass(frozen=True)
class Slices:
    """Reads rows from two arrays. Blocks are copies, so the caller's data cannot be changed."""

    A: Any
    b: Any
    index: Any = None
    convert: Callable[[Any], Any] = to_float

    def __call__(self, start: int, stop: int) -> SourceBlock:
        return SourceBlock(
            self.convert(self.A[start:stop]),
            to_float(self.b[start:stop]).reshape(-1),
            None if self.index is None else [str(name) for name in self.index[start:stop]],
        )


def from_arrays(A: Any, b: Any, label: str = "(A, b)") -> PolytopeSource:
    """Arrays that only this process can read."""
    of_rows = next(iter(getattr(b, "dims", ())), None)  # a DataArray b says which of A's axes is that of the rows
    frames = as_frame(A, lambda name, _: of_rows in A.dims and name != of_rows), as_frame(b)
    A = as_matrix(frames[0] or A, f"{label}: A")
    b = as_matrix(frames[1] or b, f"{label}: b")
    check_shapes(A.shape, b.shape, label, hasattr(A, "tocsr"))
    indexes = [frame and (frame.keys if len(frame.shape) == 1 else frame.index) for frame in frames]
    index = row_labels(indexes[0], indexes[1], f"{label}: A and b")
    column_names = distinct_names(frames[0].names if frames[0] else None, label)
    n_rows, n_dims = map(int, A.shape)
    read = Slices(A, b, index)
    source = PolytopeSource(label, n_dims, n_rows, partial(blocks_of, read, n_rows), column_names=column_names)
    if hasattr(A, "tocsr"):
        size = max(1, _BLOCK_ENTRIES * n_rows // (A.nnz + n_rows + 1))
        source = replace(
            source, entries=partial(blocks_of, replace(read, convert=to_entries), n_rows, size), n_entries=A.nnz
        )
    elif isinstance(A, np.ndarray) and n_rows:
        some = A[:: n_rows // 256 | 1]
        source = replace(source, n_entries=int(np.count_nonzero(some)) * n_rows // len(some))
    return source if index is None else without_summary(source, [str(name) for name in index[-LAST_ROWS:]])


def without_summary(source: PolytopeSource, last_labels: list[str]) -> PolytopeSource:
    """Refuse a table that ends in its totals."""
    refuse_summary(source.label, last_labels, lambda: (np.column_stack(rows[:2]) for rows in source.blocks(1 << 14)))
    return source


def as_matrix(values: Any, where: str) -> Any:
    """Something of real numbers that slices by row. Lazy and sparse arrays stay so."""
    if isinstance(values, Frame):
        values = numbers_of(replace(values, label=where))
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
    if array.dtype.kind != "O":
        return array
    for position, value in np.ndenumerate(array):
        if not isinstance(value, numbers.Real | Decimal | np.bool_):
            at = f"{where}, row {position[0]}" if position else where
            raise InputError(f"{at}: {value!r:.40} is not a real number")
    with parsing(f"{where}: a number is too large for float64", "Scale its row down", OverflowError):
        return array.astype(np.float64)


def row_labels(first: Any, second: Any, what: str) -> Any:
    """Of two things that pair by position, from their indexes, if any. None unless they are more than positions."""
    indexes = [(index, np.asarray(index)) for index in (first, second) if index is not None]
    named = [pair for pair in indexes if not np.array_equal(pair[1], np.arange(len(pair[1])))]
    # A text index beside a default one can only pair by position. Anything else could mean either.
    unclear = len(named) == 2 or any(labels.dtype.kind in "iu" for _, labels in named)
    if unclear and len(indexes) == 2 and not np.array_equal(indexes[0][1].astype(str), indexes[1][1].astype(str)):
        raise InputError(
            f"{what} have different indexes. Pass the second with .loc[A.index] to pair rows by label, "
            "or with .to_numpy() to pair them by position"
        )
    return named[0][0] if named else None


def distinct_names(names: Sequence[str] | None, label: str) -> tuple[str, ...] | None:
    """A's column names, unless they are only 0, 1, ..."""
    refuse_repeats(names or (), label)
    return tuple(names) if names and not counts_up(names) else None
