"""A and b as Dask arrays, which the dense form copies chunk by chunk, where they are."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distmem._types import is_dask_array
from distmem.formats.coordinates import Coordinates
from distmem.formats.polytopes.arrays import check_dtype, check_shapes


def _with_known_shape(array: Any) -> Any:
    import dask.array as da

    array = da.asarray(array)
    return array.copy().compute_chunk_sizes() if np.isnan(array.size) else array


@dataclass(frozen=True)
class DaskSource:
    """`(A, b)` where either is a Dask array. It has the attributes of a `PolytopeSource` with no labels."""

    A: Any
    b: Any
    label = "(A, b)"
    column_names = None
    numbering = None
    locate = None

    @classmethod
    def of(cls, source: object) -> "DaskSource | None":
        """Take a user's source, if it is such a pair. One with labels is not taken, since those must be read."""
        if not (isinstance(source, tuple | list) and len(source) == 2 and any(map(is_dask_array, source))):
            return None
        if any(hasattr(part, name) for part in source for name in ("columns", "indexes", "iloc")):
            return None
        A, b = map(_with_known_shape, source)
        check_shapes(A.shape, b.shape, cls.label)
        check_dtype(A.dtype, "A")
        check_dtype(b.dtype, "b")
        return cls(A, b[:, 0] if b.ndim == 2 else b)

    @property
    def n_rows(self) -> int:
        return int(self.A.shape[0])

    @property
    def n_dims(self) -> int:
        return int(self.A.shape[1])

    @property
    def few_names(self) -> dict[int, str]:
        return {}

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.n_dims)

    def equalities(self) -> list[int]:
        return []
