"""Arithmetic in twice the precision of float64 (Dekker, 1971)."""

from distmem.jit.compiling import inner

Pair = tuple[float, float]  # a number, and what rounding left of it
_SPLITTER = 2.0**27 + 1


@inner
def add(x: Pair, y: Pair) -> Pair:
    total = x[0] + y[0]
    taken = total - x[0]
    rest = (x[0] - (total - taken)) + (y[0] - taken) + x[1] + y[1]
    return total + rest, rest - (total + rest - total)


@inner
def _halves(x: float) -> Pair:
    """Two parts of x, so short that products of such parts round nothing."""
    high = _SPLITTER * x
    high -= high - x
    return high, x - high


@inner
def times(x: Pair, y: Pair) -> Pair:
    a = _halves(x[0])
    b = _halves(y[0])
    product = x[0] * y[0]
    rest = a[0] * b[0] - product + a[0] * b[1] + a[1] * b[0] + a[1] * b[1]
    return product, rest + x[0] * y[1] + x[1] * y[0]


@inner
def quotient(x: Pair, y: Pair) -> float:
    """Rounded once, to float64."""
    rough = x[0] / y[0]
    return rough + add(x, times((-rough, 0.0), y))[0] / y[0]
