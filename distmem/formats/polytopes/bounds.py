"""A coordinate's own bounds among a polytope's rows, and the rows that replace them.

`edit(bounds=...)` and a scenario both go by this file, so they give the same rows with the same numbers.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from distmem._types import Array
from distmem.formats.coordinates import Coordinates
from distmem.formats.rows_as_text import RowReader

_SIDE = re.compile(r" [<>]?= \S+")  # what `name_of_side` puts after a name


def name_of_side(name: str, relation: str, value: float) -> str:
    """Make a name such as "flow <= 10"."""
    shown = repr(float(value) + 0.0).removesuffix(".0")  # adding 0 turns -0 into 0
    return f"{name} {relation} {shown}"


class BoundRows(NamedTuple):
    """Rows on a single coordinate: `entry * x[column] <= b`, or with `=`."""

    numbers: Array
    columns: Array
    entries: Array
    b: Array
    equal: Array

    @classmethod
    def joined(cls, pieces: Sequence["BoundRows"]) -> "BoundRows":
        """Put any number of pieces one after another."""
        none = cls(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.empty(0), np.empty(0, bool))
        return cls._make(map(np.concatenate, zip(none, *pieces, strict=True)))

    def take(self, picks: Array) -> "BoundRows":
        """Pick the rows that a mask or some places select."""
        return BoundRows._make(field[picks] for field in self)

    @property
    def sides(self) -> Array:
        """A mask shaped (rows, 2) of the sides that each row bounds: the lower, and the upper."""
        return np.column_stack([(self.entries < 0) | self.equal, (self.entries > 0) | self.equal])

    def box(self, n_dims: int) -> Array:
        """Give the tightest lower and upper bound of each coordinate, shaped (d, 2)."""
        box = np.tile([-np.inf, np.inf], (n_dims, 1))
        with np.errstate(over="ignore"):
            limits = self.b / self.entries + 0.0  # adding 0 turns -0 into 0
        is_lower, is_upper = self.sides.T
        np.maximum.at(box[:, 0], self.columns[is_lower], limits[is_lower])
        np.minimum.at(box[:, 1], self.columns[is_upper], limits[is_upper])
        return box

    def matrix(self, n_dims: int) -> Any:
        """Give the rows' A, as a CSR array."""
        from scipy import sparse

        return sparse.csr_array((self.entries, self.columns, np.arange(len(self.b) + 1)), (len(self.b), n_dims))

    def names(self, coordinates: Coordinates) -> list[str]:
        """Name the rows as they read, as a model's bounds are named."""
        shown = coordinates.shown
        relations = np.where(self.equal, "=", np.where(self.entries > 0, "<=", ">="))
        sides = zip(self.columns, relations, self.b / self.entries, strict=True)
        return [name_of_side(shown[column], relation, limit) for column, relation, limit in sides]


def single_rows(numbers: Array, A: Any, b: Array, equal: Array) -> BoundRows:
    """Pick out the rows on a single coordinate. A is dense or CSR. A row with b = inf says nothing, and is left out."""
    is_entry = A != 0
    places = np.flatnonzero((is_entry.sum(axis=1) == 1) & (b < np.inf))
    columns = is_entry[places].nonzero()[1].astype(np.int64)
    entries = A[places].sum(axis=1)
    return BoundRows(numbers[places], columns, entries, b[places], equal[places]).take(np.isfinite(entries))


def _read_as_bounds(columns: Array, names: Sequence[str], coordinates: Coordinates) -> Array:
    """Mark the names that state a row on their own column, as "x >= 1" and "0 <= 2 x <= 4" do."""
    shown = coordinates.shown
    reader = RowReader(coordinates)

    def reads_as_bound(column: int, name: str) -> bool:
        if name.startswith(shown[column]) and _SIDE.fullmatch(name, len(shown[column])):
            return True  # a model does not quote a name that the reader could take for a number or a sum
        return reader.is_about(name, column)

    return np.array(list(map(reads_as_bound, columns.tolist(), names)), bool)


def own_bounds(singles: BoundRows, names: Sequence[str], coordinates: Coordinates) -> BoundRows:
    """Keep the coordinates' own bounds, among all the rows on a single coordinate.

    A row with no name has "", or its number.

    A model's constraint is no bound, even if it has one term, as the balance of a dead-end metabolite does. The
    bounds of a model are named as they read, as in "ATPM >= 8.39", and its constraints have names of their own.
    """
    reads_as_bound = _read_as_bounds(singles.columns, names, coordinates)
    is_named = [name not in ("", str(number)) for number, name in zip(singles.numbers.tolist(), names, strict=True)]
    has_own_name = np.array(is_named, bool) & ~reads_as_bound
    if coordinates.is_model or coordinates.objective is not None:
        return singles.take(~has_own_name)
    is_balance = singles.equal & (singles.b == 0) & reads_as_bound.any()  # in an old store of a model
    return singles.take(~(has_own_name & is_balance))


class Replacement(NamedTuple):
    """The rows that go, and those that come."""

    dropped: Array  # ascending numbers
    added: BoundRows  # whose entries are 1 and -1. A lower bound of inf, or an upper one of -inf, has a b of -inf


def replacement(own: BoundRows, columns: Array, limits: Array, next_number: int) -> Replacement:
    """Replace the own bounds of these ascending coordinates by `limits`, shaped (columns, 2), where NaN keeps one.

    The new rows come by coordinate, the lower bound first. Two new bounds that are the same make one equality.
    """
    own = own.take(np.isin(own.columns, columns))
    places = np.searchsorted(columns, own.columns)
    is_new = ~np.isnan(limits)
    goes = (own.sides & is_new[places]).any(axis=1)

    # An equality that loses one side leaves the other as a new row.
    halved = own._replace(columns=places).take(goes & own.equal)
    lower, upper = np.where(is_new, limits, halved.box(len(columns))).T

    is_fixed = (lower == upper) & np.isfinite(upper)
    exists = np.column_stack([(lower > -np.inf) & ~is_fixed, upper < np.inf])
    owners, sides = np.nonzero(exists)
    added = BoundRows(
        numbers=next_number + np.arange(len(owners)),
        columns=columns[owners],
        entries=2.0 * sides - 1,
        b=np.column_stack([0.0 - lower, upper + 0.0])[exists],
        equal=is_fixed[owners],
    )
    return Replacement(np.sort(own.numbers[goes]), added)
