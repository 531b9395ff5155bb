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

_DAY_AND_MONTH = re.compile(r"(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)[-/.]\d\d", re.ASCII)  # in either order
_YEAR_AT_EITHER_END = re.compile(r"\d\d-\d\d-\d\d(?!\d)")
_SPAN = re.compile(r" (?P<start>\d\d?):\d\d *-(?P<end>\d\d):\d\d$")  # as 00:00-01:00; or a time with its offset
# A name such as DateTimeUtc, but not such as non_utc or Time (UTC+1).
_SAYS_UTC = re.compile(r"(?i:(?<!no[nt].)(?<!no[nt])utc(?![\W_]*(\d|plus|minus)))(?![a-z])")

_LAST_MONTH = 12
_FIRST_GREGORIAN_YEAR = "1583"  # before it, the calendar that is called "standard" is the Julian one
_OFFSET_SECONDS = {"UTC": 0, "GMT": 0, "CET": 3600, "CEST": 7200}
_MICROSECONDS: dict[str, int | Fraction] = {
    "day": 86_400 * 10**6,
    "hour": 3600 * 10**6,
    "minute": 60 * 10**6,
    "second": 10**6,
    "millisecond": 1000,
    "microsecond": 1,
    "nanosecond": Fraction(1, 1000),
}


def could_be_two_days(text: Any) -> bool:
    """Tell whether a value is a date such as 01/02/2024, whose day depends on the order of day and month."""
    if not isinstance(text, str):
        return False
    text = text.strip()
    date = _DAY_AND_MONTH.match(text) if _MOMENT.fullmatch(text) else None
    if date is None:
        return False
    first = int(date["first"])
    second = int(date["second"])
    return (first != second and max(first, second) <= _LAST_MONTH) or bool(_YEAR_AT_EITHER_END.match(text))


def day_comes_first(name: str, values: Iterable[Any]) -> bool | None:
    """Tell whether the dates in a column have the day before the month, or return None if they do not show it.

    With points between the numbers, the day is first as a rule. A column that shows both orders is refused.
    """
    matches = (_DAY_AND_MONTH.match(value.strip()) for value in values if isinstance(value, str))
    dates = [date for date in matches if date and not _YEAR_AT_EITHER_END.match(date.string)]
    orders = set()
    for date in dates:
        first_is_no_month = int(date["first"]) > _LAST_MONTH
        second_is_no_month = int(date["second"]) > _LAST_MONTH
        if first_is_no_month != second_is_no_month:
            orders.add(first_is_no_month)

    if len(orders) > 1 and all(_MOMENT.fullmatch(date.string) for date in dates):
        raise InputError(f"the key {name!r} has dates with the day first, and others with the month: write them alike")
    if len(orders) == 1:
        return orders.pop()
    if dates and all(date["mark"] == "." for date in dates):
        return True
    return None


def _is_span(text: str) -> bool:
    """Tell whether a text ends in a span that stops in the same hour or the next, which is no time with an offset."""
    span = _SPAN.search(text)
    return span is not None and int(span["end"]) - int(span["start"]) in (0, 1)


def parse_moment(text: str, day_first: bool | None) -> datetime | None:
    """Return the moment that a text states, or None if it is no date, or could be either of two."""
    text = re.sub(r"(?i)(utc|gmt)(?=[-+])", "", text.strip())  # dateutil would take UTC+01 to lie west
    if _is_span(text) or not _MOMENT.fullmatch(text) or (day_first is None and could_be_two_days(text)):
        return None

    begins_with_day = bool(day_first and _DAY_AND_MONTH.match(text))
    try:
        moment: datetime = parser.parse(text.upper(), dayfirst=begins_with_day, tzinfos=_OFFSET_SECONDS)
    except (ValueError, OverflowError):
        return None
    if moment.tzname() == "CET" and moment.astimezone(ZoneInfo("Europe/Brussels")).dst():
        raise InputError(f"{text!r} is in summer, when CET could mean +01:00 or +02:00: write the offset, or CEST")
    return moment


def zone_of(column: str, timezone: str | None) -> tzinfo | None:
    """Return the zone of a column's times that have none: the given one, or UTC if the column's name says so."""
    says_utc = _SAYS_UTC.search(column)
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
    """Return a moment in UTC, taking it to be in `zone` if it has none. With no zone at all, it stays as it is."""
    if moment.tzinfo is None and zone is not None:
        moment = moment.replace(tzinfo=zone)
        if moment.replace(fold=0).utcoffset() != moment.replace(fold=1).utcoffset():
            raise InputError(
                f"{moment:%Y-%m-%d %H:%M} comes twice or never in {zone}, since the clocks change: "
                "write such times with their offset, as in 02:00+01:00"
            )
    return moment.astimezone(UTC) if moment.tzinfo else moment


def counts_time(attributes: Mapping[str, Any]) -> bool:
    """Tell whether an array holds times as xarray stores them: counts, in units such as "hours since 2024-01-01"."""
    return " since " in str(attributes.get("units")) or str(attributes.get("dtype")).startswith("timedelta")


def from_counts(counts: Iterable[Any], attributes: Mapping[str, Any], where: str) -> list[Any]:
    """Return the times or durations that xarray's counts stand for, with None for a missing one."""
    unit, since, start = str(attributes.get("units")).partition(" since ")
    step = _MICROSECONDS.get(unit.strip().lower().removesuffix("s"))
    origin = parse_moment(start, None) if since else timedelta()
    calendar = attributes.get("calendar", "standard")
    is_gregorian = calendar == "proleptic_gregorian" or (
        calendar in ("standard", "gregorian") and start >= _FIRST_GREGORIAN_YEAR
    )
    if step is None or origin is None or (since and not is_gregorian):
        raise InputError(
            f"{where}: cannot read {attributes.get('units')!r} in the calendar {calendar}. Save them as text"
        )

    def time_of(count: Any) -> Any:
        if count is None or not -(2**63) < count < 2**63:  # nan, or NumPy's NaT
            return None
        digits = 0 if count.dtype.kind in "iu" else -3  # a float's last digits are noise: keep its milliseconds
        microseconds = round(Fraction(count.item()) * step, digits)
        return origin + timedelta(microseconds=int(microseconds))

    return list(map(time_of, counts))
