"""Checks on what users pass to the Python interface."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array, is_dask_array, take_columns
from distmem.engine.threads import local_memory
from distmem.formats.coordinates import Coordinates
from distmem.formats.tables.frame_points import check_paired, frame_points, point_frame, sparse_direction
from distmem.formats.tables.frames import Frame
from distmem.queries.query import whole


def _numbers(name: str, values: Any) -> Any:
    if hasattr(values, "toarray"):
        values = values.toarray()
    elif not is_dask_array(values):
        if np.ma.is_masked(values):
            raise InputError(f"{name} has masked values: fill them, or remove their rows")
        try:
            values = np.asarray(values)
            if values.dtype == object and not any(isinstance(value, str | None) for value in values.flat):
                values = values.astype(np.float64)
        except (ValueError, TypeError, OverflowError) as error:
            raise InputError(f"{name} is not an array of numbers ({error})") from error
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {values.dtype} values: give real numbers")
    return values


def _vectors(name: str, values: Any, frame: Frame | None, coordinates: Coordinates, are_weights: bool) -> Any:
    d = coordinates.count
    if frame is None or (frame.keys is None and frame.array is None):
        values = _numbers(name, values)
    elif name == "directions" and isinstance(values, Mapping):
        values = sparse_direction(frame, coordinates, are_weights)
    else:
        values = frame_points(frame, coordinates, are_weights)
    if values.shape == (0,):
        values = values.reshape(0, d)
    if coordinates.slacks and values.shape[-1:] == (width := d + len(coordinates.slacks),):
        values = coordinates.fold(take_columns(values, coordinates.select(range(width), are_weights)))
    if values.shape[-1:] != (d,):
        hint = "transpose it" if values.shape[:1] == (d,) else "put the coordinates on the last axis"
        raise InputError(f"{name} has shape {values.shape}, but the polytope has {d} dimensions: {hint}")
    return values


def vectors(given: dict[str, Any], coordinates: Coordinates, are_weights: bool = False) -> list[Any]:
    """Arguments by name, as NumPy or Dask arrays with the coordinates on the last axis. None is copied needlessly."""
    frames = [point_frame(values, coordinates) for values in given.values()]
    found = [
        _vectors(*pair, frame, coordinates, are_weights) for pair, frame in zip(given.items(), frames, strict=True)
    ]
    if len(frames) == 2 and frames[0] and frames[1] and not isinstance(given["directions"], Mapping):
        check_paired(frames[0], frames[1], coordinates)
    return found


def ray_shape(origins: Any, directions: Any) -> tuple[int, ...]:
    if np.isnan(origins.size) or np.isnan(directions.size):
        raise InputError("the rays' Dask arrays have unknown lengths: call compute_chunk_sizes() on them")
    try:
        return np.broadcast_shapes(origins.shape, directions.shape)
    except ValueError:
        raise InputError(
            f"origins has shape {origins.shape} and directions {directions.shape}: "
            "give one origin, one direction, or equally many of both"
        ) from None


def row_numbers(equalities: Any) -> Array:
    if equalities is None:
        return np.empty(0, np.int64)
    numbers = np.asarray(sorted(equalities) if isinstance(equalities, set | frozenset) else equalities)
    if numbers.size and (numbers.dtype.kind not in "iu" or numbers.ndim > 1):
        raise InputError(
            f"equalities holds {numbers.dtype} values in shape {numbers.shape}: give a list of row numbers "
            "(numpy.flatnonzero turns a mask into one)"
        )
    return numbers.astype(np.int64).ravel()


def centre_choice(center: Any, coordinates: Coordinates) -> str | Array:
    if isinstance(center, str):
        if center not in ("auto", "chebyshev"):
            raise InputError(f'center is {center!r}: give "auto", "chebyshev" or a point')
        return center
    return one_point("center", center, coordinates)


def one_point(name: str, given: Any, coordinates: Coordinates) -> Array:
    point = np.array(vectors({name: given}, coordinates)[0], np.float64)
    if point.ndim != 1 or not (np.abs(point) < 1e140).all():
        raise InputError(f"{name} is {point}: give one point, with finite coordinates below 1e140")
    return point


def sample_size(n: object, n_dims: int) -> int:
    count, most = whole("n", n, 0), local_memory() // (12 * n_dims)
    if count > most:
        raise InputError(
            f"{count:,} points are asked for, but this machine's memory holds a sample of at most {most:,} points: "
            "`distmem sample` writes any number to a file"
        )
    return count


def check_fits(what: str, nbytes: int) -> None:
    if nbytes > local_memory():
        raise InputError(f"{what} would not fit this machine's memory")
