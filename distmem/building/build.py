"""A build: copy the rows, find the centre, index the shards in parallel, and commit."""

import math
import warnings
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.building.ingest import DaskRows, hold, ingest
from distmem.coordinator.row_passes import Overview, StorePasses
from distmem.dashboard.progress import Job
from distmem.engine import memory
from distmem.engine.runner import HERE, Runner, runner_for
from distmem.engine.steps import Step
from distmem.files.folder import Folder
from distmem.formats.sources import PolytopeSource
from distmem.geometry import centre
from distmem.geometry.before_index import chebyshev
from distmem.geometry.flat import Flat
from distmem.geometry.location import Location
from distmem.geometry.protocol import depths, merge
from distmem.kernels import fetch
from distmem.shard.build import build_shard
from distmem.shard.lsh import LSHSettings, draw_planes, resolve
from distmem.shard.model import Summary, resident_bytes
from distmem.shard.reflections import slacks
from distmem.shard.rows import HeldRows
from distmem.shard.whitening import Frame, fit_frame
from distmem.store import footprint, record
from distmem.store.claims import claim
from distmem.store.contents import Contents
from distmem.store.in_memory import HeldContents, MemoryStore
from distmem.store.index import Manifest, Store, read_frame, write_common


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


def _choose_centre(scans: StorePasses, choice: str | Array) -> tuple[centre.Found, Array, Overview]:
    """What P is like, p*, and the rows about p*."""
    start, ones = np.zeros(scans.n_dims) if isinstance(choice, str) else choice, np.ones(scans.n_dims)
    overview, will_do, bounded = scans.overview(start), False, False
    if not len(overview.impossible) and not len(overview.equalities.b):
        will_do, bounded = centre.well_inside(overview.sample, overview.nearest, start)
    if will_do:
        location = Location("full", start, scans.n_dims, overview.impossible, bounded or None)
        found = centre.Found(location, Flat(overview.equalities, ones), overview.rows)
    else:
        found = scans.locate(overview, start)
    point = found.location.point if isinstance(choice, str) else choice
    if isinstance(choice, str) and choice == "chebyshev":
        if (ball := chebyshev(found, scans)) is None:
            warnings.warn("float64 could not prove the largest ball, so the automatic centre is used", stacklevel=5)
        else:
            found, point = found._replace(rows=ball.rows), ball.location.point
    if point is not start:
        nearest = merge(found.rows, overview.nearest, scans.nearest(point, ones, 1, found.rows.numbers))
        overview = replace(overview, nearest=nearest.take(~nearest.equal))
    return found, point, overview


def _depth(overview: Overview, point: Array) -> float | None:
    slack, off = (depths(rows, point, np.ones(len(point))) for rows in (overview.nearest, overview.equalities))
    depth = float(min(slack.min(initial=np.inf), (-np.abs(off)).min(initial=np.inf))) + 0.0
    return depth if np.isfinite(depth) and not len(overview.impossible) else None


def _fit(overview: Overview, found: centre.Found, point: Array) -> Frame:
    rows = overview.sample
    if found.location.shape == "flat":  # hidden equalities have a slack of rounding error, and would set the scale
        rows = rows.take(found.flat.reduce(rows, point)[2])
    slack, reflected = slacks(rows.A, rows.b, point)
    with np.errstate(over="ignore"):
        return fit_frame(point, rows.A[reflected] / slack[reflected, None])


def _index_shard(
    contents: Contents, number: int, start: int, stop: int, frame_numbers: tuple[float, float], seed: int
) -> tuple[Summary, Contents]:
    A, b = (contents.read(path, start, stop) for path in ("rows/A", "rows/b"))
    frame, planes = read_frame(contents, *frame_numbers)
    arrays, summary = build_shard(HeldRows(A, b, start), contents.equal_mask(start, stop), frame, planes, seed)
    if not isinstance(contents, HeldContents) and not footprint.is_small(contents.length("rows/A"), A.shape[1]):
        fetch.checksums(A, b, arrays.setdefault("checks", np.empty(len(b), np.uint32)))
    written = contents.fresh()
    written.write_group(f"shards/{number}")
    for name, array in arrays.items():
        written.write(f"shards/{number}/{name}", array)
    return summary, written


def _fill(source: PolytopeSource | DaskRows, contents: Contents, options: BuildOptions, runner: Runner) -> Manifest:
    """Index the rows that `contents` has."""
    n, d = contents.length("rows/A"), source.n_dims
    equalities = np.union1d(_place_equalities(options.equalities, n, source), np.array(source.equalities(), np.int64))
    contents.write("rows/equalities", equalities)
    n_shards = _count_shards(n, d, options, runner)

    with Job("find the centre", None, "", runner.client):
        found, point, overview = _choose_centre(StorePasses(contents, runner, options.seed), options.center)
    frame = _fit(overview, found, point)
    lsh = resolve(options.lsh, n, n // n_shards, d)
    bits, n_tables = lsh.bits or 1, lsh.tables or 1
    common = contents.fresh()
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
        contents.write_group(group)
    return Manifest(
        n_facets=n,
        n_dims=d,
        n_equalities=len(equalities),
        column_names=None if source.column_names is None else list(source.column_names),
        shape=found.location.shape,
        dimension=found.location.dimension,
        depth=_depth(overview, point),
        seed=options.seed,
        bits=bits,
        tables=n_tables,
        probes=lsh.probes,
        unit=frame.unit,
        stretch=frame.stretch,
        shards=summaries,
        location=found.location.to_json(),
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
            ingest(source, paths, contents, runner)
            manifest: dict[str, Any] = asdict(_fill(source, contents, options, runner))
            contents.folder.remove_partial_files()
            committed = record.commit(root, contents, manifest, options.overwrite)
    except BaseException:
        record.abandon(contents.folder)
        if not existed:
            root.remove_if_empty()
        raise
    record.sweep(root)
    return committed


def build_in_memory(source: PolytopeSource | DaskRows, options: BuildOptions, runner: Runner) -> MemoryStore:
    """`runner` computes a source's Dask arrays. All else happens in this process."""
    contents = HeldContents()
    hold(source, contents, runner)
    return MemoryStore(contents, _fill(source, contents, options, runner_for(HERE)))


def build_index(
    source: PolytopeSource | DaskRows, paths: list[str], root: Folder | None, options: BuildOptions, runner: Runner
) -> Store:
    if root is None:
        return build_in_memory(source, options, runner)
    return Store(build_store(source, paths, root, options, runner))
