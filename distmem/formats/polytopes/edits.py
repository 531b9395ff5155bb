"""The options `drop`, `bounds` and `add`, which change a polytope's rows in that order."""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coordinates import Coordinates
from distmem.formats.names import listing
from distmem.formats.polytopes.arrays import ArrayReader, from_arrays, of_reader, resized, to_float
from distmem.formats.polytopes.bounds import BoundRows, own_bounds, replacement, single_rows
from distmem.formats.polytopes.combine import SUM_ZERO, with_rows
from distmem.formats.polytopes.constraints import Constraints
from distmem.formats.polytopes.new_bounds import NewBounds
from distmem.formats.rows_as_text import RowReader
from distmem.formats.sources import Numbering, PolytopeSource, SourceBlock

_MAX_CANDIDATES = 20_000  # names that a misspelt one is compared with. More would make the refusal slower
_ROW_NUMBER = re.compile(r"\s*#?[0-9]{1,18}\s*")  # int64 holds any number of 18 digits


class Added(NamedTuple):
    """Rows to add to a polytope, over its coordinates."""

    A: Array
    b: Array
    equal: Array  # whether each row is an equality
    names: list[str]  # "" for a row that has none

    @classmethod
    def of(cls, given: Any, coordinates: Coordinates) -> "Added":
        """Read the option `add`: None, `(A, b)`, `Constraints`, a row as text, or a sequence of such texts."""
        if isinstance(given, Constraints):
            added = _added_from_constraints(given, coordinates)
            return added._replace(A=to_float(added.A))
        if given is None:
            given = []
        elif isinstance(given, str):
            given = [given]
        if isinstance(given, Sequence) and all(isinstance(text, str) for text in given):
            return _added_from_text(given, coordinates)
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise InputError(f'add is {given!r:.60}: give (A, b), an index, or rows as text, such as ["2 x - y <= 4"]')
        return _added_from_arrays(given[0], given[1], coordinates)

    @classmethod
    def of_bounds(cls, rows: BoundRows, coordinates: Coordinates) -> "Added":
        """Write out new bounds, with their names."""
        return cls(to_float(rows.matrix(coordinates.count)), rows.b, rows.equal, rows.names(coordinates))

    def then(self, other: "Added") -> "Added":
        """Return these rows, followed by the other's."""
        return Added(
            A=np.concatenate([self.A, other.A]),
            b=np.concatenate([self.b, other.b]),
            equal=np.concatenate([self.equal, other.equal]),
            names=self.names + other.names,
        )


def _added_from_text(texts: Sequence[str], coordinates: Coordinates) -> Added:
    """Parse texts such as "2 x - y <= 4". Each row is named by the text that it came from."""
    A = []
    b = []
    equal = []
    names = []
    if texts:
        reader = RowReader(coordinates)
        for text in texts:
            for coefficients, limit, is_equality in reader.rows(text):
                A.append(coefficients)
                b.append(limit)
                equal.append(is_equality)
                names.append(" ".join(text.split()))
    return Added(
        A=np.array(A, float).reshape(-1, coordinates.count),
        b=np.array(b, float),
        equal=np.array(equal, bool),
        names=names,
    )


def _added_from_arrays(A: Any, b: Any, coordinates: Coordinates) -> Added:
    """Read one inequality or several. A's columns are matched by name if they have names, and may include a slack."""
    is_one_row = np.ndim(b) == 0 and np.ndim(A) == 1
    source = from_arrays([A], [b], "add") if is_one_row else from_arrays(A, b, "add")
    no_rows = SourceBlock(np.empty((0, source.n_dims)), np.empty(0))
    A, b, names = next(source.blocks(source.n_rows or 1), no_rows)

    labels = coordinates.in_full(source.column_names) if source.column_names else None
    given_coordinates = coordinates.as_in(labels, source.n_dims)
    if source.n_dims != given_coordinates.count:
        raise InputError(f"add: A has {source.n_dims} columns, but the polytope has {coordinates.count} dimensions")
    is_bad = ~np.isfinite(A).all(axis=1) | np.isnan(b)
    if is_bad.any():
        raise InputError(f"add, row {is_bad.argmax()}: a value is not finite")

    columns = given_coordinates.match(labels, "add", "Rename them") if labels else range(source.n_dims)
    return Added(
        A=coordinates.fold(A[:, coordinates.select(columns)]),
        b=b,
        equal=np.zeros(len(b), bool),
        names=names or [""] * len(b),
    )


