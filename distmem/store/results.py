"""The results of a batch: a Zarr group with one array to a column, written block by block.

A chunk that was never written would read as the fill value. So until the last block is in, the columns have
no metadata, and the group's has a field that the Zarr specification obliges every reader to refuse.
"""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distmem._errors import InputError, StoreError
from distmem.files.folder import Folder, UnseenError, unseen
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
from distmem.store.result_files import NOTES, sort_out

FORMAT = 1
_KINDS = {
    "facet": "int64",
    "status": "int8",
    "distance": "float64",
}  # the ledger is in the first of these, or the last column
_REFUSAL = "these distmem results are unfinished: run the same command again"
_DIFFERENCES = {"index": "another index", "queries": "other queries", "options": "other options"}
# What plain Zarr shows for a chunk that is lost later on: where the type allows, no possible answer.
_FILL = {"float64": np.nan, "int64": -2, "int8": -2, "bool": False, "str": ""}

Note = dict[str, Any]  # a block's number of rows, its files' checksums, and what its job says of it


def _json(data: bytes | None) -> dict[str, Any]:
    try:
        value = json.loads(data or b"")
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}


def _text_codec() -> Any:
    from numcodecs import VLenUTF8

    return VLenUTF8()


def _seal(note: Note) -> str:
    return checksum(json.dumps({key: note[key] for key in sorted(note) if key != "seal"}, sort_keys=True).encode())


def _unfinished(record: dict[str, Any]) -> bytes:
    metadata = _json(group_metadata({"distmem": {"results": FORMAT} | record}))
    return json.dumps(metadata | {_REFUSAL: {"must_understand": True}}, sort_keys=True, indent=1).encode()


def _note_name(number: int) -> str:
    return f"{NOTES}/{number}.json"


def _noted_blocks(folder: Folder) -> list[int]:
    stems = (name.removesuffix(".json") for name in (folder / NOTES).names())
    return sorted(int(stem) for stem in stems if stem.isdecimal())


@dataclass(frozen=True)
class Results:
    folder: Folder
    job: dict[str, Any]  # what a run must share with this one to resume it
    block_rows: int
    types: dict[str, str]  # of each column; "str" for text

    @property
    def _plan(self) -> bytes:
        return _unfinished({"job": self.job, "block_rows": self.block_rows})

    @property
    def _ledger(self) -> str:
        """The blocks' notes, once all are in. Zarr ignores strange files only within an array."""
        column = next((name for name, kind in _KINDS.items() if self.types.get(name) == kind), list(self.types)[-1])
        return f"{column}/blocks.json"

    def check_held(self) -> None:
        """Before anything is written: that this is the client's folder, and still this job's."""
        found = self.folder.read(METADATA)
        if found is None:
            raise UnseenError(unseen(self.folder.url))
        if found != self._plan:
            raise self._taken_over()

    def _taken_over(self) -> StoreError:
        return StoreError(f"another job has taken over {self.folder.url}: give each job a path of its own")

    def write_block(self, number: int, columns: dict[str, Any], facts: Note) -> None:
        self.check_held()
        try:
            self._write_block(number, columns, facts)
        except FileNotFoundError:
            if self.folder.read(METADATA) != self._plan:
                raise self._taken_over() from None
            raise

    def _write_block(self, number: int, columns: dict[str, Any], facts: Note) -> None:
        files: Files = {}
        for name, column in columns.items():
            if self.types[name] == "str":
                padded = np.array([*column, *[""] * (self.block_rows - len(column))], object)
                files |= put(self.folder, chunk_name(name, number, 1), bytes(_text_codec().encode(padded)))
            else:
                files |= put_chunk(self.folder, name, number, column, self.block_rows)
        note = {"plan": checksum(self._plan), "rows": len(next(iter(columns.values()))), "files": files} | facts
        self.write_note(number, note | {"seal": _seal(note)})

    def write_note(self, number: int, note: Note) -> None:
        self.folder.write(_note_name(number), json.dumps(note).encode())

    def noted_blocks(self) -> list[int]:
        return _noted_blocks(self.folder)

    def ledger(self) -> dict[int, Note]:
        """The notes as they were when these results were last finished."""
        entries = _json(self.folder.read(self._ledger)).items()
        return {int(key): note for key, note in entries if key.isdecimal() and isinstance(note, dict)}

    def read_block(self, number: int, note: Note | None = None) -> tuple[dict[str, Any], Note] | None:
        """A block's columns and its note, or None unless it is finished and intact."""
        note = note or _json(self.folder.read(_note_name(number)))
        if note.get("seal") != _seal(note) or note["plan"] != checksum(self._plan):
            return None
        columns = {}
        for name, kind in self.types.items():
            file = chunk_name(name, number, 1)
            data = self.folder.read(file)
            if data is None or file not in note["files"] or checksum(data) != note["files"][file][1]:
                return None
            values = list(_text_codec().decode(data)) if kind == "str" else np.frombuffer(data, kind)
            columns[name] = values[: note["rows"]]
        return columns, note

    def _arrays(self, n_rows: int) -> dict[str, bytes]:
        return {
            name: array_metadata((n_rows,), kind, self.block_rows, dimension_names=["query"], fill_value=_FILL[kind])
            for name, kind in self.types.items()
        }

    def is_whole(self, n_rows: int, intact: dict[int, Note]) -> bool:
        """Whether finished results, of which these blocks are intact, are all still there."""
        described = all(
            _json(self.folder.read(f"{name}/{METADATA}")) == _json(data) for name, data in self._arrays(n_rows).items()
        )
        return described and sum(note["rows"] for note in intact.values()) == n_rows

    def reopen(self) -> None:
        """Make sure that nothing opens while blocks are written."""
        if self.folder.read(METADATA) != self._plan:
            self.folder.write(METADATA, self._plan)
        for name in self.types:
            self.folder.remove(f"{name}/{METADATA}")

    def finish(self, notes: dict[int, Note], summary: dict[str, Any]) -> None:
        self.check_held()
        self.folder.write(self._ledger, json.dumps(notes).encode())
        arrays = self._arrays(sum(note["rows"] for note in notes.values()))
        for name, data in arrays.items():
            self.folder.write(f"{name}/{METADATA}", data)
        record = {"results": FORMAT, "job": self.job, "block_rows": self.block_rows, "summary": summary}
        # Without a copy of the arrays' metadata here, xarray warns.
        copy = {"kind": "inline", "must_understand": False, "metadata": {k: _json(v) for k, v in arrays.items()}}
        metadata = _json(group_metadata({"distmem": record})) | {"consolidated_metadata": copy}
        self.folder.write(METADATA, json.dumps(metadata, indent=1).encode())
        self.tidy()

    def tidy(self) -> None:
        self.folder.remove(NOTES)
        self.folder.remove_partial_files()

    def discard(self) -> None:
        """Remove these results, unless another job has the path by now."""
        if self.folder.read(METADATA) == self._plan:
            _clear(self.folder, sort_out(self.folder, self.types)[0])
            if self.folder.names() == [METADATA]:  # beside other people's files it stays, so that a job may start here
                self.folder.remove(METADATA)
            self.folder.remove_if_empty()


