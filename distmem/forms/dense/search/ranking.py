"""The k rows that are nearest to each point, or that it violates most. The scan's threshold follows the k-th."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from distmem.forms.dense.search.cascade import Cascade
from distmem.forms.dense.shard import Common, Shard
from distmem.forms.rows import prepare
from distmem.queries.block import Found, Inputs, Search


def answer(query: Any, shards: Sequence[Shard], common: Common, inputs: Inputs, so_far: Found) -> Cascade:
    cascade = Cascade(
        shards, common, *prepare(query.search, common.frame.center, inputs.x, np.empty(0), inputs.v, so_far=so_far)
    )
    cascade.begin()
    cascade.exact(query.search != Search.MARGIN and query.any_rows)
    return cascade
