"""A family's build: a sort that spills to the store. So rows may come in any order, and memory stays small."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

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
from distmem.formats.tables import keys as keying
from distmem.forms.family import runs
from distmem.forms.family.absent import absent_columns, fixing_rows
from distmem.forms.family.clock_change import refuse_doubled_hour
from distmem.forms.family.packing import Packing
from distmem.forms.family.part import as_json
from distmem.forms.family.source import KeyedSource
from distmem.forms.header import header_fields
from distmem.forms.options import BuildOptions
from distmem.store.attempt import write_store
from distmem.store.contents import Contents
from distmem.store.opened import Store
from distmem.store.receipts import Done, Receipts, name_of
from distmem.store.record import OTHER_FORMS

_PART_BYTES = 32 << 20
_MOST_MEMBERS = 128
_KEYS_APART = 4  # the first format with a time zone, and with keys that differ only in their spelling
_LEAST_PARTS = 8  # so that the members of a small family are shared among the workers too


def _in_source(column: int | None, source: KeyedSource) -> int | None:
    """A coordinate's place among the source's columns, where the slack has one too."""
    return None if column is None else column + sum(slack.place <= column for slack in source.coordinates.slacks)


def _write_runs(source: KeyedSource, contents: Contents, receipts: Receipts, runner: Runner) -> list[dict[str, Any]]:
    blank = contents.fresh()
    found = list[Done]()
    with Job(f"copy rows of {source.label}", source.n_rows, "rows", runner.client) as job:

        def watch(some: list[Done]) -> None:
            for done in some:
                job.advance(sum(done.value["counts"]), done.resumed)

        try:
            if source.is_ranged:
                tasks = (
                    partial(runs.write_runs, blank, receipts, source.label, *each) for each in enumerate(source.pieces)
                )
                found = [
                    done for some in runner.run(([Step("write-runs", task)] for task in tasks), watch) for done in some
                ]
            else:  # the rows are in this process, so it writes them
                for number, blocks in enumerate(runs.gathered(block for piece in source.pieces for block in piece())):
                    found.append(runs.write_run(blank, receipts, source.label, f"runs/{number}", blocks))
                    watch(found[-1:])
        except NotFiniteError as error:
            if source.locate is None:
                raise
            where = source.locate(error.row, _in_source(error.column, source))
            raise InputError(f"{where}: the value is {error.value}; correct the row or remove it") from None
    for done in found:
        contents.add(done.written)
    return [done.value for done in found]


def _members(source: KeyedSource, facts: list[dict[str, Any]]) -> tuple[list[keying.Key], list[Array]]:
    """Their keys, by first appearance; and for each run, the member of each of its keys."""
    own_keys = [list(map(keying.from_json, run["keys"])) for run in facts]
    firsts = dict.fromkeys(source.keys, -1)
    for run, own in zip(facts, own_keys, strict=True):
        for key, first in zip(own, run["firsts"], strict=True):
            firsts[key] = min(first, firsts.get(key, first))
    if not firsts:
        raise InputError(f"{source.label} has no rows, so the family would have no member")
    spelled = sorted(firsts, key=firsts.__getitem__)
    keys = spelled
    members = np.arange(len(keys))
    if not source.keys:  # those of an earlier family are told apart already
        leaders, members, _ = keying.group(source.key_names, spelled, source.calendar)
        columns = zip(zip(*(spelled[k] for k in leaders), strict=True), facts[0]["are_text"], strict=True)
        keys = list(zip(*(keying.as_numbers(cells) if is_text else cells for cells, is_text in columns), strict=True))
    member_of = dict(zip(spelled, members.tolist(), strict=True))
    return keys, [np.array([member_of[key] for key in own]) for own in own_keys]


def _spans(facts: list[dict[str, Any]], members: list[Array]) -> Array:
    """For each range of a run's rows: its member, its run, its start and its stop."""
    spans = [np.empty((0, 4), np.int64)]
    for number, (run, own) in enumerate(zip(facts, members, strict=True)):
        stops = np.cumsum(run["counts"])
        spans.append(np.column_stack([own, np.full(len(own), number), stops - run["counts"], stops]))
    return np.concatenate(spans)


def _format(keys: list[keying.Key], calendar: keying.Calendar) -> int:
    """Earlier releases know no time zone, and take keys of equal value, such as 1.1 and 1.10, for one."""
    values = {tuple(map(keying.canonical, key)) for key in keys}
    return _KEYS_APART if calendar.timezone or len(values) < len(keys) else OTHER_FORMS


def _parts(keys: list[keying.Key], n_rows: Array, n_dims: int) -> Iterator[list[int]]:
    """Members that lie together in every run."""
    sizes = n_rows * 8 * (n_dims + 4)
    most = min(_PART_BYTES, sizes.sum() / _LEAST_PARTS)
    part = list[int]()
    size = 0.0
    for member in sorted(range(len(keys)), key=lambda k: runs.key_order(keys[k])):
        part = [*part, member]
        size = size + sizes[member]
        if size >= most or len(part) == _MOST_MEMBERS:
            yield part
            part = []
            size = 0.0
    yield from [part] * bool(part)


