"""The rows of many polytopes, each row with the key of its own."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coded import Coded
from distmem.formats.coordinates import Coordinates
from distmem.formats.polytopes.by_suffix import open_polytope
from distmem.formats.polytopes.combine import SUM_ZERO, find_slack
from distmem.formats.polytopes.edits import Added
from distmem.formats.polytopes.tabular import Laid, lay_out
from distmem.formats.sources import Locate, PolytopeSource, ReadOptions
from distmem.formats.tables.frames import as_frame
from distmem.formats.tables.keys import Key
from distmem.formats.tables.totals import AS_ROW, find_summary, last_labels

_BLOCK_VALUES = 1 << 20


class KeyedBlock(NamedTuple):
    A: Array
    b: Array
    numbers: Array
    equal: Array
    keys: list[Coded]
    names: Coded | None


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
    day_first: bool | None = None
    locate: Locate | None = None  # by a row's number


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
    whole, name = Coded.of(keys), getattr(keys, "name", None)
    if len(lengths := {len(each) if isinstance(each, tuple) else 0 for each in whole.values if each is not None}) > 1:
        raise InputError("keys has tuples of different lengths: give each key a value for every key column")
    if not (length := max(lengths, default=0)):
        return [whole], [name] if isinstance(name, str) and name else None
    return [whole._replace(values=[each and each[k] for each in whole.values]) for k in range(length)], None


def _of_table(laid: Laid, span: tuple[int, int] | None) -> Iterator[KeyedBlock]:
    rows, start = laid.rows, span[0] if span else 0
    labels, size = (
        [] if rows.selection.labels is None else [rows.selection.labels],
        _BLOCK_VALUES // rows.table.width + 1,
    )
    if laid.chosen is not None:
        start = int(np.searchsorted(laid.chosen.numbers, start))
    for values, coded in rows.table.coded_blocks(rows.selection, [*laid.keys, *labels], size, span):
        places, start = np.arange(start, start + len(values)), start + len(values)
        A, b, numbers = (
            rows.a_sign * values[:, :-1],
            rows.b_sign * values[:, -1],
            places if laid.chosen is None else laid.chosen.numbers[places],
        )
        yield KeyedBlock(A, b, numbers, np.zeros(len(b), bool), coded[: len(laid.keys)], coded[-1] if labels else None)


def _of_source(source: PolytopeSource, keys: list[Coded]) -> Iterator[KeyedBlock]:
    start, n_keys = 0, len(keys[0].codes)
    equalities = source.equalities() if source.n_rows is not None else []
    for A, b, names in source.blocks(_BLOCK_VALUES // source.n_dims + 1):
        places, start = np.arange(start, start + len(b)), start + len(b)
        if start <= n_keys:
            numbers = places if source.numbering is None else source.numbering.numbers[places]
            own = [column.take(places) for column in keys]
            yield KeyedBlock(A, b, numbers, np.isin(places, equalities), own, names and Coded.of_text(names))  # type: ignore[arg-type]
    if start != n_keys:
        raise InputError(f"{source.label} has {start:,} rows, but there are {n_keys:,} keys: give one for each row")
    if source.equalities() != equalities:
        raise InputError(
            f"{source.label} lists its equalities after its rows: give the rows as arrays, with equalities="
        )


def _less_slack(place: int, piece: Piece) -> Iterator[KeyedBlock]:
    for block in piece():
        with np.errstate(invalid="ignore", over="ignore"):
            yield block._replace(A=np.delete(block.A, place, axis=1) - block.A[:, place, None])


def _by_columns(given: Any, by: Sequence[str], options: ReadOptions) -> KeyedSource:
    if not isinstance(given, str) and (given := as_frame(given)) is None:
        raise InputError("by names columns, so the source must be one table or its path. For arrays, give keys")
    laid = lay_out(given, options, by)
    table, selection, spans = laid.rows.table, laid.rows.selection._replace(rows=None), laid.rows.table.spans()
    coordinates = Coordinates(len(selection.numbers) - 1, laid.names)
    own = laid.rows.selection
    if found := find_summary(last_labels(table, own), lambda: (each.values for each in table.blocks(own, 1 << 14))):
        raise InputError(AS_ROW.format(table.label, found))
    return KeyedSource(
        table.label,
        coordinates,
        tuple((table.names and table.names[column]) or f"key{k}" for k, column in enumerate(laid.keys)),
        [partial(_of_table, laid, span) for span in spans] if spans else [partial(_of_table, laid, None)],
        Added.of(None, coordinates),
        spans is not None,
        table.n_rows if laid.chosen is None else len(laid.chosen.numbers),
        laid.chosen.total if laid.chosen else 0,
        locate=lambda row, column: table.locate(selection, row, -1 if column is None else column),
    )


def _by_keys(given: Any, keys: Any, options: ReadOptions) -> KeyedSource:
    source, (columns, names) = open_polytope(given, options), key_columns(keys)
    names = names or ([f"key{k}" for k in range(len(columns))] if len(columns) > 1 else ["key"])
    pieces, none = [partial(_of_source, source, columns)], Added.of(None, source.coordinates)
    total = source.numbering.total if source.numbering else 0
    return KeyedSource(source.label, source.coordinates, tuple(names), list(pieces), none, False, source.n_rows, total)


def open_keyed(given: Any, by: Any, keys: Any, options: ReadOptions) -> KeyedSource:
    if (by is None) == (keys is None):
        raise InputError("give either by, the columns that tell the members apart, or keys, one for each row")
    own = replace(options, sum_zero=None, slack=None, day_first=None)
    if by is not None and not len(by := [str(by)] if np.ndim(by) == 0 else list(map(str, by))):
        raise InputError("by is empty: name the columns that tell the members apart")
    source = replace(
        _by_keys(given, keys, own) if by is None else _by_columns(given, by, own), day_first=options.day_first
    )
    d, names = source.coordinates.count, source.coordinates.names
    if options.sum_zero:
        return replace(source, added=Added(np.ones((1, d)), np.zeros(1), np.ones(1, bool), [SUM_ZERO]))
    if options.slack is None:
        return source
    slack, locate = find_slack(names, d, str(options.slack), source.label), source.locate
    coordinates = Coordinates(d - 1, names and names[: slack.place] + names[slack.place + 1 :], (slack,))

    def located(row: int, column: int | None) -> str:
        assert locate is not None
        return (
            locate(row, None)
            if column is None
            else f"{locate(row, column + (column >= slack.place))}, less the slack's"
        )

    pieces: list[Piece] = [partial(_less_slack, slack.place, piece) for piece in source.pieces]
    return replace(
        source, coordinates=coordinates, pieces=pieces, added=Added.of(None, coordinates), locate=locate and located
    )