def _with_slacks(given: Constraints) -> tuple[Added, tuple[str, ...] | None]:
    """Give the rows over their source's own coordinates, and the names of those.

    A slack gets its column back, which is 0, and the rows that the slack stood for: that the coordinates sum to 0.
    """
    from scipy import sparse

    theirs = given.coordinates
    width = theirs.count + len(theirs.slacks)
    places = theirs.select(range(width))  # of the coordinates and then the slacks, among the source's columns
    A = sparse.csr_array(given.A) @ sparse.eye_array(width, format="csr")[places[: theirs.count]]
    sums = np.ones((1 if theirs.must_balance else 0, width))
    rows = Added(
        A=sparse.vstack([A, sparse.csr_array(sums)], format="csr"),
        b=np.append(given.b, np.zeros(len(sums))),
        equal=np.append(given.equal, np.ones(len(sums), bool)),
        names=[*given.own_names, *[SUM_ZERO] * len(sums)],
    )
    return rows, theirs.as_in(None, width).names


def _added_from_constraints(given: Constraints, coordinates: Coordinates) -> Added:
    """Put another index's rows over these coordinates, by name if both have names. A stays sparse if it can."""
    rows = Added(given.A, given.b, given.equal, given.own_names)
    names = given.coordinates.names
    has_same_columns = given.coordinates.count == coordinates.count and not coordinates.slacks
    if given.coordinates.slacks and given.coordinates.slacks != coordinates.slacks and not has_same_columns:
        rows, names = _with_slacks(given)

    width = rows.A.shape[1]
    labels = coordinates.in_full(names) if names and coordinates.names else None
    given_coordinates = coordinates.as_in(labels, width)
    if width != given_coordinates.count:
        raise InputError(f"add has {width} coordinates, but the polytope has {coordinates.count}")
    columns = given_coordinates.match(labels, "add", "Give both the same names") if labels else range(width)
    A = rows.A[:, coordinates.select(columns)]
    return rows._replace(A=A if width == coordinates.count else coordinates.fold(to_float(A)))


def _loose_spelling(name: str) -> str:
    """A name without its quotes and spaces, but for the spaces that keep two numbers apart."""
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(name.split())).strip("'\"")


