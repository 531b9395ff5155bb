"""What the scan needs to know of an instruction set.

The scan multiplies rows and queries whose coordinates are rounded to bytes, called codes. A quad is four of those.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from distmem.jit.instruction_sets.layout import TERMS
from distmem.jit.llvm.code import Code, i32, i64

STORED_OFFSET = 128  # a row's code is stored with this added, as an unsigned byte
SIGN_BITS = 0x80808080  # flipping these bits takes that offset off all four codes of a quad


@dataclass(frozen=True)
class InstructionSet:
    """How one kind of CPU multiplies codes, and how many sums its registers hold."""

    name: str
    runs_on: Callable[[set[str]], bool]  # given the CPU's features, as LLVM calls them
    # `step(code, total, codes, record, quad)` adds four coordinates of one query to one vector of rows' sums.
    # It must use the target's own instruction: a generic partial reduction may mix up the lanes.
    step: Callable[..., Any]
    width: int  # rows in a vector
    vectors: int  # vectors of rows that are scanned at once
    queries: int  # queries that are scanned at once; `vectors * queries` sums share the registers
    top_code: int = 127  # the greatest code that a query may have
    offset: int = STORED_OFFSET  # how much of the rows' stored offset is left in the sums
    float_codes: bool = False  # a query's codes, and the sums, are float32
    widen: Callable[..., Any] | None = None  # `step` sums in pairs of 16 bits, which this adds up after each span
    span: int = 0  # quads that are summed before each call of `widen`

    def with_span(self, span: int) -> "InstructionSet":
        """Return this set with its 16-bit sums, if it has any, widened after every `span` quads.

        At 0, every step's sums are widened at once, so that a query's codes are as fine as they can be.
        """
        widen = self.widen
        if widen is None:
            return replace(self, span=0)
        if span:
            return replace(self, span=span)

        def step(code: Code, total: Any, codes: Any, record: Any, quad: Any) -> Any:
            zero = total.type(None)
            return code.b.add(total, widen(code, self.step(code, zero, codes, record, quad)))

        return replace(self, step=step, widen=None, offset=STORED_OFFSET)


def query_quad(code: Code, record: Any, quad: Any, width: int) -> Any:
    """Return a vector with one quad of a query's codes in every lane. `record` is the address of the query's record."""
    return code.splat(code.load(i32, record, code.at(i64(4 * TERMS), quad, 4)), width)
