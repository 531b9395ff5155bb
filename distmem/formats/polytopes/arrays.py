"""Polytopes given as arrays A and b: NumPy, lists, SciPy sparse, labelled tables, or anything that slices by row.

The readers of files share the checks of size and type here, and the functions that cut rows into blocks.
"""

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

# Larger blocks take fewer calls, and more memory.
_BLOCK_ENTRIES = 1 << 21  # in a block of a sparse matrix
SUMMED_BLOCK_ROWS = 1 << 14  # in a block that is summed, to see whether a table ends in its totals

_SAMPLED_ROWS = 256  # about how many rows a dense matrix's share of zeros is estimated from


def check_size(n_rows: int | None, n_dims: int, label: str, is_sparse: bool = False) -> None:
    """Refuse a size past the limits, before anything is allocated for it."""
    if n_dims < 1:
        raise InputError(f"{label}: no coordinates, but a polytope needs at least one dimension")
    limit = MAX_SPARSE_DIMS if is_sparse else MAX_DIMS
    if n_dims > limit:
        scope = "" if is_sparse else f" for rows that are written out (sparse ones may have {MAX_SPARSE_DIMS:,})"
        raise InputError(
            f"{label}: {n_dims:,} dimensions, past the limit of {limit:,}{scope}. Check that each row is one constraint"
        )
    if n_rows is not None and not 0 <= n_rows <= MAX_ROWS:
        raise InputError(f"{label}: {n_rows:,} rows, but the limit is {MAX_ROWS:,}")


def check_known(shape: Sequence[Any], label: str) -> None:
    """Refuse a shape with a length of NaN, which is how Dask says that it has not yet counted."""
    if any(np.isnan(float(length)) for length in shape):
        raise InputError(f"{label}: the size of A or b is unknown. Call compute_chunk_sizes() on it first")


def check_shapes(a_shape: Sequence[Any], b_shape: Sequence[Any], label: str, is_sparse: bool = False) -> None:
    """Require A shaped (n, d) and b shaped (n,) or (n, 1), within the limits."""
    a_shape = tuple(a_shape)
    b_shape = tuple(b_shape)
    check_known(a_shape + b_shape, label)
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
    """Require a type of real numbers: booleans, integers or floats."""
    kind = np.dtype(dtype).kind
    if kind in "biuf":
        return
    in_words = {"c": "complex numbers", "O": "Python objects", "S": "text", "U": "text", "T": "text"}
    contents = in_words.get(kind, f"values of type {dtype}")
    raise InputError(f"{where} holds {contents}, but must hold real numbers")


def is_sparse_matrix(values: Any) -> bool:
    """Whether this is one of SciPy's sparse arrays. It tells without importing SciPy, which is slow."""
    return hasattr(values, "tocsr")


def to_float(values: Any, *, copy: bool = True) -> Array:
    """Convert real numbers to a dense, C-ordered float64 array."""
    values = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
    return values.astype(np.float64, order="C", copy=copy)


def to_entries(matrix: Any) -> Any:
    """Convert any matrix to a new CSR array of float64."""
    from scipy import sparse

    if not sparse.issparse(matrix):
        matrix = to_float(matrix[:])
    entries = sparse.csr_array(matrix, dtype=np.float64, copy=True)
    entries.sum_duplicates()
    return entries


def blocks_of(read: Callable[[int, int], SourceBlock], n_rows: int, size: int) -> Iterator[SourceBlock]:
    """Yield all the rows, `size` at a time, from a function that reads the rows [start, stop)."""
    for start in range(0, n_rows, size):
        yield read(start, min(start + size, n_rows))


def resized(blocks: Iterable[SourceBlock], size: int) -> Iterator[SourceBlock]:
    """Yield the same rows, exactly `size` to a block but for the last."""
    tables = (PointBlock(np.column_stack([A, b]), names) for A, b, names in blocks)
    for table, names in reblock(tables, size):
        yield SourceBlock(table[:, :-1].copy(), table[:, -1].copy(), names)


def written_out(entries: Iterable[SourceBlock], size: int) -> Iterator[SourceBlock]:
    """Turn sparse blocks into dense ones, with exactly `size` rows to a block but for the last."""

    def dense_pieces() -> Iterator[SourceBlock]:
        for A, b, names in entries:
            for start in range(0, len(b), size):
                span = slice(start, start + size)
                yield SourceBlock(A[span].toarray(), b[span], None if names is None else names[span])

    return resized(dense_pieces(), size)


def names_between(index: Any, start: int, stop: int | None) -> list[str] | None:
    """The labels [start, stop) of a table's index, as text. Without an index, the result is None."""
    return None if index is None else [str(name) for name in index[start:stop]]


@dataclass(frozen=True)
class ArrayReader:
    """Reads the rows [start, stop) from two arrays. Blocks are copies, so the caller's data cannot be changed."""

    A: Any
    b: Any
    index: Any = None  # the rows' labels
    convert: Callable[[Any], Any] = to_float  # makes a block's A from a slice of this one

    def __call__(self, start: int, stop: int) -> SourceBlock:
        return SourceBlock(
            A=self.convert(self.A[start:stop]),
            b=to_float(self.b[start:stop]).reshape(-1),
            names=names_between(self.index, start, stop),
        )


def from_arrays(A: Any, b: Any, label: str = "(A, b)") -> PolytopeSource:
    """Make a source of two arrays in this process. It has no ranged read, since workers cannot reach them."""
    a_frame = _frame_of_a(A, b)
    b_frame = as_frame(b)
    A = as_matrix(a_frame or A, f"{label}: A")
    b = as_matrix(b_frame or b, f"{label}: b")
    check_shapes(A.shape, b.shape, label, is_sparse_matrix(A))

    index = row_labels(_index_of(a_frame), _index_of(b_frame), f"{label}: A and b")
    source = of_reader(ArrayReader(A, b, index), label, distinct_names(a_frame.names if a_frame else None, label))
    last_labels = names_between(index, -LAST_ROWS, None)
    if last_labels is not None:
        refuse_summary_row(source, last_labels)
    return source


