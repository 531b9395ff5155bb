"""Catches the hour that comes twice in autumn. In local time with no offset, two polytopes then have one key."""

from collections.abc import Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.tables.keys import Calendar, Key
from distmem.formats.tables.moments import day_comes_first, parse_moment, zone_of

_ZONES = "Europe/London", "Europe/Brussels", "Europe/Athens", "America/New_York"  # one for each rule of the big markets
_DOUBLED = 1.5  # times the usual number of rows: halfway between one hour's and two hours'


def _may_come_twice(moment: datetime) -> bool:
    """Return whether clocks go back over this local time, in any of the zones."""
    for zone in map(ZoneInfo, _ZONES):
        first = moment.replace(tzinfo=zone, fold=0).utcoffset()
        second = moment.replace(tzinfo=zone, fold=1).utcoffset()
        assert first is not None and second is not None  # a moment with a zone has an offset
        if first > second:
            return True
    return False


def refuse_doubled_hour(names: Sequence[str], keys: Sequence[Key], n_rows: Array, calendar: Calendar) -> None:
    """Refuse a member that has far more rows than most, if its key has no zone and falls where clocks go back."""
    large = np.flatnonzero(n_rows > _DOUBLED * np.median(n_rows))
    for name, values in zip(names, zip(*keys, strict=True), strict=True):
        if not len(large) or zone_of(name, calendar.timezone):
            continue
        day_first = day_comes_first(name, values) if calendar.day_first is None else calendar.day_first
        for member in large:
            value = values[member]
            moment = parse_moment(value, day_first) if isinstance(value, str) else value
            if isinstance(moment, datetime) and moment.tzinfo is None and _may_come_twice(moment):
                raise InputError(
                    f"{value} in {name!r} has {n_rows[member]:.0f} rows, far more than most, and comes twice where the "
                    "clocks go back. Write each time with its offset, as in 02:00+01:00. If they are in UTC, add "
                    "--timezone UTC"
                )
