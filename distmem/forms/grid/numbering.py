"""The numbers of a grid's rows.

The *computed* rows come first. The limit on a branch's flow has the number `2 * (branch + n * (outage + 1)) + side`,
where the case has n branches, the outage is -1 for none, and the side is 1 for flow from the "to" end. The *plain* rows
follow, which are on the coordinates themselves.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.forms.grid.kernels.records import PlainRows
from distmem.forms.grid.reading.model import Model
from distmem.geometry.row_set import RowSet


def _all_plain_rows(model: Model, first: int) -> RowSet:
    """Return the plain rows, dropped ones too, numbered from `first`.

    They are each generator's upper and lower limit, each island's balance, and then the rows that the user added. The
    first two kinds exist only where the coordinates are generators.
    """
    low, high = model.limits.T
    n_generators = len(model.limits)
    n_dims = model.added.shape[1] - 2
    is_fixed = low == high  # its upper limit is then an equality, and its lower limit says nothing
    limits_A = sparse.kron(sparse.eye_array(n_generators, n_dims), [[1.0], [-1.0]])
    limits_b = np.column_stack([high, np.where(is_fixed, np.inf, -low)]).ravel()
    limits_equal = np.column_stack([is_fixed, np.zeros(n_generators, bool)]).ravel()

    balances_b: Array
    if n_generators:
        islands = np.arange(len(model.references))
        balances_A = model.island[model.key_places[:n_generators, 0]] == islands[:, None]
        balances_b = -np.bincount(model.island, model.fixed)[islands]
    else:
        balances_A = np.empty((0, n_dims))
        balances_b = np.empty(0)

    A = sparse.vstack([limits_A, sparse.csr_array(balances_A), sparse.csr_array(model.added[:, :-2])], format="csr")
    b = np.concatenate([limits_b, balances_b, model.added[:, -2]])
    equal = np.concatenate([limits_equal, np.ones(len(balances_b), bool), model.added[:, -1] != 0])
    return RowSet(first + np.arange(len(b)), A, b, equal)


def _plain_names(model: Model, rows: RowSet, few_names: dict[int, str], column_names: Sequence[str]) -> list[str]:
    """Return the name of each row that `_all_plain_rows` gave."""
    names = []
    for k, (low, high) in enumerate(model.limits):
        upper = "fixed" if low == high else "Pmax"
        names += [f"{column_names[k]} {upper}", f"{column_names[k]} Pmin"]
    if len(model.limits):
        n_islands = len(model.references)
        names += ["balance"] if n_islands == 1 else [f"balance of island {island}" for island in range(n_islands)]
    return names + [few_names.get(number, str(number)) for number in rows.numbers[len(names) :].tolist()]


def _for_kernels(rows: RowSet) -> PlainRows:
    A = sparse.csr_array(rows.A, dtype=float)
    A.eliminate_zeros()
    return PlainRows(
        numbers=rows.numbers,
        starts=A.indptr.astype(np.int64),
        columns=A.indices.astype(np.int64),
        values=A.data,
        b=rows.b,
        norms=np.sqrt((A * A).sum(axis=1)),
        equal=rows.equal,
    )


class GridNumbering:
    """Which rows a grid has, and what each number stands for.

    It has both limits of every branch with a rating, with no outage and after each, and the plain rows.
    """

    def __init__(self, model: Model, n_branches: int, few_names: dict[int, str], names: Sequence[str] | None) -> None:
        self.n_branches = n_branches
        self.first_plain = 2 * n_branches * (n_branches + 1)

        rows = _all_plain_rows(model, self.first_plain)
        row_names = _plain_names(model, rows, few_names, names or ())
        kept = np.flatnonzero(~np.isin(rows.numbers, model.dropped))
        self.plain = _for_kernels(rows.take(kept))
        self.plain_names = [row_names[k] for k in kept]
        self.next_number = self.first_plain + len(kept) + len(model.dropped)  # for a row that is added

        self._limited = model.branch[np.isfinite(model.ratings).any(axis=1)]
        self._outages = np.append(-1, model.branch[model.outages])
        self._n_computed = 2 * len(self._limited) * len(self._outages)
        self.n_rows = self._n_computed + len(kept)

        # These are indexed by branch. Their extra last entry is for -1, which stands for no outage.
        self._is_limited = np.zeros(n_branches + 1, bool)
        self._is_limited[self._limited] = True
        self._may_fail = np.zeros(n_branches + 1, bool)
        self._may_fail[self._outages] = True
        self.line_of = np.full(n_branches + 1, -1)
        self.line_of[model.branch] = np.arange(len(model.branch))

    def plain_rows(self, n_dims: int) -> RowSet:
        """Return the plain rows, with A as a sparse array."""
        plain = self.plain
        A = sparse.csr_array((plain.values, plain.columns, plain.starts), (len(plain.b), n_dims))
        return RowSet(plain.numbers, A, plain.b, plain.equal)

    def number(self, branch: Array, outage: Array | int = -1, side: Array | int = 0) -> Array:
        """Return the numbers of the limits on these branches, after these outages, on these sides."""
        return 2 * (branch + self.n_branches * (outage + 1)) + side

    def split(self, numbers: Array) -> tuple[Array, Array, Array]:
        """Return the branches, outages and sides of the computed rows with these numbers."""
        return numbers // 2 % self.n_branches, numbers // (2 * self.n_branches) - 1, numbers % 2

    def at(self, places: Array) -> Array:
        """Return the numbers of the rows at these places, where the grid's rows are counted from 0 without gaps."""
        numbers = np.array(places, np.int64)
        computed = places < self._n_computed
        numbers[~computed] = self.plain.numbers[places[~computed] - self._n_computed]
        if computed.any():
            outage, branch = divmod(places[computed] // 2, len(self._limited))
            numbers[computed] = self.number(self._limited[branch], self._outages[outage], places[computed] % 2)
        return numbers

    def holds(self, numbers: Array) -> Array:
        """Return a mask of the numbers that belong to a row of the grid."""
        branch, outage, _ = self.split(numbers)
        is_plain = np.isin(numbers, self.plain.numbers)
        is_computed = (numbers >= 0) & (numbers < self.first_plain)
        return is_plain | (is_computed & self._is_limited[branch] & self._may_fail[np.where(is_computed, outage, 0)])
