"""Points whose convex hull is the polytope. They are read as rows are, with a b of 0 that means nothing."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem.formats.coordinates import Coordinates
from distmem.formats.polytopes.arrays import as_matrix, from_arrays
from distmem.formats.polytopes.by_suffix import refuse_options
from distmem.formats.polytopes.listings.ine import read_ine
from distmem.formats.polytopes.tabular import read_points
from distmem.formats.sources import PolytopeSource, ReadOptions, kind_of, path_of
from distmem.formats.tables.readers.frames import FrameTable, as_frame
from distmem.formats.tables.stray_keys import refuse_ids


@dataclass(frozen=True, eq=False)
class Hull:
    """A source for `build`: the convex hull of some points, in any dimension. Its facets are never listed.

    Attributes:
        points: An array or a table with a row for each point, or the path of such a table or of a cdd `.ext` file.
            In `build`, `read=ReadOptions(columns=..., id_column=...)` chooses the columns and names the points.
    """

    points: Any


@dataclass(frozen=True)
class HullSource:
    rows: PolytopeSource

    @property
    def coordinates(self) -> Coordinates:
        return self.rows.coordinates


def is_hull(source: Any) -> bool:
    return isinstance(source, Hull) or kind_of(source) == ".ext"


def _of_array(points: Any) -> PolytopeSource:
    points = as_matrix(points, "the hull's array")
    shape = tuple(points.shape)
    if len(shape) != 2:
        raise InputError(f"the hull's points have shape {shape}: give an array or a table with a row for each")
    if np.isnan(shape[0]):
        return _of_array(points.copy().compute_chunk_sizes())
    return from_arrays(points, np.zeros(shape[0]), "the hull's points")


def open_hull(source: Any, options: ReadOptions) -> HullSource:
    points = source.points if isinstance(source, Hull) else source
    label = path_of(points) or "the hull's points"
    kind = kind_of(points)
    of_rows = ReadOptions(options.layout, options.rhs, sum_zero=options.sum_zero, slack=options.slack)
    refuse_options(of_rows, label, "a hull of points")
    if kind in (".ext", ".ine"):
        refuse_options(options, label, f"{kind} files", but="encoding")
        return HullSource(read_ine(label, options.encoding, of_points=True))
    if kind is not None:
        return HullSource(read_points(label, options))
    if (frame := as_frame(points)) is None or len(frame.shape) != 2:
        refuse_options(options, label, "arrays")
        return HullSource(_of_array(points))
    if options != ReadOptions():
        return HullSource(read_points(frame, options))
    refuse_ids(FrameTable(frame), range(frame.shape[1]))
    return HullSource(from_arrays(frame, np.zeros(frame.shape[0]), frame.label))
