"""A part of a family in memory, which is some of its members, and the searches on such parts."""

import json
import time
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distmem._stopping import flagging
from distmem._types import Array
from distmem.forms.dense.kernels.float64_product import ProductScratch, make_scratch
from distmem.forms.dense.kernels.records import Answers, Queries
from distmem.forms.dense.rechecking import make_rows, prepare
from distmem.forms.family.kernel import Screen, classify_members, scan_members
from distmem.forms.rows.lengths import scaled_norms, sort_out
from distmem.geometry.evenness import has_uneven_units
from distmem.geometry.location import Location
from distmem.geometry.row_set import RowSet
from distmem.jit.arrays import aligned
from distmem.jit.llvm.float64_product import STRIP
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.query import Query
from distmem.queries.search import Search

INEQUALITY, HIDDEN, EQUALITY = range(3)  # a hidden equality is an inequality that is tight on all of its member
ALL_KINDS = INEQUALITY, HIDDEN, EQUALITY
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
        rows: As the recheck takes them, with those of extreme length rescaled.
        picks: For each kind of row, the places of the telling ones, and where each member's begin among those.
        simple: What `small.simple_members` has found, once a question has needed it.
        telling: A mask of the rows that some points satisfy, and others do not.
        impossible: For each member that has rows which no point satisfies, their places.
    """

    def __init__(self, number: int, packed: PackedMembers) -> None:
        self.number = number
        self.packed = packed
        self.simple: dict[int, Any] | None = None
        self.rows = make_rows(packed.A, packed.b, 0, packed.numbers)
        is_equality = packed.kinds == EQUALITY
        ignored, impossible = sort_out(self.rows.b, self.rows.norms, is_equality)
        self.telling = ~(ignored | impossible)

        n_members = len(packed.starts) - 1
        members = np.repeat(np.arange(n_members), np.diff(packed.starts))
        self.impossible = {int(k): np.flatnonzero(impossible & (members == k)) for k in np.unique(members[impossible])}

        by_kind = (np.flatnonzero(self.telling & (packed.kinds == kind)).astype(np.int32) for kind in ALL_KINDS)
        self.picks = [(picks, np.searchsorted(picks, packed.starts)) for picks in by_kind]

    @cached_property
    def locations(self) -> list[Location]:
        """Each member's shape and centre, as the build found them."""
        return [Location.from_json(fields) for fields in json.loads(self.packed.locations.tobytes())]

    @cached_property
    def _strips(self) -> tuple[Array, Array]:
        """The rows of the kind `INEQUALITY` as the float32 filter takes them, and where each member's strips begin.

        A member's rows ascend in their distance from 0, and the last is repeated to fill its strip.
        """
        picks, firsts = self.picks[INEQUALITY]
        rows = self.rows
        counts = np.diff(firsts)
        with np.errstate(over="ignore"):
            distances = np.clip(rows.b[picks] / rows.norms[picks], -1e36, 1e36)
        order = np.lexsort((distances, np.repeat(np.arange(len(counts)), counts)))

        first_strips = np.append(0, np.cumsum((counts + STRIP - 1) // STRIP))
        members = np.repeat(np.arange(len(counts)), STRIP * np.diff(first_strips))
        within = np.minimum(np.arange(len(members)) - STRIP * first_strips[members], counts[members] - 1)
        order = order[firsts[members] + within]
        places = picks[order]

        d = rows.A.shape[1]
        normals = rows.A.take(places, axis=0)
        normals /= rows.norms[places, None]
        normals[np.abs(normals) < 1e-15] = 0  # subnormal products are slow
        strips = aligned((first_strips[-1], d + 1, STRIP), np.float32)
        strips[:, :d] = normals.reshape(-1, STRIP, d).transpose(0, 2, 1)
        strips[:, d] = -distances[order].reshape(-1, STRIP)
        return strips, first_strips

    @cached_property
    def is_decided_by_filter(self) -> Array:
        """A mask of the members that have only rows which the float32 filter holds, or which say nothing."""
        mask = np.diff(self.picks[HIDDEN][1] + self.picks[EQUALITY][1]) == 0
        mask[list(self.impossible)] = False
        return mask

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
        kinds: Sequence[int],
        starts: Array,
        ids: Array,
        queries: Queries,
        answers: Answers,
        scratch: ProductScratch,
    ) -> None:
        """Search member m's rows of these kinds for the queries `ids[starts[m]:starts[m + 1]]`, into `answers`."""
        open_ids = np.empty(starts[-1] - starts[0], np.int32)
        for kind in kinds:
            picks, firsts = self.picks[kind]
            if len(picks):
                scan_members(
                    self.rows, picks, firsts, kind == EQUALITY, starts, ids, queries, answers, scratch, open_ids
                )

    def classify(self, starts: Array, ids: Array, x: Array, screen: Screen, verdicts: Array) -> None:
        """Write the float32 filter's verdict on each of the points `x[ids]` that is this part's."""
        classify_members(*self._strips, starts, ids, x, screen, verdicts)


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
    kinds: Sequence[int],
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
    scratch = make_scratch(_MANY_ROWS, d, sizes, np.full(count, np.inf))
    with flagging(answers.done):
        for part, starts in shares:
            start = time.perf_counter()
            # In uneven units an angle says little, so a row's own terms decide whether a ray is parallel to it.
            by_terms = is_ray and not len(given_sizes) and part.has_uneven_units
            part_queries = queries._replace(parallel_sizes=np.zeros(d) if by_terms else given_sizes)
            part.scan(kinds, starts, ids, part_queries, answers, scratch)
            tally.spend(part.number, time.perf_counter() - start)


def search(
    query: Query,
    inputs: Inputs,
    found: Found,
    ids: Array,
    shares: list[PartQueries],
    center: Array,
    tally: Tally,
    kinds: Sequence[int] = ALL_KINDS,
) -> Found:
    """Search each query's own member, and return `found` with the answers in it.

    `ids` has the queries sorted by member. A solver's violated rows are ranked by the gauge of `center`. Only rows
    of these `kinds` are looked at.
    """
    if not getattr(query, "equalities", True):
        kinds = [INEQUALITY]
    kind = Search(query.search or 0)
    if kind == Search.RAY:
        inputs = inputs._replace(x=inputs.x.take(inputs.owner, axis=0))
        if not query.assume_inside:
            _scan_shares(query, Search.POINT, inputs, found, ids, shares, center, tally, kinds)
    _scan_shares(query, kind, inputs, found, ids, shares, center, tally, kinds)

    tally.settle("float64 scan", sum(starts[-1] - starts[0] for _, starts in shares))
    return found
