"""Whether the coordinates' units are so far apart that an angle in the user's numbers means nothing."""

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.geometry.matrices import scaled, tops
from distmem.geometry.row_set import RowSet

MOST_SPREAD = 1e7  # between sizes that still count as even. A lower limit would call more polytopes uneven
_TELLING_VALUES = 1 << 18  # about so many entries are read from each end. More would tell more, and take longer
_LEAST_TELLING_ROWS = 16
_MOST_TELLING_ROWS = 1024
_LEAST_SIZE = 1e-300  # so that one over a row's size is finite
_UNSEEN = 1e-12  # a row that is so near to 0 passes through it, by the atol of `contains`. It counts as 1 away


def telling_places(n_rows: int, n_dims: int) -> Array:
    """The places of the rows to judge units by: the first and the last. Bounds are mostly there, in few shards."""
    places = np.arange(min(n_rows, _MOST_TELLING_ROWS, _LEAST_TELLING_ROWS + _TELLING_VALUES // n_dims))
    return np.union1d(places, n_rows - 1 - places)


def has_uneven_units(rows: RowSet) -> bool:
    """Whether some rows lie very much further from 0 than others, or a column is tiny wherever it meets others."""
    sizes = tops(rows.A)
    with np.errstate(over="ignore"):
        distances = np.abs(rows.b) / sizes
    if distances.max(initial=0) / MOST_SPREAD > np.where(distances > _UNSEEN, distances, 1).min(initial=np.inf):
        return True

    shares = abs(sparse.csr_array(scaled(rows.A, 1 / np.maximum(sizes, _LEAST_SIZE))))
    shared = shares[np.diff(shares.indptr) > 1]
    greatest = np.zeros(shares.shape[1])
    np.maximum.at(greatest, shared.indices, shared.data)
    return bool(((greatest > 0) & (greatest < 1 / MOST_SPREAD)).any())
