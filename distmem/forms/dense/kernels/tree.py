"""Block bounds: a wide k-d tree of boxes around the reflections, which lets a query skip most rows."""

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.bound import encode
from distmem.forms.dense.kernels.prefetching import prefetch_bytes, prefetch_tile
from distmem.forms.dense.kernels.recheck import follow_up
from distmem.forms.dense.kernels.records import FAN, LEVEL, REACH, Answers, Queries, Rows, Scratch, Tiles, Tree
from distmem.forms.dense.llvm.boxes import box_bounds
from distmem.forms.dense.llvm.sweep import sweep
from distmem.jit.compiling import inner, kernel
from distmem.jit.instruction_sets.layout import TILE
from distmem.jit.llvm.primitives import address, greater, lesser, lowest_bit
from distmem.queries.search import MARGIN


@inner
def _partition(w: Array, order: Array, low: int, high: int, axis: int, pivot: float) -> int:
    """Move the rows of [low, high) that lie below `pivot` to the front; return where the others begin."""
    for i in range(low, high):
        below = w[i, axis] < pivot
        for j in range(w.shape[1]):
            w[i, j], w[low, j] = w[low, j], w[i, j]
        order[i], order[low] = order[low], order[i]
        low += below
    return low


@inner
def _split(w: Array, order: Array, low: int, high: int) -> int:
    """Cut rows [low, high) in two along their widest axis, and return the cut."""
    stride = greater(1, (high - low) // 64) | 1
    axis = 0
    widest = -1.0
    mean = 0.0
    for j in range(w.shape[1]):
        total = 0.0
        squares = 0.0
        count = 0
        for i in range(low, high, stride):
            offset = np.float64(w[i, j]) - w[low, j]
            total = total + offset
            squares = squares + offset * offset
            count = count + 1
        spread = squares - total * total / count
        if spread > widest:
            axis = j
            widest = spread
            mean = w[low, j] + total / count
    cut = _partition(w, order, low, high, axis, mean)

    # Rows with few distinct values keep the clean cut between those values.
    nearest = np.inf
    quarter = (high - low) // 4
    for i in range(low, high, stride):
        nearest = lesser(nearest, abs(w[i, axis] - mean))
    if low + quarter <= cut <= high - quarter and nearest * nearest * ((high - low) // stride) > 0.1 * widest:
        return cut

    # Others are cut between tiles, so that leaves fill them.
    target = (lesser(greater(cut, low + quarter), high - quarter) + TILE // 2) // TILE * TILE
    target = lesser(greater(target, (low // TILE + 1) * TILE), (high - 1) // TILE * TILE)
    for _ in range(40):
        if cut == target:
            break
        low, high = (cut, high) if cut < target else (low, cut)
        pivot = np.float64(w[low + (target * 7919 + cut) % (high - low), axis])
        cut = _partition(w, order, low, high, axis, pivot)
        if cut == low:  # the pivot was the least value: pass it, and its ties
            cut = _partition(w, order, low, high, axis, pivot + abs(pivot) * 1e-9 + 1e-60)
            if cut >= target:
                break
    return target


@kernel
def grow(w: Array, order: Array, spans: Array, children: Array, counts: Array) -> int:
    """Sort the rows (and `order` alike) into a tree, and return its number of nodes.

    `spans[node, child]` gets each child's range of rows.
    """
    n_nodes = 1
    node = 0
    spans[0, 0, 0] = 0
    spans[0, 0, 1] = len(w)
    while node < n_nodes:
        # The top takes what levels are left over, so that the many nodes at the bottom are full.
        leaves = (spans[node, 0, 1] - spans[node, 0, 0] + TILE - 1) // TILE
        count = 1
        wanted = leaves
        while wanted > FAN:
            wanted = (wanted + 13) // 14
        while count < (FAN if leaves <= FAN else greater(wanted, 2)):
            big = 0
            for k in range(count):
                if spans[node, k, 1] - spans[node, k, 0] > spans[node, big, 1] - spans[node, big, 0]:
                    big = k
            low = np.int64(spans[node, big, 0])
            high = np.int64(spans[node, big, 1])
            if high - low <= TILE:
                break
            cut = _split(w, order, low, high)
            spans[node, big, 1] = cut
            spans[node, count, 0] = cut
            spans[node, count, 1] = high
            count += 1
        for k in range(count):
            low = np.int64(spans[node, k, 0])
            high = np.int64(spans[node, k, 1])
            if high - low <= 2 * TILE or n_nodes == len(counts):
                children[node, k, 0] = low // TILE
                children[node, k, 1] = (high + TILE - 1) // TILE
            else:
                children[node, k, 0] = n_nodes
                children[node, k, 1] = -1
                spans[n_nodes, 0, 0] = low
                spans[n_nodes, 0, 1] = high
                n_nodes += 1
        counts[node] = count
        node += 1
    return n_nodes


@kernel
def enclose(values: Array, spans: Array, tree: Tree) -> None:
    """Fill the boxes with the (low, high) of each column of `values`; the last column has only a high."""
    last = values.shape[1] - 1
    for node in range(len(tree.counts) - 1, -1, -1):
        for k in range(tree.counts[node]):
            child = tree.children[node, k, 0]
            for j in range(last + 1):
                low = np.inf
                high = -np.inf
                side = lesser(2 * j + 1, 2 * last)
                if tree.children[node, k, 1] < 0:
                    for i in range(tree.counts[child]):
                        low = lesser(low, tree.boxes[child, 2 * j, i])
                        high = greater(high, tree.boxes[child, side, i])
                else:
                    for i in range(spans[node, k, 0], spans[node, k, 1]):
                        low = lesser(low, values[i, j])
                        high = greater(high, values[i, j])
                    # Wider than float32 can err, in the box or in the sum over its sides.
                    spare = 1e-5 * greater(abs(low), abs(high)) + 1e-30
                    low = low - spare
                    high = high + spare
                tree.boxes[node, 2 * j, k] = low
                tree.boxes[node, side, k] = high


@inner
def _aim(z: Array, level: float, reach: float, probe: Array) -> None:
    """Write the probe that `box_bounds` takes, with f the point of the level's plane nearest to 0."""
    d = len(z) - 1
    squares = 0.0
    for j in range(d):
        squares += z[j] * z[j]
    m = (level - reach) / squares
    usable = m > 0 and 1e-12 < m * m * squares < 1e12
    probe[0] = level
    probe[1] = reach
    probe[2] = z[d] * 1.001
    probe[3], probe[4] = (m * m * squares * 1.0001, 0.5 / m) if usable else (np.nan, np.nan)
    for j in range(d):
        probe[5 + 2 * j] = z[j]
        probe[6 + 2 * j] = m * z[j] if usable else 0.0


@inner
def _look_ahead(tiles: Tiles, tree: Tree, node: int, mask: int, bounds: Array, with_nearness: bool) -> int:
    """Prefetch the leaves among these children, and return the bit of the child with the highest bound."""
    best = 0
    top = -np.inf
    while mask:
        child = lowest_bit(mask)
        mask &= mask - 1
        best = 1 << child if bounds[child] > top else best
        top = greater(top, bounds[child])
        if tree.children[node, child, 1] >= 0:
            prefetch_tile(tiles, np.int64(tree.children[node, child, 0]), with_nearness)
    return best


@kernel
def search(
    rows: Rows,
    tiles: Tiles,
    tree: Tree,
    queries: Queries,
    answers: Answers,
    scratch: Scratch,
    ids: Array,
    stack: Array,
    probe: Array,
    bounds: Array,
) -> tuple[int, int]:
    """Answer each query depth first, best child first. Return the numbers of nodes and tiles visited."""
    d = queries.x.shape[1]
    lanes = scratch.lanes
    masks = scratch.masks
    children = tree.children
    node_bytes = 4 * FAN * (2 * d + 3)
    n_nodes = 0
    n_tiles = np.int64(0)
    for k in range(len(ids)):
        q = np.int64(ids[k])
        if answers.done[q]:
            continue
        encode(queries, answers, scratch, q)
        lanes[0] = address(scratch.codes) + scratch.codes.shape[1] * q
        stack[0] = 0
        depth = 1
        moved = True
        while depth and not answers.done[q]:
            if moved:
                _aim(scratch.z, scratch.terms[q, LEVEL], scratch.terms[q, REACH], probe)
                moved = False
            depth -= 1
            node = np.int64(stack[depth])
            n_nodes += 1
            prefetch_bytes(address(children) + 8 * FAN * node, 8 * FAN)
            mask = box_bounds(address(tree.boxes) + node * node_bytes, d, address(probe), address(bounds))
            mask &= (1 << np.int64(tree.counts[node])) - 1
            bottom = depth
            best = depth
            top = -np.inf
            first = _look_ahead(tiles, tree, node, mask, bounds, queries.kind == MARGIN)
            while mask:
                child = lowest_bit(mask & first if mask & first else mask)
                mask ^= 1 << child
                tile = np.int64(children[node, child, 0])
                stop = np.int64(children[node, child, 1])
                if stop < 0:
                    if bounds[child] > top:
                        best = depth
                        top = bounds[child]
                    stack[depth] = tile
                    depth += 1
                    continue
                n_tiles += stop - tile
                while True:
                    tile = sweep(scratch.sweep_one, tiles, address(lanes), address(masks), tile, stop, np.float32(0))
                    if tile == stop:
                        break
                    moved |= follow_up(rows, tiles, tile, masks[0], queries, answers, scratch, q)
                    masks[0] = 0
                    tile += 1
            if depth > bottom:
                stack[best], stack[depth - 1] = stack[depth - 1], stack[best]
    return n_nodes, int(n_tiles)
