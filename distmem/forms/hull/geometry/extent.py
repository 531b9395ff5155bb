"""The columns' ranges, by which a hull's answers are judged."""

from typing import NamedTuple

import numpy as np

from distmem._types import Array

LEAST_RANGE = 1e-290  # whose inverse float64 holds


class Extent(NamedTuple):
    """Of each column. The centre is the points' mean, which lies in the relative interior of their hull."""

    low: Array
    high: Array
    center: Array

    @property
    def ranges(self) -> Array:
        return self.high - self.low

    @property
    def sizes(self) -> Array:
        return np.maximum(-self.low, self.high)

    @property
    def origin(self) -> Array:
        """The point of the box that is nearest to 0. A point's offset from it is no larger than its own values."""
        return np.clip(0.0, self.low, self.high)

    @property
    def widths(self) -> Array:
        """The ranges, widened where they are so slight beside the values that rounding would fill much of them."""
        return (self.ranges + 2.0**-10 * self.sizes) * (self.ranges > 0)

    @property
    def scale(self) -> Array:
        """What makes each width 1. A constant column has 0."""
        return inverse(self.widths)


def inverse(ranges: Array) -> Array:
    return np.where(ranges > 0, 1 / np.maximum(ranges, LEAST_RANGE), 0)
