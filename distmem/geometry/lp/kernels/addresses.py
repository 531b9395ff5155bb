"""Where a matrix's rows lie in memory. The vector routines take addresses, not arrays."""

from distmem._types import Array
from distmem.jit.compiling import inner
from distmem.jit.llvm.primitives import address

FLOAT_BYTES = 8


@inner
def row_address(matrix: Array, i: int) -> int:
    """The address of row i of a contiguous matrix of float64."""
    return address(matrix) + FLOAT_BYTES * matrix.shape[1] * i
