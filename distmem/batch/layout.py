"""The table that a batch writes: its columns, and how a block's answers become its lines."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distmem._types import Columns
from distmem.batch.query_files import QueryBlock
from distmem.batch.scenarios.labels import SCENARIO
from distmem.formats.coordinates import Coordinates
from distmem.formats.names import distinct_keys
from distmem.formats.tables.keys import WrittenKeys
from distmem.queries.query import Query

_ZARR_FILES = ("unfinished", "zarr.json")  # a Zarr group of results has files of these names
_RESERVED = (*_ZARR_FILES, "query")  # and a dimension of that one


def _id_column(name: str, taken: list[str]) -> str:
    """Name the column of ids as the user did, unless that is taken, or would not do for a Zarr array's folder."""
    is_unsafe = "/" in name or "\\" in name or name.startswith((".", "__")) or name in _ZARR_FILES
    return distinct_keys(["id"], tuple(taken), True)[0] if is_unsafe or name in taken else name


class Layout:
    """The columns are any keys or scenarios, any ids, the query's results, any coordinates, and any names of rows.

    A query whose results are lists takes a line for each entry, and the column `point` then has the query's row.
    """

    def __init__(
        self,
        query: Query,
        coordinates: Coordinates,
        id_names: Sequence[str],
        names: bool,
        as_folders: bool,
        keys: WrittenKeys | None,
        scenario_type: str | None,
    ) -> None:
        """`names` adds each row's name. `as_folders` says that each column will be a Zarr array."""
        results = query.results(coordinates.count)
        self.query = query
        self._coordinates = replace(coordinates, names=None)  # tasks need only the slacks, so the names stay behind
        self._plain = {name: column for name, column in results.items() if column.in_table == "column"}
        self._point = next((name for name, column in results.items() if column.in_table == "coordinates"), None)
        self._own_number = next((name for name, column in results.items() if column.in_table == "point"), None)
        self.has_lists = any(column.shape for column in self._plain.values())
        self.lines_per_query = max(math.prod(column.shape) for column in self._plain.values())

        of_scenarios = {SCENARIO: scenario_type} if scenario_type else {}
        types = of_scenarios | ({"point": "int64"} if self.has_lists else {})
        types |= {name: column.kind for name, column in self._plain.items()}
        self._coordinate_columns: list[str] = []
        if self._point:
            taken = (*types, *_RESERVED) if as_folders else tuple(types)
            self._coordinate_columns = distinct_keys(coordinates.shown_with_slack, taken, as_folders)
            types |= dict.fromkeys(self._coordinate_columns, "float64")
        if names:
            types |= dict.fromkeys(query.name_columns, "str")
        self.id_columns: list[str] = []
        for name in id_names:
            self.id_columns.append(_id_column(name, [*types, *self.id_columns]))
        types = of_scenarios | dict.fromkeys(self.id_columns, "str") | types

        self._keys = keys
        self._taken_from_keys = (*types, *_RESERVED)
        self.key_columns: list[str] = []
        if keys is not None:
            example = keys.columns(np.zeros(1, int), self._taken_from_keys)
            self.key_columns = list(example)
            types = {name: "str" if isinstance(cells, list) else "int64" for name, cells in example.items()} | types
        self.types = types  # of each column: the name of a NumPy type, or "str" for text

    def table(self, answers: Columns, first: int, queries: QueryBlock) -> Columns:
        """Make a block's lines, with all but the rows' names. `first` is its place in the batch."""
        repeats = self.lines_per_query
        ids = queries.ids
        scenarios = queries.scenarios
        table: Columns = {}
        for name, column in self._plain.items():
            table[name] = np.repeat(answers[name], 1 if column.shape else repeats)
        if self.has_lists:
            numbers = answers[self._own_number] if self._own_number else queries.rows
            if numbers is None:
                numbers = first + np.arange(len(next(iter(answers.values()))))
            table["point"] = np.repeat(numbers, repeats)
        if self._point:
            points = self._coordinates.with_slack(answers[self._point])
            table |= dict(zip(self._coordinate_columns, np.ascontiguousarray(points.T), strict=True))
        if len(self.id_columns) == 1:
            table[self.id_columns[0]] = [text for text in ids or () for _ in range(repeats)]
        else:
            for place, name in enumerate(self.id_columns):
                table[name] = [texts[place] for texts in ids or () for _ in range(repeats)]
        if isinstance(scenarios, list):
            table[SCENARIO] = [text for text in scenarios for _ in range(repeats)]
        elif scenarios is not None:
            table[SCENARIO] = np.repeat(scenarios, repeats)
        if self._keys is not None and queries.members is not None:
            table |= self._keys.columns(np.repeat(queries.members, repeats), self._taken_from_keys)
        return {name: table[name] for name in self.types if name in table}

    def answers(self, table: Columns) -> Columns:
        """Give back as much of a block's answers as its summary needs, from its lines."""
        return {
            name: table[name].reshape(-1, *column.shape) if column.shape else table[name][:: self.lines_per_query]
            for name, column in self._plain.items()
        }

    def unpadded(self, table: Columns) -> Columns:
        """Drop the lines that only Zarr's fixed shape needs. Each query keeps its first."""
        if not self.query.is_padded:
            return table
        is_kept = table[self.query.subject] >= 0
        is_kept[:: self.lines_per_query] = True
        kept = np.flatnonzero(is_kept)
        return {
            name: [cells[k] for k in kept] if isinstance(cells, list) else cells[kept] for name, cells in table.items()
        }

    def no_lines(self) -> Columns:
        """Make the table of a batch with no queries."""
        return {name: [] if kind == "str" else np.empty(0, kind) for name, kind in self.types.items()}
