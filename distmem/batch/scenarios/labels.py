"""The labels of scenarios and of queries, and the order in which two tables go together."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coded import Coded, as_text
from distmem.formats.names import counts_up, plural
from distmem.formats.tables.keys import Calendar, Keys, plain_keys
from distmem.formats.tables.stray_keys import sounds_like_a_key, sounds_like_an_id

SCENARIO = "scenario"  # the column that labels scenarios, in their tables and in results


def sounds_like_a_label(name: str) -> bool:
    """Tell whether a column's whole name is a word such as hour, snapshot or case."""
    return sounds_like_a_key(name) and sounds_like_an_id(name)


def as_objects(values: Sequence[Any]) -> Array:
    """Make a 1-d array of any values, tuples too."""
    return np.fromiter(values, object, len(values))


def as_texts(labels: Array) -> list[str]:
    """Spell labels as results do. One of several columns has spaces between them."""
    return [" ".join(map(as_text, label)) if isinstance(label, tuple) else as_text(label) for label in labels]


def are_whole(labels: Array) -> bool:
    """Tell whether all these labels are spelt as whole numbers are, and fit int64."""
    try:
        return all(str(label) == str(np.int64(label)) for label in labels)
    except (ValueError, TypeError, OverflowError):
        return False


class Labels(NamedTuple):
    """The label of each of a table's scenarios or queries."""

    names: Sequence[str]  # of the columns that they are from
    values: Array  # as the table has them. Several columns give tuples

    @classmethod
    def of(cls, names: Sequence[str], columns: Sequence[Coded]) -> "Labels":
        """Take whole columns for labels."""
        cells = [as_objects(column.values)[column.codes] for column in columns]
        return cls(names, cells[0] if len(cells) == 1 else as_objects(list(zip(*cells, strict=True))))

    @property
    def are_positions(self) -> bool:
        """Whether these are only the 0, 1, 2, ... that pandas gives the rows of any frame."""
        return not any(self.names) and counts_up(as_texts(self.values))

    @property
    def columns(self) -> list[Coded]:
        """The columns again."""
        cells = [self.values] if len(self.names) == 1 else zip(*self.values, strict=True)
        return [Coded.of(list(column)) for column in cells]


class Side(NamedTuple):
    """One of two tables that go together."""

    path: str  # for messages
    length: int
    labels: Labels | None


def _first_repeat(labels: Labels, codes: Array) -> str | None:
    """Give a label whose code comes twice, if there is one."""
    repeated = [code for code, count in Counter(codes.tolist()).items() if count > 1]
    return as_texts(labels.values[codes == repeated[0]])[0] if repeated else None


def _by_label(lead: Side, other: Side, calendar: Calendar) -> Array:
    """Give the place among the lead's labels of each of the other's, or -1."""
    assert lead.labels is not None
    assert other.labels is not None
    if len(lead.labels.names) != len(other.labels.names):
        return np.full(other.length, -1)
    keys = plain_keys(lead.labels.columns)
    repeat = _first_repeat(lead.labels, keys.codes)
    if repeat is not None:
        raise InputError(f"{lead.path} has the label {repeat!r} twice, so {other.path} cannot go by label: rename one")
    known = Keys(lead.labels.names, [keys.values[code] for code in keys.codes], calendar)
    return known.find(other.labels.columns, other.labels.names, calendar, marked=None).astype(np.int64)


def _check_lengths(lead: Side, other: Side) -> None:
    if other.length != lead.length:
        raise InputError(
            f"{lead.path} has {plural(lead.length, 'scenario')}, but {other.path} has {other.length:,}: give equally "
            "many. One query may also serve every scenario"
        )


def places_in(lead: Side, other: Side, calendar: Calendar, may_lack_some: bool) -> Array | None:
    """Give the scenario of the lead that each of the other's rows goes with. None says that they are in order."""
    if lead.labels is None or other.labels is None or not lead.length or not other.length:
        _check_lengths(lead, other)
        return None
    if as_texts(lead.labels.values) == as_texts(other.labels.values):
        return None

    places = _by_label(lead, other, calendar)
    if places.min() < 0 and (lead.labels.are_positions or other.labels.are_positions):
        _check_lengths(lead, other)
        return None
    advice = "Give both the same labels, or take them off one to go by position"
    if places.min() < 0:
        (unknown,) = as_texts(other.labels.values[[places.argmin()]])
        (first,) = as_texts(lead.labels.values[:1])
        raise InputError(f"{other.path} has {unknown!r}, but the scenarios of {lead.path} begin {first!r}. {advice}")
    repeat = _first_repeat(other.labels, places)
    if repeat is not None:
        raise InputError(f"{other.path} has the label {repeat!r} twice, but each scenario takes one row: keep one")
    if other.length < lead.length and not may_lack_some:
        (missing,) = as_texts(lead.labels.values[np.setdiff1d(np.arange(lead.length), places)[:1]])
        raise InputError(f"{other.path} has no row for the scenario {missing!r} of {lead.path}. {advice}")
    return None if np.array_equal(places, np.arange(lead.length)) else places
