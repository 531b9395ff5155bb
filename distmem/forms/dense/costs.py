"""What it costs to test or read one row, by each of the ways to do so.

Costs are in CPU cycles unless they say otherwise. They are fixed figures and not timings, so that the choices which
rest on them repeat from run to run. Each has a part that grows with the dimension, and a fixed overhead.
"""

import numpy as np

from distmem._types import Array
from distmem.jit.instruction_sets.layout import TILE

_SAMPLE_ROWS = 32  # from which the share of zeros is judged
_PASS_CYCLES = 15  # to read, check and pack an entry of a whole file


def recheck_cycles(n_dims: int) -> float:
    """Return what it costs to recheck one row that is in memory, for one query."""
    return n_dims / 4 + 25


def read_cost(n_dims: int) -> float:
    """Return what it costs to read one row from a file, counted in rechecks."""
    return (3000 + 6 * n_dims) / recheck_cycles(n_dims)


def pass_cycles(n_rows: int, n_dims: int) -> int:
    """Return what it costs to read so many rows in whole files, ready for a float64 product."""
    return _PASS_CYCLES * n_dims * n_rows


def dense_cycles(n_dims: int) -> float:
    """Return what one row costs one query of a block in a float64 product."""
    return n_dims / 8 + 1


def sparse_cycles(sample: Array) -> float:
    """Return what a row like those of the sample costs one query in float64, if its zeros are left out."""
    return np.count_nonzero(sample) / max(len(sample), 1) / 4 + 6


def sample_places(places: Array) -> Array:
    """Return a few of these places, evenly spread, whose rows make a sample for `sparse_cycles`."""
    return places[:: len(places) // _SAMPLE_ROWS + 1]


def scan_cycles(n_dims: int) -> float:
    """Return what one row costs one query in the int8 scan. It is a fixed figure, so that choices repeat."""
    return (n_dims / 2 + 4) / TILE


def gather_cycles(n_dims: int) -> float:
    """Return what it costs to fetch a row into its bucket's tiles, once for each block of queries and LSH table."""
    return 35 + n_dims / 4