def _dropped(drop: Any, source: KeyedSource, contents: Contents, facts: list[dict[str, Any]]) -> Array:
    dropped = Dropped(drop)
    for run in facts if dropped.keys else ():
        numbers = contents.read(f"{run['group']}/numbers") // 2
        names = None
        if dropped.names and f"{run['group']}/names" in contents.arrays:
            names = runs.read_names(contents, run["group"], 0, len(numbers), np.arange(len(numbers))).texts()
        dropped.look_at(numbers, names)
    dropped.look_at(np.array(list(source.few_names), np.int64), source.few_names.values())
    return dropped.numbers()


def _fill(
    source: KeyedSource, options: BuildOptions, runner: Runner, contents: Contents, receipts: Receipts
) -> tuple[dict[str, Any], int]:
    facts = _write_runs(source, contents, receipts, runner)
    keys, members = _members(source, facts)
    spans = _spans(facts, members)
    n_rows = np.bincount(spans[:, 0], spans[:, 3] - spans[:, 2], len(keys))
    if not source.keys:
        refuse_doubled_hour(source.key_names, keys, n_rows, source.calendar)
    total = max([source.n_numbers, *(run["last"] + 1 for run in facts)])
    shared = source.added.then(Added.of(options.add, source.coordinates))
    absent = absent_columns(source, facts, members)
    columns, fixed = np.unique(absent[:, 1], return_inverse=True)
    added = shared.then(fixing_rows(columns, source.coordinates))
    added_to = [list(range(len(shared.b))) for _ in keys]
    for member, place in zip(absent[:, 0], fixed.tolist(), strict=True):
        added_to[member].append(len(shared.b) + place)
    if len(wrong := options.equalities[(options.equalities < 0) | (options.equalities >= total)]):
        raise InputError(f"equalities names row {wrong[0]}, but {source.label} has {total} rows, counted from 0")
    packing = Packing(added, total, options.equalities, _dropped(options.drop, source, contents, facts))
    parts = list(_parts(keys, n_rows, source.coordinates.count))
    settings = [np.asarray(each).tolist() for each in (*added, total, options.equalities, packing.dropped)]
    order = np.concatenate(parts)
    files = defaultdict(list)
    for name in contents.files:
        files["/".join(name.split("/")[:2])].append(name)
    places = np.argsort(order)[spans[:, 0]]
    firsts = np.append(0, np.cumsum(list(map(len, parts))))
    by_place = np.argsort(places, kind="stable")
    spans = spans[by_place]
    places = places[by_place]
    ends = np.searchsorted(places, firsts)

    def chain(number: int) -> list[Step]:
        some = np.s_[ends[number] : ends[number + 1]]
        mine = np.column_stack([places[some] - firsts[number], spans[some, 2:]])
        own = {facts[run]["group"]: mine[spans[some, 1] == run] for run in np.unique(spans[some, 1])}
        needs = contents.narrowed([name for group in own for name in files[group]], tuple(f"{group}/" for group in own))
        extra = [(place, row) for place, member in enumerate(parts[number]) for row in added_to[member]]
        ranges = [each.tolist() for each in own.values()]
        name = name_of("part", number, len(parts[number]), needs.files, settings, ranges, extra)
        pack = partial(packing.pack, needs, number, len(parts[number]), own, np.array(extra, np.int64).reshape(-1, 2))
        return [Step("pack-members", partial(receipts.once, name, pack))]

    with Job(f"locate the members of {source.label}", len(keys), "members", runner.client) as job:
        packed = list(
            runner.run(map(chain, range(len(parts))), lambda done: job.advance(len(done.value[1]), done.resumed))
        )
    has_names = any(path.endswith("/names") for path in contents.arrays)
    contents.remove("runs")
    for done in packed:
        contents.add(done.written)
    shapes = np.array([shape for done in packed for shape in done.value[1]])[np.argsort(order)]
    contents.write("members/keys", as_json(list(map(keying.to_json, keys))))
    contents.write("members/order", order)
    contents.write_text("members/shapes", shapes.tolist())
    if empty := [keying.shown(keys[k]) for k in np.flatnonzero(shapes == "empty")]:
        say(f"warning: nothing is inside {plural(len(empty), 'member')}: {abridged(empty)}")
    few = source.few_names | {total + k: name for k, name in enumerate(added.names) if name}
    counts = {
        "n_facets": sum(done.value[0]["n_rows"] for done in packed),
        "n_equalities": sum(done.value[0]["n_equalities"] for done in packed),
    }
    header = header_fields(source.coordinates) | counts | {"seed": options.seed, "n_numbers": total + len(added.b)}
    header["few_names"] = {str(number): name for number, name in few.items() if number not in packing.dropped}
    own = {"key_names": source.key_names, "has_names": has_names} | source.calendar._asdict()
    manifest = {"form": "family", "parts": [done.value[0] for done in packed]} | header | own
    return manifest, _format(keys, source.calendar)


def build_family(source: KeyedSource, root: Folder | None, options: BuildOptions, runner: Runner) -> Store:
    options.refuse("a family", "center", "shards", "lsh")
    check_size(source.n_rows, source.coordinates.count, source.label)
    Added.of(options.add, source.coordinates)  # refuse what can be refused before any work
    return write_store(root, options.overwrite, partial(_fill, source, options, runner if root else runner_for(HERE)))
