"""The proof that a maximum outlasts new bounds: they only narrow P, and its point holds them.

Nothing in the narrower set is higher, and the point is still there. An empty P stays empty.
"""

import numpy as np

from distmem._types import Array
from distmem.geometry.checker.tolerances import SLACK


def only_narrow(old: Array, new: Array) -> Array:
    """Whether each pair of a lower and an upper bound lies within the old pair. NaN stands for the old bound."""
    return np.asarray(~((new[:, 0] < old[:, 0]) | (new[:, 1] > old[:, 1])))


def hold_bounds(values: Array, new: Array) -> Array:
    """Whether each value of a coordinate holds its new bounds, as a point holds a row. NaN stands for no new bound."""
    allowed = SLACK * np.abs(values)
    return np.asarray(~((new[:, 0] - values > allowed) | (values - new[:, 1] > allowed)))
