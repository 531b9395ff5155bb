"""The option `bounds` as users give it: a mapping of pairs, or a table with the columns `lower` and `upper`."""

from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coordinates import Coordinates
from distmem.formats.names import listing, quoted, refuse_repeats
from distmem.formats.sources import parsing
from distmem.formats.tables.readers.frames import Frame, as_frame, is_instance

_SIDES = ("lower", "upper")
_COORDINATE = "coordinate"
_Pairs = list[tuple[Any, Any]]  # a coordinate's name or number, and what was given as its two sides


class NewBounds(NamedTuple):
    """The bounds that are to replace some coordinates' own."""

    columns: Array  # ascending
    limits: Array  # shaped (columns, 2): the lower bound and the upper, with NaN to keep one

    @classmethod
    def of(cls, given: Any, coordinates: Coordinates) -> "NewBounds":
        """Read the option `bounds`, which may be None."""
        pairs = _pairs(given)
        columns = coordinates.places([key for key, _ in pairs], "bounds")
        _refuse_slacks(columns, coordinates)
        order = np.argsort(columns)
        columns = columns[order]
        repeated = columns[1:][np.diff(columns) == 0]
        if len(repeated):
            name = quoted(coordinates.shown[repeated[0]])
            raise InputError(f"bounds has {name} twice: give its lower and its upper bound together, once")
        limits = np.array([_limits(key, sides) for key, sides in pairs], float).reshape(-1, 2)
        coordinates.check_one_way(columns, limits[order], "bounds")
        return cls(columns, limits[order])

    def have_room_for(self, point: Array) -> bool:
        """Tell whether a point is strictly within these bounds, or on those that fix a coordinate."""
        lower, upper = self.limits.T
        x = point[self.columns]
        is_cut_off = (x <= lower) | (x >= upper)
        return bool((~is_cut_off | ((lower == x) & (x == upper))).all())


def _pairs(given: Any) -> _Pairs:
    if given is None:
        return []
    if isinstance(given, Mapping) or is_instance(given, "pandas", "Series"):
        return list(given.items())
    frame = as_frame(given)
    if frame is None or len(frame.shape) != 2:
        raise InputError(
            f'bounds is {given!r:.60}: give a mapping such as {{"x": (0, 1)}}, '
            "or a table with the columns coordinate, lower and upper"
        )
    return _pairs_of_table(frame)


def _pairs_of_table(frame: Frame) -> _Pairs:
    """Read a table that has the coordinates in a column or as its index. It may lack one of the two sides."""
    labels = [name.strip().casefold() for name in frame.names or []]
    refuse_repeats(labels, "bounds")
    has_keys = _COORDINATE in labels or frame.index is not None
    if not has_keys or set(labels).isdisjoint(_SIDES) or not set(labels) <= {_COORDINATE, *_SIDES}:
        raise InputError(
            f"bounds has the columns {listing(frame.names or []) or 'of an array'}: give lower and upper, and the "
            "coordinates as the index or in a column called coordinate"
        )
    cells = {label: frame.column(place).tolist() for place, label in enumerate(labels)}
    keys = cells[_COORDINATE] if _COORDINATE in cells else list(frame.index)
    lower, upper = (cells.get(side, [None] * len(keys)) for side in _SIDES)
    return list(zip(keys, zip(lower, upper, strict=True), strict=True))


def _limits(key: Any, sides: Any) -> list[float]:
    """Turn one coordinate's two sides into numbers, with NaN for one that is kept."""
    where = f"bounds: {quoted(str(key))} has {sides!r:.60}"
    if is_instance(sides, "pandas", "Series") and set(sides.index) == set(_SIDES):
        sides = sides[list(_SIDES)]
    if not (isinstance(sides, tuple | list) or np.ndim(sides) == 1) or len(sides) != 2:
        raise InputError(f"{where}. Give (lower, upper), such as (0, 0) to hold it at 0")
    values = [np.nan if side is None or is_instance(side, "pandas.api.typing", "NAType") else side for side in sides]
    if any(isinstance(value, bool) or not isinstance(value, Real | Decimal) for value in values):
        raise InputError(f"{where}. Each side must be a number, None to keep it, or an infinity to remove it")
    with parsing(where, "Give an infinity for no bound", OverflowError):
        return list(map(float, values))


def _refuse_slacks(places: Array, coordinates: Coordinates) -> None:
    for place in places[places >= coordinates.count]:
        name = coordinates.shown_with_slack[place]
        raise InputError(
            f"bounds: {quoted(name)} is a slack, which takes the balance and has no bounds of its own. Leave it out, "
            f"and limit it with a row instead, as in --add {f'{name} <= 100'!r}"
        )
