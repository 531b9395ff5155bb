"""Opens the source of a family: the rows of many polytopes, where each row has the key of its member."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coded import Coded, side_by_side
from distmem.formats.coordinates import Coordinates, Slack
from distmem.formats.polytopes.arrays import row_labels
from distmem.formats.polytopes.by_suffix import open_polytope
from distmem.formats.polytopes.combine import SUM_ZERO
from distmem.formats.polytopes.edits import Added
from distmem.formats.polytopes.tabular import TableRows, open_rows, read_table
from distmem.formats.sources import Locate, PolytopeSource, ReadOptions
from distmem.formats.tables.keys import Calendar, Key
from distmem.formats.tables.readers.frames import as_frame
from distmem.formats.tables.totals import refuse_totals

BLOCK_VALUES = 1 << 20  # coefficients that are read at once: 8 MB, which is a small share of a run


class KeyedBlock(NamedTuple):
    """Some rows of a family, of any members, in the order of the source."""

    A: Array
    b: Array
    numbers: Array
    equal: Array
    keys: list[Coded]  # one for each key column
    names: Coded | None
    gaps: Array | None = None  # which of the source's coefficients, the slack's among them, had no value. Those are 0


Piece = Callable[[], Iterable[KeyedBlock]]  # reads one stretch of a source


@dataclass(frozen=True)
class KeyedSource:
    """A family's source, opened and ready for a build. Its rows are read when its pieces are called."""

    label: str  # what messages call it
    coordinates: Coordinates
    key_names: tuple[str, ...]
    pieces: list[Piece]
    added: Added  # to every member
    is_ranged: bool = False  # the pieces pickle small, so workers can read them
    n_rows: int | None = None  # None until they have been read
    n_numbers: int = 0  # added rows are numbered from here, or after the last row
    few_names: dict[int, str] = field(default_factory=dict)  # of rows that were added earlier, by number
    keys: Sequence[Key] = ()  # members that come first, in this order, even with no rows
    calendar: Calendar = field(default_factory=Calendar)
    locate: Locate | None = None  # by a row's number, and a coordinate's place among the source's


def _columns_of_table(keys: Any) -> tuple[list[Coded], list[str] | None] | None:
    """Return the columns of a table of keys and their names, or None if the keys are not a table."""
    may_have_two_axes = len(getattr(keys, "shape", (0, 0))) == 2
    has_fields = getattr(getattr(keys, "dtype", None), "names", None)
    if not (may_have_two_axes or has_fields):
        return None
    frame = as_frame(keys)
    if frame is not None and len(frame.shape) == 2:
        return [frame.coded(place) for place in range(frame.shape[1])], frame.names
    if isinstance(keys, np.ndarray):
        return [Coded.of(column) for column in keys.T], None
    return None


def _is_tuple_of_columns(keys: Any, width: int | None) -> bool:
    if not isinstance(keys, tuple) or (width and len(keys) != width):
        return False
    return all(np.ndim(column) == 1 and not isinstance(column, tuple) for column in keys)


def _columns_of_sequence(keys: Any) -> tuple[list[Coded], list[str] | None]:
    """Return the columns of a sequence with a value or a tuple for each row, and a single column's name."""
    if not np.iterable(keys) or isinstance(keys, str):
        raise InputError(f"keys is {keys!r:.60}: give one for each row")
    if isinstance(keys, list) and keys and isinstance(keys[0], list):
        keys = list(map(tuple, keys))
    coded = Coded.of(keys)
    widths = {len(key) if isinstance(key, tuple) else 0 for key in coded.values if key is not None}
    if len(widths) > 1:
        raise InputError("keys has tuples of different lengths: give each key a value for every key column")

    width = max(widths, default=0)
    if not width:
        name = getattr(keys, "name", None)
        return [coded], [name] if isinstance(name, str) and name else None
    columns = [[None if key is None else key[k] for key in coded.values] for k in range(width)]
    return [coded._replace(values=values) for values in columns], None


def key_columns(keys: Any, width: int | None = None) -> tuple[list[Coded], list[str] | None]:
    """Return the user's keys as columns, and the columns' names if they have any.

    The keys may be one column, a table, a tuple of columns, or a tuple for each row. `width` is how many columns there
    should be, if that is known.
    """
    if hasattr(keys, "get_level_values") and keys.nlevels > 1:  # a MultiIndex of pandas
        keys = keys.to_frame(index=False)
    from_table = _columns_of_table(keys)
    if from_table is not None:
        return from_table
    if _is_tuple_of_columns(keys, width):
        return [Coded.of(column) for column in keys], None
    return _columns_of_sequence(keys)


def _blocks_of_table(table_rows: TableRows, start: int, stop: int | None) -> Iterator[KeyedBlock]:
    """Yield the rows of one span of a table that has its keys among its columns."""
    name_columns = table_rows.labels
    for rows in table_rows.selection.scan([*table_rows.keys, *name_columns], start, stop):
        table_rows.selection.check(rows, may_be_empty=True)
        A, b, _ = table_rows.split(rows.values)
        yield KeyedBlock(
            A=A,
            b=b,
            numbers=rows.numbers,
            equal=np.zeros(len(b), bool),
            keys=rows.cells[: len(table_rows.keys)],
            names=table_rows.selection.joined_labels(rows.cells[len(table_rows.keys) :]) if name_columns else None,
        )


