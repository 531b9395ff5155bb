"""A model's own objective."""

from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array


class Objective(NamedTuple):
    """`c.x + constant`, to be maximised. `columns` and `entries` hold c without its zeros."""

    columns: tuple[int, ...] = ()
    entries: tuple[float, ...] = ()
    constant: float = 0.0
    minimizes: bool = False  # the file minimises, so c and the constant are minus its own
    is_linear: bool = True  # or else nothing of it is kept, and it cannot be maximised

    @classmethod
    def of(cls, costs: Any, where: str, constant: float = 0.0, minimizes: bool = False) -> "Objective | None":
        """From the costs and the constant as the file states them. None if all are 0."""
        terms = np.append(costs, constant)
        if not np.isfinite(terms).all():
            wrong = terms[~np.isfinite(terms)][0]
            raise InputError(f"{where}: the objective has the value {wrong}. Give a finite number")
        if minimizes:
            terms = 0.0 - terms
        return cls(constant=float(terms[-1]), minimizes=minimizes).along(terms[:-1]) if terms.any() else None

    def along(self, direction: Array) -> "Objective":
        """The same objective with this c."""
        columns = np.flatnonzero(direction)
        return self._replace(columns=tuple(columns.tolist()), entries=tuple(direction[columns].tolist()))

    def vector(self, n_dims: int) -> Array:
        direction = np.zeros(n_dims)
        direction[list(self.columns)] = self.entries
        return direction
