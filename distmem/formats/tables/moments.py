"""Dates and times: reading them from text or from counts, and giving them a zone."""

import re
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime, timedelta, tzinfo
from fractions import Fraction
from typing import Any
from zoneinfo import ZoneInfo

from dateutil import parser

from distmem._errors import InputError

# dateutil finds a date in almost any text, so it is given only texts that are a whole date and no more.
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?([-/.]\d\d?[-/.]|[- ]{_MONTH}[- ])\d\d(\d\d)?|{_MONTH} \d\d?,? \d{{4}}"
_TIME = r"(t|,? +)\d\d?(:\d\d(:\d\d([.,]\d{1,6}0*)?)?)? *([ap]m)? *(z|utc|gmt|cest|cet|[-+]\d\d(:?\d\d)?)?"
_MOMENT = re.compile(rf"({_DAY})({_TIME})?", re.ASCII | re.IGNORECASE)
_DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)[-/.]\d\d", re.ASCII)  # in either order
_YEAR_AT_EITHER_END = re.compile(r"\d\d-\d\d-\d\d(?!\d)")
_SPAN = re.compile(r" (\d\d?):\d\d *-(\d\d):\d\d$")  # or a time with its offset
_OFFSETS = {"UTC": 0, "GMT": 0, "CET": 3600, "CEST": 7200}
_MICROSECONDS = {"day": 864 * 10**8, "hour": 36 * 10**8, "minute": 6 * 10**7, "second": 10**6, "millisecond": 1000}
_MICROSECONDS |= {"microsecond": 1, "nanosecond": Fraction(1, 1000)}  # type: ignore[dict-item]


def could_be_two_days(text: Any) -> bool:
    """As 01/02/2024 could, without the order of its column."""
    found = isinstance(text, str) and _MOMENT.fullmatch(text.strip()) and _DAY_AND_MONTH.match(text.strip())
    if not found:
        return False
    first = int(found[1])
    second = int(found[3])
    return (first != second and max(first, second) <= 12) or bool(_YEAR_AT_EITHER_END.match(found.string))


def day_comes_first(name: str, values: Iterable[Any]) -> bool | None:
    """What a column's dates show of their order, if anything. With points between, the day is first as a rule."""
    dates = list(filter(None, (_DAY_AND_MONTH.match(value.strip()) for value in values if isinstance(value, str))))
    dates = [date for date in dates if not _YEAR_AT_EITHER_END.match(date.string)]
    orders = {int(date[1]) > 12 for date in dates if (int(date[1]) > 12) != (int(date[3]) > 12)}
    if len(orders) > 1 and all(_MOMENT.fullmatch(date.string) for date in dates):
        raise InputError(f"the key {name!r} has dates with the day first, and others with the month: write them alike")
    if len(orders) == 1:
        return orders.pop()
    return True if dates and all(date[2] == "." for date in dates) else None


def parse_moment(text: str, day_first: bool | None) -> datetime | None:
    """None for a text that is no date, or that could be two."""
    text = re.sub(r"(?i)(utc|gmt)(?=[-+])", "", text.strip())  # dateutil would take UTC+01 to lie west
    span = _SPAN.search(text)
    is_span = span and int(span[2]) - int(span[1]) in (0, 1)
    if is_span or not _MOMENT.fullmatch(text) or (day_first is None and could_be_two_days(text)):
        return None
    try:
        moment = parser.parse(text.upper(), dayfirst=bool(day_first and _DAY_AND_MONTH.match(text)), tzinfos=_OFFSETS)
    except (ValueError, OverflowError):
        return None
    if moment.tzname() == "CET" and moment.astimezone(ZoneInfo("Europe/Brussels")).dst():
        raise InputError(f"{text!r} is in summer, when CET could mean +01:00 or +02:00: write the offset, or CEST")
    return moment  # type: ignore[no-any-return]


def zone_of(column: str, timezone: str | None) -> tzinfo | None:
    """For a column's times that have none: the zone that is given, or UTC if its name says so, as DateTimeUtc does."""
    says_utc = re.search(r"(?i:(?<!no[nt].)(?<!no[nt])utc(?![\W_]*(\d|plus|minus)))(?![a-z])", column)
    if timezone is None:
        return UTC if says_utc else None
    if str(timezone).upper() == "UTC":
        return UTC
    if says_utc:
        raise InputError(f"the key {column!r} is in UTC by its name, but --timezone is {timezone}: leave that out")
    try:
        return ZoneInfo(str(timezone))
    except (KeyError, ValueError, OSError):
        raise InputError(f"--timezone is {timezone!r}: give a zone such as Europe/Amsterdam or UTC") from None


def in_zone(moment: datetime, zone: tzinfo | None) -> datetime:
    """In UTC, if it has a zone or is given one."""
    if moment.tzinfo is None and zone is not None:
        moment = moment.replace(tzinfo=zone)
        if moment.replace(fold=0).utcoffset() != moment.replace(fold=1).utcoffset():
            raise InputError(
                f"{moment:%Y-%m-%d %H:%M} comes twice or never in {zone}, since the clocks change: "
                "write such times with their offset, as in 02:00+01:00"
            )
    return moment.astimezone(UTC) if moment.tzinfo else moment


def counts_time(attributes: Mapping[str, Any]) -> bool:
    """Whether an array holds times as xarray stores them: counts, with units such as "hours since 2024-01-01"."""
    return " since " in str(attributes.get("units")) or str(attributes.get("dtype")).startswith("timedelta")


def from_counts(counts: Iterable[Any], attributes: Mapping[str, Any], where: str) -> list[Any]:
    """The times that such counts stand for, with None for a missing one."""
    unit, since, start = str(attributes.get("units")).partition(" since ")
    step = _MICROSECONDS.get(unit.strip().lower().removesuffix("s"))
    origin = parse_moment(start, None) if since else timedelta()
    calendar = attributes.get("calendar", "standard")
    is_ours = calendar == "proleptic_gregorian" or (calendar in ("standard", "gregorian") and start >= "1583")
    if step is None or origin is None or (since and not is_ours):
        raise InputError(
            f"{where}: cannot read {attributes.get('units')!r} in the calendar {calendar}. Save them as text"
        )

    def time(count: Any) -> Any:
        if count is None or not -(2**63) < count < 2**63:  # nan, or NumPy's NaT
            return None
        digits = 0 if count.dtype.kind in "iu" else -3  # a float's last digits are noise
        return origin + timedelta(microseconds=int(round(Fraction(count.item()) * step, digits)))

    return list(map(time, counts))
