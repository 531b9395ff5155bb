"""The float32 filter, for rows so few that one float32 product costs less than encoding a query or setting up a block.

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
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.dense.costs import dense_cycles
from distmem.forms.dense.kernels import shortlist
from distmem.forms.dense.kernels.float_filter import AT_ONCE, LEFT, RUN_ENTRIES, band_of, classify
from distmem.forms.dense.kernels.records import RecheckRows
from distmem.forms.dense.originals import numbers_at
from distmem.forms.dense.search.estimates import coded_cycles, float_cycles
from distmem.forms.dense.search.kernel_calls import prepare_one
from distmem.forms.dense.shard import Common, Shard
from distmem.jit.arrays import aligned
from distmem.jit.instruction_sets import choice
from distmem.jit.llvm.float64_product import QUERIES_AT_ONCE, STRIP
from distmem.queries.block import Found, Inputs
from distmem.queries.query import Query
from distmem.queries.search import MARGIN, POINT, RAY

_MOST_ENTRIES = 1 << 24  # bounds the memory of the filter's own copy of the rows
_MOST_DIMS = 1 << 14  # the band widens with d, and its derivation needs `d 2^-24` to be small
# Queries are scored in groups of `QUERIES_AT_ONCE`. Rows that do not stay in cache are shared among more groups, if the
# scores fit.
_GROUPS_FOR_CACHED_ROWS = 4
_MOST_GROUPS = 16
_MOST_SCORES = 1 << 18
# What the cascade spends apart from its rows: on a block, and on each of its points.
_BLOCK_CYCLES = 800_000
_POINT_CYCLES = 300
# A large block first tries a few of its queries, since the work on those that the filter leaves is wasted.
_LEAST_FOR_TRIAL = 256
_TRIAL_QUERIES = 24
_MOST_LEFT_TO_KEEP_CENTRE = _TRIAL_QUERIES // 8
_MOST_LEFT_TO_GO_ON = _TRIAL_QUERIES // 3


class _Normals(NamedTuple):
    """The part of the float32 rows that does not depend on the centre. The last row is repeated to fill its strip."""

    strips: Array  # as `Planes.strips`, with -h yet to be written
    picks: Array  # the rows' places in `RecheckRows`
    ratios: Array  # `|a / s| / |a|`


class FloatFilter:
    """Answers points, rays and margins on all the rows of some shards, and marks as `LEFT` those that it cannot.

    The polytope must have no row that nothing satisfies.

    Attributes:
        applies: Whether the filter can be used at all. It cannot with equalities, or with too many rows.
        cycles: What one query of each kind costs it.
    """

    def __init__(self, shards: Sequence[Shard], common: Common) -> None:
        choice.chosen()  # refuses a DISTMEM_KERNEL that is wrong, also where no codes are used
        self._shards = shards
        self._common = common

        frame = common.frame
        scales = np.abs(frame.backward) if frame.backward.ndim == 1 else np.abs(frame.backward).max(axis=1)
        # Any scales are right. These limits keep the band, and the squares of the scaled rows, finite.
        scales = np.clip(np.maximum(scales, 1e-9 * scales.max()), 1e-100, 1e100)
        self._scales = scales
        self._greatest_scale = scales.max().item()
        self._least_scale = scales.min().item()
        self._set_centre(frame.center)

        d = len(frame.center)
        n_plain = sum(len(shard.plain) for shard in shards)
        n = n_plain + sum(shard.n_coded for shard in shards)
        has_equalities = any(len(shard.equal) for shard in shards)
        self.applies = 0 < n * d <= _MOST_ENTRIES and d <= _MOST_DIMS and not has_equalities

        product = n * (d + 2) / STRIP + 2 * d + 30
        self.cycles = {POINT: product, MARGIN: product + n / 4 + d + 60, RAY: 2 * product + n / 2 + 3 * d + 100}
        self._cascade_cycles = {
            kind: _POINT_CYCLES + n_plain * dense_cycles(d) + self._reflected_cycles(kind) for kind in self.cycles
        }
        self._cascade_cycles[RAY] += self._cascade_cycles[POINT]  # for its origin

    def _set_centre(self, center: Array) -> None:
        self._frame = np.array([center, self._scales])
        self._centre_size = float(np.abs(center).sum())  # at least |p*|

    def _reflected_cycles(self, kind: int) -> float:
        """Return what the rows that have a reflection would cost one query in the cascade."""
        if not self.applies:
            return 0.0
        # As measured: the cascade falls twice as far short of its model as the filter does.
        return min(2 * coded_cycles(self._shards, self._common, kind), float_cycles(self._shards, kind))

    def pays(self, count: int, kind: int = POINT) -> bool:
        """Say whether the filter applies, and is quicker than the cascade for so many queries of this kind."""
        cost = (count + QUERIES_AT_ONCE - 1) * self.cycles[kind]
        return self.applies and cost < _BLOCK_CYCLES + count * self._cascade_cycles[kind]

    @cached_property
    def _rows(self) -> tuple[RecheckRows, Array]:
        """The float64 rows, all in memory, and the places among them of those that say something."""
        parts = [
            part for shard in self._shards for part in shard.source.in_memory(np.union1d(shard.plain, shard.reflected))
        ]
        if len(parts) == 1:
            return parts[0]
        joined = RecheckRows(
            A=np.concatenate([rows.A[places] for rows, places in parts]),
            b=np.concatenate([rows.b[places] for rows, places in parts]),
            norms=np.concatenate([rows.norms[places] for rows, places in parts]),
            first=0,
            numbers=np.concatenate([numbers_at(rows, places) for rows, places in parts]),
        )
        return joined, np.arange(len(joined.b), dtype=np.int32)

    @cached_property
    def _normals(self) -> _Normals:
        rows, picks = self._rows
        picks = np.pad(picks, (0, -len(picks) % STRIP), "edge")
        w = rows.A[picks] / rows.norms[picks, None] / self._scales
        ratios = np.linalg.norm(w, axis=1)
        w /= ratios[:, None]
        w[np.abs(w) < 1e-15] = 0  # subnormal products are slow
        strips = aligned((len(w) // STRIP, w.shape[1] + 1, STRIP), np.float32)
        strips[:, :-1] = w.reshape(len(strips), STRIP, -1).transpose(0, 2, 1)
        return _Normals(strips, picks, ratios)

    @cached_property
    def _planes(self) -> shortlist.Planes:
        return self._centred(self._normals.strips)

    def _centred(self, strips: Array) -> shortlist.Planes:
        """Write each row's -h about this filter's centre into `strips`, and return the planes that hold them."""
        rows, _ = self._rows
        _, picks, ratios = self._normals
        with np.errstate(all="ignore"):
            scores = (np.einsum("ij,j->i", rows.A, self._frame[0]) - rows.b) / rows.norms
            strips[:, -1] = np.clip(scores[picks] / ratios, -1e36, 1e36).reshape(-1, STRIP)
        return shortlist.Planes(
            strips=strips,
            ratios=(ratios * self._greatest_scale).astype(np.float32),
            picks=picks,
            frame=self._frame,
            greatest_scale=self._greatest_scale,
        )

    def _moved_to(self, x: Array) -> "FloatFilter":
        """Return a filter with its centre among these points, which narrows the bands of the queries near them."""
        center = np.median(np.asarray(x, np.float64).clip(-1e140, 1e140), axis=0)  # clipped so that squares are finite
        if np.isnan(center).any():
            return self
        strips = aligned(self._planes.strips.shape, np.float32)
        strips[...] = self._planes.strips
        moved = copy.copy(self)
        moved._set_centre(center)
        moved._planes = moved._centred(strips)
        return moved

    def _band(self, atol: float, rtol: float) -> shortlist.Band:
        """Return the band that this module's docstring derives."""
        sizes = self._least_scale, self._greatest_scale, self._centre_size
        return shortlist.Band(*band_of(len(self._scales), atol, rtol, *sizes))

    def search(self, query: Query, inputs: Inputs) -> tuple[Found, int]:
        """Return a block's answers, and how many of them are `LEFT`.

        A large block first tries a few queries. It may then get a centre of its own, or be left as a whole.
        """
        count = inputs.size
        if count < _LEAST_FOR_TRIAL:
            return self.search_all(query, inputs)

        trial = inputs.take(np.arange(0, count, count // _TRIAL_QUERIES)[:_TRIAL_QUERIES])
        best = self
        _, n_left = self.search_all(query, trial)
        if n_left > _MOST_LEFT_TO_KEEP_CENTRE:
            moved = self._moved_to(trial.x)
            _, n_left_if_moved = moved.search_all(query, trial)
            if n_left_if_moved < n_left:
                best = moved
                n_left = n_left_if_moved

        if n_left > _MOST_LEFT_TO_GO_ON:
            found = Found.blank(query, count)
            found.row[:] = LEFT
            return found, count
        return best.search_all(query, inputs)

    def search_all(self, query: Query, inputs: Inputs) -> tuple[Found, int]:
        """Try every query about this filter's own centre. Return the answers, and how many of them are `LEFT`."""
        x = inputs.x
        kind = int(query.search or POINT)
        planes = self._planes
        band = self._band(0.0, 0.0) if kind == MARGIN else self._band(query.atol, query.rtol)
        found = Found(np.empty(inputs.size), np.empty(inputs.size, np.int64), np.empty(inputs.size, np.int64))
        if not getattr(query, "names_a_row", True):
            floats = np.zeros((x.shape[1] + 2, QUERIES_AT_ONCE if len(x) <= QUERIES_AT_ONCE else AT_ONCE), np.float32)
            return found, classify(x, planes.strips, self._frame, band.slope, band.base, floats, found.row)

        rows, _ = self._rows
        scratch = _shortlist_scratch(inputs.size, len(planes.picks), x.shape[1])
        queries, answers = prepare_one(kind, self._common)
        queries.tolerances[:] = query.tolerances
        n_left = shortlist.answer(x, inputs.v, inputs.owner, rows, planes, band, scratch, queries, answers, *found)
        if kind == MARGIN:  # a ranking has a column for each place
            found = Found(found.value[:, None], found.row[:, None], found.steps)
        return found, n_left


def _shortlist_scratch(n_queries: int, n: int, d: int) -> shortlist.ShortlistScratch:
    """Return room for as many queries as are scored at once against n rows."""
    groups_that_fit = min(_MOST_GROUPS, 1 + _MOST_SCORES // (QUERIES_AT_ONCE * n))
    most_groups = _GROUPS_FOR_CACHED_ROWS if n * d <= RUN_ENTRIES else groups_that_fit
    count = QUERIES_AT_ONCE * min(math.ceil(n_queries / QUERIES_AT_ONCE), most_groups)
    return shortlist.ShortlistScratch(
        points=np.zeros((count, d), np.float32),
        bands=np.empty(count, np.float32),
        scores=np.empty((count, n), np.float32),
        masks=np.empty(n // STRIP, np.int64),
    )
