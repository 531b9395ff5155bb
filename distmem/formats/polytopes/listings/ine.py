"""The files of cddlib and lrs. In an H-representation, a row `b -a` means `a.x <= b`."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.files.paths import absolute
from distmem.formats.polytopes.arrays import resized
from distmem.formats.polytopes.listings.free_format import Lines, Matrix, check_declared, is_count, words_of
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
    is_complete: bool = False  # the lines after the rows are read too: cddlib lets equalities follow them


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


def read_ine(path: str, encoding: str | None, of_points: bool = False) -> PolytopeSource:
    """With `of_points`, a V-representation. There each row is `1 p` for a point p, or `0 r` for a ray."""
    from_the_top = partial(Lines, absolute(path), encoding, path)
    header = _read_header(Lines(path, encoding, path), of_points)

    def blocks() -> Iterator[SourceBlock]:
        lines = from_the_top()
        _read_header(lines, of_points)
        matrix = Matrix(lines, header.n_dims + 1, header.n_rows, "end")
        for rows in matrix:
            names = [f"row {matrix.n_rows + k}" for k in range(len(rows))] if header.nonnegative else None
            yield _points(rows, path, matrix.n_rows) if of_points else SourceBlock(0.0 - rows[:, 1:], rows[:, 0], names)
        _read_options(lines, header)
        _check_linearity(header, matrix.n_rows)
        header.is_complete = True
        for axis in range(n_bounds):
            yield SourceBlock(0.0 - np.eye(1, header.n_dims, axis), np.zeros(1), [f"x{axis} >= 0"])

    def equalities() -> list[int]:
        for _ in () if header.is_complete else blocks():
            pass
        return sorted(row - 1 for row in header.linearity)

    n_bounds = header.n_dims if header.nonnegative else 0
    n_rows = None if header.n_rows is None else header.n_rows + n_bounds
    return PolytopeSource(path, header.n_dims, n_rows, lambda size: resized(blocks(), size), equalities=equalities)


def _points(rows: Array, path: str, start: int) -> SourceBlock:
    for place in np.flatnonzero(rows[:, 0] != 1):
        where = f"{path}, row {start + place + 1} (counting from 1)"
        if rows[place, 0] == 0:
            raise _unbounded(where, "it begins with 0, which marks a ray or a line")
        raise InputError(f"{where}: it begins with {rows[place, 0]:g}, but a point's row begins with 1")
    return SourceBlock(rows[:, 1:], np.zeros(len(rows)))


def _read_header(lines: Lines, of_points: bool) -> _Header:
    header = _Header(of_points=of_points)
    vertices = None
    while True:
        words = lines.take_words()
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
    if not counts or kind not in ("integer", "rational", "real"):
        raise InputError(
            f"{lines.where}: {' '.join(words[:3])[:60]!r} follows `begin`, where the rows, the columns and "
            "integer, rational or real belong, as in `6 4 real`"
        )
    header.n_rows = None if n_rows == "*" else int(n_rows)
    header.n_dims = int(width) - 1
    check_declared(lines, header.n_rows or 0, int(width))
    if header.n_rows is not None:
        _check_linearity(header, header.n_rows)
    if words[3:]:
        lines.put_back([" ".join(words[3:])])


def _read_linearity(lines: Lines, keyword: str, words: list[str], header: _Header) -> list[str]:
    """Read `count row row ...`, which may wrap, and return the words that follow it."""
    where = lines.where
    numbers: list[int] = []
    while not numbers or len(numbers) <= numbers[0]:
        words = words or lines.take_words()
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
        keyword = words[0]
        if keyword in _LINEARITY:
            lines.put_back([" ".join(_read_linearity(lines, keyword, words[1:], header))])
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
