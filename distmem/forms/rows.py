"""The user's rows in float64, checked, and queries as the recheck takes them. Forms that hold rows share these."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from distmem._errors import InputError, NotFiniteError
from distmem._types import Array
from distmem.kernels import recheck
from distmem.kernels.records import COUNTS, LONGEST_ROW, MARGIN, SHORTEST_ROW, Answers, Queries, Rows

if TYPE_CHECKING:
    from distmem.formats.sources import PolytopeSource
    from distmem.forms.sources import DaskSource


class Sorted(NamedTuple):
    """Masks of the rows that say nothing, and of those that no point satisfies."""

    ignored: Array
    impossible: Array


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
        place, what = source.locate(error.row, error.column), "b" if error.column is None else "a coefficient"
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


def rescaled(A: Array, b: Array, norms: Array) -> tuple[Array, Array]:
    """A copy with rows of extreme length brought near 1, if there are any. Powers of two round nothing."""
    odd = np.flatnonzero(~((norms > SHORTEST_ROW) & (norms < LONGEST_ROW)) & (norms != 0))
    if len(odd):
        A, b, exponents = A.copy(), b.copy(), np.frexp(np.abs(A[odd]).max(axis=1))[1]
        with np.errstate(over="ignore"):
            A[odd], b[odd] = np.ldexp(A[odd], -exponents[:, None]), np.ldexp(b[odd], -exponents)
    return A, b


def sort_out(b: Array, norms: Array, equal: Array) -> Sorted:
    trivial = (norms == 0) | np.isinf(b)
    impossible = trivial & np.where(equal, b != 0, b < 0)
    return Sorted(trivial & ~impossible, impossible)


def make_rows(A: Array, b: Array, first: int, numbers: Array | None = None) -> Rows:
    norms = np.empty(len(b))
    recheck.norms(A, 1.0, norms)
    scaled, b = rescaled(A, b, norms)
    if scaled is not A:
        recheck.norms(scaled, 1.0, norms)
    return Rows(scaled, b, norms, first, np.empty(0, np.int64) if numbers is None else numbers)


def scaled_norms(x: Array, factor: float) -> Array:
    out = np.empty(len(x))
    recheck.norms(x, factor, out)
    return out


def prepare(
    kind: int,
    center: Array,
    x: Array,
    tolerances: tuple[float, float] = (0.0, 0.0),
    v: Array | None = None,
    parallel: Array | None = None,
    so_far: Sequence[Array] | None = None,
) -> tuple[Queries, Answers]:
    """For float64 alone. `so_far` is the value, facet and steps that earlier shards gave, or their scores and rows."""
    (count, d), nothing = x.shape, np.empty(0)
    none = np.empty((0, d))
    v, parallel = none if v is None else v, nothing if parallel is None else parallel
    queries = Queries(
        int(kind), x, v, center, none, none, nothing, nothing, np.array(tolerances, float), parallel, nothing
    )
    value, facet, steps = so_far or (np.full(count, np.inf), np.full(count, -1, np.int64), np.zeros(count, np.int64))
    scores, ranking = none, np.empty((0, 0), np.int64)
    if kind >= MARGIN:
        scores, ranking, value, facet = value, facet, value[:, -1].copy(), np.empty(0, np.int64)
    done, stalled = np.zeros((2, count), bool)
    return queries, Answers(value, facet, steps, done, stalled, scores, ranking, np.zeros(d + 2 + COUNTS))
