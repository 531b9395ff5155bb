"""The objective that a model's file states, which is maximised when the user gives no other."""

from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array


class Objective(NamedTuple):
    """The function `c.x + constant`, to be maximised."""

    columns: tuple[int, ...] = ()  # where c is not 0
    entries: tuple[float, ...] = ()  # of c, in those columns
    constant: float = 0.0
    minimizes: bool = False  # the file minimises, so c and the constant are minus those that it states
    is_linear: bool = True  # nothing is kept of an objective that is not linear, and it cannot be maximised

    @classmethod
    def of(cls, costs: Any, where: str, constant: float = 0.0, minimizes: bool = False) -> "Objective | None":
        """Make an objective from the costs and the constant as the file states them. Return None if all are 0."""
        terms = np.append(costs, constant)
        if not np.isfinite(terms).all():
            wrong = terms[~np.isfinite(terms)][0]
            raise InputError(f"{where}: the objective has the value {wrong}. Give a finite number")
        if not terms.any():
            return None
        if minimizes:
            terms = 0.0 - terms
        return cls(constant=float(terms[-1]), minimizes=minimizes).along(terms[:-1])

    def along(self, direction: Array) -> "Objective":
        """Return the same objective with `direction` as its c."""
        columns = np.flatnonzero(direction)
        return self._replace(columns=tuple(columns.tolist()), entries=tuple(direction[columns].tolist()))

    def vector(self, n_dims: int) -> Array:
        """Return c as a dense vector."""
        direction = np.zeros(n_dims)
        direction[list(self.columns)] = self.entries
        return direction
