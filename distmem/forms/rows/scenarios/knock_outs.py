"""Knock-outs that are the same. To hold one coordinate at 0 is to hold all its multiples there, as along a pathway."""

import numpy as np

from distmem._types import Array
from distmem.geometry.box.coupling import multiples
from distmem.geometry.row_set import RowSet
from distmem.queries.changes import BoundChanges


def stand_ins(rows: RowSet, box: Array) -> Array:
    """Give for each coordinate the first of its multiples, whose knock-out then stands for its own.

    `box` has the coordinates' own bounds. One that they keep from 0 gets -1, since its knock-out also lifts them.
    """
    leaders, _ = multiples(rows)
    plain = np.flatnonzero((box[:, 0] <= 0) & (box[:, 1] >= 0))
    _, firsts, groups = np.unique(leaders[plain], return_index=True, return_inverse=True)
    columns = np.full(len(box), -1)
    columns[plain] = plain[firsts[groups]]
    return columns


def restated(bounds: BoundChanges, stand_in: Array) -> BoundChanges:
    """Give scenarios of the very same sets. Those that have only knock-outs get the stand-ins' instead."""
    owners = bounds.owners
    count = len(bounds.starts) - 1
    is_other = (bounds.limits != 0).any(axis=1) | (stand_in[bounds.columns] < 0)
    has_other = np.bincount(owners[is_other], minlength=count) > 0
    columns = np.where(has_other[owners], bounds.columns, stand_in[bounds.columns])
    _, kept = np.unique(owners * len(stand_in) + columns, return_index=True)
    return BoundChanges(np.searchsorted(owners[kept], np.arange(count + 1)), columns[kept], bounds.limits[kept])
