"""Building a dense store: copy the rows, find the centre, index the shards in parallel, and commit."""

import math
from collections.abc import Iterator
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
from distmem.cluster.steps import Chain, Step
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
from distmem.forms.dense.shard import MOST_DIMS_FOR_TREE, resident_bytes
from distmem.forms.dense.stored import Manifest, read_frame
from distmem.forms.header import NUMBERS, header_fields
from distmem.forms.options import BuildOptions
from distmem.forms.rows.checking import place_equalities
from distmem.store import record
from distmem.store.attempt import write_store
from distmem.store.contents import Contents, MemoryContents
from distmem.store.opened import Store
from distmem.store.receipts import Done, Receipts, name_of

_LEAST_SHARD_BYTES = 8 << 20  # however little memory is free, so that the shards do not become too many


def _count_shards(n: int, d: int, options: BuildOptions, runner: Runner) -> int:
    """Return the number of shards asked for, or as many as let each be built in memory. Raise if one would not fit."""
    lsh = resolve(options.lsh, n, 1, d)
    total_bytes = resident_bytes(n, d, lsh.tables or 1)
    factor = memory.BUILD_FACTOR
    if d <= MOST_DIMS_FOR_TREE:  # growing a tree takes more copies of the reflections
        factor += 1
    shard_bytes = min(memory.SHARD_BYTES, max(memory.per_thread(runner.workers()) / factor, _LEAST_SHARD_BYTES))
    count = max(1, min(options.shards or math.ceil(total_bytes / shard_bytes), n))
    memory.require(runner, "building a shard", factor * total_bytes / count, "ask for more shards (--shards)")
    return count


def _count_shards_as_before(n: int, d: int, options: BuildOptions, receipts: Receipts, runner: Runner) -> int:
    """Return the number of shards that an interrupted run chose, if they still fit, or else choose one.

    The choice depends on the memory that is free, and the earlier run's shards are of use only if it stays.
    """
    name = name_of("count", n, d, options.shards)
    earlier = receipts.recall(name)
    if earlier is not None:
        with suppress(InputError):
            return _count_shards(n, d, replace(options, shards=int(earlier)), runner)
    count = _count_shards(n, d, options, runner)
    receipts.keep(name, b"%d" % count)
    return count


def _index_shard(
    contents: Contents, number: int, start: int, stop: int, frame_numbers: tuple[float, float], seed: int
) -> Done:
    """Build and write one shard, whose summary is the result's value. `frame_numbers` are the unit and the stretch."""
    A, b, equal = stored.read_rows(contents, start, stop)
    unit, stretch = frame_numbers
    frame, planes = read_frame(contents, unit, stretch)
    arrays, summary = build_shard(OriginalsInMemory(A, b, start), equal, frame, planes, seed)
    is_small = footprint.is_small(contents.length("rows/A"), A.shape[1])
    if not isinstance(contents, MemoryContents) and not is_small:  # its rows may be read one by one
        arrays["checks"] = np.empty(len(b), np.uint32)
        fetch.checksums(A, b, arrays["checks"])

    written = contents.fresh()
    written.write_group(f"shards/{number}")
    for name, array in arrays.items():
        written.write(f"shards/{number}/{name}", array)
    return Done(asdict(summary), written)


def _find_centre_once(
    label: str, contents: Contents, options: BuildOptions, receipts: Receipts, runner: Runner
) -> tuple[dict[str, Any], Contents]:
    """Find the centre, unless an earlier run did. Return the manifest's fields about it, and the frame's files."""
    choice = options.center
    name = name_of("centre", contents.files, choice if isinstance(choice, str) else choice.tolist(), options.seed)
    if receipts.folder is not None:  # runs on other rows or options have nothing more to give
        record.clear_orphans(receipts.folder.parent, unless_it_has=name)
    done = receipts.once(name, partial(find_centre, contents, choice, options.seed, runner))
    about_centre, as_asked = done.value
    if not as_asked:
        raise InputError(
            f"{label}: float64 cannot prove which ball inside the polytope is the largest, so there is no "
            "Chebyshev centre to give. Use --center 'auto', which changes no answer, or give a point"
        )
    return about_centre, done.written


