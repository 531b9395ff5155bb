"""`--where`: picking the rows of one hour or case from a table that holds many."""

import re
import warnings
from collections.abc import Collection, Sequence
from functools import lru_cache

import numpy as np

from distmem._errors import InputError
from distmem.formats.names import listing
from distmem.formats.sources import Numbering, ReadOptions
from distmem.formats.tables.base import Selection, Table
from distmem.formats.text.cells import to_float

# Words in the name of a column that tells polytopes apart; and the name of one that holds no coordinate.
_WHEN = "period|hour|day|week|month|year|date|time|datetime|timestamp|timestep|snapshot|mtu|scenario|season"
_KEY = re.compile(rf"(num_?)?({_WHEN}|case|row|id|index)", re.I)
_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_DATE = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d\b|\d\d?:\d\d")


def conditions(table: Table, options: ReadOptions) -> dict[int, str]:
    """The value that each column must have."""
    found: dict[int, str] = {}
    for text in options.where or ():
        # A name may hold "=" too.
        name = next((name for name in table.names or () if name and text.startswith(f"{name}=")), text.split("=")[0])
        column, value = table.find(name, "--where"), text[len(name) + 1 :].strip()
        if found.setdefault(column, value) != value:
            raise InputError(f"{table.label}: --where gives {table.describe(column)} two values, and no row has both")
    return found


def canonical(cell: str) -> str | float:
    """Equal for the spellings of one value: 1 is also 1.0, 1,0 and 01."""
    if cell.lower() in ("true", "false"):
        return cell.lower()
    if cell.isascii() and cell.isdecimal() and len(cell) < 100:  # identifiers may be too long for a float
        return int(cell)
    number = to_float(cell.replace(",", "."), ".", False)
    return cell if number is None or number != number else number


def matching_rows(table: Table, wanted: dict[int, str], selection: Selection) -> Numbering | None:
    if not wanted:
        return None
    seen: dict[str, None] = {}
    values = [canonical(value) for value in wanted.values()]

    @lru_cache(1 << 12)
    def matches(cells: tuple[str, ...]) -> bool:
        if len(seen) < 100:
            seen[" ".join(cells)] = None
        return [canonical(cell.strip()) for cell in cells] == values

    mask = np.fromiter((matches(tuple(cells)) for cells in table.cells(list(wanted), selection)), bool)
    if not mask.any():
        asked = " and ".join(f"{value!r} in {table.describe(column)}" for column, value in wanted.items())
        raise InputError(
            f"{table.label}: no row has {asked}, as --where asks. It has {listing(list(seen)) or 'no rows'}"
        )
    return Numbering(np.flatnonzero(mask), len(mask))


def warn_of_keys(label: str, names: Sequence[str]) -> None:
    """For coordinates that the user did not choose."""
    if keys := [name for name in names if _KEY.fullmatch(name.strip())]:
        warnings.warn(
            f"{label}: {listing(keys)} will be read as coordinates. List the coordinates with --columns. If the table "
            "holds several polytopes, tell them apart with --by, or pick one with --where COLUMN=VALUE",
            stacklevel=2,
        )


def warn_of_merging(table: Table, selection: Selection, filtered: Collection[int]) -> None:
    """If a column that is not read tells hours or cases apart, and the rows that are read differ in it."""
    used = {*selection.numbers, selection.labels, *filtered}
    unused = [column for column in range(table.width) if column not in used]
    first = next(table.cells(unused, selection), None) if unused and table.names else None
    if first is None or table.names is None:
        return
    keys = [
        column
        for column, cell in zip(unused, first, strict=True)
        if _DATE.match(cell.strip())
        or any(re.fullmatch(_WHEN, word, re.I) for word in _WORDS.findall(table.names[column]))
    ]
    start = [first[unused.index(column)] for column in keys]
    for cells in table.cells(keys, selection) if keys else ():
        if list(cells) != start:
            column, one, other = next(each for each in zip(keys, start, cells, strict=True) if each[1] != each[2])
            warnings.warn(
                f"{table.label}: the rows that are read differ in {table.describe(column)}, as {one!r} and {other!r}, "
                f"and all go into one polytope. To pick one, add --where '{table.names[column]}={one}'",
                stacklevel=2,
            )
            return
