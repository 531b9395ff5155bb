"""The dense form's compiled loops: the certified scan, the bounds that skip rows, and the float64 recheck.

Start with `bound`, which derives the test that the others use. Addresses are in bytes, so 4 is the size of a float32 or
a quad, and 8 that of a float64. An index is cast to `np.uint64` to spare Numba's test for a negative one.
"""
