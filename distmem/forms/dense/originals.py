"""A shard's float64 rows, wherever they are."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.records import Rows
from distmem.forms.dense.rechecking import make_rows


class Originals(Protocol):
    rows: Rows  # for rechecks
    count: int
    keeps_all: bool  # no row is read twice

    def given(self, places: Array) -> tuple[Array, Array]:
        """A and b at these places, as the user gave them."""

    def in_memory(self, places: Array) -> Iterator[tuple[Rows, Array]]:
        """The rows at these ascending places, some at a time: rows that need no fetching, and places among those."""

    def check(self, fetched: Array) -> None:
        """Raise if a kernel has noted in `Answers.fetched` that a row could not be read."""

    def expect(self, reads: float) -> None:
        """A hint that about so many single rows will be read."""


def numbers_at(rows: Rows, places: Array) -> Array:
    return rows.numbers[places] if len(rows.numbers) else rows.first + places.astype(np.int64)


class OriginalsInMemory:
    keeps_all = True

    def __init__(self, A: Array, b: Array, first: int = 0, numbers: Array | None = None) -> None:
        self._A = A
        self._b = b
        self.count = len(b)
        self.rows = make_rows(A, b, first, numbers)

    def given(self, places: Array) -> tuple[Array, Array]:
        return self._A.take(places, axis=0), self._b[places]

    def in_memory(self, places: Array) -> Iterator[tuple[Rows, Array]]:
        yield self.rows, places

    def check(self, fetched: Array) -> None:
        pass

    def expect(self, reads: float) -> None:
        pass
