"""The variables of one MATLAB workspace or struct, read as the checked matrices, vectors and names of a model."""

from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.polytopes.arrays import as_matrix, check_size, is_sparse_matrix, to_float

# The names of linprog's arguments, each with the ways that it, SciPy, the MPT toolbox and COBRA's samplers spell them.
SPELLINGS = {
    "A": ("A", "Aineq", "A_ub"),
    "b": ("b", "bineq", "b_ub"),
    "Aeq": ("Aeq", "A_eq", "Ae"),
    "beq": ("beq", "b_eq", "be"),
    "lb": ("lb", "LB"),
    "ub": ("ub", "UB"),
}


class MatlabScope:
    """The variables of one workspace or struct. Each of linprog's arguments is also found under its usual name."""

    def __init__(self, path: str, values: dict[str, Any]) -> None:
        self.path = path
        self.values = dict(values)
        for name, spellings in SPELLINGS.items():
            given = [spelling for spelling in spellings if spelling in values]
            if len(given) > 1:
                raise InputError(f"{path}: holds both {given[0]} and {given[1]}. Keep one")
            if given:
                self.values[name] = values[given[0]]

    def __contains__(self, name: str) -> bool:
        """Whether a variable is there and is not empty. MATLAB passes [] for what is absent."""
        return name in self.values and 0 not in getattr(self.values[name], "shape", ())

    def _required(self, name: str) -> Any:
        if name not in self:
            raise InputError(f"{self.path}: {name} is missing or empty, but the model needs it")
        return self.values[name]

    def matrix(self, name: str, n_dims: int | None = None) -> Any:
        """Read a matrix, which must have `n_dims` columns if that is given."""
        matrix = as_matrix(self._required(name), f"{self.path}: {name}")
        if len(matrix.shape) != 2 or n_dims not in (None, matrix.shape[1]):
            needed = "two axes" if n_dims is None else f"{n_dims:,} columns"
            raise InputError(f"{self.path}: {name} has shape {matrix.shape}, but needs {needed}")
        check_size(matrix.shape[0], matrix.shape[1], f"{self.path}: {name}", is_sparse_matrix(matrix))
        return matrix

    def vector(self, name: str, length: int, default: float | None = None) -> Array:
        """Read a row or a column of this length. Without a `default` to fill it with, it must be there."""
        if name not in self and default is not None:
            return np.full(length, default)
        values = as_matrix(self._required(name), f"{self.path}: {name}")
        if tuple(values.shape) not in ((length, 1), (1, length), (length,)):
            raise InputError(f"{self.path}: {name} has shape {values.shape}, but needs {length:,} values")
        return to_float(values[:]).reshape(-1)

    def names(self, name: str, length: int) -> list[str]:
        """Read a list of this many names. If the variable is missing, or is not text, the list is empty."""
        names = self.values.get(name)
        if not isinstance(names, list):
            return []
        if len(names) != length:
            raise InputError(f"{self.path}: {name} has {len(names):,} names, but needs {length:,}")
        return names

    def sides(self, name: str, b: Array, default: str | None) -> tuple[Array, Array]:
        """Read a letter for each row, E, L or G, and return the lower and upper limits that those make of `b`.

        Without a `default` letter, the variable must be there.
        """
        senses = np.array(default)
        if name in self or default is None:
            letters = self._required(name)
            text = "".join(letters).upper() if isinstance(letters, list) else None
            if text is None or len(text) != len(b) or set(text) - set("ELG"):
                raise InputError(f"{self.path}: {name} must hold E, L or G for each of {len(b):,} rows")
            senses = np.array(list(text))
        return np.where(senses == "L", -np.inf, b), np.where(senses == "G", np.inf, b)
