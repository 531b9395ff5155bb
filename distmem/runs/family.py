"""The commands about a whole polytope, on a family. Each writes one table, which begins with the key columns."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array, Columns
from distmem.api.results import Summary
from distmem.coordinator.coordinator import Coordinator
from distmem.files.folder import Folder, check_apart
from distmem.formats.names import plural
from distmem.formats.tables.writer import check_whole_table, write_table, write_whole_table
from distmem.forms.form import Members
from distmem.queries.query import check_number, whole
from distmem.runs.whole_polytope import corner_table, row_table
from distmem.solving import members, planes, reduction, sampling
from distmem.solving.members import Question, family_of


def _keyed(form: Members, tables: list[Columns]) -> Columns:
    """One table, from one for each member."""
    owners = np.repeat(np.arange(len(tables)), [len(next(iter(table.values()))) for table in tables])
    keys = form.keys.written.columns(owners, tuple(tables[0]))
    columns = ((name, [table[name] for table in tables]) for name in tables[0])
    return keys | {
        name: [cell for part in parts for cell in part] if isinstance(parts[0], list) else np.concatenate(parts)
        for name, parts in columns
    }


def _done(start: float, count: int, facts: dict[str, int]) -> Summary:
    seconds = time.monotonic() - start
    counts = ", ".join(f"{n:,} {name.replace('_', ' ')}" for name, n in facts.items())
    return Summary(
        {"members": count, "seconds": seconds} | facts, f"{plural(count, 'member')} in {seconds:.1f} s: {counts}"
    )


def _tabled(
    coordinator: Coordinator, question: Question, output: str | None, table: Callable[[Any], Columns]
) -> list[Any]:
    check_whole_table(output)
    found = members.of_each(coordinator, question, pieces := question.pieces(coordinator, output))
    write_whole_table(output, _keyed(family_of(coordinator), list(map(table, found))))
    pieces.discard()
    return found


def box(coordinator: Coordinator, *, output: str | None = None, columns: Any = None, fraction: Any = None) -> Summary:
    if fraction is not None:
        raise InputError("--fraction is a share of a model's objective, which a family does not have: leave it out")
    start = time.monotonic()
    coordinates = coordinator.form.header.coordinates
    names = coordinates.named(columns)
    question = members.box(coordinator, names if coordinates.slacks or columns is not None else None)
    found = _tabled(
        coordinator, question, output, lambda sides: {"coordinate": names, "lower": sides[0], "upper": sides[1]}
    )
    empty = [bool((lower > upper).any()) for lower, upper in found]
    n_open = sum(bool(np.isinf(sides).any()) for sides in found) - sum(empty)
    return _done(start, len(found), {"empty": sum(empty), "unbounded": n_open})


def _points(coordinator: Coordinator, question: Question, output: str | None, names: list[str], noun: str) -> Summary:
    start = time.monotonic()
    none = np.empty((0, len(names)))
    found = _tabled(coordinator, question, output, lambda some: corner_table(names, none if some is None else some))
    counts = {noun: sum(len(some) for some in found if some is not None)}
    return _done(start, len(found), counts | {"with_none": sum(some is None or not len(some) for some in found)})


def shadow(coordinator: Coordinator, *, axes: Any = (0, 1), output: str | None = None) -> Summary:
    vectors = planes.two_axes(coordinates := coordinator.form.header.coordinates, axes, "--axes")
    return _points(coordinator, members.shadow((vectors,)), output, list(map(coordinates.name_of, vectors)), "corners")


def vertices(coordinator: Coordinator, *, output: str | None = None) -> Summary:
    return _points(coordinator, members.VERTICES, output, coordinator.form.header.coordinates.shown, "vertices")


def sample(coordinator: Coordinator, n: int, *, output: str | None = None, **settings: Any) -> Summary:
    question = members.sample((whole("n", n, 0), sampling.SampleOptions.of(settings)))
    return _points(coordinator, question, output, coordinator.form.header.coordinates.shown, "points")


def volume(coordinator: Coordinator, *, output: str | None = None, error: float = 0.05, seed: int = 0) -> Summary:
    check_whole_table(output)
    start = time.monotonic()
    error = check_number("error", error, "a number from 1e-6 up", low=1e-6, closed=True)
    table, pieces = members.volumes(coordinator, error, whole("seed", seed, 0), output)
    logs: Array = table["log"]
    write_whole_table(output, family_of(coordinator).keys.written.columns(np.arange(len(logs)), tuple(table)) | table)
    pieces.discard()
    return _done(start, len(logs), {"empty": int(np.isneginf(logs).sum()), "unbounded": int(np.isposinf(logs).sum())})


def _rows(form: Members, names: bool) -> Iterator[Columns]:
    for number in range(len(form.part_bytes())):
        part = form.part(number)
        for member in form.members_in(number):
            own = form.member(member, part)
            every = own.rows(own.numbers_at(np.arange(own.header.n_rows)), [own.part(0)])
            table = row_table(own, own.impossible_row() or every, names)
            yield form.keys.written.columns(np.full(len(table["b"]), member), tuple(table)) | table


def reduce(
    coordinator: Coordinator,
    *,
    output: str | None = None,
    store: str | None = None,
    overwrite: bool = False,
    names: bool = False,
) -> Summary:
    start = time.monotonic()
    root = reduction.destination(store, overwrite)
    reduction.check_beside(coordinator.form, root)
    check_apart(output, [Folder.at(store).url] if store else [])
    if output is not None and not output.lower().endswith((".csv", ".tsv", ".parquet", ".gz")):
        raise InputError(f"-o is {output}, but a family's rows need their keys: give a .csv or .parquet path")
    check_whole_table(output)
    small = members.reduced(coordinator, root, overwrite, pieces := members.NEEDED.pieces(coordinator, store or output))
    assert isinstance(small, Members)
    if output is not None or root is None:
        write_table(output, _rows(small, names))
    pieces.discard()
    counts = {
        "rows": coordinator.form.header.n_rows,
        "kept": small.header.n_rows,
        "empty": len(small.describe()["empty"]),
    }
    return _done(start, len(small.keys.keys), counts)
