"""The keys that tell a family's members apart, and which spellings mean the same one."""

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

Key = tuple[Any, ...]  # with a value for each column
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)


class Calendar(NamedTuple):
    """What the user says of keys that are times, as `ReadOptions` has it."""

    day_first: bool | None = None
    timezone: str | None = None


def canonical(value: Any) -> Any:
    """Equal for the spellings of one value, other than a date: 1 is also 1.0, 1,0 and 01."""
    if not isinstance(value, str | bool):
        return value
    text = unicodedata.normalize("NFC", str(value).strip())
    if len(text) < 100 and _NUMBER.fullmatch(text):
        return int(text) if text.lstrip("+-").isdecimal() else float(text.replace(",", "."))
    return text.lower() if text.lower() in ("true", "false") else text


def _plain(value: Any) -> Any:
    """As `Family.keys` shows it: a number, a text, a bool or a datetime. None for an empty cell."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        coarse = value.astype(f"{value.dtype.kind}8[us]")
        value = coarse.item() if coarse == value or np.isnat(value) else str(value)
    elif isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, datetime) and value == value:
        return str(value) if getattr(value, "nanosecond", 0) else datetime.fromisoformat(value.isoformat())
    if isinstance(value, Real | Decimal) and value == value:
        return value if isinstance(value, bool) else int(value) if isinstance(value, Integral) else float(value)
    text = as_text(value)
    if not text.strip() or (not isinstance(value, str) and text.lower() in ("nan", "nat", "<na>")):
        return None
    return datetime(value.year, value.month, value.day) if isinstance(value, date) else text


def plain_keys(columns: Sequence[Coded]) -> Coded:
    """Each row's key."""
    return side_by_side([each._replace(values=list(map(_plain, each.values))) for each in map(Coded.trimmed, columns)])


def as_numbers(texts: Sequence[Any]) -> Sequence[Any]:
    """A text file's column of keys as numbers, if all are, and if that loses none of their spellings."""
    numbers = {text: canonical(text) for text in texts}
    is_faithful = all(isinstance(number, int | float) and str(number) == text for text, number in numbers.items())
    if not is_faithful or len(set(numbers.values())) < len(numbers):
        return texts
    return [int(numbers[text]) if numbers[text] % 1 == 0 else numbers[text] for text in texts]


def to_json(key: Key) -> list[Any]:
    return [{"time": value.isoformat()} if isinstance(value, datetime) else value for value in key]


def from_json(key: list[Any]) -> Key:
    return tuple(datetime.fromisoformat(value["time"]) if isinstance(value, dict) else value for value in key)


def shown(key: Key) -> str:
    return " ".join(map(as_text, key))


class _Reading:
    """A column's values, each as the moment that it stands for, if any, under one order and one zone."""

    def __init__(self, values: Iterable[Any], day_first: bool | None, zone: tzinfo | None) -> None:
        self.meanings = {}
        self.has_zone = set()  # True if some times have one, and False if some have none
        self.doubtful = None  # a date that could mean two days
        for value in values:
            meaning = (isinstance(value, str) and parse_moment(value, day_first)) or value
            if isinstance(meaning, datetime):
                meaning = in_zone(meaning, zone)
                self.has_zone.add(meaning.tzinfo is not None)
            elif day_first is None and could_be_two_days(value):
                self.doubtful = self.doubtful or value
            self.meanings[value] = meaning


def _zone_error(name: str) -> InputError:
    return InputError(
        f"the key {name!r} meets times with a zone and without, so it is not clear which are the same. Give the zone "
        "of those that have none with --timezone (timezone in ReadOptions), or write it, as in 2024-02-01T00:00+01:00"
    )


def _first_given(*choices: Any) -> Any:
    return next((each for each in choices if each is not None), None)


def group(names: Sequence[str], keys: Sequence[Key], calendar: Calendar) -> Coded:
    """Which of a source's keys are one: the same text, typed number or moment. The values are their first places."""
    columns = []
    for name, values in zip(names, zip(*keys, strict=True), strict=True):
        day_first = _first_given(day_comes_first(name, values), calendar.day_first)
        reading = _Reading(dict.fromkeys(values), day_first, zone_of(name, calendar.timezone))
        if len(reading.has_zone) > 1:
            raise _zone_error(name)
        columns.append(map(reading.meanings.__getitem__, values))
    codes = Coded.of_text(list(zip(*columns, strict=True))).codes
    return Coded(np.unique(codes, return_index=True)[1].tolist(), codes)


def key_places(names: Sequence[str], labels: Sequence[str], where: str, is_needed: bool = True) -> list[int] | None:
    """Of a family's key columns among a table's; None if it has none of them."""
    places = list(map(NameIndex(labels, where).find, names))
    if None not in places:
        return places  # type: ignore[return-value]
    if is_needed and set(places) != {None}:
        raise InputError(f"{where} has no column {names[places.index(None)]!r}, but a key is {listing(names)}: add it")
    return None


class Written(NamedTuple):
    """A family's keys, as results show them."""

    names: tuple[str, ...]
    cells: list[Array]  # of each column: whole numbers, or else text. Last comes what stands for no member

    def columns(self, members: Array, taken: Sequence[str]) -> dict[str, Any]:
        """Of these members, for a table that has other columns of those names."""
        cells = (own[members].tolist() if own.dtype == object else own[members] for own in self.cells)
        return dict(zip(distinct_keys(self.names, taken, True), cells, strict=True))


