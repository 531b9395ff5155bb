"""Checks that two tables of origins and directions, which pair by position, have no labels that say otherwise."""

from collections.abc import Iterator

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coded import Coded, as_text
from distmem.formats.sources import ID_LABEL, PointSource
from distmem.formats.tables.keys import canonical


def _hash(value: object) -> int:
    """Return a hash that is equal for the spellings of one label, such as 1, 1.0 and "01"."""
    if isinstance(value, tuple):
        return hash(tuple(map(_hash, value)))
    plain = canonical(value if isinstance(value, int | float) else as_text(value))
    is_nan = plain != plain
    return 0 if is_nan else hash(plain)  # the hash of NaN differs from one object to the next


def _hashes(pieces: Iterator[Coded]) -> Array:
    """Return the hash of each row's label, for a column that comes in pieces."""
    parts = [np.fromiter(map(_hash, cells.values), np.int64)[cells.codes] for cells in pieces]
    return np.concatenate([np.empty(0, np.int64), *parts])


def check_paired(origins: PointSource, directions: PointSource) -> None:
    """Refuse ids that differ, and any other column or index that has the same values in another order."""
    for name in sorted(origins.labels.keys() & directions.labels.keys()):
        origin_labels = _hashes(origins.labels[name]())
        direction_labels = _hashes(directions.labels[name]())
        if len(origin_labels) != len(direction_labels) or np.array_equal(origin_labels, direction_labels):
            continue

        both = f"{origins.label} and {directions.label}"
        if name == ID_LABEL:
            row = int((origin_labels != direction_labels).argmax())
            raise InputError(
                f"{both} have different ids for ray {row}. Rows pair by position, so give both the same ids in the "
                "same order, or give only one of them that column"
            )
        if np.array_equal(np.sort(origin_labels), np.sort(direction_labels)):
            what = f"values of {name!r}" if name else "index"
            raise InputError(
                f"{both} have the same {what} in different orders. Rows pair by position, so put them in the same "
                "order. If they do pair as they are, drop that column (--ignore), or pass arrays"
            )
