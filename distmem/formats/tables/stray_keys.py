"""Spots columns that identify rows or tell polytopes apart, but that the user has not named as such.

Taking such a column for a coordinate, or passing over it, would give a wrong polytope without a word.
"""

import re
from collections.abc import Collection, Sequence

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coded import Coded, as_text, side_by_side
from distmem.formats.tables.base import STRAY_COLUMN_REMEDY, Selection, Table
from distmem.formats.text.header import SAMPLE_ROWS

_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+|#")
_TIME_WORDS = (
    "(period|interval|slot|step|minute|quarter|hour|day|week|month|season|year|date|time|snapshot|scenario)s?|"
    "datetime|timestamp|timestep|mtu|ptu|isp|hr|datum|zeit|uhrzeit|stunde|uur|heure|jour|fecha|hora"
)
_CASE_WORDS = "case|run|member|key|variant|version|model"
_ID_WORDS = "id|idx|index|row|nr|number|#"
# These two are matched against a name's words, in lower case and with spaces between.
_KEY_NAME = re.compile(rf"(.* )?({_TIME_WORDS})( .*)?|({_CASE_WORDS})( id)?|t|h|ts|dt")
_ID_NAME = re.compile(
    rf"(.* )?({_ID_WORDS})|id [a-z ]+|(num )?({_TIME_WORDS}|{_CASE_WORDS})|no|sample|obs|observation|record|label"
)
_LONG_WORD = re.compile("[a-z]{3}")  # which x and x1 do not have
_DATE_OR_TIME = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d\b|\d\d?:\d\d")
_SENSE = re.compile(r"[<>]=?|=[=<>]?|[≤≥LGE]")
_AT_MOST = {"<=", "≤", "L"}  # the spellings of the sense that every row is taken to have
_LEAST_COUNTED = 8  # rows in which a first column counts up, before that alone marks it as an id


def _words(name: str) -> str:
    """Return the words of a name in lower case, with spaces between: "date time" for DateTime or date_time."""
    return " ".join(_WORD.findall(name)).lower()


def sounds_like_a_key(name: str) -> bool:
    """Tell whether a column's name, such as hour or scenario, suggests that it tells polytopes apart."""
    return bool(_KEY_NAME.fullmatch(_words(name)))


def sounds_like_an_id(name: str) -> bool:
    """Tell whether a column's name, such as id, sample or hour, suggests that it identifies rows."""
    return bool(_ID_NAME.fullmatch(_words(name)))


def refuse_ids(table: Table, columns: Sequence[int]) -> None:
    """Refuse a column that looks like an id, among those that would be coordinates without the user listing them.

    It holds whole numbers, and either has a name such as id or hour, or comes first and counts up.
    """
    named_as_ids = [column for column in columns if sounds_like_an_id(table.name(column))]
    leading = [column for column in columns[:1] if _LONG_WORD.search(_words(table.name(column)))]
    suspects = named_as_ids + leading
    top = Selection(table, suspects).first_rows(SAMPLE_ROWS) if suspects else None
    if top is None:
        return
    for column, values in zip(suspects, top.values.T, strict=True):
        counts_up = len(values) >= _LEAST_COUNTED and np.array_equal(values[1:], values[:-1] + 1)
        if (column in named_as_ids or counts_up) and np.array_equal(values, values.round()):
            raise InputError(
                f"{table.label}: {table.describe(column)} looks like an id or a key, and no coordinate. "
                f"{STRAY_COLUMN_REMEDY}"
            )


def refuse_merging(selection: Selection, used: Collection[int], by: Sequence[int], members: Array | None) -> None:
    """Refuse rows that go into one polytope, but differ in their hour, their sense or the like.

    Only the columns that are neither selected nor `used` are looked at. A family's polytopes are told apart by the
    columns `by`, or else by `members`, which has a number for each row.
    """
    table = selection.table
    unused = sorted(set(range(table.width)) - {*selection.numbers, *used, *by})
    same_rows = selection._replace(numbers=())
    top = same_rows.first_rows(SAMPLE_ROWS, unused) if unused else None
    if top is None:
        return

    samples = {column: cells.texts() for column, cells in zip(unused, top.cells, strict=True)}
    for column, sample in samples.items():
        if all(map(_SENSE.fullmatch, sample)):
            _require_at_most(selection, column)
    suspects = [column for column, sample in samples.items() if _may_tell_apart(table, column, sample)]
    if suspects:
        _require_one_case(same_rows, suspects, by, members)


def _require_at_most(selection: Selection, column: int) -> None:
    """Refuse a column of the rows' senses, unless every one is <=."""
    table = selection.table
    (senses,) = table.columns([column], selection.rows)
    if set(senses.texts()) - _AT_MOST:
        raise InputError(
            f"{table.label}: {table.describe(column)} looks like the rows' senses, which are not read. Write every "
            "row as <=, or add --ignore for that column"
        )


def _may_tell_apart(table: Table, column: int, sample: list[str]) -> bool:
    """Tell from a column's name and first cells whether it could be a key. An index of distinct labels is none."""
    if column in table.index and len(set(sample)) == len(sample):
        return False
    return sounds_like_a_key(table.name(column)) or any(map(_DATE_OR_TIME.match, sample))


def _require_one_case(selection: Selection, suspects: list[int], by: Sequence[int], members: Array | None) -> None:
    """Refuse a polytope whose rows differ in any of the columns `suspects`. `by` or `members` tell polytopes apart."""
    first_cases: dict[tuple[object, ...], list[str]] = {}  # for each polytope: the suspects' cells where it first came
    start = 0
    for rows in selection.scan([*suspects, *by]):
        stop = start + len(rows.values)
        columns = list(rows.cells)
        if members is not None:
            columns.append(Coded.of(members.take(np.arange(start, stop), mode="clip")))
        start = stop

        for values in side_by_side(columns).values:
            case = list(map(as_text, values[: len(suspects)]))
            polytope = values[len(suspects) :]
            first_case = first_cases.setdefault(polytope, case)
            for column, first, other in zip(suspects, first_case, case, strict=True):
                if first != other:
                    raise _merging_error(selection.table, column, first, other)


def _merging_error(table: Table, column: int, first: str, other: str) -> InputError:
    name = table.name(column) or column
    return InputError(
        f"{table.label}: rows that differ in {table.describe(column)}, as {first!r} and {other!r}, would "
        f"go into one polytope. Keep them apart with --by, or pick some with --where '{name}={first}'. "
        f"If they do belong together, add --ignore '{name}'"
    )
