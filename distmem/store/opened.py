"""A store, opened: its manifest, its arrays, and the notes that are kept in it later."""

import json
from contextlib import suppress
from functools import cached_property
from typing import Any

from distmem._errors import StoreError
from distmem.store.chunks import METADATA, checksum, group_attributes, group_metadata, raw
from distmem.store.contents import Contents, MemoryContents
from distmem.store.record import Record, read_record


class Store:
    """An index's store on disk. Opening it reads the manifest, and checks it against the record."""

    in_memory = False
    _stamp: object = None  # of the record's file, when it was last read

    def __init__(self, record: Record) -> None:
        self.record = record
        self.name = record.root.url
        self.contents = Contents(record.folder)
        data = record.folder.read(METADATA)
        if data is None or checksum(data) != record.manifest:
            if record.root.exists(METADATA):
                self.check_current()
            raise self.contents.damaged(METADATA)
        self.manifest: dict[str, Any] = json.loads(data)["attributes"]["distmem"]
        self.contents.files = self.manifest["files"]
        self.contents.arrays = self.manifest["arrays"]

    @cached_property
    def fingerprint(self) -> str:
        """A checksum that is the same for two stores only if they hold the same."""
        return self.record.manifest

    def check_current(self) -> None:
        """Raise `StoreError` if another build has replaced this one since it was opened."""
        stamp = self.record.root.stamp(METADATA)
        if stamp is None or stamp != self._stamp:
            if read_record(self.record.root) != self.record:
                raise StoreError(f"{self.name} has been replaced since it was opened: open it again")
            self._stamp = stamp

    def _seal(self, key: str, values: object) -> str:
        """Return a checksum that ties a note's values to its key and to this build."""
        return checksum(json.dumps([self.record.manifest, key, values]).encode())

    def recall(self, key: str) -> dict[str, Any] | None:
        """Return the note kept under `key`, or None. A damaged note counts as absent, since it can be made again."""
        try:
            kept = group_attributes(self.record.folder.read(f"calibrations/{key}/{METADATA}")) or {}
        except OSError:  # a server that may not be listed calls a missing file forbidden
            return None
        return kept["values"] if kept.get("seal") == self._seal(key, kept.get("values")) else None

    def keep(self, key: str, values: dict[str, Any]) -> None:
        """Keep a note, such as a calibration, under `key`, if the store can be written."""
        self.check_current()
        data = group_metadata({"distmem": {"values": values, "seal": self._seal(key, values)}})
        if not self.record.folder.read_only:
            with suppress(OSError):  # where a store cannot be written, each process works it out
                self.record.folder.write(f"calibrations/{key}/{METADATA}", data)


class MemoryStore(Store):
    """A store whose arrays are held by this process. It cannot be replaced, and keeps no notes."""

    in_memory = True
    name = "memory"
    contents: MemoryContents

    def __init__(self, contents: MemoryContents, manifest: dict[str, Any]) -> None:
        self.contents = contents
        self.manifest = manifest

    @cached_property
    def fingerprint(self) -> str:
        arrays = {path: checksum(raw(array)) for path, array in self.contents.values.items()}
        return checksum(json.dumps([self.manifest, arrays], sort_keys=True).encode())

    def check_current(self) -> None:
        pass

    def recall(self, key: str) -> None:
        return None

    def keep(self, key: str, values: dict[str, Any]) -> None:
        pass
