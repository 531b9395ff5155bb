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
# The ledger lies in the first of these columns that the results have, with this type; else in their last column.
_LEDGER_COLUMNS = {"facet": "int64", "status": "int8", "distance": "float64"}
_REFUSAL = "these distmem results are unfinished: run the same command again"
_DIFFERENCES = {
    "index": "another index",
    "queries": "other queries",
    "points": "another numbering of the queries",
    "options": "other options",
}
# What plain Zarr shows for a chunk that is lost later on: where the type allows, no possible answer.
_FILL = {"float64": np.nan, "int64": -2, "int8": -2, "bool": False, "str": ""}

Note = dict[str, Any]  # a block's number of rows, its files' checksums, and what its job says of it


def _json_object(data: bytes | None) -> dict[str, Any]:
    """Return the JSON object in these bytes, or an empty one if they are absent or hold anything else."""
    try:
        value = json.loads(data or b"")
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}


def _text_codec() -> Any:
    from numcodecs import VLenUTF8

    return VLenUTF8()


def _seal(note: Note) -> str:
    """Return the checksum of all that a note says, less its seal."""
    return checksum(json.dumps({key: note[key] for key in sorted(note) if key != "seal"}, sort_keys=True).encode())


def _is_sealed(note: Note) -> bool:
    """Say whether a note is just as it was written."""
    return note.get("seal") == _seal(note)


def _unfinished(record: dict[str, Any]) -> bytes:
    """Return group metadata that holds this record, and that Zarr readers refuse to open."""
    metadata = _json_object(group_metadata({"distmem": {"results": FORMAT} | record}))
    return json.dumps(metadata | {_REFUSAL: {"must_understand": True}}, sort_keys=True, indent=1).encode()


def _note_name(number: int) -> str:
    return f"{NOTES}/{number}.json"


def _noted_blocks(folder: Folder) -> list[int]:
    stems = (name.removesuffix(".json") for name in (folder / NOTES).names())
    return sorted(int(stem) for stem in stems if stem.isdecimal())


@dataclass(frozen=True)
class Results:
    """One job's results in a folder. Workers write blocks, each with a note, and the client finishes the whole."""

    folder: Folder
    job: dict[str, Any]  # what a run must share with this one to resume it
    block_rows: int  # rows of results in each block, and so in each chunk
    types: dict[str, str]  # of each column; "str" for text

    @property
    def _plan(self) -> bytes:
        """The group's metadata while this job is unfinished. It tells this job from any other."""
        return _unfinished({"job": self.job, "block_rows": self.block_rows})

    @property
    def _ledger_name(self) -> str:
        """The file with the blocks' notes, once all are in. Zarr ignores strange files only within an array."""
        usual = [name for name, kind in _LEDGER_COLUMNS.items() if self.types.get(name) == kind]
        column = usual[0] if usual else list(self.types)[-1]
        return f"{column}/blocks.json"

    def check_still_ours(self) -> None:
        """Raise an error unless this process sees the client's folder, and it is still this job's."""
        metadata = self.folder.read(METADATA)
        if metadata is None:
            raise UnseenError(unseen(self.folder.url))
        if metadata != self._plan:
            raise self._taken_over()

    def _taken_over(self) -> StoreError:
        return StoreError(f"another job has taken over {self.folder.url}: give each job a path of its own")

    def write_block(self, number: int, columns: dict[str, Any], facts: Note) -> None:
        """Write a block's chunk of each column, and then its note, which also holds `facts`."""
        self.check_still_ours()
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
                padding = [""] * (self.block_rows - len(column))
                padded = np.array(list(column) + padding, object)
                files |= put(self.folder, chunk_name(name, number, 1), bytes(_text_codec().encode(padded)))
            else:
                files |= put_chunk(self.folder, name, number, column, self.block_rows)

        first_column = next(iter(columns.values()))
        note = {"plan": checksum(self._plan), "rows": len(first_column), "files": files} | facts
        self.write_note(number, note | {"seal": _seal(note)})

    def write_note(self, number: int, note: Note) -> None:
        """Write the note that marks a block as done."""
        self.folder.write(_note_name(number), json.dumps(note).encode())

    def noted_blocks(self) -> list[int]:
        """Return the numbers of the blocks that have a note, in order."""
        return _noted_blocks(self.folder)

    def ledger(self) -> dict[int, Note]:
        """Return the notes, by block, as they were when these results were last finished."""
        entries = _json_object(self.folder.read(self._ledger_name)).items()
        return {int(key): note for key, note in entries if key.isdecimal() and isinstance(note, dict)}

    def read_block(self, number: int, note: Note | None = None) -> tuple[dict[str, Any], Note] | None:
        """Return a block's columns and its note, or None unless it is finished and intact."""
        note = note or _json_object(self.folder.read(_note_name(number)))
        if not _is_sealed(note) or note["plan"] != checksum(self._plan):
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

    def _array_metadata(self, n_rows: int) -> dict[str, bytes]:
        """Return each column's metadata file, for results of this length."""
        return {
            name: array_metadata((n_rows,), kind, self.block_rows, dimension_names=["query"], fill_value=_FILL[kind])
            for name, kind in self.types.items()
        }

    def is_whole(self, n_rows: int, intact: dict[int, Note]) -> bool:
        """Say whether finished results, of which these blocks are intact, are all still there."""
        described = all(
            _json_object(self.folder.read(f"{name}/{METADATA}")) == _json_object(data)
            for name, data in self._array_metadata(n_rows).items()
        )
        return described and sum(note["rows"] for note in intact.values()) == n_rows

    def reopen(self) -> None:
        """Make sure that nothing opens while blocks are written."""
        if self.folder.read(METADATA) != self._plan:
            self.folder.write(METADATA, self._plan)
        for name in self.types:
            self.folder.remove(f"{name}/{METADATA}")

    def finish(self, notes: dict[int, Note], summary: dict[str, Any]) -> None:
        """Write the ledger and all metadata, the group's last, so that the results open."""
        self.check_still_ours()
        self.folder.write(self._ledger_name, json.dumps(notes).encode())
        arrays = self._array_metadata(sum(note["rows"] for note in notes.values()))
        for name, data in arrays.items():
            self.folder.write(f"{name}/{METADATA}", data)

        record = {"results": FORMAT, "job": self.job, "block_rows": self.block_rows, "summary": summary}
        # Without a copy of the arrays' metadata here, xarray warns.
        of_arrays = {name: _json_object(data) for name, data in arrays.items()}
        copy = {"kind": "inline", "must_understand": False, "metadata": of_arrays}
        metadata = _json_object(group_metadata({"distmem": record})) | {"consolidated_metadata": copy}
        self.folder.write(METADATA, json.dumps(metadata, indent=1).encode())
        self.tidy()

    def tidy(self) -> None:
        """Remove the blocks' notes and any partial files, which finished results do not need."""
        self.folder.remove(NOTES)
        self.folder.remove_partial_files()

    def discard(self) -> None:
        """Remove these results, unless another job has the path by now."""
        if self.folder.read(METADATA) == self._plan:
            ours, _ = sort_out(self.folder, self.types)
            _clear(self.folder, ours)
            if self.folder.names() == [METADATA]:  # beside other people's files it stays, so that a job may start here
                self.folder.remove(METADATA)
            self.folder.remove_if_empty()


