"""What a batch counts as it goes, for its summary. It keeps a count for each row that was named, and no more."""

from collections import Counter
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from distmem._types import Array, Columns
from distmem.batch.audit import audit
from distmem.forms.opened import Opened
from distmem.forms.rows.protocol import fetch_rows
from distmem.queries.margin import Margin
from distmem.queries.query import Query

_LISTED = 10  # rows that a summary names
_LOTS_STREAM = 7  # tells the lots' random numbers from others
_LEAST_UNMERGED = 1 << 16  # entries that may wait for a merge, however few rows have been named
_PIECE_OVERHEAD = 100  # entries' worth of memory, for each waiting piece


class AuditWish(NamedTuple):
    """What the audit wants of a block. Each query draws a lot, and those with the least make a uniform sample."""

    size: int  # of the whole sample; 0 for no audit
    bar: float  # a query must draw a lot below this to get into it


class Drawn(NamedTuple):
    """Queries that are drawn for the audit."""

    lots: Array
    values: dict[str, Array]  # their coordinates and their answers

    def least(self, count: int, bar: float = 1.0) -> "Drawn":
        """Keep up to `count` with the least lots below the bar, ascending."""
        picks = np.flatnonzero(self.lots < bar)
        picks = picks[np.argsort(self.lots[picks])[:count]]
        return Drawn(self.lots[picks], {name: column[picks] for name, column in self.values.items()})

    def joined(self, other: "Drawn") -> "Drawn":
        """Put two draws together."""
        values = {name: np.concatenate([column, other.values[name]]) for name, column in self.values.items()}
        return Drawn(np.concatenate([self.lots, other.lots]), values)


class Digest(NamedTuple):
    """A block's share of the summary."""

    rows: Array  # that its answers name
    times: Array  # how often each
    counts: dict[str, int]  # the query's own
    mismatch: float | None = None  # the greatest among its points, where they can have one
    drawn: Drawn | None = None
    undecided: tuple[Columns, Array] | None = (
        None  # margins that cannot be counted without their rows, and their points
    )


def _counted(query: Query, columns: Columns) -> Digest:
    named, counts = query.notable(columns)
    rows, times = np.unique(named[named >= 0], return_counts=True)
    return Digest(rows, times, counts)


def digest(query: Query, number: int, wish: AuditWish, columns: Columns, x: Array | None, v: Array | None) -> Digest:
    """Sum up the answers of block `number`. Its inputs come too if the audit or the query needs them."""
    drawn = None
    if wish.size and x is not None:
        values = columns | {"x": x} | ({} if v is None else {"v": v})
        drawn = Drawn(np.random.default_rng([_LOTS_STREAM, number]).random(len(x)), values).least(wish.size, wish.bar)
    undecided = None
    if isinstance(query, Margin) and x is not None:
        near = query.needs_rows(columns, x)
        if near.any():
            undecided = {name: column[near] for name, column in columns.items()}, x[near]
            columns = {name: column[~near] for name, column in columns.items()}
    return _counted(query, columns)._replace(drawn=drawn, undecided=undecided)


class Counts:
    """How often each row was named. An array of all the rows would be the client's largest by far."""

    def __init__(self) -> None:
        self._pieces: list[tuple[Array, Array]] = [(np.empty(0, np.int64), np.empty(0, np.int64))]
        self._n_unmerged = 0

    def add(self, rows: Array, times: Array) -> None:
        """Count these rows so many times more. Merging waits until the entries have doubled, so it stays cheap."""
        self._pieces.append((rows, times))
        self._n_unmerged += len(rows) + _PIECE_OVERHEAD
        merged_rows, _ = self._pieces[0]
        if self._n_unmerged > max(len(merged_rows), _LEAST_UNMERGED):
            self._merge()

    def _merge(self) -> None:
        rows = np.concatenate([rows for rows, _ in self._pieces])
        times = np.concatenate([times for _, times in self._pieces])
        order = np.argsort(rows, kind="stable")
        rows = rows[order]
        starts = np.flatnonzero(np.diff(rows, prepend=-1))
        self._pieces = [(rows[starts], np.add.reduceat(times[order], starts))]
        self._n_unmerged = 0

    def most(self, count: int) -> tuple[Array, Array]:
        """Give the rows that were named most often, and their counts. Ties go by row number."""
        self._merge()
        rows, times = self._pieces[0]
        top = np.argsort(-times, kind="stable")[:count]
        return rows[top], times[top]


class Totals:
    """The blocks' digests, added up."""

    def __init__(self, opened: Opened[Any], query: Query, audit_size: int) -> None:
        self._opened = opened
        self._query = query
        self._audit_size = audit_size
        self._named = Counts()
        self._drawn: Drawn | None = None
        self._mismatch: float | None = None
        _, zeros = query.notable(query.blank(0, 1))
        self._counts = Counter(zeros)

    @property
    def audit_wish(self) -> AuditWish:
        """What the audit still wants."""
        if self._drawn is None or len(self._drawn.lots) < self._audit_size:
            return AuditWish(self._audit_size, 1.0)
        return AuditWish(self._audit_size, float(self._drawn.lots[-1]))

    def _written_out(self, numbers: Array) -> Any:
        return fetch_rows(self._opened.coordinator.searches(), numbers).dense()

    def add(self, block: Digest) -> None:
        """Take in one block's digest."""
        self._named.add(block.rows, block.times)
        self._counts.update(block.counts)
        if block.mismatch is not None:
            self._mismatch = max(self._mismatch or 0.0, block.mismatch)
        if block.undecided is not None and isinstance(self._query, Margin):
            columns, x = block.undecided
            self.add(_counted(self._query, self._query.with_tolerances(columns, x, self._written_out)))
        if block.drawn is not None:
            drawn = block.drawn if self._drawn is None else self._drawn.joined(block.drawn)
            self._drawn = drawn.least(self._audit_size)

    def finish(self) -> dict[str, Any]:
        """Give the summary's entries: the rows that were named most often, any audit, and the query's own counts."""
        query = self._query
        rows, times = self._named.most(_LISTED)
        labels = self._opened.form.name_results(query, {query.subject: rows})[query.name_columns[0]]
        frequent = [
            {query.subject: int(row), "name": None if label == str(row) else label, "count": int(count)}
            for row, label, count in zip(rows, labels, times, strict=True)
        ]
        audited = None
        if self._drawn is not None:
            values = self._drawn.values
            audited = asdict(audit(self._opened, query, values["x"], values.get("v"), values))
        mismatch = {} if self._mismatch is None else {"greatest_mismatch": self._mismatch}
        return {"frequent_facets": frequent, "audit": audited, **mismatch, **self._counts}
