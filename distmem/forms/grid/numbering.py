"""A grid's rows by their numbers. The branches' come first, and then any that are on the coordinates themselves."""

import numpy as np

from distmem._types import Array
from distmem.formats.grids.model import Model
from distmem.kernels.grid.screen import Plain


def plain_rows(model: Model, first: int) -> Plain:
    """Each generator's upper and lower limit, and then each island's balance. One that cannot move has an equality."""
    if not (d := len(model.limits)):
        none = np.empty(0, np.int64)
        return Plain(none, np.zeros(1, np.int64), none, np.empty(0), np.empty(0), np.empty(0), np.empty(0, bool))
    (low, high), island, n_islands = model.limits.T, model.island[model.key_places[:, 0]], len(model.references)
    counts = np.append(np.ones(2 * d, np.int64), np.bincount(island, minlength=n_islands))
    columns = np.append(np.repeat(np.arange(d), 2), np.argsort(island, kind="stable"))
    sides = np.column_stack([high, np.where(low == high, np.inf, -low)]).ravel()
    b = np.append(sides, -np.bincount(model.island, model.fixed, n_islands))
    equal = np.append(np.column_stack([low == high, np.zeros(d, bool)]).ravel(), np.ones(n_islands, bool))
    values = np.append(np.tile([1.0, -1.0], d), np.ones(d))
    return Plain(first + np.arange(len(b)), np.append(0, counts.cumsum()), columns, values, b, np.sqrt(counts), equal)


class Numbering:
    """The index holds both limits of every branch that has a rating, with no outage and after each."""

    def __init__(self, model: Model, n_branches: int) -> None:
        self.n_branches, self.first_plain = n_branches, 2 * n_branches * (n_branches + 1)
        self.plain = plain_rows(model, self.first_plain)
        self._limited = model.branch[np.isfinite(model.ratings).any(axis=1)]
        self._outages = np.append(-1, model.branch[model.outages])
        self._n_computed = 2 * len(self._limited) * len(self._outages)
        self.count = self._n_computed + len(self.plain.b)
        self._is_limited, self._may_fail = np.zeros((2, n_branches + 1), bool)
        self._is_limited[self._limited] = self._may_fail[self._outages] = True
        self.line_of = np.full(n_branches + 1, -1)  # by branch; -1 stays
        self.line_of[model.branch] = np.arange(len(model.branch))

    def number(self, branch: Array, outage: Array | int = -1, side: Array | int = 0) -> Array:
        return 2 * (branch + self.n_branches * (outage + 1)) + side

    def split(self, numbers: Array) -> tuple[Array, Array, Array]:
        """Their branches, outages and sides."""
        return numbers // 2 % self.n_branches, numbers // (2 * self.n_branches) - 1, numbers % 2

    def at(self, places: Array) -> Array:
        numbers, computed = places + (self.first_plain - self._n_computed), places < self._n_computed
        if computed.any():
            outage, branch = divmod(places[computed] // 2, len(self._limited))
            numbers[computed] = self.number(self._limited[branch], self._outages[outage], places[computed] % 2)
        return numbers

    def holds(self, numbers: Array) -> Array:
        branch, outage, _ = self.split(numbers)
        is_plain = (numbers >= self.first_plain) & (numbers < self.first_plain + len(self.plain.b))
        is_computed = (numbers >= 0) & (numbers < self.first_plain)
        return is_plain | (is_computed & self._is_limited[branch] & self._may_fail[outage * is_computed])
