"""Polytopes made from others: with further rows, or with coordinates that sum to 0."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.names import match_names, plural
from distmem.formats.polytopes.arrays import from_arrays, resized, to_entries, to_float
from distmem.formats.sources import Numbering, PolytopeSource, SourceBlock

SUM_ZERO = "sum = 0"  # the name of the row which says that the coordinates sum to 0


def with_rows(
    first: PolytopeSource, second: PolytopeSource, equal: Array | bool = True, names: Sequence[str] = ()
) -> PolytopeSource:
    """Make a source of the rows of `first`, followed by those of `second`.

    `equal` says which rows of `second` are equalities: by default, all. `names` are names that those rows are to have
    even if no other row has one, with "" for none.
    """
    order = _column_order(first, second)
    extra_blocks = list(second.cheapest_blocks())  # there are seldom more equalities than coordinates
    n_extra = _count_rows(extra_blocks)
    n_first = first.n_rows or _count_rows(first.cheapest_blocks())
    next_number = n_first if first.numbering is None else first.numbering.total
    # Either every block has names, or none has.
    is_named = any(block.names for block in chain(extra_blocks[:1], islice(first.cheapest_blocks(1), 1)))

    def name_of_extra(row: int) -> str:
        if not names:
            return f"S row {row}"
        return names[row] or str(next_number + row)

    def joined(first_blocks: Iterable[SourceBlock], convert: Callable[[Any], Any]) -> Iterator[SourceBlock]:
        second_blocks = (block._replace(A=convert(block.A[:, order])) for block in extra_blocks)
        if is_named:
            return chain(_named(first_blocks, "A row {}".format), _named(second_blocks, name_of_extra))
        return chain(first_blocks, second_blocks)

    def entries() -> Iterator[SourceBlock]:
        assert first.entries is not None
        return joined(first.entries(), to_entries)

    def equalities() -> list[int]:
        extra_equalities = n_first + np.flatnonzero(np.broadcast_to(equal, n_extra))
        return [*first.equalities(), *extra_equalities.tolist()]

    def locate(row: int, column: int | None) -> str:
        if row < n_first:
            return _locate_in(first, row, column)
        return _locate_in(second, row - n_first, None if column is None else order[column])

    n_entries = first.n_entries
    if n_entries:
        n_entries += sum(int((block.A != 0).sum()) for block in extra_blocks)
    extra_names = {} if is_named else {next_number + row: name for row, name in enumerate(names) if name}
    return replace(
        first,
        n_rows=n_first + n_extra,
        blocks=lambda size: resized(joined(first.blocks(size), to_float), size),
        entries=entries if first.entries else None,
        n_entries=n_entries,
        read=None,
        equalities=equalities,
        column_names=first.column_names or second.column_names,
        numbering=_extended(first.numbering, n_extra),
        locate=locate,
        few_names=first.few_names | extra_names,
    )


def _column_order(first: PolytopeSource, second: PolytopeSource) -> list[int]:
    """For each coordinate of `first`, its column in `second`: by name if both have names, and else by position."""
    if second.n_dims != first.n_dims:
        raise InputError(
            f"{second.label}: {plural(second.n_dims, 'column')}, but {first.label} has {first.n_dims:,}. "
            "The equalities need the same coordinates"
        )
    if first.column_names and second.column_names:
        return match_names(second.column_names, first.column_names, second.label, "Give both the same names")
    return list(range(first.n_dims))


def _count_rows(blocks: Iterable[SourceBlock]) -> int:
    return sum(len(block.b) for block in blocks)


def _named(blocks: Iterable[SourceBlock], default_name: Callable[[int], str]) -> Iterator[SourceBlock]:
    """Yield the same blocks. In one that has no names, each row is named after its place among all the rows."""
    start = 0
    for A, b, names in blocks:
        stop = start + len(b)
        yield SourceBlock(A, b, names or [default_name(row) for row in range(start, stop)])
        start = stop


def _locate_in(source: PolytopeSource, row: int, column: int | None) -> str:
    return source.locate(row, column) if source.locate else f"{source.label}, row {row}"


def _extended(numbering: Numbering | None, n_extra: int) -> Numbering | None:
    """Number further rows, after the last number that has been used."""
    if numbering is None:
        return None
    numbers = np.concatenate([numbering.numbers, numbering.total + np.arange(n_extra)])
    return Numbering(numbers, numbering.total + n_extra)


def summing_to_zero(source: PolytopeSource) -> PolytopeSource:
    """Add a last row, which says that the coordinates sum to 0."""
    return with_rows(source, from_arrays(np.ones((1, source.n_dims)), [0.0]), names=[SUM_ZERO])


def without_slack(source: PolytopeSource, key: str) -> PolytopeSource:
    """Replace the coordinate of this name or number by minus the sum of the others, as a grid's slack bus balances."""
    coordinates = source.coordinates.without(key, source.label)
    (slack,) = coordinates.slacks

    def blocks(size: int) -> Iterator[SourceBlock]:
        return (block._replace(A=slack.substitute(block.A)) for block in source.blocks(size))

    def locate(row: int, column: int | None) -> str:
        assert source.locate is not None
        if column is None:
            return source.locate(row, None)
        source_column = column if column < slack.place else column + 1
        return f"{source.locate(row, source_column)}, less the slack's"

    return replace(
        source,
        n_dims=coordinates.count,
        blocks=blocks,
        read=None,
        column_names=coordinates.names,
        locate=locate if source.locate else None,
        inherited=coordinates,
        entries=None,
        n_entries=None,
        objective=coordinates.objective,
    )
