"""Kinds of array, shared by every layer."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


def is_dask_array(value: object) -> bool:
    return type(value).__module__.startswith("dask.array")
