"""Finds a polytope's coordinates among the columns of a table of points."""

from collections.abc import Collection, Sequence

from distmem._errors import InputError
from distmem.formats.coordinates import Coordinates
from distmem.formats.names import NameIndex, match_names, plural
from distmem.formats.tables.base import Selection, Table

_REMEDY = "Rename the columns, or list them in the polytope's order with --columns, or pass an array to go by position"


def find_coordinates(
    table: Table, offered: list[int], coordinates: Coordinates, are_listed: bool, ignored: Collection[int]
) -> list[int]:
    """Return each coordinate's column, followed by the slacks' columns if the table has them.

    `offered` are the columns that have no other use or, if they `are_listed`, those that the user gave to --columns.
    """
    labels = _labels(table, offered, coordinates)
    lists_slacks_too = are_listed and len(offered) == coordinates.count + len(coordinates.slacks)
    wanted = coordinates.as_in(None if lists_slacks_too else labels, len(offered))
    if are_listed:
        return coordinates.select(_match_listed(table, offered, labels, wanted))

    if table.index and not coordinates.are_among(labels):
        _refuse_transposed(table, coordinates, wanted.count)
    if labels and wanted.names:
        columns = _match_named(table, dict(zip(offered, labels, strict=True)), wanted.names, ignored)
    else:
        columns = _match_unnamed(table, offered, labels, wanted)
    return coordinates.select(columns)


def _labels(table: Table, columns: list[int], coordinates: Coordinates) -> list[str]:
    """Return these columns' names in full. There are none if the table has none, or only the positions 0, 1, ..."""
    names = [table.names[column] for column in columns] if table.names else []
    if coordinates.stem and not table.has_labels:
        return []
    labels = coordinates.in_full(names)
    name_the_coordinates = bool(coordinates.names) and set(coordinates.names or ()) <= set(names)
    say_nothing = not any(names) or coordinates.are_positions(names)
    are_positions = labels == names and say_nothing and not name_the_coordinates
    return [] if are_positions else labels


def _refuse_transposed(table: Table, coordinates: Coordinates, n_wanted: int) -> None:
    """Refuse a table whose index has the coordinates' names."""
    top = Selection(table).first_rows(n_wanted + 1, table.index[:1])
    if top and coordinates.are_among(top.cells[0].texts()):
        raise InputError(f"{table.label} has the coordinates as its rows, but each row must be a point: transpose it")


def _match_named(table: Table, offered: dict[int, str], names: Sequence[str], ignored: Collection[int]) -> list[int]:
    """Return the columns that have these names. `offered` has the labels in full of the columns with no other use."""
    # A column that has another use, as for --where, may be a coordinate as well.
    labels = dict(enumerate(table.names or ())) | offered
    columns = [column for column, label in labels.items() if label and column not in ignored]
    places = match_names([labels[column] for column in columns], names, table.label, _REMEDY)
    return [columns[place] for place in places]


def _match_listed(table: Table, columns: list[int], labels: Sequence[str], wanted: Coordinates) -> list[int]:
    """Return the columns that the user listed: matched by name if all can be, and else in the order of the list."""
    if len(columns) != wanted.count:
        raise InputError(
            f"{table.label}: --columns lists {plural(len(columns), 'column')}, but the polytope has "
            f"{plural(wanted.count, 'dimension')}"
        )
    names = wanted.names or ()
    if len(set(labels)) < len(columns) or len(set(names)) < len(columns):
        return columns

    index = NameIndex(labels, table.label)
    places = [index.find(name) for name in names]
    if len(set(places) - {None}) == len(names):
        return [columns[place] for place in places if place is not None]
    for axis, place in enumerate(places):
        if place not in (None, axis):
            raise InputError(
                f"{table.label}: --columns has {names[axis]!r} in place {place}, but the polytope has "
                f"it in place {axis} (counting from 0). List the columns in the polytope's order"
            )
    return columns


def _match_unnamed(table: Table, offered: list[int], labels: Sequence[str], wanted: Coordinates) -> list[int]:
    """Return the coordinates' columns by number or by position, for a table or a polytope that has no names."""
    columns = [offered[place] for place in wanted.match(labels, table.label, _REMEDY)] if labels else offered
    if len(columns) != wanted.count:
        raise _width_error(table, len(offered), wanted.count)
    table.require_order(columns)
    return columns


def _width_error(table: Table, n_columns: int, n_dims: int) -> InputError:
    """Return the error for a table that has too many or too few columns, with the likeliest remedy."""
    remedy = ""
    if n_columns > n_dims:
        remedy = ". Choose the coordinates with --columns, or name a column of labels with --id-column"
    elif table.n_rows == n_dims:
        remedy = ". Is the table transposed? Each point is a row"
    if n_columns == 2 * n_dims and table.n_rows is None:
        remedy += "; for decimal commas, use --decimal ,"
    return InputError(
        f"{table.where}: {plural(n_columns, 'value')}, but the polytope has {plural(n_dims, 'dimension')}{remedy}"
    )
