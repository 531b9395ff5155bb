"""Queries on so few rows that encoding a point, or setting up a block, would cost more than all of them in float32.

With scales s and any centre p*, a point is `y = (x - p*) s`, and a row is `w = a / s` and `h = b - a.p*`, both divided
by `|a / s|`. Its score `w.y - h` is `a.x - b` in those units. The float32 score has the sign of the contract's test
wherever it exceeds, in size, the sum of:

- float32 rounding, `(d + 4) 2^-24 (|y| + |h|)`. As `|h| <= |y| + |score|`, `(d + 4) 2^-22 |y|` covers that;
- the tolerance, and the float64 rounding of h and of the recheck. They are at most
  `atol + (rtol + (d + 16) 2^-50) (|x| + |p*|)`, times `|a| / |a / s| <= max(s)`. Here `|x| <= |p*| + |y| / min(s)`;
- 1e-30, for underflow. Against overflow, |y| must be below 1e30, and h is clipped to 1e36, which keeps its sign.

That band is the same for all rows, so a point's greatest score decides. One within the band is left to the cascade.

The other queries need a row, which float64 chooses among those that float32 cannot rule out. A score errs by at most
the band, and a share `(d + 4) 2^-23` of itself, by which each bar is lowered several times over.

- `separate` tries the rows whose score may be 0 or more.
- A row's depth, or minus its margin, is its score times `ratio = |a / s| / |a|`. The bar is the greatest lower bound on
  a depth, and a row stays if its upper bound reaches that.
- A ray's speed `w.(v s)` errs by the band's first term, which covers the rule for parallel rows too. The bar is the
  greatest lower bound on `speed / -score`, which is 1 / t. Rows that the origin may violate stay as well.

A bar beyond 1e30, or a ray's below 1e-30, may come from a clipped h. Such a query is left, as is one with many ties.
"""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels import shortlist
from distmem.forms.dense.kernels.float_filter import AT_ONCE, LEFT, RUN_ENTRIES, classify
from distmem.forms.dense.kernels.records import Rows
from distmem.forms.dense.originals import numbers_at
from distmem.forms.dense.search.costs import coded_cycles, float_cycles
from distmem.forms.dense.search.float_rows import dense_cycles
from distmem.forms.dense.search.kernel_calls import prepare_one
from distmem.forms.dense.shard import Common, Shard
from distmem.jit.arrays import aligned
from distmem.jit.instruction_sets import choice
from distmem.jit.llvm.float64_product import FEW, STRIP
from distmem.queries.block import Found, Inputs
from distmem.queries.query import Query
from distmem.queries.search import MARGIN, POINT, RAY

_MOST_ENTRIES = 1 << 24
_MOST_DIMS = 1 << 14
_MOST_SCORES = 1 << 18
# What the cascade spends apart from its rows: on a block, and on each of its points.
_BLOCK_CYCLES = 800_000
_POINT_CYCLES = 300
_LEAST_FOR_TRIAL = 256
_TRIAL = 24  # queries


