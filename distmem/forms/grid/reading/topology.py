"""How a grid hangs together: its islands, and the lines whose loss would split one."""

import numpy as np

from distmem._types import Array


def islands(ends: Array, n_buses: int) -> Array:
    """Return each bus's island, where `ends` has the two buses of each line. Islands go by their first buses."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    graph = sparse.csr_array((np.ones(len(ends)), ends.T.astype(np.int32)), (n_buses, n_buses))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)


def bridges(ends: Array, n_buses: int) -> Array:
    """Return a mask of the lines whose loss splits an island, by Tarjan's depth-first search."""
    neighbours: list[list[tuple[int, int]]] = [[] for _ in range(n_buses)]
    for line, (one, other) in enumerate(ends.tolist()):
        neighbours[one].append((line, other))
        neighbours[other].append((line, one))

    is_bridge = np.zeros(len(ends), bool)
    depth = [0] * n_buses  # in the search's tree, from 1. It is 0 until the bus is reached
    highest = [0] * n_buses  # the least depth that the buses below this one have another line to
    for root in range(n_buses):
        if depth[root]:
            continue
        path = [(root, -1)]  # buses, each with the line that led to it
        while path:
            bus, entry = path[-1]
            if not depth[bus]:
                depth[bus] = highest[bus] = len(path)
            if neighbours[bus]:
                line, other = neighbours[bus].pop()
                if not depth[other]:
                    path.append((other, line))
                elif line != entry:
                    highest[bus] = min(highest[bus], depth[other])
                continue

            path.pop()
            if path:
                parent, _ = path[-1]
                is_bridge[entry] = highest[bus] == depth[bus]
                highest[parent] = min(highest[parent], highest[bus])
    return is_bridge
