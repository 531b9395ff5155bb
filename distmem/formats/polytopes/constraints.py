"""Rows that an index has written out. They can be built from, or added to another index."""

from dataclasses import dataclass
from typing import Any

from distmem.formats.coordinates import Coordinates
from distmem.formats.names import plural


@dataclass(frozen=True, eq=False)
class Constraints:
    """Some rows of `A x <= b`, as you gave them. `build` and `edit(add=...)` take these.

    Attributes:
        A: The coefficients: float64 (m, d). It is a SciPy CSR array if the index holds sparse rows.
        b: The right-hand sides: float64 (m,).
        equal: A mask of the rows that hold with `=`.
        rows: Their numbers, which results call `facet`.
        names: Their names, as `facet_names` gives them.
        coordinates: What the index knows of A's columns, by which they are matched to another's.
    """

    A: Any
    b: Any
    equal: Any
    rows: Any
    names: Any
    coordinates: Coordinates

    def __repr__(self) -> str:
        return f"<distmem.Constraints: {plural(len(self), 'row')}, {plural(self.A.shape[1], 'dimension')}>"

    def __len__(self) -> int:
        return len(self.b)

    @property
    def column_names(self) -> list[str] | None:
        """The names of A's columns, or None if the coordinates have none."""
        return None if self.coordinates.names is None else list(self.coordinates.names)

    @property
    def own_names(self) -> list[str]:
        """Each row's name, or "" for a row that only goes by its number."""
        return ["" if name == str(number) else name for name, number in zip(self.names, self.rows, strict=True)]
