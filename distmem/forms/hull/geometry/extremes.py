"""A hull's extreme points, by Clarkson's method (1994).

Each point is tested against the hull of the known ones only. If it is a mix of those, it is not extreme. Otherwise a
plane separates it from them, and the point that reaches furthest along that plane's normal becomes known. With ties
that point need not be extreme, so at the end each known point is tested against the others.
"""

import numpy as np

from distmem._types import Array
from distmem.forms.hull.geometry.checker import TIGHT, HullChecker
from distmem.forms.hull.geometry.cloud import ArrayCloud, Cloud
from distmem.forms.hull.geometry.descent import relative, shortened
from distmem.forms.hull.geometry.membership import INSIDE, OUTSIDE, UNPROVED, Mixes, separate

_TRACE = 2.0**-40  # a weight that may be only rounding
_SCOUTS = 1024  # directions, and the points that are tested first
_STREAM = 9  # keeps the seed of those directions apart from other uses of the hull's seed


def values_of(cloud: Cloud, numbers: Array) -> Array:
    """Return the coordinates of the points with these numbers."""
    points, places = cloud.fetch(numbers)
    return np.asarray(points.take(places, axis=0))


def furthest_along(cloud: Cloud, directions: Array) -> Array:
    """Return the number of the point that reaches furthest in each direction."""
    anchors = np.tile(cloud.extent.origin, (len(directions), 1))
    numbers, _ = cloud.furthest(shortened(directions), anchors, 1)
    return numbers[:, 0]


def scouted(cloud: Cloud, seed: int) -> Array:
    """Return the numbers of the points that reach furthest in some random directions, as the first known ones."""
    scale = cloud.extent.scale
    directions = np.random.default_rng([seed, _STREAM]).standard_normal((min(_SCOUTS, cloud.size), len(scale)))
    return np.unique(furthest_along(cloud, directions * relative(scale)))


def _test(cloud: Cloud, known: Array, x: Array, without: Array | None = None) -> Mixes:
    """Return whether each x is in the hull of the known points. `without` is for each a place among those to omit."""
    values = values_of(cloud, known)
    among = ArrayCloud(values, cloud.extent)
    answers = Mixes.blank(among, x)
    with np.errstate(all="ignore"):
        separate(among, HullChecker(cloud.extent, TIGHT), x, answers, answers.unproved, cloud.extent.scale, without)
        if without is not None:  # before that, a plane only adds a point to those that are known
            answers.confirm(among, without)

        # Beside a far point, the solver's rounding can be all that sets a near one apart. That one must not go.
        ids = np.flatnonzero(answers.verdicts == INSIDE)
        checker = HullChecker(cloud.extent)
        for least in (0, _TRACE):
            weights = np.where(answers.weights[ids] > least, answers.weights[ids], 0)
            mix = checker.mixes(values, answers.rows[ids], weights / weights.sum(axis=1, keepdims=True))
            ids = ids[~checker.gives_closely(x[ids], mix)]
        answers.verdicts[ids] = UNPROVED
    return answers


def sift(cloud: Cloud, known: Array, numbers: Array) -> Array:
    """Return the known points with as many more as it takes for their hull to hold the points with these numbers."""
    x = values_of(cloud, numbers)
    start = 0
    left = np.empty(0, np.int64)
    while start < len(numbers) or len(left):
        # The batch grows with what is known, so that few of its points find the same one.
        stop = min(len(numbers), start + max(_SCOUTS, 2 * len(known)))
        left = np.append(left, np.arange(start, stop))
        start = stop
        left = left[~np.isin(numbers[left], known)]
        if not len(left):
            continue

        answers = _test(cloud, known, x[left])
        outside = answers.verdicts == OUTSIDE
        met = furthest_along(cloud, answers.normals[outside])
        # A point without a proof, or whose plane leads to nothing new, becomes known itself.
        stuck = np.append(left[answers.verdicts == UNPROVED], left[outside][np.isin(met, known)])
        known = np.union1d(known, np.append(met, numbers[stuck]))
        left = left[outside]
    return known


def against_the_others(cloud: Cloud, known: Array, numbers: Array) -> tuple[Array, Array]:
    """Test some of two or more known points against the others. Return the verdicts, and the points in each mix."""
    answers = _test(cloud, known, values_of(cloud, numbers), np.searchsorted(known, numbers))
    return answers.verdicts, np.where(answers.rows < 0, -1, known[answers.rows])


def spare(numbers: Array, verdicts: Array, rows: Array) -> Array:
    """Return points that are mixes of others and can all be removed at once, by what `against_the_others` found.

    Later points go first, and a point stays if its mix needs one that has gone.
    """
    gone: set[int] = set()
    for place in np.flatnonzero(verdicts == INSIDE)[::-1]:
        if gone.isdisjoint(rows[place].tolist()):
            gone.add(int(numbers[place]))
    return np.array(sorted(gone), np.int64)
