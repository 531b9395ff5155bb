"""A dense store, opened. Its parts are shards: ranges of rows, with their reflections."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from distmem._errors import StoreError
from distmem._types import Array
from distmem.cluster.runner import Runner
from distmem.formats.polytopes.arrays import blocks_of, resized
from distmem.formats.sources import PolytopeSource, SourceBlock
from distmem.forms.dense import distinct_rows, stored
from distmem.forms.dense.footprint import Footprint, footprints
from distmem.forms.dense.kernels.records import Limits
from distmem.forms.dense.original_files import OriginalsInFiles
from distmem.forms.dense.originals import Originals, OriginalsInMemory
from distmem.forms.dense.rechecking import make_rows
from distmem.forms.dense.search.float_rows import dense_cycles
from distmem.forms.dense.search.stages import Stages
from distmem.forms.dense.shard import Common, Shard, Summary, gather_cycles, scan_cycles
from distmem.forms.dense.stored import Manifest
from distmem.forms.form import Form, Hashing
from distmem.forms.header import NUMBERS
from distmem.forms.rows.lengths import sort_out
from distmem.geometry.location import Location
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.query import Query
from distmem.store.chunks import METADATA
from distmem.store.contents import Contents
from distmem.store.opened import Store
from distmem.store.record import format_for

if TYPE_CHECKING:  # SciPy and HiGHS are slow to import, so the methods that need `geometry` import it
    from distmem.coordinator.oracles import Oracles
    from distmem.geometry.protocol import RowSet


def _read_arrays(contents: Contents, shard: int, names: tuple[str, ...]) -> dict[str, Array]:
    """Those that the shard has."""
    paths = {name: f"shards/{shard}/{name}" for name in names}
    return {name: contents.read(path) for name, path in paths.items() if path in contents.arrays}


class DenseForm(Form):
    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self.contents = store.contents
        self.manifest = Manifest.of(store.manifest)
        self.shards = [Summary(**summary) for summary in self.manifest.shards]
        self._stages: Stages | None = None
        true_format = format_for(store.manifest, stored.format_of(self.contents))
        if not store.in_memory and store.record.format != true_format:
            raise StoreError(
                f"{store.name}/{METADATA} says format {store.record.format}, but the store has format "
                f"{true_format}: restore it from a copy, or build it again"
            )

    @cached_property
    def _footprints(self) -> list[Footprint]:
        return footprints(self.contents, self.shards, self.header.n_dims, self.store.in_memory)

    def part_bytes(self, tables: bool = False) -> list[int]:
        return [each.index_bytes + each.cache_bytes + tables * each.table_bytes for each in self._footprints]

    def load(self, number: int) -> Shard:
        summary = self.shards[number]
        footprint = self._footprints[number]
        contents = self.contents
        span = (summary.start, summary.stop)
        read = partial(_read_arrays, contents, number)
        numbers = contents.read(NUMBERS, *span) if NUMBERS in contents.arrays else np.empty(0, np.int64)
        originals: Originals
        if footprint.cached_rows is None:
            originals = OriginalsInMemory(*stored.read_rows(contents, *span)[:2], summary.start, numbers)
        else:
            checks = read(("checks",)).get("checks")
            originals = OriginalsInFiles(contents, span, numbers, checks, footprint.cached_rows, footprint.holds_b)
        return Shard(number, originals, read)

    @cached_property
    def common(self) -> Common:
        frame, planes = stored.read_frame(self.contents, self.manifest.unit, self.manifest.stretch)
        error, size, top = (max(getattr(shard, name) for shard in self.shards) for name in ("error", "size", "top"))
        places = [np.empty(0, np.int64)]
        step = stored.chunk_rows(self.contents)
        for shard in self.shards:
            for start in range(shard.impossible, shard.stop if shard.impossible >= 0 else -1, step):
                A, b, equal = stored.read_rows(self.contents, start, min(start + step, shard.stop))
                rows = make_rows(A, b, start)
                places.append(start + np.flatnonzero(sort_out(rows.b, rows.norms, equal).impossible))
        impossible = self.numbers_at(np.concatenate(places))
        return Common(frame, planes, Limits(error, size, frame.unit, frame.stretch), top, impossible)

    def pass_cycles(self, query: Query) -> tuple[float, float]:
        share = min(1.0, 1.5 * query.probes / (1 << self.manifest.bits)) if query.probes else 1.0
        tied = self.header.n_rows * dense_cycles(self.header.n_dims)
        return share * sum(shard.cycles for shard in self.shards), tied

    def search(
        self, query: Query, inputs: Inputs, so_far: Found | None, parts: Sequence[Any], tally: Tally, last: bool
    ) -> Found:
        if (stages := self._stages) is None or stages.shards != parts:
            stages = Stages(parts, self.common, whole := len(parts) == len(self.shards))
            self._stages = stages if whole else None  # some shards would outlive their handles
        return stages.search(query, inputs, so_far, tally, last)

    def hashing(self) -> Hashing | str:
        manifest = self.manifest
        n = self.header.n_rows
        d = self.header.n_dims
        if manifest.shape != "full" or not (manifest.depth is None or manifest.depth > 0):
            return "the centre is not in an interior of the polytope, so there is no gauge"
        padded = 1.3 * scan_cycles(d)  # a bucket seldom fills its last tile
        probe = (n >> manifest.bits) * padded + (d / 4 + 40) * len(self.shards)
        return Hashing(manifest.tables, manifest.probes, probe, n * padded, n * gather_cycles(d))

    def parts_with(self, numbers: Array) -> list[int]:
        stops = [shard.stop for shard in self.shards]
        return [
            int(k) for k in np.unique(np.searchsorted(stops, self.places_of(numbers), side="right")) if k < len(stops)
        ]

    def rows(self, numbers: Array, parts: Sequence[Any]) -> "RowSet":
        from distmem.geometry.protocol import RowSet, merge

        found = [RowSet(*shard.user_rows(numbers)) for shard in parts]
        return found[0] if len(found) == 1 else merge(*found)

    def names(self, numbers: Array) -> list[str] | None:
        if "names/0" not in self.contents.arrays:
            return super().names(numbers)
        names = np.empty(len(numbers), object)
        (chunks, places) = divmod(self.places_of(numbers), stored.chunk_rows(self.contents))
        for chunk in np.unique(chunks):
            names[chunks == chunk] = np.array(self.contents.read_text(f"names/{chunk}"), object)[
                places[chunks == chunk]
            ]
        return list(names)

    def source(self) -> PolytopeSource:
        contents = self.contents
        n = self.header.n_rows
        numbers = self.numbers_at(np.arange(n))

        def read(start: int, stop: int) -> SourceBlock:
            names = self.names(numbers[start:stop]) if "names/0" in contents.arrays else None
            return SourceBlock(*stored.read_rows(contents, start, stop)[:2], names)

        def blocks(size: int) -> Iterator[SourceBlock]:
            return resized(blocks_of(read, n, stored.chunk_rows(contents)), size)

        return self.as_source(numbers, blocks, contents.read("rows/equalities"))

    def equalities(self) -> Array:
        return self.numbers_at(self.contents.read("rows/equalities"))

    def impossible_row(self) -> "RowSet | None":
        from distmem.geometry.protocol import RowSet

        if not len(first := self.common.impossible[:1]):
            return None
        return RowSet(first, *stored.read_rows(self.contents, place := int(self.places_of(first)[0]), place + 1))

    @property
    def built_center(self) -> Array:
        return self.common.frame.center

    def shaped(self, directions: Array) -> Array:
        return self.common.frame.unwhiten(directions)

    def locate(self, runner: Runner, oracles: "Oracles") -> Location:
        from distmem.forms.dense.passes import StorePasses

        passes = StorePasses(self.contents, runner, self.header.seed)
        return passes.locate(passes.overview(self.center), self.center).location

    def is_bounded(self, runner: Runner, oracles: "Oracles", point: Array) -> bool | None:
        from distmem.forms.dense.passes import StorePasses
        from distmem.geometry.locating.before_index import is_bounded

        passes = StorePasses(self.contents, runner, self.header.seed)
        return is_bounded(passes.overview(point).rows, point, passes)

    def describe(self) -> dict[str, Any]:
        manifest = self.manifest
        n_ignored = sum(shard.n_ignored for shard in self.shards)
        distinct = distinct_rows.distinct([self.contents.read(f"shards/{k}/sketch") for k in range(len(self.shards))])
        counted = self.header.n_rows - n_ignored
        sizes = self._footprints
        return {
            "n_ignored": n_ignored,
            "duplicate_share": max(0.0, 1 - distinct / counted) if counted else 0.0,
            "depth": manifest.depth,
            "memory_bytes": sum(each.index_bytes for each in sizes),
            "row_cache_bytes": sum(each.cache_bytes for each in sizes),
            "lsh_bytes": sum(each.table_bytes for each in sizes),
            "block_bounds": any(path.endswith(("/boxes", "/leaders")) for path in self.contents.arrays),
            "lsh": {"bits": manifest.bits, "tables": manifest.tables, "probes": manifest.probes},
        }

    def owner(self, file: str) -> str:
        words = file.split("/")
        step = stored.chunk_rows(self.contents)
        if words[0] == "shards" and words[1].isdigit():
            return f"shard {words[1]}"
        if words[:2] in (["rows", "A"], ["rows", "b"]) and words[2] != METADATA:
            start = step * int(words[2].split(".")[1])
            shards = enumerate(self.shards)
            return ", ".join(f"shard {k}" for k, shard in shards if shard.start < start + step and start < shard.stop)
        return super().owner(file)
