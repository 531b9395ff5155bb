"""The rows of many polytopes, each row with the key of its own."""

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

_BLOCK_VALUES = 1 << 20


class KeyedBlock(NamedTuple):
    A: Array
    b: Array
    numbers: Array
    equal: Array
    keys: list[Coded]
    names: Coded | None
    gaps: Array | None = None  # which of the source's coefficients, the slack's among them, had no value. Those are 0


Piece = Callable[[], Iterable[KeyedBlock]]


@dataclass(frozen=True)
class KeyedSource:
    label: str
    coordinates: Coordinates
    key_names: tuple[str, ...]
    pieces: list[Piece]
    added: Added  # to every member
    is_ranged: bool = False  # the pieces pickle small, so workers can read them
    n_rows: int | None = None
    n_numbers: int = 0  # added rows are numbered from here, or after the last row
    few_names: dict[int, str] = field(default_factory=dict)
    keys: Sequence[Key] = ()  # members that come first, in this order, even with no rows
    calendar: Calendar = field(default_factory=Calendar)
    locate: Locate | None = None  # by a row's number, and a coordinate's place among the source's


def key_columns(keys: Any, width: int | None = None) -> tuple[list[Coded], list[str] | None]:
    """From a column, a table of them, or a tuple for each row; and the columns' names."""
    if hasattr(keys, "get_level_values") and keys.nlevels > 1:
        keys = keys.to_frame(index=False)
    if len(getattr(keys, "shape", (0, 0))) == 2 or getattr(getattr(keys, "dtype", None), "names", None):
        if (frame := as_frame(keys)) is not None and len(frame.shape) == 2:
            return [frame.coded(place) for place in range(frame.shape[1])], frame.names
        if isinstance(keys, np.ndarray):
            return [Coded.of(column) for column in keys.T], None
    if (
        isinstance(keys, tuple)
        and len(keys) == (width or len(keys))
        and all(np.ndim(each) == 1 and not isinstance(each, tuple) for each in keys)
    ):
        return [Coded.of(column) for column in keys], None
    if not np.iterable(keys) or isinstance(keys, str):
        raise InputError(f"keys is {keys!r:.60}: give one for each row")
    if isinstance(keys, list) and keys and isinstance(keys[0], list):
        keys = list(map(tuple, keys))
    whole = Coded.of(keys)
    name = getattr(keys, "name", None)
    if len(lengths := {len(each) if isinstance(each, tuple) else 0 for each in whole.values if each is not None}) > 1:
        raise InputError("keys has tuples of different lengths: give each key a value for every key column")
    if not (length := max(lengths, default=0)):
        return [whole], [name] if isinstance(name, str) and name else None
    return [whole._replace(values=[each and each[k] for each in whole.values]) for k in range(length)], None


def _of_table(laid: TableRows, start: int, stop: int | None) -> Iterator[KeyedBlock]:
    labels = [] if laid.labels is None else [laid.labels]
    for rows in laid.selection.scan([*laid.keys, *labels], start, stop):
        laid.selection.check(rows, may_be_empty=True)
        A, b, _ = laid.split(rows.values)
        names = rows.cells[-1] if labels else None
        yield KeyedBlock(A, b, rows.numbers, np.zeros(len(b), bool), rows.cells[: len(laid.keys)], names)


def _of_source(source: PolytopeSource, keys: list[Coded]) -> Iterator[KeyedBlock]:
    start = 0
    n_keys = len(keys[0].codes)
    equalities = source.equalities()
    for A, b, names in source.blocks(_BLOCK_VALUES // source.n_dims + 1):
        places = np.arange(start, start + len(b))
        start = start + len(b)
        if start <= n_keys:
            numbers = places if source.numbering is None else source.numbering.numbers[places]
            own = [column.take(places) for column in keys]
            yield KeyedBlock(A, b, numbers, np.isin(places, equalities), own, names and Coded.of_text(names))  # type: ignore[arg-type]
    if start != n_keys:
        raise InputError(f"{source.label} has {start:,} rows, but there are {n_keys:,} keys: give one for each row")


def _completed(slacks: Sequence[Slack], piece: Piece) -> Iterator[KeyedBlock]:
    """With 0 in the gaps, and without the slack's column."""
    for block in piece():
        gaps = np.isnan(block.A)
        if gaps.any():
            block = block._replace(A=np.where(gaps, 0.0, block.A), gaps=gaps)
        for slack in slacks:
            block = block._replace(A=slack.substitute(block.A))
        yield block


def _by_columns(given: Any, by: Sequence[str], options: ReadOptions) -> KeyedSource:
    source = given if isinstance(given, str) else as_frame(given)
    if source is None:
        raise InputError("by names columns, so the source must be one table or its path. For arrays, give keys")
    laid = open_rows(source, options, by)
    table = laid.table
    selection = laid.selection
    refuse_totals(selection)
    coordinates = Coordinates(len(laid.columns), table.names_of(laid.columns), empty_columns=laid.empty_columns)
    return KeyedSource(
        table.label,
        coordinates,
        tuple(table.name(column) or f"key{k}" for k, column in enumerate(laid.keys)),
        [partial(_of_table, laid, *span) for span in table.spans or [(0, None)]],
        Added.of(None, coordinates),
        bool(table.spans),
        selection.n_rows,
        laid.chosen.total if laid.chosen else 0,
        locate=replace(laid, chosen=None).locate,
    )


def _by_keys(given: Any, keys: Any, options: ReadOptions) -> KeyedSource:
    columns, names = key_columns(keys)
    rows = given[0] if isinstance(given, tuple | list) and given else given
    if all(hasattr(each, "iloc") for each in (rows, keys)):
        row_labels(rows.index, keys.index, "the rows and keys")
    if (options.rhs or options.layout) and not isinstance(given, tuple | list) and len(columns[0].codes):
        source = read_table(as_frame(given) or given, options, side_by_side(columns).codes)
    else:
        source = open_polytope(given, options)
    names = names or ([f"key{k}" for k in range(len(columns))] if len(columns) > 1 else ["key"])
    pieces: list[Piece] = [partial(_of_source, source, columns)]
    added = Added.of(None, source.coordinates)
    total = source.numbering.total if source.numbering else 0
    return KeyedSource(source.label, source.coordinates, tuple(names), pieces, added, False, source.n_rows, total)


def open_keyed(given: Any, by: Any, keys: Any, options: ReadOptions) -> KeyedSource:
    if (by is None) == (keys is None):
        raise InputError("give either by, the columns that tell the members apart, or keys, one for each row")
    own = replace(options, sum_zero=None, slack=None)
    if by is None:
        source = _by_keys(given, keys, own if options.where else replace(own, day_first=None, timezone=None))
    elif np.size(by):
        source = _by_columns(given, [str(by)] if np.ndim(by) == 0 else list(map(str, by)), own)
    else:
        raise InputError("by is empty: name the columns that tell the members apart")
    coordinates = source.coordinates
    if options.slack is not None:
        coordinates = coordinates.without(options.slack, source.label)
    added = Added.of(None, coordinates)
    if options.sum_zero:
        added = Added(np.ones((1, coordinates.count)), np.zeros(1), np.ones(1, bool), [SUM_ZERO])
    pieces: list[Piece] = [partial(_completed, coordinates.slacks, piece) for piece in source.pieces]
    calendar = Calendar(options.day_first, options.timezone and str(options.timezone))
    return replace(source, coordinates=coordinates, pieces=pieces, added=added, calendar=calendar)
