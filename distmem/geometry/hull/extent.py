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
    def scale(self) -> Array:
        """What makes each range 1. A constant column has 0."""
        return inverse(self.ranges)


def inverse(ranges: Array) -> Array:
    return np.where(ranges > 0, 1 / np.maximum(ranges, LEAST_RANGE), 0)
