"""One projection in 100 decimal digits, for rows that meet at angles too fine for float64. It is slow."""

import decimal
from collections.abc import Callable
from decimal import Decimal

import numpy as np

from distmem._types import Array
from distmem.geometry.protocol import Polytope

MOST_DIMS = 200
_NOTHING = Decimal("1e-120")
_exact = np.vectorize(Decimal, otypes=[object])


class _Active:
    """Rows, kept orthogonal by Gram and Schmidt: `rows = triangle @ frame`, with ones on the diagonal."""

    def __init__(self) -> None:
        self.rows: list[Array] = []
        self.weights: list[Decimal] = []
        self._frame: list[Array] = []
        self._triangle: list[list[Decimal]] = []

    def split(self, row: Array) -> tuple[list[Decimal], Array]:
        along = []
        for axis in self._frame:
            along.append(row @ axis / (axis @ axis))
            row = row - along[-1] * axis
        return along, row

    def rates(self, along: list[Decimal]) -> list[Decimal]:
        rates = list(along)
        for i in reversed(range(len(rates))):
            for k in range(i):
                rates[k] -= rates[i] * self._triangle[i][k]
        return rates

    def add(self, row: Array, weight: Decimal) -> None:
        along, rest = self.split(row)
        self.rows.append(row)
        self.weights.append(weight)
        self._frame.append(rest)
        self._triangle.append(along)

    def drop(self, slot: int) -> None:
        later = list(zip(self.rows, self.weights, strict=True))[slot + 1 :]
        del self.rows[slot:], self.weights[slot:], self._frame[slot:], self._triangle[slot:]
        for row, weight in later:
            self.add(row, weight)


def _enter(active: _Active, x: Array, row: Array, side: Decimal) -> Array | None:
    """Goldfarb and Idnani's step: the nearest point that meets this row too, or None."""
    weight = Decimal(0)
    while True:
        along, rest = active.split(row)
        rates, length = active.rates(along), rest @ rest
        steps = [(w / rate, slot) for slot, (w, rate) in enumerate(zip(active.weights, rates, strict=True)) if rate > 0]
        if length > _NOTHING * (row @ row):
            steps.append(((row @ x - side) / length, -1))
        if not steps:
            return None
        step, slot = min(steps)
        x, weight = x - step * rest, weight + step
        active.weights[:] = [max(w - step * rate, Decimal(0)) for w, rate in zip(active.weights, rates, strict=True)]
        if slot < 0:
            active.add(row, weight)
            return x
        active.drop(slot)


def project_in_decimal(polytope: Polytope, target: Array, spread_at: Callable[[Array], Array]) -> Array:
    """A point that satisfies every row within `spread_at(point)`, and is the nearest on some of them. Else nan."""
    point = target
    with decimal.localcontext(decimal.Context(prec=100)):
        active, x = _Active(), _exact(target)
        for _ in range(100 + 20 * len(target)):
            spread = spread_at(point)
            worst = polytope.violated(point[None], spread[None], 1)[0]
            if worst[0] < 0:
                made = sum(w * row for w, row in zip(active.weights, active.rows, strict=True))
                off = np.abs((_exact(target) - x - made).astype(float)).max()
                return point if off <= 1e-20 * np.abs(target - point).max() else np.full(len(target), np.nan)
            _, a, b, _ = polytope.rows(worst).take(0)
            sign = 1 if a @ point > b else -1  # an equality can be violated either way
            if (moved := _enter(active, x, sign * _exact(a), sign * Decimal(float(b)))) is None:
                break
            x, point = moved, moved.astype(float)
    return np.full(len(target), np.nan)
