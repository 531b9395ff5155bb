"""The family of polytopes that users query."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array, Columns
from distmem.api import arguments, asking
from distmem.api.index import Index, both_ends, row_labels
from distmem.api.results import Hits, Optima, Summary, Volume
from distmem.coordinator.coordinator import Coordinator
from distmem.formats.coded import Coded
from distmem.formats.names import plural
from distmem.formats.tables.keys import key_places
from distmem.formats.tables.readers.frames import FrameTable, as_frame
from distmem.formats.tables.stray_keys import sounds_like_a_key
from distmem.forms.family.source import key_columns
from distmem.forms.form import Members
from distmem.queries.contains import Contains, Inside
from distmem.queries.margin import Margin
from distmem.queries.project import Project
from distmem.queries.query import Query, check_number, whole
from distmem.queries.shoot import Chord, Shoot
from distmem.queries.tightest import Tightest

_Path = str | os.PathLike[str]


class Family:
    """Many polytopes over the same coordinates, each with a key. Get one from `build_family` or `open_family`.

    Its methods are those of an `Index`, and give what each member's own would. A query takes `keys`: one for all its
    points, or one for each. A table that has the key columns needs none. With no keys, every member answers, along a
    new first axis.

    A member that has no answer, because it is empty or unbounded, gives nan or None, with a warning.
    """

    def __init__(self, form: Members, client: Any) -> None:
        self._form = form
        self._header = form.header
        self._coordinator = Coordinator(form, client)
        self._last: Any = None  # the part that `[]` last read

    def __repr__(self) -> str:
        store = self._form.store
        size = f"{plural(len(self), 'member')}, {self.n_facets:,} facets, {self.n_dims} dimensions"
        return f"<distmem.Family {'in memory' if store.in_memory else repr(store.name)}: {size}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Family, (self._form, None)

    def __len__(self) -> int:
        return len(self._form.keys.keys)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.keys)

    def __contains__(self, key: Any) -> bool:
        return self._is_one(key) and bool(self._members(key, None) >= 0)

    def __getitem__(self, key: Any) -> Index:
        if not self._is_one(key):
            raise InputError(f"{key!r:.60} is not one key: give a value for each of {', '.join(self.key_names)}")
        member = int(self._members(key))
        part = self._last
        if part is None or member not in self._form.members_in(part.number):
            part = self._last = self._current.form.part(self._form.part_of(member))
        return Index(self._form.member(member, part), None)

    @property
    def _current(self) -> Coordinator:
        self._form.store.check_current()
        return self._coordinator

    @property
    def keys(self) -> list[Any]:
        """In order of first appearance. A key of several columns is a tuple."""
        return [key if len(key) > 1 else key[0] for key in self._form.keys.keys]

    @property
    def key_names(self) -> list[str]:
        """The columns that the keys are from."""
        return list(self._form.keys.names)

    @property
    def n_facets(self) -> int:
        """The number of rows of all members."""
        return self._header.n_rows

    @property
    def n_dims(self) -> int:
        """The number of coordinates, d."""
        return self._header.n_dims

    @property
    def n_shards(self) -> int:
        """The number of parts that the members are kept in."""
        return len(self._form.part_bytes())

    @property
    def column_names(self) -> list[str] | None:
        """The coordinates' names, or None."""
        return self._header.column_names and list(self._header.column_names)

    @property
    def slack(self) -> str | None:
        """The name of the coordinate that `ReadOptions.slack` dropped."""
        return next((slack.name for slack in self._header.coordinates.slacks), None)

    @property
    def center(self) -> Array:
        """A point of each member: float64 (members, d)."""
        from distmem.solving import members

        return np.array(members.of_each(self._current, members.CENTER))

    def _is_one(self, key: Any) -> bool:
        values = key if isinstance(key, tuple) else (key,)
        return len(values) == len(self.key_names) and not any(
            np.iterable(v) and not isinstance(v, str | bytes) for v in values
        )

    def _members(self, keys: Any, marked: str | None = "") -> Array:
        known = self._form.keys
        width = len(self.key_names)
        if self._is_one(keys):
            return known.find(
                [Coded.of([each]) for each in (keys if isinstance(keys, tuple) else [keys])], marked=marked
            )[0]  # type: ignore[no-any-return]
        columns, names = key_columns(keys, width)
        if not len(columns[0].codes):
            return np.empty(0, np.int32)
        if (places := key_places(known.names, names or (), "keys") if len(columns) > 1 else None) is not None:
            columns = [columns[k] for k in places]
            names = None
        if len(columns) != width:
            raise InputError(f"keys has {plural(len(columns), 'column')}, but a key is {', '.join(known.names)}")
        return known.find(columns, names or ())

    def _ask(self, query: Query, given: tuple[Any, ...], keys: Any, mode: str = "exact") -> Columns:
        if mode != "exact":
            raise InputError(f"mode is {mode!r}, but a family answers exactly: leave it out")
        inputs = list(given)
        stray = list[str]()
        found = [] if keys is None else [self._members(keys)]
        for place, frame in enumerate(map(as_frame, given)):
            if frame is None or frame.keys is None or len(frame.shape) > 2:
                continue
            table = FrameTable(frame)
            columns = key_places(self.key_names, table.names or (), frame.label, keys is None)
            if columns is not None:
                inputs[place] = frame.without(columns)
                if keys is None:
                    found.append(self._form.keys.find(table.columns(columns)).reshape(frame.shape[:-1]))
            else:
                stray += filter(
                    sounds_like_a_key, set(table.names or ()) - set(self._header.coordinates.shown_with_slack)
                )
        if stray and not found:
            raise InputError(
                f"the queries have {min(stray)!r}, but a key is {', '.join(self.key_names)}. To route them by that, "
                "pass it as keys. To have every member answer each of them, drop it"
            )
        if len(found) == 2 and not np.array_equal(found[0], found[1]):
            raise InputError("origins and directions have different keys: give both the same, in the same order")
        members = found[0] if found else np.arange(len(self), dtype=np.int32)[:, None]
        return asking.ask(self._coordinator, query, tuple(inputs), members=np.asarray(members))

    def contains(
        self, points: Any, keys: Any = None, *, mode: str = "exact", atol: float = 1e-12, rtol: float = 1e-12
    ) -> Any:
        """Whether each point is inside its member."""
        return self._ask(Inside(atol, rtol), (points,), keys, mode)["inside"]

    def separate(
        self, points: Any, keys: Any = None, *, mode: str = "exact", atol: float = 1e-12, rtol: float = 1e-12
    ) -> Any:
        """A row of its member that each point violates, or -1."""
        return self._ask(Contains(atol, rtol), (points,), keys, mode)["facet"]

    def shoot(
        self,
        origins: Any,
        directions: Any,
        keys: Any = None,
        *,
        mode: str = "exact",
        atol: float = 1e-12,
        rtol: float = 1e-12,
        assume_inside: bool = False,
    ) -> Hits:
        """Where each ray leaves its member."""
        return Hits(**self._ask(Shoot(atol, rtol, bool(assume_inside)), (origins, directions), keys, mode))

    def chord(
        self,
        origins: Any,
        directions: Any,
        keys: Any = None,
        *,
        atol: float = 1e-12,
        rtol: float = 1e-12,
        assume_inside: bool = False,
    ) -> tuple[Hits, Hits]:
        """Both ends of each line: backward, then forward."""
        return both_ends(self._ask(Chord(atol, rtol, bool(assume_inside)), (origins, directions), keys))

    def margin(
        self, points: Any, keys: Any = None, *, atol: float = 1e-12, rtol: float = 1e-12, equalities: bool = True
    ) -> tuple[Any, Any]:
        """Each point's least margin in its member, and a row that attains it."""
        columns = self._ask(Margin(atol, rtol, equalities=bool(equalities)), (points,), keys)
        return columns["distance"], columns["facet"]

    def tightest(
        self,
        points: Any,
        k: int,
        keys: Any = None,
        *,
        atol: float = 1e-12,
        rtol: float = 1e-12,
        equalities: bool = True,
    ) -> tuple[Any, Any]:
        """Each point's k least margins in its member, and their rows."""
        columns = self._ask(Tightest(atol, rtol, k=k, equalities=bool(equalities)), (points,), keys)
        return columns["distance"], columns["facet"]

    def maximize(self, directions: Any = None, keys: Any = None) -> Optima:
        """The most of each `c.x` over its member, with its proof. By default, of the model's objective."""
        query, directions = asking.maximizing(self._form, directions)
        return Optima(**self._ask(query, (directions,), keys))

    def project(self, points: Any, keys: Any = None, *, atol: float = 1e-12, rtol: float = 1e-12) -> tuple[Any, Any]:
        """The nearest point of its member to each point, and its distance."""
        columns = self._ask(Project(atol, rtol), (points,), keys)
        return columns["point"], columns["distance"]

    def bounding_box(self, columns: Any = None) -> tuple[Array, Array]:
        """The lower and the upper sides: (members, d) each."""
        from distmem.solving import members

        lower, upper = np.stack(members.of_each(self._current, members.box(self._coordinator, columns)), axis=1)
        return lower, upper

    def shadow(self, axes: Any) -> list[Array | None]:
        """Each member's corners, as it is seen along two axes."""
        from distmem.solving import members, planes

        return members.of_each(self._current, members.shadow((planes.two_axes(self._header.coordinates, axes),)))

    def section(self, axes: Any, at: Any = None) -> list[Array | None]:
        """Each member's corners, where a plane through `at`, or through its centre, cuts it."""
        from distmem.solving import members, planes

        coordinates = self._header.coordinates
        point = None if at is None else arguments.one_point("at", at, coordinates)
        return members.of_each(self._current, members.section((planes.two_axes(coordinates, axes), point)))

    def vertices(self) -> list[Array | None]:
        """Each member's."""
        from distmem.solving import members

        return members.of_each(self._current, members.VERTICES)

    def volume(self, error: float = 0.05, seed: int = 0) -> Volume:
        """Its fields are arrays, with a value for each member. An empty one's dimension is -1."""
        from distmem.solving import members

        error = check_number("error", error, "a number from 1e-6 up, such as 0.05", low=1e-6, closed=True)
        return Volume(**members.volumes(self._current, error, whole("seed", seed, 0))[0])  # type: ignore[arg-type]

    def sample(self, n: int, seed: int = 0, **settings: Any) -> Array:
        """`n` uniform points of each member: float64 (members, n, d). The settings are those of `Index.sample`."""
        from distmem.solving import members, sampling

        arguments.sample_size(whole("n", n, 0) * len(self), self.n_dims)
        found = members.of_each(self._current, members.sample((int(n), sampling.SampleOptions(seed, **settings))))
        return np.array([np.full((n, self.n_dims), np.nan) if points is None else points for points in found])

    def reduce(self, store: _Path | None = None, *, overwrite: bool = False) -> "Family":
        """A family of the same sets, with no row to spare. The rows keep their numbers. With a `store`, it resumes."""
        from distmem.solving import members, reduction

        root = reduction.destination(store, overwrite)
        pieces = members.NEEDED.pieces(self._current, store)
        form: Any = members.reduced(self._coordinator, root, overwrite, pieces)
        pieces.discard()
        return Family(form, self._coordinator.client)

    def edit(
        self, add: Any = None, drop: Any = None, store: _Path | None = None, *, overwrite: bool = False
    ) -> "Family":
        """A new family. Every member gets the rows in `add`, and loses those in `drop`."""
        form: Any = asking.edit(self._current, add, drop, store, overwrite)
        return Family(form, self._coordinator.client)

    def run(self, command: str, *inputs: Any, **options: Any) -> Summary:
        """As `Index.run`. Results begin with the key columns."""
        from distmem.runs.dispatch import run

        return run(self._current, command, inputs, options)

    def facet_names(self, facets: Any) -> Any:
        """As `Index.facet_names`. Rows are numbered through the whole source."""
        return row_labels(self._current.form, facets)

    def info(self) -> dict[str, Any]:
        """The facts that `distmem info --json` prints."""
        from distmem.runs.inspection import describe

        return describe(self._current)

    def verify(self) -> None:
        """Check every file of the store against its checksum."""
        self.run("verify")
