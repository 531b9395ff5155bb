"""Where does this ray leave?"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from distmem._types import Array, Columns, as_plain_array
from distmem.queries import ray_kernels
from distmem.queries.block import Block, Found, Inputs
from distmem.queries.query import FACET, Column, Query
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


@dataclass(frozen=True)
class Shoot(Query):
    name = "shoot"
    task = "rays"
    search = Search.RAY
    passes = 2
    frequent = "hit"
    inputs = ("origins", "directions")
    options = ("atol", "rtol", "assume_inside", "mode")

    # If given, a row's own terms decide: it blocks a ray when `a.v > |a|.(parallel + rtol |v|)`, entry by entry.
    # One that is parallel by its angle then has a slack of at least `DRIFT`, so that noise in v stops no ray at once.
    parallel: tuple[float, ...] = ()

    def results(self, n_dims: int) -> dict[str, Column]:
        return {
            "t": Column("float64"),
            "facet": FACET,
            "status": Column("int8", (), 3),
            "steps": Column("int64", (), 0),
        }

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        return {status.name.lower(): columns["status"] == status for status in list(RayStatus)[:-1]}

    def notable(self, columns: Columns) -> tuple[Array, dict[str, int]]:
        return columns["facet"][columns["status"] == RayStatus.HIT], {}

    def begin(self, x: Array, v: Array | None, first: int) -> Block:
        inputs, valid, exponents = self._rays(x, v, first)
        return Block(self, first, len(valid), inputs, exponents=exponents).only(valid)

    def _rays(self, x: Array, v: Array | None, first: int) -> tuple[Inputs, Array, Array]:
        """An origin that all the rays share is checked once. Directions are divided by powers of two."""
        shared = len(x) > 1 and (x[-1] == x[0]).all() and (x == x[0]).all()
        x = as_plain_array(x[:1] if shared else x)
        v = as_plain_array(v)
        owner = np.zeros(len(v), np.int64) if len(x) == 1 else np.arange(len(v))
        valid = np.ones(len(v), bool) if (finite := self.finite(x, 0, first)) is None else finite[owner]
        self.finite(v, 1, first)
        scaled = np.empty_like(v)
        exponents = np.empty(len(v), np.int32)
        ray_kernels.normalise(v, valid, scaled, exponents)
        return Inputs(x, scaled, owner), valid, exponents

    def is_settled(self, found: Found) -> Array:
        """A ray of length 0 goes on, while a later part may still find its origin outside."""
        return np.isnan(found.value) | ((found.value == 0) & self.assume_inside)

    def finish(self, block: Block, found: Found) -> Columns:
        t = np.empty(block.size)
        status = np.empty(block.size, np.int8)
        steps = np.empty(block.size, np.int64)
        ray_kernels.end_rays(*found, block.exponents, t, status, steps)
        return {"t": t, "facet": found.row, "status": status, "steps": steps}


class Chord(Shoot):
    """Both ways along each line. Its results have a last axis: backward, then forward."""

    name = "chord"
    passes = 3

    def results(self, n_dims: int) -> dict[str, Column]:
        return {name: column._replace(shape=(2,)) for name, column in super().results(n_dims).items()}

    def _rays(self, x: Array, v: Array | None, first: int) -> tuple[Inputs, Array, Array]:
        (x, scaled, owner, _), valid, exponents = super()._rays(x, v, first)
        owner, valid, exponents = (np.concatenate([each, each]) for each in (owner, valid, exponents))
        return Inputs(x, np.concatenate([-scaled, scaled]), owner), valid, exponents

    def finish(self, block: Block, found: Found) -> Columns:
        return {name: column.reshape(2, -1).T for name, column in super().finish(block, found).items()}


COMMAND = Shoot
