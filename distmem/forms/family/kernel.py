"""Searches on many small polytopes, each for its own queries."""

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.float64_product import ProductScratch, scan_inline
from distmem.forms.dense.kernels.recheck import recheck
from distmem.forms.dense.kernels.records import Answers, Queries, Rows
from distmem.jit.compiling import kernel
from distmem.jit.llvm.primitives import lesser

_LEAST_TO_PACK = 3  # queries


@kernel
def scan_members(
    rows: Rows,
    picks: Array,
    ranges: Array,
    starts: Array,
    ids: Array,
    queries: Queries,
    answers: Answers,
    space: ProductScratch,
    spare: Array,
) -> None:
    """Member m has the queries `ids[starts[m]:starts[m + 1]]`. `ranges[m]` cuts `picks` into its inequalities, then
    its equalities."""
    for member in range(len(ranges)):
        for side in range(2):
            some = picks[ranges[member, side] : ranges[member, side + 1]]
            count = 0
            for k in range(starts[member], starts[member + 1] if len(some) else 0):
                spare[count] = ids[k]
                count += not answers.done[ids[k]]
            if count >= _LEAST_TO_PACK:
                scan_inline(rows, some, side == 1, queries, answers, spare[:count], space, 0.0)
                continue
            for k in range(count):
                for first in range(0, len(some), 32):
                    mask = (1 << lesser(32, len(some) - first)) - 1
                    recheck(rows, first, mask, some, side == 1, queries, answers, np.int64(spare[k]))
