"""Queries that are in memory: arrays, mappings and data frames, matched to a polytope's coordinates."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array, is_dask_array, take_columns
from distmem.batch.pairing import check_paired
from distmem.formats.coordinates import Coordinates
from distmem.formats.sources import PointBlock, PointSource, ReadOptions
from distmem.formats.tables.balance import Rounding, imbalance
from distmem.formats.tables.points import open_points
from distmem.formats.tables.readers.frames import Frame, as_frame, is_instance, numbers_of, of_array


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


def real_numbers(name: str, values: Any) -> Any:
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
    """Drop the last columns, which are the slacks'. Weights on them count, and points must balance.

    "schedules" keep them, as in `open_points`.
    """
    if are_weights:
        return coordinates.fold(values)
    if coordinates.must_balance and is_dask_array(values):
        values = values.rechunk({-1: -1}).map_blocks(_check_balanced, name, coordinates, meta=values)
    elif coordinates.must_balance:
        _check_balanced(values, name, coordinates)
    if name == "schedules":
        return values
    if coordinates.shares and is_dask_array(values):
        values = values.rechunk({-1: -1})
        chunks = (*values.chunks[:-1], (coordinates.count,))
        return values.map_blocks(coordinates.settled, chunks=chunks, dtype=np.float64)
    return coordinates.settled(values)


def _from_array(name: str, given: Any, coordinates: Coordinates, are_weights: bool) -> Any:
    d = coordinates.count
    width = d + len(coordinates.slacks)
    values = real_numbers(name, given)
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


def _read_whole(source: PointSource, shape: tuple[int, ...], n_dims: int) -> Array:
    block = next(source.blocks(max(source.n_rows or 0, 1)), None)
    return np.empty((*shape, n_dims)) if block is None else block.values.reshape(*shape, block.values.shape[1])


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
        first = values[0] if isinstance(values, list | tuple) and values else None
        if isinstance(first, Mapping) or is_instance(first, "pandas", "Series"):
            arrays.append(np.array([vectors({name: each}, coordinates, are_weights)[0] for each in values]))
        elif frame is None:
            arrays.append(_from_array(name, values, coordinates, are_weights))
        elif name == "directions" and isinstance(values, Mapping):
            arrays.append(_from_mapping(frame, coordinates, are_weights))
        else:
            source = open_points(frame, coordinates, ReadOptions(), "weights" if are_weights else name)
            arrays.append(_read_whole(source, frame.shape[:-1], coordinates.count))
            frames.append(frame)
            sources.append(source)
    if len(frames) == 2:
        _check_paired(frames, sources)
    return arrays


def open_in_memory(
    name: str,
    given: Any,
    coordinates: Coordinates,
    read: ReadOptions,
    are_weights: bool,
    by: Sequence[str],
    shares_options: bool = False,
) -> tuple[PointSource, Frame | None]:
    """Open the argument of this name as a file of queries would be opened.

    A labelled table comes back as a frame too.
    """
    frame = _as_labelled(given, coordinates)
    is_sparse_direction = name == "directions" and isinstance(given, Mapping) and not set(by) & set(given)
    if frame is not None and not is_sparse_direction:
        return open_points(frame, coordinates, read, "weights" if are_weights else name, by, shares_options), frame
    if read != ReadOptions() and not is_sparse_direction:  # the options choose among its columns, by their numbers
        columns = of_array(name, np.asarray(real_numbers(name, given)))
        return open_points(columns, coordinates, read, "weights" if are_weights else name, by, shares_options), None
    (values,) = vectors({name: given}, coordinates, are_weights)
    return array_source(name, values), None


def _blocks_of(matrix: Any, size: int) -> Iterator[PointBlock]:
    for start in range(0, len(matrix), size):
        rows = matrix[start : start + size]
        yield PointBlock(
            np.asarray(_as_array("the queries", rows.compute()) if is_dask_array(rows) else rows, np.float64)
        )


def array_source(label: str, values: Any) -> PointSource:
    """Make a source of an array with the coordinates on its last axis. A lazy one is computed a block at a time."""
    if np.isnan(values.size):
        values = values.copy().compute_chunk_sizes()
    matrix = values.reshape(-1, values.shape[-1])
    return PointSource(label=label, n_rows=len(matrix), blocks=partial(_blocks_of, matrix))
