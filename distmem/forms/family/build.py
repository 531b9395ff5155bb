"""A family's build: a sort that spills to the store. So rows may come in any order, and memory stays small.

First `runs.py` writes the rows as they come. Then the members are told apart and dealt into parts, here. Last,
`packing.py` collects each part's rows from the runs.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError, NotFiniteError, abridged
from distmem._progress import say
from distmem._types import Array
from distmem.cluster.job import Job
from distmem.cluster.runner import HERE, Runner, runner_for
from distmem.cluster.steps import Step
from distmem.files.folder import Folder
from distmem.formats.names import plural
from distmem.formats.polytopes.arrays import check_size
from distmem.formats.polytopes.edits import Added, Dropped
from distmem.formats.polytopes.new_bounds import NewBounds
from distmem.formats.tables import keys as keying
from distmem.forms.family.absent import absent_columns, fixing_rows
from distmem.forms.family.bounds import Replaced, find_singles, refuse_absent, replaced
from distmem.forms.family.clock_change import refuse_doubled_hour
from distmem.forms.family.packing import Packing, PartPlan
from distmem.forms.family.part import as_json
from distmem.forms.family.runs import (
    RunSummary,
    gathered,
    key_order,
    read_all_names,
    read_numbers,
    write_run,
    write_runs,
)
from distmem.forms.family.source import KeyedSource
from distmem.forms.header import header_fields
from distmem.forms.options import BuildOptions
from distmem.forms.rows.checking import described
from distmem.store.attempt import write_store
from distmem.store.contents import Contents
from distmem.store.opened import Store
from distmem.store.receipts import Done, Receipts, name_of
from distmem.store.record import OTHER_FORMS

# A part is the unit of loading and of work. Larger ones mean fewer files and tasks, but coarser shares for the workers.
_PART_BYTES = 32 << 20
_MOST_MEMBERS = 128  # in a part
_LEAST_PARTS = 8  # so that the members of a small family are shared among the workers too
_TINY_BYTES = 1 << 20  # a family of no more gets half as many, since its parts' files cost as much as their work
_EXTRA_ROW_VALUES = 4  # an allowance for what a row has besides A, in values of 8 bytes
_KEYS_APART = 4  # the first format with a time zone, and with keys that differ only in their spelling


class _Spans(NamedTuple):
    """The ranges of rows that the runs consist of. Each is all that one run has of one key."""

    member: Array
    run: Array
    start: Array
    stop: Array


def _source_column(column: int | None, source: KeyedSource) -> int | None:
    """Return a coordinate's place among the source's columns, where the slack has one too."""
    return None if column is None else column + sum(slack.place <= column for slack in source.coordinates.slacks)


def _written_runs(source: KeyedSource, blank: Contents, receipts: Receipts, runner: Runner, job: Job) -> list[Done]:
    """Write all runs, on the workers if they can read the source, and return what each gave."""

    def advance(finished: list[Done]) -> None:
        for done in finished:
            job.advance(sum(done.value["counts"]), done.resumed)

    if source.is_ranged:
        chains = (
            [Step("write-runs", partial(write_runs, blank, receipts, source.label, number, piece))]
            for number, piece in enumerate(source.pieces)
        )
        return [done for finished in runner.run(chains, advance) for done in finished]

    written = []
    for number, blocks in enumerate(gathered(block for piece in source.pieces for block in piece())):
        done = write_run(blank, receipts, source.label, f"runs/{number}", blocks)
        advance([done])
        written.append(done)
    return written


def _copy_rows(source: KeyedSource, contents: Contents, receipts: Receipts, runner: Runner) -> list[RunSummary]:
    """Copy the source's rows into runs in the store, and return the runs' summaries."""
    with Job(f"copy rows of {source.label}", source.n_rows, "rows", runner.client) as job:
        try:
            written = _written_runs(source, contents.fresh(), receipts, runner, job)
        except NotFiniteError as error:
            if source.locate is None:
                raise described(error, source.label, error.row, source.coordinates.names) from None
            where = source.locate(error.row, _source_column(error.column, source))
            raise InputError(f"{where}: the value is {error.value}; correct the row or remove it") from None
    for done in written:
        contents.add(done.written)
    return [done.value for done in written]


def _with_numbers(keys: list[keying.Key], are_text: list[bool]) -> list[keying.Key]:
    """Return the keys with numbers in place of the text, in those of a text file's columns that hold only numbers."""
    columns = zip(*keys, strict=True)
    typed = [keying.as_numbers(cells) if is_text else cells for cells, is_text in zip(columns, are_text, strict=True)]
    return list(zip(*typed, strict=True))


