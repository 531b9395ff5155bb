"""How a grid hangs together: its islands, the lines whose loss would split one, and its clusters of couplers."""

import heapq
from typing import Any, NamedTuple

import numpy as np

from distmem._types import Array

# A line is *stiff* if its reactance is below this share of that on the way to it. The angles at its ends then agree in
# so many digits that their difference would not give its flow to 1e-9.
_STIFF = 1e-5


class Forest(NamedTuple):
    """A spanning forest, with an entry for each bus that is no root. A bus comes after its parent."""

    buses: Array
    parents: Array
    lines: Array  # between each bus and its parent


def _graph(ends: Array, lengths: Array, n_buses: int) -> Any:
    from scipy import sparse

    return sparse.csr_array((lengths, ends.T.astype(np.int32)), (n_buses, n_buses))


def islands(ends: Array, n_buses: int) -> Array:
    """Return each bus's island, where `ends` has the two buses of each line. Islands go by their first buses."""
    from scipy.sparse.csgraph import connected_components

    return np.asarray(connected_components(_graph(ends, np.ones(len(ends)), n_buses), directed=False)[1], np.int64)


def forest(ends: Array, lengths: Array, lines: Array, roots: Array) -> Forest:
    """Return the shortest forest of these lines, by Prim's method. It grows from all of `roots` at once, first."""
    neighbours: dict[int, list[tuple[float, int, int, int]]] = {}
    for line, length, (one, other) in zip(lines.tolist(), lengths[lines].tolist(), ends[lines].tolist(), strict=True):
        neighbours.setdefault(one, []).append((length, other, one, line))
        neighbours.setdefault(other, []).append((length, one, other, line))

    steps = []
    for starts in (roots.tolist(), *([bus] for bus in neighbours)):
        waiting = sorted(step for bus in starts for step in neighbours.pop(bus, ()))
        while waiting:
            _, bus, parent, line = heapq.heappop(waiting)
            if bus in neighbours:
                steps.append((bus, parent, line))
                for step in neighbours.pop(bus):
                    heapq.heappush(waiting, step)
    return Forest(*np.array(steps, np.int64).reshape(-1, 3).T)


def stiff_lines(ends: Array, reactance: Array, references: Array, n_buses: int) -> Array:
    """Return a mask of the stiff lines."""
    from scipy.sparse.csgraph import dijkstra

    lengths = np.abs(reactance)
    if not len(lengths):
        return np.zeros(0, bool)
    distances = dijkstra(_graph(ends, lengths, n_buses), directed=False, indices=references, min_only=True)
    usual = max(distances.mean(), np.median(lengths))  # the way to a line beside a reference is longer after an outage
    return np.asarray(lengths < _STIFF * np.maximum(distances[ends[:, 0]], usual))


def loop_marks(ends: Array, n_buses: int) -> Array:
    """Return for each line a mark of the loops that pass through it.

    Each line outside a spanning forest closes one loop, and draws 128 random bits. A line's mark is the exclusive or of
    those of its loops. So it is 0 if the line's loss splits an island, and two lines that do so together have equal
    marks. Neither ever fails to show, and the chance that either shows wrongly is far below that of a faulty memory.
    """
    n_lines = len(ends)
    tree = forest(ends, np.ones(n_lines), np.arange(n_lines), np.empty(0, np.int64))
    marks = np.random.default_rng(0).integers(0, 2**64, (n_lines, 2), np.uint64)
    marks[tree.lines] = 0
    at_buses = np.zeros((n_buses, 2), np.uint64)
    for end in ends.T:
        np.bitwise_xor.at(at_buses, end, marks)

    below = [high << 64 | low for high, low in at_buses.tolist()]
    for bus, parent in zip(tree.buses[::-1].tolist(), tree.parents[::-1].tolist(), strict=True):
        below[parent] ^= below[bus]
    marks[tree.lines] = np.array([divmod(below[bus], 2**64) for bus in tree.buses.tolist()], np.uint64).reshape(-1, 2)
    return marks


def bridges(ends: Array, n_buses: int) -> Array:
    """Return a mask of the lines whose loss splits an island."""
    return np.asarray(~loop_marks(ends, n_buses).any(axis=1))
