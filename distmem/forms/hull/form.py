"""A hull's store, opened. Its parts are ranges of points, and its rows are those points."""

import time
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.coordinator.searchable import PassCost, Solver
from distmem.formats.sources import PointBlock
from distmem.forms.hull import solvers
from distmem.forms.hull.geometry.checker import PlaneClaims
from distmem.forms.hull.geometry.cloud import Points
from distmem.forms.hull.geometry.envelope_checker import any_below
from distmem.forms.hull.geometry.extent import Extent
from distmem.forms.hull.geometry.heights import rank_below
from distmem.forms.hull.kernels.reach import ReachQueries
from distmem.forms.hull.points import HullSource
from distmem.forms.hull.queries import Below, Reach, Refuted, Undercut
from distmem.forms.ranged import RangedForm
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.query import Query

EXTENT = "extent"  # the group that holds the columns' ranges
_VALUE_BYTES = 16  # for a coordinate: its float64, and a float32 each for the scan and for the checker
_POINT_BYTES = 21  # for a point's number, its place in the scan's order, and its length
_LEAST_BLOCK = 256  # a scan for fewer queries waits on memory


class HullPart(NamedTuple):
    """A range of points, loaded."""

    number: int
    points: Points


class HullForm(RangedForm):
    """Points, and the search for those that reach furthest."""

    name = "hull"
    counted_as = "points"
    folder = "points"

    @cached_property
    def extent(self) -> Extent:
        """The columns' ranges, and the points' mean."""
        return self.contents.read_tuple(EXTENT, Extent)

    def part_bytes(self, tables: bool = False) -> list[int]:
        return [count * (_VALUE_BYTES * self.n_dims + _POINT_BYTES) for count in self.store.manifest["counts"]]

    def load(self, number: int) -> HullPart:
        values = self.contents.read(f"points/{number}/values")
        return HullPart(number, Points(values, self.numbers_in(number), self.extent))

    def pass_cost(self, query: Query) -> PassCost:
        cycles = self.n_rows * (self.n_dims / 14 + 0.5)  # a float32 product, and a comparison
        return PassCost(cycles, cycles, _LEAST_BLOCK)

    def solver(self, query: Query) -> Solver | None:
        return None if isinstance(query, Reach) else solvers.solve

    def search(
        self, query: Query, inputs: Inputs, so_far: Found | None, parts: Sequence[Any], tally: Tally, last: bool
    ) -> Found:
        assert isinstance(query, Reach)
        found = so_far or Found.blank(query, inputs.size)
        for part in parts:
            start = time.perf_counter()
            if isinstance(query, Below):
                self._search_heights(query, inputs.x, part, found)
            else:
                self._search_reach(query, inputs, part, found)
            tally.spend(part.number, time.perf_counter() - start)
        return found

    def _search_reach(self, query: Reach, inputs: Inputs, part: HullPart, found: Found) -> None:
        without = inputs.v[:, -1].astype(np.int64)
        if isinstance(query, Refuted):
            places = self.places_of(without) - self.starts[part.number]  # one that is in another part matches none
            passed_over = np.where(without < 0, -1, places)
            found.value[part.points.plane_test.refuted(PlaneClaims(inputs.x, inputs.v[:, 0]), passed_over)] = 0
        else:
            anchors = np.ascontiguousarray(inputs.v[:, :-1])
            part.points.rank(ReachQueries(inputs.x, anchors, without, query.depth, found.value, found.row))

    def _search_heights(self, query: Below, planes: Array, part: HullPart, found: Found) -> None:
        start, stop = self.starts[part.number : part.number + 2]
        heights = None if query.heights is None else query.heights[start:stop]
        points = part.points
        if isinstance(query, Undercut):
            found.value[any_below(points.values, heights, query.origin, planes)] = 0
        else:
            rank_below(points.values, points.numbers, heights, query.origin, planes, found.value, found.row)

    def points(self, numbers: Array, parts: Sequence[HullPart]) -> Array:
        """Copy out those of these ascending points that are in these parts."""
        parts = sorted(parts, key=lambda part: part.number)
        picks = [self.within(numbers, part.number) for part in parts]
        values = np.empty((sum(map(len, picks)), self.n_dims))
        start = 0
        for part, places in zip(parts, picks, strict=True):
            # With "clip", NumPy writes straight into `out`, and makes no copy to check the places first.
            part.points.values.take(places, axis=0, out=values[start : start + len(places)], mode="clip")
            start += len(places)
        return values

    def own_inputs(self) -> Array:
        """Give each point's number, as `leave_one_out` takes those."""
        if self.n_rows < 2:
            raise InputError("the hull has one point, so no other is left to compare it with")
        return self.all_numbers()[:, None].astype(np.float64)

    def scattered_numbers(self, count: int) -> Array:
        """Give the numbers of up to `count` points, from all over the store."""
        count = min(count, self.n_rows)
        return self.numbers_at(np.arange(count) * self.n_rows // count)

    def source(self, kept: Array | None = None) -> HullSource:
        """Give a source of all the points, or of the `kept` ones."""
        numbers = self.all_numbers() if kept is None else kept

        def parts() -> Iterator[PointBlock]:
            for part in self.parts_with(numbers):
                names = self.names(self.numbers_in(part)[self.within(numbers, part)])
                yield PointBlock(self.points(numbers, [self.part(part)]), names)

        return HullSource.from_store(
            label=self.store.name,
            coordinates=self.header.coordinates,
            numbers=numbers,
            n_numbers=self.header.n_numbers,
            parts=parts,
        )
