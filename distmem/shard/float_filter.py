"""`contains` on so few rows that encoding a point, or setting up a block, would cost more than all of them in float32.

With scales s, a point is `y = (x - p*) s`, and a row is `w = a / s` and `h = b - a.p*`, both divided by `|a / s|`.
Its score `w.y - h` is `a.x - b` in those units. The float32 score has the sign of the contract's test wherever it
exceeds, in size, the sum of:

- float32 rounding, `(d + 4) 2^-24 (|y| + |h|)`. As `|h| <= |y| + |score|`, `(d + 4) 2^-22 |y|` covers that;
- the tolerance, and the float64 rounding of h and of the recheck, `atol + (rtol + (d + 16) 2^-50) (|x| + |p*|)`, times
  `|a| / |a / s| <= max(s)`. Here `|x| <= |p*| + |y| / min(s)`;
- 1e-30, for underflow. Against overflow, |y| must be below 1e30, and h is clipped to 1e36, which keeps its sign.

That band is the same for all rows, so a point's greatest score decides. One within the band is left to the cascade.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from distmem._types import Array
from distmem.kernels.float_filter import AT_ONCE, classify
from distmem.kernels.instruction_sets import choice
from distmem.kernels.llvm.screening import FEW, STRIP
from distmem.kernels.records import POINT, aligned
from distmem.shard.costs import coded_cycles, float_cycles
from distmem.shard.float_rows import dense_cycles
from distmem.shard.model import Common, Shard

_MOST_ENTRIES, _MOST_DIMS = 1 << 24, 1 << 14
# What the cascade spends apart from its rows: on a single point, on a block, and on each point of a block.
_ONE_CYCLES, _BLOCK_CYCLES, _POINT_CYCLES = 40_000, 800_000, 300


class FloatFilter:
    """The polytope must have no row that nothing satisfies."""

    def __init__(self, shards: Sequence[Shard], common: Common) -> None:
        choice.chosen()  # refuses a DISTMEM_KERNEL that is wrong, also where no codes are used
        self._shards, frame, d = shards, common.frame, len(common.frame.center)
        scales = np.abs(frame.backward) if frame.backward.ndim == 1 else np.abs(frame.backward).max(axis=1)
        scales = np.clip(np.maximum(scales, 1e-9 * scales.max()), 1e-100, 1e100)
        self._frame = np.array([frame.center, scales])
        self._extent, self._most, self._least = (
            float(np.abs(frame.center).sum()),
            scales.max().item(),
            scales.min().item(),
        )
        n_plain = sum(len(shard.plain) for shard in shards)
        n = n_plain + sum(shard.n_coded for shard in shards)
        self._applies = 0 < n * d <= _MOST_ENTRIES and d <= _MOST_DIMS and not any(len(shard.equal) for shard in shards)
        self.cycles = n * (d + 2) / STRIP + 2 * d + 30  # for each point
        self._other_cycles = _POINT_CYCLES + n_plain * dense_cycles(d)
        if self._applies:
            self._other_cycles += min(coded_cycles(shards, common, POINT), float_cycles(shards, POINT))

    def pays(self, count: int) -> bool:
        fixed = _ONE_CYCLES if count == 1 else _BLOCK_CYCLES
        return self._applies and (count + FEW - 1) * self.cycles < fixed + count * self._other_cycles

    @cached_property
    def _strips(self) -> Array:
        (center, scales), parts = self._frame, []
        for shard in self._shards:
            for rows, some in shard.source.in_memory(np.union1d(shard.plain, shard.reflected)):
                a = rows.A[some] / rows.norms[some, None]
                with np.errstate(over="ignore"):
                    part = np.column_stack([a / scales, a @ center - rows.b[some] / rows.norms[some]])
                    part /= np.linalg.norm(part[:, :-1], axis=1, keepdims=True)
                part[:, :-1][np.abs(part[:, :-1]) < 1e-15] = 0  # subnormal products are slow
                parts.append(np.clip(part, -1e36, 1e36).astype(np.float32))
        planes = np.concatenate(parts)
        planes = np.pad(planes, [(0, -len(planes) % STRIP), (0, 0)], "edge")
        strips = aligned((len(planes) // STRIP, planes.shape[1], STRIP), np.float32)
        strips[...] = planes.reshape(len(strips), STRIP, -1).transpose(0, 2, 1)
        return strips

    def classify(self, x: Array, atol: float, rtol: float, verdicts: Array) -> int:
        """Write the points' verdicts, and return how many are unsure."""
        (count, d), flags = x.shape, x.flags
        if not (flags.carray and x.dtype.char == "d" and x.dtype.isnative):  # Numba would compile afresh
            x = np.array(x, np.float64, order="C")
        share = 1.01 * (rtol + (d + 16) * 2.0**-50) * self._most
        slope, base = (d + 4) * 2.0**-22 + share / self._least, 1.01 * atol * self._most + 2 * share * self._extent
        space = np.zeros((d + 2, FEW if count <= FEW else AT_ONCE), np.float32)
        unsure: int = classify(x, self._strips, self._frame, slope, base + 1e-30, space, verdicts)
        return unsure
