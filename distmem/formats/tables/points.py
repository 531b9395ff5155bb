"""Opens a file or a table in memory as points or directions in a polytope's coordinates."""

from collections.abc import Callable, Iterator, Sequence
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
    source: str | Frame,
    coordinates: Coordinates,
    options: ReadOptions,
    role: str = "points",
    by: Sequence[str] = (),
    shares_options: bool = False,
) -> PointSource:
    """Find the coordinates among a table's columns, check the table, and return its points, not yet read.

    `role` says what the rows are: "points", "weights", or a ray's "origins" or "directions". In weights, every column
    of numbers counts, a slack's too. Origins and directions may each lack columns that `options` names.
    "schedules" are points that end with any columns of slacks, so that the caller can see their mismatch.
    `by` are the names of key columns, which the table has all or none of. With `shares_options`, any table may
    lack those columns, since the options are for the tables of its scenarios too.
    """
    known = {*(coordinates.names or ()), *coordinates.short_names, *coordinates.dead_labels, *by}
    table = open_table(source, options, known | {slack.name for slack in coordinates.slacks if coordinates.stem})
    if table.is_vector and coordinates.count > 1:
        table = _as_one_point(table, coordinates.as_in(None, table.n_rows or 0).count)
    if shares_options or role in ("origins", "directions"):
        options = applicable_options(table, options)

    id_columns = table.find_all(options.id_columns, "--id-column")
    wanted_values = conditions(table, options)
    key_columns = key_places(by, table.names or (), table.label) or []
    ignored = table.find_all(options.ignored_columns, "--ignore")
    offered = table.choose(options.columns, [*id_columns, *wanted_values, *key_columns, *ignored])
    matched = find_coordinates(table, offered, coordinates, are_listed=options.columns is not None, ignored=ignored)
    unused = sorted(set(offered) - set(matched))

    chosen = matching_rows(table, wanted_values, options)
    selection = Selection(
        table,
        numbers=matched if role == "weights" else matched[: coordinates.count],
        labels=id_columns,
        join=tuple,
        rows=None if chosen is None else chosen.numbers,
        convert=replace(coordinates, names=None).fold,  # without the names, since it travels with every task
    )
    table.require_numbers(selection.numbers)
    if role != "weights":  # the total of some directions is one too
        refuse_totals(selection)
    _check_unused(selection, unused, coordinates, role)
    has_unread_slack = len(matched) > len(selection.numbers)
    if has_unread_slack and coordinates.must_balance and matched[-1] not in table.text:
        _require_balance(selection._replace(numbers=matched), coordinates)

    if has_unread_slack and coordinates.stem:
        selection = _with_references(selection, matched, coordinates, role)

    keys = None
    if key_columns:
        keys = (table.columns(key_columns, selection.rows), [table.name(column) for column in key_columns])
    return PointSource(
        label=table.label,
        n_rows=selection.n_rows,
        blocks=selection.blocks,
        read=selection.read if table.is_ranged and chosen is None else None,
        id_names=tuple(check_decoded(table.name(column), table.label) or "id" for column in id_columns),
        id_columns=id_columns,
        chosen=selection.rows,
        keys=keys,
        labels=_label_streams(selection, unused),
        index_names=[table.name(column) for column in table.index],
        index=partial(table.columns, table.index, selection.rows),
        locate=partial(_locate, selection, role == "weights" and len(matched) > coordinates.count),
    )


def _with_references(selection: Selection, matched: list[int], coordinates: Coordinates, role: str) -> Selection:
    """Read the columns of the slacks that need not balance too, if their mismatch is shared out or asked for."""
    if coordinates.shares:
        selection.table.require_numbers(matched)
    elif role != "schedules" or set(matched[coordinates.count :]) & set(selection.table.text):
        return selection
    return selection._replace(
        numbers=matched,
        convert=np.asarray if role == "schedules" else replace(coordinates, names=None).settled,
        n_optional=0 if coordinates.shares else len(coordinates.slacks),
    )


def _label_streams(selection: Selection, unused: list[int]) -> dict[str, Callable[[], Iterator[Coded]]]:
    """Return `PointSource.labels`: a stream for the index, for each unused column and for the ids."""
    table = selection.table
    columns: dict[str, Sequence[int]] = {table.name(column): [column] for column in (*table.index, *unused)}
    if selection.labels:
        columns[ID_LABEL] = selection.labels
    return {name: partial(_stream_labels, selection, some) for name, some in columns.items()}


def _stream_labels(selection: Selection, columns: Sequence[int]) -> Iterator[Coded]:
    return (selection.joined_labels(rows.cells) for rows in selection._replace(numbers=()).scan(columns))


