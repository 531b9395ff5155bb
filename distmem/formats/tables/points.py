"""Points and directions, from a file or a table in memory."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from distmem._errors import InputError
from distmem.formats.coded import Coded
from distmem.formats.coordinates import Coordinates
from distmem.formats.names import NameIndex, check_decoded, plural
from distmem.formats.sources import ID_LABEL, PointSource, ReadOptions
from distmem.formats.tables.balance import Rounding, imbalance
from distmem.formats.tables.base import Selection, Table
from distmem.formats.tables.by_suffix import open_table
from distmem.formats.tables.keys import key_places
from distmem.formats.tables.matching import find_coordinates
from distmem.formats.tables.readers.frames import Frame, FrameTable, of_array
from distmem.formats.tables.row_filter import conditions, matching_rows
from distmem.formats.tables.stray_keys import sounds_like_an_id
from distmem.formats.tables.totals import refuse_totals


def open_points(
    source: str | Frame, coordinates: Coordinates, options: ReadOptions, role: str = "points", by: Sequence[str] = ()
) -> PointSource:
    """`by` are a family's key columns, which the table has all or none of.

    As "weights", every column of numbers counts, a slack's too. A ray's "origins" and "directions" may each lack
    columns that `options` names.
    """
    are_weights = role == "weights"
    table = open_table(source, options, {*(coordinates.names or ()), *coordinates.short_names, *by})
    if table.is_vector and coordinates.count > 1:
        table = _as_one_point(table, coordinates.as_in(None, table.n_rows or 0).count)
    options = _applicable(table, options) if role in ("origins", "directions") else options
    ids = None if options.id_column is None else table.find(options.id_column, "--id-column")
    wanted = conditions(table, options)
    keys = key_places(by, table.names or (), table.label) or []
    ignored = table.find_all(options.ignored_columns, "--ignore")
    offered = table.choose(options.columns, [ids, *wanted, *keys, *ignored])
    found = find_coordinates(table, offered, coordinates, options.columns is not None, ignored)
    chosen = matching_rows(table, wanted, options)
    selection = Selection(table, found if are_weights else found[: coordinates.count], ids, chosen and chosen.numbers)
    table.require_numbers(selection.numbers)
    selection = selection._replace(convert=replace(coordinates, names=None).fold)  # it travels with every task
    if not are_weights:  # the total of some directions is one too
        refuse_totals(selection)
    unused = sorted(set(offered) - set(found))
    _require_zeros(selection, unused, coordinates, are_weights)
    if role == "directions" and coordinates.slack_is_known:
        _require_zeros(selection, [k for k in unused if not sounds_like_an_id(table.name(k))], coordinates, True)
    if len(found) > len(selection.numbers) and coordinates.must_balance and found[-1] not in table.text:
        _require_balance(selection._replace(numbers=found), coordinates)
    labels = {table.name(column): column for column in (*table.index, *unused)}
    labels |= {} if ids is None else {ID_LABEL: ids}
    return PointSource(
        table.label,
        selection.n_rows,
        selection.blocks,
        selection.read if table.is_ranged and chosen is None else None,
        None if ids is None else check_decoded(table.name(ids), table.label) or "id",
        (table.columns(keys, selection.rows), list(map(table.name, keys))) if keys else None,
        {name: partial(_cells, selection, column) for name, column in labels.items()},
        partial(_locate, selection, coordinates.count),
    )


def _cells(selection: Selection, column: int) -> Iterator[Coded]:
    return (rows.cells[0] for rows in selection._replace(numbers=()).scan([column]))


def _locate(selection: Selection, n_dims: int, row: int, place: int | None) -> str:
    where = selection.locate(row, place or 0)
    return f"{where}, less the slack's" if len(selection.numbers) > n_dims else where


def _applicable(table: Table, options: ReadOptions) -> ReadOptions:
    """Without the columns that only the other file has. One origin or direction for every ray needs no --where."""
    names = NameIndex(table.names or (), table.label)

    def has(key: str) -> bool:
        return key.strip().isdecimal() or names.find(key) is not None

    lacks_keys = not all(has(text.split("=")[0]) for text in options.where or ())
    return replace(
        options,
        id_column=options.id_column if has(str(options.id_column)) else None,
        ignore=tuple(filter(has, options.ignored_columns)),
        where=None if lacks_keys and table.count() == 1 else options.where,
    )


def _as_one_point(table: Table, n_dims: int) -> Table:
    if table.n_rows not in (0, n_dims):
        raise InputError(
            f"{table.label}: a 1-d array of {plural(table.n_rows or 0, 'value')}, but the polytope has "
            f"{n_dims} dimensions. Save points with shape (count, {n_dims})"
        )
    return FrameTable(of_array(table.label, Selection(table, [0]).read().values.reshape(-1, n_dims)))


def _require_zeros(selection: Selection, unused: list[int], coordinates: Coordinates, are_weights: bool) -> None:
    """In the unused columns whose numbers would count: any weight, and a coordinate that the source left empty."""
    table = selection.table
    problem = "is no coordinate, so that weight cannot count"
    if not coordinates.slack_is_known:
        problem += ". If it is the slack, build the store again: an earlier release did not record that"
    if not are_weights:
        problem = "had no value in the polytope's own table, so it can only be 0"
        unused = [column for column in unused if coordinates.was_empty(table.name(column))]
    selection = selection._replace(numbers=[k for k in unused if not (table.is_typed and k in table.text)])
    for rows in selection.scan() if selection.numbers else ():
        for row, place in np.argwhere(np.abs(rows.values) > 0):
            raise InputError(
                f"{table.row_name(rows.numbers[row])}: {table.describe(selection.numbers[place])} holds "
                f"{rows.values[row, place]:g}, but {problem}. Drop the column, or name it with --ignore or --id-column"
            )


def _require_balance(selection: Selection, coordinates: Coordinates) -> None:
    rounding = None
    for rows in selection.scan():
        rounding = rounding or Rounding.of(rows.values)
        wrong = imbalance(rows.values, coordinates, rounding)
        if wrong:
            raise InputError(f"{selection.table.row_name(rows.numbers[wrong[0]])}: {wrong[1]}")
