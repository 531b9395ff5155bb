"""How much of a dense store a worker keeps in memory. `docs/sizing.md` explains the figures."""

import math
import os
from typing import NamedTuple

import numpy as np

from distmem.forms.dense.kernels.tiles import entry_words
from distmem.forms.dense.shard import EXACT_ARRAYS, ROW_BYTES, TABLE_ARRAYS, ShardSummary, leader_bytes
from distmem.forms.header import NUMBERS
from distmem.store.contents import Contents

# Float64 rows kept for a whole index. Where a query takes under `_QUICK_CYCLES`, reading its rows would show.
CACHE_BYTES = 64 << 20
QUICK_CACHE_BYTES = 256 << 20
_QUICK_CYCLES = 1e6
_MANY_WITHOUT_CODES = 1 / 16  # of the rows. Every query needs all those, so with more the larger cache is used too
_TABLE_BYTES = 32  # the most that the cache's hash table takes for each row that it keeps


class Footprint(NamedTuple):
    """The memory that one shard takes in a worker, and how its float64 rows are held."""

    index_bytes: int  # for exact queries, without the float64 rows
    cache_bytes: int  # the most that the float64 rows take
    table_bytes: int  # what LSH mode adds
    cached_rows: int | None  # how many float64 rows are kept; None where all are loaded at once
    holds_b: bool  # whether all of b is in memory, though A is read row by row


def is_small(n: int, d: int) -> bool:
    """Say whether n float64 rows are so few that they are all loaded at once, whatever they are like."""
    return 8 * (d + 2) * n <= CACHE_BYTES


def _stored_bytes(contents: Contents, shard: int, names: tuple[str, ...]) -> int:
    """Return the size of those of the named arrays that the shard has."""
    arrays = (contents.arrays.get(f"shards/{shard}/{name}") for name in names)
    return sum(math.prod(array["shape"]) * np.dtype(array["dtype"]).itemsize for array in arrays if array)


def footprints(contents: Contents, shards: list[ShardSummary], d: int, in_memory: bool) -> list[Footprint]:
    """Return each shard's footprint. The shards share one budget for float64 rows, in proportion to their sizes."""
    n = max(contents.length("rows/b"), 1)
    row_bytes = 8 * (d + 2)  # a, b and |a|
    n_without_codes = sum(
        contents.length(f"shards/{k}/{name}") for k in range(len(shards)) for name in ("plain", "equal")
    )
    many_without_codes = n_without_codes > _MANY_WITHOUT_CODES * n
    is_quick = sum(shard.cycles for shard in shards) < _QUICK_CYCLES
    budget = QUICK_CACHE_BYTES if many_without_codes or is_quick else CACHE_BYTES
    all_at_once = (
        in_memory
        or not hasattr(os, "preadv")
        or is_small(contents.length("rows/b"), d)
        or (many_without_codes and n * row_bytes <= budget)
    )

    def footprint(k: int, count: int) -> Footprint:
        entry_bytes = 4 * entry_words(math.ceil(d / 4))
        table_bytes = _stored_bytes(contents, k, TABLE_ARRAYS) + entry_bytes * contents.length(f"shards/{k}/codes")
        index_bytes = _stored_bytes(contents, k, EXACT_ARRAYS) + leader_bytes(contents.length(f"shards/{k}/leaders"), d)
        if NUMBERS in contents.arrays:
            index_bytes += 8 * count
        if all_at_once:
            return Footprint(index_bytes, count * row_bytes, table_bytes, cached_rows=None, holds_b=False)

        index_bytes += 4 * count  # the rows' checksums
        holds_b = index_bytes + 8 * count <= (d + ROW_BYTES) * count
        if holds_b:
            index_bytes += 8 * count
        slot_bytes = row_bytes + _TABLE_BYTES
        cached_rows = min(count, budget * count // (n * slot_bytes))
        return Footprint(index_bytes, cached_rows * slot_bytes, table_bytes, cached_rows=cached_rows, holds_b=holds_b)

    return [footprint(k, shard.stop - shard.start) for k, shard in enumerate(shards)]
