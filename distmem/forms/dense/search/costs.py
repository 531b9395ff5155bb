"""What a query costs on some shards, with their codes and without."""

import math
from collections.abc import Sequence

from distmem.forms.dense.search.float_rows import recheck_cycles
from distmem.forms.dense.shard import Common, Shard, scan_cycles
from distmem.jit.instruction_sets.layout import TILE
from distmem.queries.search import POINT, RAY


def float_cycles(shards: Sequence[Shard], kind: int) -> float:
    """What the rows that have codes would cost a query without them."""
    return sum(shard.float_cycles for shard in shards) * (1 if kind == POINT else 1.2)


def coded_cycles(shards: Sequence[Shard], common: Common, kind: int) -> float:
    """And with them, at most, unless rows tie. A ray or a margin is encoded anew whenever it improves."""
    d = len(common.frame.center)
    n_rows = TILE * sum(shard.n_tiles for shard in shards)
    encodings = 1 if kind == POINT else 2 + math.log(1 + n_rows / TILE)
    whitening = (1 + (kind == RAY)) * (1.2 * common.frame.backward.size / 8 + 3 * d)
    return whitening + encodings * (3 * d + 120) + n_rows * scan_cycles(d) + (kind != POINT) * TILE * recheck_cycles(d)
