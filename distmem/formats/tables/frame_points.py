"""Points and directions in a `Frame`, matched to the polytope's coordinates."""

import warnings
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coordinates import Coordinates
from distmem.formats.names import is_shuffled_count
from distmem.formats.tables.frames import Frame, as_frame
from distmem.formats.tables.totals import AS_POINT, LAST_ROWS, find_summary

_REMEDY = "Rename them, or pass a NumPy array to go by position"


def point_frame(values: Any, coordinates: Coordinates) -> Frame | None:
    def names_them(_: Any, labels: Any) -> bool:
        return labels is not None and labels.dtype.kind in "OUT" and coordinates.are_among(labels)

    return as_frame(values, names_them)


def _labels(frame: Frame, coordinates: Coordinates) -> list[str] | None:
    """None where the columns go by position."""
    if frame.keys is None:
        return None
    keys = list(frame.keys)
    given, names = [str(key) for key in keys], coordinates.names
    labels = coordinates.in_full(given)
    if names and (set(names) <= set(labels) or is_shuffled_count(names) or labels != given):
        return labels
    # Integers in order are positions left over from an array.
    if names and all(isinstance(key, int | np.integer) for key in keys) and keys == sorted(keys):
        return None
    return frame.names


def _columns(frame: Frame, coordinates: Coordinates) -> list[int]:
    labels, width = _labels(frame, coordinates), frame.shape[-1]
    rows = () if frame.index is None or len(frame.index) > coordinates.count + 1 else frame.index
    if coordinates.are_among(rows) and not coordinates.are_among(labels or ()):
        raise InputError(f"{frame.label} has the coordinates as its rows, but each row must be a point: transpose it")
    return coordinates.as_in(labels, width).match(labels, frame.label, _REMEDY) if labels else list(range(width))


def frame_points(frame: Frame, coordinates: Coordinates, are_weights: bool = False) -> Array:
    """With the coordinates on the last axis. If they cannot all be found by position, with the columns as they are."""
    columns = _columns(frame, coordinates)
    if len(columns) - coordinates.count not in (0, len(coordinates.slacks)):
        return frame.numbers(columns)
    values = coordinates.fold(frame.numbers(coordinates.select(columns, are_weights)))
    others = sorted(set(range(frame.shape[-1])) - set(columns))
    if are_weights:
        coordinates.warn_of_unused(frame.label, [str(frame.keys[k]) for k in others if frame.holds_numbers(k)])
    if values.ndim == 2:
        texts = [frame.column(k)[-LAST_ROWS:] for k in others if not frame.holds_numbers(k)]
        texts += [] if frame.index is None else [frame.index[-LAST_ROWS:]]
        if found := find_summary([" ".join(map(str, cells)) for cells in zip(*texts, strict=True)], lambda: [values]):
            warnings.warn(AS_POINT.format(frame.label, found), stacklevel=2)
    return values


def sparse_direction(frame: Frame, coordinates: Coordinates, are_weights: bool) -> Array:
    """From a mapping, in which the coordinates that are not named are 0."""
    axes = coordinates.axes(frame.keys, "the direction")
    values = frame.numbers(range(len(axes)))
    direction = np.zeros((*values.shape[:-1], coordinates.count))
    for place, axis in enumerate(axes):
        if are_weights or axis.max() > 0:  # along a ray, the slack only takes the balance
            direction[..., axis != 0] += values[..., place, None] * axis[axis != 0]
    return direction


def _are_shuffled(left: Any, right: Any) -> bool:
    if len(left) != len(right) or np.array_equal(np.asarray(left), np.asarray(right)):
        return False
    left, right = ([str(label) for label in labels] for labels in (left, right))
    return left != right and sorted(left) == sorted(right)


def check_paired(origins: Frame, directions: Frame, coordinates: Coordinates) -> None:
    """Rays pair by position, so two tables must not have the same rows in different orders."""
    if len(origins.shape) != 2 or len(directions.shape) != 2:
        return
    if origins.index is not None and directions.index is not None and _are_shuffled(origins.index, directions.index):
        raise InputError(
            "origins and directions have the same index in different orders. Pass directions.loc[origins.index] "
            "to pair rows by label, or NumPy arrays to pair them by position"
        )
    unused = []
    for frame in (origins, directions):
        used = set(_columns(frame, coordinates))
        unused.append({name: k for k, name in enumerate(frame.names or ()) if k not in used})
    for name in unused[0].keys() & unused[1].keys():
        if _are_shuffled(origins.column(unused[0][name]), directions.column(unused[1][name])):
            raise InputError(
                f"origins and directions have the same values of {name!r} in different orders. Sort both by it, "
                "or drop that column to pair their rows by position"
            )
