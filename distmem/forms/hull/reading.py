"""Read a hull's points from a table, a data frame or an array, with a row for each point."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coordinates import Coordinates
from distmem.formats.polytopes.arrays import (
    SUMMED_BLOCK_ROWS,
    as_matrix,
    check_known,
    check_size,
    distinct_names,
    is_sparse_matrix,
    names_between,
    row_labels,
    to_float,
)
from distmem.formats.polytopes.table_columns import assign_columns
from distmem.formats.sources import PointBlock, ReadOptions
from distmem.formats.tables.by_suffix import open_table
from distmem.formats.tables.readers.frames import Frame, FrameTable
from distmem.formats.tables.stray_keys import refuse_ids
from distmem.formats.tables.totals import LAST_ROWS, last_labels, refuse_summary
from distmem.forms.hull.points import HullSource

ARRAY_LABEL = "the hull's points"  # what messages call points that have no path


def read_points(given: Any, options: ReadOptions) -> HullSource:
    """Make a source of a table's path or of a frame. The options choose its columns and rows."""
    table = open_table(given, options)
    assigned = assign_columns(table, options)
    assigned.check_coordinates(options)

    selection = assigned.selection
    source = HullSource(
        label=table.label,
        coordinates=Coordinates(len(assigned.columns), assigned.column_names),
        n_points=selection.n_rows,
        blocks=selection.blocks,
        read=selection.read if assigned.has_ranged_read else None,
        numbering=assigned.chosen,
        locate=selection.locate,
    )
    _refuse_summary_row(source, last_labels(selection))
    return source


def points_of_frame(frame: Frame) -> HullSource:
    """Make a source of a whole frame: every column is a coordinate, and its index names the points."""
    refuse_ids(FrameTable(frame), range(frame.shape[1]))
    points = as_matrix(frame, f"{frame.label}: A")
    _check_shape(points, frame.label)

    index = row_labels(frame.index, None, frame.label)
    source = _of_matrix(points, frame.label, distinct_names(frame.names, frame.label), index)
    last_names = names_between(index, -LAST_ROWS, None)
    if last_names is not None:
        _refuse_summary_row(source, last_names)
    return source


def points_of_array(points: Any) -> HullSource:
    """Make a source of an array without labels, which may be lazy or sparse."""
    points = as_matrix(points, "the hull's array")
    shape = tuple(points.shape)
    if len(shape) != 2:
        raise InputError(f"the hull's points have shape {shape}: give an array or a table with a row for each")
    if np.isnan(shape[0]):  # a Dask array that has not yet counted its rows
        points = points.copy().compute_chunk_sizes()
    _check_shape(points, ARRAY_LABEL)
    return _of_matrix(points, ARRAY_LABEL, column_names=None, index=None)


def _check_shape(points: Any, label: str) -> None:
    check_known(points.shape, label)
    check_size(points.shape[0], points.shape[1], label, is_sparse_matrix(points))


def _of_matrix(points: Any, label: str, column_names: tuple[str, ...] | None, index: Any) -> HullSource:
    """Make a source of a checked matrix. Its blocks are copies, so the caller's data cannot be changed."""
    n_points, n_dims = map(int, points.shape)

    def blocks(size: int) -> Iterator[PointBlock]:
        for start in range(0, n_points, size):
            stop = min(start + size, n_points)
            yield PointBlock(to_float(points[start:stop]), names_between(index, start, stop))

    return HullSource(label=label, coordinates=Coordinates(n_dims, column_names), n_points=n_points, blocks=blocks)


def _refuse_summary_row(source: HullSource, labels: list[str]) -> None:
    """Refuse a table that ends in its totals or means, given the labels of its last rows."""

    def tables() -> Iterator[Array]:
        return (block.values for block in source.blocks(SUMMED_BLOCK_ROWS))

    refuse_summary(source.label, labels, tables)
