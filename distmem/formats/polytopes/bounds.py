"""A coordinate's own bounds among a polytope's rows, and the rows that replace them.

`edit(bounds=...)` and a scenario both go by this file, so they give the same rows with the same numbers.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.formats.coordinates import Coordinates

_RELATION = re.compile("[<>=≤≥]")


class BoundRows(NamedTuple):
    """Rows on a single coordinate: `entry * x[column] <= b`, or with `=`."""

    numbers: Array
    columns: Array
    entries: Array
    b: Array
    equal: Array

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


def own_bounds(singles: BoundRows, names: Sequence[str], coordinates: Coordinates) -> BoundRows:
    """Keep the coordinates' own bounds, among all the rows on a single coordinate. A row with no name has "".

    A model's constraint is no bound, even if it has one term, as the balance of a dead-end metabolite does. The
    bounds of a model are named as they read, as in "ATPM >= 8.39", and its constraints have names of their own.
    """
    shown = coordinates.shown
    reads_as_bound = np.array(
        [shown[j] in name and bool(_RELATION.search(name)) for j, name in zip(singles.columns, names, strict=True)],
        bool,
    )
    has_own_name = np.array(list(map(bool, names)), bool) & ~reads_as_bound
    if coordinates.objective is not None:
        return singles.take(~has_own_name)
    is_balance = singles.equal & (singles.b == 0) & reads_as_bound.any()  # of a model that has no objective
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
