"""The loop that finds the parts of a grid which has lost some lines."""

from distmem._types import Array
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.primitives import greater, lesser


@inner
def _first_of_part(earlier: Array, bus: int) -> int:
    while earlier[bus] != bus:
        earlier[bus] = earlier[earlier[bus]]
        bus = earlier[bus]
    return bus


@kernel
def label_parts(ends: Array, is_lost: Array, part: Array) -> int:
    """Set each bus's part, and return the number of parts. They go by their first buses.

    Until the end, `part` holds for each bus an earlier one of its part, or itself.
    """
    for bus in range(len(part)):
        part[bus] = bus
    for line in range(len(ends)):
        if not is_lost[line]:
            one = _first_of_part(part, ends[line, 0])
            other = _first_of_part(part, ends[line, 1])
            part[greater(one, other)] = lesser(one, other)

    count = 0
    for bus in range(len(part)):
        if part[bus] == bus:
            part[bus] = count
            count += 1
        else:
            part[bus] = part[part[bus]]
    return count
