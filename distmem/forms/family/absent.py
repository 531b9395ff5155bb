"""Coordinates that have no value in any of a member's rows, as a hub has before it joins. They are 0 there."""

from collections import Counter

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coordinates import Coordinates
from distmem.formats.polytopes.edits import Added
from distmem.forms.family.runs import RunSummary
from distmem.forms.family.source import KeyedSource


def absent_columns(source: KeyedSource, runs: list[RunSummary], members: list[Array]) -> Array:
    """Return the pairs of a member and a column of the source in which none of its rows has a value.

    `members` has, for each run, the member of each of its keys. A column that only some of a member's rows leave empty
    is refused.
    """
    n_rows: Counter[int] = Counter()
    n_gaps: Counter[tuple[int, int]] = Counter()
    examples = {}
    for run, member_of in zip(runs, members, strict=True):
        for member, count in zip(member_of.tolist(), run["counts"], strict=True):
            n_rows[member] += count
        for key, column, count, row in run["gaps"]:
            member = int(member_of[key])
            n_gaps[member, column] += count
            examples[member, column] = row

    for (member, column), count in n_gaps.items():
        if count < n_rows[member]:
            row = examples[member, column]
            where = source.locate(row, column) if source.locate else f"{source.label}, row {row}, column {column}"
            raise InputError(f"{where}: no value, though other rows of its member have one. Fill it in")
    return np.array(sorted(n_gaps), np.int64).reshape(-1, 2)


def fixing_rows(columns: Array, coordinates: Coordinates) -> Added:
    """Return, for each of these columns of the source, the equality that holds it at 0."""
    names = coordinates.shown
    for slack in coordinates.slacks:
        names.insert(slack.place, slack.name)
    chosen = [names[column] for column in columns]
    A = coordinates.axes(chosen, "the source")
    return Added(A=A, b=np.zeros(len(A)), equal=np.ones(len(A), bool), names=[f"{name} = 0" for name in chosen])
