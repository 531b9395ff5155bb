"""Checks on what users pass to the Python interface."""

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


def _balanced(values: Array, name: str, coordinates: Coordinates) -> Array:
    """These same values, whose last column is the slack's, unless that does not balance the others."""
    rows = values.reshape(-1, values.shape[-1])
    wrong = imbalance(rows, coordinates, Rounding.of(rows))
    if wrong:
        raise InputError(f"{name}: {wrong[1]}")
    return values


def _without_slacks(name: str, values: Any, coordinates: Coordinates, are_weights: bool) -> Any:
    """From values whose last columns are the slacks'."""
    if are_weights:
        return coordinates.fold(values)
    if coordinates.must_balance and is_dask_array(values):
        values = values.rechunk({-1: -1}).map_blocks(_balanced, name, coordinates, meta=values)
    elif coordinates.must_balance:
        _balanced(values, name, coordinates)
    return values[..., : coordinates.count]


def _of_array(name: str, given: Any, coordinates: Coordinates, are_weights: bool) -> Any:
    d = coordinates.count
    width = d + len(coordinates.slacks)
    values = _numbers(name, given)
    if values.shape == (0,):
        values = values.reshape(0, d)
    if coordinates.slacks and values.shape[-1:] == (width,):
        values = take_columns(values, coordinates.select(range(width)))
        return _without_slacks(name, values, coordinates, are_weights)
    if values.shape[-1:] != (d,):
        hint = "transpose it" if values.shape[:1] == (d,) else "put the coordinates on the last axis"
        raise InputError(f"{name} has shape {values.shape}, but the polytope has {d} dimensions: {hint}")
    return values


def _of_mapping(frame: Frame, coordinates: Coordinates, are_weights: bool) -> Array:
    """Directions in which the coordinates that are not named are 0."""
    places = coordinates.places(frame.keys, "the direction")
    given = numbers_of(frame)
    has_slack = places.max(initial=0) >= coordinates.count
    values = np.zeros((*given.shape[:-1], coordinates.count + (len(coordinates.slacks) if has_slack else 0)))
    for column, place in enumerate(places):
        values[..., place] += given[..., column]
    return _without_slacks("the direction", values, coordinates, are_weights) if has_slack else values


def _labelled(values: Any, coordinates: Coordinates) -> Frame | None:
    """None for what has no labels to match."""

    def names_them(_: Any, labels: Any) -> bool:
        return labels is not None and labels.dtype.kind in "OUT" and coordinates.are_among(labels)

    frame = as_frame(values, names_them)
    return None if frame is None or (frame.keys is None and frame.array is None) else frame


def _whole(source: PointSource, shape: tuple[int, ...]) -> Array:
    block = next(source.blocks(max(source.n_rows or 0, 1)), None)
    return np.empty(shape) if block is None else block.values.reshape(shape)


def _check_paired(origins: tuple[Frame, PointSource], directions: tuple[Frame, PointSource]) -> None:
    """An index that both share, as is usual, is spared the look at each label."""
    frame, source = origins
    if hasattr(frame.index, "equals") and frame.index.equals(directions[0].index):
        source = replace(
            source, labels={name: cells for name, cells in source.labels.items() if name in (frame.names or ())}
        )
    check_paired(source, directions[1])


def vectors(given: dict[str, Any], coordinates: Coordinates, are_weights: bool = False) -> list[Any]:
    """Arguments by name, as NumPy or Dask arrays with the coordinates on the last axis. None is copied needlessly."""
    found = []
    tables = []
    for name, values in given.items():
        frame = _labelled(values, coordinates)
        if isinstance(values, list | tuple) and any(is_instance(each, "pandas", "Series") for each in values[:1]):
            found.append(np.array([vectors({name: each}, coordinates, are_weights)[0] for each in values]))
        elif frame is None:
            found.append(_of_array(name, values, coordinates, are_weights))
        elif name == "directions" and isinstance(values, Mapping):
            found.append(_of_mapping(frame, coordinates, are_weights))
        else:
            source = open_points(frame, coordinates, ReadOptions(), "weights" if are_weights else name)
            found.append(_whole(source, (*frame.shape[:-1], coordinates.count)))
            tables.append((frame, source))
    if len(tables) == 2:
        _check_paired(*tables)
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
    count = whole("n", n, 0)
    most = local_memory() // (12 * n_dims)
    if count > most:
        raise InputError(
            f"{count:,} points are asked for, but this machine's memory holds a sample of at most {most:,} points: "
            "`distmem sample` writes any number to a file"
        )
    return count


def check_fits(what: str, nbytes: int) -> None:
    if nbytes > local_memory():
        raise InputError(f"{what} would not fit this machine's memory")
