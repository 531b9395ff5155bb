"""The labels of scenarios and of queries, and the order in which two tables go together."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coded import Coded, as_text, joined
from distmem.formats.names import counts_up, plural
from distmem.formats.sources import ID_LABEL, PointSource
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


def _by_label(lead: Labels, other: Labels, calendar: Calendar) -> Array:
    """Give for each of the other's labels the first place of that label among the lead's, or -1."""
    if len(lead.names) != len(other.names):
        return np.full(len(other.values), -1)
    names = [name.casefold() or "the index" for name in lead.names]
    their_names = [name.casefold() or "the index" for name in other.names]
    go_by_name = len(set(names)) == len(names) and set(names) == set(their_names)
    order = list(map(their_names.index, names)) if go_by_name else range(len(names))

    keys = plain_keys(lead.columns)
    _, firsts = np.unique(keys.codes, return_index=True)
    columns = other.columns
    known = Keys(names, [keys.values[code] for code in keys.codes[firsts]], calendar)
    found = known.find([columns[k] for k in order], [their_names[k] for k in order], calendar, marked=None)
    return np.where(found < 0, -1, firsts[found])


def _share_most(lead: Labels, other: Labels, calendar: Calendar) -> bool:
    """Tell whether half or more of the other's labels are the lead's. A few numbers could be so by chance."""
    return bool(len(lead.values) and len(other.values) and (_by_label(lead, other, calendar) >= 0).mean() >= 0.5)


def _check_lengths(lead: Side, other: Side) -> None:
    if other.length != lead.length:
        raise InputError(
            f"{lead.path} has {plural(lead.length, 'scenario')}, but {other.path} has {other.length:,}: give equally "
            "many. Only a single point or direction serves every scenario"
        )


def _go_by_position(lead: Labels, other: Labels, places: Array) -> bool:
    """Tell whether labels that differ say nothing, since one table has only pandas' 0, 1, 2, ...

    That is not so if the other has some of those without a name, as a frame has that lost other rows.
    """
    if not lead.are_positions and not other.are_positions:
        return False
    if len(lead.values) != len(other.values):
        return True
    are_left_overs = not any([*lead.names, *other.names]) and places.max() >= 0
    return bool(places.min() < 0 and not are_left_overs)


def places_in(lead: Side, other: Side, calendar: Calendar, may_lack_some: bool) -> Array | None:
    """Give the scenario of the lead that each of the other's rows goes with. None says that they are in order."""
    if lead.labels is None or other.labels is None or not lead.length or not other.length:
        _check_lengths(lead, other)
        return None
    is_spelt_alike = as_texts(lead.labels.values) == as_texts(other.labels.values)
    if is_spelt_alike and (len(lead.labels.names) == 1 or list(lead.labels.names) == list(other.labels.names)):
        return None

    places = _by_label(lead.labels, other.labels, calendar)
    if _go_by_position(lead.labels, other.labels, places):
        _check_lengths(lead, other)
        return None
    repeat = _first_repeat(lead.labels, plain_keys(lead.labels.columns).codes)
    if repeat is not None:
        raise InputError(f"{lead.path} has the label {repeat!r} twice, so {other.path} cannot go by label: rename one")

    advice = "Give both the same labels, or take them off one to go by position"
    if places.min() < 0:
        (unknown,) = as_texts(other.labels.values[[places.argmin()]])
        (first,) = as_texts(lead.labels.values[:1])
        raise InputError(
            f"{other.path} has the label {unknown!r}, which {lead.path} lacks: its scenarios begin {first!r}. {advice}"
        )
    repeat = _first_repeat(other.labels, places)
    if repeat is not None:
        raise InputError(f"{other.path} has the label {repeat!r} twice, but each scenario takes one row: keep one")
    if other.length < lead.length and not may_lack_some:
        (missing,) = as_texts(lead.labels.values[np.setdiff1d(np.arange(lead.length), places)[:1]])
        raise InputError(f"{other.path} has no row for the scenario {missing!r} of {lead.path}. {advice}")
    return None if np.array_equal(places, np.arange(lead.length)) else places


def _whole(stream: Callable[[], Iterator[Coded]]) -> Array:
    return Labels.of([""], [joined(list(stream()))]).values


def _could_label(stream: Callable[[], Iterator[Coded]]) -> bool:
    """Tell whether a column begins with cells that all differ."""
    top = next(stream(), None)
    return top is not None and len(np.unique(top.codes)) == len(top.codes)


def labels_of(queries: PointSource, lead: Labels, calendar: Calendar) -> list[Labels]:
    """Find what labels some queries, whose scenarios have the labels `lead`. There may be several such columns."""
    if queries.keys is not None:
        return [Labels.of(queries.keys[1], queries.keys[0])]
    if ID_LABEL in queries.labels:
        return [Labels(queries.id_names, _whole(queries.labels[ID_LABEL]))]

    columns = {name: stream for name, stream in queries.labels.items() if name not in queries.index_names}
    index = [Labels.of(queries.index_names, queries.index())] if queries.index_names else []
    if len(lead.names) > 1 and set(lead.names) <= set(columns):
        return [Labels.of(lead.names, [joined(list(columns[name]())) for name in lead.names])]
    others = [Labels([name], _whole(stream)) for name, stream in columns.items() if _could_label(stream)]
    telling = [
        labels for labels in (*others, *index) if not labels.are_positions and _share_most(lead, labels, calendar)
    ]
    by_name = (
        Labels([name], _whole(columns[name])) for name in columns if name in lead.names or sounds_like_a_label(name)
    )
    return telling or list(islice(by_name, 1)) or index
