"""The second step of a family's build: a part's members are collected from the runs, and located."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from distmem._stopping import check_stop
from distmem._types import Array
from distmem.formats.coded import Coded, joined
from distmem.formats.polytopes.edits import Added
from distmem.forms.dense.rechecking import make_rows
from distmem.forms.family.part import EQUALITY, HIDDEN, Packed, as_json
from distmem.forms.family.runs import read_run
from distmem.forms.rows.lengths import sort_out
from distmem.geometry.arrays import ArrayPolytope
from distmem.geometry.checker import room_at
from distmem.geometry.flat import opposite_pairs
from distmem.geometry.locating.centre import locate
from distmem.geometry.location import Location
from distmem.geometry.protocol import RowSet
from distmem.store.contents import Contents
from distmem.store.receipts import Done

_SAMPLE = 512  # rows with which the search for a centre begins
_LEAST_DEPTH = 0.01  # of its depth in the member that it was found for: a centre that keeps so much will do


class _Locator:
    """Members are much alike, so the last one's centre is tried first. A point strictly inside is its own proof."""

    def __init__(self) -> None:
        self._last: tuple[Location, RowSet, float] | None = None  # with its rows that hold with `=`, and its depth

    def _again(self, rows: RowSet, norms: Array) -> Location | None:
        if self._last is None:
            return None
        (last, tight, depth) = self._last
        room = room_at(rows, self._last[0].point)
        own = rows.take(room == 0)
        if not (
            all(map(np.array_equal, own[1:], tight[1:])) and (room >= _LEAST_DEPTH * depth * norms)[room > 0].all()
        ):
            return None
        return Location(last.shape, last.point, last.dimension, own.numbers[~own.equal])

    def locate(self, rows: RowSet, norms: Array) -> Location:
        if (found := self._again(rows, norms)) is not None:
            return found
        stated = rows.equal | opposite_pairs(rows) if len(rows.b) else rows.equal
        first = rows.take(stated | (np.arange(len(rows.b)) % (len(rows.b) // _SAMPLE + 1) == 0))
        found = locate(first, np.zeros(rows.A.shape[1]), ArrayPolytope(rows)).location
        room = room_at(rows, found.point)
        if found.has_points and not found.repeats and np.array_equal(room == 0, stated):  # other rows may force it
            self._last = found, rows.take(stated), float((room / norms)[~stated].min(initial=1e100))
        return found


@dataclass(frozen=True)
class Packing:
    """What is the same for every part."""

    added: Added  # the rows that follow the source's
    first_added: int
    equalities: Array
    dropped: Array

    def _rows(self, contents: Contents, spans: dict[str, Array], added: Array) -> tuple[Array, RowSet, Coded]:
        """Each row's member, the rows, and their names; in no order."""
        members, places = added.T
        runs = [read_run(contents, group, own[:, 1:]) for group, own in spans.items()]
        numbers = 2 * (self.first_added + places) + self.added.equal[places]
        runs.append((self.added.A[places], self.added.b[places], numbers, Coded([""], np.zeros_like(places))))
        *arrays, names = zip(*runs, strict=True)
        A, b, coded = map(np.concatenate, arrays)
        rows = RowSet(coded // 2, A, b, (coded % 2 == 1) | np.isin(coded // 2, self.equalities))
        owners = [np.repeat(own[:, 0], own[:, 2] - own[:, 1]) for own in spans.values()]
        return np.concatenate([*owners, members]), rows, joined(names)

    def pack(self, contents: Contents, number: int, count: int, spans: dict[str, Array], added: Array) -> Done:
        """`spans` has for each run some ranges of its rows: a member's place in the part, a start and a stop.

        `added` has pairs of a member's place and an added row that it gets.
        """
        owners, rows, names = self._rows(contents, spans, added)
        order = np.argsort(owners * (rows.numbers.max(initial=0) + 1) + rows.numbers, kind="stable")
        order = order[~np.isin(rows.numbers[order], self.dropped)]
        rows = rows.take(order)
        (texts, labels, _) = names.take(order).trimmed()
        starts = np.searchsorted(owners[order], np.arange(count + 1))
        kinds = (EQUALITY * rows.equal).astype(np.int8)
        _, b, norms, *_ = make_rows(rows.A, rows.b, 0)
        (ignored, impossible) = sort_out(b, norms, rows.equal)
        locator = _Locator()
        locations = []
        for start, stop in pairwise(starts):
            check_stop()
            places = start + np.flatnonzero(~ignored[start:stop])
            if impossible[places].any():
                locations.append(
                    Location("empty", np.zeros(rows.A.shape[1]), None, rows.numbers[places[impossible[places]][:1]])
                )
                continue
            own = rows.take(places if len(places) < stop - start else np.s_[start:stop])
            locations.append(locator.locate(own, norms[places]))
            if locations[-1].shape == "flat":
                kinds[places[~own.equal & (room_at(own, locations[-1].point) == 0)]] = HIDDEN
        labels = np.where(np.array([bool(text) for text in texts] or [False])[labels], labels, -1).astype(np.int32)
        documents = as_json(texts if any(texts) else []), as_json([each.to_json() for each in locations])
        (written := contents.fresh()).write_group(f"parts/{number}")
        written.write_tuple(f"parts/{number}", Packed(starts, rows.A, rows.b, rows.numbers, kinds, labels, *documents))
        given = rows.numbers[rows.numbers < self.first_added]
        facts = {
            "n_members": count,
            "n_rows": len(order),
            "n_equalities": int(rows.equal.sum()),
            "added": self.first_added,
        }
        facts |= {"range": [int(rows.numbers.min(initial=1 << 62)), int(given.max(initial=-1))]}  # type: ignore[dict-item]
        return Done([facts, [each.shape for each in locations]], written)
