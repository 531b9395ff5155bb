"""Checks on the points, directions and row numbers that users pass to the Python interface."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array, is_dask_array, take_columns
from distmem.batch.pairing import check_paired
from distmem.cluster.on_threads import local_memory
from distmem.formats.coordinates import Coordinates
from distmem.formats.sources import PointSource, ReadOptions
from distmem.formats.tables.balance import Rounding, imbalance
from distmem.formats.tables.points import open_points
from distmem.formats.tables.readers.frames import Frame, as_frame, is_instance, numbers_of

_LARGEST = 1e140  # coordinate of a single point: float64 holds its square, and sums of such
_SAMPLE_BYTES = 12  # for each coordinate of a sample: its float64, and half as much again for the blocks on their way


def _as_array(name: str, values: Any) -> Any:
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked values: fill them, or remove their rows")
    try:
        array = np.asarray(values)
        if array.dtype == object and not any(isinstance(value, str | None) for value in array.flat):
            return array.astype(np.float64)
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"{name} is not an array of numbers ({error})") from error
    return array


def _real_numbers(name: str, values: Any) -> Any:
    """Give a NumPy or Dask array of real numbers, or refuse the argument of this name."""
    if hasattr(values, "toarray"):
        values = values.toarray()
    elif not is_dask_array(values):
        values = _as_array(name, values)
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {values.dtype} values: give real numbers")
    return values


def _check_balanced(values: Array, name: str, coordinates: Coordinates) -> Array:
    """Refuse points whose last column, the slack's, does not balance the others. Give them back, for a Dask task."""
    rows = values.reshape(-1, values.shape[-1])
    wrong = imbalance(rows, coordinates, Rounding.of(rows))
    if wrong:
        raise InputError(f"{name}: {wrong.message}")
    return values


def _without_slacks(name: str, values: Any, coordinates: Coordinates, are_weights: bool) -> Any:
    """Drop the last columns, which are the slacks'. Weights on them count, and points must balance."""
    if are_weights:
        return coordinates.fold(values)
    if coordinates.must_balance and is_dask_array(values):
        values = values.rechunk({-1: -1}).map_blocks(_check_balanced, name, coordinates, meta=values)
    elif coordinates.must_balance:
        _check_balanced(values, name, coordinates)
    return values[..., : coordinates.count]


def _from_array(name: str, given: Any, coordinates: Coordinates, are_weights: bool) -> Any:
    d = coordinates.count
    width = d + len(coordinates.slacks)
    values = _real_numbers(name, given)
    if values.shape == (0,):
        values = values.reshape(0, d)
    if coordinates.slacks and values.shape[-1:] == (width,):
        values = take_columns(values, coordinates.select(range(width)))
        return _without_slacks(name, values, coordinates, are_weights)
    if values.shape[-1:] != (d,):
        hint = "transpose it" if values.shape[:1] == (d,) else "put the coordinates on the last axis"
        raise InputError(f"{name} has shape {values.shape}, but the polytope has {d} dimensions: {hint}")
    return values


def _from_mapping(frame: Frame, coordinates: Coordinates, are_weights: bool) -> Array:
    """Make directions in which the coordinates that are not named are 0."""
    places = coordinates.places(frame.keys, "the direction")
    given = numbers_of(frame)
    has_slack = places.max(initial=0) >= coordinates.count
    width = len(coordinates.shown_with_slack) if has_slack else coordinates.count
    values = np.zeros((*given.shape[:-1], width))
    for column, place in enumerate(places):
        values[..., place] += given[..., column]
    return _without_slacks("the direction", values, coordinates, are_weights) if has_slack else values


def _as_labelled(values: Any, coordinates: Coordinates) -> Frame | None:
    """Give a table that has labels to match, or None for anything else."""

    def names_coordinates(_: Any, labels: Any) -> bool:
        return labels is not None and labels.dtype.kind in "OUT" and coordinates.are_among(labels)

    frame = as_frame(values, names_coordinates)
    return None if frame is None or (frame.keys is None and frame.array is None) else frame


def _read_whole(source: PointSource, shape: tuple[int, ...]) -> Array:
    block = next(source.blocks(max(source.n_rows or 0, 1)), None)
    return np.empty(shape) if block is None else block.values.reshape(shape)


def _check_paired(frames: list[Frame], sources: list[PointSource]) -> None:
    """Refuse origins and directions whose labels disagree. An index that both share is spared the look at each."""
    origins, directions = sources
    index = frames[0].index
    if hasattr(index, "equals") and index.equals(frames[1].index):
        of_columns = {name: cells for name, cells in origins.labels.items() if name in (frames[0].names or ())}
        origins = replace(origins, labels=of_columns)
    check_paired(origins, directions)


def vectors(given: dict[str, Any], coordinates: Coordinates, are_weights: bool = False) -> list[Any]:
    """Give arguments, which come by name, as NumPy or Dask arrays with the coordinates on the last axis.

    None is copied needlessly. `are_weights` says that they are objectives, in which a slack coordinate counts.
    """
    arrays = []
    frames = []
    sources = []
    for name, values in given.items():
        frame = _as_labelled(values, coordinates)
        if isinstance(values, list | tuple) and values and is_instance(values[0], "pandas", "Series"):
            arrays.append(np.array([vectors({name: series}, coordinates, are_weights)[0] for series in values]))
        elif frame is None:
            arrays.append(_from_array(name, values, coordinates, are_weights))
        elif name == "directions" and isinstance(values, Mapping):
            arrays.append(_from_mapping(frame, coordinates, are_weights))
        else:
            source = open_points(frame, coordinates, ReadOptions(), "weights" if are_weights else name)
            arrays.append(_read_whole(source, (*frame.shape[:-1], coordinates.count)))
            frames.append(frame)
            sources.append(source)
    if len(frames) == 2:
        _check_paired(frames, sources)
    return arrays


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


def row_numbers(equalities: Any) -> Array:
    """Give the argument `equalities` as an array of row numbers."""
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


def check_sample_fits(count: int, n_dims: int) -> None:
    """Refuse a sample that this machine's memory cannot hold."""
    most = local_memory() // (_SAMPLE_BYTES * n_dims)
    if count > most:
        raise InputError(
            f"{count:,} points are asked for, but this machine's memory holds a sample of at most {most:,} points: "
            "`distmem sample` writes any number to a file"
        )


def check_fits(what: str, nbytes: int) -> None:
    """Refuse a result of this size if this machine's memory cannot hold it."""
    if nbytes > local_memory():
        raise InputError(f"{what} would not fit this machine's memory")
