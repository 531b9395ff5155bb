"""A slack's column must be minus the sum of the others, as nearly as the table's rounding allows."""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.formats.coordinates import Coordinates

_SAMPLE_ROWS = 1000
_SINGLE = 2e-7  # how far float32 may have moved a rounded number, relative to its size
# A table that shows fewer significant digits has round numbers. One that shows more may come from float32 or a solver.
_LEAST_DIGITS = 4
_MOST_DIGITS = 6


def _magnitudes(sizes: Array) -> Array:
    """The least power of ten above each, and 0 for 0."""
    with np.errstate(divide="ignore"):
        return np.asarray(10 ** (np.floor(np.log10(sizes)) + 1))


def _last_places(sizes: Array) -> Array:
    """The value of the last digit that each number needs, from 1 down."""
    places = np.zeros(len(sizes))
    for decimals in reversed(range(13)):
        places[np.abs(sizes.round(decimals) - sizes) <= _SINGLE * sizes] = 10.0**-decimals
    return places


class Rounding(NamedTuple):
    """How a table's numbers were rounded: to a number of decimals, or of significant digits."""

    absolute: float
    relative: float

    @classmethod
    def of(cls, values: Array) -> "Rounding":
        """The coarsest that fits the first rows."""
        sizes = np.abs(values[:_SAMPLE_ROWS], dtype=np.float64)
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        places = _last_places(sizes)
        relative = np.min(places / _magnitudes(sizes), initial=10.0**-_LEAST_DIGITS)
        # Numbers such as 1 and 0 alone were not rounded to whole ones.
        return cls(min(places.min(initial=1), sizes.max(initial=0) / 10), max(relative, 10.0**-_MOST_DIGITS))


def imbalance(values: Array, coordinates: Coordinates, rounding: Rounding) -> tuple[int, str] | None:
    """The first row whose last column, the slack's, does not balance the others; and words for that."""
    with np.errstate(invalid="ignore", over="ignore"):
        sums = values.sum(axis=1, dtype=np.float64)
        allowed = np.maximum(rounding.absolute, rounding.relative * _magnitudes(np.abs(values))).sum(axis=1) / 2
    for row in np.flatnonzero(np.abs(sums) > allowed):
        slack = values[row, -1]
        return int(row), (
            f"the slack {coordinates.slacks[0].name!r} is {slack:g}, but to balance the others it must be "
            f"{slack - sums[row]:g}. Correct it, or leave that column out (--ignore) to have it computed"
        )
    return None
