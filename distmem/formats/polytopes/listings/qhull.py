"""Read qhull's `n` output: the dimension plus one, the number of facets, then `normal offset` for each.

The inside is where `normal.x + offset <= 0`.
"""

from collections.abc import Iterator

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.files.paths import absolute
from distmem.formats.polytopes.arrays import resized
from distmem.formats.polytopes.listings.free_format import CountedLines, MatrixReader, check_declared, is_count
from distmem.formats.sources import PolytopeSource, SourceBlock

_UNIT_TOLERANCE = 1e-4  # qhull prints 16 digits; this lets through normals rounded to five


def read_qhull(path: str, encoding: str | None) -> PolytopeSource:
    """Make a source of the facets that `qconvex n` wrote to a file."""
    first_lines = CountedLines(path, encoding, path)
    width, n_rows = _read_header(first_lines)
    check_declared(first_lines, n_rows, width)
    absolute_path = absolute(path)

    def blocks() -> Iterator[SourceBlock]:
        lines = CountedLines(absolute_path, encoding, path)
        _read_header(lines)
        matrix = MatrixReader(lines, width, n_rows, closer=None)
        for rows in matrix:
            _check_unit_normals(rows[:, :-1], path, matrix.n_rows)
            yield SourceBlock(rows[:, :-1], 0.0 - rows[:, -1])

    return PolytopeSource(label=path, n_dims=width - 1, n_rows=n_rows, blocks=lambda size: resized(blocks(), size))


def _read_header(lines: CountedLines) -> tuple[int, int]:
    """Read the numbers of columns and of rows."""
    width = _read_count(lines, "the dimension plus one")
    n_rows = _read_count(lines, "the number of facets")
    return width, n_rows


def _read_count(lines: CountedLines, meaning: str) -> int:
    words = lines.take_words()
    if len(words) != 1 or not is_count(words[0]):
        raise InputError(
            f"{lines.where}: {' '.join(words)[:40]!r}, where qhull's `n` output has {meaning}. "
            "Write the file with `qconvex n`"
        )
    return int(words[0])


def _check_unit_normals(normals: Array, path: str, start: int) -> None:
    """Refuse qhull's input, a list of points. It has the same layout, and only the unit normals tell the two apart."""
    lengths = np.linalg.norm(normals, axis=1)
    is_wrong = np.abs(lengths - 1) > _UNIT_TOLERANCE
    if is_wrong.any():
        row = is_wrong.argmax()
        raise InputError(
            f"{path}, row {start + row}: the normal has length {lengths[row]:.6g}, but "
            "qhull writes unit normals. If these are points, run `qconvex n` on them first"
        )
