"""A hull's extreme points, by Clarkson's method (1994).

Each point is tested against the hull of the known ones only. Weights drop it. A plane leads to the point that reaches
furthest that way, which becomes known. With ties that point need not be extreme, so at the end each known point is
tested against the others.
"""

import numpy as np

from distmem._types import Array
from distmem.forms.hull.geometry.checker import TIGHT, Checker
from distmem.forms.hull.geometry.cloud import ArrayCloud, Cloud
from distmem.forms.hull.geometry.descent import shortened
from distmem.forms.hull.geometry.membership import INSIDE, OUTSIDE, UNPROVED, Mixes, separate

_TRACE = 2.0**-40  # a weight that may be only rounding
_SCOUTS = 1024  # directions, and the points that are tested first


def values_of(cloud: Cloud, numbers: Array) -> Array:
    points, places = cloud.fetch(numbers)
    return np.asarray(points.take(places, axis=0))


def furthest_along(cloud: Cloud, directions: Array) -> Array:
    """The number of a point for each."""
    return cloud.furthest(shortened(directions), np.tile(cloud.extent.origin, (len(directions), 1)), 1)[0][:, 0]


def scouted(cloud: Cloud, seed: int) -> Array:
    scale = cloud.extent.scale
    directions = np.random.default_rng([seed, 9]).standard_normal((min(_SCOUTS, cloud.size), len(scale)))
    return np.unique(furthest_along(cloud, directions * (scale / (scale.max() or 1))))


def _test(cloud: Cloud, known: Array, x: Array, without: Array | None = None) -> Mixes:
    values = values_of(cloud, known)
    among = ArrayCloud(values, cloud.extent)
    found = Mixes.blank(among, x)
    with np.errstate(all="ignore"):
        separate(among, Checker(cloud.extent, TIGHT), x, found, found.unproved, cloud.extent.scale, without)
        if without is not None:  # before that, a plane only adds a point to those that are known
            found.confirm(among, without=without)
        # Beside a far point, the solver's rounding can be all that sets a near one apart. That one must not go.
        ids = np.flatnonzero(found.verdicts == INSIDE)
        checker = Checker(cloud.extent)
        for least in (0, _TRACE):
            weights = np.where(found.weights[ids] > least, found.weights[ids], 0)
            mix = checker.mixes(values, found.rows[ids], weights / weights.sum(axis=1, keepdims=True))
            ids = ids[~checker.gives_closely(x[ids], mix)]
        found.verdicts[ids] = UNPROVED
    return found


def sift(cloud: Cloud, known: Array, numbers: Array) -> Array:
    """More known points, whose hull holds those with these numbers."""
    x = values_of(cloud, numbers)
    start = 0
    left = np.empty(0, np.int64)
    while start < len(numbers) or len(left):
        # The batch grows with what is known, so that few of its points find the same one.
        stop = min(len(numbers), start + max(_SCOUTS, 2 * len(known)))
        left = np.append(left, np.arange(start, stop))
        start = stop
        if len(left := left[~np.isin(numbers[left], known)]):
            found = _test(cloud, known, x[left])
            outside = found.verdicts == OUTSIDE
            met = furthest_along(cloud, found.normals[outside])
            stuck = np.append(left[found.verdicts == UNPROVED], left[outside][np.isin(met, known)])
            known = np.union1d(known, np.append(met, numbers[stuck]))
            left = left[outside]
    return known


def against_the_others(cloud: Cloud, known: Array, numbers: Array) -> tuple[Array, Array]:
    """The verdicts on some of two or more known points, and the points whose mix each is."""
    found = _test(cloud, known, values_of(cloud, numbers), np.searchsorted(known, numbers))
    return found.verdicts, np.where(found.rows < 0, -1, known[found.rows])


def spare(numbers: Array, verdicts: Array, rows: Array) -> Array:
    """Of those that are mixes of others, some that can go together. Later ones go first."""
    gone: set[int] = set()
    for place in np.flatnonzero(verdicts == INSIDE)[::-1]:
        if gone.isdisjoint(rows[place].tolist()):
            gone.add(int(numbers[place]))
    return np.array(sorted(gone), np.int64)
