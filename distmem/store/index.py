"""An index store, opened: its manifest, and its shards on request. `docs/store.md` gives the format."""

import json
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any

import numpy as np

from distmem._errors import StoreError
from distmem._types import Array
from distmem.formats.coordinates import Coordinates, Slack
from distmem.kernels.records import Limits
from distmem.shard.model import Common, Shard, Summary
from distmem.shard.reflections import sort_out
from distmem.shard.rows import HeldRows, RowSource, make_rows
from distmem.shard.whitening import Frame
from distmem.store.chunks import METADATA, checksum, group_attributes, group_metadata
from distmem.store.contents import NUMBERS, Contents
from distmem.store.footprint import Footprint, footprints
from distmem.store.record import Record, read_record
from distmem.store.row_files import RowFiles

FRAME_ARRAYS = ("center", "forward", "backward", "offset_error", "value_error")
# The format's names for arrays, where they differ from the code's.
STORED_AS = {"offset_error": "drift", "value_error": "grain"}


@dataclass(frozen=True)
class Manifest:
    n_facets: int
    n_dims: int
    n_equalities: int
    column_names: list[str] | None
    shape: str  # "full", "flat", "empty" or "unknown"
    dimension: int | None  # of P itself
    depth: float | None  # the margin of the centre; None where it is infinite
    seed: int
    bits: int
    tables: int
    probes: int | None
    unit: float
    stretch: float
    shards: list[Summary]
    location: dict[str, Any] | None = None  # what is proved of P; stores from before there were proofs have none
    slack: list[Any] | None = None  # its name and place; [] if there is none. Earlier releases do not say

    @cached_property
    def coordinates(self) -> Coordinates:
        names, slack = self.column_names and tuple(self.column_names), Slack(*self.slack) if self.slack else None
        return Coordinates(self.n_dims, names or None, slack, self.slack is not None)


def write_frame(contents: Contents, frame: Frame) -> None:
    for name in FRAME_ARRAYS:
        contents.write(f"common/{STORED_AS.get(name, name)}", getattr(frame, name))


def read_frame(contents: Contents, unit: float, stretch: float) -> tuple[Frame, Array]:
    arrays = {name: contents.read(f"common/{STORED_AS.get(name, name)}") for name in FRAME_ARRAYS}
    return Frame(**arrays, unit=unit, stretch=stretch), contents.read("common/planes")


def _read_arrays(contents: Contents, shard: int, names: tuple[str, ...]) -> dict[str, Array]:
    """Those that the shard has."""
    paths = {name: f"shards/{shard}/{name}" for name in names}
    return {name: contents.read(path) for name, path in paths.items() if path in contents.arrays}


