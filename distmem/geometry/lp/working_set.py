"""The rows that a solver has been shown so far, and the loop that shows it more.

Solve on the working set, ask the separation oracle for the worst rows at all the solutions in one scan, and add them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from distmem._stopping import flagging, interruptibly
from distmem._types import Array
from distmem.geometry.lp.kernels import pricing
from distmem.geometry.lp.kernels.pricing import Listed, Pool
from distmem.geometry.protocol import Polytope, RowSet
from distmem.jit.llvm.vectors import padded

MOST_ROUNDS = 300
ANY_ROWS_ROUNDS = 40  # after these, a problem needs the very worst rows to get on
_WAVE_BYTES = 24 << 20

# From the user's rows to a solver's: A, lower, upper, priority, and what each row was multiplied by.
Convert = Callable[[RowSet], tuple[Array, Array, Array, Array, Array]]


def _flagged(kernel: Callable[..., Any], *args: Any) -> Any:
    with flagging(flag := np.zeros(1, bool)):
        return kernel(*args, flag)


def run_kernel(kernel: Callable[..., Any], *args: Any) -> Any:
    """A solver's, whose last argument is a flag that tells it to stop."""
    return interruptibly(_flagged, kernel, *args)


def waves(count: int, n_dims: int) -> list[slice]:
    """A few problems go first, so that the many find most of their rows known."""
    most = max(1, _WAVE_BYTES // (8 * (n_dims + 12) ** 2))
    parts = []
    start = 0
    size = 32
    while start < count:
        stop = start + min(size if count - start > 2 * size else count, most, 1024)
        parts.append(slice(start, min(stop, count)))
        start = stop
        size = 16 * size
    return parts


class WorkingSet:
    """The pool begins with a row for each axis, which has no sides and the number -1."""

    def __init__(self, polytope: Polytope, n_dims: int, convert: Convert, rows: RowSet, complete: bool) -> None:
        self.polytope = polytope
        self.n_dims = n_dims
        self.complete = complete
        self._convert = convert
        self.rows_per_round = min(max(2 * n_dims, 16), 128 + n_dims // 4)
        self.list_length = 4 * self.rows_per_round + 2 * n_dims + 32
        self._most_core = max(1024, 8 * n_dims)
        axes = np.eye(n_dims, padded(n_dims)), np.full(n_dims, -np.inf), np.full(n_dims, np.inf), np.ones(n_dims)
        self._arrays = [*axes, np.ones(n_dims), np.full(n_dims, -1, np.int64), np.zeros(n_dims)]
        self._count = n_dims
        self.add(rows)
        self._fixed = self._n_core = self._count  # these are never let go
        self._lists: tuple[Listed, Listed] | None = None

    @property
    def pool(self) -> Pool:
        return Pool(*(array[: self._count] for array in self._arrays[:4]))

    @property
    def factors(self) -> Array:
        return self._arrays[4][: self._count]

    @property
    def numbers(self) -> Array:
        return self._arrays[5][: self._count]

    def add(self, rows: RowSet) -> None:
        start = self._count
        stop = self._count + len(rows.b)
        if stop > len(self._arrays[0]):
            size = stop if self.complete else 2 * stop
            grown = [np.zeros((size, *old.shape[1:]), old.dtype) for old in self._arrays]
            for new, old in zip(grown, self._arrays, strict=True):
                new[:start] = old[:start]
            self._arrays = grown
        A, *rest = self._convert(rows)
        self._arrays[0][start:stop, : self.n_dims] = A
        for array, values in zip(self._arrays[1:], (*rest, rows.numbers, 0), strict=True):
            array[start:stop] = values
        self._count = stop

    def places(self, numbers: Array) -> Array:
        """Where these rows are in the pool, once any that were missing are fetched. -1 stays."""
        wanted, which = np.unique(numbers, return_inverse=True)
        order = np.argsort(self.numbers)
        found = order[np.minimum(np.searchsorted(self.numbers, wanted, sorter=order), len(order) - 1)]
        missing = np.flatnonzero(self.numbers[found] != wanted)
        if len(missing):
            found[missing] = self._count + np.arange(len(missing))
            self.add(self.polytope.rows(wanted[missing]))
        return np.where(wanted < 0, -1, found)[which].reshape(numbers.shape)

    def lists(self) -> tuple[Listed, Listed]:
        """The short list and the core, as the kernels take them."""
        if self._lists is None:
            core = np.arange(self.n_dims, self._n_core)
            self._lists = pricing.make_lists(self.pool, core, self.n_dims, self.list_length)
        return self._lists

    def set_sides(self, places: Array | int, lower: Array | float, upper: Array | float) -> None:
        self.pool.lower[places] = lower
        self.pool.upper[places] = upper
        self._lists = None

    def share(self) -> None:
        """Put the rows that were fetched into the core, while it has room."""
        count = min(self._count, max(self._n_core, self._fixed + self._most_core))
        if count > self._n_core:
            self._n_core = count
            self._lists = None

    def extend(self, listed: Array, n_listed: Array, ids: Array, numbers: Array) -> None:
        """Add rows, worst first, to these problems' short lists. The oldest make room."""
        pricing.extend(listed, n_listed, ids, self.places(numbers))

    def learn(self, used: Array) -> None:
        """After a wave: keep as the core those rows that its answers, and the earlier ones, used most."""
        if not self.complete:
            uses = self._arrays[6][: self._count]
            uses += np.bincount(used.ravel(), minlength=self._count)
            best = self._fixed + np.argsort(-uses[self._fixed :], kind="stable")[: self._most_core // 2]
            if 3 * np.count_nonzero(uses) < used.size:  # the answers share their rows, so few are still unknown
                self.rows_per_round = min(self.rows_per_round, max(4, self.n_dims // 4))
            self._keep(np.concatenate([np.arange(self._fixed), best[uses[best] > 0]]))
            self._n_core = self._count
            self._lists = None

    def _keep(self, places: Array) -> None:
        for array in self._arrays:
            array[: len(places)] = array[places]
        self._count = len(places)
