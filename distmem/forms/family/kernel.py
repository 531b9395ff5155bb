"""The compiled loop that searches many small polytopes, each for its own queries."""

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.float64_product import ProductScratch, scan_inline
from distmem.forms.dense.kernels.recheck import recheck
from distmem.forms.dense.kernels.records import Answers, Queries, RecheckRows
from distmem.jit.compiling import kernel
from distmem.jit.llvm.primitives import lesser

_LEAST_TO_PACK = 3  # queries, to repay packing a member's rows for the product. Fewer try each row alone
_ROWS_PER_MASK = 32  # that one call of `recheck` tries


@kernel
def scan_members(
    rows: RecheckRows,
    picks: Array,
    ranges: Array,
    starts: Array,
    ids: Array,
    queries: Queries,
    answers: Answers,
    scratch: ProductScratch,
    open_ids: Array,
) -> None:
    """Search each member's rows for its queries, and put what is found in `answers`.

    Member m has the queries `ids[starts[m]:starts[m + 1]]`. With `a, b, c = ranges[m]`, `picks[a:b]` are the places
    of its inequalities, and `picks[b:c]` those of its equalities. `open_ids` is scratch.
    """
    for member in range(len(ranges)):
        for group in range(2):
            places = picks[ranges[member, group] : ranges[member, group + 1]]
            if not len(places):
                continue
            are_equalities = group == 1
            count = 0
            for k in range(starts[member], starts[member + 1]):
                open_ids[count] = ids[k]
                count += not answers.done[ids[k]]  # with no branch, since no CPU could predict it

            if count >= _LEAST_TO_PACK:
                scan_inline(rows, places, are_equalities, queries, answers, open_ids[:count], scratch, 0.0)
                continue
            for k in range(count):
                for first in range(0, len(places), _ROWS_PER_MASK):
                    mask = (1 << lesser(_ROWS_PER_MASK, len(places) - first)) - 1
                    recheck(rows, first, mask, places, are_equalities, queries, answers, np.int64(open_ids[k]))
