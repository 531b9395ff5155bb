"""A build: copy the rows, find the centre, index the shards in parallel, and commit."""

import math
import warnings
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.building.attempt import attempt
from distmem.building.centring import find_centre
from distmem.building.ingest import DaskRows, hold, ingest
from distmem.building.parsed_text import remembering
from distmem.dashboard.progress import Job
from distmem.engine import memory
from distmem.engine.runner import HERE, Runner, runner_for
from distmem.engine.steps import Step
from distmem.files.folder import Folder
from distmem.formats.sources import PolytopeSource
from distmem.kernels import fetch
from distmem.shard.build import build_shard
from distmem.shard.lsh import LSHSettings, draw_planes, resolve
from distmem.shard.model import Summary, resident_bytes
from distmem.shard.rows import HeldRows
from distmem.store import footprint, record
from distmem.store.contents import Contents
from distmem.store.in_memory import HeldContents, MemoryStore
from distmem.store.index import Manifest, Store, read_frame
from distmem.store.receipts import Done, Receipts, name_of


@dataclass(frozen=True)
class BuildOptions:
    equalities: Array = field(default_factory=lambda: np.empty(0, np.int64))
    center: str | Array = "auto"
    shards: int | None = None
    seed: int = 0
    overwrite: bool = False
    lsh: LSHSettings | str = field(default_factory=LSHSettings)


def _count_shards(n: int, d: int, options: BuildOptions, runner: Runner) -> int:
    shape = resolve(options.lsh, n, 1, d)
    total = resident_bytes(n, d, shape.tables or 1, 0)
    factor = memory.BUILD_FACTOR + (1 if d <= 32 else 0)
    fitting = min(memory.SHARD_BYTES, max(memory.per_thread(runner.workers()) / factor, 8 << 20))
    count = max(1, min(options.shards or math.ceil(total / fitting), n))
    memory.require(runner, "building a shard", factor * total / count, "ask for more shards (--shards)")
    return count


def _count_shards_as_before(n: int, d: int, options: BuildOptions, receipts: Receipts, runner: Runner) -> int:
    """The count depends on the memory that is free. An earlier run's shards are of use only if it stays."""
    name = name_of("count", n, d, options.shards)
    if (earlier := receipts.recall(name)) is not None:
        with suppress(InputError):
            return _count_shards(n, d, replace(options, shards=int(earlier)), runner)
    count = _count_shards(n, d, options, runner)
    receipts.keep(name, b"%d" % count)
    return count


def _place_equalities(numbers: Array, n: int, source: PolytopeSource | DaskRows) -> Array:
    """The places of those of these rows that are read."""
    total = n if source.numbering is None else source.numbering.total
    if len(numbers) and not 0 <= numbers.min() <= numbers.max() < total:
        wrong = numbers.min() if numbers.min() < 0 else numbers.max()
        raise InputError(f"equalities names row {wrong}, but {source.label} has {total} rows, counted from 0")
    if source.numbering is None:
        return numbers
    if len(absent := np.setdiff1d(numbers, source.numbering.numbers)):
        raise InputError(f"equalities names row {absent[0]} of {source.label}, which --where leaves out")
    return np.searchsorted(source.numbering.numbers, numbers)


def _index_shard(
    contents: Contents, number: int, start: int, stop: int, frame_numbers: tuple[float, float], seed: int
) -> Done:
    A, b = (contents.read(path, start, stop) for path in ("rows/A", "rows/b"))
    frame, planes = read_frame(contents, *frame_numbers)
    arrays, summary = build_shard(HeldRows(A, b, start), contents.equal_mask(start, stop), frame, planes, seed)
    if not isinstance(contents, HeldContents) and not footprint.is_small(contents.length("rows/A"), A.shape[1]):
        fetch.checksums(A, b, arrays.setdefault("checks", np.empty(len(b), np.uint32)))
    written = contents.fresh()
    written.write_group(f"shards/{number}")
    for name, array in arrays.items():
        written.write(f"shards/{number}/{name}", array)
    return Done(asdict(summary), written)


