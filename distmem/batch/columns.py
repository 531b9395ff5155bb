"""The table that a batch writes: its columns, and how a block's answers become its rows."""

from dataclasses import dataclass

import numpy as np

from distmem._types import Array
from distmem.coordinator.tasks import Columns
from distmem.formats.coordinates import Coordinates
from distmem.formats.names import distinct_keys
from distmem.shard.question import Question

NAMES = "constraint"
_RESERVED = ("unfinished", "zarr.json", "query")  # a Zarr group of results has its own uses for these


@dataclass(frozen=True)
class Layout:
    question: Question
    types: dict[str, str]  # of each column; "str" for text
    id_name: str | None
    coordinates: tuple[str, ...]  # the columns that hold a point
    axes: Coordinates

    @classmethod
    def of(cls, question: Question, axes: Coordinates, id_name: str | None, names: bool, as_keys: bool) -> "Layout":
        """`names` adds each facet's name. `as_keys` says that the columns will be folders."""
        results, column_names = question.result_types(axes.count), axes.shown_with_slack
        types = {"point": "int64"} if question.kind == "tightest" else {}
        types |= {name: kind for name, (kind, _) in results.items() if name not in ("point", "facets", "weights")}
        coordinates = distinct_keys(column_names, (*types, *_RESERVED * as_keys), as_keys) if "point" in results else []
        types |= dict.fromkeys(coordinates, "float64") | ({NAMES: "str"} if names else {})
        if id_name:
            # Zarr keeps a column in a folder of its name.
            odd = "/" in id_name or "\\" in id_name or id_name.startswith((".", "__")) or id_name in _RESERVED[:2]
            id_name = distinct_keys(["id"], tuple(types), True)[0] if odd or id_name in types else id_name
            types = {id_name: "str"} | types
        return cls(question, types, id_name, tuple(coordinates), axes)

    @property
    def rows_per_query(self) -> int:
        return self.question.k

    def table(self, answers: Columns, first: int, ids: list[str] | None) -> Columns:
        """All but the constraints' names."""
        table, k = dict(answers), self.rows_per_query
        if self.question.kind == "tightest":
            table = {name: column.ravel() for name, column in table.items()}
            table["point"] = first + np.arange(len(table["facet"])) // k
        elif self.coordinates:
            table |= dict(
                zip(self.coordinates, np.ascontiguousarray(self.axes.with_slack(answers["point"]).T), strict=True)
            )
        if self.id_name:
            table[self.id_name] = [name for name in ids or () for _ in range(k)]
        return {name: table[name] for name in self.types if name != NAMES or name in self.coordinates}

    def answers(self, table: Columns) -> dict[str, Array]:
        """As much of a block's answers as its summary needs, from its rows."""
        results = self.question.result_types(1)
        shape = (-1, self.rows_per_query) if self.question.kind == "tightest" else (-1,)
        wanted = (name for name in results if name not in ("point", "facets", "weights"))
        return {name: table[name].reshape(shape) for name in wanted}

    def no_rows(self) -> Columns:
        return {name: [] if kind == "str" else np.empty(0, kind) for name, kind in self.types.items()}