class Dropped:
    """The rows that the option `drop` lists, by number or by name. A name stands for every row that has it.

    Text is a name if some row has it. "#3" is the number 3, and so is 3, unless it is also the name of another row.
    Show every row of the polytope to `look_at`, and then ask for `numbers`.
    """

    def __init__(self, given: Any) -> None:
        if given is None:
            given = []
        elif isinstance(given, str | Integral):
            given = [given]
        self.keys = list(given)
        for key in self.keys:
            if isinstance(key, bool) or not isinstance(key, str | Integral):
                raise InputError(f"drop has {key!r:.60}: give rows' numbers or names")

        # From a key's loose spelling, to each exact name that is spelt so, to the numbers of the rows of that name.
        self.names = {_loose_spelling(str(key)): defaultdict[str, set[int]](set) for key in self.keys}
        self._as_number = {key: int(str(key).replace("#", "")) for key in self.keys if _ROW_NUMBER.fullmatch(str(key))}
        self._existing_numbers: set[int] = set()  # the keys' numbers that some row has
        self._candidates: dict[str, None] = {}  # names to suggest for a misspelt one, as an ordered set

    def look_at(self, numbers: Array, names: Iterable[str] | None) -> None:
        """Note which of the rows with these numbers and names the keys could mean."""
        is_listed = np.isin(numbers, list(self._as_number.values()))
        self._existing_numbers.update(numbers[is_listed].tolist())
        if not names or not self.names:
            return

        for number, name in zip(numbers.tolist(), names, strict=True):
            if len(self._candidates) < _MAX_CANDIDATES:
                self._candidates[name] = None
            spellings = self.names.get(_loose_spelling(name))
            if spellings is not None:
                spellings[name].add(number)

    def numbers(self) -> Array:
        """The ascending numbers of the rows to drop. A key that means no row, or could mean several, is refused."""
        return np.unique(np.array([number for key in self.keys for number in self._rows_meant(key)], np.int64))

    def _rows_meant(self, key: Any) -> set[int]:
        """The numbers of the rows that one key stands for."""
        by_name = self._rows_named(str(key))
        number = self._as_number.get(key)
        by_number = {number} if number is not None and number in self._existing_numbers else set()
        if by_name and by_number and by_name != by_number and not isinstance(key, str):
            raise InputError(
                f"drop: {key} is the number of one row, and the name of row {min(by_name - by_number)}. Write '#{key}' "
                f"for the number, or give the name as text, as in --drop \"'{key}'\""
            )
        if not by_name and not by_number:
            raise self._no_such_row(key)
        return by_name or by_number

    def _rows_named(self, text: str) -> set[int]:
        """The numbers of the rows with exactly this name, or else with the only name that is spelt like it."""
        spellings = self.names[_loose_spelling(text)]
        if text in spellings:
            return spellings[text]
        if len(spellings) > 1:
            raise InputError(f"drop: {text!r:.60} could be any of {listing(list(spellings))}. Spell it as the row does")
        return next(iter(spellings.values()), set())

    def _no_such_row(self, key: Any) -> InputError:
        nearest = difflib.get_close_matches(str(key), self._candidates, 1) if isinstance(key, str) else []
        hint = f"Did you mean {nearest[0]!r:.60}?" if nearest else "Give a row's number from 0, or its name"
        shown = key if isinstance(key, str) else int(key)
        return InputError(f"drop: the polytope has no row {shown!r:.60}. {hint}")


class Remainder(NamedTuple):
    """The rows of a source that are left after a drop."""

    places: Array  # among the source's rows, ascending
    numbering: Numbering  # the user's numbers for them

    @classmethod
    def of(cls, numbering: Numbering, dropped: Array) -> "Remainder":
        """Leave the rows with the numbers `dropped` out of all of a source's."""
        is_left = ~np.isin(numbering.numbers, dropped)
        return cls(np.flatnonzero(is_left), Numbering(numbering.numbers[is_left], numbering.total))

    def within(self, start: int, stop: int) -> Array:
        """The places, counted from `start`, of those of the source's rows [start, stop) that are left."""
        first, last = np.searchsorted(self.places, [start, stop])
        return self.places[first:last] - start


def find_remainder(
    dropped: Dropped,
    blocks: Iterable[tuple[int, list[str] | None]],
    numbering: Numbering | None,
    few_names: dict[int, str],
) -> Remainder:
    """Go through a source once, and find which of its rows are left.

    `blocks` gives each block's number of rows, and their names. `numbering` and `few_names` are the source's.
    """
    n_rows = 0
    for count, names in blocks:
        places = np.arange(n_rows, n_rows + count)
        dropped.look_at(places if numbering is None else numbering.numbers[places], names)
        n_rows += count
    dropped.look_at(np.array(list(few_names), np.int64), few_names.values())
    return Remainder.of(numbering or Numbering(np.arange(n_rows), n_rows), dropped.numbers())


