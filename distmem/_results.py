"""What an index's methods return. Arrays are lazy Dask arrays where the queries were."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Hits:
    """Where rays leave the polytope: at `origin + t * direction`. Each field has one value for each ray."""

    t: Any  # float64; inf when unbounded, nan when the origin is outside or the ray invalid
    facet: Any  # int64: the row that is hit, or one that the origin violates, or -1
    status: Any  # int8: values of `RayStatus`
    steps: Any  # int64: moves of the boundary iteration


@dataclass(frozen=True, eq=False)
class Optima:
    """The most of `c.x` for each direction c, and its proof: `c = sum(weights * A[facets])`."""

    value: Any  # float64; inf when unbounded, -inf when the polytope is empty, nan when unproved
    point: Any  # (..., d): a point that attains it, or nan
    status: Any  # int8: values of `OptimumStatus`
    facets: Any  # (..., d) int64: the rows that bind, ascending, then -1
    weights: Any  # (..., d): their shadow prices, then 0. Only an equality's can be negative


@dataclass(frozen=True, eq=False)
class Sample:
    """Points, with what their diagnostics say. Point i is from chain `i % chains`."""

    points: Any  # float64 (n, d)
    ess: Any  # (d,): the effective sample size of each coordinate; n for one that is fixed
    r_hat: Any  # (d,): near 1 where the chains agree; nan for chains of fewer than four points
    chains: int
    walk: str  # "billiard", "hit-and-run", or "none" where there was nothing to walk
    thin: int  # steps between a chain's points
    trusted: bool  # every diagnostic passed. If not, there was a warning


@dataclass(frozen=True)
class Volume:
    """Within the polytope's own flat, in the user's units."""

    value: float  # 0 if empty, inf if unbounded. It can overflow or vanish where `log` does not
    log: float  # the natural logarithm
    error: float  # the standard error of `log`, and so about the relative error of `value`
    dimension: int | None  # None if empty
