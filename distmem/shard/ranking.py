"""The k rows that are nearest to each point, or that it violates most. The scan's threshold follows the k-th."""

from collections.abc import Sequence

import numpy as np

from distmem._types import Array
from distmem.kernels.records import BLOCKING, MARGIN, VIOLATION
from distmem.shard.cascade import Cascade
from distmem.shard.kernel_calls import prepare
from distmem.shard.model import Common, Shard
from distmem.shard.question import Question

KINDS = {"margin": MARGIN, "tightest": MARGIN, "violated": VIOLATION, "blocking": BLOCKING}


def answer(
    question: Question, shards: Sequence[Shard], common: Common, x: Array, spreads: Array, so_far: Sequence[Array]
) -> Cascade:
    cascade = Cascade(shards, common, *prepare(KINDS[question.kind], common, x, np.empty(0), spreads, so_far=so_far))
    cascade.begin()
    cascade.exact(question.hasty)
    return cascade
