"""The names of array types, and small helpers for arrays, that every layer shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Columns = dict[str, Any]  # results by name, with an entry for each query
TINY = 1e-300  # keeps a divisor from 0, and is no tolerance
_FLOAT64 = np.dtype(np.float64)


def is_dask_array(value: object) -> bool:
    """Say whether a value is a Dask array, without importing Dask."""
    return type(value).__module__.startswith("dask.array")


def as_plain_array(values: Any) -> Array:
    """Return the values as a writable, C-ordered float64 array, copied only if need be.

    Numba would compile afresh for a read-only or strided array.
    """
    if type(values) is np.ndarray and values.flags.carray and values.dtype == _FLOAT64:
        return values
    return np.array(values, np.float64, order="C")


def take_columns(values: Any, places: Any) -> Any:
    """Return these places of the last axis.

    Indexing a NumPy array would give them column by column in memory, which costs another copy.
    """
    if isinstance(values, np.ndarray):
        return values.take(places, axis=-1)
    return values[..., places]
