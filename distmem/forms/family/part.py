"""Some members in memory, and the searches on them."""

import json
import time
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distmem._stopping import flagging
from distmem._types import Array
from distmem.forms.dense.kernels import float64_product
from distmem.forms.dense.rechecking import make_rows, prepare
from distmem.forms.family.kernel import scan_members
from distmem.forms.rows.lengths import scaled_norms, sort_out
from distmem.geometry.evenness import has_uneven_units
from distmem.geometry.location import Location
from distmem.geometry.protocol import RowSet
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.query import Query
from distmem.queries.search import Search

INEQUALITY, HIDDEN, EQUALITY = range(3)  # a hidden equality is an inequality that is tight on all of its member


class Packed(NamedTuple):
    """A part, as it is stored. Each member's rows lie together, by ascending number."""

    starts: Array  # of each member, and the end
    A: Array
    b: Array
    numbers: Array
    kinds: Array
    labels: Array  # each row's place among the names, or -1
    names: Array  # JSON
    locations: Array  # JSON

    def member(self, place: int, location: Location) -> "Packed":
        some = np.s_[self.starts[place] : self.starts[place + 1]]
        rows = (each[some] for each in (self.A, self.b, self.numbers, self.kinds, self.labels))
        return Packed(
            self.starts[place : place + 2] - self.starts[place], *rows, self.names, as_json([location.to_json()])
        )  # type: ignore[call-arg]


def as_json(values: Any) -> Array:
    return np.frombuffer(json.dumps(values).encode(), np.uint8)


class Part:
    def __init__(self, number: int, packed: Packed) -> None:
        self.number = number
        self.packed = packed
        count = len(packed.starts) - 1
        self._rows = make_rows(packed.A, packed.b, 0, packed.numbers)
        ignored, impossible = sort_out(self._rows.b, self._rows.norms, packed.kinds == EQUALITY)
        self.telling = ~(ignored | impossible)
        owners = np.repeat(np.arange(count), np.diff(packed.starts))
        places = np.flatnonzero(self.telling)
        groups = 2 * owners[places] + (packed.kinds[places] == EQUALITY)
        self._picks = places[np.argsort(groups, kind="stable")].astype(np.int32)
        ends = np.append(0, np.bincount(groups, minlength=2 * count).cumsum())
        self._ranges = np.column_stack([ends[:-1:2], ends[1::2], ends[2::2]])
        self.impossible = {int(k): np.flatnonzero(impossible & (owners == k)) for k in np.unique(owners[impossible])}

    @cached_property
    def locations(self) -> list[Location]:
        return [Location.from_json(each) for each in json.loads(self.packed.locations.tobytes())]

    @cached_property
    def _inequalities(self) -> tuple[Array, Array]:
        """As the picks and ranges of all rows, but without any that holds with `=`."""
        picks = np.flatnonzero(self.telling & (self.packed.kinds == INEQUALITY)).astype(np.int32)
        ends = np.searchsorted(picks, self.packed.starts)
        return picks, np.column_stack([ends[:-1], ends[1:], ends[1:]])

    def at(self, places: Array) -> RowSet:
        """The rows at these places."""
        packed = self.packed
        equal = packed.kinds[places] == EQUALITY
        return RowSet(packed.numbers[places], packed.A.take(places, axis=0), packed.b[places], equal)

    def settle_impossible(self, kind: Search, found: Found, starts: Array, ids: Array) -> None:
        for member, places in self.impossible.items():
            own = ids[starts[member] : starts[member + 1]]
            numbers = self.packed.numbers[places]
            if kind < Search.MARGIN:
                found.value[own] = np.nan
                found.row[own] = numbers[0]
            else:
                found.value[own, : len(numbers)] = -np.inf
                found.row[own, : len(numbers)] = numbers[: found.row.shape[1]]

    @cached_property
    def has_uneven_units(self) -> bool:
        return has_uneven_units(self.at(np.flatnonzero(self.telling)))

    def scan(self, starts: Array, ids: Array, with_equalities: bool, *work: Any) -> None:
        scan_members(
            self._rows, *((self._picks, self._ranges) if with_equalities else self._inequalities), starts, ids, *work
        )


Share = tuple[Part, Array]  # and where each of its members' queries start among the ids, with the end


def _scan(
    query: Query, kind: Search, inputs: Inputs, found: Found, ids: Array, shares: list[Share], center: Array
) -> None:
    x = inputs.x
    v = inputs.v
    sizes = np.empty((2, len(inputs.x)))
    sizes[0] = scaled_norms(x, 1.0)
    sizes[1] = scaled_norms(v, 1.0) if kind == Search.RAY else 0
    tolerances = (np.inf, 0.0) if kind == Search.RAY else query.tolerances  # origins are checked apart
    for part, starts in shares:
        part.settle_impossible(kind, found, starts, ids)
    queries, answers = prepare(kind, center, x, tolerances, v if len(v) else None, query.rtol * sizes[1], found)
    given = np.array(getattr(query, "parallel", ()), float)
    by_terms = np.zeros(x.shape[1])
    answers.done[:] = ~(answers.value > (0 if kind == Search.RAY else -np.inf))
    space = float64_product.make_scratch(1 << 20, x.shape[1], sizes, np.full(len(x), np.inf))
    with flagging(answers.done):
        for part, starts in shares:
            is_uneven = kind == Search.RAY and not len(given) and part.has_uneven_units
            asked = queries._replace(parallel_sizes=by_terms if is_uneven else given)
            part.scan(
                starts, ids, getattr(query, "equalities", True), asked, answers, space, np.empty(len(ids), np.int32)
            )


def search(
    query: Query, inputs: Inputs, found: Found, ids: Array, shares: list[Share], center: Array, tally: Tally
) -> Found:
    """For the queries `ids`, which are sorted by member. `center` ranks a solver's rows."""
    start = time.perf_counter()
    kind = Search(query.search or 0)
    if kind == Search.RAY:
        inputs = inputs._replace(x=inputs.x.take(inputs.owner, axis=0))
        if not query.assume_inside:
            _scan(query, Search.POINT, inputs, found, ids, shares, center)
    _scan(query, kind, inputs, found, ids, shares, center)
    tally.settle("float64 scan", sum(starts[-1] - starts[0] for _, starts in shares))
    for part, _ in shares:
        tally.spend(part.number, (time.perf_counter() - start) / len(shares))
    return found
