"""A grid's rows by their numbers. The branches' come first, and then any that are on the coordinates themselves."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.forms.grid.kernels.screen import Plain
from distmem.forms.grid.reading.model import Model
from distmem.geometry.protocol import RowSet


def _plain_rows(model: Model, first: int, few_names: dict[int, str], names: Sequence[str]) -> tuple[Plain, list[str]]:
    """Each generator's upper and lower limit, each island's balance, and then the user's own. And their names."""
    (low, high) = model.limits.T
    d = len(model.limits)
    islands = np.arange(len(model.references) if d else 0)
    units = sparse.eye_array(d, model.added.shape[1] - 2)
    balances = model.island[model.key_places[:d, 0]] == islands[:, None] if d else np.empty((0, units.shape[1]))
    A = sparse.vstack(
        [sparse.kron(units, [[1.0], [-1.0]]), *map(sparse.csr_array, (balances, model.added[:, :-2]))], format="csr"
    )
    sides = np.column_stack([high, np.where(low == high, np.inf, -low)]).ravel()  # one that cannot move has an equality
    b = np.concatenate([sides, -np.bincount(model.island, model.fixed)[islands], model.added[:, -2]])
    equal = np.concatenate([np.kron(low == high, [True, False]), islands >= 0, model.added[:, -1] != 0]).astype(bool)
    own = [f"{names[k // 2]} {'fixed' if equal[k] else ('Pmax', 'Pmin')[k % 2]}" for k in range(2 * d)]
    own += ["balance" + f" of island {island}" * (len(islands) > 1) for island in islands]
    own += [few_names.get(first + k, str(first + k)) for k in range(len(own), len(b))]
    A = sparse.csr_array(A[kept := np.flatnonzero(~np.isin(first + np.arange(len(b)), model.dropped))], dtype=float)
    A.eliminate_zeros()
    entries = (A.indptr.astype(np.int64), A.indices.astype(np.int64), A.data)
    norms = np.sqrt((A * A).sum(axis=1))
    return Plain(first + kept, *entries, b[kept], norms, equal[kept]), [own[k] for k in kept]


class Numbering:
    """The index holds both limits of every branch that has a rating, with no outage and after each."""

    def __init__(self, model: Model, n_branches: int, few_names: dict[int, str], names: Sequence[str] | None) -> None:
        self.n_branches = n_branches
        self.first_plain = 2 * n_branches * (n_branches + 1)
        self.plain, self.plain_names = _plain_rows(model, self.first_plain, few_names, names or ())
        self.next = self.first_plain + len(self.plain.b) + len(model.dropped)
        self._limited = model.branch[np.isfinite(model.ratings).any(axis=1)]
        self._outages = np.append(-1, model.branch[model.outages])
        self._n_computed = 2 * len(self._limited) * len(self._outages)
        self.count = self._n_computed + len(self.plain.b)
        self._is_limited, self._may_fail = np.zeros((2, n_branches + 1), bool)
        self._is_limited[self._limited] = self._may_fail[self._outages] = True
        self.line_of = np.full(n_branches + 1, -1)  # by branch; -1 stays
        self.line_of[model.branch] = np.arange(len(model.branch))

    def plain_rows(self, n_dims: int) -> RowSet:
        """As sparse rows."""
        plain = self.plain
        A = sparse.csr_array((plain.values, plain.columns, plain.starts), (len(plain.b), n_dims))
        return RowSet(plain.numbers, A, plain.b, plain.equal)

    def number(self, branch: Array, outage: Array | int = -1, side: Array | int = 0) -> Array:
        return 2 * (branch + self.n_branches * (outage + 1)) + side

    def split(self, numbers: Array) -> tuple[Array, Array, Array]:
        """Their branches, outages and sides."""
        return numbers // 2 % self.n_branches, numbers // (2 * self.n_branches) - 1, numbers % 2

    def at(self, places: Array) -> Array:
        numbers = np.array(places, np.int64)
        computed = places < self._n_computed
        numbers[~computed] = self.plain.numbers[places[~computed] - self._n_computed]
        if computed.any():
            outage, branch = divmod(places[computed] // 2, len(self._limited))
            numbers[computed] = self.number(self._limited[branch], self._outages[outage], places[computed] % 2)
        return numbers

    def holds(self, numbers: Array) -> Array:
        branch, outage, _ = self.split(numbers)
        is_plain = np.isin(numbers, self.plain.numbers)
        is_computed = (numbers >= 0) & (numbers < self.first_plain)
        return is_plain | (is_computed & self._is_limited[branch] & self._may_fail[outage * is_computed])