def _columns(record: dict[str, Any]) -> list[str]:
    """Of results, or of those that were being cleared away."""
    columns: list[str] = record.get("job", {}).get("options", record).get("columns", [])
    return columns


def _clear(folder: Folder, own: list[str]) -> None:
    """The group's metadata is changed first and stays, so what a crash leaves is known for what it is."""
    record = _record(folder)
    try:
        folder.write(METADATA, _unfinished({"columns": _columns(record)}))
    except OSError:  # on a full disk, only removing makes room
        if "summary" in record:
            folder.remove(METADATA)
    for name in [*(f"{name}/{METADATA}" for name in own), *own]:
        folder.remove(name)
    folder.remove_partial_files()


def _make_room(wanted: Results) -> None:
    folder = wanted.folder
    own, others = sort_out(folder, _columns(_record(folder)))
    if taken := sorted({NOTES, *wanted.types} & set(others)):
        raise InputError(
            f"{folder.url}/{taken[0]} is no part of the results there, so it is never replaced: "
            "move it, or choose another path"
        )
    _clear(folder, own)
    folder.remove(METADATA)


def _record(folder: Folder) -> dict[str, Any]:
    record = group_attributes(folder.read(METADATA)) or {}
    return record if "results" in record else {}


def check_free(folder: Folder) -> None:
    """Refuse a path that holds something, but no results."""
    if not folder.is_file():
        if _record(folder) or not folder.names():
            return
        # A worker that outlives its job can write one more block after the rest is cleared away.
        notes = [_json(folder.read(_note_name(number))) for number in _noted_blocks(folder)]
        columns = {file.partition("/")[0] for n in notes if n.get("seal") == _seal(n) for file in n["files"]}
        if columns and set(folder.names()) <= {NOTES, METADATA, *columns}:
            return
    raise InputError(f"{folder.url} exists and holds no distmem results, so it is never replaced: choose another path")


def earlier_job(folder: Folder) -> dict[str, Any]:
    job: dict[str, Any] = _record(folder).get("job", {})
    return job


def cannot_resume(folder: Folder, difference: str) -> InputError:
    state = "finished" if _record(folder).get("summary") else "unfinished"
    return InputError(
        f"{folder.url} holds {state} results for {difference}, "
        "so this job cannot resume it: choose another path, or pass --overwrite to start afresh"
    )


def begin(wanted: Results, overwrite: bool) -> tuple[Results, dict[str, Any] | None]:
    """Start these results or take them up again. If they were finished, give their summary too."""
    folder = wanted.folder
    wanted = replace(wanted, job=json.loads(json.dumps(wanted.job)))
    check_free(folder)
    earlier = _record(folder)
    if not overwrite and earlier.get("results", FORMAT) != FORMAT:
        raise StoreError(
            f"{folder.url} has format {earlier['results']}, but this distmem writes {FORMAT}: "
            "upgrade distmem, or pass --overwrite"
        )
    if overwrite or not {"job", "block_rows"} <= set(earlier):
        # Not when a job that began at the same moment is the reason why the folder is no longer empty.
        if folder.names() and (overwrite or _record(folder) == earlier):
            _make_room(wanted)
        try:
            folder.write(METADATA, wanted._plan, exclusive=True)
        except FileExistsError:
            raise InputError(f"another job has just begun to write {folder.url}: choose another path") from None
        return wanted, None

    summary = earlier.get("summary")
    differing = [words for key, words in _DIFFERENCES.items() if earlier["job"].get(key) != wanted.job[key]]
    if differing:
        raise cannot_resume(folder, " and ".join(differing))
    return replace(wanted, block_rows=int(earlier["block_rows"])), summary
