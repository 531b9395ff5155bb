"""Polytopes made from others: with further equalities, or with coordinates that sum to 0."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from distmem._errors import InputError
from distmem.formats.coordinates import Slack
from distmem.formats.names import NameIndex, listing, match_names, plural
from distmem.formats.polytopes.arrays import from_arrays
from distmem.formats.sources import Numbering, PointBlock, PolytopeSource, SourceBlock
from distmem.formats.tables.base import reblock


def with_equalities(first: PolytopeSource, second: PolytopeSource, name: str = "S row {}") -> PolytopeSource:
    """The rows of `first`, then those of `second` with `=`. `name` is for those, if they need names."""
    if second.n_dims != first.n_dims:
        raise InputError(
            f"{second.label}: {plural(second.n_dims, 'column')}, but {first.label} has {first.n_dims:,}. "
            "The equalities need the same coordinates"
        )
    order = list(range(first.n_dims))
    if first.column_names and second.column_names:
        order = match_names(second.column_names, first.column_names, second.label, "Give both the same names")
    extra = list(second.blocks(4096))  # there are seldom more equalities than coordinates
    n_extra, n_first = sum(len(block.b) for block in extra), first.n_rows
    if n_first is None:
        n_first = sum(len(block.b) for block in first.blocks(4096))
    named = any(block.names for block in (*extra[:1], next(first.blocks(1), SourceBlock(np.empty(0), np.empty(0)))))

    def tables(blocks: Iterator[SourceBlock], columns: list[int] | slice, default: str) -> Iterator[PointBlock]:
        start = 0
        for A, b, names in blocks:
            numbered = [default.format(row) for row in range(start, start + len(b))] if named and not names else names
            yield PointBlock(np.column_stack([A[:, columns], b]), numbered)
            start += len(b)

    def blocks(size: int) -> Iterator[SourceBlock]:
        both = chain(tables(first.blocks(size), slice(None), "A row {}"), tables(iter(extra), order, name))
        return (SourceBlock(rows[:, :-1].copy(), rows[:, -1].copy(), names) for rows, names in reblock(both, size))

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
        blocks=blocks,
        read=None,
        equalities=lambda: [*first.equalities(), *range(n_first, n_first + n_extra)],
        column_names=first.column_names or second.column_names,
        numbering=numbering,
        locate=locate,
    )


def summing_to_zero(source: PolytopeSource) -> PolytopeSource:
    return with_equalities(source, from_arrays(np.ones((1, source.n_dims)), [0.0]), "sum = 0")


def without_slack(source: PolytopeSource, key: str) -> PolytopeSource:
    """Substitute minus the sum of the other coordinates for this one, as a grid's slack bus takes up the balance."""
    names, key = source.column_names, str(key)
    slack = NameIndex(names or (), source.label).find(key)
    if slack is None and key.isdecimal() and int(key) < source.n_dims:
        slack = int(key)
    if slack is None or source.n_dims < 2:
        known = f"{listing(names)}, or " if names else ""
        raise InputError(
            f"{source.label}: --slack is {key!r}. Give one of two or more coordinates: "
            f"{known}a number from 0 to {source.n_dims - 1}"
        )
    others = [column for column in range(source.n_dims) if column != slack]

    def blocks(size: int) -> Iterator[SourceBlock]:
        for block in source.blocks(size):
            with np.errstate(invalid="ignore", over="ignore"):
                A = np.ascontiguousarray(block.A[:, others] - block.A[:, [slack]])
            yield block._replace(A=A)

    def locate(row: int, column: int | None) -> str:
        assert source.locate is not None
        place = source.locate(row, None if column is None else others[column])
        return place if column is None else f"{place}, less the slack's"

    return replace(
        source,
        n_dims=len(others),
        blocks=blocks,
        read=None,
        column_names=names and tuple(names[column] for column in others),
        locate=source.locate and locate,
        slack=Slack(names[slack] if names else "slack", slack),
    )
