"""Newton's method on the logarithmic barrier: a deep point, wherever P lies and however it is skewed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from distmem._types import TINY, Array

_GAP = 1e5  # a plane that is so many times further than the one before it is a bound that stands for none
_HALF_THE_DIGITS = 1e-7  # a factor that is less regular has lost all of them once it is squared
_RIDGE = 1e-14  # about the rounding of a scaled column
_CLEARLY_POSITIVE = 1e-3  # of its dual value: a weight that keeps less may be positive only by rounding
_CANCELS = 1e-11  # only a guess at which weights are worth the checker's time
_COLLAPSED = 1e-18  # of the first slacks: the rows leave no room that float64 could show
_LEAST_WEIGHT = 0.05  # of the mean leverage, added to every row's so that none drops out
_TO_THE_BOUNDARY = 0.95  # the share of the way to a slack of 0 that one step may go
_FIRST_SLACK = 30  # from a start outside, every slack is first taken to be at least one such part of the reach
_MOST_STEPS = 60  # more would find a few more centres, and delay the LPs that decide the rest
# Newton's method stops once a step changes every slack and dual value by less than these shares. Deep is enough.
_SETTLED_SLACK = 0.05
_SETTLED_DUAL = 0.5


class Centring(NamedTuple):
    """Where Newton's method ended."""

    point: Array
    inside: bool  # it settled, at a point that is strictly inside every row
    cancelling: Array | None = None  # positive weights that seem to show P bounded


def _factor(A: Array, weights: Array) -> tuple[Array, Array, float]:
    """The Cholesky factor of `A^T diag(weights) A`, as `lower` and `scale`; and how has_full_rank `lower` is.

    The factor is `lower / scale[:, None]`. The regularity is the reciprocal of the condition number.
    """
    scaled = A * np.sqrt(weights)[:, None]
    hessian = scaled.T @ scaled
    diagonal = np.diag(hessian)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, max(diagonal.max(), TINY)))
    lower, failed = scipy.linalg.lapack.dpotrf(hessian * scale * scale[:, None], lower=True)
    regularity = 0.0 if failed else scipy.linalg.lapack.dtrcon(lower, uplo="L")[0]
    if not regularity > _HALF_THE_DIGITS:
        # A thin P needs the digits that squaring loses. The ridge is for one that contains whole lines.
        stacked = np.vstack([scaled * scale, _RIDGE * np.eye(len(scale))])
        lower = scipy.linalg.qr(stacked, overwrite_a=True, mode="raw", check_finite=False)[1].T
        regularity = scipy.linalg.lapack.dtrcon(lower, uplo="L")[0]
    return lower, scale, regularity


def _solver(A: Array, weights: Array) -> tuple[Callable[[Array], Array], bool]:
    """A solver for the normal equations, and whether they clearly have full rank."""
    lower, scale, regularity = _factor(A, weights)
    if regularity < 10 * _RIDGE:  # along a line that P contains, a step would be rounding divided by the ridge
        stacked = np.vstack([lower.T, _HALF_THE_DIGITS * np.eye(len(scale))])
        lower = scipy.linalg.qr(stacked, mode="raw", check_finite=False)[1].T

    def solve(rhs: Array) -> Array:
        return scale * scipy.linalg.cho_solve((lower, True), scale * rhs, check_finite=False)

    return solve, regularity > 10 * _HALF_THE_DIGITS


def _cancelling(A: Array, slack: Array, dual: Array, solve: Callable[[Array], Array]) -> Array | None:
    """Weights near `dual`, all positive, that make the rows cancel. With full rank, P is then bounded (Stiemke)."""
    proof = dual - dual / slack * (A @ solve(A.T @ dual))
    if not (proof > _CLEARLY_POSITIVE * dual).all():
        return None
    cancels = (np.abs(A.T @ proof) <= _CANCELS * (np.abs(A).T @ proof)).all()
    return proof if cancels else None


