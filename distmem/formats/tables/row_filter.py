"""`--where`: picking the rows of one hour or case from a table that holds many."""

import re
import warnings
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from distmem._errors import InputError
from distmem.formats.names import listing
from distmem.formats.sources import Numbering, ReadOptions
from distmem.formats.tables.base import Selection, Table
from distmem.formats.text.cells import to_float

_KEY = re.compile(r"(num_?)?(period|hour|date|datetime|time(stamp|step)?|mtu|scenario|case|row|id|index)", re.I)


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


def _same(cell: str, value: str) -> bool:
    """As text, or as numbers: 1 is also 1.0, 1,0 and 01."""
    if cell == value or {cell.lower(), value.lower()} in ({"true"}, {"false"}):
        return True
    if cell.isdecimal() and value.isdecimal():  # identifiers may be too long for a float
        return cell.lstrip("0") == value.lstrip("0")
    left, right = (to_float(text.replace(",", "."), ".", False) for text in (cell, value))
    return left is not None and left == right


def matching_rows(table: Table, wanted: dict[int, str], selection: Selection) -> Numbering | None:
    if not wanted:
        return None
    seen: dict[str, None] = {}

    @lru_cache(1 << 12)
    def matches(cells: tuple[str, ...]) -> bool:
        if len(seen) < 100:
            seen[" ".join(cells)] = None
        return all(map(_same, map(str.strip, cells), wanted.values()))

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
            f"{label}: {listing(keys)} will be read as coordinates. If the table holds several polytopes, pick one "
            "with --where COLUMN=VALUE. List the coordinates with --columns",
            stacklevel=2,
        )
