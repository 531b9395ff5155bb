"""From what a user passes to `build`, to a source that a form can be built from."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from distmem._errors import InputError
from distmem.files.pipes import spooled
from distmem.files.visibility import paths_of
from distmem.formats.polytopes.by_suffix import open_polytope, refuse_options
from distmem.formats.polytopes.dask_arrays import DaskSource
from distmem.formats.sources import PolytopeSource, ReadOptions
from distmem.forms.family.source import KeyedSource, open_keyed
from distmem.forms.grid.editing import summing_to_zero
from distmem.forms.grid.reading.by_kind import holds_case, is_case
from distmem.forms.grid.reading.source import Grid, open_grid
from distmem.forms.hull.points import HullSource
from distmem.forms.hull.source import Hull, is_hull, open_hull

_MOST_PARTS = 4  # as in (A, b, S, h). A longer list is an array itself


@contextmanager
def without_pipes(given: Any) -> Iterator[Any]:
    """Give the same source, with a temporary file in place of each pipe. With no pipe, it is the very same object."""
    has_parts = isinstance(given, tuple | list) and len(given) <= _MOST_PARTS
    parts = given if has_parts else [given.points if isinstance(given, Hull) else given]
    with spooled(parts) as copies:
        if all(copy is part for copy, part in zip(copies, parts, strict=True)):
            yield given
        elif has_parts:
            yield copies
        else:
            yield Hull(copies[0]) if isinstance(given, Hull) else copies[0]


def for_this_process(source: Any) -> Any:
    """Make an opened source one that only this process reads, since workers may not see a temporary file."""
    if isinstance(source, PolytopeSource):
        return replace(source, read=None)
    if isinstance(source, KeyedSource):
        return replace(source, is_ranged=False)
    if isinstance(source, HullSource):
        return source.for_this_process()
    return source


def files_of(given: Any) -> list[str]:
    """List the files and folders behind a source, which every worker must be able to see."""
    return paths_of(given.points if isinstance(given, Hull) else given)


def _open_grid(given: Any, read: ReadOptions) -> Any:
    refuse_options(read, "the grid", "a case", but="encoding sum_zero")
    source = open_grid(given if isinstance(given, Grid) else Grid(given), read.encoding)
    return summing_to_zero(source) if read.sum_zero else source


def open_source(given: Any, read: ReadOptions, is_edited: bool) -> Any:
    """Open the source of one polytope: points, a grid, or rows."""
    if is_hull(given):
        return open_hull(given, read)
    if isinstance(given, Grid) or is_case(given):
        return _open_grid(given, read)
    rows_change = is_edited or read.where or read.sum_zero or read.slack is not None
    lazy = None if rows_change else DaskSource.of(given)
    try:
        return lazy or open_polytope(given, read)
    except InputError:
        if not holds_case(given):  # a .mat or a .json file may hold either
            raise
    return _open_grid(given, read)


def open_family_source(given: Any, by: Any, keys: Any, read: ReadOptions) -> KeyedSource:
    """Open the rows of many polytopes, with the columns `by` or the `keys` that tell them apart."""
    if isinstance(given, Hull):
        raise InputError("the members of a family are given by rows of A x <= b, not by points: build each hull alone")
    return open_keyed(os.fsdecode(given) if isinstance(given, os.PathLike) else given, by, keys, read)
