"""What of a store a worker keeps in memory. `docs/sizing.md` explains the figures."""

import math
import os
from typing import NamedTuple

import numpy as np

from distmem.forms.dense.shard import EXACT_ARRAYS, ROW_BYTES, TABLE_ARRAYS, Summary, leader_bytes
from distmem.forms.header import NUMBERS
from distmem.store.contents import Contents

# Float64 rows kept for a whole index. Where a query takes under `_QUICK_CYCLES`, reading its rows would show.
CACHE_BYTES = 64 << 20
QUICK_CACHE_BYTES = 256 << 20
_QUICK_CYCLES = 1e6


class Footprint(NamedTuple):
    """Of one shard."""

    index_bytes: int  # for exact queries, without the float64 rows
    cache_bytes: int  # the most that those take
    table_bytes: int  # more, in LSH mode
    cached_rows: int | None  # None where all are loaded at once
    holds_b: bool


def is_small(n: int, d: int) -> bool:
    """Whether the float64 rows are all loaded at once, whatever they are like."""
    return 8 * (d + 2) * n <= CACHE_BYTES


def footprints(contents: Contents, shards: list[Summary], d: int, in_memory: bool) -> list[Footprint]:
    def nbytes(k: int, names: tuple[str, ...]) -> int:
        entries = (contents.arrays.get(f"shards/{k}/{name}") for name in names)
        return sum(math.prod(each["shape"]) * np.dtype(each["dtype"]).itemsize for each in entries if each)

    n = max(contents.length("rows/b"), 1)
    row_bytes = 8 * (d + 2)
    without_codes = sum(
        contents.length(f"shards/{k}/{name}") for k in range(len(shards)) for name in ("plain", "equal")
    )
    often = without_codes > n / 16  # every query needs those
    budget = QUICK_CACHE_BYTES if often or sum(shard.cycles for shard in shards) < _QUICK_CYCLES else CACHE_BYTES
    at_once = (
        in_memory
        or not hasattr(os, "preadv")
        or is_small(contents.length("rows/b"), d)
        or (often and n * row_bytes <= budget)
    )
    found = []
    for k, shard in enumerate(shards):
        count = shard.stop - shard.start
        index = nbytes(k, EXACT_ARRAYS) + leader_bytes(contents.length(f"shards/{k}/leaders"), d)
        index += count * (8 * (NUMBERS in contents.arrays) + 4 * (not at_once))
        holds_b = not at_once and index + 8 * count <= (d + ROW_BYTES) * count
        cached = None if at_once else min(count, budget * count // (n * (row_bytes + 32)))
        cache = count * row_bytes if cached is None else cached * (row_bytes + 32)
        found.append(Footprint(index + 8 * count * holds_b, cache, nbytes(k, TABLE_ARRAYS), cached, holds_b))
    return found
