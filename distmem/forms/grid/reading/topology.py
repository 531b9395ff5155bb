"""How a grid hangs together."""

import numpy as np

from distmem._types import Array


def islands(ends: Array, n_buses: int) -> Array:
    """Each bus's island, numbered in the order of their first buses."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    graph = sparse.csr_array((np.ones(len(ends)), ends.T.astype(np.int32)), (n_buses, n_buses))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)


def bridges(ends: Array, n_buses: int) -> Array:
    """A mask of the lines whose loss splits an island, by Tarjan's depth-first search."""
    neighbours: list[list[tuple[int, int]]] = [[] for _ in range(n_buses)]
    for line, (one, other) in enumerate(ends.tolist()):
        neighbours[one].append((line, other))
        neighbours[other].append((line, one))
    found = np.zeros(len(ends), bool)
    depth = [0] * n_buses
    highest = [0] * n_buses  # the least depth that the buses below this one have another line to
    for root in range(n_buses):
        path = [] if depth[root] else [(root, -1)]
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
            elif path.pop() and path:
                found[entry] = highest[bus] == depth[bus]
                highest[path[-1][0]] = min(highest[path[-1][0]], highest[bus])
    return found
