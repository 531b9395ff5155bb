"""The keys that tell a family's members apart, and which spellings of a key mean the same member."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from datetime import date, datetime, tzinfo
from decimal import Decimal
from functools import cache, cached_property, partial
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coded import Coded, as_text, side_by_side
from distmem.formats.names import NameIndex, distinct_keys, listing
from distmem.formats.tables.moments import could_be_two_days, day_comes_first, in_zone, parse_moment, zone_of

Key = tuple[Any, ...]  # with a value for each key column

_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_LONGEST_NUMBER = 99  # characters. A longer key stays text, since `int` refuses a very long one
_EXAMPLE_KEYS = 3  # that a message shows


class Calendar(NamedTuple):
    """What the user says of keys that are times. The fields are those of `ReadOptions`."""

    day_first: bool | None = None
    timezone: str | None = None


def canonical(value: Any) -> Any:
    """Return a value that is equal for all spellings of a key other than a date: 1 is also 1.0, 1,0 and 01."""
    if not isinstance(value, str | bool):
        return value
    text = unicodedata.normalize("NFC", str(value).strip())
    if len(text) <= _LONGEST_NUMBER and _NUMBER.fullmatch(text):
        return int(text) if text.lstrip("+-").isdecimal() else float(text.replace(",", "."))
    return text.lower() if text.lower() in ("true", "false") else text


def _from_numpy(value: np.generic) -> Any:
    """Return a NumPy scalar as Python's. A time that is finer than Python's microseconds becomes text."""
    if not isinstance(value, np.datetime64 | np.timedelta64):
        return value.item()
    coarse = value.astype(f"{value.dtype.kind}8[us]")
    return coarse.item() if coarse == value or np.isnat(value) else str(value)


def _plain(value: Any) -> Any:
    """Return a cell as `Family.keys` shows it: a number, a text, a bool or a datetime, or None if it is empty."""
    if isinstance(value, np.generic):
        value = _from_numpy(value)
    if type(value) in (bool, int):
        return value
    # Only NaT and NaN differ from themselves.
    if isinstance(value, datetime) and value == value:
        return str(value) if getattr(value, "nanosecond", 0) else datetime.fromisoformat(value.isoformat())
    if isinstance(value, Real | Decimal) and value == value:
        return int(value) if isinstance(value, Integral) else float(value)

    text = as_text(value)
    if not text.strip() or (not isinstance(value, str) and text.lower() in ("nan", "nat", "<na>")):
        return None
    return datetime(value.year, value.month, value.day) if isinstance(value, date) else text


def plain_keys(columns: Sequence[Coded]) -> Coded:
    """Return each row's key, as a tuple of plain Python values with one from each of the columns."""
    trimmed = map(Coded.trimmed, columns)
    return side_by_side([column._replace(values=list(map(_plain, column.values))) for column in trimmed])


def as_numbers(texts: Sequence[Any]) -> Sequence[Any]:
    """Return a text file's column of keys as numbers, if all are and that loses no spelling; else as it is."""
    numbers = {text: canonical(text) for text in texts}
    is_faithful = all(isinstance(number, int | float) and str(number) == text for text, number in numbers.items())
    if not is_faithful or len(set(numbers.values())) < len(numbers):
        return texts
    return [int(numbers[text]) if numbers[text] % 1 == 0 else numbers[text] for text in texts]


def to_json(key: Key) -> list[Any]:
    """Return a key as a list that JSON can hold. A time becomes {"time": its ISO text}."""
    return [{"time": value.isoformat()} if isinstance(value, datetime) else value for value in key]


def from_json(key: list[Any]) -> Key:
    """Return the key that `to_json` made this list from."""
    return tuple(datetime.fromisoformat(value["time"]) if isinstance(value, dict) else value for value in key)


def shown(key: Key) -> str:
    """Return a key as one text, with spaces between its values."""
    return " ".join(map(as_text, key))


class _Meanings:
    """What the values of a key column stand for, under one order of day and month, and one zone."""

    def __init__(self, values: Iterable[Any], day_first: bool | None, zone: tzinfo | None) -> None:
        self.by_value: dict[Any, Any] = {}  # the moment that each value stands for, or else the value itself
        self.has_zone: set[bool] = set()  # holds True if some times have a zone, and False if some have none
        self.doubtful: str | None = None  # the first date that could mean two days
        for value in values:
            moment = parse_moment(value, day_first) if isinstance(value, str) else None
            meaning = value if moment is None else moment
            if isinstance(meaning, datetime):
                meaning = in_zone(meaning, zone)
                self.has_zone.add(meaning.tzinfo is not None)
            elif day_first is None and self.doubtful is None and could_be_two_days(value):
                self.doubtful = value
            self.by_value[value] = meaning


