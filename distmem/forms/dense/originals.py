"""A shard's originals: its rows in float64, as the user gave them. `original_files` has those that stay on disk."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.records import RecheckRows
from distmem.forms.dense.rechecking import make_rows


class Originals(Protocol):
    """What a search needs of a shard's float64 rows, wherever they are. Places count from the shard's first row."""

    rows: RecheckRows  # for rechecks
    count: int
    keeps_all: bool  # whether there is room for every row in memory, so that none is read twice

    def given(self, places: Array) -> tuple[Array, Array]:
        """Return A and b at these places, as the user gave them."""

    def in_memory(self, places: Array) -> Iterator[tuple[RecheckRows, Array]]:
        """Yield the rows at these ascending places, some at a time: `RecheckRows`, and their places in it."""

    def check(self, fetched: Array) -> None:
        """Raise if a kernel has noted in `Answers.fetched` that a row could not be read."""

    def expect(self, reads: float) -> None:
        """Take a hint that about so many single rows will be read."""


def numbers_at(rows: RecheckRows, places: Array) -> Array:
    """Return the user's numbers of the rows at these places."""
    return rows.numbers[places] if len(rows.numbers) else rows.first + places.astype(np.int64)


class OriginalsInMemory:
    """The `Originals` of a shard whose rows are all loaded at once."""

    keeps_all = True

    def __init__(self, A: Array, b: Array, first: int = 0, numbers: Array | None = None) -> None:
        self._A = A
        self._b = b
        self.count = len(b)
        self.rows = make_rows(A, b, first, numbers)

    def given(self, places: Array) -> tuple[Array, Array]:
        """Return A and b at these places, as the user gave them."""
        return self._A.take(places, axis=0), self._b[places]

    def in_memory(self, places: Array) -> Iterator[tuple[RecheckRows, Array]]:
        """Yield all the rows at once, with these same places."""
        yield self.rows, places

    def check(self, fetched: Array) -> None:
        """Do nothing, since no read can fail."""

    def expect(self, reads: float) -> None:
        """Do nothing, since there is nothing to read ahead."""
