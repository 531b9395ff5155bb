"""The files of cddlib and lrs. In an H-representation, a row `b -a` means `a.x <= b`."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.files.paths import absolute
from distmem.formats.polytopes.arrays import check_size
from distmem.formats.polytopes.free_format import Lines, Matrix, check_fits, is_count, regroup, words_of
from distmem.formats.sources import PolytopeSource, SourceBlock

_LINEARITY = ("linearity", "equality", "partial_enum", "partial_enumeration")
_KEYWORDS = ("begin", "h-representation", "v-representation", "nonnegative", *_LINEARITY)


@dataclass
class _Header:
    n_rows: int | None = None
    n_dims: int = 0
    nonnegative: bool = False
    of_points: bool = False
    linearity: dict[int, str] = field(default_factory=dict)  # row, from 1, and where it was listed


def vertices_error(where: str) -> InputError:
    return InputError(
        f"{where}: this is a V-representation (vertices and rays), not one of inequalities. "
        "Build its hull with --hull, or with distmem.Hull"
    )


def _unbounded(where: str, what: str) -> InputError:
    return InputError(
        f"{where}: {what}, so the set is unbounded, and no hull of points. "
        "Convert it to an H-representation with lrs or cddlib"
    )


def read_ext(path: str, encoding: str | None = None) -> PolytopeSource:
    """A V-representation. Each row is `1 p` for a point p, or `0 r` for a ray."""
    file = _File(path, encoding, of_points=True)
    return PolytopeSource(path, file.header.n_dims, file.header.n_rows, file.points)


def read_ine(path: str, encoding: str | None = None) -> PolytopeSource:
    file = _File(path, encoding, of_points=False)
    n_rows = file.header.n_rows
    if n_rows is not None and file.header.nonnegative:
        n_rows += file.header.n_dims
    return PolytopeSource(path, file.header.n_dims, n_rows, file.blocks, equalities=file.equalities)


class _File:
    def __init__(self, path: str, encoding: str | None, of_points: bool) -> None:
        self._lines = partial(Lines, absolute(path), encoding, path)
        self._label = path
        self._listed: int | None = None  # the number of rows in the file, once they have all been read
        lines = Lines(path, encoding, path)
        self.header = _read_header(lines, of_points)
        if self.header.n_rows is not None:
            check_fits(path, self.header.n_rows, self.header.n_dims + 1, lines.where)
            _check_linearity(self.header, self.header.n_rows)

    def points(self, size: int) -> Iterator[SourceBlock]:
        for number, rows in enumerate(regroup(self._rows(), size)):
            for place in np.flatnonzero(rows[:, 0] != 1)[:1]:
                where = f"{self._label}, row {number * size + place + 1} (counting from 1)"
                if rows[place, 0] == 0:
                    raise _unbounded(where, "it begins with 0, which marks a ray or a line")
                raise InputError(f"{where}: it begins with {rows[place, 0]:g}, but a point's row begins with 1")
            yield SourceBlock(rows[:, 1:].copy(), np.zeros(len(rows)))

    def blocks(self, size: int) -> Iterator[SourceBlock]:
        for number, rows in enumerate(regroup(self._rows(), size)):
            names = [self._name(number * size + k) for k in range(len(rows))] if self.header.nonnegative else None
            yield SourceBlock(0.0 - rows[:, 1:], rows[:, 0].copy(), names)

    def equalities(self) -> list[int]:
        if self._listed is None:
            for _ in self._rows():  # cddlib lets them follow the rows
                pass
        return sorted(row - 1 for row in self.header.linearity)

    def _name(self, row: int) -> str:
        return f"row {row}" if self._listed is None or row < self._listed else f"x{row - self._listed} >= 0"

    def _rows(self) -> Iterator[Array]:
        lines = self._lines()
        header = _read_header(lines, self.header.of_points)
        matrix = Matrix(lines, header.n_dims + 1, header.n_rows, "end")
        yield from matrix
        _read_options(lines, header)
        _check_linearity(header, matrix.n_rows)
        self.header = header
        self._listed = matrix.n_rows
        if header.nonnegative:
            for axis in range(header.n_dims):
                yield np.eye(1, header.n_dims + 1, axis + 1)


def _read_header(lines: Lines, of_points: bool) -> _Header:
    header = _Header(of_points=of_points)
    vertices = None
    while True:
        words = [word.lower() for word in lines.take_words()]
        if not words:
            raise InputError(f"{lines.label}: no `begin` line, so this is not an .{'ext' if of_points else 'ine'} file")
        if words[0] == "hull":  # the old word for a V-representation, unless a later line says otherwise
            vertices = lines.where
        if words[0] not in _KEYWORDS:
            words = _after_name(words)
        while words and words[0] in _KEYWORDS:
            keyword, *words = words
            if keyword in ("h-representation", "nonnegative") and of_points:
                raise InputError(
                    f"{lines.where}: this file holds inequalities, not points. Name it .ine, without --hull"
                )
            if keyword == "v-representation" and not of_points:
                raise vertices_error(lines.where)
            if keyword.endswith("-representation"):
                vertices = None
            elif keyword in _LINEARITY:
                words = _read_linearity(lines, keyword, words, header)
            elif keyword == "nonnegative":
                if words and words[0] not in _KEYWORDS:
                    raise InputError(
                        f"{lines.where}: `nonnegative` may be the option or part of a name. "
                        "Give the option a line of its own, or start a comment with *"
                    )
                header.nonnegative = True
            elif vertices and not of_points:
                raise vertices_error(vertices)
            else:
                _read_size(lines, words, header)
                return header


def _after_name(words: list[str]) -> list[str]:
    """What a line says after a name or free text. cddlib and lrs find keywords anywhere in a line."""
    for at, (word, following) in enumerate(zip(words, [*words[1:], ""], strict=True)):
        if word.endswith("-representation") and word in _KEYWORDS and (not following or following in _KEYWORDS):
            return words[at:]
        if word in _LINEARITY and is_count(following):
            return words[at:]
        if word == "v-representation":
            return [word]
    return []


def _read_size(lines: Lines, words: list[str], header: _Header) -> None:
    while len(words) < 3 and (line := lines.take()) is not None:
        # lrs writes ***** for a count that it does not know yet. Elsewhere a star begins a comment.
        first, *rest = line.split(maxsplit=1) or [""]
        unknown = not words and set(first) == {"*"} and rest and is_count(rest[0].split()[0])
        words += ["*", *words_of(rest[0])] if unknown else words_of(line)
    n_rows, width, kind = [*words, "", "", ""][:3]
    counts = (n_rows == "*" or is_count(n_rows)) and is_count(width)
    if not counts or kind.lower() not in ("integer", "rational", "real"):
        raise InputError(
            f"{lines.where}: {' '.join(words[:3])[:60]!r} follows `begin`, where the rows, the columns and "
            "integer, rational or real belong, as in `6 4 real`"
        )
    header.n_rows, header.n_dims = None if n_rows == "*" else int(n_rows), int(width) - 1
    check_size(header.n_rows, header.n_dims, lines.where)
    if words[3:]:
        lines.put_back([" ".join(words[3:])])


def _read_linearity(lines: Lines, keyword: str, words: list[str], header: _Header) -> list[str]:
    """Read `count row row ...`, which may wrap, and return the words that follow it."""
    where = lines.where
    numbers: list[int] = []
    while not numbers or len(numbers) <= numbers[0]:
        words = words or [word.lower() for word in lines.take_words()]
        run = next((at for at, word in enumerate(words) if not is_count(word)), len(words))
        numbers += map(int, words[:run])
        words = words[run:]
        if words or not run:
            break
    if not numbers or len(numbers) - 1 != numbers[0] or (words and words[0] not in _KEYWORDS):
        raise InputError(
            f"{where}: `{keyword}` must be followed by a count and that many row numbers, as in "
            f"`{keyword} 2 1 5`. If this is a comment, start it with *"
        )
    header.linearity.update(dict.fromkeys(numbers[1:], where))
    return words


def _read_options(lines: Lines, header: _Header) -> None:
    """Most options after `end` steer a computation. These few bear on the polytope itself."""
    words = lines.take_words()
    if words and re.fullmatch(r"[-+]?[0-9.][-+0-9./eE]*", words[0]):
        raise InputError(f"{lines.where}: a row after `end`. Move it up, and count it in the declared size")
    while words:
        words = [word.lower() for word in words]
        keyword = words[0]
        if keyword in _LINEARITY:
            if rest := _read_linearity(lines, keyword, words[1:], header):
                lines.put_back([" ".join(rest)])
        elif keyword in ("hull", "v-representation") and not header.of_points:
            raise vertices_error(lines.where)
        elif keyword == "nonnegative" and not header.nonnegative:
            raise InputError(f"{lines.where}: `nonnegative` counts only before `begin`. Move or remove it")
        elif keyword == "strict_inequality":
            raise InputError(f"{lines.where}: strict inequalities are not supported. Remove this option")
        elif keyword in ("begin", "end"):
            raise InputError(f"{lines.where}: a second `{keyword}`. Keep one polytope to a file")
        words = lines.take_words()


def _check_linearity(header: _Header, n_rows: int) -> None:
    for row, where in header.linearity.items():
        if header.of_points:
            raise _unbounded(where, "this marks a row as a line")
        if not 1 <= row <= n_rows:
            raise InputError(f"{where}: names row {row} as an equality, but the rows are 1 to {n_rows:,}")
