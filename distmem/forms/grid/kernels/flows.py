"""Sparse products and triangular solves on vectors of lanes, which turn injections into flows."""

from typing import NamedTuple

from distmem._types import Array
from distmem.forms.grid.kernels.lanes import LANES, VECTOR_BYTES, weighted_sum
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.primitives import address

TRACE = 1e-12  # of a MW for each MW: a sensitivity or a share below this is what a solve leaves in place of 0


class SumProgram(NamedTuple):
    """A list of steps, each of which sets one vector to a weighted sum of vectors. The layout is that of CSR.

    A step may use what earlier steps have set, so a program can be a triangular solve as well as a product.
    """

    targets: Array  # the vector that each step sets
    starts: Array  # of each step's terms, and the end of the last
    sources: Array  # int32: the vector of each term
    factors: Array


@inner
def run_inline(program: SumProgram, vectors: Array, out: Array) -> None:
    """Run a program that reads `vectors` and writes `out`. They may be the same array."""
    for step in range(len(program.targets)):
        start = program.starts[step]
        target = address(out) + VECTOR_BYTES * program.targets[step]
        sources = address(program.sources) + 4 * start
        factors = address(program.factors) + 8 * start
        weighted_sum(target, address(vectors), sources, factors, program.starts[step + 1] - start)


@kernel
def run(program: SumProgram, vectors: Array, out: Array) -> None:
    """Run a program from Python. It reads `vectors` and writes `out`."""
    run_inline(program, vectors, out)


@inner
def clear(work: Array) -> None:
    """Set every vector to 0."""
    for place in range(len(work)):
        for lane in range(LANES):
            work[place, lane] = 0.0


@inner
def add_seed(seeds: SumProgram, step: int, factor: float, work: Array, lane: int) -> None:
    """Add the factors of one of a program's steps to their vectors, in one lane. That is the step's transpose."""
    for k in range(seeds.starts[step], seeds.starts[step + 1]):
        work[seeds.sources[k], lane] += factor * seeds.factors[k]


@inner
def seed_inline(seeds: SumProgram, steps: Array, count: int, work: Array) -> None:
    """Set `work` to the transposes of the first `count` of these steps, one in each lane."""
    clear(work)
    for lane in range(count):
        add_seed(seeds, steps[lane], 1.0, work, lane)


@kernel
def seed(seeds: SumProgram, steps: Array, work: Array) -> None:
    """Set `work` to the transposes of these steps, one in each lane, from Python."""
    seed_inline(seeds, steps, len(steps), work)