def _blocks_with_keys(source: PolytopeSource, keys: list[Coded]) -> Iterator[KeyedBlock]:
    """Yield the rows of any source, with keys that were given apart. There must be one key for each row."""
    n_read = 0
    n_keys = len(keys[0].codes)
    equalities = source.equalities()
    for A, b, names in source.blocks(BLOCK_VALUES // source.n_dims + 1):
        places = np.arange(n_read, n_read + len(b))
        n_read += len(b)
        if n_read <= n_keys:  # any others are only counted, for the error
            yield KeyedBlock(
                A=A,
                b=b,
                numbers=places if source.numbering is None else source.numbering.numbers[places],
                equal=np.isin(places, equalities),
                keys=[column.take(places) for column in keys],
                names=None if names is None else Coded.of_cells(names),
            )
    if n_read != n_keys:
        raise InputError(f"{source.label} has {n_read:,} rows, but there are {n_keys:,} keys: give one for each row")


def _completed(slacks: Sequence[Slack], piece: Piece) -> Iterator[KeyedBlock]:
    """Yield a piece's rows with 0 where a coefficient has no value, and with the slack's column substituted away."""
    for block in piece():
        gaps = np.isnan(block.A)
        if gaps.any():
            block = block._replace(A=np.where(gaps, 0.0, block.A), gaps=gaps)
        for slack in slacks:
            block = block._replace(A=slack.substitute(block.A))
        yield block


def _by_columns(given: Any, by: Sequence[str], options: ReadOptions) -> KeyedSource:
    """Open a table whose columns `by` hold the keys."""
    source = given if isinstance(given, str) else as_frame(given)
    if source is None:
        raise InputError("by names columns, so the source must be one table or its path. For arrays, give keys")
    table_rows = open_rows(source, options, by)
    table = table_rows.table
    refuse_totals(table_rows.selection)
    columns = table_rows.columns
    coordinates = Coordinates(len(columns), table.names_of(columns), empty_columns=table_rows.empty_columns)
    return KeyedSource(
        label=table.label,
        coordinates=coordinates,
        key_names=tuple(table.name(column) or f"key{k}" for k, column in enumerate(table_rows.keys)),
        pieces=[partial(_blocks_of_table, table_rows, start, stop) for start, stop in table.spans or [(0, None)]],
        added=Added.of(None, coordinates),
        is_ranged=bool(table.spans),
        n_rows=table_rows.selection.n_rows,
        n_numbers=table_rows.chosen.total if table_rows.chosen else 0,
        locate=replace(table_rows, chosen=None).locate,
    )


def _by_keys(given: Any, keys: Any, options: ReadOptions) -> KeyedSource:
    """Open any source of rows, with a key for each row that is given apart."""
    columns, names = key_columns(keys)
    rows = given[0] if isinstance(given, tuple | list) and given else given
    if hasattr(rows, "iloc") and hasattr(keys, "iloc"):  # both are from pandas, so their labels must agree
        row_labels(rows.index, keys.index, "the rows and keys")
    if (options.rhs or options.layout) and not isinstance(given, tuple | list) and len(columns[0].codes):
        source = read_table(as_frame(given) or given, options, side_by_side(columns).codes)
    else:
        source = open_polytope(given, options)

    if not names:
        names = [f"key{k}" for k in range(len(columns))] if len(columns) > 1 else ["key"]
    return KeyedSource(
        label=source.label,
        coordinates=source.coordinates,
        key_names=tuple(names),
        pieces=[partial(_blocks_with_keys, source, columns)],
        added=Added.of(None, source.coordinates),
        n_rows=source.n_rows,
        n_numbers=source.numbering.total if source.numbering else 0,
    )


def open_keyed(given: Any, by: Any, keys: Any, options: ReadOptions) -> KeyedSource:
    """Open a family's rows for a build. Either `by` names the key columns, or `keys` has a key for each row."""
    if (by is None) == (keys is None):
        raise InputError("give either by, the columns that tell the members apart, or keys, one for each row")
    reading = replace(options, sum_zero=None, slack=None)  # those two are applied below, to every member
    if by is None:
        if not options.where:  # the calendar is then only about the keys, which the reader never sees
            reading = replace(reading, day_first=None, timezone=None)
        source = _by_keys(given, keys, reading)
    elif np.size(by):
        source = _by_columns(given, [str(by)] if np.ndim(by) == 0 else list(map(str, by)), reading)
    else:
        raise InputError("by is empty: name the columns that tell the members apart")

    coordinates = source.coordinates
    if options.slack is not None:
        coordinates = coordinates.without(options.slack, source.label)
    added = Added.of(None, coordinates)
    if options.sum_zero:
        added = Added(A=np.ones((1, coordinates.count)), b=np.zeros(1), equal=np.ones(1, bool), names=[SUM_ZERO])
    pieces: list[Piece] = [partial(_completed, coordinates.slacks, piece) for piece in source.pieces]
    calendar = Calendar(options.day_first, str(options.timezone) if options.timezone else options.timezone)
    return replace(source, coordinates=coordinates, pieces=pieces, added=added, calendar=calendar)
