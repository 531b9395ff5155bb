"""Where does this ray leave?"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from distmem._types import Array, Columns, as_plain_array
from distmem.queries import ray_kernels
from distmem.queries.block import Block, Found, Inputs
from distmem.queries.query import Column, Query, row_numbers
from distmem.queries.search import Search


class RayStatus(IntEnum):
    """How a ray ended."""

    HIT = 0
    """It meets a row at `t`, which is 0 if it leaves from the boundary."""
    UNBOUNDED = 1
    """No row blocks it. `t` is inf, and `facet` is -1."""
    ORIGIN_OUTSIDE = 2
    """`t` is nan, and `facet` is a row that the origin violates."""
    INVALID = 3
    """Its direction is 0. `t` is nan, and `facet` is -1."""


class _Rays(NamedTuple):
    inputs: Inputs
    valid: Array
    exponents: Array  # of the powers of two that the directions were divided by


@dataclass(frozen=True)
class Shoot(Query):
    """The first row that each ray meets, and how far along its direction that is."""

    name = "shoot"
    inputs = ("origins", "directions")
    options = ("atol", "rtol", "assume_inside")
    has_lsh_mode = True
    search = Search.RAY
    passes = 2
    task = "rays"
    frequent = "hit"

    # If given, a row's own terms decide: it blocks a ray when `a.v > |a|.(parallel + rtol |v|)`, entry by entry.
    # A row that is parallel by its angle then has a slack of at least `DRIFT`, so that noise in v stops no ray at once.
    parallel: tuple[float, ...] = ()

    def results(self, n_dims: int) -> dict[str, Column]:
        return {
            "t": Column("float64"),
            "facet": row_numbers(),
            "status": Column("int8", blank=RayStatus.INVALID),
            "steps": Column("int64", blank=0),
        }

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        answered = (RayStatus.HIT, RayStatus.UNBOUNDED, RayStatus.ORIGIN_OUTSIDE)
        return {status.name.lower(): columns["status"] == status for status in answered}

    def notable(self, columns: Columns) -> tuple[Array, dict[str, int]]:
        return columns["facet"][columns["status"] == RayStatus.HIT], {}

    def begin(self, x: Array, v: Array | None, first: int) -> Block[Self]:
        inputs, valid, exponents = self._rays(x, v, first)
        return Block(self, first, len(valid), inputs, exponents=exponents).only(valid)

    def _rays(self, x: Array, v: Array | None, first: int) -> _Rays:
        """Check and scale the rays. An origin that they all share is kept, and checked, once."""
        is_shared = len(x) > 1 and (x[-1] == x[0]).all() and (x == x[0]).all()
        x = as_plain_array(x[:1] if is_shared else x)
        v = as_plain_array(v)
        owner = np.zeros(len(v), np.int64) if len(x) == 1 else np.arange(len(v))

        finite_origins = self.finite(x, 0, first)
        valid = np.ones(len(v), bool) if finite_origins is None else finite_origins[owner]
        self.finite(v, 1, first)

        scaled = np.empty_like(v)
        exponents = np.empty(len(v), np.int32)
        ray_kernels.normalise(v, valid, scaled, exponents)
        return _Rays(Inputs(x, scaled, owner), valid, exponents)

    def is_settled(self, found: Found) -> Array:
        """A ray of length 0 goes on, while a later part may still find its origin outside."""
        return np.isnan(found.value) | ((found.value == 0) & self.assume_inside)

    def finish(self, block: Block[Self], found: Found) -> Columns:
        t = np.empty(block.size)
        status = np.empty(block.size, np.int8)
        steps = np.empty(block.size, np.int64)
        ray_kernels.end_rays(found.value, found.steps, block.exponents, t, status, steps)
        if block.valid is not None:
            status[~block.valid] = RayStatus.INVALID
        return {"t": t, "facet": found.row, "status": status, "steps": steps}


class Chord(Shoot):
    """A ray each way along each line. The results have a last axis: backward, then forward."""

    name = "chord"
    has_lsh_mode = False
    passes = 3

    def results(self, n_dims: int) -> dict[str, Column]:
        return {name: column._replace(shape=(2,)) for name, column in super().results(n_dims).items()}

    def _rays(self, x: Array, v: Array | None, first: int) -> _Rays:
        forward, valid, exponents = super()._rays(x, v, first)
        both = Inputs(forward.x, np.concatenate([-forward.v, forward.v]), np.concatenate([forward.owner] * 2))
        return _Rays(both, np.concatenate([valid] * 2), np.concatenate([exponents] * 2))

    def finish(self, block: Block[Self], found: Found) -> Columns:
        return {name: column.reshape(2, -1).T for name, column in super().finish(block, found).items()}
