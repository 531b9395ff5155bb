"""The flat that a hull spans, and its facets where qhull can list them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from distmem._errors import InputError
from distmem._stopping import check_stop
from distmem._types import Array
from distmem.forms.hull.geometry.cloud import Cloud
from distmem.forms.hull.geometry.descent import shortened
from distmem.forms.hull.geometry.extent import Extent
from distmem.forms.hull.geometry.extremes import furthest_along, values_of
from distmem.geometry.arrays import ArrayPolytope
from distmem.geometry.flat import Flat
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import RowSet, safe_lengths
from distmem.geometry.vertices.cutting import Budget, TooManyError
from distmem.geometry.vertices.listing import list_vertices

_THIN = 2.0**-40  # of the columns' widths: a hull that is no thicker is flat
_NOISE = 2.0**-44  # of a facet's greatest term: what qhull's rounding leaves in place of 0
_ACCURACY = 1e-10
_MOST_VALUES = 1 << 22
MOST_FACETS = 200_000
_BUDGET = Budget(MOST_FACETS, 4 * 10**9)
_MOST_MERGED_DIMS = 6
TOO_DEGENERATE = "float64 cannot confirm the facets of the hull: its points are too nearly degenerate"


def span(cloud: Cloud, some: Array) -> Array:
    """As many linear functions as the hull has dimensions, which tell its points apart. It begins with `some`."""
    scale = cloud.extent.scale
    center = cloud.extent.center
    moving = np.flatnonzero(scale)
    is_all = len(some) == cloud.size
    while True:
        y = ((values_of(cloud, some) - center) * scale)[:, moving]
        axes = np.linalg.svd(y, full_matrices=len(y) < len(moving) and not is_all)[2] if len(moving) else y[:0]
        functions = np.zeros((len(axes), len(scale)))
        functions[:, moving] = axes * scale[moving]
        wide = np.abs(y @ axes.T).max(axis=0) > _THIN * np.abs(axes).sum(axis=1)
        others = (
            some
            if is_all
            else np.union1d(some, furthest_along(cloud, np.vstack([functions[~wide], -functions[~wide]])))
        )
        if len(others) == len(some):
            return functions[wide]
        some = others


def _level(extent: Extent, varying: Array) -> Array:
    """The linear functions that are constant on a hull, given those that `span` found."""
    scale = extent.scale
    moving = np.flatnonzero(scale)
    axes = np.linalg.qr((varying[:, moving] / scale[moving]).T, mode="complete")[0].T[len(varying) :]
    functions = np.zeros((len(axes), len(scale)))
    functions[:, moving] = axes * (np.abs(axes) > _THIN / 64) * scale[moving]
    return np.vstack([functions, np.eye(len(scale))[scale == 0]])


def _too_many(dimension: int) -> InputError:
    return InputError(
        f"that needs the hull's facets, and in its {dimension:,} dimensions they would be over {MOST_FACETS:,}: "
        "use fewer columns or points. `shadow` (plot --shadow) and `combination` need no facets"
    )


def _cones(y: Array, simplices: Array, apex: Array) -> float:
    """d! times the volume of the cones over these facets."""
    parts = np.array_split(simplices, len(simplices) * y.shape[1] ** 2 // _MOST_VALUES + 1)
    return float(sum(np.abs(np.linalg.det(y[some] - apex)).sum() for some in parts))


def _polar(y: Array) -> Array:
    """The planes, as the polar body's vertices. Where facets have many points each, qhull would take hours."""
    (n, d) = y.shape
    origin = np.zeros(y.shape[1])
    rows = RowSet(np.arange(n), y, np.ones(n), np.zeros(n, bool))
    outline = Outline.of_all(rows, origin)
    flat = Flat(RowSet.none(d), outline.units)
    try:
        listing = list_vertices(ArrayPolytope(rows), outline, flat, origin, _BUDGET)
    except TooManyError:
        raise _too_many(d) from None
    if listing is None:
        raise InputError(TOO_DEGENERATE)
    return np.pad(listing.vertices, [(0, 0), (0, 1)], constant_values=-1)


