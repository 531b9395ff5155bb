"""What the scan needs to know of an instruction set."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class InstructionSet:
    name: str
    features: frozenset[str]  # as LLVM calls them
    # `step(code, total, codes, record, quad)` adds four coordinates of one query to one vector of rows' sums.
    # It must use the target's own instruction: a generic partial reduction may mix up the lanes.
    step: Callable[..., Any]
    width: int  # rows in a vector
    vectors: int  # these many, times `queries`, are the sums that share the registers
    queries: int
    top_code: int = 127  # of a query
    float_codes: bool = False  # a query's codes, and the sums, are float32