def _zone_error(name: str) -> InputError:
    return InputError(
        f"the key {name!r} meets times with a zone and without, so it is not clear which are the same. Give the zone "
        "of those that have none with --timezone, or write it, as in 2024-02-01T00:00+01:00"
    )


def _first_given(*choices: bool | None) -> bool | None:
    """Return the first of the choices that is not None."""
    return next((choice for choice in choices if choice is not None), None)


def group_keys(names: Sequence[str], keys: Sequence[Key], calendar: Calendar) -> Coded:
    """Group those of a source's keys that are the same text, typed number or moment.

    The result's codes are each key's group, and its values are the place of each group's first key.
    """
    columns = []
    for name, values in zip(names, zip(*keys, strict=True), strict=True):
        day_first = _first_given(day_comes_first(name, values), calendar.day_first)
        meanings = _Meanings(dict.fromkeys(values), day_first, zone_of(name, calendar.timezone))
        if len(meanings.has_zone) > 1:
            raise _zone_error(name)
        columns.append([meanings.by_value[value] for value in values])

    groups = Coded.of_cells(list(zip(*columns, strict=True))).codes
    _, first_places = np.unique(groups, return_index=True)
    return Coded(first_places.tolist(), groups)


def key_places(names: Sequence[str], labels: Sequence[str], where: str, is_needed: bool = True) -> list[int] | None:
    """Return the places of a family's key columns among a table's labels, or None if any is missing.

    If the key `is_needed`, a table that has only some of its columns is refused.
    """
    index = NameIndex(labels, where)
    places = [index.find(name) for name in names]
    present = [place for place in places if place is not None]
    if len(present) == len(names):
        return present
    if is_needed and present:
        raise InputError(f"{where} has no column {names[places.index(None)]!r}, but a key is {listing(names)}: add it")
    return None


class WrittenKeys(NamedTuple):
    """A family's keys, as results show them."""

    names: tuple[str, ...]  # of the key columns
    # For each column, a cell for each member: whole numbers, or else text. The last is no member's.
    cells: list[Array]

    def columns(self, members: Array, taken: Sequence[str]) -> dict[str, Any]:
        """Return the key columns for rows of these members, under names that are not `taken` by other columns."""
        picked = (column[members] for column in self.cells)
        columns = (column.tolist() if column.dtype == object else column for column in picked)
        return dict(zip(distinct_keys(self.names, taken, as_folders=True), columns, strict=True))


def _written_cells(values: Sequence[Any]) -> Array:
    """Return one key column's cells for `WrittenKeys`."""
    fits_int64 = all(type(value) is int and abs(value) < 2**63 for value in values)
    if fits_int64:
        return np.array([*values, min(-1, min(values) - 1)])
    return np.array([*map(str, values), ""], object)


class _KeyColumn:
    """One of a family's key columns, which works out how to compare its values with those that queries give."""

    def __init__(self, name: str, values: Sequence[Any], calendar: Calendar) -> None:
        self._name = name
        self._calendar = calendar
        self._values = dict.fromkeys(values).keys()
        self._zone = zone_of(name, calendar.timezone)
        self._day_first = _first_given(day_comes_first(name, values), calendar.day_first)
        self._meanings_under = cache(partial(_Meanings, self._values))  # takes `day_first` and a zone

    def meanings(
        self, name: str, values: Collection[Any], asked: Calendar
    ) -> tuple[_Meanings, _Meanings] | tuple[None, None]:
        """Return the meanings of the family's values, and of those in the queries' column of this name.

        Both are None if the spellings can be compared as they are. `asked` is what the user says of the queries.
        """
        are_known = all(value in self._values for value in values)
        family_zone = self._zone or zone_of("", asked.timezone)
        query_zone = self._query_zone(name, are_known, asked)
        is_spelled_alike = are_known and asked.day_first is None
        if is_spelled_alike and query_zone == family_zone:
            return None, None

        family_order = _first_given(self._day_first, asked.day_first)
        query_order = _first_given(day_comes_first(name, values), asked.day_first, self._calendar.day_first)
        of_family = self._meanings_under(family_order, family_zone)
        of_queries = _Meanings(values, family_order if is_spelled_alike else query_order, query_zone)

        doubtful = of_queries.doubtful or of_family.doubtful
        if doubtful:
            raise InputError(
                f"{doubtful!r} in {name!r} could mean two days. Write dates as 2024-02-01, or "
                "say --day-first or --month-first"
            )
        if of_family.has_zone and of_queries.has_zone - of_family.has_zone:
            raise _zone_error(name)
        return of_family, of_queries

    def _query_zone(self, name: str, are_known: bool, asked: Calendar) -> tzinfo | None:
        """Return the zone of the queries' times that have none. They `are_known` if the family has all as spelled."""
        stated_zone = zone_of(name, asked.timezone)
        if asked.timezone or name.casefold() != self._name.casefold():
            return stated_zone
        # Under this column's name, a time with no zone is taken as the family's such times were.
        if self._calendar.timezone or are_known or False in self._meanings_under(True, None).has_zone:
            return self._zone
        return None


