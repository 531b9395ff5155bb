"""The keys that tell a family's members apart, and which spellings mean the same one."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from functools import cached_property
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coded import Coded, side_by_side
from distmem.formats.names import NameIndex, distinct_keys, listing
from distmem.formats.tables.row_filter import canonical

Key = tuple[Any, ...]  # with a value for each column
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAYS = (
    r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)",
    r"(?P<d>\d\d?)\.(?P<m>\d\d?)\.(?P<y>\d{4}|\d\d)",
    r"(?P<one>\d\d?)[-/](?P<other>\d\d?)[-/](?P<y>\d{4}|\d\d)",
    r"(?P<d>\d\d?)[- ](?P<m>[a-z]{3})[a-z]*\.?[- ](?P<y>\d{4}|\d\d)",
    r"(?P<m>[a-z]{3})[a-z]*\.? (?P<d>\d\d?),? (?P<y>\d{4})",
)
_TIME = r"(?:(?:t|,? +)(?P<h>\d\d?)(?::(?P<min>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?)? *(?P<half>[ap]m)?"
_ZONE = r" *(?P<zone>z|utc|gmt|cest|cet|(?:utc)?[-+]\d\d(?::?\d\d)?)?)?"
_MOMENTS = [re.compile(day + _TIME + _ZONE, re.ASCII) for day in _DAYS]


class _TwoDaysError(Exception):
    """Nothing shows whether the day or the month comes first."""


class _Spelled(NamedTuple):
    """A date such as 01/02/2024, with its time."""

    one: int
    other: int
    year: int
    time: timedelta
    zone: timezone | None

    def moment(self, day_first: bool) -> datetime:
        day, month = (self.one, self.other) if day_first else (self.other, self.one)
        return datetime(self.year, month, day, tzinfo=self.zone) + self.time


def _zone(text: str | None) -> timezone | None:
    if text is None:
        return None
    digits = re.sub(r"\D", "", text).ljust(4, "0")
    offset = timedelta(hours={"cet": 1, "cest": 2}.get(text, int(digits[:2])), minutes=int(digits[2:]))
    return timezone(-offset if "-" in text else offset)


def _parsed(text: str) -> Any:
    found = next(filter(None, (pattern.fullmatch(text.lower()) for pattern in _MOMENTS)), None)
    with suppress(ValueError, OverflowError):
        if found:
            parts, hour = found.groupdict(), int(found["h"] or 0)
            hour = hour % 12 + 12 * (found["half"] == "pm") if found["half"] else hour
            seconds, year = (
                float((found["s"] or "0").replace(",", ".")),
                int(found["y"]) + 2000 * (len(found["y"]) == 2),
            )
            rest = year, timedelta(hours=hour, minutes=int(found["min"] or 0), seconds=seconds), _zone(found["zone"])
            if "one" in parts:
                return _Spelled(int(parts["one"]), int(parts["other"]), *rest)
            month = int(parts["m"]) if parts["m"].isdecimal() else _MONTHS.index(parts["m"]) + 1
            return _Spelled(int(parts["d"]), month, *rest).moment(True)
    return canonical(text)


def plain(value: Any, is_text: bool = False) -> Any:
    """As `Family.keys` shows it: a number, a text, a bool or a datetime. None for an empty cell."""
    if isinstance(value, np.generic):
        value = (value.astype("datetime64[us]") if isinstance(value, np.datetime64) else value).item()
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if value is None or value != value or (isinstance(value, str) and not value.strip()):
        return None
    if isinstance(value, str):
        number = canonical(value.strip()) if is_text else value
        return value if isinstance(number, str) else int(number) if number % 1 == 0 else number
    if isinstance(value, datetime):
        return datetime.fromisoformat(value.isoformat())
    if isinstance(value, date):
        return datetime(value.year, value.month, value.day)
    if isinstance(value, bool):
        return value
    return (
        int(value) if isinstance(value, Integral) else float(value) if isinstance(value, Real | Decimal) else str(value)
    )


def plain_keys(columns: Sequence[Coded]) -> Coded:
    return side_by_side(
        [each._replace(values=[plain(v, each.is_text) for v in each.values]) for each in map(Coded.trimmed, columns)]
    )


def to_json(key: Key) -> list[Any]:
    return [{"time": value.isoformat()} if isinstance(value, datetime) else value for value in key]


def from_json(key: list[Any]) -> Key:
    return tuple(datetime.fromisoformat(value["time"]) if isinstance(value, dict) else value for value in key)


def shown(key: Key) -> str:
    return " ".join(map(str, key))


class _Column:
    """Some values of one key column, understood."""

    def __init__(self, name: str, values: Sequence[Any]) -> None:
        self.name, self.values = name, values
        self._meant = [
            _parsed(v.strip()) if isinstance(v, str) else str(v).lower() if isinstance(v, bool) else v for v in values
        ]
        spelled = [each for each in self._meant if isinstance(each, _Spelled)]
        self.doubtful = next(
            (
                v
                for v, each in zip(values, self._meant, strict=True)
                if isinstance(each, _Spelled) and each.one != each.other
            ),
            None,
        )
        orders = {each.one > 12 for each in spelled if (each.one > 12) != (each.other > 12)}
        if len(orders) > 1:
            raise InputError(
                f"the key {name!r} has dates with the day first, and others with the month: write them alike"
            )
        self.day_first, self.is_spelled = next(iter(orders), None), bool(spelled)
        zones = [
            each.zone if isinstance(each, _Spelled) else each.tzinfo
            for each in self._meant
            if isinstance(each, _Spelled | datetime)
        ]
        self.lacks_zone = None in zones and "utc" not in name.lower()
        self.has_offset = any(zone and zone.utcoffset(None) for zone in zones)

    def identities(self, day_first: bool | None) -> list[Any]:
        """With no order, dates that need one are equal only if they are spelled in the same."""
        found = []
        for each in self._meant:
            if isinstance(each, _Spelled) and (day_first is not None or each.one == each.other):
                with suppress(ValueError):
                    each = each.moment(day_first is not False)
            found.append(
                each.astimezone(UTC).replace(tzinfo=None) if isinstance(each, datetime) and each.tzinfo else each
            )
        return found

    def check_zones(self, other: "_Column") -> None:
        if (self.lacks_zone and other.has_offset) or (other.lacks_zone and self.has_offset):
            raise InputError(
                f"the key {self.name!r} has times with a zone and without, so it is not clear which are the same: "
                "give them all their zone, as in 2024-02-01T00:00+01:00, or write them all in UTC"
            )


def _columns(names: Sequence[str], keys: Sequence[Key]) -> list[_Column]:
    return [_Column(name, [key[k] for key in keys]) for k, name in enumerate(names)]


def group(names: Sequence[str], keys: Sequence[Key], day_first: bool | None) -> Coded:
    """Which of these are the same. The values are the places of each one's first spelling."""
    columns = _columns(names, keys)
    for column in columns:
        column.check_zones(column)
    meant = (each.identities(each.day_first if day_first is None else day_first) for each in columns)
    codes = Coded.of_text(list(zip(*meant, strict=True))).codes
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


