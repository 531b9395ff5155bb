"""A hull's store, opened. Its parts are ranges of points."""

import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array, Columns
from distmem.cluster.runner import Runner
from distmem.formats.coordinates import Coordinates
from distmem.formats.polytopes.arrays import resized
from distmem.formats.sources import SourceBlock
from distmem.forms.form import PointForm, Solver
from distmem.forms.hull.geometry import facets
from distmem.forms.hull.geometry.checker import Planes
from distmem.forms.hull.geometry.cloud import Points
from distmem.forms.hull.geometry.extent import Extent
from distmem.forms.hull.kernels.reach import Asked
from distmem.forms.hull.reach import Reach, Refuted
from distmem.forms.hull.solvers import SOLVERS, StoredCloud
from distmem.forms.hull.source import HullSource
from distmem.forms.ranged import RangedForm
from distmem.geometry.location import Location
from distmem.geometry.protocol import RowSet
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.project import Project
from distmem.queries.query import Query
from distmem.queries.search import Search

if TYPE_CHECKING:
    from distmem.coordinator.oracles import Oracles

EXTENT = "extent"
_DWARFS = 100  # times the others' median range
_MOST_REDUCED = 2e14  # n n d, in dimensions where nearly every point is extreme


def warn_of_units(extent: Extent, coordinates: Coordinates) -> None:
    ranges = np.sort(extent.ranges[extent.ranges > 0])
    if len(ranges) > 1 and ranges[-1] > _DWARFS * (usual := ranges[len(ranges) // 2 - 1]):
        warnings.warn(
            f"column {coordinates.shown[extent.ranges.argmax()]!r} has a range of {ranges[-1]:.3g}, where the others' "
            f"is typically {usual:.3g}. Distances mix the columns' units, so it will dominate them: scale the columns "
            "first. Whether a point is inside does not depend on that",
            stacklevel=2,
        )


class HullForm(RangedForm, PointForm):
    folder = "points"

    @cached_property
    def extent(self) -> Extent:
        return self.contents.read_tuple(EXTENT, Extent)

    def cloud(self, oracles: "Oracles") -> StoredCloud:
        return StoredCloud(oracles, self.extent, self.header.n_rows)

    def part_bytes(self, tables: bool = False) -> list[int]:
        return [count * (16 * self.header.n_dims + 21) for count in self.store.manifest["counts"]]

    def load(self, number: int) -> tuple[int, Points]:
        return number, Points(self.contents.read(f"points/{number}/values"), self.numbers_in(number), self.extent)

    def pass_cycles(self, query: Query) -> tuple[float, float]:
        if query.name not in SOLVERS and query.search != Search.OWN:
            raise InputError(
                f"{query.name} needs facets, and a hull of points never lists its own: "
                "`combination` gives the distance from outside, and `chord` the room along a line"
            )
        return (cycles := self.header.n_rows * (self.header.n_dims / 14 + 0.5)), cycles

    def adapted(self, query: Query) -> Query:
        if isinstance(query, Project):
            warn_of_units(self.extent, self.header.coordinates)
        return replace(query, has_facets=False)

    def solver(self, query: Query) -> Solver | None:
        return None if query.search == Search.OWN else partial(SOLVERS[query.name], query)

    @property
    def least_block(self) -> int:
        """A scan for fewer waits on memory."""
        return 256

    def search(
        self, query: Query, inputs: Inputs, so_far: Found | None, parts: Sequence[Any], tally: Tally, last: bool
    ) -> Found:
        assert isinstance(query, Reach)
        found = so_far or Found.blank(query, inputs.size)
        for number, points in parts:
            start = time.perf_counter()
            if isinstance(query, Refuted):
                found.value[points.plane_test.refuted(Planes(inputs.x, inputs.v[:, 0]))] = 0
            else:
                points.rank(Asked(inputs.x, inputs.v, np.full(inputs.size, -1), query.depth, found.value, found.row))
            tally.spend(number, time.perf_counter() - start)
        return found

    def rows(self, numbers: Array, parts: Sequence[Any]) -> RowSet:
        picks = [(points, self.within(numbers, number)) for number, points in sorted(parts, key=lambda part: part[0])]
        held = np.concatenate([points.numbers[places] for points, places in picks])
        values = np.empty((len(held), self.header.n_dims))
        start = 0
        for points, places in picks:
            points.values.take(places, axis=0, out=values[start : (start := start + len(places))], mode="clip")
        return RowSet(held, values, np.zeros(len(held)), np.zeros(len(held), bool))

    def describe_rows(self, results: Columns) -> list[str]:
        return self.labels(results["row" if "row" in results else "facet"])

    def source(self, kept: Array | None = None) -> HullSource:
        numbers = self.numbers_at(np.arange(self.header.n_rows)) if kept is None else kept

        def parts() -> Iterator[SourceBlock]:
            for number in self.parts_with(numbers):
                rows = self.rows(numbers, [self.part(number)])
                yield SourceBlock(rows.A, rows.b, self.names(rows.numbers))

        return HullSource(self.as_source(numbers, lambda size: resized(parts(), size), numbers[:0]))

    @property
    def built_center(self) -> Array:
        return self.extent.center

    def check_affordable(self, job: str) -> None:
        n = self.header.n_rows
        d = self.header.n_dims
        if job == "reduce" and d > 12 and n * n * d > _MOST_REDUCED:
            raise InputError(
                f"most of {n:,} points in {d:,} dimensions are extreme, and to prove which would take days: "
                "query the hull as it is, or reduce a sample of its points"
            )

    def locate(self, runner: Runner, oracles: "Oracles") -> Location:
        dimension = len(facets.span(self.cloud(oracles), self.spread_numbers(2 * self.header.n_dims + 16)))
        shape = "full" if dimension == self.header.n_dims else "flat"
        return Location(shape, self.center, dimension, np.empty(0, np.int64), True)

    def describe(self) -> dict[str, Any]:
        return {"n_points": self.header.n_rows, "n_constant": int((self.extent.ranges == 0).sum())}
