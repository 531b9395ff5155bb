"""What a batch job says about itself at the end. It keeps a count for each row that was named, and no more."""

from collections import Counter
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from distmem._types import Array, Columns
from distmem.batch.audit import audit
from distmem.coordinator.coordinator import Coordinator
from distmem.queries.margin import Margin
from distmem.queries.query import Query

_LISTED = 10


class Drawn(NamedTuple):
    """Queries drawn for the audit: those with the least lots, which makes a uniform sample."""

    lots: Array
    values: dict[str, Array]  # their coordinates and their answers

    def least(self, count: int, bar: float = 1.0) -> "Drawn":
        picks = np.flatnonzero(self.lots < bar)
        picks = picks[np.argsort(self.lots[picks])[:count]]
        return Drawn(self.lots[picks], {name: column[picks] for name, column in self.values.items()})


class Digest(NamedTuple):
    """A block's share of the summary."""

    rows: Array
    times: Array
    drawn: Drawn | None
    counts: dict[str, int]  # the query's own
    undecided: tuple[Columns, Array] | None  # margins that cannot be counted without their rows, and their points


def _counted(query: Query, columns: Columns) -> Digest:
    facets, counts = query.notable(columns)
    return Digest(*np.unique(facets[facets >= 0], return_counts=True), None, counts, None)


def digest(
    query: Query, number: int, wanted: tuple[int, float], columns: Columns, x: Array | None, v: Array | None
) -> Digest:
    """`wanted` is the size of the audit, and the lot that a query must beat to get into it."""
    drawn = None
    undecided = None
    if wanted[0] and x is not None:
        values = columns | {"x": x} | ({} if v is None else {"v": v})
        drawn = Drawn(np.random.default_rng([7, number]).random(len(x)), values).least(*wanted)
    if isinstance(query, Margin) and x is not None:
        near = query.needs_rows(columns, x)
        if near.any():
            undecided = {name: column[near] for name, column in columns.items()}, x[near]
            columns = {name: column[~near] for name, column in columns.items()}
    return _counted(query, columns)._replace(drawn=drawn, undecided=undecided)


class Counts:
    """How often each row was named. An array of all the rows would be the client's largest by far."""

    def __init__(self) -> None:
        self._parts: list[tuple[Array, Array]] = [(np.empty(0, np.int64), np.empty(0, np.int64))]
        self._unmerged = 0

    def add(self, rows: Array, times: Array) -> None:
        self._parts.append((rows, times))
        self._unmerged += len(rows) + 100
        if self._unmerged > max(len(self._parts[0][0]), 1 << 16):
            self._merge()

    def _merge(self) -> None:
        rows, times = map(np.concatenate, zip(*self._parts, strict=True))
        order = np.argsort(rows, kind="stable")
        starts = np.flatnonzero(np.diff(rows := rows[order], prepend=-1))
        self._parts = [(rows[starts], np.add.reduceat(times[order], starts))]
        self._unmerged = 0

    def most(self, count: int) -> tuple[Array, Array]:
        """Those rows and their counts. Ties go by row number."""
        self._merge()
        rows, times = self._parts[0]
        top = np.argsort(-times, kind="stable")[:count]
        return rows[top], times[top]


class Totals:
    def __init__(self, coordinator: Coordinator, query: Query, audit_size: int) -> None:
        self._coordinator = coordinator
        self._query = query
        self._size = audit_size
        self._named = Counts()
        self._drawn: Drawn | None = None
        self._counts = Counter(query.notable(query.blank(0, 1))[1])

    @property
    def wanted(self) -> tuple[int, float]:
        full = self._drawn is not None and len(self._drawn.lots) == self._size
        return self._size, float(self._drawn.lots[-1]) if full and self._drawn else 1.0

    def add(self, part: Digest) -> None:
        self._named.add(part.rows, part.times)
        self._counts.update(part.counts)
        if part.undecided is not None and isinstance(self._query, Margin):
            self.add(_counted(self._query, self._query.with_tolerances(*part.undecided, self._coordinator.rows)))
        if part.drawn is not None:
            both = [drawn for drawn in (self._drawn, part.drawn) if drawn is not None]
            values = {name: np.concatenate([drawn.values[name] for drawn in both]) for name in part.drawn.values}
            self._drawn = Drawn(np.concatenate([drawn.lots for drawn in both]), values).least(self._size)

    def finish(self) -> dict[str, Any]:
        rows, times = self._named.most(_LISTED)
        subject = self._query.subject
        names = self._coordinator.form.describe_rows({subject: rows})
        frequent = [
            {subject: int(k), "name": None if name == str(k) else name, "count": int(count)}
            for k, name, count in zip(rows, names, times, strict=True)
        ]
        checked = None
        if self._drawn is not None:
            values = self._drawn.values
            checked = asdict(audit(self._coordinator, self._query, values["x"], values.get("v"), values))
        return {"frequent_facets": frequent, "audit": checked} | self._counts
