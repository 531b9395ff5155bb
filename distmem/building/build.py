"""A build: copy the rows, find the centre, index the shards in parallel, and commit."""

import math
from dataclasses import asdict, dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.building.ingest import DaskRows, ingest
from distmem.coordinator.row_scans import Overview, RowScans
from distmem.dashboard.progress import Job
from distmem.engine import memory
from distmem.engine.runner import Runner
from distmem.engine.steps import Step
from distmem.files.folder import Folder
from distmem.formats.sources import PolytopeSource
from distmem.geometry import centre
from distmem.geometry.hull import Hull
from distmem.geometry.protocol import Search, merge
from distmem.shard.build import build_shard
from distmem.shard.lsh import LSHSettings, draw_planes, resolve
from distmem.shard.model import Summary, make_rows, resident_bytes
from distmem.shard.reflections import slacks
from distmem.shard.whitening import Frame, fit_frame
from distmem.store import record
from distmem.store.chunks import METADATA, group_metadata, put
from distmem.store.claims import claim
from distmem.store.contents import Contents
from distmem.store.index import STORED_AS, Manifest, read_frame, write_common


@dataclass(frozen=True)
class BuildOptions:
    equalities: Array
    center: str | Array
    shards: int | None
    seed: int
    overwrite: bool
    lsh: LSHSettings | str


def _count_shards(n: int, d: int, options: BuildOptions, runner: Runner) -> int:
    shape = resolve(options.lsh, n, 1, d)
    total = resident_bytes(n, d, shape.tables or 1, 0)
    factor = memory.BUILD_FACTOR + (1 if d <= 32 else 0)
    fitting = min(memory.SHARD_BYTES, max(memory.per_thread(runner.workers()) / factor, 8 << 20))
    count = max(1, min(options.shards or math.ceil(total / fitting), n))
    memory.require(runner, "building a shard", factor * total / count, "ask for more shards (--shards)")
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


def _choose_centre(scans: RowScans, choice: str | Array) -> tuple[centre.Location, Array, Overview]:
    """What P is like, p*, and the rows about p*."""
    start = np.zeros(scans.n_dims) if isinstance(choice, str) else choice
    overview = scans.overview(start)
    plain = not overview.impossible and not len(overview.equalities.b)
    if isinstance(choice, str):
        will_do = plain and centre.well_inside(overview.sample, overview.nearest, start)
    else:
        will_do = plain and centre.strictly_inside(overview.nearest, start)
    if will_do:
        found = centre.Location(start, "full", Hull(overview.equalities), merge(overview.sample, overview.nearest))
    else:
        found = scans.locate(overview, start)
    if isinstance(choice, str) and choice == "chebyshev":
        found = centre.chebyshev(found, scans)
    point = found.point if isinstance(choice, str) else choice
    if point is not start:
        nearest = merge(found.rows, scans.worst_rows(Search(point[None], 1, found.rows.numbers)))
        overview = Overview(overview.sample, merge(nearest, overview.nearest), overview.equalities, overview.impossible)
    return found, point, overview


def _depth(overview: Overview, point: Array) -> float | None:
    slack, off = (rows.b - rows.A @ point for rows in (overview.nearest, overview.equalities))
    depth = float(min(slack.min(initial=np.inf), (-np.abs(off)).min(initial=np.inf))) + 0.0
    return depth if np.isfinite(depth) and not overview.impossible else None


def _fit(overview: Overview, found: centre.Location, point: Array) -> Frame:
    rows = overview.sample
    if found.shape == "flat":  # hidden equalities have a slack of rounding error, and would set the scale
        rows = rows.take(found.hull.reduce(rows, point)[2])
    slack, reflected = slacks(rows.A, rows.b, point)
    with np.errstate(over="ignore"):
        return fit_frame(point, rows.A[reflected] / slack[reflected, None])


def _index_shard(
    contents: Contents, number: int, start: int, stop: int, frame_numbers: tuple[float, float], seed: int
) -> tuple[Summary, Contents]:
    rows = make_rows(contents.read("rows/A", start, stop), contents.read("rows/b", start, stop), start)
    frame, planes = read_frame(contents, *frame_numbers)
    arrays, summary = build_shard(rows, contents.equal_mask(start, stop), frame, planes, seed)
    written = Contents(contents.folder, put(contents.folder, f"shards/{number}/{METADATA}", group_metadata()))
    for name, array in arrays.items():
        written.write(f"shards/{number}/{STORED_AS.get(name, name)}", array)
    return summary, written


def _fill(
    source: PolytopeSource | DaskRows, paths: list[str], contents: Contents, options: BuildOptions, runner: Runner
) -> Manifest:
    n, d = ingest(source, paths, contents, runner), source.n_dims
    equalities = np.union1d(_place_equalities(options.equalities, n, source), np.array(source.equalities(), np.int64))
    contents.write("rows/equalities", equalities)
    n_shards = _count_shards(n, d, options, runner)

    with Job("find the centre", None, "", runner.client):
        found, point, overview = _choose_centre(RowScans(contents, runner, options.seed), options.center)
    frame = _fit(overview, found, point)
    lsh = resolve(options.lsh, n, n // n_shards, d)
    bits, n_tables = lsh.bits or 1, lsh.tables or 1
    common = Contents(contents.folder)
    write_common(common, frame, draw_planes(d, bits, n_tables, options.seed))
    contents.add(common)

    def chain(number: int, span: tuple[int, int]) -> list[Step]:
        needs = contents.of_rows(*span)
        needs.add(common)
        return [
            Step(
                "build-shard",
                partial(_index_shard, needs, number, *span, (frame.unit, frame.stretch), options.seed),
            )
        ]

    spans = pairwise(n * k // n_shards for k in range(n_shards + 1))
    summaries = []
    with Job(f"index {source.label}", n, "rows", runner.client) as job:
        chains = (chain(number, span) for number, span in enumerate(spans))
        for summary, written in runner.run(chains, lambda result: job.advance(result[0].stop - result[0].start)):
            summaries.append(summary)
            contents.add(written)
    for group in {path.partition("/")[0] for path in contents.arrays} - {"rows"} | {"calibrations"}:
        contents.files |= put(contents.folder, f"{group}/{METADATA}", group_metadata())
    return Manifest(
        n_facets=n,
        n_dims=d,
        n_equalities=len(equalities),
        column_names=None if source.column_names is None else list(source.column_names),
        shape=found.shape,
        dimension=found.hull.dimension if found.shape in ("full", "flat") else None,
        depth=_depth(overview, point),
        seed=options.seed,
        bits=bits,
        tables=n_tables,
        probes=lsh.probes,
        unit=frame.unit,
        stretch=frame.stretch,
        shards=summaries,
    )


def build_store(
    source: PolytopeSource | DaskRows, paths: list[str], root: Folder, options: BuildOptions, runner: Runner
) -> record.Record:
    if source.n_rows is not None:  # refuse what can be refused before any work
        _place_equalities(options.equalities, source.n_rows, source)
        _count_shards(source.n_rows, source.n_dims, options, runner)
    existed = root.exists()
    contents = record.begin(root, options.overwrite)
    try:
        with claim(contents.folder):
            manifest: dict[str, Any] = asdict(_fill(source, paths, contents, options, runner))
            contents.folder.remove_partial_files()
            committed = record.commit(root, contents, manifest, options.overwrite)
    except BaseException:
        record.abandon(contents.folder)
        if not existed:
            root.remove_if_empty()
        raise
    record.sweep(root)
    return committed
