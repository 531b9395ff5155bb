"""The first step of a family's build: the rows are written as they come, in *runs* that are each sorted by key."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypedDict

import numpy as np

from distmem._errors import InputError, NotFiniteError
from distmem._types import Array
from distmem.formats.coded import Coded, as_text, joined
from distmem.formats.tables.keys import Key, plain_keys, to_json
from distmem.forms.family.source import KeyedBlock, Piece
from distmem.forms.rows.checking import check_rows
from distmem.store.chunks import checksum, raw
from distmem.store.contents import Contents
from distmem.store.receipts import Done, Receipts, name_of

RUN_BYTES = 48 << 20  # what a task holds at once. With less, a part is gathered from more runs
_EXTRA_ROW_BYTES = 64  # an allowance for what a row has besides A: its b, number, keys and name
_CHUNK_BYTES = 1 << 20  # a part may need only a little of each run


class RunSummary(TypedDict):
    """What the rest of a build needs to know of a run. It is kept as JSON in the run's receipt."""

    keys: list[Any]  # as JSON, in the order of the run's rows
    counts: list[int]  # how many rows each key has
    firsts: list[int]  # the least number of each key's rows
    group: str  # where the run's arrays are in the store
    last: int  # the greatest number of any row
    are_text: list[bool]  # for each key column, whether it came from a text file, so that "1" may be a number
    gaps: list[list[int]]  # a key's place, a column, how many of its values are missing, and a row that lacks one


class RunRows(NamedTuple):
    """Rows that have been read back from a run."""

    A: Array
    b: Array
    numbers: Array
    equal: Array
    names: Coded


def key_order(key: Key) -> list[tuple[int, Any]]:
    """Return what a key is sorted by. In each column, numbers come first, and all else follows as text."""
    return [(0, value) if isinstance(value, int | float) else (1, str(value)) for value in key]


def gathered(blocks: Iterable[KeyedBlock]) -> Iterator[list[KeyedBlock]]:
    """Yield the blocks in lists that each make one run."""
    run: list[KeyedBlock] = []
    size = 0
    for block in blocks:
        run.append(block)
        size += block.A.nbytes + _EXTRA_ROW_BYTES * len(block.b)
        if size >= RUN_BYTES:
            yield run
            run = []
            size = 0
    if size:
        yield run


