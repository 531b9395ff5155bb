"""The rows that a solver has been shown so far, and the loop that shows it more.

Solve on the working set, ask the separation oracle for the worst rows at all the solutions in one scan, and add them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from distmem._stopping import flagging, interruptibly
from distmem._types import Array
from distmem.geometry.lp.kernels import pricing
from distmem.geometry.lp.kernels.pricing import Listed, Pool
from distmem.geometry.protocol import Polytope
from distmem.geometry.row_set import RowSet
from distmem.jit.llvm.vectors import padded

MOST_ROUNDS = 300  # of solving and scanning. A problem that needs more goes to the checker as it stands
ANY_ROWS_ROUNDS = 40  # after these, a problem needs the very worst rows to get on
_FEW_PROBLEMS = 64  # so few share their rows after every round. For more, that would make the core dear to price

# Larger waves take fewer scans. Smaller ones take less memory, and learn more from the waves before them.
_FIRST_WAVE = 32
_WAVE_GROWTH = 16
_LARGEST_WAVE = 1024
_WAVE_BYTES = 24 << 20


class SolverRows(NamedTuple):
    """Rows `lower <= A x <= upper`, in a solver's own coordinates."""

    A: Array
    lower: Array
    upper: Array
    priority: Array  # what a unit of violation counts for
    factors: Array  # what each of the user's rows was multiplied by


class _Table(NamedTuple):
    """What a working set keeps of each row. The arrays may be longer than the rows in use."""

    A: Array  # padded with columns of zeros
    lower: Array
    upper: Array
    priority: Array
    factors: Array
    numbers: Array
    uses: Array  # how many answers have rested on the row


def _flagged(kernel: Callable[..., Any], *args: Any) -> Any:
    flag = np.zeros(1, bool)
    with flagging(flag):
        return kernel(*args, flag)


def run_kernel(kernel: Callable[..., Any], *args: Any) -> Any:
    """Call a kernel so that it can be interrupted. It gets one more argument: a flag that tells it to stop."""
    return interruptibly(_flagged, kernel, *args)


