"""Finding the member that each query is about, from keys that are passed, or from the key columns of a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._progress import Stage, say
from distmem._types import Array
from distmem.formats.coded import Coded
from distmem.formats.coordinates import Coordinates
from distmem.formats.names import listing, plural
from distmem.formats.sources import PointSource
from distmem.formats.tables.keys import Calendar, Keys, key_places
from distmem.formats.tables.readers.frames import FrameTable, as_frame
from distmem.formats.tables.stray_keys import sounds_like_a_key
from distmem.forms.family.source import key_columns
from distmem.forms.subject import Routes, Routing

_DIFFERENT_KEYS = "origins and directions have different keys: give both the same, in the same order"


def is_one_key(keys: Keys, given: Any) -> bool:
    """Say whether this is a single key, with a value for each key column, and not a list of keys."""
    values = given if isinstance(given, tuple) else (given,)
    is_list = any(np.iterable(value) and not isinstance(value, str | bytes) for value in values)
    return len(values) == len(keys.names) and not is_list


def find_member(keys: Keys, key: Any, must_exist: bool = True) -> int:
    """Give the member that has this one key. If it need not exist, -1 says that none has."""
    values = key if isinstance(key, tuple) else (key,)
    return int(keys.find([Coded.of([value]) for value in values], marked="" if must_exist else None)[0])


def find_members(keys: Keys, given: Any) -> Array:
    """Give the member of one key as a single number, or of each of many keys."""
    if is_one_key(keys, given):
        return np.array(find_member(keys, given), np.int32)
    columns, names = key_columns(given, len(keys.names))
    if not len(columns[0].codes):
        return np.empty(0, np.int32)
    places = key_places(keys.names, names or (), "keys") if len(columns) > 1 else None
    if places is not None:
        return keys.find([columns[place] for place in places])
    if len(columns) != len(keys.names):
        raise InputError(f"keys has {plural(len(columns), 'column')}, but a key is {', '.join(keys.names)}")
    return keys.find(columns, names or ())


def route_in_memory(
    keys: Keys, coordinates: Coordinates, inputs: tuple[Any, ...], given_keys: Any
) -> tuple[tuple[Any, ...], Array]:
    """Give the inputs without any key columns, and their members.

    With no keys at all, the members are a column, which stands for a new first axis.
    """
    plain = list(inputs)
    members = [] if given_keys is None else [find_members(keys, given_keys)]
    strays: list[str] = []
    for place, frame in enumerate(map(as_frame, inputs)):
        if frame is None or frame.keys is None or len(frame.shape) > 2:
            continue
        table = FrameTable(frame)
        columns = key_places(keys.names, table.names or (), frame.label, given_keys is None)
        if columns is None:
            strays += filter(sounds_like_a_key, set(table.names or ()) - set(coordinates.shown_with_slack))
            continue
        plain[place] = frame.without(columns)
        if given_keys is None:
            members.append(keys.find(table.columns(columns)).reshape(frame.shape[:-1]))

    if len(members) == 2 and not np.array_equal(members[0], members[1]):
        raise InputError(_DIFFERENT_KEYS)
    if members:
        return tuple(plain), members[0]
    if strays:
        raise InputError(
            f"the queries have {min(strays)!r}, but a key is {', '.join(keys.names)}. To route them by that, "
            "pass it as keys. To have every member answer each of them, drop it"
        )
    return tuple(plain), np.arange(len(keys.keys), dtype=np.int32)[:, None]


def _members_in_files(keys: Keys, files: Sequence[tuple[str, PointSource]], routing: Routing) -> Array | None:
    """Give each query's member, or None if no file has the key columns."""
    calendar = Calendar(routing.read.day_first, routing.read.timezone)
    advice = None if routing.mark_invalid else ". With --mark-invalid, such queries are marked"
    members = []
    for path, source in files:
        if source.keys is not None:
            columns, names = source.keys
            try:
                members.append(keys.find(columns, names, calendar, advice))
            except InputError as error:
                raise InputError(f"{path}: {error.for_command}") from None
    if len(members) == 2:
        lengths = [len(of_file) for of_file in members]
        if lengths[0] != lengths[1] and 1 not in lengths:
            raise InputError(
                f"{files[0][0]} has {lengths[0]} rows, but {files[1][0]} has {lengths[1]}: "
                "give one origin, one direction, or equally many of both"
            )
        if (members[0] != members[1]).any():
            raise InputError(_DIFFERENT_KEYS)
    return max(members, key=len, default=None)


def route_files(keys: Keys, files: Sequence[tuple[str, PointSource]], routing: Routing) -> Routes:
    """Match the keys in these named files. With no key columns, every member answers each query."""
    with Stage("match the keys"):
        members = _members_in_files(keys, files, routing)
    if members is not None:
        return Routes(keys.written, members, repeats=1)

    path, source = files[-1]
    lack = f"{path} has no column {listing(routing.by or keys.names)}"
    if routing.by:
        raise InputError(f"{lack}, which --by names")
    for name in filter(sounds_like_a_key, source.labels):
        raise InputError(
            f"{lack}, but it has {name!r}. To route the queries by that, add --by '{name}'. To have every member "
            "answer each of them, name it with --id-column or --ignore"
        )
    say(f"{lack}, so every member answers each query. To route them by other columns, name those with --by")
    return Routes(keys.written, None, repeats=len(keys.keys))
