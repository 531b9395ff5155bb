"""Whitening: a change to coordinates in which the reflections are well spread, so that their codes lose little.

`u.y = (u M).(y N)` whenever `M N^T = I`, so whitening changes no answer. `kernels.bound` accounts for its rounding.
"""

from dataclasses import dataclass

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.bound import rounding_factors
from distmem.forms.dense.reflections import lengths

_MOST_DIMS_TO_ROTATE = 2048  # a rotation costs d^2 for every query and every row, so beyond this there are only scales
_TAMED_QUANTILE = 0.9  # longer reflections are shortened to this quantile of the lengths
_SCALING_ROUNDS = 3  # taming depends on the scales and they on it, so the two take turns
_NEARLY_EQUAL_SCALES = 1.2  # scales within this factor of each other are made equal
_LEAST_GAIN_TO_ROTATE = 1.3  # a rotation must shrink the codes' error by enough to repay its cost
_STRETCH_MARGIN = 1.05  # so that the bound holds despite rounding


@dataclass(frozen=True)
class Whitening:
    """The centre p*, and the whitening about it. The maps are matrices, or vectors when diagonal."""

    center: Array
    forward: Array  # M, for reflections
    backward: Array  # N, for queries
    offset_error: Array  # this and the next bound float64's rounding, as `kernels.bound` explains
    value_error: Array
    unit: float  # a typical distance from the centre to a row's plane
    stretch: float  # at least |u| / |w|

    def whiten(self, u: Array) -> Array:
        """Return `w = u M` for these reflections."""
        return _apply(u, self.forward)

    def unwhiten(self, z: Array) -> Array:
        """Return the offsets from the centre whose whitened form is z."""
        return _apply(z, self.forward.T)


def _apply(vectors: Array, transform: Array) -> Array:
    return vectors * transform if transform.ndim == 1 else vectors @ transform


def _tamed(w: Array) -> Array:
    """Shorten the longest rows, so that a few planes close to the centre do not set the frame."""
    sizes = lengths(w)
    cap = np.quantile(sizes, _TAMED_QUANTILE)
    return w * (cap / np.maximum(sizes, cap))[:, None] if cap > 0 else w


def _column_scales(u: Array) -> Array:
    """Return a typical size for each coordinate of these reflections."""
    scales = np.abs(u).max(axis=0)
    scales[scales == 0] = np.median(scales[scales > 0])
    for _ in range(_SCALING_ROUNDS):
        spread = np.sqrt(np.mean(_tamed(u / scales) ** 2, axis=0))
        scales *= np.where(spread > 0, np.maximum(spread, 1e-8), 1.0)
    # Equal scales cost nothing in accuracy, and keep the structure of symmetric polytopes.
    if scales.max() < _NEARLY_EQUAL_SCALES * scales.min():
        return np.full_like(scales, scales.mean())
    return scales


def _rotation(w: Array) -> tuple[Array, Array] | None:
    """Return the symmetric whitening of this sample and its inverse, or None where it looks isotropic already."""
    n, d = w.shape
    if not 1 < d <= _MOST_DIMS_TO_ROTATE:
        return None
    tamed = _tamed(w)
    values, vectors = np.linalg.eigh(tamed.T @ tamed / n)
    values = np.maximum(values, values[-1] * 1e-12)  # so that the map stays invertible
    # Quantisation error grows with this product, which is 1 when isotropic. Sampling inflates it.
    if values.mean() * np.mean(1 / values) < _LEAST_GAIN_TO_ROTATE / (1 - min(d / n, 0.5)):
        return None
    return (vectors / np.sqrt(values)) @ vectors.T, (vectors * np.sqrt(values)) @ vectors.T


def fit_frame(center: Array, u: Array) -> Whitening:
    """Return a frame about this centre that is fitted to a sample of reflections, one to a row of u."""
    d = len(center)
    tops = np.abs(u).max(axis=1, initial=0)
    u = u[(tops > 1e-140) & (tops < 1e140)]  # the others' squares would underflow or overflow
    if not len(u):
        u = np.ones((1, d)) if d > _MOST_DIMS_TO_ROTATE else np.eye(d)

    scales = _column_scales(u)
    rotation = _rotation(u / scales)
    if rotation is None:
        forward = 1 / scales
        backward = scales
    else:
        rotate, rotate_back = rotation
        forward = rotate / scales[:, None]
        backward = rotate_back * scales[:, None]

    # A typical whitened reflection gets the length 1.
    typical = np.median(np.linalg.norm(_apply(u, forward), axis=1))
    forward = forward / typical
    backward = backward * typical

    stretch = backward.max() if rotation is None else np.linalg.norm(backward, 2)
    unit = 1 / np.median(np.linalg.norm(u, axis=1))
    offset_error, value_error = rounding_factors(forward, backward)
    return Whitening(
        center=center,
        forward=forward,
        backward=backward,
        offset_error=offset_error,
        value_error=value_error,
        unit=float(unit),
        stretch=_STRETCH_MARGIN * float(stretch),
    )
