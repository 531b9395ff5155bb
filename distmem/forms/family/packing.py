"""The second step of a family's build: a part's members are collected from the runs, and located."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from distmem._stopping import check_stop
from distmem._types import Array
from distmem.formats.coded import Coded, joined
from distmem.formats.polytopes.edits import Added
from distmem.forms.dense.rechecking import make_rows
from distmem.forms.family.part import EQUALITY, HIDDEN, INEQUALITY, PackedMembers, as_json
from distmem.forms.family.runs import RunRows, read_run
from distmem.forms.rows.lengths import sort_out
from distmem.geometry.arrays import ArrayPolytope
from distmem.geometry.checker import room_at
from distmem.geometry.flat import opposite_pairs
from distmem.geometry.locating.centre import locate
from distmem.geometry.location import Location
from distmem.geometry.row_set import RowSet
from distmem.store.contents import Contents
from distmem.store.receipts import Done

_SAMPLE = 512  # rows with which the search for a centre begins. It fetches the others as it needs them
_LEAST_DEPTH = 0.01  # of its depth in the member that it was found for: a centre that keeps so much will do
_LEAST_SHARE = 0.01  # of the rows' mean distance from 0: where none is nearer, 0 will do as the centre
_ENDLESS_DEPTH = 1e100  # stands for the depth in a member with no inequalities
_NO_NUMBER = 1 << 62  # above any row's, so that a part with no rows has an empty range


class _LastCentre(NamedTuple):
    """What was found for the last member that needed a search."""

    location: Location
    tight: RowSet  # its rows that hold with `=`
    depth: float  # the distance from its centre to the nearest of its other rows


class _Locator:
    """It tries 0 first, and then the last centre, since members are much alike. A point inside is its own proof."""

    def __init__(self) -> None:
        self._last: _LastCentre | None = None

    def _by_last_centre(self, rows: RowSet, norms: Array) -> Location | None:
        """Return a location at the last centre, if the same rows are tight there and it is well inside all others."""
        last = self._last
        if last is None:
            return None
        room = room_at(rows, last.location.point)
        tight = rows.take(room == 0)
        has_same_flat = (
            np.array_equal(tight.A, last.tight.A)
            and np.array_equal(tight.b, last.tight.b)
            and np.array_equal(tight.equal, last.tight.equal)
        )
        if not has_same_flat or not (room >= _LEAST_DEPTH * last.depth * norms)[room > 0].all():
            return None
        return Location(
            shape=last.location.shape,
            point=last.location.point,
            dimension=last.location.dimension,
            rows=tight.numbers[~tight.equal],
        )

    def locate(self, rows: RowSet, norms: Array) -> Location:
        """Return the shape of the member with these rows, and a point inside it."""
        distances = rows.b / norms
        if (
            len(distances)
            and not rows.equal.any()
            and distances.min() * len(norms) > _LEAST_SHARE * np.abs(distances).sum()
        ):
            d = rows.A.shape[1]
            return Location(shape="full", point=np.zeros(d), dimension=d, rows=rows.numbers[:0])
        location = self._by_last_centre(rows, norms)
        if location is not None:
            return location

        n = len(rows.b)
        stated = rows.equal | opposite_pairs(rows) if n else rows.equal
        sample = rows.take(stated | (np.arange(n) % (n // _SAMPLE + 1) == 0))
        location = locate(sample, np.zeros(rows.A.shape[1]), ArrayPolytope(rows)).location

        # A row that is tight only because others force it might not be so in the next member.
        room = room_at(rows, location.point)
        if location.has_points and not location.repeats and np.array_equal(room == 0, stated):
            depth = float((room / norms)[~stated].min(initial=_ENDLESS_DEPTH))
            self._last = _LastCentre(location, rows.take(stated), depth)
        return location


def _locate_members(rows: RowSet, starts: Array) -> tuple[list[Location], Array]:
    """Return each member's location, and each row's kind. `starts` says where each member's rows begin."""
    kinds = np.where(rows.equal, EQUALITY, INEQUALITY).astype(np.int8)
    scaled = make_rows(rows.A, rows.b, 0)
    ignored, impossible = sort_out(scaled.b, scaled.norms, rows.equal)
    locator = _Locator()
    locations = []
    for start, stop in pairwise(starts):
        check_stop()
        places = start + np.flatnonzero(~ignored[start:stop])
        if impossible[places].any():
            conflict = rows.numbers[places[impossible[places]][:1]]
            locations.append(Location(shape="empty", point=np.zeros(rows.A.shape[1]), dimension=None, rows=conflict))
            continue

        member = rows.take(places if len(places) < stop - start else slice(start, stop))  # a slice copies nothing
        location = locator.locate(member, scaled.norms[places])
        if location.shape == "flat":
            kinds[places[~member.equal & (room_at(member, location.point) == 0)]] = HIDDEN
        locations.append(location)
    return locations, kinds


