"""A hull's build: copy the points into shards, and note each column's range."""

import math
from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError, NotFiniteError
from distmem.cluster.job import Job
from distmem.cluster.on_threads import Inline, local_memory
from distmem.cluster.runner import HERE, Runner, runner_for
from distmem.cluster.steps import Step
from distmem.files.folder import Folder
from distmem.files.visibility import VisibleRead
from distmem.formats.polytopes.arrays import check_size
from distmem.formats.sources import PointBlock
from distmem.forms.header import NUMBERS, header_fields
from distmem.forms.hull.form import EXTENT
from distmem.forms.hull.geometry.extent import Extent
from distmem.forms.hull.points import HullSource
from distmem.forms.hull.units import warn_of_units
from distmem.forms.options import BuildOptions
from distmem.store.attempt import write_store
from distmem.store.chunks import checksum, raw
from distmem.store.contents import Contents
from distmem.store.opened import Store
from distmem.store.receipts import Done, Receipts, name_of
from distmem.store.record import OTHER_FORMS

_SHARD_BYTES = 64 << 20  # by default. Larger shards make fewer tasks, each of which needs more memory
_STORED_VALUE_BYTES = 8  # a float64
_IN_MEMORY_VALUE_BYTES = 14  # allowed for a value of a hull with no store: its float64, and room for working copies
_LARGEST_VALUE = 1e140  # float64 holds the squares of smaller values, and their sums

_ReadShard = Callable[[], PointBlock]


class _ShardSummary(NamedTuple):
    """A shard's number of points, and each column's least, greatest and mean value. A receipt keeps it as a list."""

    n_points: int
    low: list[float]
    high: list[float]
    mean: list[float]


def build_hull(
    given: HullSource, paths: list[str], root: Folder | None, options: BuildOptions, runner: Runner
) -> Store:
    """Write the store of a hull whose points were opened from these paths. With no `root`, it is kept in memory."""
    options.refuse("a hull of points", "equalities", "center", "lsh")
    refuse_bounds(options)
    if options.adds_rows:
        raise InputError(
            "add gives rows of A x <= b, which points do not have: build the hull first, and then add them with edit"
        )
    check_size(given.n_points, given.n_dims, given.label)
    source = given.without(options.drop)
    if root is None:
        _check_fits_in_memory(source)
        runner = runner_for(HERE)

    def fill(contents: Contents, receipts: Receipts) -> tuple[dict[str, Any], int]:
        shard_points = _points_per_shard(source, options.shards)
        shards = _copy_points(source, paths, shard_points, runner, contents, receipts)
        extent = _extent_of(shards)
        contents.write_tuple(EXTENT, extent)
        if source.numbering is not None:
            contents.write(NUMBERS, source.numbering.numbers.astype(np.int64), shard_points)
        if not source.is_from_store:
            warn_of_units(extent, source.coordinates)
        return _manifest(source, options, shards), OTHER_FORMS

    return write_store(root, options.overwrite, fill)


def refuse_bounds(options: BuildOptions) -> None:
    """Stop if `bounds` is given. A facet that lies along an axis is no bound that the user stated."""
    if options.bounds is not None:
        raise InputError(
            "a hull of points has no bounds of its own to replace: to cut it, edit the built hull with "
            "--add 'x <= 1' or the like"
        )


def _check_fits_in_memory(source: HullSource) -> None:
    if _IN_MEMORY_VALUE_BYTES * (source.n_points or 0) * source.n_dims > local_memory():
        raise InputError(
            f"{source.label}: {source.n_points:,} points do not fit in this process's memory: give a store"
        )


