"""How geometry sees a cloud of points, and a cloud that is in memory."""

import math
from functools import cached_property
from typing import Protocol

import numpy as np

from distmem._stopping import check_stop
from distmem._types import Array
from distmem.forms.hull.geometry import checker
from distmem.forms.hull.geometry.extent import LEAST_RANGE, Extent, inverse
from distmem.forms.hull.kernels import reach as scanning
from distmem.jit.arrays import aligned
from distmem.jit.llvm.float64_product import STRIP

_ENTRIES_AT_ONCE = 1 << 32  # products, in one call that Ctrl-C cannot reach
# The frame in which points are packed affects only the speed of a scan, so it can be rough.
_SAMPLE = 1024  # points that give its centre and spread
_LEAST_SPREAD = 1 / 64  # of a column's range


class Cloud(Protocol):
    """The points of a hull, as its solvers may ask about them."""

    @property
    def extent(self) -> Extent:
        """The extent of these points, or of a larger cloud that they are part of."""

    @property
    def size(self) -> int:
        """The number of points."""

    def furthest(
        self, directions: Array, anchors: Array, k: int, depth: float = np.inf, without: Array | None = None
    ) -> tuple[Array, Array]:
        """Return for each direction u about the k points with the most `u.(p - anchor)`, then -1; and that most.

        The first attains it in float64, and is the earliest that does. A finite `depth` saves work. It leaves out
        points that fall short of the anchor by about that share of the way to the centre, and the most is at least 0.
        `without` is for each direction the number of a point to pass over.
        """

    def refuted(self, planes: checker.PlaneClaims, without: Array | None = None) -> Array:
        """Say whether some point lies beyond each plane, by the checker's own look at all but the one `without`."""

    def fetch(self, numbers: Array) -> tuple[Array, Array]:
        """Return an array that holds these points, and the place of each in it. -1 stays -1."""


def best_first(values: Array, numbers: Array, depth: float) -> tuple[Array, Array]:
    """Turn the kernel's rankings into what `Cloud.furthest` returns, by moving the best point of each to its front."""
    least = values.min(axis=1)
    queries = np.arange(len(values))
    best = np.where(values == least[:, None], numbers, np.iinfo(np.int64).max).argmin(axis=1)
    numbers = numbers.copy()
    numbers[queries, 0], numbers[queries, best] = numbers[queries, best], numbers[queries, 0]
    return numbers, np.maximum(-least, 0) if depth < np.inf else -least


class Points:
    """Some points with their numbers, ready to be scanned."""

    def __init__(self, values: Array, numbers: Array, extent: Extent) -> None:
        self.values = values
        self.numbers = numbers
        self._extent = extent

    @cached_property
    def plane_test(self) -> checker.PlaneTest:
        """The checker's own copy of the points."""
        return checker.PlaneTest(self.values, self._extent)

    @cached_property
    def _packed(self) -> scanning.PackedPoints:
        """The points in float32 strips, with the furthest from their centre first."""
        values = self.values
        n, d = values.shape
        low = values.min(axis=0)
        high = values.max(axis=0)
        sample = values[:: n // _SAMPLE + 1]
        center = np.clip(sample.mean(axis=0), low, high)
        ranges = np.where(high > low, np.maximum(high - low, LEAST_RANGE), 0)
        spread = ranges * np.maximum(((sample - center) * inverse(ranges)).std(axis=0), _LEAST_SPREAD)
        factors = np.divide(1, spread, out=np.zeros(d), where=spread > 0)

        lengths = np.empty(n)
        scanning.measure(values, center, factors, lengths)
        order = np.argsort(-lengths).astype(np.int32)
        strips = aligned((math.ceil(n / STRIP), d, STRIP), np.float32)
        scanning.pack(values, center, factors, order, strips)
        return scanning.PackedPoints(
            points=values,
            numbers=self.numbers,
            frame=np.array([center, spread]),
            order=order,
            strips=strips,
            lengths=lengths[order[::STRIP]],
        )

    def rank(self, asked: scanning.ReachQueries) -> None:
        """Merge these points into the rankings that `asked` holds."""
        packed = self._packed
        n_open, d = asked.directions.shape
        scratch = scanning.make_scratch(n_open, d)
        start = 0
        while n_open and start < len(packed.strips):
            check_stop()
            stop = min(len(packed.strips), start + max(1, _ENTRIES_AT_ONCE // (n_open * d * STRIP)))
            n_open = scanning.reach(packed, asked, scratch, start, stop, n_open)
            start = stop


class ArrayCloud:
    """A `Cloud` in one array, whose points are numbered by their places."""

    def __init__(self, values: Array, extent: Extent) -> None:
        self.extent = extent
        self.size = len(values)
        self._points = Points(values, np.arange(len(values)), extent)

    def furthest(
        self, directions: Array, anchors: Array, k: int, depth: float = np.inf, without: Array | None = None
    ) -> tuple[Array, Array]:
        """Return about the k points that reach furthest in each direction, and how far the first passes its anchor.

        `without` is a point to pass over, for each direction.
        """
        asked = scanning.ReachQueries(
            directions=directions,
            anchors=anchors,
            without=np.full(len(directions), -1) if without is None else without,
            depth=float(depth),
            values=np.full((len(directions), k), np.inf),
            numbers=np.full((len(directions), k), -1),
        )
        self._points.rank(asked)
        return best_first(asked.values, asked.numbers, depth)

    def refuted(self, planes: checker.PlaneClaims, without: Array | None = None) -> Array:
        """Say whether some point lies beyond each plane. `without` is a point to pass over, for each plane."""
        return self._points.plane_test.refuted(planes, without)

    def fetch(self, numbers: Array) -> tuple[Array, Array]:
        """Return all the points, and the places of those with these numbers."""
        return self._points.values, numbers.copy()