def _labelled(names: Coded) -> tuple[Array, list[str]]:
    """Return each row's place among the distinct names, or -1 for none; and those names, if any row has one."""
    texts, codes, _ = names.trimmed()
    is_name = np.array([bool(text) for text in texts], bool)
    labels = np.where(is_name[codes], codes, -1).astype(np.int32)
    return labels, texts if is_name.any() else []


class PartPlan(NamedTuple):
    """Where the rows of one part's members are. A member is given by its place in the part."""

    number: int
    n_members: int
    spans: dict[str, Array]  # by a run's group, ranges of its rows: (ranges, 3), each a member, a start and a stop
    added: Array  # (pairs, 2): a member, and the place in `Packing.added` of a row that it gets


@dataclass(frozen=True)
class Packing:
    """Writes a family's parts. Its fields are what is the same for every part."""

    added: Added  # the rows that follow the source's
    first_added: int  # the number of the first of those
    equalities: Array  # numbers of rows that the user marks as equalities
    dropped: Array  # numbers of rows that the user drops

    def _collect(self, contents: Contents, plan: PartPlan) -> tuple[Array, RowSet, Coded]:
        """Return each row's member, the rows, and their names, in no order."""
        members = []
        pieces = []
        for group, spans in plan.spans.items():
            span_members, starts, stops = spans.T
            members.append(np.repeat(span_members, stops - starts))
            pieces.append(read_run(contents, group, starts, stops))

        added_members, places = plan.added.T
        members.append(added_members)
        pieces.append(
            RunRows(
                A=self.added.A[places],
                b=self.added.b[places],
                numbers=self.first_added + places,
                equal=self.added.equal[places],
                names=Coded([""], np.zeros_like(places)),
            )
        )

        numbers = np.concatenate([piece.numbers for piece in pieces])
        rows = RowSet(
            numbers=numbers,
            A=np.concatenate([piece.A for piece in pieces]),
            b=np.concatenate([piece.b for piece in pieces]),
            equal=np.concatenate([piece.equal for piece in pieces]) | np.isin(numbers, self.equalities),
        )
        return np.concatenate(members), rows, joined([piece.names for piece in pieces])

    def pack(self, contents: Contents, plan: PartPlan) -> Done:
        """Collect, locate and write one part, as a task. The value is its manifest entry and its members' shapes."""
        members, rows, names = self._collect(contents, plan)
        order = np.argsort(members * (rows.numbers.max(initial=0) + 1) + rows.numbers, kind="stable")
        order = order[~np.isin(rows.numbers[order], self.dropped)]
        rows = rows.take(order)
        starts = np.searchsorted(members[order], np.arange(plan.n_members + 1))
        labels, texts = _labelled(names.take(order))
        locations, kinds = _locate_members(rows, starts)

        packed = PackedMembers(
            starts=starts,
            A=rows.A,
            b=rows.b,
            numbers=rows.numbers,
            kinds=kinds,
            labels=labels,
            names=as_json(texts),
            locations=as_json([location.to_json() for location in locations]),
        )
        group = f"parts/{plan.number}"
        written = contents.fresh()
        written.write_group(group)
        written.write_tuple(group, packed)

        from_source = rows.numbers[rows.numbers < self.first_added]
        entry = {
            "n_members": plan.n_members,
            "n_rows": len(order),
            "n_equalities": int(rows.equal.sum()),
            "added": self.first_added,
            "range": [int(rows.numbers.min(initial=_NO_NUMBER)), int(from_source.max(initial=-1))],
        }
        return Done([entry, [location.shape for location in locations]], written)