def _qhull(y: Array) -> tuple[Array, Array | None]:
    """The facets' planes and simplices. Growing subsets show early that there would be too many."""
    from scipy.spatial import ConvexHull, QhullError

    n, d = y.shape
    if d == 1:
        return np.array([[-1, y.min()], [1, -y.max()]]), np.array([[y.argmin()], [y.argmax()]])
    order = qr(np.column_stack([y, np.ones(n)]).T, mode="r", pivoting=True)[1]
    count = d + 1
    facets = d + 1
    np.random.default_rng(0).shuffle(order[count:])
    while True:
        check_stop()
        count = min(n, max(count + 1, int(count * 3 ** (2 / d))))
        try:
            hull = ConvexHull(y[order[:count]])
        except QhullError as error:
            raise InputError(f"qhull cannot list the hull's facets: {str(error).splitlines()[0]}") from None
        facets, growth = len(hull.equations), len(hull.equations) / facets
        if facets > MOST_FACETS or (count < n and facets * growth > 4 * MOST_FACETS):
            raise _too_many(d)
        planes = np.unique(hull.equations, axis=0)
        if count == n:
            return planes, order[hull.simplices]
        if d > _MOST_MERGED_DIMS and facets > 1.5 * len(planes):
            return _polar(y), None


def _log_volume(x: Array, y: Array, simplices: Array) -> float | None:
    """`y` are the points `x` in round coordinates of their flat. None if it cannot be confirmed."""
    # Simplices that overlap, or that leave a gap, would count differently from another apex.
    totals = [_cones(y, simplices, apex) for apex in (0 * y[0], y[simplices[0]].mean(axis=0) / 2 + y[-1] / 3)]
    axes = x.T @ y / len(x)
    sides = np.abs(np.diag(qr(axes[np.argsort(-safe_lengths(axes))], mode="r", pivoting=True)[0]))
    is_tilted = x.shape != y.shape and sides.min() < _ACCURACY * sides.max()  # by a wide column's rounding
    if is_tilted or not abs(totals[0] - totals[1]) <= _ACCURACY * totals[0]:
        return None
    return math.log(totals[0]) - math.lgamma(y.shape[1] + 1) + float(np.log(sides).sum())


class Facets(NamedTuple):
    A: Array
    b: Array
    dimension: int  # of the hull. The last rows are the equalities of its flat
    log_volume: float | None  # where qhull's simplices pass the checks


def list_facets(cloud: Cloud, numbers: Array, spanning: Array) -> Facets:
    """Of the hull of these points, which must span the cloud's flat. Each b is from the whole cloud."""
    varying = span(cloud, spanning)
    extent = cloud.extent
    equal = shortened(_level(extent, varying))
    x = values_of(cloud, numbers) - extent.center
    if not len(varying):
        return Facets(equal, equal @ extent.center, 0, 0.0)
    middle = x.mean(axis=0)
    size = math.sqrt(len(x))
    y, spread, axes = np.linalg.svd((x - middle) @ varying.T, full_matrices=False)  # qhull does best on a round cloud
    if len(spread) < len(varying) or not spread[-1] > _THIN / 64:  # these are only a sample
        return Facets(equal, equal @ extent.center, len(varying), None)
    planes, simplices = _qhull(y := y * size)
    normals = planes[:, :-1] * (size / spread) @ axes @ varying
    spans = np.abs(normals) * extent.ranges
    normals[spans <= _NOISE * spans.max(axis=1, keepdims=True)] = 0
    furthest = values_of(cloud, furthest_along(cloud, normals))
    excess = np.einsum("ij,ij->i", normals, furthest - extent.center - middle) + planes[:, -1]
    log = None if simplices is None or np.abs(excess).max() > _ACCURACY else _log_volume(x - middle, y, simplices)
    normals = shortened(normals)
    b = np.append(np.einsum("ij,ij->i", normals, furthest), equal @ extent.center)
    return Facets(np.vstack([normals, equal]), b, len(varying), log)