def _fill(
    source: PolytopeSource | DaskRows, contents: Contents, options: BuildOptions, receipts: Receipts, runner: Runner
) -> Manifest:
    """Index the rows that `contents` has."""
    n, d, seed = contents.length("rows/A"), source.n_dims, options.seed
    equalities = np.union1d(_place_equalities(options.equalities, n, source), np.array(source.equalities(), np.int64))
    contents.write("rows/equalities", equalities)
    n_shards = _count_shards_as_before(n, d, options, receipts, runner)

    choice = options.center
    name = name_of("centre", contents.files, choice if isinstance(choice, str) else choice.tolist(), seed)
    if receipts.folder is not None:  # runs on other rows or options have nothing more to give
        record.clear_orphans(receipts.folder.parent, unless_it_has=name)
    (about_centre, proved), common, _ = receipts.once(name, partial(find_centre, contents, choice, seed, runner))
    if not proved:
        warnings.warn("float64 could not prove the largest ball, so the automatic centre is used", stacklevel=5)
    lsh = resolve(options.lsh, n, n // n_shards, d)
    bits, n_tables = lsh.bits or 1, lsh.tables or 1
    common.write("common/planes", draw_planes(d, bits, n_tables, seed))
    contents.add(common)

    def chain(number: int, span: tuple[int, int]) -> list[Step]:
        needs, arguments = contents.of_rows(*span), (number, *span, (about_centre["unit"], about_centre["stretch"]))
        needs.add(common)
        work = partial(_index_shard, needs, *arguments, seed)
        return [
            Step(
                "build-shard",
                partial(receipts.once, name_of("shard", needs.files, needs.arrays, *arguments, seed), work),
            )
        ]

    spans = pairwise(n * k // n_shards for k in range(n_shards + 1))
    summaries = []
    with Job(f"index {source.label}", n, "rows", runner.client) as job:
        chains = (chain(number, span) for number, span in enumerate(spans))
        for done in runner.run(
            chains, lambda done: job.advance(done.value["stop"] - done.value["start"], done.resumed)
        ):
            summaries.append(Summary(**done.value))
            contents.add(done.written)
    for group in {path.partition("/")[0] for path in contents.arrays} - {"rows"} | {"calibrations"}:
        contents.write_group(group)
    return Manifest(
        n_facets=n,
        n_dims=d,
        n_equalities=len(equalities),
        column_names=None if source.column_names is None else list(source.column_names),
        slack=list(source.slack or ()) if source.slack_is_known else None,
        seed=seed,
        bits=bits,
        tables=n_tables,
        probes=lsh.probes,
        shards=summaries,
        **about_centre,
    )


def build_store(
    source: PolytopeSource | DaskRows, paths: list[str], root: Folder, options: BuildOptions, runner: Runner
) -> record.Record:
    if source.n_rows is not None:  # refuse what can be refused before any work
        _place_equalities(options.equalities, source.n_rows, source)
        _count_shards(source.n_rows, source.n_dims, options, runner)
    with attempt(root, options.overwrite) as (contents, receipts):
        with remembering(receipts):
            ingest(source, paths, contents, receipts, runner)
        manifest: dict[str, Any] = asdict(_fill(source, contents, options, receipts, runner))
        contents.folder.remove_partial_files()
        return record.commit(root, contents, manifest, options.overwrite)


def build_in_memory(source: PolytopeSource | DaskRows, options: BuildOptions, runner: Runner) -> MemoryStore:
    """`runner` computes a source's Dask arrays. All else happens in this process."""
    contents = HeldContents()
    hold(source, contents, runner)
    return MemoryStore(contents, _fill(source, contents, options, Receipts(), runner_for(HERE)))


def build_index(
    source: PolytopeSource | DaskRows, paths: list[str], root: Folder | None, options: BuildOptions, runner: Runner
) -> Store:
    if root is None:
        return build_in_memory(source, options, runner)
    return Store(build_store(source, paths, root, options, runner))
