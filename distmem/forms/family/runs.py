"""The first step of a family's build: the rows are written as they come, in *runs* that are each sorted by key."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError, NotFiniteError
from distmem._types import Array
from distmem.formats.coded import Coded, joined
from distmem.formats.polytopes.keyed import KeyedBlock, Piece
from distmem.formats.tables.keys import Key, plain_keys, to_json
from distmem.forms.rows import check_rows
from distmem.store.chunks import checksum, raw
from distmem.store.contents import Contents
from distmem.store.receipts import Done, Receipts, name_of

RUN_BYTES = 48 << 20
_CHUNK_BYTES = 1 << 20  # a part may need only a little of each run


def key_order(key: Key) -> list[tuple[int, Any]]:
    return [(0, value) if isinstance(value, int | float) else (1, str(value)) for value in key]


def gathered(blocks: Iterable[KeyedBlock]) -> Iterator[list[KeyedBlock]]:
    held, size = list[KeyedBlock](), 0
    for block in blocks:
        held, size = [*held, block], size + block.A.nbytes + 64 * len(block.b)
        if size >= RUN_BYTES:
            yield held
            held, size = [], 0
    yield from [held] * bool(size)


def _as_bytes(names: Coded) -> Array:
    """Each row's, padded with zeros."""
    texts = np.array([b"" if name is None else str(name).encode() for name in names.values] + [b"x"])[:-1]
    return np.asarray(texts.view(np.uint8).reshape(len(texts), -1)[names.codes])


def _put(written: Contents, group: str, arrays: dict[str, Array], facts: dict[str, Any]) -> Done:
    for name, array in arrays.items():
        written.write(f"{group}/{name}", array, min(len(array), max(1, _CHUNK_BYTES // array[0].nbytes)))
    return Done(facts, written)


def write_run(contents: Contents, receipts: Receipts, label: str, group: str, blocks: list[KeyedBlock]) -> Done:
    """Its value has the keys in order, and for each the count of its rows and the least of their numbers."""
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
    order, counts = np.argsort(ranks[codes], kind="stable"), np.bincount(codes)[in_order]
    arrays = {"A": A, "b": b, "numbers": 2 * numbers + equal}
    if blocks[0].names is not None:
        arrays["names"] = _as_bytes(joined([block.names for block in blocks if block.names]))
    if (np.diff(order) != 1).any():
        arrays = {name: array.take(order, axis=0) for name, array in arrays.items()}
    firsts = np.minimum.reduceat(numbers[order], counts.cumsum() - counts)
    facts = {"keys": [to_json(keys[code]) for code in in_order], "counts": counts.tolist(), "firsts": firsts.tolist()}
    facts |= {"group": group, "last": int(numbers.max())}
    name = name_of("run", facts, [checksum(raw(array)) for array in arrays.values()]) if receipts.folder else ""
    return receipts.once(name, partial(_put, contents.fresh(), group, arrays, facts))


def write_runs(contents: Contents, receipts: Receipts, label: str, number: int, piece: Piece) -> list[Done]:
    contents.check_seen()
    return [
        write_run(contents, receipts, label, f"runs/{number}-{k}", each) for k, each in enumerate(gathered(piece()))
    ]


def read_run(contents: Contents, group: str, spans: Array) -> dict[str, Array]:
    """The rows of these ranges, in order."""
    low, high = spans[:, 0].min(), spans[:, 1].max()
    lengths, names = spans[:, 1] - spans[:, 0], [path for path in contents.arrays if path.startswith(f"{group}/")]
    picks = np.arange(lengths.sum()) + np.repeat(spans[:, 0] - low - (lengths.cumsum() - lengths), lengths)
    return {path.rpartition("/")[2]: contents.read(path, low, high).take(picks, axis=0) for path in names}


def names_of(padded: Array) -> Coded:
    found = Coded.of_text(np.ascontiguousarray(padded).view(f"S{padded.shape[1]}").ravel().tolist())
    return found._replace(values=[name.decode() for name in found.values])