def _members(source: KeyedSource, runs: list[RunSummary]) -> tuple[list[keying.Key], list[Array]]:
    """Return the members' keys, by first appearance; and for each run, the member of each of its keys."""
    keys_by_run = [list(map(keying.from_json, run["keys"])) for run in runs]
    first_rows = dict.fromkeys(source.keys, -1)
    for run, run_keys in zip(runs, keys_by_run, strict=True):
        for key, first in zip(run_keys, run["firsts"], strict=True):
            first_rows[key] = min(first, first_rows.get(key, first))
    if not first_rows:
        raise InputError(f"{source.label} has no rows, so the family would have no member")

    spellings = sorted(first_rows, key=first_rows.__getitem__)
    if source.keys:  # those of an earlier family are told apart already
        keys = spellings
        members = np.arange(len(keys))
    else:
        first_spellings, members, _ = keying.group_keys(source.key_names, spellings, source.calendar)
        keys = _with_numbers([spellings[k] for k in first_spellings], runs[0]["are_text"])
    member_of = dict(zip(spellings, members.tolist(), strict=True))
    return keys, [np.array([member_of[key] for key in run_keys]) for run_keys in keys_by_run]


def _spans(runs: list[RunSummary], members: list[Array]) -> _Spans:
    """Return the spans of all runs. `members` has, for each run, the member of each of its keys."""
    tables = [np.empty((0, 4), np.int64)]
    for number, (run, member_of) in enumerate(zip(runs, members, strict=True)):
        stops = np.cumsum(run["counts"])
        tables.append(np.column_stack([member_of, np.full(len(member_of), number), stops - run["counts"], stops]))
    return _Spans._make(np.concatenate(tables).T)


def _added_rows(source: KeyedSource, bounds: Replaced, add: Any, absent: Array) -> tuple[Added, list[list[int]]]:
    """Return all rows that follow the source's, and for each member the places of those that it gets.

    Every member gets the source's own added rows, its new `bounds`, and the rows of `add`. The last rows each hold a
    coordinate at 0, for the members that `absent` lists.
    """
    first_bound = len(source.added.b)
    rows = source.added.then(bounds.added).then(Added.of(add, source.coordinates))
    shared = [*range(first_bound), *range(first_bound + len(bounds.added.b), len(rows.b))]
    added_to = [shared + [first_bound + place for place in places] for places in bounds.added_to]
    columns, column_places = np.unique(absent[:, 1], return_inverse=True)
    for member, place in zip(absent[:, 0], column_places.tolist(), strict=True):
        added_to[member].append(len(rows.b) + place)
    return rows.then(fixing_rows(columns, source.coordinates)), added_to


def _dropped_numbers(drop: Any, source: KeyedSource, contents: Contents, runs: list[RunSummary]) -> Array:
    """Return the numbers of the rows that `drop` gives by number or by name."""
    dropped = Dropped(drop)
    if dropped.keys:
        for run in runs:
            dropped.look_at(read_numbers(contents, run["group"]), read_all_names(contents, run["group"]))
    dropped.look_at(np.array(list(source.few_names), np.int64), source.few_names.values())
    return dropped.numbers()


