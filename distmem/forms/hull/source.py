"""How a user asks for a hull, and the choice of a reader for its points."""

from dataclasses import dataclass, replace
from typing import Any

from distmem.formats.polytopes.by_suffix import refuse_options
from distmem.formats.sources import ReadOptions, kind_of, path_of
from distmem.formats.tables.readers.frames import as_frame, is_instance
from distmem.forms.hull.ext_files import read_ext
from distmem.forms.hull.points import HullSource
from distmem.forms.hull.reading import ARRAY_LABEL, points_of_array, points_of_frame, read_points


@dataclass(frozen=True, eq=False)
class Hull:
    """A source for `build`: the convex hull of some points, in any dimension. Its facets are never listed.

    Attributes:
        points: An array or a table with a row for each point, or the path of such a table or of a cdd `.ext` file.
            In `build`, `read=ReadOptions(columns=..., id_column=...)` chooses the columns and names the points.
    """

    points: Any


def is_hull(source: Any) -> bool:
    """Whether what the user passed stands for a hull: it is a `Hull`, or the path of an .ext file."""
    return isinstance(source, Hull) or kind_of(source) == ".ext"


def is_shuffled(index: Any) -> bool:
    """Whether this is a pandas index of whole numbers that sorting or sampling has put out of order."""
    return is_instance(index, "pandas", "Index") and index.dtype.kind in "iu" and not index.is_monotonic_increasing


def open_hull(source: Any, options: ReadOptions) -> HullSource:
    """Check what can be checked at once of a `Hull` or an .ext file, and return its points unread."""
    points = source.points if isinstance(source, Hull) else source
    label = path_of(points) or ARRAY_LABEL
    only_for_rows = ReadOptions(layout=options.layout, rhs=options.rhs, sum_zero=options.sum_zero, slack=options.slack)
    refuse_options(only_for_rows, label, "a hull of points")

    kind = kind_of(points)
    if kind in (".ext", ".ine"):
        refuse_options(options, label, f"{kind} files", but="encoding")
        return read_ext(label, options.encoding)
    if kind is not None:
        return read_points(label, options)

    frame = as_frame(points)
    if frame is None or len(frame.shape) != 2:
        refuse_options(options, label, "arrays")
        return points_of_array(points)
    if is_shuffled(frame.index):  # so that heights with the same index find their points
        frame = replace(frame, index=frame.index.astype(str))
    if options == ReadOptions():
        return points_of_frame(frame)
    return read_points(frame, options)
