"""Checks on the single points, row numbers and sizes that users pass to the Python interface."""

from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.batch.in_memory import vectors
from distmem.cluster.on_threads import local_memory
from distmem.formats.coordinates import Coordinates

_LARGEST = 1e140  # coordinate of a single point: float64 holds its square, and sums of such


def ray_shape(origins: Any, directions: Any) -> tuple[int, ...]:
    """Give the shape that origins and directions broadcast to."""
    if np.isnan(origins.size) or np.isnan(directions.size):
        raise InputError("the rays' Dask arrays have unknown lengths: call compute_chunk_sizes() on them")
    try:
        return np.broadcast_shapes(origins.shape, directions.shape)
    except ValueError:
        raise InputError(
            f"origins has shape {origins.shape} and directions {directions.shape}: "
            "give one origin, one direction, or equally many of both"
        ) from None


def row_numbers(name: str, given: Any, any_shape: bool = False) -> Array:
    """Give the argument of this name as a flat array of row numbers. None stands for no rows."""
    if given is None:
        return np.empty(0, np.int64)
    numbers = np.asarray(sorted(given) if isinstance(given, set | frozenset) else given)
    if numbers.size and (numbers.dtype.kind not in "iu" or (numbers.ndim > 1 and not any_shape)):
        raise InputError(
            f"{name} holds {numbers.dtype} values in shape {numbers.shape}: give a list of row numbers "
            "(numpy.flatnonzero turns a mask into one)"
        )
    return numbers.astype(np.int64).ravel()


def centre_choice(center: Any, coordinates: Coordinates) -> str | Array:
    """Give the argument `center` as the name of a method, or as a point."""
    if not isinstance(center, str):
        return one_point("center", center, coordinates)
    if center not in ("auto", "chebyshev"):
        raise InputError(f'center is {center!r}: give "auto", "chebyshev" or a point')
    return center


def one_point(name: str, given: Any, coordinates: Coordinates) -> Array:
    """Give the argument of this name as one finite point."""
    point = np.array(vectors({name: given}, coordinates)[0], np.float64)
    if point.ndim != 1 or not (np.abs(point) < _LARGEST).all():
        raise InputError(f"{name} is {point}: give one point, with finite coordinates below 1e140")
    return point


def check_fits(what: str, nbytes: int) -> None:
    """Refuse a result of this size if this machine's memory cannot hold it."""
    if nbytes > local_memory():
        raise InputError(f"{what} would not fit this machine's memory")