def _parts(keys: list[keying.Key], n_rows: Array, n_dims: int) -> Iterator[list[int]]:
    """Yield the members of each part. They go by the order of their keys, so they lie together in every run."""
    sizes = n_rows * 8 * (n_dims + _EXTRA_ROW_VALUES)
    least_parts = _LEAST_PARTS if sizes.sum() > _TINY_BYTES else _LEAST_PARTS // 2
    full_size = min(_PART_BYTES, sizes.sum() / least_parts)
    part: list[int] = []
    size = 0.0
    for member in sorted(range(len(keys)), key=lambda k: key_order(keys[k])):
        part.append(member)
        size += sizes[member]
        if size >= full_size or len(part) == _MOST_MEMBERS:
            yield part
            part = []
            size = 0.0
    if part:
        yield part


def _plans(
    parts: list[list[int]], spans: _Spans, runs: list[RunSummary], added_to: list[list[int]]
) -> Iterator[PartPlan]:
    """Yield for each part where its members' rows are."""
    places = np.argsort(np.concatenate(parts))[spans.member]  # of each span's member, through all parts
    by_place = np.argsort(places, kind="stable")
    first_places = np.append(0, np.cumsum(list(map(len, parts))))
    first_spans = np.searchsorted(places[by_place], first_places)
    for number, members in enumerate(parts):
        picks = by_place[first_spans[number] : first_spans[number + 1]]
        ranges = np.column_stack([places[picks] - first_places[number], spans.start[picks], spans.stop[picks]])
        run_of = spans.run[picks]
        added = [(place, row) for place, member in enumerate(members) for row in added_to[member]]
        yield PartPlan(
            number=number,
            n_members=len(members),
            spans={runs[run]["group"]: ranges[run_of == run] for run in np.unique(run_of)},
            added=np.array(added, np.int64).reshape(-1, 2),
        )


def _packing_chains(
    packing: Packing, plans: Iterator[PartPlan], contents: Contents, receipts: Receipts
) -> Iterator[list[Step]]:
    """Yield for each part the one step that packs it. A step is sent only the listing of the runs that it reads."""
    files_by_group = defaultdict(list)
    for file in contents.files:
        files_by_group["/".join(file.split("/")[:2])].append(file)
    shared_inputs = (*packing.added, packing.first_added, packing.equalities, packing.dropped)
    settings = [np.asarray(value).tolist() for value in shared_inputs]

    for plan in plans:
        files = [file for group in plan.spans for file in files_by_group[group]]
        inputs = contents.narrowed(files, tuple(f"{group}/" for group in plan.spans))
        ranges = [spans.tolist() for spans in plan.spans.values()]
        receipt = name_of("part", plan.number, plan.n_members, inputs.files, settings, ranges, plan.added.tolist())
        yield [Step("pack-members", partial(receipts.once, receipt, partial(packing.pack, inputs, plan)))]


def _write_members(contents: Contents, keys: list[keying.Key], order: Array, packed_shapes: list[str]) -> None:
    """Write the list of members, and warn of empty ones. `order` has the members as the parts hold them."""
    shapes = np.array(packed_shapes)[np.argsort(order)]
    contents.write("members/keys", as_json(list(map(keying.to_json, keys))))
    contents.write("members/order", order)
    contents.write_text("members/shapes", shapes.tolist())
    empty = [keying.shown(keys[k]) for k in np.flatnonzero(shapes == "empty")]
    if empty:
        say(f"warning: nothing is inside {plural(len(empty), 'member')}: {abridged(empty)}")


