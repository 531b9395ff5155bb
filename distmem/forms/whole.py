"""What can be asked of one polytope as a whole. The forms with rows share one way to answer; a hull has its own."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, TypeVar

from distmem._checks import check_number, check_optional_whole, check_whole
from distmem._types import Array
from distmem._warnings import warn
from distmem.forms import info
from distmem.forms.form import SingleForm
from distmem.forms.opened import Opened
from distmem.geometry.location import Location
from distmem.store.pieces import Pieces

# A store's note of its location. Notes under other keys, and manifests with no "repeats", have passed no checker.
_NOTE = "location-2"

F = TypeVar("F", bound=SingleForm, covariant=True)


class Answer(NamedTuple):
    """An array, and a warning if some of it is missing for want of a proof."""

    value: Array
    doubt: str = ""

    def warned(self) -> Array:
        """Give the array, after any warning."""
        warn(self.doubt)
        return self.value


class Polygon(NamedTuple):
    """A two-dimensional view."""

    corners: Array  # counterclockwise
    sides: list[list[int]]  # for the side from each corner, the rows that limit it, the weightiest first


class LogVolume(NamedTuple):
    """A volume within the polytope's own flat."""

    log: float
    error: float  # the standard error of `log`
    dimension: int | None  # None if the polytope is empty


@dataclass(frozen=True)
class SampleOptions:
    """The settings of `Index.sample`."""

    seed: int = 0
    burn_in: int | None = None
    thin: int | None = None
    chains: int | None = None
    time_limit: float | None = None

    def __post_init__(self) -> None:
        check_whole("seed", self.seed, 0)
        check_optional_whole("burn_in", self.burn_in, 0)
        check_optional_whole("thin", self.thin, 1)
        check_optional_whole("chains", self.chains, 1)
        if self.time_limit is not None:
            check_number("time_limit", self.time_limit, "a number of seconds above 0")


class Draws(Protocol):
    """Uniform points, which iterating gives in blocks. The diagnostics are complete after that."""

    report: Any  # a `geometry.sampling.sampler.Report`

    def __iter__(self) -> Iterator[Array]: ...

    def figures(self) -> str:
        """Word the worst effective sample size and R-hat."""

    def doubt(self) -> str:
        """Give a warning if the diagnostics failed, and else an empty string."""


class Whole(Opened[F]):
    """One polytope. Axes are vectors, whose products with a point are its place in a picture."""

    @abstractmethod
    def center(self) -> Array:
        """Give the inner point that users see."""

    @abstractmethod
    def box(self, columns: list[str] | None, fraction: float | None, pieces: Pieces) -> Answer:
        """Give the lower and the upper sides of these coordinates, or of all: (2, count)."""

    @abstractmethod
    def vertices(self) -> Array:
        """List the vertices, in lexicographic order."""

    @abstractmethod
    def volume(self, error: float, seed: int) -> LogVolume:
        """Find the volume, to this standard error in its logarithm."""

    @abstractmethod
    def draws(self, count: int, options: SampleOptions) -> Draws:
        """Set up the drawing of uniform points."""

    @abstractmethod
    def shadow(self, axes: Array, with_sides: bool = False) -> Polygon:
        """Give the polytope as it is seen along two axes. Its sides' rows are found only if they are asked for."""

    @abstractmethod
    def section(self, axes: Array, at: Array) -> Array:
        """Give the corners where the plane of two axes through a point cuts the polytope."""

    @abstractmethod
    def slice(self, axes: Array, at: Any) -> tuple[Polygon, Array]:
        """Give a section to draw, and its origin's place in it. It follows P's flat, and is cut off if it is open."""

    # Whether P is empty, flat or unbounded. What the build did not find is found once, and kept in the store.

    def location(self) -> Location:
        """Find whether P is empty or flat, and a point inside."""
        form = self.form
        if form.location is None:
            built = form.header.location or {}
            fields = built if "repeats" in built else form.store.recall(_NOTE)
            if fields is None:
                with self.coordinator.job("find a point inside"):
                    fields = self._locate().to_json()
                    form.store.keep(_NOTE, fields)
            form.location = Location.from_json(fields)
        return form.location

    def location_and_extent(self) -> Location:
        """Give the location with `bounded` decided, where P has points and float64 allows."""
        location = self.location()
        if location.bounded is not None or not location.has_points:
            return location
        store = self.form.store
        bounded = (store.recall(_NOTE) or {}).get("bounded")
        if bounded is None:
            with self.coordinator.job("look for a way out"):
                bounded = self._is_bounded(location.point)
            store.keep(_NOTE, replace(location, bounded=bounded).to_json())
        self.form.location = replace(location, bounded=bounded)
        return self.form.location

    @abstractmethod
    def _locate(self) -> Location:
        """Search for the location of a store that does not say."""

    @abstractmethod
    def _is_bounded(self, point: Array) -> bool | None:
        """Decide, given a point inside, whether P is bounded. None says that neither can be proved."""

    def facts(self) -> dict[str, Any]:
        return info.location_facts(self.location_and_extent())

    def info_lines(self, facts: dict[str, Any]) -> dict[str, Any]:
        return info.location_lines(facts)