def waves(count: int, n_dims: int) -> list[slice]:
    """Split a batch into slices. A few problems go first, so that the many find most of their rows known."""
    bytes_each = 8 * (n_dims + 12) ** 2  # roughly: a padded inverse, and some vectors
    most = min(max(1, _WAVE_BYTES // bytes_each), _LARGEST_WAVE)
    slices = []
    start = 0
    size = _FIRST_WAVE
    while start < count:
        wanted = size if count - start > 2 * size else count
        stop = min(start + min(wanted, most), count)
        slices.append(slice(start, stop))
        start = stop
        size *= _WAVE_GROWTH
    return slices


class WorkingSet:
    """The pool of rows that a batch of problems shares. `convert` puts the user's rows into the solver's coordinates.

    The pool begins with a row for each axis, which has no sides and the number -1. Then come `rows`, which are all of
    the polytope's if `complete`.
    """

    def __init__(
        self, polytope: Polytope, n_dims: int, convert: Callable[[RowSet], SolverRows], rows: RowSet, complete: bool
    ) -> None:
        self.polytope = polytope
        self.n_dims = n_dims
        self.complete = complete
        self._convert = convert

        # Greater sizes take fewer scans, and make each step dearer.
        self.rows_per_round = min(max(2 * n_dims, 16), 128 + n_dims // 4)
        self.list_length = 4 * self.rows_per_round + 2 * n_dims + 32
        self._most_core = max(1024, 8 * n_dims)

        self._table = _Table(
            A=np.eye(n_dims, padded(n_dims)),
            lower=np.full(n_dims, -np.inf),
            upper=np.full(n_dims, np.inf),
            priority=np.ones(n_dims),
            factors=np.ones(n_dims),
            numbers=np.full(n_dims, -1, np.int64),
            uses=np.zeros(n_dims),
        )
        self._count = n_dims
        self._add(rows)
        self._n_fixed = self._count  # these are never let go
        self._n_core = self._count
        self._lists: tuple[Listed, Listed] | None = None

    @property
    def pool(self) -> Pool:
        """The rows in use, as the kernels take them."""
        table = self._table
        n = self._count
        return Pool(A=table.A[:n], lower=table.lower[:n], upper=table.upper[:n], priority=table.priority[:n])

    @property
    def factors(self) -> Array:
        """For each place in the pool, what the user's row was multiplied by."""
        return self._table.factors[: self._count]

    @property
    def numbers(self) -> Array:
        """For each place in the pool, the number of the user's row."""
        return self._table.numbers[: self._count]

    def _grow(self, size: int) -> None:
        grown = _Table._make(np.zeros((size, *old.shape[1:]), old.dtype) for old in self._table)
        for new, old in zip(grown, self._table, strict=True):
            new[: self._count] = old[: self._count]
        self._table = grown

    def _add(self, rows: RowSet) -> None:
        stop = self._count + len(rows.b)
        if stop > len(self._table.A):
            self._grow(stop if self.complete else 2 * stop)

        converted = self._convert(rows)
        table = self._table
        new = slice(self._count, stop)
        table.A[new, : self.n_dims] = converted.A
        table.lower[new] = converted.lower
        table.upper[new] = converted.upper
        table.priority[new] = converted.priority
        table.factors[new] = converted.factors
        table.numbers[new] = rows.numbers
        table.uses[new] = 0
        self._count = stop

    def places(self, numbers: Array) -> Array:
        """Where these rows are in the pool, once any that were missing are fetched. -1 stays."""
        wanted, inverse = np.unique(numbers, return_inverse=True)
        order = np.argsort(self.numbers)
        places = order[np.minimum(np.searchsorted(self.numbers, wanted, sorter=order), len(order) - 1)]
        missing = np.flatnonzero(self.numbers[places] != wanted)
        if len(missing):
            places[missing] = self._count + np.arange(len(missing))
            self._add(self.polytope.rows(wanted[missing]))
        return np.where(wanted < 0, -1, places)[inverse].reshape(numbers.shape)

    def lists(self) -> tuple[Listed, Listed]:
        """The short list and the core, as the kernels take them."""
        if self._lists is None:
            core = np.arange(self.n_dims, self._n_core)
            self._lists = pricing.make_lists(self.pool, core, self.n_dims, self.list_length)
        return self._lists

    def leave_out(self, numbers: Array) -> None:
        """Make both sides of these rows infinite, so that they hold everywhere."""
        places = self.places(numbers)
        self.pool.lower[places] = -np.inf
        self.pool.upper[places] = np.inf
        self._lists = None

    def extend(self, listed: Array, n_listed: Array, ids: Array, numbers: Array) -> None:
        """Add rows, worst first, to these problems' short lists. The oldest make room."""
        pricing.extend(listed, n_listed, ids, self.places(numbers))

    def end_round(self, listed: Array, n_listed: Array, ids: Array, worst: Array, turn: int) -> Array:
        """List the `worst` rows that the oracle has named for the problems `ids`. Return the ids that got some."""
        unfinished = worst[:, 0] >= 0
        if unfinished.any():
            self.extend(listed, n_listed, ids[unfinished], worst[unfinished])
            if len(listed) <= _FEW_PROBLEMS or turn == 0:
                self._share()
        return ids[unfinished]

    def _share(self) -> None:
        """Put the rows that were fetched into the core, while it has room."""
        count = min(self._count, max(self._n_core, self._n_fixed + self._most_core))
        if count > self._n_core:
            self._n_core = count
            self._lists = None

    def learn(self, used: Array) -> None:
        """After a wave whose answers rest on the places `used`, keep as the core the rows that answers use most."""
        if self.complete:
            return
        uses = self._table.uses[: self._count]
        uses += np.bincount(used.ravel(), minlength=self._count)
        if 3 * np.count_nonzero(uses) < used.size:  # the answers share their rows, so few are still unknown
            self.rows_per_round = min(self.rows_per_round, max(4, self.n_dims // 4))

        most_used = self._n_fixed + np.argsort(-uses[self._n_fixed :], kind="stable")[: self._most_core // 2]
        kept = np.concatenate([np.arange(self._n_fixed), most_used[uses[most_used] > 0]])
        for array in self._table:
            array[: len(kept)] = array[kept]
        self._count = len(kept)
        self._n_core = len(kept)
        self._lists = None
