"""What an index's methods return. Arrays are lazy Dask arrays where the queries were."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Hits:
    """Where rays leave the polytope. Each field has one value for each ray.

    Attributes:
        t: The ray leaves at `origin + t * direction`. It is inf or nan where `status` is not `HIT`.
        facet: The row that is hit, or one that the origin violates, or -1.
        status: Values of `RayStatus`, as int8.
        steps: How many times the search moved back to a nearer row.
    """

    t: Any
    facet: Any
    status: Any
    steps: Any


@dataclass(frozen=True, eq=False)
class Optima:
    """The most of `c.x` for each direction c, and its proof: `c = sum(weights * A[facets])`.

    Attributes:
        value: The maximum. It is inf if unbounded, -inf if the polytope is empty, and nan if unproved.
        point: A point that attains it, or nan: (..., d).
        status: Values of `OptimumStatus`, as int8.
        facets: The rows that bind, ascending, then -1: (..., d).
        weights: Their shadow prices, then 0: (..., d). Only an equality's can be negative.

    With `points=False`, all but `value` and `status` are None.
    """

    value: Any
    point: Any
    status: Any
    facets: Any
    weights: Any


@dataclass(frozen=True, eq=False)
class Sample:
    """Uniform points, with what their diagnostics say.

    Attributes:
        points: float64 (n, d). Point i is from chain `i % chains`.
        ess: Each coordinate's effective sample size. It is n for one that is fixed.
        r_hat: Each coordinate's R-hat, which is near 1 if the chains agree. It is nan for chains of under four points.
        chains: The number of chains.
        walk: "billiard", "hit-and-run", or "none" if there was nothing to walk.
        thin: The number of steps between a chain's points.
        trusted: Whether every diagnostic passed. If not, there was a warning.
    """

    points: Any
    ess: Any
    r_hat: Any
    chains: int
    walk: str
    thin: int
    trusted: bool


@dataclass(frozen=True)
class Volume:
    """The volume within the polytope's own flat, in your units.

    Attributes:
        value: 0 if the polytope is empty, and inf if it is unbounded. It can overflow or vanish where `log` does not.
        log: Its natural logarithm.
        error: The standard error of `log`, which is about the relative error of `value`.
        dimension: That of the flat, or None if the polytope is empty.
    """

    value: float
    log: float
    error: float
    dimension: int | None
