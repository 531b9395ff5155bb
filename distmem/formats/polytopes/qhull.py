"""qhull's `n` output: the dimension plus one, the number of facets, then `normal offset` for each.

The inside is where `normal.x + offset <= 0`.
"""

from collections.abc import Iterator

import numpy as np

from distmem._errors import InputError
from distmem.files.paths import absolute
from distmem.formats.polytopes.arrays import check_size
from distmem.formats.polytopes.free_format import Lines, Matrix, check_fits, is_count, regroup
from distmem.formats.sources import PolytopeSource, SourceBlock

_UNIT_TOLERANCE = 1e-4  # qhull prints 16 digits; this lets through normals rounded to five


def read_qhull(path: str, encoding: str | None = None) -> PolytopeSource:
    lines = Lines(path, encoding, path)
    width, n_rows = _read_header(lines)
    check_size(n_rows, width - 1, lines.where)
    check_fits(path, n_rows, width, lines.where)
    location = absolute(path)

    def blocks(size: int) -> Iterator[SourceBlock]:
        lines = Lines(location, encoding, path)
        _read_header(lines)
        start = 0
        for rows in regroup(Matrix(lines, width, n_rows, None), size):
            # qhull's input, a list of points, has the same layout. Only the unit normals tell them apart.
            lengths = np.linalg.norm(rows[:, :-1], axis=1)
            if (wrong := np.flatnonzero(np.abs(lengths - 1) > _UNIT_TOLERANCE)).size:
                raise InputError(
                    f"{path}, row {start + wrong[0]}: the normal has length {lengths[wrong[0]]:.6g}, but "
                    "qhull writes unit normals. If these are points, run `qconvex n` on them first"
                )
            yield SourceBlock(rows[:, :-1].copy(), 0.0 - rows[:, -1])
            start += len(rows)

    return PolytopeSource(path, width - 1, n_rows, blocks)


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