def _comparable(key: Key, meanings: Sequence[_Meanings | None]) -> Key:
    """Return a key in the form that is equal for all its spellings, given the meanings of each column."""
    return tuple(
        canonical(cell if column is None else column.by_value[cell]) for cell, column in zip(key, meanings, strict=True)
    )


class Keys:
    """The keys of a family's members, in the members' order. It finds the member that a query's key stands for."""

    def __init__(self, names: Sequence[str], keys: Sequence[Key], calendar: Calendar) -> None:
        self.names = tuple(names)
        self.keys = list(keys)
        self.calendar = calendar
        self._lookups: dict[tuple[_Meanings | None, ...], dict[Key, list[int]]] = {}  # the cache of `_lookup`

    @cached_property
    def written(self) -> WrittenKeys:
        """The keys as results show them."""
        return WrittenKeys(self.names, [_written_cells(values) for values in zip(*self.keys, strict=True)])

    def find(
        self,
        columns: Sequence[Coded],
        names: Sequence[str] = (),
        asked: Calendar | None = None,
        marked: str | None = "",
    ) -> Array:
        """Return the member of each row of these key columns.

        `names` are the columns' names, if they are not the family's, and `asked` is what the user says of their times.
        An unknown key is refused with a message that ends in `marked`. If `marked` is None, its member is -1 instead.
        """
        keys, codes, _ = plain_keys(columns)
        members = np.array(self._members(keys, names or self.names, asked or Calendar()), np.int32).take(codes)
        if marked is not None and members.min(initial=0) < 0:
            row = int((members < 0).argmax())
            where = f" (row {row:,}, from 0)" if len(members) > 1 else ""
            examples = ", ".join(repr(shown(key)) for key in self.keys[:_EXAMPLE_KEYS])
            raise InputError(
                f"the family has no member {shown(keys[codes[row]])!r}{where}. Its keys begin {examples}{marked}"
            )
        return members

    @cached_property
    def _columns(self) -> list[_KeyColumn]:
        return [_KeyColumn(name, [key[k] for key in self.keys], self.calendar) for k, name in enumerate(self.names)]

    def _members(self, keys: list[Key], names: Sequence[str], asked: Calendar) -> list[int]:
        """Return the member of each of the queries' distinct keys, or -1."""
        pairs = [
            column.meanings(names[k], dict.fromkeys(key[k] for key in keys), asked)
            for k, column in enumerate(self._columns)
        ]
        of_family, of_queries = zip(*pairs, strict=True)
        lookup = self._lookup(of_family)
        return [self._closest(key, lookup.get(_comparable(key, of_queries), [])) for key in keys]

    def _lookup(self, meanings: tuple[_Meanings | None, ...]) -> dict[Key, list[int]]:
        """Return the members by their comparable keys, under these meanings of the family's columns."""
        if meanings not in self._lookups:
            members = defaultdict(list)
            for member, key in enumerate(self.keys):
                members[_comparable(key, meanings)].append(member)
            self._lookups[meanings] = members
        return self._lookups[meanings]

    def _closest(self, key: Key, candidates: list[int]) -> int:
        """Return the member that is spelled most like this key, among those of equal value; -1 if there is none."""
        if len(candidates) < 2:
            return candidates[0] if candidates else -1
        likeness = {
            member: sum(given == stored for given, stored in zip(key, self.keys[member], strict=True))
            for member in candidates
        }
        best, second = sorted(candidates, key=likeness.__getitem__, reverse=True)[:2]
        if likeness[best] == likeness[second]:
            raise InputError(
                f"the key {shown(key)!r} could be {shown(self.keys[best])!r} or {shown(self.keys[second])!r}: "
                "give it as text, spelled as one of them is"
            )
        return best