def _only(source: PolytopeSource, remainder: Remainder) -> PolytopeSource:
    """Make a source of the rows that are left. They keep their numbers."""
    named = np.array(list(source.few_names), np.int64)
    still_named = named[np.isin(named, remainder.numbering.numbers)].tolist()

    def remaining(blocks: Iterable[SourceBlock]) -> Iterator[SourceBlock]:
        start = 0
        for A, b, names in blocks:
            picks = remainder.within(start, start + len(b))
            start += len(b)
            if len(picks):
                yield SourceBlock(A[picks], b[picks], None if names is None else [names[k] for k in picks])

    def entries() -> Iterator[SourceBlock]:
        assert source.entries is not None
        return remaining(source.entries())

    def locate(row: int, column: int | None) -> str:
        assert source.locate is not None
        return source.locate(int(remainder.places[row]), column)

    return replace(
        source,
        n_rows=len(remainder.places),
        blocks=lambda size: resized(remaining(source.blocks(size)), size),
        entries=entries if source.entries else None,
        read=None,
        equalities=lambda: np.flatnonzero(np.isin(remainder.places, source.equalities())).tolist(),
        numbering=remainder.numbering,
        locate=locate if source.locate else None,
        few_names={number: source.few_names[number] for number in still_named},
    )


def _then(source: PolytopeSource, added: Added) -> PolytopeSource:
    """Make a source with these rows at its end."""
    if not len(added.b):
        return source
    return with_rows(source, of_reader(ArrayReader(added.A, added.b), "add", None), added.equal, added.names)


def _own_bounds_in(source: PolytopeSource, equalities: Array) -> tuple[BoundRows, Numbering]:
    """Go through a source once, and give its coordinates' own bounds and the numbers of all its rows."""
    pieces = []
    names = []
    n_rows = 0
    for A, b, block_names in source.cheapest_blocks():
        found = single_rows(np.arange(len(b)), A, b, np.zeros(len(b), bool))
        names += [block_names[place] if block_names else "" for place in found.numbers]
        pieces.append(found._replace(numbers=n_rows + found.numbers))
        n_rows += len(b)

    singles = BoundRows.joined(pieces)  # numbered by their places so far
    numbering = source.numbering or Numbering(np.arange(n_rows), n_rows)
    numbers = numbering.numbers[singles.numbers]
    equal = np.isin(singles.numbers, source.equalities()) | np.isin(numbers, equalities)
    names = [source.few_names.get(number, name) for number, name in zip(numbers.tolist(), names, strict=True)]
    return own_bounds(singles._replace(numbers=numbers, equal=equal), names, source.coordinates), numbering


def _with_bounds(source: PolytopeSource, new: NewBounds, equalities: Array) -> PolytopeSource:
    """Make a source in which these bounds, at its end, replace their coordinates' own."""
    coordinates = source.coordinates
    own, numbering = _own_bounds_in(source, equalities)
    dropped, rows = replacement(own, new.columns, new.limits, numbering.total)
    if len(dropped):
        source = _only(source, Remainder.of(numbering, dropped))
    return _then(source, Added(rows.matrix(coordinates.count), rows.b, rows.equal, rows.names(coordinates)))


def edited(source: PolytopeSource, add: Any, drop: Any, bounds: Any, equalities: Array) -> PolytopeSource:
    """Make a source without the rows that `drop` lists, with other `bounds`, and with the rows of `add` at its end.

    `equalities` are the numbers of the rows that the user marks as such, beside those that the source does.
    """
    read = _added_from_constraints if isinstance(add, Constraints) else Added.of  # the first keeps a sparse A so
    added = read(add, source.coordinates)
    new_bounds = NewBounds.of(bounds, source.coordinates)
    dropped = Dropped(drop)
    if dropped.keys:
        counts_and_names = ((len(block.b), block.names) for block in source.cheapest_blocks())
        source = _only(source, find_remainder(dropped, counts_and_names, source.numbering, source.few_names))
    if len(new_bounds.columns):
        source = _with_bounds(source, new_bounds, equalities)
    return _then(source, added)
