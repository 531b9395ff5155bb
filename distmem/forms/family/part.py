"""A part of a family in memory, which is some of its members, and the searches on such parts."""

import json
import time
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distmem._stopping import flagging
from distmem._types import Array
from distmem.forms.dense.kernels.float64_product import ProductScratch, make_scratch
from distmem.forms.dense.kernels.records import Answers, Queries
from distmem.forms.dense.rechecking import make_rows, prepare
from distmem.forms.family.kernel import scan_members
from distmem.forms.rows.lengths import scaled_norms, sort_out
from distmem.geometry.evenness import has_uneven_units
from distmem.geometry.location import Location
from distmem.geometry.row_set import RowSet
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.query import Query
from distmem.queries.search import Search

INEQUALITY, HIDDEN, EQUALITY = range(3)  # a hidden equality is an inequality that is tight on all of its member
_MANY_ROWS = 1 << 20  # to size the scratch by: so many that the product takes its largest block


class PackedMembers(NamedTuple):
    """A part, as it is stored. Each member's rows lie together, by ascending number."""

    starts: Array  # of each member's rows, and the end of the last
    A: Array
    b: Array
    numbers: Array
    kinds: Array  # `INEQUALITY`, `HIDDEN` or `EQUALITY`
    labels: Array  # each row's place among the names, or -1
    names: Array  # the distinct names, as the bytes of a JSON list
    locations: Array  # each member's `Location`, as the bytes of a JSON list

    def member(self, place: int, location: Location) -> "PackedMembers":
        """Return a part that has only the member at this place, whose location is given."""
        start, stop = self.starts[place : place + 2]
        return PackedMembers(
            starts=np.array([0, stop - start]),
            A=self.A[start:stop],
            b=self.b[start:stop],
            numbers=self.numbers[start:stop],
            kinds=self.kinds[start:stop],
            labels=self.labels[start:stop],
            names=self.names,
            locations=as_json([location.to_json()]),
        )


def as_json(values: Any) -> Array:
    """Return the bytes of these values in JSON, as an array that a store can hold."""
    return np.frombuffer(json.dumps(values).encode(), np.uint8)


class FamilyPart:
    """Some members of a family in memory. Here a member is given by its place in the part.

    Attributes:
        telling: A mask of the rows that some points satisfy, and others do not.
        impossible: For each member that has rows which no point satisfies, their places.
    """

    def __init__(self, number: int, packed: PackedMembers) -> None:
        self.number = number
        self.packed = packed
        self._rows = make_rows(packed.A, packed.b, 0, packed.numbers)
        is_equality = packed.kinds == EQUALITY
        ignored, impossible = sort_out(self._rows.b, self._rows.norms, is_equality)
        self.telling = ~(ignored | impossible)

        n_members = len(packed.starts) - 1
        members = np.repeat(np.arange(n_members), np.diff(packed.starts))
        self.impossible = {int(k): np.flatnonzero(impossible & (members == k)) for k in np.unique(members[impossible])}

        # The picks and ranges of `scan_members`: each member has a group of inequalities, and then one of equalities.
        places = np.flatnonzero(self.telling)
        groups = 2 * members[places] + is_equality[places]
        picks = places[np.argsort(groups, kind="stable")].astype(np.int32)
        ends = np.append(0, np.bincount(groups, minlength=2 * n_members).cumsum())
        self._all_rows = picks, np.column_stack([ends[:-1:2], ends[1::2], ends[2::2]])

    @cached_property
    def locations(self) -> list[Location]:
        """Each member's shape and centre, as the build found them."""
        return [Location.from_json(fields) for fields in json.loads(self.packed.locations.tobytes())]

    @cached_property
    def _inequalities(self) -> tuple[Array, Array]:
        """The picks and ranges for a search that leaves out every row that holds with `=`."""
        picks = np.flatnonzero(self.telling & (self.packed.kinds == INEQUALITY)).astype(np.int32)
        ends = np.searchsorted(picks, self.packed.starts)
        return picks, np.column_stack([ends[:-1], ends[1:], ends[1:]])

    @cached_property
    def has_uneven_units(self) -> bool:
        """Whether the coordinates seem to be in very different units, judging by the rows of all its members."""
        return has_uneven_units(self.at(np.flatnonzero(self.telling)))

    def at(self, places: Array) -> RowSet:
        """Return the rows at these places."""
        packed = self.packed
        equal = packed.kinds[places] == EQUALITY
        return RowSet(packed.numbers[places], packed.A.take(places, axis=0), packed.b[places], equal)

    def settle_impossible(self, kind: Search, found: Found, starts: Array, ids: Array) -> None:
        """Answer, in `found`, the queries of the members that have a row which no point satisfies."""
        for member, places in self.impossible.items():
            queries = ids[starts[member] : starts[member + 1]]
            numbers = self.packed.numbers[places]
            if kind < Search.MARGIN:
                found.value[queries] = np.nan
                found.row[queries] = numbers[0]
            else:
                found.value[queries, : len(numbers)] = -np.inf
                found.row[queries, : len(numbers)] = numbers[: found.row.shape[1]]

    def scan(
        self,
        starts: Array,
        ids: Array,
        with_equalities: bool,
        queries: Queries,
        answers: Answers,
        scratch: ProductScratch,
    ) -> None:
        """Search the rows of each member m for the queries `ids[starts[m]:starts[m + 1]]`, and update `answers`."""
        picks, ranges = self._all_rows if with_equalities else self._inequalities
        scan_members(self._rows, picks, ranges, starts, ids, queries, answers, scratch, np.empty(len(ids), np.int32))


