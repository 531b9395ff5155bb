"""Checks that a slack's column is minus the sum of the others, as nearly as the table's rounding allows."""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.formats.coordinates import Coordinates

_SAMPLE_ROWS = 1000  # that show how a table was rounded. More would be surer, and slower
_FLOAT32_ERROR = 2e-7  # how far float32 may have moved a rounded number, relative to its size
_MOST_DECIMALS = 12  # a number that needs more counts as not rounded to any decimal place
# A table that shows fewer significant digits has round numbers. One that shows more may come from float32 or a solver.
_LEAST_DIGITS = 4
_MOST_DIGITS = 6


def _magnitudes(sizes: Array) -> Array:
    """Return the least power of ten above each size, and 0 for 0."""
    with np.errstate(divide="ignore"):
        return np.asarray(10 ** (np.floor(np.log10(sizes)) + 1))


def _last_places(sizes: Array) -> Array:
    """Return the place value of the last digit that each number needs: 1 for 30, and 0.01 for 2.25."""
    places = np.zeros(len(sizes))
    for decimals in reversed(range(_MOST_DECIMALS + 1)):
        is_round = np.abs(sizes.round(decimals) - sizes) <= _FLOAT32_ERROR * sizes
        places[is_round] = 10.0**-decimals
    return places


class Rounding(NamedTuple):
    """How a table's numbers were rounded: to a number of decimals, or of significant digits."""

    absolute: float  # the place value of the last decimal
    relative: float  # that of the last significant digit, over the power of ten above the number

    @classmethod
    def of(cls, values: Array) -> "Rounding":
        """Return the coarsest rounding that fits the first rows of these values."""
        sizes = np.abs(values[:_SAMPLE_ROWS], dtype=np.float64)
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        places = _last_places(sizes)

        # Numbers such as 1 and 0 alone were not rounded to whole ones.
        absolute = min(places.min(initial=1), sizes.max(initial=0) / 10)
        relative = np.min(places / _magnitudes(sizes), initial=10.0**-_LEAST_DIGITS)
        return cls(absolute=absolute, relative=max(relative, 10.0**-_MOST_DIGITS))


class Imbalance(NamedTuple):
    """A point whose slack does not balance its other values."""

    row: int
    message: str


def imbalance(values: Array, coordinates: Coordinates, rounding: Rounding) -> Imbalance | None:
    """Return the first row whose last column, the slack's, does not balance the others, or None if all do."""
    with np.errstate(invalid="ignore", over="ignore"):
        sums = values.sum(axis=1, dtype=np.float64)
        last_places = np.maximum(rounding.absolute, rounding.relative * _magnitudes(np.abs(values)))
        allowed = last_places.sum(axis=1) / 2  # each value may be off by half a unit in its last digit
    unbalanced = np.flatnonzero(np.abs(sums) > allowed)
    if not len(unbalanced):
        return None

    row = int(unbalanced[0])
    slack = values[row, -1]
    message = (
        f"the slack {coordinates.slacks[0].name!r} is {slack:g}, but to balance the others it must be "
        f"{slack - sums[row]:g}. Correct it, or leave that column out (--ignore) to have it computed"
    )
    return Imbalance(row, message)
