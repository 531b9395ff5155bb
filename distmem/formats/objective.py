"""A model's own objective."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from distmem._types import Array


class Objective(NamedTuple):
    """A model's own direction to maximise, without its zeros."""

    columns: tuple[int, ...]
    entries: tuple[float, ...]

    @classmethod
    def of(cls, direction: Any, where: str) -> "Objective | None":
        """None if it is 0, or of no use."""
        if not np.isfinite(direction := np.asarray(direction, float)).all():
            warnings.warn(f"{where}: the objective has a value that is not finite, so it is left out", stacklevel=2)
            return None
        columns = np.flatnonzero(direction)
        return cls(tuple(columns.tolist()), tuple(direction[columns].tolist())) if len(columns) else None

    def vector(self, n_dims: int) -> Array:
        return np.bincount(self.columns, self.entries, n_dims)
