"""Kinds of array, shared by every layer."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Columns = dict[str, Any]  # results by name, with an entry for each query
TINY = 1e-300  # keeps a divisor from 0, and is no tolerance
_FLOAT64 = np.dtype(np.float64)


def is_dask_array(value: object) -> bool:
    return type(value).__module__.startswith("dask.array")


def as_plain_array(values: Any) -> Array:
    """In float64. Numba would compile afresh for a read-only or strided array."""
    if type(values) is np.ndarray and values.flags.carray and values.dtype == _FLOAT64:
        return values
    return np.array(values, np.float64, order="C")


def take_columns(values: Any, places: Any) -> Any:
    """On the last axis. Indexing a NumPy array would give them column by column in memory, which costs another copy."""
    return values.take(places, axis=-1) if isinstance(values, np.ndarray) else values[..., places]