# A part's share of a batch: the part, and where each of its members' queries start among the ids, with the end.
PartQueries = tuple[FamilyPart, Array]


def _scan_shares(
    query: Query,
    kind: Search,
    inputs: Inputs,
    found: Found,
    ids: Array,
    shares: list[PartQueries],
    center: Array,
    tally: Tally,
) -> None:
    """Do one kind of search on all shares, and update `found`. Each ray must have its own origin in `inputs.x`."""
    count, d = inputs.x.shape
    is_ray = kind == Search.RAY
    sizes = np.empty((2, count))  # the lengths of the points, and of the directions
    sizes[0] = scaled_norms(inputs.x, 1.0)
    sizes[1] = scaled_norms(inputs.v, 1.0) if is_ray else 0
    for part, starts in shares:
        part.settle_impossible(kind, found, starts, ids)

    tolerances = (np.inf, 0.0) if is_ray else query.tolerances  # origins are checked apart
    v = inputs.v if len(inputs.v) else None
    queries, answers = prepare(kind, center, inputs.x, tolerances, v, query.rtol * sizes[1], found)
    unbeatable = 0 if is_ray else -np.inf
    answers.done[:] = ~(answers.value > unbeatable)  # NaN too, which marks a point that is outside

    given_sizes = np.array(getattr(query, "parallel", ()), float)
    with_equalities = getattr(query, "equalities", True)
    scratch = make_scratch(_MANY_ROWS, d, sizes, np.full(count, np.inf))
    with flagging(answers.done):
        for part, starts in shares:
            start = time.perf_counter()
            # In uneven units an angle says little, so a row's own terms decide whether a ray is parallel to it.
            by_terms = is_ray and not len(given_sizes) and part.has_uneven_units
            part_queries = queries._replace(parallel_sizes=np.zeros(d) if by_terms else given_sizes)
            part.scan(starts, ids, with_equalities, part_queries, answers, scratch)
            tally.spend(part.number, time.perf_counter() - start)


def search(
    query: Query, inputs: Inputs, found: Found, ids: Array, shares: list[PartQueries], center: Array, tally: Tally
) -> Found:
    """Search each query's own member, and return `found` with the answers in it.

    `ids` has the queries sorted by member. A solver's violated rows are ranked by the gauge of `center`.
    """
    kind = Search(query.search or 0)
    if kind == Search.RAY:
        inputs = inputs._replace(x=inputs.x.take(inputs.owner, axis=0))
        if not query.assume_inside:
            _scan_shares(query, Search.POINT, inputs, found, ids, shares, center, tally)
    _scan_shares(query, kind, inputs, found, ids, shares, center, tally)

    tally.settle("float64 scan", sum(starts[-1] - starts[0] for _, starts in shares))
    return found