class FloatFilter:
    """The polytope must have no row that nothing satisfies."""

    def __init__(self, shards: Sequence[Shard], common: Common) -> None:
        choice.chosen()  # refuses a DISTMEM_KERNEL that is wrong, also where no codes are used
        self._shards = shards
        self._common = common
        frame = common.frame
        d = len(common.frame.center)
        scales = np.abs(frame.backward) if frame.backward.ndim == 1 else np.abs(frame.backward).max(axis=1)
        scales = np.clip(np.maximum(scales, 1e-9 * scales.max()), 1e-100, 1e100)
        self._frame = np.array([frame.center, scales])
        self._extent = float(np.abs(frame.center).sum())
        self._most = scales.max().item()
        self._least = scales.min().item()
        n_plain = sum(len(shard.plain) for shard in shards)
        n = n_plain + sum(shard.n_coded for shard in shards)
        self._applies = 0 < n * d <= _MOST_ENTRIES and d <= _MOST_DIMS and not any(len(shard.equal) for shard in shards)
        product = n * (d + 2) / STRIP + 2 * d + 30
        self.cycles = {POINT: product, MARGIN: product + n / 4 + d + 60, RAY: 2 * product + n / 2 + 3 * d + 100}
        self._other_cycles = {
            kind: _POINT_CYCLES + n_plain * dense_cycles(d) + self._cascade_cycles(kind) for kind in self.cycles
        }
        self._other_cycles[RAY] += self._other_cycles[POINT]

    def _cascade_cycles(self, kind: int) -> float:
        if not self._applies:
            return 0.0
        # As measured: the cascade falls twice as far short of its model as the filter does.
        return min(2 * coded_cycles(self._shards, self._common, kind), float_cycles(self._shards, kind))

    def pays(self, count: int, kind: int = POINT) -> bool:
        cost = (count + FEW - 1) * self.cycles[kind]
        return self._applies and cost < _BLOCK_CYCLES + count * self._other_cycles[kind]

    @cached_property
    def _rows(self) -> tuple[Rows, Array]:
        """In memory, and the places of those that say something."""
        parts = [
            part for shard in self._shards for part in shard.source.in_memory(np.union1d(shard.plain, shard.reflected))
        ]
        if len(parts) == 1:
            return parts[0]
        picked = [(rows.A[some], rows.b[some], rows.norms[some], numbers_at(rows, some)) for rows, some in parts]
        A, b, norms, numbers = map(np.concatenate, zip(*picked, strict=True))
        return Rows(A, b, norms, 0, numbers), np.arange(len(b), dtype=np.int32)

    @cached_property
    def _normals(self) -> tuple[Array, Array, Array]:
        """Strips that lack h; and for their rows, the places and `|a / s| / |a|`."""
        rows, picks = self._rows
        picks = np.pad(picks, (0, -len(picks) % STRIP), "edge")
        w = rows.A[picks] / rows.norms[picks, None] / self._frame[1]
        w /= (ratios := np.linalg.norm(w, axis=1))[:, None]
        w[np.abs(w) < 1e-15] = 0  # subnormal products are slow
        strips = aligned((len(w) // STRIP, w.shape[1] + 1, STRIP), np.float32)
        strips[:, :-1] = w.reshape(len(strips), STRIP, -1).transpose(0, 2, 1)
        return strips, picks, ratios

    @cached_property
    def _planes(self) -> shortlist.Planes:
        return self._centred(self._normals[0])

    def _centred(self, strips: Array) -> shortlist.Planes:
        rows = self._rows[0]
        (_, picks, ratios) = self._normals
        with np.errstate(all="ignore"):
            scores = (np.einsum("ij,j->i", rows.A, self._frame[0]) - rows.b) / rows.norms
            strips[:, -1] = np.clip(scores[picks] / ratios, -1e36, 1e36).reshape(-1, STRIP)
        return shortlist.Planes(strips, (ratios * self._most).astype(np.float32), picks, self._frame, self._most)

    def about(self, x: Array) -> "FloatFilter":
        """With p* among these points, which narrows the bands of those that are near them."""
        center = np.median(np.asarray(x, np.float64).clip(-1e140, 1e140), axis=0)
        if np.isnan(center).any():
            return self
        planes = self._planes
        moved = copy.copy(self)
        moved._frame = np.array([center, self._frame[1]])
        moved._extent = float(np.abs(center).sum())
        (strips := aligned(planes.strips.shape, np.float32))[...] = planes.strips
        moved._planes = moved._centred(strips)
        return moved

    def _band(self, atol: float, rtol: float) -> tuple[float, float]:
        d = self._frame.shape[1]
        share = 1.01 * (rtol + (d + 16) * 2.0**-50) * self._most
        return (d + 4) * 2.0**-22 + share / self._least, 1.01 * atol * self._most + 2 * share * self._extent + 1e-30

    def search(self, query: Query, inputs: Inputs) -> tuple[Found, int]:
        """Also gives how many queries are `LEFT`. A large block first tries a few, and may get a centre of its own."""
        count = inputs.size
        best = self
        if count >= _LEAST_FOR_TRIAL:
            trial = inputs.take(np.arange(0, count, count // _TRIAL)[:_TRIAL])
            if (left := self._search(query, trial)[1]) > _TRIAL // 8:
                if (fewer := (moved := self.about(trial.x))._search(query, trial)[1]) < left:
                    best = moved
                    left = fewer
                if left > _TRIAL // 3:
                    (found := Found.blank(query, count)).row[:] = LEFT
                    return found, count
        return best._search(query, inputs)

    def _search(self, query: Query, inputs: Inputs) -> tuple[Found, int]:
        (x, v, owner) = inputs[:3]
        kind = int(query.search or 0)
        planes = self._planes
        found = Found(np.empty(inputs.size), np.empty(inputs.size, np.int64), np.empty(inputs.size, np.int64))
        n = len(planes.picks)
        d = x.shape[1]
        (atol, rtol) = (0.0, 0.0) if kind == MARGIN else (query.atol, query.rtol)
        if not getattr(query, "names_a_row", True):
            floats = np.zeros((d + 2, FEW if len(x) <= FEW else AT_ONCE), np.float32)
            return found, classify(x, planes.strips, self._frame, *self._band(atol, rtol), floats, found.row)
        band = shortlist.Band(*self._band(atol, rtol))
        count = FEW * min(-(-inputs.size // FEW), 4 if n * d <= RUN_ENTRIES else min(16, 1 + _MOST_SCORES // (FEW * n)))
        arrays = np.zeros((count, d), np.float32), np.empty(count, np.float32), np.empty((count, n), np.float32)
        space = shortlist.ShortlistScratch(*arrays, np.empty(n // STRIP, np.int64))
        work = prepare_one(kind, self._common)
        work[0].tolerances[:] = query.tolerances
        left = shortlist.answer(x, v, owner, self._rows[0], planes, band, space, *work, *found)
        return Found(found.value[:, None], found.row[:, None], found.steps) if kind == MARGIN else found, left
