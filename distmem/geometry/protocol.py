"""The protocols through which geometry sees a polytope, the rows that they hand over, and helpers for such matrices."""

from typing import Protocol

from distmem._types import Array
from distmem.geometry.row_set import RowSet


class Polytope(Protocol):
    """The separation oracle, and the rows that it names."""

    def violated(
        self, points: Array, uncertainty: Array, count: int, rays: bool = False, any_rows: bool = False
    ) -> Array:
        """For each point, up to `count` rows that no point within `x +- uncertainty` satisfies, then -1.

        The worst come first: where there is an inner point, those that a ray from it meets first. With `rays`, the
        points are directions, and b counts as 0. With `any_rows`, any `count` such rows will do, if the worst are dear.
        """

    def rows(self, numbers: Array) -> RowSet:
        """The rows with these ascending numbers, less any that say nothing."""


class WrittenOut:
    """A `Polytope` whose rows come dense."""

    def __init__(self, polytope: Polytope) -> None:
        self._polytope = polytope
        self.violated = polytope.violated

    def rows(self, numbers: Array) -> RowSet:
        """The rows with these ascending numbers, with A as a NumPy array."""
        return self._polytope.rows(numbers).dense()


class Boundary(Polytope, Protocol):
    """The boundary oracle, for origins that are inside."""

    def shoot(self, origins: Array, directions: Array, parallel: Array) -> tuple[Array, Array]:
        """The t at which each ray leaves, and a row that it meets there. A row blocks if `a.v > |a|.parallel`."""


class Passes(Protocol):
    """What can be asked before there is an index, at the cost of a pass over the rows."""

    def nearest(self, point: Array, axes: Array, count: int, known: Array, ray: bool = False) -> RowSet:
        """Up to `count` inequalities with the least `depths`, other than the `known` ones."""


class Moving(Protocol):
    """Many polytopes, each a box and some rows. The rows have the same A in all of them, and each has its own b."""

    boxes: Array  # (2, polytopes, d): the lower bounds, and the upper ones

    def violated(self, places: Array, points: Array, uncertainty: Array, count: int) -> Array:
        """As `Polytope.violated`, with a point for the polytope at each of these places. The boxes are not looked at.

        A row of zeros that holds nowhere comes first.
        """

    def rows(self, numbers: Array) -> RowSet:
        """All the rows with these ascending numbers, dense, and with any b."""

    def sides(self, places: Array, numbers: Array) -> Array:
        """The b of these ascending rows in the polytope at each of these places. It is inf where one says nothing."""
