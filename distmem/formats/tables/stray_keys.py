"""Columns that identify rows or tell polytopes apart, but that the user has not named as such."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coded import Coded, as_text, side_by_side
from distmem.formats.tables.base import USES, Selection, Table
from distmem.formats.text.header import SAMPLE_ROWS

_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+|#")
_WHEN = (
    "(period|interval|slot|step|minute|quarter|hour|day|week|month|season|year|date|time|snapshot|scenario)s?|"
    "datetime|timestamp|timestep|mtu|ptu|isp|hr|datum|zeit|uhrzeit|stunde|uur|heure|jour|fecha|hora"
)
_CASE = "case|run|member|key|variant|version|model"
_ID = "id|idx|index|row|nr|number|#"
# As patterns for a name's words, in lower case and with spaces between.
_TELLS_APART = re.compile(rf"(.* )?({_WHEN})( .*)?|({_CASE})( id)?|t|h|ts|dt")
_IDENTIFIES = re.compile(rf"(.* )?({_ID})|id [a-z ]+|(num )?({_WHEN}|{_CASE})|no|sample|obs|observation|record|label")
_DATE = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d\b|\d\d?:\d\d")
_SENSE = re.compile(r"[<>]=?|=[=<>]?|[≤≥LGE]")
_LEAST_COUNTED = 8  # rows in which a first column counts up, before that alone marks it as an id


def _words(name: str) -> str:
    return " ".join(_WORDS.findall(name)).lower()


def sounds_like_a_key(name: str) -> bool:
    return bool(_TELLS_APART.fullmatch(_words(name)))


def sounds_like_an_id(name: str) -> bool:
    return bool(_IDENTIFIES.fullmatch(_words(name)))


def refuse_ids(table: Table, columns: Sequence[int]) -> None:
    """Among coordinates that the user did not list: a column of whole numbers with a name such as id or hour."""
    named = [column for column in columns if sounds_like_an_id(table.name(column))]
    leading = [column for column in columns[:1] if re.search("[a-z]{3}", _words(table.name(column)))]  # not x or x1
    rows = Selection(table, named + leading).first_rows(SAMPLE_ROWS) if named or leading else None
    for column, values in zip(named + leading, () if rows is None else rows.values.T, strict=False):
        counts_up = len(values) >= _LEAST_COUNTED and np.array_equal(values[1:], values[:-1] + 1)
        if (column in named or counts_up) and np.array_equal(values, values.round()):
            raise InputError(
                f"{table.label}: {table.describe(column)} looks like an id or a key, and no coordinate. {USES}"
            )


def _may_tell_apart(table: Table, column: int, cells: Coded) -> bool:
    """From a column's name and its first cells. An index that gives each row a label of its own does not."""
    texts = cells.texts()
    if column in table.index and len(set(texts)) == len(texts):
        return False
    return sounds_like_a_key(table.name(column)) or any(map(_DATE.match, texts))


def refuse_merging(selection: Selection, used: Collection[int], by: Sequence[int], members: Array | None) -> None:
    """Refuse rows that go into one polytope, but differ in an hour or the like that is not among the `used` columns.

    A family's polytopes are told apart by the columns `by`, or else by `members`, which has a number for each row.
    """
    table = selection.table
    unread = selection._replace(numbers=())
    others = sorted(set(range(table.width)) - {*selection.numbers, *used, *by})
    first = unread.first_rows(SAMPLE_ROWS, others) if others else None
    tops = dict(zip(others, first.cells if first else (), strict=False))
    for column in (k for k, cells in tops.items() if all(map(_SENSE.fullmatch, cells.texts()))):
        if set(table.columns([column], selection.rows)[0].texts()) - {"<=", "≤", "L"}:
            raise InputError(
                f"{table.label}: {table.describe(column)} looks like the rows' senses, which are not read. Write every "
                "row as <=, or add --ignore for that column"
            )
    suspects = [k for k, cells in tops.items() if _may_tell_apart(table, k, cells)]
    seen: dict[tuple[object, ...], list[str]] = {}
    start = 0
    for rows in unread.scan([*suspects, *by]) if suspects else ():
        places = np.arange(start, start + len(rows.values))
        start += len(places)
        given = [] if members is None else [Coded.of(members.take(places, mode="clip"))]
        for values in side_by_side([*rows.cells, *given]).values:
            case = list(map(as_text, values[: len(suspects)]))
            for column, one, other in zip(suspects, seen.setdefault(values[len(suspects) :], case), case, strict=True):
                if one != other:
                    name = table.name(column) or column
                    raise InputError(
                        f"{table.label}: rows that differ in {table.describe(column)}, as {one!r} and {other!r}, would "
                        f"go into one polytope. Keep them apart with --by, or pick some with --where '{name}={one}'. "
                        f"If they do belong together, add --ignore '{name}'"
                    )