def _run_shards(chains: Iterator[Chain], label: str, contents: Contents, runner: Runner) -> list[dict[str, Any]]:
    """Run the tasks that build the shards, add their files to the contents, and return their summaries."""
    summaries = []
    with Job(f"index {label}", contents.length("rows/A"), "rows", runner.client) as job:

        def watch(done: Done) -> None:
            job.advance(done.value["stop"] - done.value["start"], done.resumed)

        for done in runner.run(chains, watch):
            summaries.append(done.value)
            contents.add(done.written)
    return summaries


def _index_rows(
    source: PolytopeSource | DaskSource, contents: Contents, options: BuildOptions, receipts: Receipts, runner: Runner
) -> Manifest:
    """Index the rows that `contents` has, and return the manifest."""
    n = contents.length("rows/A")
    d = source.n_dims
    seed = options.seed
    equalities = np.union1d(place_equalities(options.equalities, n, source), np.array(source.equalities(), np.int64))
    contents.write("rows/equalities", equalities)
    n_shards = _count_shards_as_before(n, d, options, receipts, runner)

    about_centre, common = _find_centre_once(source.label, contents, options, receipts, runner)
    lsh = resolve(options.lsh, n, n // n_shards, d)
    bits = lsh.bits or 1
    n_tables = lsh.tables or 1
    common.write("common/planes", draw_planes(d, bits, n_tables, seed))
    contents.add(common)

    def chain(number: int, start: int, stop: int) -> Chain:
        needed = stored.of_rows(contents, start, stop)
        needed.add(common)
        arguments = (number, start, stop, (about_centre["unit"], about_centre["stretch"]), seed)
        name = name_of("shard", needed.files, needed.arrays, *arguments)
        work = partial(_index_shard, needed, *arguments)
        return [Step("build-shard", partial(receipts.once, name, work))]

    spans = pairwise(n * k // n_shards for k in range(n_shards + 1))
    chains = (chain(number, start, stop) for number, (start, stop) in enumerate(spans))
    summaries = _run_shards(chains, source.label, contents, runner)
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
    """Raise unless every row is stored, and has its place in one shard."""
    n_rows = manifest["n_facets"]
    paths = ["rows/A", "rows/b"]
    if NUMBERS in contents.arrays:
        paths.append(NUMBERS)
    if any(contents.length(path) != n_rows for path in paths):
        raise record.incomplete(contents, f"it has {contents.length('rows/A'):,} rows of {n_rows:,}")

    reached = 0
    for number, shard in enumerate(manifest["shards"]):
        n_placed = sum(contents.length(f"shards/{number}/{name}") for name in ("rows", "plain", "equal"))
        n_impossible = shard["stop"] - reached - n_placed - shard["n_ignored"]
        if shard["start"] != reached or n_impossible < 0 or (n_impossible > 0) != (shard["impossible"] >= 0):
            problem = f"shard {number} does not hold the rows from {reached:,} to {shard['stop']:,}"
            raise record.incomplete(contents, problem)
        reached = shard["stop"]
    if reached != n_rows:
        raise record.incomplete(contents, f"its shards end at row {reached:,} of {n_rows:,}")


def build(
    source: PolytopeSource | DaskSource, paths: list[str], root: Folder | None, options: BuildOptions, runner: Runner
) -> Store:
    """Build a dense store in the folder `root`, or in memory if that is None, and return it.

    `paths` are the source's files. For an index in memory, `runner` only computes a source's Dask arrays.
    """
    if source.n_rows is not None and root is not None:  # refuse what can be refused before any work
        place_equalities(options.equalities, source.n_rows, source)
        _count_shards(source.n_rows, source.n_dims, options, runner)

    def fill(contents: Contents, receipts: Receipts) -> tuple[dict[str, Any], int]:
        if root is None:
            hold(source, contents, runner)
        else:
            ingest(source, paths, contents, receipts, runner)
        indexing_runner = runner if root else runner_for(HERE)
        manifest = asdict(_index_rows(source, contents, options, receipts, indexing_runner))
        _check_rows(contents, manifest)
        return manifest, stored.format_of(contents)

    store = write_store(root, options.overwrite, fill)
    if store.manifest["shape"] == "empty":
        say("warning: the polytope is empty, so nothing is inside; if that is a surprise, check the rows' signs")
    return store
