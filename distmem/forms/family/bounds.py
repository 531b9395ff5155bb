"""The option `bounds` on a family: each member's own bounds are replaced, as in an index of its own."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coordinates import Coordinates
from distmem.formats.polytopes.bounds import BoundRows, own_bounds, replacement, single_rows
from distmem.formats.polytopes.edits import Added
from distmem.formats.polytopes.new_bounds import NewBounds
from distmem.forms.family.runs import RunSummary, read_run
from distmem.forms.family.source import KeyedSource
from distmem.store.contents import Contents


class MemberSingles(NamedTuple):
    """The rows on a single coordinate, of all members."""

    rows: BoundRows
    names: Array
    members: Array


class Replaced(NamedTuple):
    """The rows that go from any member, and those that come. A row that several members get is there once."""

    dropped: Array
    added: Added
    added_to: list[list[int]]  # for each member, the places among those of the rows that it gets


def find_singles(
    source: KeyedSource, contents: Contents, runs: list[RunSummary], members: list[Array], equalities: Array
) -> MemberSingles:
    """Read the runs one at a time. `members` has, for each run, the member of each of its keys."""
    pieces = []
    names: list[str] = []
    owners = []
    for run, member_of in zip(runs, members, strict=True):
        member_of_row = np.repeat(member_of, run["counts"])
        rows = read_run(contents, run["group"], np.array([0]), np.array([len(member_of_row)]))
        found = single_rows(np.arange(len(rows.b)), rows.A, rows.b, rows.equal | np.isin(rows.numbers, equalities))
        places = found.numbers
        numbers = rows.numbers[places]
        pieces.append(found._replace(numbers=numbers))
        names += map(source.few_names.get, numbers.tolist(), rows.names.take(places).texts())
        owners += member_of_row[places].tolist()
    return MemberSingles(BoundRows.joined(pieces), np.array(names, object), np.array(owners, np.int64))


def replaced(
    singles: MemberSingles, new: NewBounds, dropped: Array, coordinates: Coordinates, n_members: int
) -> Replaced:
    """Replace each member's own bounds, once the rows with the numbers `dropped` have gone.

    Members get different rows only where an equality loses one side, and keeps the other.
    """
    places_of = defaultdict(list)
    for place in np.flatnonzero(~np.isin(singles.rows.numbers, dropped)):
        places_of[singles.members[place]].append(place)

    replacements = []
    for member in range(n_members):
        places = np.array(places_of[member], np.int64)
        own = own_bounds(singles.rows.take(places), singles.names[places].tolist(), coordinates)
        replacements.append(replacement(own, new.columns, new.limits, 0))

    rows = BoundRows.joined([each.added for each in replacements])
    contents = np.column_stack([rows.columns, rows.entries, rows.b, rows.equal])
    _, firsts, places = np.unique(contents, axis=0, return_index=True, return_inverse=True)
    stops = np.cumsum([len(each.added.b) for each in replacements])
    return Replaced(
        dropped=np.unique(np.concatenate([dropped, *(each.dropped for each in replacements)])),
        added=Added.of_bounds(rows.take(firsts), coordinates),
        added_to=[picks.tolist() for picks in np.split(places.ravel(), stops[:-1])],
    )


def refuse_absent(new: NewBounds, absent: Array, coordinates: Coordinates) -> None:
    """Stop if a coordinate with new bounds is among the source's columns `absent`, which some member holds at 0."""
    source_columns = coordinates.select(range(coordinates.count + len(coordinates.slacks)))
    for column in new.columns:
        if source_columns[column] in absent:
            raise InputError(
                f"bounds: {coordinates.shown[column]!r:.60} has no value in some members, and so is 0 there. To keep "
                "that, limit it with --add. To replace that too, build the family first, and then edit it"
            )