def of_reader(reader: ArrayReader, label: str, column_names: tuple[str, ...] | None) -> PolytopeSource:
    """Make a source of arrays that have been checked."""
    A = reader.A
    n_rows, n_dims = map(int, A.shape)
    source = PolytopeSource(
        label=label,
        n_dims=n_dims,
        n_rows=n_rows,
        blocks=partial(blocks_of, reader, n_rows),
        column_names=column_names,
        n_entries=_estimate_entries(A),
    )
    if not is_sparse_matrix(A):
        return source
    block_rows = max(1, _BLOCK_ENTRIES * n_rows // (A.nnz + n_rows + 1))
    return replace(source, entries=partial(blocks_of, replace(reader, convert=to_entries), n_rows, block_rows))


def _frame_of_a(A: Any, b: Any) -> Frame | None:
    """A with its labels, if it has any. Where both are DataArrays, b says along which of A's axes the rows lie."""
    row_axis = next(iter(getattr(b, "dims", ())), None)
    return as_frame(A, lambda axis, _: row_axis in A.dims and axis != row_axis)


def _index_of(frame: Frame | None) -> Any:
    """The labels of a table's rows, or of a series' values."""
    if frame is None:
        return None
    return frame.keys if len(frame.shape) == 1 else frame.index


def _estimate_entries(A: Any) -> int | None:
    """About how many of A's values are not 0. For an array that is not in memory, the result is None."""
    if is_sparse_matrix(A):
        return int(A.nnz)
    if not isinstance(A, np.ndarray) or not len(A):
        return None
    odd_stride = (len(A) // _SAMPLED_ROWS) | 1  # an even one would see only one of two kinds of row that alternate
    sample = A[::odd_stride]
    return int(np.count_nonzero(sample)) * len(A) // len(sample)


def refuse_summary_row(source: PolytopeSource, last_labels: list[str]) -> None:
    """Refuse a table that ends in its totals or means, given the labels of its last rows."""

    def tables() -> Iterator[Array]:
        return (np.column_stack([block.A, block.b]) for block in source.blocks(SUMMED_BLOCK_ROWS))

    refuse_summary(source.label, last_labels, tables)


def as_matrix(values: Any, where: str) -> Any:
    """Check that the values are real numbers, and return them in a form that slices by row.

    Lazy arrays stay lazy, and sparse matrices stay sparse.
    """
    if isinstance(values, Frame):
        values = numbers_of(replace(values, label=where))
    if is_sparse_matrix(values):
        return _from_sparse(values, where)

    parts = values if isinstance(values, list | tuple) else [values]
    if any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts):
        raise InputError(f"{where} has masked values. Fill them, or drop their rows")

    if isinstance(values, np.ndarray) or not isinstance(getattr(values, "dtype", None), np.dtype):
        values = _from_sequence(values, where)
    check_dtype(values.dtype, where)
    return values


def _from_sparse(values: Any, where: str) -> Any:
    """Convert a sparse matrix to CSR, or a sparse vector to a dense one."""
    check_dtype(values.dtype, where)
    if values.ndim == 1:
        return values.toarray()
    # CSR takes memory for each row, however few entries there are.
    if values.shape[0] > MAX_ROWS:
        check_size(values.shape[0], values.shape[1], where)
    return values.tocsr()


def _from_sequence(values: Any, where: str) -> Array:
    """Convert nested sequences to an array. Python's own numbers, such as fractions, become float64."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{where} is ragged: every row needs the same number of values") from error
    if array.dtype.kind != "O":
        return array

    for position, value in np.ndenumerate(array):
        if not isinstance(value, numbers.Real | Decimal | np.bool_):
            place = f"{where}, row {position[0]}" if position else where
            raise InputError(f"{place}: {value!r:.40} is not a real number")
    with parsing(f"{where}: a number is too large for float64", "Scale its row down", OverflowError):
        return array.astype(np.float64)


def row_labels(first: Any, second: Any, what: str) -> Any:
    """Choose the labels for the rows of two things that pair by position, given their indexes. Either may be None.

    The result is the first index that is more than the positions 0, 1, ..., or else None. Indexes that disagree are
    refused where the user could have meant the rows to pair by label.
    """
    indexes = [index for index in (first, second) if index is not None]
    labelled = [index for index in indexes if not _is_positions(np.asarray(index))]

    # A text index beside a default one can only pair by position. Anything else could mean either.
    is_unclear = len(labelled) == 2 or any(np.asarray(index).dtype.kind in "iu" for index in labelled)
    if is_unclear and len(indexes) == 2:
        first_texts, second_texts = (np.asarray(index).astype(str) for index in indexes)
        if not np.array_equal(first_texts, second_texts):
            raise InputError(
                f"{what} have different indexes. Pass the second with .loc[A.index] to pair rows by label, "
                "or with .to_numpy() to pair them by position"
            )
    return labelled[0] if labelled else None


def _is_positions(labels: Array) -> bool:
    return np.array_equal(labels, np.arange(len(labels)))


def distinct_names(names: Sequence[str] | None, label: str) -> tuple[str, ...] | None:
    """Refuse column names that repeat. Return the names, or None if they are only 0, 1, ..."""
    refuse_repeats(names or (), label)
    return tuple(names) if names and not counts_up(names) else None
