"""The least distance to a row's plane. The scan's threshold follows the best distance so far."""

from collections.abc import Sequence

import numpy as np

from distmem._types import Array
from distmem.kernels.records import MARGIN
from distmem.shard.cascade import Cascade
from distmem.shard.kernel_calls import prepare
from distmem.shard.model import Common, Shard


def answer(shards: Sequence[Shard], common: Common, x: Array, so_far: Sequence[Array]) -> Cascade:
    cascade = Cascade(shards, common, prepare(MARGIN, common, x, np.empty(0), so_far=so_far))
    cascade.begin()
    cascade.exact()
    return cascade
