"""From what a user passes to `build`, to a source that a form can be built from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import is_dask_array
from distmem.formats.coordinates import Coordinates
from distmem.formats.polytopes.arrays import check_dtype, check_shapes
from distmem.formats.polytopes.by_suffix import open_polytope, refuse_options
from distmem.formats.sources import ReadOptions
from distmem.forms.grid.reading.case import holds_case, is_case
from distmem.forms.grid.reading.model import Grid, open_grid
from distmem.forms.hull.source import is_hull, open_hull


@dataclass(frozen=True)
class DaskSource:
    """`(A, b)` where either is a Dask array."""

    A: Any
    b: Any
    label = "(A, b)"
    column_names = numbering = locate = None

    @classmethod
    def of(cls, source: object) -> "DaskSource | None":
        if not (isinstance(source, tuple | list) and len(source) == 2 and any(map(is_dask_array, source))):
            return None
        if any(hasattr(part, "columns") or hasattr(part, "indexes") or hasattr(part, "iloc") for part in source):
            return None  # its labels must be read
        import dask.array as da

        A, b = (da.asarray(part) for part in source)
        A, b = (part.copy().compute_chunk_sizes() if np.isnan(part.size) else part for part in (A, b))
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


def _as_grid(source: Any, read: ReadOptions) -> Any:
    refuse_options(read, "the grid", "a case", but="encoding")
    return open_grid(source if isinstance(source, Grid) else Grid(source), read.encoding)


def open_source(source: Any, read: ReadOptions, is_edited: bool = False) -> Any:
    if is_hull(source):
        return open_hull(source, read)
    if isinstance(source, Grid) or is_case(source):
        return _as_grid(source, read)
    lazy = None if is_edited or read.where or read.sum_zero or read.slack is not None else DaskSource.of(source)
    try:
        return lazy or open_polytope(source, read)
    except InputError:
        if not holds_case(source):
            raise
    return _as_grid(source, read)