class _Column:
    """One of a family's key columns."""

    def __init__(self, name: str, values: Sequence[Any], calendar: Calendar) -> None:
        self._name = name
        self._calendar = calendar
        self._values = dict.fromkeys(values).keys()
        self._zone = zone_of(name, calendar.timezone)
        self._day_first = _first_given(day_comes_first(name, values), calendar.day_first)
        self._own = cache(partial(_Reading, self._values))  # by the order of dates, and the zone

    def readings(self, name: str, values: Collection[Any], asked: Calendar) -> tuple[_Reading, _Reading] | None:
        """Of this column's values, and of the queries'. None if their spellings say it all."""
        are_ours = all(value in self._values for value in values)
        our_zone = self._zone or zone_of("", asked.timezone)
        their_zone = zone_of(name, asked.timezone)
        if not asked.timezone and name.casefold() == self._name.casefold():
            # Under this column's name, a time with no zone is taken as the column's own such times were.
            is_like_ours = self._calendar.timezone or are_ours or False in self._own(True, None).has_zone
            their_zone = self._zone if is_like_ours else None
        is_spelled_alike = are_ours and asked.day_first is None
        if is_spelled_alike and their_zone == our_zone:
            return None
        ours = _first_given(self._day_first, asked.day_first)
        theirs = _first_given(day_comes_first(name, values), asked.day_first, self._calendar.day_first)
        own = self._own(ours, our_zone)
        given = _Reading(values, ours if is_spelled_alike else theirs, their_zone)
        if given.doubtful or own.doubtful:
            raise InputError(
                f"{given.doubtful or own.doubtful!r} in {name!r} could mean two days. Write dates as 2024-02-01, or "
                "say --day-first or --month-first (day_first in ReadOptions)"
            )
        if own.has_zone and given.has_zone - own.has_zone:
            raise _zone_error(name)
        return own, given


def _value(key: Key, readings: Sequence[_Reading | None]) -> Key:
    return tuple(canonical(each.meanings[cell] if each else cell) for cell, each in zip(key, readings, strict=True))


class Keys:
    """A family's, in order."""

    def __init__(self, names: Sequence[str], keys: Sequence[Key], calendar: Calendar) -> None:
        self.names = tuple(names)
        self.keys = list(keys)
        self.calendar = calendar
        self._by_value: dict[tuple[_Reading | None, ...], dict[Key, list[int]]] = {}  # the members of equal value

    @cached_property
    def written(self) -> Written:
        def cells(own: Key) -> Array:
            is_whole = all(type(value) is int and abs(value) < 2**63 for value in own)
            return np.array([*own, -1]) if is_whole else np.array([*map(str, own), ""], object)

        return Written(self.names, list(map(cells, zip(*self.keys, strict=True))))

    @cached_property
    def _columns(self) -> list[_Column]:
        return [_Column(name, [key[k] for key in self.keys], self.calendar) for k, name in enumerate(self.names)]

    def _members(self, keys: list[Key], names: Sequence[str], asked: Calendar) -> list[int]:
        pairs = [
            own.readings(names[k], dict.fromkeys(key[k] for key in keys), asked) for k, own in enumerate(self._columns)
        ]
        ours, theirs = zip(*(pair or (None, None) for pair in pairs), strict=True)
        if ours not in self._by_value:
            equals = defaultdict(list)
            for member, key in enumerate(self.keys):
                equals[_value(key, ours)].append(member)
            self._by_value[ours] = equals
        return [self._closest(key, self._by_value[ours].get(_value(key, theirs), [])) for key in keys]

    def _closest(self, key: Key, equals: list[int]) -> int:
        """Among the members of equal value, the one that is spelled most like this key; -1 if there is none."""
        if len(equals) < 2:
            return equals[0] if equals else -1
        likeness = {member: sum(a == b for a, b in zip(key, self.keys[member], strict=True)) for member in equals}
        best, second = sorted(equals, key=likeness.__getitem__, reverse=True)[:2]
        if likeness[best] == likeness[second]:
            raise InputError(
                f"the key {shown(key)!r} could be {shown(self.keys[best])!r} or {shown(self.keys[second])!r}: "
                "give it as text, spelled as one of them is"
            )
        return best

    def find(
        self,
        columns: Sequence[Coded],
        names: Sequence[str] = (),
        asked: Calendar | None = None,
        marked: str | None = "",
    ) -> Array:
        """Each row's member. With `marked` as None, that is -1 for an unknown key; else it ends the error's message."""
        keys, codes, _ = plain_keys(columns)
        members = np.array(self._members(keys, names or self.names, asked or Calendar()), np.int32)[codes]
        if marked is not None and members.min(initial=0) < 0:
            row = int((members < 0).argmax())
            where = f" (row {row:,}, from 0)" if len(members) > 1 else ""
            some = ", ".join(repr(shown(key)) for key in self.keys[:3])
            raise InputError(
                f"the family has no member {shown(keys[codes[row]])!r}{where}. Its keys begin {some}{marked}"
            )
        return members
