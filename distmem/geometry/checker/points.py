"""How much room a point has within the rows, beside the rounding of their terms."""

import numpy as np

from distmem._types import Array
from distmem.geometry.checker.tolerances import SLACK
from distmem.geometry.row_set import RowSet

_ONE_ROUNDING = 2.0**-53  # of a float64


def room_at(rows: RowSet, point: Array) -> Array:
    """Each row's slack at a point; 0 where the point is on the row, within SLACK, or beyond it."""
    slack = rows.b - rows.A @ point
    return np.where(~rows.equal & (slack > SLACK * (np.abs(rows.A) @ np.abs(point))), slack, 0)


def blur(rows: RowSet, point: Array, reach: Array) -> float:
    """The greatest share of its slack at a point by which rounding moves a row, within `point +- reach`."""
    slack = rows.b - rows.A @ point
    with np.errstate(all="ignore"):
        shares = _ONE_ROUNDING * (np.abs(rows.A) @ (np.abs(point) + reach)) / slack
    return float(np.where(slack > 0, shares, np.inf).max(initial=0))