def _points_per_shard(source: HullSource, n_shards: int | None) -> int:
    """The number of points in each shard but the last. Where the total is known, the shards are about equal."""
    default_points = max(1, _SHARD_BYTES // (_STORED_VALUE_BYTES * source.n_dims))
    n_points = source.n_points
    if n_points is None and n_shards:
        n_points = sum(len(block.values) for block in source.blocks(default_points))
    if not n_points:
        return default_points
    n_shards = n_shards or math.ceil(n_points / default_points)
    return math.ceil(n_points / n_shards)


def _copy_points(
    source: HullSource, paths: list[str], shard_points: int, runner: Runner, contents: Contents, receipts: Receipts
) -> list[_ShardSummary]:
    """Write all the shards, add them to `contents`, and return their summaries in order."""
    n_points = source.n_points
    shards = []
    with Job(f"copy {source.label}", n_points, "rows", runner.client) as job:
        if source.read is None or n_points is None:  # the points are in this process, so it writes them
            runner = Inline()
            reads = _streamed_reads(source, shard_points)
        else:
            reads = _ranged_reads(VisibleRead(source.read, paths), n_points, shard_points)
        copy_shard = partial(_copy_shard, contents.fresh(), receipts)
        tasks = ([Step("write-points", partial(copy_shard, number, read))] for number, read in enumerate(reads))

        results = runner.run(tasks)
        for result in results:
            if isinstance(result, NotFiniteError):
                if isinstance(results, Generator):
                    results.close()  # lets the other writes end before the build is cleared away
                raise _bad_value(source, job.done + result.row, result)
            shard = _ShardSummary._make(result.value)
            contents.add(result.written)
            shards.append(shard)
            job.advance(shard.n_points, result.resumed)

    if n_points not in (None, job.done):
        raise InputError(f"{source.label}: declares {n_points:,} rows, but {job.done:,} were read. Has it changed?")
    if not shards:
        raise InputError(f"{source.label}: there are no points, but a hull needs at least one")
    return shards


def _streamed_reads(source: HullSource, shard_points: int) -> Iterator[_ReadShard]:
    """Read each shard in this process, and yield a function that only hands it over."""
    for block in source.blocks(shard_points):
        if len(block.values):
            yield partial(PointBlock, block.values, block.ids)


def _ranged_reads(read: VisibleRead, n_points: int, shard_points: int) -> Iterator[_ReadShard]:
    """Yield for each shard a function with which a worker can read it."""
    for start in range(0, n_points, shard_points):
        yield partial(read, start, min(start + shard_points, n_points))


def _copy_shard(contents: Contents, receipts: Receipts, number: int, read: _ReadShard) -> Done | NotFiniteError:
    """Read a shard's points, check them, and write them unless an earlier build has.

    The error for a bad value is returned, not raised, so that the client can name the first of all the shards'.
    """
    block = read()
    points = block.values
    if not -_LARGEST_VALUE < points.min() <= points.max() < _LARGEST_VALUE:
        is_good = np.abs(points) < _LARGEST_VALUE  # NaN is not
        row, column = np.argwhere(~is_good)[0].tolist()
        return NotFiniteError("", what="row", row=row, column=column, value=float(points[row, column]))

    contents.check_seen()
    write = partial(write_shard, contents, number, block)
    if not receipts.folder:  # a build in memory cannot be resumed, so it is spared the checksum
        return write()
    return receipts.once(name_of("points", number, checksum(raw(points)), block.ids), write)


def write_shard(contents: Contents, number: int, block: PointBlock) -> Done:
    """Write the points and names of the shard with this number. The result's value is the shard's summary."""
    points = np.ascontiguousarray(block.values)
    group = f"points/{number}"
    written = contents.fresh()
    written.write_group(group)
    written.write(f"{group}/values", points)
    if block.ids is not None:
        written.write_text(f"{group}/names", block.ids)

    summary = _ShardSummary(
        n_points=len(points),
        low=points.min(axis=0).tolist(),
        high=points.max(axis=0).tolist(),
        mean=points.mean(axis=0).tolist(),
    )
    return Done(list(summary), written)


def _bad_value(source: HullSource, row: int, error: NotFiniteError) -> InputError:
    """Make the error that tells the user where a bad value is. `row` is its point's place in the whole source."""
    column = error.column or 0
    if source.locate:
        place = source.locate(row, column)
    else:
        names = source.coordinates.names
        column_name = repr(names[column]) if names else column
        place = f"{source.label}, row {row}, column {column_name}"
    return InputError(
        f"{place}: the value is {error.value}, but must be finite and below 1e140. Correct it, or remove the row"
    )


def _extent_of(shards: list[_ShardSummary]) -> Extent:
    """Combine the shards' summaries into each column's range and mean."""
    counts = np.array([shard.n_points for shard in shards])
    low = np.min([shard.low for shard in shards], axis=0)
    high = np.max([shard.high for shard in shards], axis=0)
    shares = counts / int(counts.sum())
    mean = shares @ np.array([shard.mean for shard in shards])
    return Extent(low, high, np.clip(mean, low, high))  # rounding can put a mean outside its range


def _manifest(source: HullSource, options: BuildOptions, shards: list[_ShardSummary]) -> dict[str, Any]:
    """The fields that describe the hull in its store. `n_facets` is every form's key for its rows: here, the points."""
    counts = [shard.n_points for shard in shards]
    n_points = sum(counts)
    return {
        "form": "hull",
        "seed": options.seed,
        "chosen": options.chosen,
        **header_fields(source.coordinates),
        "n_facets": n_points,
        "n_equalities": 0,
        "n_numbers": source.numbering.total if source.numbering else n_points,
        "counts": counts,
    }
