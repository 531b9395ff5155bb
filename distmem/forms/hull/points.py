"""The points that a hull is to be built from, before they are read."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

from distmem._types import Array
from distmem.formats.coordinates import Coordinates
from distmem.formats.polytopes.edits import Dropped, find_remainder
from distmem.formats.sources import Numbering, PointBlock
from distmem.formats.tables.base import reblock

_SEARCHED_BLOCK_POINTS = 4096  # that are read at a time to find those to drop. More take fewer calls, and more memory


@dataclass(frozen=True, kw_only=True)
class HullSource:
    """Points whose convex hull is the polytope. A block's `ids` are its points' names, if they have any."""

    label: str  # for messages: a path, or "the hull's points"
    coordinates: Coordinates
    n_points: int | None  # None when only reading to the end can tell
    # Streams the points in this process, exactly `size` to a block but for the last.
    blocks: Callable[[int], Iterator[PointBlock]]
    # Reads the points [start, stop), where the format allows it. It pickles small, so that workers do the reading.
    read: Callable[[int, int], PointBlock] | None = None
    numbering: Numbering | None = None  # the user's numbers, where these are only some of the user's points
    # From a point's place and a coordinate, to words such as "points.csv, line 14, column 'x'".
    locate: Callable[[int, int], str] | None = None
    is_from_store: bool = False  # if so, the user was warned about the columns' units when that store was built

    @classmethod
    def from_store(
        cls,
        *,
        label: str,
        coordinates: Coordinates,
        numbers: Array,
        n_numbers: int | None,
        parts: Callable[[], Iterable[PointBlock]],
    ) -> "HullSource":
        """Make a source of a store's points, or of some of them.

        `numbers` are the user's numbers for these points, ascending, and `n_numbers` is how many numbers the store has
        given out, if it says. `parts` yields the points in that order, in blocks of any size.
        """
        total = n_numbers or int(numbers.max(initial=-1)) + 1
        return cls(
            label=label,
            coordinates=coordinates,
            n_points=len(numbers),
            blocks=lambda size: reblock(parts(), size),
            numbering=None if total == len(numbers) else Numbering(numbers, total),
            is_from_store=True,
        )

    @property
    def n_dims(self) -> int:
        """The number of coordinates of each point."""
        return self.coordinates.count

    def for_this_process(self) -> "HullSource":
        """Return the same source without its ranged read, for input that only this process can see, as from a pipe."""
        return replace(self, read=None)

    def without(self, drop: object) -> "HullSource":
        """Return a source without the points that `drop` lists, by number or by name. The rest keep their numbers."""
        dropped = Dropped(drop)
        if not dropped.keys:
            return self
        counts_and_names = ((len(points), names) for points, names in self.blocks(_SEARCHED_BLOCK_POINTS))
        remainder = find_remainder(dropped, counts_and_names, self.numbering, few_names={})

        def remaining(size: int) -> Iterator[PointBlock]:
            start = 0
            for points, names in self.blocks(size):
                picks = remainder.within(start, start + len(points))
                start += len(points)
                yield PointBlock(points[picks], None if names is None else [names[k] for k in picks])

        def locate(place: int, column: int) -> str:
            assert self.locate is not None
            return self.locate(int(remainder.places[place]), column)

        return replace(
            self,
            n_points=len(remainder.places),
            blocks=lambda size: reblock(remaining(size), size),
            read=None,
            numbering=remainder.numbering,
            locate=locate if self.locate else None,
        )
