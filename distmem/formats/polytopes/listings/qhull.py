"""qhull's `n` output: the dimension plus one, the number of facets, then `normal offset` for each.

The inside is where `normal.x + offset <= 0`.
"""

from collections.abc import Iterator

import numpy as np

from distmem._errors import InputError
from distmem.files.paths import absolute
from distmem.formats.polytopes.arrays import resized
from distmem.formats.polytopes.listings.free_format import Lines, Matrix, check_declared, is_count
from distmem.formats.sources import PolytopeSource, SourceBlock

_UNIT_TOLERANCE = 1e-4  # qhull prints 16 digits; this lets through normals rounded to five


def read_qhull(path: str, encoding: str | None = None) -> PolytopeSource:
    lines = Lines(path, encoding, path)
    width, n_rows = _read_header(lines)
    check_declared(lines, n_rows, width)
    location = absolute(path)

    def blocks() -> Iterator[SourceBlock]:
        lines = Lines(location, encoding, path)
        _read_header(lines)
        matrix = Matrix(lines, width, n_rows, None)
        for rows in matrix:
            # qhull's input, a list of points, has the same layout. Only the unit normals tell them apart.
            lengths = np.linalg.norm(rows[:, :-1], axis=1)
            for row in np.flatnonzero(np.abs(lengths - 1) > _UNIT_TOLERANCE):
                raise InputError(
                    f"{path}, row {matrix.n_rows + row}: the normal has length {lengths[row]:.6g}, but "
                    "qhull writes unit normals. If these are points, run `qconvex n` on them first"
                )
            yield SourceBlock(rows[:, :-1], 0.0 - rows[:, -1])

    return PolytopeSource(path, width - 1, n_rows, lambda size: resized(blocks(), size))


def _read_header(lines: Lines) -> tuple[int, int]:
    counts = []
    for meaning in ("the dimension plus one", "the number of facets"):
        words = lines.take_words()
        if len(words) != 1 or not is_count(words[0]):
            raise InputError(
                f"{lines.where}: {' '.join(words)[:40]!r}, where qhull's `n` output has {meaning}. "
                "Write the file with `qconvex n`"
            )
        counts.append(int(words[0]))
    return counts[0], counts[1]
