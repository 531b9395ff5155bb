"""The table that a batch writes: its columns, and how a block's answers become its rows."""

import math
from dataclasses import replace

import numpy as np

from distmem._types import Array, Columns
from distmem.formats.coordinates import Coordinates
from distmem.formats.names import distinct_keys
from distmem.formats.tables.keys import Written
from distmem.queries.query import Query

_RESERVED = ("unfinished", "zarr.json", "query")  # a Zarr group of results has its own uses for these


class Layout:
    """`names` adds each facet's name. `as_keys` says that the columns will be folders."""

    def __init__(
        self,
        query: Query,
        axes: Coordinates,
        id_name: str | None,
        names: bool,
        as_keys: bool,
        keys: Written | None = None,
    ) -> None:
        results = query.results(axes.count)
        self.query = query
        self._axes = replace(axes, names=None)
        self._plain = {name: column for name, column in results.items() if column.in_table == "column"}
        self._point = next((name for name, column in results.items() if column.in_table == "coordinates"), None)
        self._is_ranked = any(column.shape for column in self._plain.values())  # so each row says whose it is
        self.rows_per_query = max(math.prod(column.shape) for column in self._plain.values())
        types = {"point": "int64"} if self._is_ranked else {}
        types |= {name: column.kind for name, column in self._plain.items()}
        taken = (*types, *_RESERVED * as_keys)
        self._coordinates = distinct_keys(axes.shown_with_slack, taken, as_keys) if self._point else []
        types |= dict.fromkeys(self._coordinates, "float64") | ({query.names_column: "str"} if names else {})
        if id_name:
            # Zarr keeps a column in a folder of its name.
            odd = "/" in id_name or "\\" in id_name or id_name.startswith((".", "__")) or id_name in _RESERVED[:2]
            id_name = distinct_keys(["id"], tuple(types), True)[0] if odd or id_name in types else id_name
            types = {id_name: "str"} | types
        self._keys = keys
        self._others = (*types, *_RESERVED)
        if keys:
            own = keys.columns(np.zeros(1, int), self._others)
            types = {name: "str" if isinstance(cells, list) else "int64" for name, cells in own.items()} | types
        self.types = types
        self._id_name = id_name  # a type is "str" for text

    def table(self, answers: Columns, first: int, ids: list[str] | None, members: Array | None) -> Columns:
        """All but the constraints' names."""
        k = self.rows_per_query
        table: Columns = {
            name: np.repeat(answers[name], 1 if column.shape else k) for name, column in self._plain.items()
        }
        if self._is_ranked:
            table["point"] = first + np.arange(len(next(iter(table.values())))) // k
        if self._point:
            points = self._axes.with_slack(answers[self._point])
            table |= dict(zip(self._coordinates, np.ascontiguousarray(points.T), strict=True))
        if self._id_name:
            table[self._id_name] = [name for name in ids or () for _ in range(k)]
        if self._keys and members is not None:
            table |= self._keys.columns(np.repeat(members, k), self._others)
        return {name: table[name] for name in self.types if name in table}

    def answers(self, table: Columns) -> Columns:
        """As much of a block's answers as its summary needs, from its rows."""
        k = self.rows_per_query
        columns = self._plain.items()
        return {
            name: table[name].reshape(-1, *each.shape) if each.shape else table[name][::k] for name, each in columns
        }

    def unpadded(self, table: Columns) -> Columns:
        if (padding := self.query.is_padding(table)) is None:
            return table
        kept = np.flatnonzero(~padding)
        return {
            name: [cells[k] for k in kept] if isinstance(cells, list) else cells[kept] for name, cells in table.items()
        }

    def no_rows(self) -> Columns:
        return {name: [] if kind == "str" else np.empty(0, kind) for name, kind in self.types.items()}
