"""Coordinates in which the reflections are well spread.

`u.y = (u M).(y N)` whenever `M N^T = I`, so whitening changes no answer. `kernels.bound` accounts for its rounding.
"""

from dataclasses import dataclass

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.bound import rounding_factors

_MOST_DIMS_TO_ROTATE = 2048


@dataclass(frozen=True)
class Frame:
    """The centre p*, and the whitening about it. The maps are matrices, or vectors when diagonal."""

    center: Array
    forward: Array  # M, for reflections
    backward: Array  # N, for queries
    offset_error: Array
    value_error: Array
    unit: float  # a typical distance from the centre to a facet
    stretch: float  # at least |u| / |w|

    def whiten(self, u: Array) -> Array:
        return _apply(u, self.forward)

    def unwhiten(self, z: Array) -> Array:
        """The offsets from the centre whose whitened form is z."""
        return _apply(z, self.forward.T)


def _apply(vectors: Array, transform: Array) -> Array:
    return vectors * transform if transform.ndim == 1 else vectors @ transform


def _tamed(w: Array) -> Array:
    """Shorten the longest rows, so that a few facets close to the centre do not set the frame."""
    lengths = np.sqrt(np.einsum("ij,ij->i", w, w))
    cap = np.quantile(lengths, 0.9)
    return w * (cap / np.maximum(lengths, cap))[:, None] if cap > 0 else w


def _column_scales(u: Array) -> Array:
    scales = np.abs(u).max(axis=0)
    scales[scales == 0] = np.median(scales[scales > 0])
    for _ in range(3):
        spread = np.sqrt(np.mean(_tamed(u / scales) ** 2, axis=0))
        scales *= np.where(spread > 0, np.maximum(spread, 1e-8), 1.0)
    # Equal scales cost nothing in accuracy, and keep the structure of symmetric polytopes.
    return np.full_like(scales, scales.mean()) if scales.max() < 1.2 * scales.min() else scales


def _rotation(w: Array) -> tuple[Array, Array] | None:
    """Symmetric whitening and its inverse, or None where the sample looks isotropic already."""
    m, d = w.shape
    if not 1 < d <= _MOST_DIMS_TO_ROTATE:
        return None
    tamed = _tamed(w)
    values, vectors = np.linalg.eigh(tamed.T @ tamed / m)
    # Quantisation error grows with this product, which is 1 when isotropic. Sampling inflates it.
    values = np.maximum(values, values[-1] * 1e-12)
    if values.mean() * np.mean(1 / values) < 1.3 / (1 - min(d / m, 0.5)):
        return None
    return (vectors / np.sqrt(values)) @ vectors.T, (vectors * np.sqrt(values)) @ vectors.T


def fit_frame(center: Array, u: Array) -> Frame:
    """Fit to a sample of reflections, one to a row."""
    d = len(center)
    tops = np.abs(u).max(axis=1, initial=0)
    u = u[(tops > 1e-140) & (tops < 1e140)]
    if not len(u):
        u = np.ones((1, d)) if d > _MOST_DIMS_TO_ROTATE else np.eye(d)
    scales = _column_scales(u)
    rotation = _rotation(u / scales)
    forward, backward = (1 / scales, scales) if rotation is None else rotation
    if rotation is not None:
        forward = forward / scales[:, None]
        backward = backward * scales[:, None]
    typical = np.median(np.linalg.norm(_apply(u, forward), axis=1))
    forward = forward / typical
    backward = backward * typical

    stretch = backward.max() if rotation is None else np.linalg.norm(backward, 2)
    unit = 1 / np.median(np.linalg.norm(u, axis=1))
    return Frame(center, forward, backward, *rounding_factors(forward, backward), float(unit), 1.05 * float(stretch))
