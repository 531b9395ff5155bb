"""Adding rows to a polytope, and dropping some."""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coordinates import Coordinates
from distmem.formats.names import listing
from distmem.formats.polytopes.arrays import Slices, blocks_of, from_arrays, resized
from distmem.formats.polytopes.combine import with_rows
from distmem.formats.rows_as_text import RowReader
from distmem.formats.sources import Numbering, PolytopeSource, SourceBlock

_MOST_SUGGESTED = 20_000  # names among which the nearest is looked for
_ROW_NUMBER = re.compile(r"\s*#?[0-9]{1,18}\s*")  # that int64 holds


class Added(NamedTuple):
    A: Array
    b: Array
    equal: Array
    names: list[str]  # "" for none

    @classmethod
    def of(cls, given: Any, coordinates: Coordinates) -> "Added":
        """From `(A, b)`, or from rows as text."""
        given = [] if given is None else [given] if isinstance(given, str) else given
        if isinstance(given, Sequence) and all(isinstance(text, str) for text in given):
            reader = RowReader(coordinates) if given else None
            rows = [(*row, " ".join(text.split())) for text in given if reader for row in reader.rows(text)]
            A, b, equal = (np.array([row[k] for row in rows], float) for k in range(3))
            return cls(A.reshape(-1, coordinates.count), b, equal != 0, [row[3] for row in rows])
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise InputError(f'add is {given!r:.60}: give (A, b), or rows as text, such as ["2 x - y <= 4"]')
        one_row = np.ndim(given[1]) == 0 and np.ndim(given[0]) == 1
        source = from_arrays([given[0]], [given[1]], "add") if one_row else from_arrays(given[0], given[1], "add")
        A, b, own = next(
            source.blocks(max(source.n_rows or 0, 1)), SourceBlock(np.empty((0, source.n_dims)), np.empty(0))
        )
        labels = source.column_names and coordinates.in_full(source.column_names)
        whole = coordinates.as_in(labels, source.n_dims)
        if source.n_dims != whole.count:
            raise InputError(f"add: A has {source.n_dims} columns, but the polytope has {coordinates.count} dimensions")
        if not np.isfinite(A).all() or np.isnan(b).any():
            raise InputError(f"add, row {(~np.isfinite(A).all(axis=1) | np.isnan(b)).argmax()}: a value is not finite")
        columns = whole.match(labels, "add", "Rename them") if labels else range(source.n_dims)
        return cls(coordinates.fold(A[:, coordinates.select(columns)]), b, np.zeros(len(b), bool), own or [""] * len(b))

    def then(self, other: "Added") -> "Added":
        A, b, equal = map(np.concatenate, zip(self[:3], other[:3], strict=True))
        return Added(A, b, equal, self.names + other.names)


def _loosely(name: str) -> str:
    """Without its quotes and spaces, but for those that keep two numbers apart."""
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(name.split())).strip("'\"")


class Dropped:
    """Rows by number or by name. A name stands for every row that has it.

    Text is a name if some row has it. "#3" is the number 3, and so is 3, unless it is also the name of another row.
    """

    def __init__(self, given: Any) -> None:
        self.keys = [] if given is None else [given] if isinstance(given, str | Integral) else list(given)
        for key in self.keys:
            if isinstance(key, bool) or not isinstance(key, str | Integral):
                raise InputError(f"drop has {key!r:.60}: give rows' numbers or names")
        # For each key, the rows that it could name, by their own spellings.
        self.names = {_loosely(str(key)): defaultdict[str, set[int]](set) for key in self.keys}
        self._numbers = {key: int(str(key).replace("#", "")) for key in self.keys if _ROW_NUMBER.fullmatch(str(key))}
        self._held: set[int] = set()
        self._seen: dict[str, None] = {}

    def look_at(self, numbers: Array, names: Iterable[str] | None) -> None:
        """Every row must be shown, before `numbers` is asked."""
        self._held.update(numbers[np.isin(numbers, list(self._numbers.values()))].tolist())
        for number, name in zip(numbers.tolist(), names, strict=True) if names and self.names else ():
            if len(self._seen) < _MOST_SUGGESTED:
                self._seen[name] = None
            spellings = self.names.get(_loosely(name))
            if spellings is not None:
                spellings[name].add(number)

    def _rows(self, key: Any) -> set[int]:
        text = str(key)
        spellings = self.names[_loosely(text)]
        if len(spellings) > 1 and text not in spellings:
            raise InputError(f"drop: {text!r:.60} could be any of {listing(list(spellings))}. Spell it as the row does")
        named = spellings.get(text) or next(iter(spellings.values()), set())
        numbered = {self._numbers[key]} & self._held if key in self._numbers else set()
        if named and numbered and named != numbered and not isinstance(key, str):
            raise InputError(
                f"drop: {text} is the number of one row, and the name of row {min(named - numbered)}. Write '#{text}' "
                f"for the number, or give the name as text: '{text}' in Python, or --drop \"'{text}'\""
            )
        if not named and not numbered:
            near = difflib.get_close_matches(text, self._seen, 1) if isinstance(key, str) else []
            hint = f"Did you mean {near[0]!r:.60}?" if near else "Give a row's number from 0, or its name"
            raise InputError(f"drop: the polytope has no row {key if isinstance(key, str) else int(key)!r:.60}. {hint}")
        return named or numbered

    def numbers(self) -> Array:
        return np.unique(np.array([number for key in self.keys for number in self._rows(key)], np.int64))


def _without(source: PolytopeSource, dropped: Dropped) -> PolytopeSource:
    count = 0
    few = source.few_names
    for _, b, names in source.cheapest_blocks():
        places = np.arange(count, count + len(b))
        count = count + len(b)
        dropped.look_at(places if source.numbering is None else source.numbering.numbers[places], names)
    dropped.look_at(np.array(list(few), np.int64), few.values())
    numbers, total = source.numbering or Numbering(np.arange(count), count)
    places = np.flatnonzero(kept := ~np.isin(numbers, gone := dropped.numbers()))

    def picked(blocks: Iterable[SourceBlock]) -> Iterator[SourceBlock]:
        start = 0
        for A, b, names in blocks:
            picks = np.flatnonzero(kept[start : start + len(b)])
            start = start + len(b)
            yield SourceBlock(A[picks], b[picks], names and [names[k] for k in picks])

    return replace(
        source,
        n_rows=len(places),
        blocks=lambda size: resized(picked(source.blocks(size)), size),
        entries=source.entries and (lambda: picked(source.entries())),  # type: ignore[misc]
        read=None,
        equalities=lambda: np.flatnonzero(np.isin(places, source.equalities())).tolist(),
        numbering=Numbering(numbers[kept], total),
        locate=source.locate and (lambda row, column: source.locate(int(places[row]), column)),  # type: ignore[misc]
        few_names={number: name for number, name in few.items() if number not in gone},
    )


def edited(source: PolytopeSource, add: Any, drop: Any) -> PolytopeSource:
    added = Added.of(add, source.coordinates)
    dropped = Dropped(drop)
    source = _without(source, dropped) if dropped.keys else source
    n = len(added.b)
    if not n:
        return source
    rows = PolytopeSource("add", source.n_dims, n, partial(blocks_of, Slices(added.A, added.b), n))
    return with_rows(source, rows, added.equal, added.names)
