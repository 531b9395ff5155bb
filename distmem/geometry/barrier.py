"""Newton's method on the logarithmic barrier: a deep point, wherever P lies and however it is skewed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from distmem._types import Array


class Centring(NamedTuple):
    point: Array
    verdict: str  # "inside", "empty", or "stuck"
    bounded: bool = False  # proved so; False proves nothing


def _factor(A: Array, weights: Array) -> tuple[Array, Array]:
    """`lower` and `scale` such that `A^T diag(weights) A = L L^T`, with `L = lower / scale[:, None]`."""
    scaled = A * np.sqrt(weights)[:, None]
    hessian = scaled.T @ scaled
    diagonal = np.diag(hessian)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, max(diagonal.max(), 1e-300)))
    hessian = hessian * scale * scale[:, None]
    ridge = 1e-15 * len(scale)  # P may contain whole lines
    while True:
        try:
            return np.linalg.cholesky(hessian + ridge * np.eye(len(scale))), scale
        except np.linalg.LinAlgError:
            if ridge > 1:
                raise
            ridge *= 100


def _solver(A: Array, weights: Array) -> tuple[Callable[[Array], Array], bool]:
    """A solver for the normal equations, and whether they clearly have full rank."""
    lower, scale = _factor(A, weights)

    def solve(rhs: Array) -> Array:
        return scale * scipy.linalg.cho_solve((lower, True), scale * rhs, check_finite=False)

    return solve, scipy.linalg.lapack.dtrcon(lower, uplo="L")[0] > 1e-5


def ellipsoid(A: Array, slack: Array, weights: Array) -> Array:
    """The axes, as columns, of the barrier's ellipsoid at a point with these slacks."""
    lower, scale = _factor(A, weights / slack**2)
    return scale[:, None] * scipy.linalg.solve_triangular(lower, np.eye(len(scale)), lower=True).T


def reweigh(A: Array, slack: Array, weights: Array) -> Array:
    """One step towards the weights of the largest inscribed ellipsoid, in which redundant rows count little."""
    leverage = weights * np.sum((A @ ellipsoid(A, slack, weights)) ** 2, axis=1) / slack**2
    return leverage + 0.05 * A.shape[1] / len(A)


def typical(slack: Array, share: float = 0.5) -> float:
    """A length that suits these slacks, even when most are 0."""
    sizes = np.abs(slack[slack != 0])
    return float(np.quantile(sizes, share, method="lower")) if len(sizes) else 1.0


def least_squares(A: Array, b: Array) -> Array:
    """A point about equally far from every plane, little moved by a few far ones."""
    point = np.zeros(A.shape[1])
    for _ in range(2):
        slack = b - A @ point
        weights = (typical(slack) / np.maximum(np.abs(slack), typical(slack))) ** 2
        point = point + _solver(A, weights)[0](A.T @ (weights * slack))
    return point


def _step(values: Array, change: Array) -> float:
    return min(1.0, 0.95 / max(float(np.max(-change / values)), 1e-300))


def analytic_centre(A: Array, b: Array, weights: Array, reach: float, rounding: Array) -> Centring:
    """Minimise `sum w (s / reach - log s)` over the slacks s, from 0, which need not be feasible.

    The first term keeps the minimum finite where P is unbounded. Steps are primal-dual.
    `rounding` is how far off each b may be.
    """
    point = np.zeros(A.shape[1])
    slack = b.copy() if (b > rounding).all() else np.maximum(np.abs(b), reach / 30)
    dual, least = weights / slack, slack.min()
    for _ in range(60):
        solve, regular = _solver(A, dual / slack)
        # Multipliers that are positive and cancel: Farkas's proof of emptiness, or Stiemke's of boundedness.
        proof = dual - dual / slack * (A @ solve(A.T @ dual))
        cancels = (proof > 0).all() and (np.abs(A.T @ proof) <= 1e-11 * (np.abs(A).T @ proof)).all()
        if cancels and proof @ (b + 1e-7 * np.abs(b) + 1e-9 * reach + rounding) < 0:
            return Centring(point, "empty")

        residual = b - A @ point - slack
        move = solve(A.T @ (weights / reach - (weights - dual * residual) / slack))
        slack_move = residual - A @ move
        dual_move = (weights - dual * slack_move) / slack - dual
        primal_step, dual_step = _step(slack, slack_move), _step(dual, dual_move)
        settled = np.max(np.abs(slack_move) / slack) < 0.05 and np.max(np.abs(dual_move) / dual) < 0.5
        point, slack = point + primal_step * move, slack + primal_step * slack_move
        dual = dual + dual_step * dual_move
        if settled and (b - A @ point > 0).all():
            return Centring(point, "inside", bool(cancels and regular and (proof > 1e-3 * dual).all()))
        if not slack.min() > 1e-18 * least:
            break
    return Centring(point, "stuck")
