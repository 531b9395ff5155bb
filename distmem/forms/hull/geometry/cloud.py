"""How geometry sees a cloud of points, and a cloud that is in memory."""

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


class Cloud(Protocol):
    @property
    def extent(self) -> Extent:
        """Of these points, or of more."""

    @property
    def size(self) -> int:
        """The number of points."""

    def furthest(self, directions: Array, anchors: Array, k: int, depth: float = np.inf) -> tuple[Array, Array]:
        """For each direction u, about the k points with the most `u.(p - anchor)`, then -1; and that most itself.

        The first attains it in float64, and is the earliest that does. A finite `depth` saves work. It leaves out
        points that fall short of the anchor by about that share of the way to the centre, and the most is at least 0.
        """

    def refuted(self, planes: checker.Planes) -> Array:
        """Whether some point lies beyond each plane, by the checker's own look at all the points."""

    def fetch(self, numbers: Array) -> tuple[Array, Array]:
        """An array that holds these points, and the place of each in it. -1 stays -1."""


def best_first(values: Array, numbers: Array, depth: float) -> tuple[Array, Array]:
    """From the kernel's rankings, to what `furthest` gives."""
    least = values.min(axis=1)
    each = np.arange(len(values))
    best = np.where(values == least[:, None], numbers, np.iinfo(np.int64).max).argmin(axis=1)
    numbers = numbers.copy()
    numbers[each, 0], numbers[each, best] = numbers[each, best], numbers[each, 0]
    return numbers, np.maximum(-least, 0) if depth < np.inf else -least


class Points:
    """Some points with their numbers, ready to be scanned."""

    def __init__(self, values: Array, numbers: Array, extent: Extent) -> None:
        self.values = values
        self.numbers = numbers
        self._extent = extent

    @cached_property
    def plane_test(self) -> checker.PlaneTest:
        return checker.PlaneTest(self.values, self._extent)

    @cached_property
    def _packed(self) -> scanning.Packed:
        values = self.values
        (n, d) = self.values.shape
        low = values.min(axis=0)
        high = values.max(axis=0)
        some = values[:: n // 1024 + 1]
        center = np.clip(some.mean(axis=0), low, high)
        ranges = np.maximum(high - low, LEAST_RANGE * (high > low))
        spread = ranges * np.maximum(((some - center) * inverse(ranges)).std(axis=0), 1 / 64)
        factors = np.divide(1, spread, out=np.zeros(d), where=spread > 0)
        lengths = np.empty(n)
        scanning.measure(values, center, factors, lengths)
        order = np.argsort(-lengths).astype(np.int32)
        strips = aligned((-(-n // STRIP), d, STRIP), np.float32)
        scanning.pack(values, center, factors, order, strips)
        return scanning.Packed(values, self.numbers, np.array([center, spread]), order, strips, lengths[order[::STRIP]])

    def rank(self, asked: scanning.Asked) -> None:
        """Merge these points into its rankings."""
        packed = self._packed
        (count, d) = asked.directions.shape
        start = 0
        space = scanning.make_scratch(count, d)
        while count and start < len(packed.strips):
            check_stop()
            stop = min(len(packed.strips), start + max(1, _ENTRIES_AT_ONCE // (count * d * STRIP)))
            start, count = stop, scanning.reach(packed, asked, space, start, stop, count)


class ArrayCloud:
    """A `Cloud` whose points are numbered by their places."""

    def __init__(self, values: Array, extent: Extent) -> None:
        self.extent = extent
        self.size = len(values)
        self._points = Points(values, np.arange(len(values)), extent)

    def furthest(
        self, directions: Array, anchors: Array, k: int, depth: float = np.inf, without: Array | None = None
    ) -> tuple[Array, Array]:
        """`without` is a point to pass over, for each direction."""
        values = np.full((len(directions), k), np.inf)
        numbers = np.full((len(directions), k), -1)
        without = np.full(len(directions), -1) if without is None else without
        self._points.rank(scanning.Asked(directions, anchors, without, float(depth), values, numbers))
        return best_first(values, numbers, depth)

    def refuted(self, planes: checker.Planes, without: Array | None = None) -> Array:
        return self._points.plane_test.refuted(planes, without)

    def fetch(self, numbers: Array) -> tuple[Array, Array]:
        return self._points.values, numbers.copy()
