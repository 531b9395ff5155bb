"""Coordinates that have no value in any of a member's rows, as a hub has before it joins. They are 0 there."""

from collections import Counter
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coordinates import Coordinates
from distmem.formats.polytopes.edits import Added
from distmem.forms.family.source import KeyedSource


def count_gaps(gaps: Array, owners: Array, numbers: Array) -> list[list[int]]:
    """For each owner and column with gaps: those two, the count of the gaps, and the number of a row that has one."""
    rows, columns = np.nonzero(gaps)
    pairs, firsts, counts = np.unique(owners[rows] * gaps.shape[1] + columns, return_index=True, return_counts=True)
    return np.column_stack([*np.divmod(pairs, gaps.shape[1]), counts, numbers[rows[firsts]]]).tolist()  # type: ignore[no-any-return]


def absent_columns(source: KeyedSource, runs: list[dict[str, Any]], members: list[Array]) -> Array:
    """Pairs of a member and a column of the source. `members` has, for each run, the member of each of its keys."""
    sizes: Counter[int] = Counter()
    counts: Counter[tuple[int, int]] = Counter()
    examples = {}
    for run, own in zip(runs, members, strict=True):
        for member, size in zip(own.tolist(), run["counts"], strict=True):
            sizes[member] += size
        for key, column, count, row in run["gaps"]:
            counts[int(own[key]), column] += count
            examples[int(own[key]), column] = row
    for (member, column), count in counts.items():
        if count < sizes[member]:
            row = examples[member, column]
            where = source.locate(row, column) if source.locate else f"{source.label}, row {row}, column {column}"
            raise InputError(f"{where}: no value, though other rows of its member have one. Fill it in")
    return np.array(sorted(counts), np.int64).reshape(-1, 2)


def fixing_rows(columns: Array, coordinates: Coordinates) -> Added:
    """For each of these columns of the source, the equality that holds it at 0."""
    names = coordinates.shown
    for slack in coordinates.slacks:
        names.insert(slack.place, slack.name)
    chosen = [names[column] for column in columns]
    A = coordinates.axes(chosen, "the source")
    return Added(A, np.zeros(len(A)), np.ones(len(A), bool), [f"{name} = 0" for name in chosen])
