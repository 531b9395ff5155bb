"""Whether a grid has a safe schedule, and whether those are bounded."""

from typing import TYPE_CHECKING

import numpy as np

from distmem._types import Array
from distmem.geometry.protocol import RowSet, depths
from distmem.queries.tightest import Tightest

if TYPE_CHECKING:
    from distmem.coordinator.oracles import Oracles


class Nearest(Tightest):
    """Each line gives only its own nearest row, since its others are much alike."""

    name = "nearest"


class OraclePasses:
    """`geometry.protocol.Passes`, by searches. They rank rows in MW, whatever the axes."""

    def __init__(self, oracles: "Oracles") -> None:
        self._oracles = oracles

    def nearest(self, point: Array, axes: Array, count: int, known: Array, ray: bool = False) -> RowSet:
        if ray:
            numbers = self._oracles.violated(point[None], np.zeros((1, len(point))), count, rays=True)[0]
        else:
            numbers = self._oracles.ask(Nearest(k=min(count + len(known), 100_000)), point[None])["facet"][0]
        rows = self._oracles.rows(np.sort(numbers[(numbers >= 0) & ~np.isin(numbers, known)][:count]))
        return rows.take(~rows.equal & (depths(rows, point, axes, ray) < np.inf))
