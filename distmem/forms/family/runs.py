"""The first step of a family's build: the rows are written as they come, in *runs* that are each sorted by key."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError, NotFiniteError
from distmem._types import Array
from distmem.formats.coded import Coded, as_text, joined
from distmem.formats.tables.keys import Key, plain_keys, to_json
from distmem.forms.family.absent import count_gaps
from distmem.forms.family.source import KeyedBlock, Piece
from distmem.forms.rows.checking import check_rows
from distmem.store.chunks import checksum, raw
from distmem.store.contents import Contents
from distmem.store.receipts import Done, Receipts, name_of

RUN_BYTES = 48 << 20
_CHUNK_BYTES = 1 << 20  # a part may need only a little of each run


def key_order(key: Key) -> list[tuple[int, Any]]:
    return [(0, value) if isinstance(value, int | float) else (1, str(value)) for value in key]


def gathered(blocks: Iterable[KeyedBlock]) -> Iterator[list[KeyedBlock]]:
    held = list[KeyedBlock]()
    size = 0
    for block in blocks:
        held = [*held, block]
        size = size + block.A.nbytes + 64 * len(block.b)
        if size >= RUN_BYTES:
            yield held
            held = []
            size = 0
    yield from [held] * bool(size)


def _name_arrays(names: Coded) -> dict[str, Array]:
    """Each distinct name's bytes once, in order of first use, so that a range of rows needs only a range of them."""
    used, firsts, codes = np.unique(names.codes, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    texts = [as_text(names.values[code]).encode() for code in used[order]]
    return {
        "labels": np.argsort(order)[codes],
        "name_starts": np.cumsum([0, *map(len, texts)]),
        "names": np.frombuffer(b"".join(texts) + b"\n", np.uint8),  # never empty
    }


def _put(written: Contents, group: str, arrays: dict[str, Array], facts: dict[str, Any]) -> Done:
    for name, array in arrays.items():
        written.write(f"{group}/{name}", array, min(len(array), max(1, _CHUNK_BYTES // array[0].nbytes)))
    return Done(facts, written)


def _gaps(blocks: list[KeyedBlock], owners: Array) -> list[list[int]]:
    """As `count_gaps` lists them, block by block. `owners` are the places of the rows' keys."""
    parts = np.split(owners, np.cumsum([len(block.b) for block in blocks])[:-1])
    pairs = zip(blocks, parts, strict=True)
    return [gap for block, own in pairs if block.gaps is not None for gap in count_gaps(block.gaps, own, block.numbers)]


def write_run(contents: Contents, receipts: Receipts, label: str, group: str, blocks: list[KeyedBlock]) -> Done:
    """Its value has the keys in order, and for each the count of its rows and their least number; and the gaps."""
    A, b, numbers, equal = (np.concatenate(parts) for parts in list(zip(*blocks, strict=True))[:4])
    try:
        check_rows(A, b, 0, label)
    except NotFiniteError as error:
        row = int(numbers[error.row])
        raise NotFiniteError(
            f"{label}, row {row}:{str(error).rpartition(':')[2]}", "row", row, error.column, error.value
        ) from None
    keys, codes, _ = plain_keys([joined(column) for column in zip(*(block.keys for block in blocks), strict=True)])
    if lacking := [code for code, key in enumerate(keys) if None in key]:
        raise InputError(f"{label}, row {numbers[np.isin(codes, lacking)][0]} (from 0): its key is empty. Fill it in")
    ranks = np.argsort(in_order := sorted(range(len(keys)), key=lambda code: key_order(keys[code])))
    order = np.argsort(ranks[codes], kind="stable")
    counts = np.bincount(codes)[in_order]
    arrays = {"A": A, "b": b, "numbers": 2 * numbers + equal}
    if (np.diff(order) != 1).any():
        arrays = {name: array.take(order, axis=0) for name, array in arrays.items()}
    if blocks[0].names is not None:
        arrays |= _name_arrays(joined([block.names for block in blocks if block.names]).take(order))
    firsts = np.minimum.reduceat(numbers[order], counts.cumsum() - counts)
    facts = {"keys": [to_json(keys[code]) for code in in_order], "counts": counts.tolist(), "firsts": firsts.tolist()}
    facts |= {"group": group, "last": int(numbers.max()), "are_text": [cells.is_text for cells in blocks[0].keys]}
    facts["gaps"] = _gaps(blocks, ranks[codes])
    name = name_of("run", facts, [checksum(raw(array)) for array in arrays.values()]) if receipts.folder else ""
    return receipts.once(name, partial(_put, contents.fresh(), group, arrays, facts))


def write_runs(contents: Contents, receipts: Receipts, label: str, number: int, piece: Piece) -> list[Done]:
    contents.check_seen()
    return [
        write_run(contents, receipts, label, f"runs/{number}-{k}", each) for k, each in enumerate(gathered(piece()))
    ]


def read_run(contents: Contents, group: str, spans: Array) -> tuple[Array, Array, Array, Coded]:
    """A, b, the coded numbers and the names of the rows in these ranges, in order."""
    low = spans[:, 0].min()
    high = spans[:, 1].max()
    lengths = spans[:, 1] - spans[:, 0]
    picks = np.arange(lengths.sum()) + np.repeat(spans[:, 0] - low - (lengths.cumsum() - lengths), lengths)
    A, b, numbers = (contents.read(f"{group}/{name}", low, high).take(picks, axis=0) for name in ("A", "b", "numbers"))
    return A, b, numbers, read_names(contents, group, low, high, picks)


def read_names(contents: Contents, group: str, low: int, high: int, picks: Array) -> Coded:
    """Of these places within a range of a run's rows. Rows with no name have an empty one."""
    if f"{group}/names" not in contents.arrays:
        return Coded([""], np.zeros(len(picks), np.int64))
    used, codes = np.unique(contents.read(f"{group}/labels", low, high)[picks], return_inverse=True)
    starts = contents.read(f"{group}/name_starts", used[0], used[-1] + 2)
    data = contents.read(f"{group}/names", starts[0], starts[-1] + 1).tobytes()
    ends = (starts - starts[0]).tolist()
    return Coded([data[ends[k] : ends[k + 1]].decode() for k in (used - used[0]).tolist()], codes)