def _name_arrays(names: Coded) -> dict[str, Array]:
    """Return the arrays that hold a run's names.

    Each distinct name is there once, in order of first use, so that a range of rows needs only a range of them.
    """
    used, firsts, codes = np.unique(names.codes, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    texts = [as_text(names.values[code]).encode() for code in used[order]]
    return {
        "labels": np.argsort(order)[codes],
        "name_starts": np.cumsum([0, *map(len, texts)]),
        "names": np.frombuffer(b"".join(texts) + b"\n", np.uint8),  # never empty
    }


def _write_arrays(written: Contents, arrays: dict[str, Array], summary: RunSummary) -> Done:
    for name, array in arrays.items():
        chunk_rows = min(len(array), max(1, _CHUNK_BYTES // array[0].nbytes))
        written.write(f"{summary['group']}/{name}", array, chunk_rows)
    return Done(summary, written)


def _count_gaps(blocks: list[KeyedBlock], key_places: Array) -> list[list[int]]:
    """Return a run's `RunSummary.gaps`, block by block. `key_places` has the place of each row's key."""
    gaps: list[list[int]] = []
    start = 0
    for block in blocks:
        if block.gaps is not None:
            width = block.gaps.shape[1]
            rows, columns = np.nonzero(block.gaps)
            cells = key_places[start + rows] * width + columns
            cells, firsts, counts = np.unique(cells, return_index=True, return_counts=True)
            gaps += np.column_stack([cells // width, cells % width, counts, block.numbers[rows[firsts]]]).tolist()
        start += len(block.b)
    return gaps


def _check_finite(A: Array, b: Array, numbers: Array, label: str) -> None:
    """Refuse the first row that is not finite, by its number in the source and not by its place here."""
    try:
        check_rows(A, b, 0, label)
    except NotFiniteError as error:
        row = int(numbers[error.row])
        message = f"{label}, row {row}: a value is {error.value}"
        raise NotFiniteError(message, "row", row, error.column, error.value) from None


def _sorted_keys(blocks: list[KeyedBlock], numbers: Array, label: str) -> tuple[list[Key], Array]:
    """Return the blocks' distinct keys in order, and the place of each row's key among them. None may be empty."""
    keys, codes, _ = plain_keys([joined(column) for column in zip(*(block.keys for block in blocks), strict=True)])
    empty = [code for code, key in enumerate(keys) if None in key]
    if empty:
        raise InputError(f"{label}, row {numbers[np.isin(codes, empty)][0]} (from 0): its key is empty. Fill it in")
    order = sorted(range(len(keys)), key=lambda code: key_order(keys[code]))
    return [keys[code] for code in order], np.argsort(order)[codes]


def write_run(contents: Contents, receipts: Receipts, label: str, group: str, blocks: list[KeyedBlock]) -> Done:
    """Check these rows, sort them by key, and write them, unless an earlier build has. The value is a `RunSummary`."""
    A = np.concatenate([block.A for block in blocks])
    b = np.concatenate([block.b for block in blocks])
    numbers = np.concatenate([block.numbers for block in blocks])
    equal = np.concatenate([block.equal for block in blocks])
    _check_finite(A, b, numbers, label)
    keys, key_places = _sorted_keys(blocks, numbers, label)

    order = np.argsort(key_places, kind="stable")
    arrays = {"A": A, "b": b, "numbers": 2 * numbers + equal}  # the lowest bit marks an equality
    if (np.diff(order) != 1).any():
        arrays = {name: array.take(order, axis=0) for name, array in arrays.items()}
    if blocks[0].names is not None:
        arrays |= _name_arrays(joined([block.names for block in blocks if block.names]).take(order))

    counts = np.bincount(key_places)
    summary = RunSummary(
        keys=list(map(to_json, keys)),
        counts=counts.tolist(),
        firsts=np.minimum.reduceat(numbers[order], counts.cumsum() - counts).tolist(),
        group=group,
        last=int(numbers.max()),
        are_text=[column.is_text for column in blocks[0].keys],
        gaps=_count_gaps(blocks, key_places),
    )
    receipt = ""  # a build in memory keeps none, and so needs no checksums
    if receipts.folder:
        receipt = name_of("run", summary, [checksum(raw(array)) for array in arrays.values()])
    return receipts.once(receipt, partial(_write_arrays, contents.fresh(), arrays, summary))


def write_runs(contents: Contents, receipts: Receipts, label: str, number: int, piece: Piece) -> list[Done]:
    """Read one piece of the source and write it as runs, as a task. Return what `write_run` gave for each."""
    contents.check_seen()
    return [
        write_run(contents, receipts, label, f"runs/{number}-{k}", blocks) for k, blocks in enumerate(gathered(piece()))
    ]


def read_run(contents: Contents, group: str, starts: Array, stops: Array) -> RunRows:
    """Return the rows in these ranges of a run, one range after another."""
    low = starts.min()
    high = stops.max()
    lengths = stops - starts
    picks = np.arange(lengths.sum()) + np.repeat(starts - low - (lengths.cumsum() - lengths), lengths)
    A, b, marked = (contents.read(f"{group}/{name}", low, high).take(picks, axis=0) for name in ("A", "b", "numbers"))
    names = _read_names(contents, group, low, high, picks)
    return RunRows(A=A, b=b, numbers=marked // 2, equal=marked % 2 == 1, names=names)


def read_numbers(contents: Contents, group: str) -> Array:
    """Return the numbers of all of a run's rows."""
    return contents.read(f"{group}/numbers") // 2


def read_all_names(contents: Contents, group: str) -> list[str] | None:
    """Return the names of all of a run's rows, or None if it has no names."""
    if f"{group}/names" not in contents.arrays:
        return None
    n = contents.length(f"{group}/numbers")
    return _read_names(contents, group, 0, n, np.arange(n)).texts()


def _read_names(contents: Contents, group: str, low: int, high: int, picks: Array) -> Coded:
    """Return the names at the places `picks` among a run's rows from `low` to `high`. A missing name is empty."""
    if f"{group}/names" not in contents.arrays:
        return Coded([""], np.zeros(len(picks), np.int64))
    used, codes = np.unique(contents.read(f"{group}/labels", low, high)[picks], return_inverse=True)
    starts = contents.read(f"{group}/name_starts", used[0], used[-1] + 2)
    text = contents.read(f"{group}/names", starts[0], starts[-1] + 1).tobytes()
    offsets = (starts - starts[0]).tolist()
    return Coded([text[offsets[k] : offsets[k + 1]].decode() for k in (used - used[0]).tolist()], codes)
