"""Finding a polytope's coordinates among the columns of a table of points."""

from collections.abc import Collection, Sequence

from distmem._errors import InputError
from distmem.formats.coordinates import Coordinates
from distmem.formats.names import NameIndex, match_names, plural
from distmem.formats.tables.base import Selection, Table

_REMEDY = "Rename the columns, or list them in the polytope's order with --columns, or pass an array to go by position"


def find_coordinates(
    table: Table, offered: list[int], coordinates: Coordinates, are_listed: bool, ignored: Collection[int]
) -> list[int]:
    """Each coordinate's column, then the slacks' if the table has them. The user may have listed the `offered` ones."""
    given = [table.names[column] for column in offered] if table.names else []
    labels = coordinates.in_full(given)
    if labels == given and not table.names_of(offered) and not set(coordinates.names or [None]) <= set(given):
        labels = []  # 0, 1, ... are positions
    has_all = are_listed and len(offered) == coordinates.count + len(coordinates.slacks)
    wanted = coordinates.as_in(None if has_all else labels, len(offered))
    if are_listed:
        return coordinates.select(_listed(table, offered, labels, wanted))
    if table.index and not coordinates.are_among(labels):
        first = Selection(table).first_rows(wanted.count + 1, table.index[:1])
        if first and coordinates.are_among(first.cells[0].texts()):
            raise InputError(
                f"{table.label} has the coordinates as its rows, but each row must be a point: transpose it"
            )
    if not (labels and wanted.names):
        return coordinates.select(_unnamed(table, offered, labels, wanted))
    # A column that has another use, as for --where, may be a coordinate as well.
    by_column = dict(enumerate(table.names or ())) | dict(zip(offered, labels, strict=True))
    columns = [column for column, label in by_column.items() if label and column not in ignored]
    places = match_names([by_column[column] for column in columns], wanted.names, table.label, _REMEDY)
    return coordinates.select([columns[place] for place in places])


def _listed(table: Table, columns: list[int], labels: Sequence[str], wanted: Coordinates) -> list[int]:
    """They are matched by name if all can be, and else stand in the polytope's order."""
    if len(columns) != wanted.count:
        raise InputError(
            f"{table.label}: --columns lists {plural(len(columns), 'column')}, but the polytope has "
            f"{plural(wanted.count, 'dimension')}"
        )
    names = wanted.names or ()
    if len(set(labels)) < len(columns) or len(set(names)) < len(columns):
        return columns
    found = list(map(NameIndex(labels, table.label).find, names))
    if len(set(found) - {None}) == len(names):
        return [columns[place] for place in found if place is not None]
    for own, place in enumerate(found):
        if place not in (None, own):
            raise InputError(
                f"{table.label}: --columns has {names[own]!r} in place {place}, but the polytope has "
                f"it in place {own} (counting from 0). List the columns in the polytope's order"
            )
    return columns


def _unnamed(table: Table, columns: list[int], labels: Sequence[str], wanted: Coordinates) -> list[int]:
    """Where the table or the polytope has no names."""
    found = [columns[place] for place in wanted.match(labels, table.label, _REMEDY)] if labels else columns
    if len(found) != wanted.count:
        remedy = ". Is the table transposed? Each point is a row" if table.n_rows == wanted.count else ""
        if len(columns) > wanted.count:
            remedy = ". Choose the coordinates with --columns, or name a column of labels with --id-column"
        if len(columns) == 2 * wanted.count and table.n_rows is None:
            remedy += "; for decimal commas, use --decimal ,"
        dimensions = plural(wanted.count, "dimension")
        raise InputError(f"{table.where}: {plural(len(columns), 'value')}, but the polytope has {dimensions}{remedy}")
    table.require_order(found)
    return found
