"""A hull's build: copy the points into shards, and note each column's range."""

from collections.abc import Callable, Generator
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError, NotFiniteError
from distmem.cluster.job import Job
from distmem.cluster.on_threads import Inline, local_memory
from distmem.cluster.runner import HERE, Runner, runner_for
from distmem.cluster.steps import Step
from distmem.files.folder import Folder
from distmem.files.visibility import VisibleRead
from distmem.formats.polytopes.arrays import check_size
from distmem.formats.polytopes.edits import edited
from distmem.formats.sources import PolytopeSource, SourceBlock
from distmem.forms.header import NUMBERS, header_fields
from distmem.forms.hull.form import EXTENT
from distmem.forms.hull.geometry.extent import Extent
from distmem.forms.hull.source import HullSource
from distmem.forms.hull.units import warn_of_units
from distmem.forms.options import BuildOptions
from distmem.store.attempt import write_store
from distmem.store.chunks import checksum, raw
from distmem.store.contents import Contents
from distmem.store.opened import Store
from distmem.store.receipts import Done, Receipts, name_of
from distmem.store.record import OTHER_FORMS

_SHARD_BYTES = 64 << 20
_LARGEST = 1e140  # whose squares, and their sums, float64 holds


def _put(contents: Contents, number: int, block: SourceBlock) -> Done:
    points = np.ascontiguousarray(block.A)
    written = contents.fresh()
    written.write_group(group := f"points/{number}")
    written.write(f"{group}/values", points)
    if block.names is not None:
        written.write_text(f"{group}/names", block.names)
    facts = points.min(axis=0), points.max(axis=0), points.mean(axis=0)
    return Done([len(points), *(each.tolist() for each in facts)], written)


def _write(contents: Contents, receipts: Receipts, number: int, read: Callable[[], SourceBlock]) -> Done | InputError:
    """An error is raised by the client, so that the first is named."""
    block = read()
    if not -_LARGEST < block.A.min() <= block.A.max() < _LARGEST:
        row, column = np.argwhere(~(np.abs(block.A) < _LARGEST))[0].tolist()
        return NotFiniteError("", "row", row, column, float(block.A[row, column]))
    contents.check_seen()
    work = partial(_put, contents, number, block)
    return (
        receipts.once(name_of("points", number, checksum(raw(block.A)), block.names), work)
        if receipts.folder
        else work()
    )


def _given(block: SourceBlock) -> SourceBlock:
    return block


def _bad_value(source: PolytopeSource, row: int, error: NotFiniteError) -> InputError:
    column = error.column or 0
    name = repr(source.column_names[column]) if source.column_names else column
    place = source.locate(row, column) if source.locate else f"{source.label}, row {row}, column {name}"
    return InputError(
        f"{place}: the value is {error.value}, but must be finite and below 1e140. Correct it, or remove the row"
    )


def _shard_rows(source: PolytopeSource, shards: int | None) -> int:
    most = max(1, _SHARD_BYTES // (8 * source.n_dims))
    n = source.n_rows
    if n is None and shards:
        n = sum(len(block.b) for block in source.blocks(most))
    return -(-n // (shards or -(-n // most))) if n else most


def _copy(
    source: PolytopeSource, paths: list[str], step: int, runner: Runner, contents: Contents, receipts: Receipts
) -> list[Any]:
    n = source.n_rows
    facts = list[Any]()
    with Job(f"copy {source.label}", n, "rows", runner.client) as job:
        if source.read is None or n is None:  # the points are in this process, so it writes them
            runner = Inline()
            reads = (partial(_given, block) for block in source.blocks(step) if len(block.b))
        else:
            read = VisibleRead(source.read, paths)
            reads = (partial(read, start, min(start + step, n)) for start in range(0, n, step))
        write = partial(_write, contents.fresh(), receipts)
        results = runner.run([Step("write-points", partial(write, *each))] for each in enumerate(reads))
        for done in results:
            if isinstance(done, NotFiniteError):
                if isinstance(results, Generator):
                    results.close()  # lets the other writes end before the build is cleared away
                raise _bad_value(source, job.done + done.row, done)
            contents.add(done.written)
            facts.append(done.value)
            job.advance(done.value[0], done.resumed)
    if n not in (None, job.done):
        raise InputError(f"{source.label}: declares {n:,} rows, but {job.done:,} were read. Has it changed?")
    if not facts:
        raise InputError(f"{source.label}: there are no points, but a hull needs at least one")
    return facts


def build_hull(
    given: HullSource, paths: list[str], root: Folder | None, options: BuildOptions, runner: Runner
) -> Store:
    options.refuse("a hull of points", "equalities", "center", "lsh")
    if options.add is not None and len(options.add):
        raise InputError(
            "add gives rows of A x <= b, which a hull of points does not have: build it again with more points"
        )
    check_size(given.rows.n_rows, given.rows.n_dims, given.rows.label)
    source = edited(given.rows, None, options.drop)
    if root is None and 14 * (source.n_rows or 0) * source.n_dims > local_memory():
        raise InputError(f"{source.label}: {source.n_rows:,} points do not fit in this process's memory: give a store")

    def fill(contents: Contents, receipts: Receipts) -> tuple[dict[str, Any], int]:
        step = _shard_rows(source, options.shards)
        facts = _copy(source, paths, step, runner if root else runner_for(HERE), contents, receipts)
        counts, lows, highs, means = map(np.array, zip(*facts, strict=True))
        low = lows.min(axis=0)
        high = highs.max(axis=0)
        n = int(counts.sum())
        extent = Extent(low, high, np.clip(counts / n @ means, low, high))
        contents.write_tuple(EXTENT, extent)
        if source.numbering is not None:
            contents.write(NUMBERS, source.numbering.numbers.astype(np.int64), step)
        if source.inherited is None:
            warn_of_units(extent, source.coordinates)
        sizes = {"n_facets": n, "n_equalities": 0, "n_numbers": source.numbering.total if source.numbering else n}
        header = {"form": "hull", "seed": options.seed, "chosen": options.chosen}
        header |= header_fields(source.coordinates) | sizes
        return header | {"counts": counts.tolist()}, OTHER_FORMS

    return write_store(root, options.overwrite, fill)