def _manifest(
    source: KeyedSource, seed: int, packing: Packing, entries: list[dict[str, Any]], has_names: bool
) -> dict[str, Any]:
    """Return the store's manifest. `entries` has what each part says of itself."""
    added_names = {packing.first_added + k: name for k, name in enumerate(packing.added.names) if name}
    few_names = source.few_names | added_names
    return {
        "form": "family",
        "parts": entries,
        **header_fields(source.coordinates),
        "n_facets": sum(entry["n_rows"] for entry in entries),
        "n_equalities": sum(entry["n_equalities"] for entry in entries),
        "seed": seed,
        "n_numbers": packing.first_added + len(packing.added.b),
        "few_names": {str(number): name for number, name in few_names.items() if number not in packing.dropped},
        "key_names": source.key_names,
        "has_names": has_names,
        **source.calendar._asdict(),
    }


def _format(keys: list[keying.Key], calendar: keying.Calendar) -> int:
    """Return the oldest format of store that reads these keys rightly.

    Those before `_KEYS_APART` know no time zone, and take keys of equal value, such as 1.1 and 1.10, for one.
    """
    values = {tuple(map(keying.canonical, key)) for key in keys}
    return _KEYS_APART if calendar.timezone or len(values) < len(keys) else OTHER_FORMS


def _fill(
    source: KeyedSource, options: BuildOptions, runner: Runner, contents: Contents, receipts: Receipts
) -> tuple[dict[str, Any], int]:
    """Write all the arrays of a family's store, and return its manifest and its format."""
    runs = _copy_rows(source, contents, receipts, runner)
    has_names = any(path.endswith("/names") for path in contents.arrays)
    keys, members = _members(source, runs)
    spans = _spans(runs, members)
    n_rows = np.bincount(spans.member, spans.stop - spans.start, len(keys))
    if not source.keys:
        refuse_doubled_hour(source.key_names, keys, n_rows, source.calendar)

    n_numbers = max([source.n_numbers, *(run["last"] + 1 for run in runs)])
    absent = absent_columns(source, runs, members)
    unknown = options.equalities[(options.equalities < 0) | (options.equalities >= n_numbers)]
    if len(unknown):
        raise InputError(f"equalities names row {unknown[0]}, but {source.label} has {n_numbers} rows, counted from 0")
    dropped = _dropped_numbers(options.drop, source, contents, runs)
    bounds = Replaced(dropped, Added.of(None, source.coordinates), [[]] * len(keys))
    if options.bounds is not None:
        new = NewBounds.of(options.bounds, source.coordinates)
        refuse_absent(new, absent[:, 1], source.coordinates)
        singles = find_singles(source, contents, runs, members, options.equalities)
        bounds = replaced(singles, new, dropped, source.coordinates, len(keys))
    added, added_to = _added_rows(source, bounds, options.add, absent)
    packing = Packing(added=added, first_added=n_numbers, equalities=options.equalities, dropped=bounds.dropped)

    parts = list(_parts(keys, n_rows, source.coordinates.count))
    chains = _packing_chains(packing, _plans(parts, spans, runs, added_to), contents, receipts)
    with Job(f"locate the members of {source.label}", len(keys), "members", runner.client) as job:
        packed = list(runner.run(chains, lambda done: job.advance(len(done.value[1]), done.resumed)))

    contents.remove("runs")
    entries = []
    shapes = []
    for done in packed:
        contents.add(done.written)
        entry, part_shapes = done.value
        entries.append(entry)
        shapes += part_shapes
    _write_members(contents, keys, np.concatenate(parts), shapes)
    return _manifest(source, options.seed, packing, entries, has_names), _format(keys, source.calendar)


def build_family(source: KeyedSource, root: Folder | None, options: BuildOptions, runner: Runner) -> Store:
    """Build a family's store in the folder `root`, or in memory if that is None, and return it opened."""
    options.refuse("a family", "center", "shards", "lsh")
    check_size(source.n_rows, source.coordinates.count, source.label)
    Added.of(options.add, source.coordinates)  # refuse what can be refused before any work
    NewBounds.of(options.bounds, source.coordinates)
    return write_store(root, options.overwrite, partial(_fill, source, options, runner if root else runner_for(HERE)))
