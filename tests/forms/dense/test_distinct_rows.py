"""The sketch that counts distinct rows."""

import numpy as np
from datasketch import HyperLogLogPlusPlus

from distmem.forms.dense import distinct_rows


def test_sketch_registers_are_those_of_datasketch():
    keys = np.random.default_rng(0).integers(0, 2**64, 5000, np.uint64)
    expected = HyperLogLogPlusPlus(p=distinct_rows.PRECISION, hashfunc=int)
    for key in keys:
        expected.update(key)
    np.testing.assert_array_equal(distinct_rows.registers(keys), expected.reg)
