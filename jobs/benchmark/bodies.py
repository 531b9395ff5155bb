"""Polytopes whose volumes are known."""

import math

import numpy as np
from scipy.linalg import block_diag

from distmem.formats.polytopes import generators

Array = np.ndarray
_BIRKHOFF = {3: 3, 4: 352, 5: 4718075, 6: 14666561365176}  # times the factorial of the dimension


def _birkhoff(n: int) -> tuple[Array, Array, float]:
    """The doubly stochastic matrices, by their first n - 1 rows and columns."""
    eye, ones, d = np.eye(n - 1), np.ones((1, n - 1)), (n - 1) ** 2
    A = np.vstack([-np.eye(d), np.kron(eye, ones), np.kron(ones, eye), -np.ones(d)])
    return A, np.concatenate([np.zeros(d), np.ones(2 * n - 2), [2 - n]]), math.log(_BIRKHOFF[n]) - math.lgamma(d + 1)


def _factor(name: str) -> tuple[Array, Array, float]:
    kind, size = name.split()
    if kind == "Birkhoff":
        return _birkhoff(int(size))
    d = int(size)
    log = (kind != "simplex") * d * math.log(2) - (kind != "cube") * math.lgamma(d + 1)
    return *generators.rows(kind, d, 0, generators.count(kind, d, None)), log


def known(name: str) -> tuple[Array, Array, float]:
    """A, b and the logarithm of the volume, for a name such as "cube 10" or "simplex 4 x cross 5"."""
    A, b, logs = zip(*map(_factor, name.split(" x ")), strict=True)
    return block_diag(*A), np.concatenate(b), sum(logs)
