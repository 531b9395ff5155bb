"""The answers about a whole polytope that all forms with rows inherit.

Each job has a file in this folder, which is imported when it is first needed: SciPy and HiGHS are slow to import.
"""

from functools import cached_property
from typing import TYPE_CHECKING, Any

from distmem._types import Array
from distmem.formats.polytopes.constraints import Constraints
from distmem.forms.opened import Reduced
from distmem.forms.rows.constraints import write_out
from distmem.forms.rows.located import F, Located
from distmem.forms.whole import Answer, Draws, LogVolume, Polygon, SampleOptions
from distmem.store.pieces import Pieces

if TYPE_CHECKING:
    from distmem.forms.rows.box import Boxes
    from distmem.forms.rows.reduction import Needed
    from distmem.forms.rows.sampling import Walks


class RowPolytope(Located[F]):
    """A subclass says how its polytope is located, what it refuses, and what `info` shows of it."""

    @cached_property
    def _boxes(self) -> "Boxes":
        from distmem.forms.rows.box import Boxes

        return Boxes(self)

    @cached_property
    def _walks(self) -> "Walks":
        from distmem.forms.rows.sampling import Walks

        return Walks(self)

    def box(self, columns: list[str] | None, fraction: float | None, pieces: Pieces) -> Answer:
        return self._boxes.answer(columns, fraction, pieces)

    def constraints(self, numbers: Array | None) -> Constraints:
        return write_out(self.coordinator, numbers)

    def needed(self) -> "Needed":
        """Find the rows that describe the same set with none to spare."""
        from distmem.forms.rows.reduction import needed_rows

        return needed_rows(self, self._boxes)

    def reduced(self, output: str | None, store: Any) -> Reduced:
        from distmem.formats.polytopes.writer import check_polytope_output
        from distmem.forms.rows.reduced import ReducedRows

        check_polytope_output(output)
        return ReducedRows(self, self.needed())

    def vertices(self) -> Array:
        from distmem.forms.rows.vertices import find_vertices

        return find_vertices(self)

    def volume(self, error: float, seed: int) -> LogVolume:
        return self._walks.volume(error, seed)

    def draws(self, count: int, options: SampleOptions) -> Draws:
        return self._walks.draws(count, options)

    def shadow(self, axes: Array, with_sides: bool = False) -> Polygon:
        from distmem.forms.rows.shadows import find_shadow

        return find_shadow(self, axes, with_sides)

    def section(self, axes: Array, at: Array, blur: Array | float = 0.0) -> Array:
        """Give a section's corners. `blur` is how far each coordinate may be off, for rows that were computed."""
        from distmem.forms.rows.sections import find_section

        return find_section(self, axes, at, blur)

    def slice(self, axes: Array, at: Any, blur: Array | float = 0.0) -> tuple[Polygon, Array]:
        from distmem.forms.rows.sections import find_slice

        return find_slice(self, axes, at, blur)