def _columns(record: dict[str, Any]) -> list[str]:
    """Return the columns that a record names, whether of results or of results that were being cleared away."""
    columns: list[str] = record.get("job", {}).get("options", record).get("columns", [])
    return columns


def _clear(folder: Folder, paths: list[str]) -> None:
    """Remove these paths of results.

    The group's metadata is changed first and stays, so what a crash leaves is known for what it is.
    """
    record = _record(folder)
    try:
        folder.write(METADATA, _unfinished({"columns": _columns(record)}))
    except OSError:  # on a full disk, only removing makes room
        if "summary" in record:
            folder.remove(METADATA)

    for path in paths:  # first, so that no column opens with some of its chunks gone
        folder.remove(f"{path}/{METADATA}")
    for path in paths:
        folder.remove(path)
    folder.remove_partial_files()


def _make_room(wanted: Results) -> None:
    """Remove earlier results, unless someone else's file has a name that the wanted results need."""
    folder = wanted.folder
    ours, others = sort_out(folder, _columns(_record(folder)))
    taken = sorted({NOTES, *wanted.types} & set(others))
    if taken:
        raise InputError(
            f"{folder.url}/{taken[0]} is no part of the results there, so it is never replaced: "
            "move it, or choose another path"
        )
    _clear(folder, ours)
    folder.remove(METADATA)


def _record(folder: Folder) -> dict[str, Any]:
    """Return what the group's metadata says of the results in a folder. It is empty if there are none."""
    record = group_attributes(folder.read(METADATA)) or {}
    return record if "results" in record else {}


def _holds_only_stray_blocks(folder: Folder) -> bool:
    """Say whether all that the folder holds is from a worker that outlived its job, and wrote one more block."""
    columns: set[str] = set()
    for number in _noted_blocks(folder):
        note = _json_object(folder.read(_note_name(number)))
        if _is_sealed(note):
            columns.update(file.partition("/")[0] for file in note["files"])
    return bool(columns) and set(folder.names()) <= {NOTES, METADATA, *columns}


def check_free(folder: Folder) -> None:
    """Refuse a path that holds something, but no results."""
    if not folder.is_file() and (_record(folder) or not folder.names() or _holds_only_stray_blocks(folder)):
        return
    raise InputError(f"{folder.url} exists and holds no distmem results, so it is never replaced: choose another path")


def earlier_job(folder: Folder) -> dict[str, Any]:
    """Return the description of the job whose results are in the folder. It is empty if there is none."""
    job: dict[str, Any] = _record(folder).get("job", {})
    return job


def cannot_resume(folder: Folder, difference: str) -> InputError:
    """Return the error to raise for results of another job. `difference` is such as "other queries"."""
    state = "finished" if _record(folder).get("summary") else "unfinished"
    return InputError(
        f"{folder.url} holds {state} results for {difference}, "
        "so this job cannot resume it: choose another path, or pass --overwrite to start afresh"
    )


def begin(wanted: Results, overwrite: bool) -> tuple[Results, dict[str, Any] | None]:
    """Start these results, or take them up again. Return them, with their summary if they were finished."""
    folder = wanted.folder
    wanted = replace(wanted, job=json.loads(json.dumps(wanted.job)))  # as it will read back, to compare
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
    differing = [words for key, words in _DIFFERENCES.items() if earlier["job"].get(key) != wanted.job.get(key)]
    if differing:
        raise cannot_resume(folder, " and ".join(differing))
    return replace(wanted, block_rows=int(earlier["block_rows"])), summary
