"""A two-dimensional slice through P, traced exactly by rays."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distmem._types import Array

_MOST_RAYS = 50_000


class Section(NamedTuple):
    """Points around the slice, as offsets from the rays' origin, and the row that each lies on."""

    points: Array
    facets: Array  # -1 where the slice is open, and cut off
    closed: bool


def trace(shoot: Callable[[Array], tuple[Array, Array]]) -> Section:
    """`shoot` takes directions in the plane, and gives each one's t and facet."""
    axes = np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1]])
    reaches = shoot(axes)[0].reshape(2, 2)
    spans = np.where(np.isfinite(reaches), reaches, 0).sum(axis=1)
    spans = np.where(spans > 0, spans, spans.max() or 1.0)

    def directions(angles: Array) -> Array:
        return np.column_stack([np.cos(angles), np.sin(angles)]) * spans

    angles = np.linspace(0, 2 * np.pi, 721)
    t, facets = shoot(directions(angles))
    # Between two rays that hit different rows lies a corner, or a short side: close in on it.
    for _ in range(24):
        gaps = np.flatnonzero(facets[:-1] != facets[1:])
        if not len(gaps) or len(angles) + len(gaps) > _MOST_RAYS:
            break
        middles = (angles[gaps] + angles[gaps + 1]) / 2
        new = (middles, *shoot(directions(middles)))
        angles, t, facets = (np.insert(old, gaps + 1, more) for old, more in zip((angles, t, facets), new, strict=True))
    closed = bool(np.isfinite(t).all())
    limit = np.inf if closed else 3.0
    return Section(directions(angles) * np.minimum(t, limit)[:, None], np.where(t > limit, -1, facets), closed)
