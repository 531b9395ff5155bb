"""Points and directions from files."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from distmem._errors import InputError
from distmem.formats.coded import Coded, joined
from distmem.formats.coordinates import Coordinates
from distmem.formats.names import NameIndex, check_decoded, is_shuffled_count, match_names, plural
from distmem.formats.sources import PointBlock, PointSource, ReadOptions
from distmem.formats.tables.base import ArrayTable, Selection, Table
from distmem.formats.tables.by_suffix import open_table
from distmem.formats.tables.delimited import TextTable
from distmem.formats.tables.keys import key_places
from distmem.formats.tables.row_filter import conditions, matching_rows
from distmem.formats.tables.totals import AS_POINT, find_summary, last_labels


def open_points(
    path: str,
    coordinates: Coordinates,
    options: ReadOptions,
    *,
    id_optional: bool = False,
    are_weights: bool = False,
    by: Sequence[str] = (),
) -> PointSource:
    """Open a table of points or directions. `are_weights` says that a column for the slack counts.

    With `id_optional`, the table may lack an id column that `options` gives by name. `by` are a family's key
    columns, which it has all or none of.
    """
    table = open_table(path, options, {*(coordinates.names or ()), *coordinates.short_names, *by})
    if table.is_vector and coordinates.count > 1:
        table = _as_one_point(table, coordinates.as_in(None, table.n_rows or 0).count)
    labels = id_name = None
    if options.id_column is not None and not (id_optional and _lacks(table, str(options.id_column))):
        labels = table.find(options.id_column, "--id-column")
        id_name = check_decoded(table.names[labels] if table.names else "", path) or "id"
    wanted = conditions(table, options) if not (id_optional and _lacks_keys(table, options)) else {}
    keys = key_places(by, table.names or (), path) if by else None
    offered = table.choose(options.columns, [labels, *wanted, *(keys or ())])
    found = _coordinates(table, offered, coordinates, options.columns is not None)
    selection = Selection(tuple(coordinates.select(found, are_weights)), labels)
    table.require_numbers(selection.numbers)
    if are_weights:
        unused = set(table.choose(None, [labels, *wanted, *table.text, *(keys or ())])) - set(found)
        coordinates.warn_of_unused(path, table.names_of(sorted(unused)) or ())
    n_rows, is_ranged = table.n_rows, table.is_ranged
    if chosen := matching_rows(table, wanted, selection):
        selection, n_rows, is_ranged = selection._replace(rows=chosen.numbers), len(chosen.numbers), False
    points = _Points(table, selection, replace(coordinates, names=None))  # it travels with every task
    if total := find_summary(last_labels(table, selection), lambda: (each.values for each in points.blocks(1 << 14))):
        warnings.warn(AS_POINT.format(path, total), stacklevel=2)
    row_labels = points.row_labels if labels is not None or table.index else None
    read = points.read if is_ranged else None
    return PointSource(
        path,
        n_rows,
        points.blocks,
        read,
        id_name,
        _keys(table, selection, keys) if keys else None,
        row_labels,
        points.locate,
    )


def _keys(table: Table, selection: Selection, columns: list[int]) -> tuple[list[Coded], list[str]]:
    blocks = [coded for _, coded in table.coded_blocks(selection._replace(numbers=()), columns, 1 << 18)]
    none = [Coded([], np.empty(0, np.int64))] * len(columns)
    return [joined(parts) for parts in zip(*blocks or [none], strict=True)], [(table.names or ())[k] for k in columns]


@dataclass(frozen=True)
class _Points:
    table: Table
    selection: Selection
    coordinates: Coordinates

    def _folded(self, block: PointBlock) -> PointBlock:
        return block._replace(values=self.coordinates.fold(block.values))

    def read(self, start: int, stop: int) -> PointBlock:
        return self._folded(self.table.read(self.selection, start, stop))

    def blocks(self, size: int) -> Iterator[PointBlock]:
        return map(self._folded, self.table.blocks(self.selection, size))

    def row_labels(self) -> Iterator[str]:
        columns = self.table.index if self.selection.labels is None else [self.selection.labels]
        return (" ".join(cells).strip() for cells in self.table.cells(columns, self.selection))

    def locate(self, row: int, place: int | None) -> str:
        folded = len(self.selection.numbers) > self.coordinates.count
        return self.table.locate(self.selection, row, place or 0) + ", less the slack's" * folded


def _lacks_keys(table: Table, options: ReadOptions) -> bool:
    """A file with one origin or direction for every ray need not have the columns of --where."""
    if not any(_lacks(table, text.split("=")[0]) for text in options.where or ()):
        return False
    return table.n_rows == 1 or (isinstance(table, TextTable) and len(table.layout.sample) == 1)


def _lacks(table: Table, key: str) -> bool:
    return not key.strip().isdecimal() and NameIndex(table.names or (), table.label).find(key) is None


def _as_one_point(table: Table, n_dims: int) -> Table:
    if table.n_rows not in (0, n_dims):
        raise InputError(
            f"{table.label}: a 1-d array of {plural(table.n_rows or 0, 'value')}, but the polytope has "
            f"{n_dims} dimensions. Save points with shape (count, {n_dims})"
        )
    return ArrayTable(table.label, table.read(Selection((0,)), 0, n_dims).values.reshape(-1, n_dims))


def _coordinates(table: Table, columns: list[int], coordinates: Coordinates, listed: bool) -> list[int]:
    """Among `columns`, which the user may have `listed`. The slack's is among them, if the table has it."""
    labels, own = list(table.names or ()), table.names_of(columns)
    given = [labels[column] for column in columns] if labels else []
    if (spelled := coordinates.in_full(given)) != given:
        own = tuple(spelled)
        for column, name in zip(columns, spelled, strict=True):
            labels[column] = name
    by_width = listed and len(columns) == coordinates.count + len(coordinates.slacks)
    coordinates = coordinates.as_in(None if by_width else own, len(columns))
    n_dims, names = coordinates.count, coordinates.names
    dimensions = f"the polytope has {plural(n_dims, 'dimension')}"
    if listed:
        if len(columns) != n_dims:
            raise InputError(f"{table.label}: --columns lists {plural(len(columns), 'column')}, but {dimensions}")
        return _order_listed(table, columns, own, names) if names and own else columns
    if names and table.names and (own or is_shuffled_count(names)):
        remedy = "Rename the columns, or list them in the polytope's order with --columns"
        return match_names(labels, names, table.label, remedy)
    if not own and table.row_names and coordinates.are_among(table.row_names):
        raise InputError(f"{table.label} has the coordinates as its rows, but each row must be a point: transpose it")
    if len(columns) != n_dims and not (own and set(coordinates.shown) <= set(own) and f"x{n_dims}" not in own):
        remedy = ""
        if len(columns) > n_dims:
            remedy = ". Choose the coordinates with --columns, or name a column of labels with --id-column"
            if len(columns) == 2 * n_dims and table.n_rows is None:
                remedy += "; for decimal commas, use --decimal ,"
        elif table.n_rows == n_dims:
            remedy = ". Is the table transposed? Each point is a row"
        raise InputError(f"{table.where}: {plural(len(columns), 'value')}, but {dimensions}{remedy}")
    columns = [columns[place] for place in coordinates.match(own, table.label, "")] if own else columns
    table.require_order(columns)
    return columns


def _order_listed(table: Table, columns: list[int], own: tuple[str, ...], names: tuple[str, ...]) -> list[int]:
    """Listed columns are matched by name if all can be, and else stand in the polytope's order."""
    if len(set(own)) < len(own) or len(set(names)) < len(names):
        return columns
    index = NameIndex(own, table.label)
    found = [index.find(name) for name in names]
    if len(set(found) - {None}) == len(names):
        return [columns[position] for position in found if position is not None]
    for wanted, position in enumerate(found):
        if position not in (None, wanted):
            raise InputError(
                f"{table.label}: --columns has {names[wanted]!r} in place {position}, but the polytope has "
                f"it in place {wanted} (counting from 0). List the columns in the polytope's order"
            )
    return columns
