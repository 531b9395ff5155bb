from collections import Counter

import numpy as np
import pytest

from distmem.batch.summary import Counts


@pytest.mark.parametrize(("n_blocks", "size"), [(0, 0), (3, 0), (2000, 5), (40, 9000)])
def test_the_most_named_rows_are_counted_exactly_whatever_their_numbers(n_blocks, size):
    rng, counts, expected = np.random.default_rng(0), Counts(), Counter()
    for _ in range(n_blocks):
        named = 10**12 + rng.integers(0, 20 * size + 1, size)
        counts.add(*np.unique(named, return_counts=True))
        expected.update(named.tolist())
    assert (
        list(zip(*counts.most(10), strict=True)) == sorted(expected.items(), key=lambda each: (-each[1], each[0]))[:10]
    )
