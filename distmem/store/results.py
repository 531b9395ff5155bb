"""The results of a batch: a Zarr group with one array to a column, written block by block.

A chunk that was never written would read as zeros. So the metadata that makes the chunks into arrays
is written last of all: until then, plain Zarr finds nothing here to open.
"""

import json
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from distmem._errors import InputError, StoreError
from distmem.store.chunks import (
    METADATA,
    Files,
    array_metadata,
    checksum,
    chunk_name,
    group_attributes,
    group_metadata,
    put,
    put_chunk,
)
from distmem.store.folder import Folder, UnseenError, unseen

FORMAT = 1
_PROGRESS = "unfinished"
_PLAN = f"{_PROGRESS}/job.json"
_DIFFERENCES = {"index": "another index", "queries": "other queries", "options": "other options"}


def _json(data: bytes | None) -> dict[str, Any] | None:
    try:
        value = json.loads(data or b"")
    except ValueError:
        return None
    return value if isinstance(value, dict) else None


def _text_codec() -> Any:
    from numcodecs import VLenUTF8

    return VLenUTF8()


@dataclass(frozen=True)
class Results:
    folder: Folder
    job: dict[str, Any]  # what a run must share with this one to resume it
    block_rows: int
    types: dict[str, str]  # of each column; "str" for text

    @property
    def _plan(self) -> bytes:
        return json.dumps({"results": FORMAT, "job": self.job, "block_rows": self.block_rows}).encode()

    def write_block(self, number: int, columns: dict[str, Any], stages: dict[str, int]) -> None:
        if self.folder.read(_PLAN) != self._plan:
            raise UnseenError(f"{unseen(self.folder.url)}; or another job has taken that path over")
        files: Files = {}
        for name, column in columns.items():
            if self.types[name] == "str":
                padded = np.array([*column, *[""] * (self.block_rows - len(column))], object)
                files |= put(self.folder, chunk_name(name, number, 1), bytes(_text_codec().encode(padded)))
            else:
                files |= put_chunk(self.folder, name, number, column, self.block_rows)
        note = {"plan": checksum(self._plan), "rows": len(columns["facet"]), "files": files, "stages": stages}
        self.folder.write(f"{_PROGRESS}/{number}.json", json.dumps(note | {"seal": _seal(note)}).encode())

    def noted_blocks(self) -> list[int]:
        stems = (name.removesuffix(".json") for name in (self.folder / _PROGRESS).names())
        return sorted(int(stem) for stem in stems if stem.isdigit())

    def read_block(self, number: int) -> tuple[dict[str, Any], dict[str, int]] | None:
        """A block's columns and stages, or None unless it is finished and intact."""
        note = _json(self.folder.read(f"{_PROGRESS}/{number}.json")) or {}
        if note.pop("seal", None) != _seal(note) or note["plan"] != checksum(self._plan):
            return None
        columns = {}
        for name, kind in self.types.items():
            file = chunk_name(name, number, 1)
            data = self.folder.read(file)
            if data is None or file not in note["files"] or checksum(data) != note["files"][file][1]:
                return None
            values = list(_text_codec().decode(data)) if kind == "str" else np.frombuffer(data, kind)
            columns[name] = values[: note["rows"]]
        return columns, note["stages"]

    def finish(self, n_rows: int, summary: dict[str, Any]) -> None:
        sizes = self.folder.sizes()
        for number in range(-(-n_rows // self.block_rows)):
            for name in self.types:
                if chunk_name(name, number, 1) not in sizes:
                    raise StoreError(f"{self.folder.url} has lost block {number}: run the same command again")
        for name, kind in self.types.items():
            metadata = array_metadata((n_rows,), kind, self.block_rows, dimension_names=["query"])
            self.folder.write(f"{name}/{METADATA}", metadata)
        record = {"results": FORMAT, "job": self.job, "summary": summary}
        self.folder.write(METADATA, group_metadata({"distmem": record}))
        self.folder.remove(_PROGRESS)

    def discard(self) -> None:
        _clear(self.folder)


def _seal(note: dict[str, Any]) -> str:
    return checksum(json.dumps(note, sort_keys=True).encode())


def _clear(folder: Folder) -> None:
    """Metadata goes first, and the plan last, so that what a crash leaves is known as unfinished results."""
    if not folder.exists(_PLAN):
        folder.write(_PLAN, b"{}")
    folder.remove(METADATA)
    columns = [name for name in folder.names() if name != _PROGRESS]
    for name in [*(f"{name}/{METADATA}" for name in columns), *columns, _PROGRESS]:
        with suppress(NotADirectoryError):
            folder.remove(name)
    folder.remove_if_empty()


def check_free(folder: Folder) -> None:
    """Refuse a path that holds anything but results."""
    finished = "results" in (group_attributes(folder.read(METADATA)) or {})
    taken = set(folder.names()) - {_PROGRESS} or (folder / _PROGRESS).names()
    if folder.is_file() or (taken and not finished and not folder.exists(_PLAN)):
        raise InputError(
            f"{folder.url} exists and holds no distmem results, so it is never replaced: choose another path"
        )


def begin(wanted: Results, overwrite: bool) -> tuple[Results, dict[str, Any] | None]:
    """Start these results or take them up again. If they are finished already, give their summary too."""
    folder = wanted.folder
    check_free(folder)
    finished = group_attributes(folder.read(METADATA))
    earlier = finished or _json(folder.read(_PLAN))
    if overwrite or not earlier:
        if folder.names():
            _clear(folder)
        try:
            folder.write(_PLAN, wanted._plan, exclusive=True)
        except FileExistsError:
            raise InputError(f"another job has just begun to write {folder.url}: choose another path") from None
        return wanted, None

    if earlier.get("results") != FORMAT:
        raise StoreError(
            f"{folder.url} has format {earlier.get('results')}, but this distmem writes {FORMAT}: "
            "upgrade distmem, or pass --overwrite"
        )
    differing = [words for key, words in _DIFFERENCES.items() if earlier.get("job", {}).get(key) != wanted.job[key]]
    if differing:
        raise InputError(
            f"{folder.url} holds {'finished' if finished else 'unfinished'} results for {' and '.join(differing)}, "
            "so this job cannot resume it: choose another path, or pass --overwrite to start afresh"
        )
    if finished:
        folder.remove(_PROGRESS)
        return wanted, finished["summary"]
    return Results(folder, wanted.job, int(earlier["block_rows"]), wanted.types), None