class Store:
    in_memory = False
    _stamp: object = None  # of the record's file, when it was last read

    def __init__(self, record: Record) -> None:
        self.record, self.contents = record, Contents(record.folder)
        data = record.folder.read(METADATA)
        if data is None or checksum(data) != record.manifest:
            if record.root.exists(METADATA):
                self.check_current()
            raise self.contents.damaged(METADATA)
        stored = json.loads(data)["attributes"]["distmem"]
        self.contents.files, self.contents.arrays = stored["files"], stored["arrays"]
        if record.format != self.contents.format:
            raise StoreError(
                f"{record.root.url}/{METADATA} says format {record.format}, but the store has format "
                f"{self.contents.format}: restore it from a copy, or build it again"
            )
        stored["shards"] = [Summary(**summary) for summary in stored["shards"]]
        self.derived: dict[str, Any] = {}  # what higher layers have worked out from the rows
        self.manifest = Manifest(
            **{field.name: stored[field.name] for field in fields(Manifest) if field.name in stored}
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"derived": {}}  # which can be large

    @property
    def name(self) -> str:
        return self.record.root.url

    @property
    def address(self) -> "Address":
        """All that a task needs to get at this store."""
        return self.record

    def check_current(self) -> None:
        stamp = self.record.root.stamp(METADATA)
        if stamp is None or stamp != self._stamp:
            if read_record(self.record.root) != self.record:
                raise StoreError(f"{self.record.root.url} has been replaced since it was opened: open it again")
            self._stamp = stamp

    @cached_property
    def footprints(self) -> list[Footprint]:
        return footprints(self.contents, self.manifest.shards, self.manifest.n_dims, self.in_memory)

    def shard_bytes(self, tables: bool = False) -> list[int]:
        """The most that each shard takes in memory."""
        return [each.index_bytes + each.cache_bytes + tables * each.table_bytes for each in self.footprints]

    @cached_property
    def has_impossible(self) -> bool:
        return any(shard.impossible >= 0 for shard in self.manifest.shards)

    @cached_property
    def common(self) -> Common:
        manifest, shards = self.manifest, self.manifest.shards
        frame, planes = read_frame(self.contents, manifest.unit, manifest.stretch)
        error, size, top = (max(getattr(shard, name) for shard in shards) for name in ("error", "size", "top"))
        return Common(frame, planes, Limits(error, size, frame.unit, frame.stretch), top, self._impossible())

    def _impossible(self) -> Array:
        places, step = [np.empty(0, np.int64)], self.contents.arrays["rows/b"]["chunk_rows"]
        for shard in self.manifest.shards:
            for start in range(shard.impossible, shard.stop if shard.impossible >= 0 else -1, step):
                span = start, min(start + step, shard.stop)
                rows = make_rows(self.contents.read("rows/A", *span), self.contents.read("rows/b", *span), start)
                places.append(start + np.flatnonzero(sort_out(rows.b, rows.norms, self.contents.equal_mask(*span))[1]))
        return self.numbers_at(np.concatenate(places))

    def load_shard(self, number: int) -> Shard:
        summary, footprint, contents = self.manifest.shards[number], self.footprints[number], self.contents
        span, read = (summary.start, summary.stop), partial(_read_arrays, contents, number)
        numbers = contents.read(NUMBERS, *span) if self.renumbered else np.empty(0, np.int64)
        rows: RowSource
        if footprint.cached_rows is None:
            rows = HeldRows(contents.read("rows/A", *span), contents.read("rows/b", *span), summary.start, numbers)
        else:
            checks = read(("checks",)).get("checks")
            rows = RowFiles(contents, span, numbers, checks, footprint.cached_rows, footprint.holds_b)
        return Shard(number, rows, read)

    @property
    def renumbered(self) -> bool:
        """Whether the store holds only some of the user's rows, so that their places are not their numbers."""
        return NUMBERS in self.contents.arrays

    @cached_property
    def numbers(self) -> Array:
        """The user's number for each row, ascending."""
        return self.contents.read(NUMBERS) if self.renumbered else np.arange(self.manifest.n_facets)

    def numbers_at(self, places: Array) -> Array:
        return self.numbers[places] if self.renumbered else places

    def places(self, rows: Array) -> Array:
        """Where the rows with these numbers are. -1 stays, and a row that is not held gets -2."""
        if not self.renumbered:
            return np.where((rows >= -1) & (rows < self.manifest.n_facets), rows, -2)
        places = np.searchsorted(self.numbers, rows)
        return np.where(rows == -1, -1, np.where(np.append(self.numbers, -1)[places] == rows, places, -2))

    @property
    def has_names(self) -> bool:
        return "names/0" in self.contents.arrays

    def row_names(self, rows: Array) -> list[str]:
        """The name of each row, or its number where rows have no names; "" for -1."""
        if not self.has_names:
            return [str(row) if row >= 0 else "" for row in rows.tolist()]
        step = self.contents.arrays["rows/b"]["chunk_rows"]
        names, rows = np.full(len(rows), "", object), self.places(rows)
        for number in np.unique(rows[rows >= 0] // step):
            here = rows // step == number
            names[here] = np.array(self.contents.read_text(f"names/{number}"), object)[rows[here] % step]
        return list(names)

    def owner(self, name: str) -> str:
        """What a file belongs to, in words."""
        parts = name.split("/")
        if parts[0] == "shards" and parts[1].isdigit():
            return f"shard {parts[1]}"
        if parts[:2] in (["rows", "A"], ["rows", "b"]) and parts[2] != METADATA:
            step = self.contents.arrays["rows/b"]["chunk_rows"]
            start = step * int(parts[2].split(".")[1])
            shards = enumerate(self.manifest.shards)
            return ", ".join(f"shard {k}" for k, shard in shards if shard.start < start + step and start < shard.stop)
        return "all shards"

    def _seal(self, key: str, values: object) -> str:
        return checksum(json.dumps([self.record.manifest, key, values]).encode())

    def recall_calibration(self, key: str) -> dict[str, Any] | None:
        """A damaged calibration counts as absent, since it can be made again."""
        try:
            kept = group_attributes(self.record.folder.read(f"calibrations/{key}/{METADATA}")) or {}
        except OSError:  # a server that may not be listed calls a missing file forbidden
            return None
        return kept["values"] if kept.get("seal") == self._seal(key, kept.get("values")) else None

    def keep_calibration(self, key: str, values: dict[str, Any]) -> None:
        self.check_current()
        data = group_metadata({"distmem": {"values": values, "seal": self._seal(key, values)}})
        if not self.record.folder.read_only:
            with suppress(OSError):  # a store that cannot be written is calibrated once in each process
                self.record.folder.write(f"calibrations/{key}/{METADATA}", data)


Address = Record | Store
