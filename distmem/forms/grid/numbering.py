"""The numbers of a grid's rows.

The limit on a branch's flow has the number `2 * (branch + n * (outage + 1)) + side`, where the case has n branches, the
outage is -1 for none, and the side is 1 for flow from the "to" end. The loss of the branches a and b, with a < b, is a
*double*, and under "n-2" it is the outage `n + b (b - 1) / 2 + a`.

The *further* rows follow all of those: the generators' limits, the balances, the limits on angles, and the rows that
the user added. All but the limits on angles are *plain*, which means that they are written out over the coordinates.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.forms.grid.kernels.records import AngleRows, PlainRows
from distmem.forms.grid.reading.model import Model
from distmem.geometry.row_set import RowSet


def place_of_two(low: Array | int, high: Array | int) -> Array:
    """Return the place of two different numbers among all such twos: (0, 1), (0, 2), (1, 2), (0, 3) and so on."""
    return np.asarray(high * (high - 1) // 2 + low)


def two_of(places: Array) -> Array:
    """Return the lower and the higher of the two numbers at each of these places."""
    high = ((1 + np.sqrt(1 + 8 * places)) / 2).astype(np.int64)
    return np.array([places - place_of_two(0, high), high])


def _stated_rows(model: Model) -> tuple[sparse.csr_array, Array, Array]:
    """Return A, b and the mask of equalities of each generator's upper and lower limit, and then of the balances."""
    low, high = model.limits.T
    n_dims = model.added.shape[1] - 2
    if not len(model.limits):
        return sparse.csr_array((0, n_dims)), np.empty(0), np.empty(0, bool)

    is_fixed = low == high  # its upper limit is then an equality, and its lower limit says nothing
    limits_A = sparse.kron(sparse.eye_array(n_dims), [[1.0], [-1.0]])
    limits_b = np.column_stack([high, np.where(is_fixed, np.inf, -low)]).ravel()
    limits_equal = np.column_stack([is_fixed, np.zeros(n_dims, bool)]).ravel()

    islands = np.arange(model.n_islands)
    held = model.held.reshape(-1, n_dims + 1)
    balances_A = np.vstack([model.island[model.key_places[:n_dims, 0]] == islands[:, None], held[:, :-1]])
    balances_b = np.append(-np.bincount(model.island, model.fixed), held[:, -1])
    A = sparse.vstack([limits_A, sparse.csr_array(balances_A)], format="csr")
    return A, np.append(limits_b, balances_b), np.append(limits_equal, np.ones(len(balances_b), bool))


def _stated_names(model: Model, column_names: Sequence[str]) -> list[str]:
    """Return the name of each row that `_stated_rows` gave."""
    names = []
    for k, (low, high) in enumerate(model.limits):
        upper = "fixed" if low == high else "Pmax"
        names += [f"{column_names[k]} {upper}", f"{column_names[k]} Pmin"]
    if len(model.limits):
        n_islands = model.n_islands
        names += ["balance"] if n_islands == 1 else [f"balance of island {island}" for island in range(n_islands)]
        later = np.flatnonzero(~np.isin(model.references, model.first_references))
        names += [f"balance at reference {place}" for place in later]
    return names


def _for_kernels(rows: RowSet, balances: range) -> PlainRows:
    """Arrange rows for the kernels. `balances` has the numbers of the balances."""
    is_balance = (rows.numbers >= balances.start) & (rows.numbers < balances.stop)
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
        balances=np.where(is_balance, rows.numbers - balances.start, -1),
    )


