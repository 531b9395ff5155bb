"""Newton's method on the logarithmic barrier: a deep point, wherever P lies and however it is skewed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from distmem._types import TINY, Array

_GAP = 1e5  # between the distances of such planes and the rest

_HALF_THE_DIGITS = 1e-7  # a factor that is less regular has lost all of them once it is squared
_RIDGE = 1e-14  # about the rounding of a scaled column
_CLEARLY_POSITIVE = 1e-3
_CANCELS = 1e-11  # only a guess at which weights are worth the checker's time
_COLLAPSED = 1e-18  # of the first slacks: the rows leave no room that float64 could show


class Centring(NamedTuple):
    point: Array
    inside: bool
    cancelling: Array | None = None  # positive weights that seem to show P bounded


def _factor(A: Array, weights: Array) -> tuple[Array, Array, float]:
    """`lower` and `scale` such that `A^T diag(weights) A = L L^T`, with `L = lower / scale[:, None]`.

    And the reciprocal of the condition of `lower`.
    """
    scaled = A * np.sqrt(weights)[:, None]
    hessian = scaled.T @ scaled
    diagonal = np.diag(hessian)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, max(diagonal.max(), TINY)))
    lower, failed = scipy.linalg.lapack.dpotrf(hessian * scale * scale[:, None], lower=True)
    if failed or not (regular := scipy.linalg.lapack.dtrcon(lower, uplo="L")[0]) > _HALF_THE_DIGITS:
        # A thin P needs the digits that squaring loses. The ridge is for one that contains whole lines.
        stacked = np.vstack([scaled * scale, _RIDGE * np.eye(len(scale))])
        lower = scipy.linalg.qr(stacked, True, mode="raw", check_finite=False)[1].T
        regular = scipy.linalg.lapack.dtrcon(lower, uplo="L")[0]
    return lower, scale, regular


def _solver(A: Array, weights: Array) -> tuple[Callable[[Array], Array], bool]:
    """A solver for the normal equations, and whether they clearly have full rank."""
    lower, scale, regular = _factor(A, weights)
    if regular < 10 * _RIDGE:  # along a line that P contains, a step would be rounding divided by the ridge
        lower = scipy.linalg.qr(
            np.vstack([lower.T, _HALF_THE_DIGITS * np.eye(len(scale))]), mode="raw", check_finite=False
        )[1].T

    def solve(rhs: Array) -> Array:
        return scale * scipy.linalg.cho_solve((lower, True), scale * rhs, check_finite=False)

    return solve, regular > 10 * _HALF_THE_DIGITS


def _cancelling(A: Array, slack: Array, dual: Array, solve: Callable[[Array], Array]) -> Array | None:
    """Weights near `dual`, all positive, that make the rows cancel. With full rank, P is then bounded (Stiemke)."""
    proof = dual - dual / slack * (A @ solve(A.T @ dual))
    cancels = (proof > _CLEARLY_POSITIVE * dual).all() and (
        np.abs(A.T @ proof) <= _CANCELS * (np.abs(A).T @ proof)
    ).all()
    return proof if cancels else None


def imbalance(A: Array, slack: Array) -> tuple[float, Array | None]:
    """The square of Newton's decrement at a point with these slacks, and weights as in `Centring`."""
    solve, regular = _solver(A, 1 / slack**2)
    gradient = A.T @ (1 / slack)
    return float(gradient @ solve(gradient)), _cancelling(A, slack, 1 / slack, solve) if regular else None


def ellipsoid(A: Array, slack: Array, weights: Array) -> Array:
    """The axes, as columns, of the barrier's ellipsoid at a point with these slacks."""
    lower, scale, _ = _factor(A, weights / slack**2)
    return scale[:, None] * scipy.linalg.solve_triangular(lower, np.eye(len(scale)), lower=True, check_finite=False).T


def reweigh(A: Array, slack: Array, weights: Array) -> Array:
    """One step towards the weights of the largest inscribed ellipsoid, in which redundant rows count little."""
    leverage = weights * np.sum((A @ ellipsoid(A, slack, weights)) ** 2, axis=1) / slack**2
    return leverage + 0.05 * A.shape[1] / len(A)


def typical(slack: Array, share: float = 0.5) -> float:
    """A length that suits these slacks, even when most are 0."""
    sizes = np.abs(slack[slack != 0])
    return float(np.quantile(sizes, share, method="lower")) if len(sizes) else 1.0


def near_scale(slack: Array) -> float:
    """A length that suits the nearer planes, where some are bounds that stand for none."""
    distances = np.sort(np.abs(slack[slack != 0]))
    gaps = np.flatnonzero(distances[1:] > _GAP * distances[:-1])
    return typical(distances[: gaps[-1] + 1] if len(gaps) else distances, 0.75)


def least_squares(A: Array, b: Array) -> Array:
    """A point about equally far from every plane, little moved by a few far ones."""
    point = np.zeros(A.shape[1])
    for _ in range(2):
        slack = b - A @ point
        weights = (typical(slack) / np.maximum(np.abs(slack), typical(slack))) ** 2
        point = point + _solver(A, weights)[0](A.T @ (weights * slack))
    return point


def _step(values: Array, change: Array) -> float:
    return min(1.0, 0.95 / max(float(np.max(-change / values)), TINY))


def analytic_centre(A: Array, b: Array, weights: Array, reach: float, rounding: Array) -> Centring:
    """Minimise `sum w (s / reach - log s)` over the slacks s, from 0, which need not be feasible.

    The first term keeps the minimum finite where P is unbounded. Steps are primal-dual.
    `rounding` is how far off each b may be.
    """
    point = np.zeros(A.shape[1])
    slack = b.copy() if (b > rounding).all() else np.maximum(np.abs(b), reach / 30)
    dual = weights / slack
    least = slack.min()
    for _ in range(60):
        solve, regular = _solver(A, dual / slack)
        proof = _cancelling(A, slack, dual, solve)
        if proof is not None and proof @ b <= 0:  # no point is strictly inside
            break

        residual = b - A @ point - slack
        move = solve(A.T @ (weights / reach - (weights - dual * residual) / slack))
        slack_move = residual - A @ move
        dual_move = (weights - dual * slack_move) / slack - dual
        primal_step = _step(slack, slack_move)
        dual_step = _step(dual, dual_move)
        settled = np.max(np.abs(slack_move) / slack) < 0.05 and np.max(np.abs(dual_move) / dual) < 0.5
        point = point + primal_step * move
        slack = slack + primal_step * slack_move
        dual = dual + dual_step * dual_move
        if settled and (b - A @ point > 0).all():
            return Centring(point, True, proof if regular else None)
        if not slack.min() > _COLLAPSED * least:
            break
    return Centring(point, False)