class Keys:
    """A family's, in order."""

    def __init__(self, names: Sequence[str], keys: Sequence[Key], day_first: bool | None) -> None:
        self.names, self.keys, self._day_first = tuple(names), list(keys), day_first
        self._own: list[_Column] = []
        self._tables: dict[tuple[bool | None, ...], dict[Key, int]] = {}
        self._as_spelled = {key: member for member, key in enumerate(keys)}

    @cached_property
    def written(self) -> Written:
        def cells(own: Key) -> Array:
            is_whole = all(type(value) is int and abs(value) < 2**63 for value in own)
            return np.array([*own, -1]) if is_whole else np.array([*map(str, own), ""], object)

        return Written(self.names, list(map(cells, zip(*self.keys, strict=True))))

    def _orders(self, own: _Column, given: _Column, day_first: bool | None) -> tuple[bool | None, bool | None]:
        """Of the family's dates, and of those that are asked for."""
        ours = next((each for each in (self._day_first, own.day_first, day_first) if each is not None), None)
        if own.is_spelled and given.is_spelled and ours is None:
            return None, None
        theirs = next(
            (each for each in (day_first, given.day_first, ours if own.is_spelled else None) if each is not None), None
        )
        for column, order in ((own, ours), (given, theirs)):
            if order is None and column.doubtful is not None:
                raise _TwoDaysError(f"{column.doubtful!r} in {column.name!r} could mean two days")
        return ours, theirs

    def _members(self, keys: list[Key], names: Sequence[str], day_first: bool | None) -> list[int]:
        if day_first is None and all(key in self._as_spelled for key in keys):
            return [self._as_spelled[key] for key in keys]
        self._own, given = self._own or _columns(self.names, self.keys), _columns(names, keys)
        for pair in zip(self._own, given, strict=True):
            pair[0].check_zones(pair[1])
        ours, theirs = zip(
            *(self._orders(*pair, day_first) for pair in zip(self._own, given, strict=True)), strict=True
        )
        if ours not in self._tables:
            meant = zip(*map(_Column.identities, self._own, ours), strict=True)
            self._tables[ours] = {key: member for member, key in enumerate(meant)}
        return [self._tables[ours].get(key, -1) for key in zip(*map(_Column.identities, given, theirs), strict=True)]

    def _either_way(self, keys: list[Key], names: Sequence[str], doubt: str) -> list[int]:
        """If just one order finds every key, that is taken, with a warning."""
        remedy = "Write dates as 2024-02-01, or say --day-first or --month-first (day_first in ReadOptions)"
        readings = {order: found for order in (True, False) if -1 not in (found := self._members(keys, names, order))}
        if len(readings) != 1:
            raise InputError(f"{doubt}. {remedy}")
        ((order, members),) = readings.items()
        warnings.warn(
            f"{doubt}. The keys match only with the {'day' if order else 'month'} first, so that is taken. {remedy}",
            stacklevel=2,
        )
        return members

    def find(
        self,
        columns: Sequence[Coded],
        names: Sequence[str] = (),
        day_first: bool | None = None,
        marked: str | None = "",
    ) -> Array:
        """Each row's member. With `marked` as None, that is -1 for an unknown key; else it ends the error's message."""
        keys, codes, _ = plain_keys(columns)
        try:
            found = self._members(keys, names or self.names, day_first)
        except _TwoDaysError as doubt:
            found = self._either_way(keys, names or self.names, str(doubt))
        members = np.array(found, np.int32)[codes]
        if marked is not None and members.min(initial=0) < 0:
            row, some = int((members < 0).argmax()), ", ".join(repr(shown(key)) for key in self.keys[:3])
            where = f" (row {row:,}, from 0)" * (len(members) > 1)
            raise InputError(
                f"the family has no member {shown(keys[codes[row]])!r}{where}. Its keys begin {some}{marked}"
            )
        return members
