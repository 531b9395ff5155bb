"""Arithmetic in twice the precision of float64 (Dekker, 1971)."""

from distmem.jit.compiling import inner

Pair = tuple[float, float]  # a number, and what rounding left of it
_SPLITTER = 2.0**27 + 1  # Veltkamp's factor, which splits 53 bits into two halves


@inner
def add(x: Pair, y: Pair) -> Pair:
    """Return the sum of two pairs."""
    total = x[0] + y[0]
    taken = total - x[0]
    rest = (x[0] - (total - taken)) + (y[0] - taken) + x[1] + y[1]
    return total + rest, rest - (total + rest - total)


@inner
def _halves(x: float) -> Pair:
    """Return two parts of x, so short that products of such parts round nothing."""
    high = _SPLITTER * x
    high -= high - x
    return high, x - high


@inner
def times(x: Pair, y: Pair) -> Pair:
    """Return the product of two pairs."""
    x_high, x_low = _halves(x[0])
    y_high, y_low = _halves(y[0])
    product = x[0] * y[0]
    rest = x_high * y_high - product + x_high * y_low + x_low * y_high + x_low * y_low
    return product, rest + x[0] * y[1] + x[1] * y[0]


@inner
def quotient(x: Pair, y: Pair) -> float:
    """Return `x / y`, rounded once to float64."""
    rough = x[0] / y[0]
    return rough + add(x, times((-rough, 0.0), y))[0] / y[0]
