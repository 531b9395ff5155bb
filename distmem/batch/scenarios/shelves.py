"""Rows that come in any order, and are read back by scenario, with little memory. They wait in a temporary file."""

import pickle
import tempfile
import weakref
from collections import defaultdict

import numpy as np

from distmem._types import Array

_SHELF_VALUES = 1 << 20  # that are in memory at a time
_MOST_UNWRITTEN_BYTES = 1 << 24  # a smaller file stays in memory


class Shelves:
    """Each *shelf* has the rows of a range of scenarios. `width` is about how many values one scenario has."""

    def __init__(self, width: float) -> None:
        self.size = max(1, int(_SHELF_VALUES / max(width, 1)))  # the number of scenarios on a shelf
        self._file = tempfile.SpooledTemporaryFile(_MOST_UNWRITTEN_BYTES, prefix="distmem-")  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._offsets: dict[int, list[int]] = defaultdict(list)  # of each shelf's pieces in the file
        self._latest: dict[int, tuple[Array, Array]] = {}  # the one shelf that was read last
        self._no_rows = np.empty(0)

    def add(self, owners: Array, rows: Array) -> None:
        """Put away some rows, each with the number of its scenario."""
        self._no_rows = rows[:0].copy()
        order = np.argsort(owners, kind="stable")
        shelves, starts = np.unique(owners[order] // self.size, return_index=True)
        for shelf, picks in zip(shelves.tolist(), np.split(order, starts)[1:], strict=True):
            self._offsets[shelf].append(self._file.tell())
            pickle.dump((owners[picks], rows[picks]), self._file)

    def _shelf(self, number: int) -> tuple[Array, Array]:
        if number not in self._latest:
            pieces = [(np.empty(0, np.int64), self._no_rows)]
            for offset in self._offsets[number]:
                self._file.seek(offset)
                pieces.append(pickle.load(self._file))
            owners, rows = map(np.concatenate, zip(*pieces, strict=True))
            order = np.argsort(owners, kind="stable")
            self._latest = {number: (owners[order], rows[order])}
        return self._latest[number]

    def read(self, start: int, stop: int) -> tuple[Array, Array]:
        """Give the rows of the scenarios [start, stop) in order, and their numbers. No more rows may be added then."""
        pieces = [(np.empty(0, np.int64), self._no_rows)]
        for number in range(start // self.size, (stop - 1) // self.size + 1):
            owners, rows = self._shelf(number)
            span = slice(*np.searchsorted(owners, [start, stop]))
            pieces.append((owners[span], rows[span]))
        owners, rows = map(np.concatenate, zip(*pieces, strict=True))
        return owners, rows
