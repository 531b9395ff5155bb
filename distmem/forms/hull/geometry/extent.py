"""The box and the mean of a hull's points. A hull's answers are judged by the ranges of its columns."""

from typing import NamedTuple

import numpy as np

from distmem._types import Array

LEAST_RANGE = 1e-290  # whose inverse float64 holds
_LEAST_WIDTH = 2.0**-10  # of a column's values, so that their rounding is a slight share of its width


class Extent(NamedTuple):
    """The least, greatest and mean value of each column. The mean lies in the relative interior of the hull."""

    low: Array
    high: Array
    center: Array

    @property
    def ranges(self) -> Array:
        """The greatest value of each column, less its least."""
        return self.high - self.low

    @property
    def sizes(self) -> Array:
        """The greatest magnitude in each column."""
        return np.maximum(-self.low, self.high)

    @property
    def origin(self) -> Array:
        """The point of the box that is nearest to 0. A point's offset from it is no larger than its own values."""
        return np.clip(0.0, self.low, self.high)

    @property
    def widths(self) -> Array:
        """The ranges, widened where they are so slight beside the values that rounding would fill much of them."""
        return np.where(self.ranges > 0, self.ranges + _LEAST_WIDTH * self.sizes, 0)

    @property
    def scale(self) -> Array:
        """The factor that makes each column's width 1. A constant column has 0."""
        return inverse(self.widths)


def inverse(ranges: Array) -> Array:
    """Return a finite inverse of each range, and 0 for a range of 0."""
    return np.where(ranges > 0, 1 / np.maximum(ranges, LEAST_RANGE), 0)