def _locate(selection: Selection, is_folded: bool, row: int, place: int | None) -> str:
    """Return the words that say where a value came from. A weight may have had the slack's weight taken off."""
    where = selection.locate(row, place or 0)
    return f"{where}, less the slack's" if is_folded else where


def applicable_options(table: Table, options: ReadOptions) -> ReadOptions:
    """Return the options without the columns that only another of a batch's files has.

    A single origin or direction, which serves every ray, need not have the columns of --where.
    """
    index = NameIndex(table.names or (), table.label)

    def has_column(key: str) -> bool:
        is_list = "," in key and all(has_column(part.strip()) for part in key.split(","))
        return key.strip().isdecimal() or index.find(key) is not None or is_list

    can_be_filtered = all(has_column(condition.split("=")[0]) for condition in options.where or ())
    return replace(
        options,
        id_column=options.id_column if all(map(has_column, options.id_columns)) else None,
        ignore=tuple(filter(has_column, options.ignored_columns)),
        where=None if not can_be_filtered and table.count() == 1 else options.where,
    )


def _as_one_point(table: Table, n_dims: int) -> Table:
    """Return a 1-d array as a table of one row, or of none if it is empty."""
    if table.n_rows not in (0, n_dims):
        raise InputError(
            f"{table.label}: a 1-d array of {plural(table.n_rows or 0, 'value')}, but the polytope has "
            f"{n_dims} dimensions. Save points with shape (count, {n_dims})"
        )
    values = Selection(table, [0]).read().values
    return FrameTable(of_array(table.label, values.reshape(-1, n_dims)))


def _check_unused(selection: Selection, unused: list[int], coordinates: Coordinates, role: str) -> None:
    """Refuse a number other than 0 in a column that is no coordinate, if the user would expect it to count."""
    table = selection.table
    stray_weight = "is no coordinate, so that weight cannot count"
    if not coordinates.slack_is_known:
        stray_weight += ". If it is the slack, build the store again, since this one does not record that"
    if role == "weights":
        _require_zeros(selection, unused, stray_weight)
        return

    were_empty = [column for column in unused if coordinates.was_empty(table.name(column))]
    _require_zeros(selection, were_empty, "had no value in the polytope's own table, so it can only be 0")
    _check_namesakes(selection, unused, coordinates)
    not_ids = [column for column in unused if not sounds_like_an_id(table.name(column))]
    if role == "directions" and coordinates.slack_is_known:
        _require_zeros(selection, not_ids, stray_weight)
    elif coordinates.has_free_names:
        _require_zeros(selection, not_ids, f"names no {coordinates.stem} of the grid, so that power cannot count")


def _check_namesakes(selection: Selection, unused: list[int], coordinates: Coordinates) -> None:
    """Refuse a column that is labelled as the coordinates are and is none, unless it gives 0 to something dead."""
    table = selection.table
    stem = coordinates.stem
    dead = [column for column in unused if coordinates.is_dead(table.name(column))]
    _require_zeros(selection, dead, f"that {stem} is switched off, or on an island with no generator")
    for column in sorted(set(unused) - set(dead)):
        is_repeat = bool(stem) and coordinates.find(table.name(column)) is not None
        if is_repeat or coordinates.looks_like_one(table.name(column)):
            problem = f"names the same {stem} as another column" if is_repeat else f"names no {stem} of the grid"
            raise InputError(
                f"{table.label}: {table.describe(column)} {problem}. Correct it, drop it, or name it with --ignore"
            )


def _require_zeros(selection: Selection, columns: list[int], problem: str) -> None:
    """Refuse a number other than 0 in the selected rows of these columns. `problem` is the reason in the error."""
    table = selection.table
    if table.is_typed:
        columns = [column for column in columns if column not in table.text]
    if not columns:
        return
    for rows in selection._replace(numbers=columns).scan():
        nonzero = np.argwhere(np.abs(rows.values) > 0)  # which passes over the nan of a cell that is no number
        if len(nonzero):
            row, place = nonzero[0]
            raise InputError(
                f"{table.row_name(rows.numbers[row])}: {table.describe(columns[place])} holds "
                f"{rows.values[row, place]:g}, but {problem}. Drop the column, or name it with --ignore or --id-column"
            )


def _require_balance(selection: Selection, coordinates: Coordinates) -> None:
    """Refuse a row whose last selected column, the slack's, does not balance the others."""
    rounding = None
    for rows in selection.scan():
        if rounding is None:
            rounding = Rounding.of(rows.values)
        fault = imbalance(rows.values, coordinates, rounding)
        if fault is not None:
            raise InputError(f"{selection.table.row_name(rows.numbers[fault.row])}: {fault.message}")
