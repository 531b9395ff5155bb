"""Read and write the .ext files of cddlib and lrs.

They hold a V-representation, in which a row is `1 p` for a point p, or `0 r` for a ray. A hull has only points.
"""

from collections.abc import Iterator

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.files.atomic import replacing
from distmem.formats.coordinates import Coordinates
from distmem.formats.polytopes.listings.cdd import CddFile
from distmem.formats.polytopes.writer import TEXT_BLOCK_VALUES, write_cdd
from distmem.formats.sources import PointBlock
from distmem.formats.tables.base import reblock
from distmem.forms.hull.points import HullSource


def read_ext(path: str, encoding: str | None) -> HullSource:
    """Make a source of the points in an .ext file. A file with rays or lines is refused."""
    file = _ExtFile(path, encoding)
    return HullSource(
        label=path,
        coordinates=Coordinates(file.header.n_dims),
        n_points=file.header.n_rows,
        blocks=lambda size: reblock(file.blocks(), size),
    )


def write_ext(path: str, points: Array) -> None:
    """Write points as an .ext file. Nothing appears until it is complete."""
    parts = np.array_split(points, points.size // TEXT_BLOCK_VALUES + 1)
    blocks = (np.column_stack([np.ones(len(part)), part]) for part in parts)
    with replacing(path) as file:
        write_cdd(file, "V-representation", len(points), points.shape[1], blocks)


class _ExtFile(CddFile):
    """A file of points. A row that it lists as `linearity` would be a line."""

    suffix = ".ext"

    def check_keyword(self, keyword: str, where: str) -> None:
        if keyword in ("h-representation", "nonnegative"):
            raise InputError(f"{where}: this file holds inequalities, not points. Name it .ine, without --hull")

    def check_linearity(self, linearity: dict[int, str], n_rows: int) -> None:
        if linearity:
            first_listed_at = next(iter(linearity.values()))
            raise _unbounded(first_listed_at, "this marks a row as a line")

    def blocks(self) -> Iterator[PointBlock]:
        """Yield the points, in blocks of any size."""
        for start, rows in self.matrix_blocks():
            self._check_markers(rows[:, 0], start)
            yield PointBlock(np.ascontiguousarray(rows[:, 1:]))

    def _check_markers(self, markers: Array, start: int) -> None:
        """Require the 1 that marks a point at the beginning of each row, from the row `start` on."""
        is_wrong = markers != 1
        if not is_wrong.any():
            return
        place = is_wrong.argmax()
        where = f"{self.path}, row {start + place + 1} (counting from 1)"
        if markers[place] == 0:
            raise _unbounded(where, "it begins with 0, which marks a ray or a line")
        raise InputError(f"{where}: it begins with {markers[place]:g}, but a point's row begins with 1")


def _unbounded(where: str, reason: str) -> InputError:
    return InputError(
        f"{where}: {reason}, so the set is unbounded, and no hull of points. "
        "Convert it to an H-representation with lrs or cddlib"
    )
