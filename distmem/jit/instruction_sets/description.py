"""What the scan needs to know of an instruction set."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from distmem.jit.instruction_sets.layout import TERMS
from distmem.jit.llvm.code import Code, i32, i64


@dataclass(frozen=True)
class InstructionSet:
    name: str
    runs_on: Callable[[set[str]], bool]  # given the CPU's features, as LLVM calls them
    # `step(code, total, codes, record, quad)` adds four coordinates of one query to one vector of rows' sums.
    # It must use the target's own instruction: a generic partial reduction may mix up the lanes.
    step: Callable[..., Any]
    width: int  # rows in a vector
    vectors: int  # these many, times `queries`, are the sums that share the registers
    queries: int
    top_code: int = 127  # of a query
    offset: int = 128  # what is left in the sums of the 128 that rows' codes are stored with
    float_codes: bool = False  # a query's codes, and the sums, are float32
    widen: Callable[..., Any] | None = None  # `step` sums in pairs of 16 bits, which this adds up after each span
    span: int = 0  # of quads, where there is `widen`

    def with_span(self, span: int) -> "InstructionSet":
        """At 0, every step's sums are widened at once, so that a query's codes are as fine as they can be."""
        if (widen := self.widen) is None or span:
            return replace(self, span=0 if widen is None else span)

        def step(c: Code, total: Any, *rest: Any) -> Any:
            return c.b.add(total, widen(c, self.step(c, total.type(None), *rest)))

        return replace(self, step=step, widen=None, offset=128)


def query_quad(c: Code, record: Any, quad: Any, width: int) -> Any:
    """Four of a query's codes, in every lane."""
    return c.splat(c.load(i32, record, c.at(i64(4 * TERMS), quad, 4)), width)
