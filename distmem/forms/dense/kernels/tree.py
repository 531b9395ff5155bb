"""Block bounds: a wide k-d tree of boxes around the reflections, which lets a query skip most rows."""

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.bound import encode
from distmem.forms.dense.kernels.prefetching import prefetch_bytes, prefetch_tile
from distmem.forms.dense.kernels.recheck import follow_up
from distmem.forms.dense.kernels.records import FAN, LEVEL, REACH, Answers, Queries, RecheckRows, Scratch, Tiles, Tree
from distmem.forms.dense.llvm.boxes import box_bounds
from distmem.forms.dense.llvm.sweep import sweep
from distmem.jit.compiling import inner, kernel
from distmem.jit.instruction_sets.layout import TILE
from distmem.jit.llvm.primitives import address, greater, lesser, lowest_bit
from distmem.queries.search import MARGIN

_SAMPLE_ROWS = 64  # from which a range's widest axis is judged
_CLEAN_GAP = 0.1  # a cut is clean if the square of its distance to the nearest value is this share of the variance
_MOST_PIVOTS = 40  # bounds the time of a cut. One that is not exact still gives right boxes
_USUAL_FAN = 14  # levels are planned for fewer children than `FAN`, since cuts are uneven


@inner
def _partition(w: Array, order: Array, low: int, high: int, axis: int, pivot: float) -> int:
    """Move the rows of [low, high) that lie below `pivot` to the front; return where the others begin."""
    for i in range(low, high):
        below = w[i, axis] < pivot
        for j in range(w.shape[1]):
            w[i, j], w[low, j] = w[low, j], w[i, j]
        order[i], order[low] = order[low], order[i]
        low += below  # every row is swapped, to save a branch that could not be predicted
    return low


@inner
def _widest_axis(w: Array, low: int, high: int, stride: int) -> tuple[int, float, float]:
    """Return the axis along which a sample of rows [low, high) spreads most, its sum of squares, and its mean."""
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
    return axis, widest, mean


@inner
def _split(w: Array, order: Array, low: int, high: int) -> int:
    """Cut rows [low, high) in two along their widest axis, and return the cut."""
    stride = greater(1, (high - low) // _SAMPLE_ROWS) | 1
    axis, widest, mean = _widest_axis(w, low, high, stride)
    cut = _partition(w, order, low, high, axis, mean)

    # Rows with few distinct values keep the clean cut between those values.
    nearest = np.inf
    quarter = (high - low) // 4
    for i in range(low, high, stride):
        nearest = lesser(nearest, abs(w[i, axis] - mean))
    is_balanced = low + quarter <= cut <= high - quarter
    if is_balanced and nearest * nearest * ((high - low) // stride) > _CLEAN_GAP * widest:
        return cut

    # Others are cut between tiles, so that leaves fill them. Quickselect moves the cut to that target.
    target = (lesser(greater(cut, low + quarter), high - quarter) + TILE // 2) // TILE * TILE
    target = lesser(greater(target, (low // TILE + 1) * TILE), (high - 1) // TILE * TILE)
    for _ in range(_MOST_PIVOTS):
        if cut == target:
            break
        if cut < target:
            low = cut
        else:
            high = cut
        pivot = np.float64(w[low + (target * 7919 + cut) % (high - low), axis])  # a prime scatters the choice
        cut = _partition(w, order, low, high, axis, pivot)
        if cut == low:  # the pivot was the least value: pass it, and its ties
            cut = _partition(w, order, low, high, axis, pivot + abs(pivot) * 1e-9 + 1e-60)
            if cut >= target:
                break
    return target


@inner
def _split_node(w: Array, order: Array, spans: Array, node: int) -> int:
    """Cut a node's rows, which start as its first child's, into children. Return how many there are."""
    # The top takes what levels are left over, so that the many nodes at the bottom are full.
    leaves = (spans[node, 0, 1] - spans[node, 0, 0] + TILE - 1) // TILE
    count = 1
    wanted = leaves
    while wanted > FAN:
        wanted = (wanted + _USUAL_FAN - 1) // _USUAL_FAN
    while count < (FAN if leaves <= FAN else greater(wanted, 2)):
        largest = 0
        for k in range(count):
            if spans[node, k, 1] - spans[node, k, 0] > spans[node, largest, 1] - spans[node, largest, 0]:
                largest = k
        low = np.int64(spans[node, largest, 0])
        high = np.int64(spans[node, largest, 1])
        if high - low <= TILE:
            break
        cut = _split(w, order, low, high)
        spans[node, largest, 1] = cut
        spans[node, count, 0] = cut
        spans[node, count, 1] = high
        count += 1
    return count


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
        count = _split_node(w, order, spans, node)
        for k in range(count):
            low = np.int64(spans[node, k, 0])
            high = np.int64(spans[node, k, 1])
            if high - low <= 2 * TILE or n_nodes == len(counts):  # a leaf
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
def _write_probe(z: Array, level: float, reach: float, probe: Array) -> None:
    """Write the probe that `box_bounds` takes. The foot `f = multiple * z` is where the level's plane is nearest 0."""
    d = len(z) - 1
    squares = 0.0
    for j in range(d):
        squares += z[j] * z[j]
    multiple = (level - reach) / squares
    usable = multiple > 0 and 1e-12 < multiple * multiple * squares < 1e12
    probe[0] = level
    probe[1] = reach
    probe[2] = z[d] * 1.001  # the rounding. This and |f|^2 are rounded up, so the bound still holds in float32
    probe[3] = multiple * multiple * squares * 1.0001 if usable else np.nan
    probe[4] = 0.5 / multiple if usable else np.nan
    for j in range(d):
        probe[5 + 2 * j] = z[j]
        probe[6 + 2 * j] = multiple * z[j] if usable else 0.0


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
    rows: RecheckRows,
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
    """Answer each query depth first, best child first. Return the numbers of nodes and tiles visited.

    `stack`, `probe` and `bounds` are scratch: the nodes yet to visit, the query, and the bounds of a node's children.
    """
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
        moved = True  # its answer has changed since the probe was written
        while depth and not answers.done[q]:
            if moved:
                _write_probe(scratch.z, scratch.terms[q, LEVEL], scratch.terms[q, REACH], probe)
                moved = False
            depth -= 1
            node = np.int64(stack[depth])
            n_nodes += 1
            prefetch_bytes(address(children) + 8 * FAN * node, 8 * FAN)
            mask = box_bounds(address(tree.boxes) + node * node_bytes, d, address(probe), address(bounds))
            mask &= (1 << np.int64(tree.counts[node])) - 1

            # Scan the leaves among the children that may matter, and stack the others with the best on top.
            bottom = depth
            best = depth
            top = -np.inf
            first = _look_ahead(tiles, tree, node, mask, bounds, queries.kind == MARGIN)
            while mask:
                child = lowest_bit(mask & first if mask & first else mask)
                mask ^= 1 << child
                tile = np.int64(children[node, child, 0])
                stop = np.int64(children[node, child, 1])
                if stop < 0:  # the child is a node, and `tile` is its number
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
