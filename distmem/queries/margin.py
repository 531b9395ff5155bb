"""How far is this point from the nearest row's plane?"""

import numpy as np

from distmem._types import Array, Columns
from distmem.queries.block import Block, Found, Search
from distmem.queries.query import FACET, Column, Query


class Margin(Query):
    name, search, frequent, rereads = "margin", Search.MARGIN, "nearest", True

    def results(self, n_dims: int) -> dict[str, Column]:
        return {"distance": Column("float64"), "facet": FACET}

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        """A margin has no tolerance, so a point that is inside can have one just below 0."""
        least = columns["distance"].reshape(-1, self.k)[:, 0]
        return {"nonnegative": least >= 0, "negative": least < 0}

    def violations(self, columns: Columns, x: Array | None) -> Array:
        """Whether each margin is beyond the tolerance."""
        tolerances = self.atol + self.rtol * np.hypot.reduce(np.abs(np.asarray(x, np.float64)), axis=1, keepdims=True)
        return -columns["distance"].reshape(-1, self.k) > tolerances

    def notable(self, columns: Columns, x: Array | None) -> tuple[Array, dict[str, int]]:
        tolerated = self.outcomes(columns)["negative"] & ~self.violations(columns, x)[:, 0]
        return columns["facet"], {"within_tolerance": int(np.count_nonzero(tolerated))}

    def finish(self, block: Block, found: Found) -> Columns:
        return {"distance": found.value[:, 0] + 0.0, "facet": found.facet[:, 0]}  # adding 0.0 turns -0.0 into 0.0


COMMAND = Margin
