"""Read the .ine files of cddlib and lrs. They hold an H-representation, in which a row `b -a` means `a.x <= b`."""

from collections.abc import Iterator

import numpy as np

from distmem._errors import InputError
from distmem.formats.polytopes.arrays import resized
from distmem.formats.polytopes.listings.cdd import CddFile
from distmem.formats.sources import PolytopeSource, SourceBlock


def read_ine(path: str, encoding: str | None) -> PolytopeSource:
    """Make a source of an .ine file. With the option `nonnegative`, a bound on each coordinate follows its rows."""
    file = _IneFile(path, encoding)
    n_rows = file.header.n_rows
    return PolytopeSource(
        label=path,
        n_dims=file.header.n_dims,
        n_rows=None if n_rows is None else n_rows + file.n_bounds,
        blocks=lambda size: resized(file.blocks(), size),
        equalities=file.equalities,
    )


def vertices_error(where: str) -> InputError:
    """Make the error for a file of points that was given where inequalities belong."""
    return InputError(
        f"{where}: this is a V-representation (vertices and rays), not one of inequalities. Build its hull with --hull"
    )


class _IneFile(CddFile):
    """A file of inequalities. The rows that it lists as `linearity` are equalities."""

    suffix = ".ine"

    def check_keyword(self, keyword: str, where: str) -> None:
        if keyword == "v-representation":
            raise vertices_error(where)

    def check_linearity(self, linearity: dict[int, str], n_rows: int) -> None:
        for row, where in linearity.items():
            if not 1 <= row <= n_rows:
                raise InputError(f"{where}: names row {row} as an equality, but the rows are 1 to {n_rows:,}")

    @property
    def n_bounds(self) -> int:
        """The number of rows that the option `nonnegative` stands for."""
        return self.header.n_dims if self.header.nonnegative else 0

    def blocks(self) -> Iterator[SourceBlock]:
        """Yield the file's rows and then the bounds, in blocks of any size. Where there are bounds, all have names."""
        for start, rows in self.matrix_blocks():
            names = [f"row {start + k}" for k in range(len(rows))] if self.header.nonnegative else None
            yield SourceBlock(0.0 - rows[:, 1:], rows[:, 0], names)
        for axis in range(self.n_bounds):
            yield SourceBlock(0.0 - np.eye(1, self.header.n_dims, axis), np.zeros(1), [f"x{axis} >= 0"])

    def equalities(self) -> list[int]:
        """The equalities' places, from 0. They may be listed after the rows, so the file must be read to its end."""
        if not self.is_read_through:
            for _ in self.matrix_blocks():
                pass
        return sorted(row - 1 for row in self.header.linearity)
