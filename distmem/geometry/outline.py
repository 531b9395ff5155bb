"""What a solver knows of a polytope before it asks anything."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distmem._types import Array
from distmem.geometry.protocol import RowSet
from distmem.geometry.scaling import fit_units, is_sparse, scale_rows
from distmem.kernels.solvers.basis import RESOLUTION

MOST_DIMS_WITHOUT_SAMPLE = 24
_LEAST_SPARSE_DIMS = 120  # below which the dense solver is quicker, however sparse the rows


@dataclass(frozen=True)
class Outline:
    rows: RowSet  # every equality, and some inequalities that are likely to matter
    complete: bool  # these are all the rows
    center: Array  # best a point well inside
    units: Array
    sample: RowSet | None = None  # `rows`, and others at random

    @classmethod
    def of_all(cls, rows: RowSet, center: Array) -> "Outline":
        return cls(rows, True, center, fit_units(rows))

    @property
    def first_rows(self) -> RowSet:
        """For a working set. Where rows come in clusters, as a grid's do, the worst at a point are all alike.

        In many dimensions it would then take a round to learn of each cluster, so a sample stands in for them.
        """
        return self.sample if self.sample is not None and len(self.units) > MOST_DIMS_WITHOUT_SAMPLE else self.rows

    @cached_property
    def scaled(self) -> tuple[RowSet, Array]:
        return scale_rows(self.rows, self.units)

    @cached_property
    def suits_highs(self) -> bool:
        return self.complete and len(self.units) >= _LEAST_SPARSE_DIMS and is_sparse(self.rows.A)

    @cached_property
    def noise(self) -> float:
        """The share of a scaled vector's greatest entry below which the others mean nothing.

        Computed rows, such as a grid's, have entries like 1e-17 where 0 is meant, and no choice of units changes
        that. Without such entries, only the limit of the arithmetic counts.
        """
        sizes = np.abs((self.scaled if self.sample is None else scale_rows(self.sample, self.units))[0].A)
        return 2.0**-45 if ((sizes > 0) & (sizes < 1e-13)).any() else RESOLUTION

    @cached_property
    def has_centre(self) -> bool:
        """Whether the centre is strictly inside these inequalities."""
        rows = self.scaled[0]
        return bool(((rows.b > rows.A @ (self.center / self.units)) | rows.equal).all())

    @cached_property
    def least_side(self) -> float:
        """The least b that is not 0, in the scaled rows: the finest length that the rows speak of."""
        sizes = np.abs(self.scaled[0].b)
        return float(sizes[sizes > 0].min()) if sizes.any() else 0.0

    def floors(self, share: float, near: Array) -> Array:
        """How far off, in scaled units, a coordinate that should be 0 may be, at scaled points about so far out."""
        return np.minimum(share * self.least_side, self.most_floors(near))

    def most_floors(self, near: Array) -> Array:
        """A fifth of what the membership test allows, at its default tolerances."""
        with np.errstate(over="ignore"):
            size = 1 + np.abs(near * self.units).max(axis=-1, keepdims=True)
        return 2e-13 * size / (np.sqrt(len(self.units)) * self.units)