def imbalance(A: Array, slack: Array) -> tuple[float, Array | None]:
    """The square of Newton's decrement at a point with these slacks; and any weights that seem to show P bounded."""
    solve, has_full_rank = _solver(A, 1 / slack**2)
    gradient = A.T @ (1 / slack)
    return float(gradient @ solve(gradient)), _cancelling(A, slack, 1 / slack, solve) if has_full_rank else None


def ellipsoid(A: Array, slack: Array, weights: Array) -> Array:
    """The axes, as columns, of the barrier's ellipsoid at a point with these slacks."""
    lower, scale, _ = _factor(A, weights / slack**2)
    return scale[:, None] * scipy.linalg.solve_triangular(lower, np.eye(len(scale)), lower=True, check_finite=False).T


def reweigh(A: Array, slack: Array, weights: Array) -> Array:
    """One step towards the weights of the largest inscribed ellipsoid, in which redundant rows count little."""
    leverage = weights * np.sum((A @ ellipsoid(A, slack, weights)) ** 2, axis=1) / slack**2
    return leverage + _LEAST_WEIGHT * A.shape[1] / len(A)


def _typical(slack: Array, share: float = 0.5) -> float:
    """A length that suits these slacks, even when most are 0."""
    sizes = np.abs(slack[slack != 0])
    return float(np.quantile(sizes, share, method="lower")) if len(sizes) else 1.0


def near_scale(slack: Array) -> float:
    """A length that suits the nearer planes, where some are bounds that stand for none."""
    distances = np.sort(np.abs(slack[slack != 0]))
    gaps = np.flatnonzero(distances[1:] > _GAP * distances[:-1])
    return _typical(distances[: gaps[-1] + 1] if len(gaps) else distances, 0.75)


def least_squares(A: Array, b: Array) -> Array:
    """A point about equally far from every plane, little moved by a few far ones."""
    point = np.zeros(A.shape[1])
    for _ in range(2):
        slack = b - A @ point
        weights = (_typical(slack) / np.maximum(np.abs(slack), _typical(slack))) ** 2
        point = point + _solver(A, weights)[0](A.T @ (weights * slack))
    return point


def _step_length(values: Array, change: Array) -> float:
    """The share of a change, up to all of it, that keeps these positive values clear of 0."""
    return min(1.0, _TO_THE_BOUNDARY / max(float(np.max(-change / values)), TINY))


def analytic_centre(A: Array, b: Array, weights: Array, reach: float, rounding: Array) -> Centring:
    """Minimise `sum w (s / reach - log s)` over the slacks s, from 0, which need not be feasible.

    The first term keeps the minimum finite where P is unbounded. Steps are primal-dual.
    `rounding` is how far off each b may be.
    """
    point = np.zeros(A.shape[1])
    slack = b.copy() if (b > rounding).all() else np.maximum(np.abs(b), reach / _FIRST_SLACK)
    dual = weights / slack
    least = slack.min()
    for _ in range(_MOST_STEPS):
        solve, has_full_rank = _solver(A, dual / slack)
        proof = _cancelling(A, slack, dual, solve)
        if proof is not None and proof @ b <= 0:  # no point is strictly inside
            break

        residual = b - A @ point - slack
        move = solve(A.T @ (weights / reach - (weights - dual * residual) / slack))
        slack_move = residual - A @ move
        dual_move = (weights - dual * slack_move) / slack - dual
        primal_step = _step_length(slack, slack_move)
        dual_step = _step_length(dual, dual_move)
        settled = (
            np.max(np.abs(slack_move) / slack) < _SETTLED_SLACK and np.max(np.abs(dual_move) / dual) < _SETTLED_DUAL
        )

        point = point + primal_step * move
        slack = slack + primal_step * slack_move
        dual = dual + dual_step * dual_move
        if settled and (b - A @ point > 0).all():
            return Centring(point, inside=True, cancelling=proof if has_full_rank else None)
        if not slack.min() > _COLLAPSED * least:
            break
    return Centring(point, inside=False)
