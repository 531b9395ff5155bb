"""Whether the coordinates' units are so far apart that an angle in the user's numbers means nothing."""

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.geometry.protocol import RowSet, scaled, tops

MOST_SPREAD = 1e7
_UNSEEN = 1e-12  # a row that is so near to 0 passes through it, by the atol of `contains`. It counts as 1 away


def telling_places(n_rows: int, n_dims: int) -> Array:
    """The first rows and the last. Bounds are mostly there, and few shards need be read."""
    places = np.arange(min(n_rows, 1024, 16 + (1 << 18) // n_dims))
    return np.union1d(places, n_rows - 1 - places)


def has_uneven_units(rows: RowSet) -> bool:
    """Either a column is tiny wherever it meets others, or some rows lie very much further from 0 than others."""
    sizes = tops(rows.A)
    with np.errstate(over="ignore"):
        distances = np.abs(rows.b) / sizes
    if distances.max(initial=0) / MOST_SPREAD > np.where(distances > _UNSEEN, distances, 1).min(initial=np.inf):
        return True
    shares = abs(sparse.csr_array(scaled(rows.A, 1 / np.maximum(sizes, 1e-300))))
    shared = shares[np.diff(shares.indptr) > 1]
    greatest = np.zeros(shares.shape[1])
    np.maximum.at(greatest, shared.indices, shared.data)
    return bool(((greatest > 0) & (greatest < 1 / MOST_SPREAD)).any())