class GridNumbering:
    """Which rows a grid has, and what each number stands for.

    It has both limits of every branch with a rating, with no outage and after each, and the further rows.
    """

    def __init__(self, model: Model, n_branches: int, few_names: dict[int, str], names: Sequence[str] | None) -> None:
        self.n_branches = n_branches
        self._paired = model.paired
        n_others = int(place_of_two(0, n_branches) if len(model.paired) else (model.listed >= n_branches).sum())
        self.first_further = 2 * n_branches * (n_branches + n_others + 1)

        A, b, equal = _stated_rows(model)
        self.first_angle = self.first_further + len(b)
        first_added = self.first_angle + (2 * n_branches if len(model.angle_lines) else 0)
        self.next_number = first_added + len(model.added)  # for a row that is added
        added = np.arange(first_added, self.next_number)
        rows = RowSet(
            numbers=np.append(np.arange(self.first_further, self.first_angle), added),
            A=sparse.vstack([A, sparse.csr_array(model.added[:, :-2])], format="csr"),
            b=np.append(b, model.added[:, -2]),
            equal=np.append(equal, model.added[:, -1] != 0),
        )
        row_names = _stated_names(model, names or ()) + [few_names.get(row, str(row)) for row in added.tolist()]
        kept = np.flatnonzero(~np.isin(rows.numbers, model.dropped))
        self.plain = _for_kernels(rows.take(kept), range(self.first_further + model.limits.size, self.first_angle))
        self.plain_names = {int(rows.numbers[k]): row_names[k] for k in kept}

        lines, sides = model.angle_lines.T
        signs = (1 - 2 * sides) * np.sign(model.susceptance[lines])
        angles = AngleRows(self.first_angle + 2 * model.branch[lines] + sides, lines, signs, model.angle_bounds)
        self.angles = AngleRows._make(column[~np.isin(angles.numbers, model.dropped)] for column in angles)
        self.further = np.union1d(self.plain.numbers, self.angles.numbers)

        self._limited = model.branch[np.isfinite(model.ratings).any(axis=1)]
        self._outages = np.append(-1, np.union1d(model.branch[model.outages], model.listed))  # all but the doubles
        self.n_outages = len(self._outages) - 1 + int(place_of_two(0, len(model.paired)))
        self._n_limits = 2 * len(self._limited) * (self.n_outages + 1)
        self.n_rows = self._n_limits + len(self.further)

        self.line_of = np.full(n_branches, -1)  # for each branch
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
        """Return the branches, outages and sides of the limits on flows with these numbers."""
        return numbers // 2 % self.n_branches, numbers // (2 * self.n_branches) - 1, numbers % 2

    def _outages_at(self, places: Array) -> Array:
        outages = self._outages[places.clip(max=len(self._outages) - 1)]
        is_double = places >= len(self._outages)
        low, high = self._paired[two_of(places[is_double] - len(self._outages))]
        outages[is_double] = self.n_branches + place_of_two(low, high)
        return outages

    def at(self, places: Array) -> Array:
        """Return the numbers of the rows at these places, where the grid's rows are counted from 0 without gaps."""
        numbers = np.array(places, np.int64)
        is_limit = places < self._n_limits
        numbers[~is_limit] = self.further[places[~is_limit] - self._n_limits]
        if is_limit.any():
            outage, branch = divmod(places[is_limit] // 2, len(self._limited))
            numbers[is_limit] = self.number(self._limited[branch], self._outages_at(outage), places[is_limit] % 2)
        return numbers

    def holds(self, numbers: Array, any_ratings: bool = False) -> Array:
        """Return a mask of the numbers that belong to a row of the grid, or to one that other ratings would give it."""
        is_limit = (numbers >= 0) & (numbers < self.first_further)
        branch, outage, _ = self.split(np.where(is_limit, numbers, 0))
        may_fail = np.isin(outage, self._outages)
        if len(self._paired):
            is_double = outage >= self.n_branches
            may_fail[is_double] = np.isin(two_of(outage[is_double] - self.n_branches), self._paired).all(axis=0)
        is_limited = self.line_of[branch] >= 0 if any_ratings else np.isin(branch, self._limited)
        return np.asarray(np.isin(numbers, self.further) | (is_limit & may_fail & is_limited))
