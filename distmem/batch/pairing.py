"""Origins and directions pair by position, which their labels must not contradict."""

from collections.abc import Iterator

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coded import Coded, as_text
from distmem.formats.sources import ID_LABEL, PointSource
from distmem.formats.tables.keys import canonical


def _hash(value: object) -> int:
    """Equal for 1, 1.0 and "01". NaN's own hash differs from one object to the next."""
    plain = canonical(value if isinstance(value, int | float) else as_text(value))
    return hash(plain) if plain == plain else 0


def _hashes(pieces: Iterator[Coded]) -> Array:
    """A number for each row's label."""
    parts = [np.fromiter(map(_hash, cells.values), np.int64)[cells.codes] for cells in pieces]
    return np.concatenate([np.empty(0, np.int64), *parts])


def check_paired(origins: PointSource, directions: PointSource) -> None:
    """Refuse ids that differ, and any other column or index that has the same values in another order."""
    for name in sorted(origins.labels.keys() & directions.labels.keys()):
        left = _hashes(origins.labels[name]())
        right = _hashes(directions.labels[name]())
        if len(left) != len(right) or np.array_equal(left, right):
            continue
        row = int((left != right).argmax())
        both = f"{origins.label} and {directions.label}"
        if name == ID_LABEL:
            raise InputError(
                f"{both} have different ids for ray {row}. Rows pair by position, so give both the same ids in the "
                "same order, or give only one of them that column"
            )
        if np.array_equal(np.sort(left), np.sort(right)):
            what = f"values of {name!r}" if name else "index"
            raise InputError(
                f"{both} have the same {what} in different orders. Rows pair by position, so put them in the same "
                "order. If they do pair as they are, drop that column (--ignore), or pass arrays"
            )
