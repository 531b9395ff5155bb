"""Polytopes made from others: with further equalities, or with coordinates that sum to 0."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem.formats.names import match_names, plural
from distmem.formats.polytopes.arrays import from_arrays, resized, to_entries, to_float
from distmem.formats.sources import Numbering, PolytopeSource, SourceBlock

SUM_ZERO = "sum = 0"


def with_rows(
    first: PolytopeSource, second: PolytopeSource, equal: Any = True, own: Sequence[str] = ()
) -> PolytopeSource:
    """The rows of `first`, then those of `second`, by default with `=`. `own` are names that those have in any case."""
    if second.n_dims != first.n_dims:
        raise InputError(
            f"{second.label}: {plural(second.n_dims, 'column')}, but {first.label} has {first.n_dims:,}. "
            "The equalities need the same coordinates"
        )
    order = list(range(first.n_dims))
    if first.column_names and second.column_names:
        order = match_names(second.column_names, first.column_names, second.label, "Give both the same names")
    # There are seldom more equalities than coordinates.
    extra = list(second.cheapest_blocks())
    n_extra = sum(len(block.b) for block in extra)
    n_first = first.n_rows or sum(len(block.b) for block in first.cheapest_blocks())
    named = any(block.names for block in chain(extra[:1], islice(first.cheapest_blocks(1), 1)))
    total = n_first if first.numbering is None else first.numbering.total
    given = [name or str(total + k) for k, name in enumerate(own)]

    def with_names(blocks: Iterable[SourceBlock], default: Callable[[int], str]) -> Iterator[SourceBlock]:
        start = 0
        for A, b, names in blocks:
            yield SourceBlock(A, b, list(map(default, range(start, start + len(b)))) if named and not names else names)
            start += len(b)

    def joined(blocks: Iterable[SourceBlock], convert: Callable[[Any], Any]) -> Iterator[SourceBlock]:
        yield from with_names(blocks, "A row {}".format)
        others = (block._replace(A=convert(block.A[:, order])) for block in extra)
        yield from with_names(others, given.__getitem__ if given else "S row {}".format)

    def locate(row: int, column: int | None) -> str:
        source, row = (first, row) if row < n_first else (second, row - n_first)
        column = order[column] if source is second and column is not None else column
        return source.locate(row, column) if source.locate else f"{source.label}, row {row}"

    numbering = first.numbering
    if numbering is not None:
        numbers = np.concatenate([numbering.numbers, numbering.total + np.arange(n_extra)])
        numbering = Numbering(numbers, numbering.total + n_extra)
    return replace(
        first,
        n_rows=n_first + n_extra,
        blocks=lambda size: resized(joined(first.blocks(size), to_float), size),
        entries=first.entries and (lambda: joined(first.entries(), to_entries)),  # type: ignore[misc]
        n_entries=first.n_entries and first.n_entries + sum(int((block.A != 0).sum()) for block in extra),
        read=None,
        equalities=lambda: [*first.equalities(), *(n_first + np.flatnonzero(np.broadcast_to(equal, n_extra))).tolist()],
        column_names=first.column_names or second.column_names,
        numbering=numbering,
        locate=locate,
        few_names=first.few_names | {total + k: name for k, name in enumerate(own) if name and not named},
    )


def summing_to_zero(source: PolytopeSource) -> PolytopeSource:
    return with_rows(source, from_arrays(np.ones((1, source.n_dims)), [0.0]), own=[SUM_ZERO])


def without_slack(source: PolytopeSource, key: str) -> PolytopeSource:
    """Substitute minus the sum of the other coordinates for this one, as a grid's slack bus takes up the balance."""
    coordinates = source.coordinates.without(key, source.label)
    (slack,) = coordinates.slacks

    def locate(row: int, column: int | None) -> str:
        assert source.locate is not None
        if column is None:
            return source.locate(row, None)
        return f"{source.locate(row, column if column < slack.place else column + 1)}, less the slack's"

    return replace(
        source,
        n_dims=coordinates.count,
        blocks=lambda size: (block._replace(A=slack.substitute(block.A)) for block in source.blocks(size)),
        read=None,
        column_names=coordinates.names,
        locate=source.locate and locate,
        inherited=coordinates,
        entries=None,
        n_entries=None,
        objective=coordinates.objective,
    )
