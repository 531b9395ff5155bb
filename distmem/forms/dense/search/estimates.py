"""Estimates of what one query costs on some shards, in CPU cycles, with their codes and without."""

import math
from collections.abc import Sequence

from distmem.forms.dense.costs import recheck_cycles, scan_cycles
from distmem.forms.dense.shard import Common, Shard
from distmem.jit.instruction_sets.layout import TILE
from distmem.queries.search import POINT, RAY


def float_cycles(shards: Sequence[Shard], kind: int) -> float:
    """Return what the rows that have codes would cost a query in float64. A point is a little the cheapest."""
    return sum(shard.float_cycles for shard in shards) * (1 if kind == POINT else 1.2)


def coded_cycles(shards: Sequence[Shard], common: Common, kind: int) -> float:
    """Return the most that the rows that have codes cost a query that uses them, unless rows tie."""
    d = len(common.frame.center)
    n_rows = TILE * sum(shard.n_tiles for shard in shards)
    n_vectors = 2 if kind == RAY else 1
    # A ray or a margin is encoded anew whenever it improves, and rechecks most of its first tile.
    n_encodings = 1 if kind == POINT else 2 + math.log(1 + n_rows / TILE)
    rechecking = 0 if kind == POINT else TILE * recheck_cycles(d)
    whitening = n_vectors * (1.2 * common.frame.backward.size / 8 + 3 * d)
    encoding = n_encodings * (3 * d + 120)
    return whitening + encoding + n_rows * scan_cycles(d) + rechecking
