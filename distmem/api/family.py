"""The family of polytopes that users query."""

from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from distmem._errors import InputError
from distmem._types import Array, Columns
from distmem.api import arguments, asking
from distmem.api.index import Index
from distmem.api.queries import QueryMethods
from distmem.api.results import Hits, Optima, Volume
from distmem.api.stored import Stored
from distmem.forms.family import routing
from distmem.forms.family.commands import EachMember
from distmem.forms.family.members import Members
from distmem.forms.modes import EXACT, Mode
from distmem.queries.query import Query
from distmem.questions.box import BoxQuestion
from distmem.questions.sample import SampleQuestion, check_sample_fits
from distmem.questions.vertices import CenterQuestion, VerticesQuestion
from distmem.questions.views import SectionQuestion, ShadowQuestion
from distmem.questions.volume import VolumeQuestion, volume_table


class _Routed(QueryMethods):
    """The queries of an index, each put to the member that its key names."""

    _opened: Members

    def __init__(self, members: Members, keys: Any) -> None:
        self._opened = members
        self._keys = keys

    def _ask(self, query: Query, given: tuple[Any, ...], mode: Mode = EXACT, scenarios: Any = None) -> Columns:
        if scenarios is not None:
            raise InputError("a family takes no scenarios: ask one of its members, as in family[key]")
        if mode.mode != "exact":
            raise InputError(f"mode is {mode.mode!r}, but a family answers exactly: leave it out")
        form = self._opened.form
        inputs, members = routing.route_in_memory(form.keys, form.header.coordinates, given, self._keys)
        return asking.ask(self._opened, query, inputs, mode, members)


class Family(Stored):
    """Many polytopes over the same coordinates, each with a key. Get one from `build_family` or `open`.

    Its methods take the options of an `Index`'s, and give what each member's own index would. A query also takes
    `keys`: one for all its points, or one for each. A table that has the key columns needs none. With no keys, every
    member answers, along a new first axis.

    A member that has no answer, because it is empty or unbounded, gives nan or None, with a warning.
    """

    _opened: Members

    def __init__(self, members: Members) -> None:
        super().__init__(EachMember(members))
        self._coordinates = members.form.header.coordinates
        self._centers: Array | None = None

    def _as_rows_to_add(self) -> NoReturn:
        raise InputError("add is a family of many polytopes: give one of its members, as in family[key]")

    def __len__(self) -> int:
        return self._opened.form.n_members

    def __iter__(self) -> Iterator[Any]:
        return iter(self.keys)

    def __contains__(self, key: Any) -> bool:
        known = self._opened.form.keys
        return routing.is_one_key(known, key) and routing.find_member(known, key, must_exist=False) >= 0

    def __getitem__(self, key: Any) -> Index:
        known = self._opened.form.keys
        if not routing.is_one_key(known, key):
            raise InputError(f"{key!r:.60} is not one key: give a value for each of {', '.join(self.key_names)}")
        return Index(self._opened.member(routing.find_member(known, key)))

    @property
    def keys(self) -> list[Any]:
        """The members' keys, in order of first appearance. A key of several columns is a tuple."""
        return self._opened.keys

    @property
    def sizes(self) -> dict[str, int]:
        """The numbers of members, facets, dimensions and shards, by those words."""
        return {"members": len(self)} | super().sizes

    @property
    def key_names(self) -> list[str]:
        """The names of the columns that the keys are from."""
        return list(self._opened.form.keys.names)

    @property
    def center(self) -> Array:
        """A point inside each member: float64 (members, d)."""
        if self._centers is None:
            self._centers = np.array(self._opened.ask_each(CenterQuestion()))
        return self._centers.copy()

    # Queries

    def contains(self, points: Any, keys: Any = None, **options: Any) -> Any:
        """Say whether each point is inside its member."""
        return _Routed(self._opened, keys).contains(points, **options)

    def separate(self, points: Any, keys: Any = None, **options: Any) -> Any:
        """Give the number of a row of its member that each point violates, or -1 if the point is inside."""
        return _Routed(self._opened, keys).separate(points, **options)

    def shoot(self, origins: Any, directions: Any, keys: Any = None, **options: Any) -> Hits:
        """Find where each ray leaves its member."""
        return _Routed(self._opened, keys).shoot(origins, directions, **options)

    def chord(self, origins: Any, directions: Any, keys: Any = None, **options: Any) -> tuple[Hits, Hits]:
        """Find both ends of each line in its member: the backward one, and then the forward one."""
        return _Routed(self._opened, keys).chord(origins, directions, **options)

    def margin(self, points: Any, keys: Any = None, **options: Any) -> tuple[Any, Any]:
        """Give each point's least margin in its member, and a row that attains it."""
        return _Routed(self._opened, keys).margin(points, **options)

    def tightest(self, points: Any, k: int, keys: Any = None, **options: Any) -> tuple[Any, Any]:
        """Give each point's k least margins in its member, and their rows."""
        return _Routed(self._opened, keys).tightest(points, k, **options)

    def maximize(self, directions: Any = None, keys: Any = None, **options: Any) -> Optima:
        """Find the most of each `c.x` over its member, with its proof. By default, c is the model's objective."""
        return _Routed(self._opened, keys).maximize(directions, **options)

    def project(self, points: Any, keys: Any = None, **options: Any) -> tuple[Any, Any]:
        """Give the point of its member that is nearest to each point, and its distance."""
        return _Routed(self._opened, keys).project(points, **options)

    # Each member as a whole, in the order of the keys

    def bounding_box(self, columns: Any = None) -> tuple[Array, Array]:
        """Give the least and the greatest value of each coordinate in each member. Each is shaped (members, d)."""
        boxes: list[Any] = self._opened.ask_each(BoxQuestion(self._coordinates, columns, None))
        lower, upper = np.stack(boxes, axis=1)
        return lower, upper

    def shadow(self, axes: Any) -> list[Array | None]:
        """List the corners of each member, as it is seen along two axes."""
        return self._opened.ask_each(ShadowQuestion(self._coordinates, axes))

    def section(self, axes: Any, at: Any = None) -> list[Array | None]:
        """List the corners in which a plane cuts each member. It goes through `at`, or through that member's centre."""
        point = None if at is None else arguments.one_point("at", at, self._coordinates)
        return self._opened.ask_each(SectionQuestion(self._coordinates, axes, point))

    def vertices(self) -> list[Array | None]:
        """List the vertices of each member, as an array shaped (m, d) for each."""
        return self._opened.ask_each(VerticesQuestion(self._coordinates.shown))

    def volume(self, error: float = 0.05, seed: int = 0) -> Volume:
        """Find each member's volume. The result's fields are arrays, in which an empty member's dimension is -1."""
        return Volume(**volume_table(self._opened.ask_each(VolumeQuestion(error, seed))))

    def sample(self, n: int, seed: int = 0, **settings: Any) -> Array:
        """Draw `n` uniform points of each member: float64 (members, n, d). The settings are those of `Index.sample`."""
        question = SampleQuestion(self._coordinates.shown, n, settings | {"seed": seed})
        check_sample_fits(n * len(self), self.n_dims)
        missing = np.full((n, self.n_dims), np.nan)
        return np.array([missing if points is None else points for points in self._opened.ask_each(question)])
