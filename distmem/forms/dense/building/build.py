"""A build: copy the rows, find the centre, index the shards in parallel, and commit."""

import math
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._progress import say
from distmem.cluster import memory
from distmem.cluster.job import Job
from distmem.cluster.runner import HERE, Runner, runner_for
from distmem.cluster.steps import Step
from distmem.files.folder import Folder
from distmem.formats.polytopes.dask_arrays import DaskSource
from distmem.formats.sources import PolytopeSource
from distmem.forms.dense import footprint, stored
from distmem.forms.dense.building.centring import find_centre
from distmem.forms.dense.building.ingest import hold, ingest
from distmem.forms.dense.building.shards import build_shard
from distmem.forms.dense.kernels import fetch
from distmem.forms.dense.lsh import draw_planes, resolve
from distmem.forms.dense.originals import OriginalsInMemory
from distmem.forms.dense.shard import resident_bytes
from distmem.forms.dense.stored import Manifest, read_frame
from distmem.forms.header import NUMBERS, header_fields
from distmem.forms.options import BuildOptions
from distmem.forms.rows.checking import place_equalities
from distmem.store import record
from distmem.store.attempt import write_store
from distmem.store.contents import Contents, HeldContents
from distmem.store.opened import Store
from distmem.store.receipts import Done, Receipts, name_of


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


def _index_shard(
    contents: Contents, number: int, start: int, stop: int, frame_numbers: tuple[float, float], seed: int
) -> Done:
    A, b, equal = stored.read_rows(contents, start, stop)
    frame, planes = read_frame(contents, *frame_numbers)
    arrays, summary = build_shard(OriginalsInMemory(A, b, start), equal, frame, planes, seed)
    if not isinstance(contents, HeldContents) and not footprint.is_small(contents.length("rows/A"), A.shape[1]):
        fetch.checksums(A, b, arrays.setdefault("checks", np.empty(len(b), np.uint32)))
    written = contents.fresh()
    written.write_group(f"shards/{number}")
    for name, array in arrays.items():
        written.write(f"shards/{number}/{name}", array)
    return Done(asdict(summary), written)


def _fill(
    source: PolytopeSource | DaskSource, contents: Contents, options: BuildOptions, receipts: Receipts, runner: Runner
) -> Manifest:
    """Index the rows that `contents` has."""
    n = contents.length("rows/A")
    d = source.n_dims
    seed = options.seed
    equalities = np.union1d(place_equalities(options.equalities, n, source), np.array(source.equalities(), np.int64))
    contents.write("rows/equalities", equalities)
    n_shards = _count_shards_as_before(n, d, options, receipts, runner)

    choice = options.center
    name = name_of("centre", contents.files, choice if isinstance(choice, str) else choice.tolist(), seed)
    if receipts.folder is not None:  # runs on other rows or options have nothing more to give
        record.clear_orphans(receipts.folder.parent, unless_it_has=name)
    (about_centre, proved), common, _ = receipts.once(name, partial(find_centre, contents, choice, seed, runner))
    if not proved:
        raise InputError(
            f"{source.label}: float64 cannot prove which ball inside the polytope is the largest, so there is no "
            'Chebyshev centre to give. Use center="auto" (--center auto), which changes no answer, or give a point'
        )
    lsh = resolve(options.lsh, n, n // n_shards, d)
    bits = lsh.bits or 1
    n_tables = lsh.tables or 1
    common.write("common/planes", draw_planes(d, bits, n_tables, seed))
    contents.add(common)

    def chain(number: int, span: tuple[int, int]) -> list[Step]:
        needs = stored.of_rows(contents, *span)
        arguments = (number, *span, (about_centre["unit"], about_centre["stretch"]))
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
            summaries.append(done.value)
            contents.add(done.written)
    return Manifest(
        n_facets=n,
        n_equalities=len(equalities),
        **header_fields(source.coordinates),
        few_names={str(number): name for number, name in source.few_names.items()},
        n_numbers=n if source.numbering is None else source.numbering.total,
        seed=seed,
        chosen=options.chosen,
        bits=bits,
        tables=n_tables,
        probes=lsh.probes,
        shards=summaries,
        **about_centre,
    )


def _check_rows(contents: Contents, manifest: dict[str, Any]) -> None:
    """Every row must be stored, and have its place in one shard."""
    n_rows = manifest["n_facets"]
    reached = 0
    problems = []
    if any(contents.length(path) != n_rows for path in {"rows/A", "rows/b", *({NUMBERS} & set(contents.arrays))}):
        problems.append(f"it has {contents.length('rows/A'):,} rows of {n_rows:,}")
    for number, shard in enumerate(manifest["shards"]):
        placed = sum(contents.length(f"shards/{number}/{name}") for name in ("rows", "plain", "equal"))
        left = shard["stop"] - reached - placed - shard["n_ignored"]  # rows that no point satisfies
        if shard["start"] != reached or left < 0 or (left > 0) != (shard["impossible"] >= 0):
            problems.append(f"shard {number} does not hold the rows from {reached:,} to {shard['stop']:,}")
        reached = shard["stop"]
    if reached != n_rows:
        problems.append(f"its shards end at row {reached:,} of {n_rows:,}")
    if problems:
        raise record.incomplete(contents, problems[0])


def build(
    source: PolytopeSource | DaskSource, paths: list[str], root: Folder | None, options: BuildOptions, runner: Runner
) -> Store:
    """For an index in memory, `runner` only computes a source's Dask arrays."""
    if source.n_rows is not None and root is not None:  # refuse what can be refused before any work
        place_equalities(options.equalities, source.n_rows, source)
        _count_shards(source.n_rows, source.n_dims, options, runner)

    def fill(contents: Contents, receipts: Receipts) -> tuple[dict[str, Any], int]:
        if root is None:
            hold(source, contents, runner)
        else:
            ingest(source, paths, contents, receipts, runner)
        manifest = asdict(_fill(source, contents, options, receipts, runner if root else runner_for(HERE)))
        _check_rows(contents, manifest)
        return manifest, stored.format_of(contents)

    store = write_store(root, options.overwrite, fill)
    if store.manifest["shape"] == "empty":
        say("warning: the polytope is empty, so nothing is inside; if that is a surprise, check the rows' signs")
    return store
