"""The flat that a hull spans, and its facets where qhull can list them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from distmem._errors import InputError
from distmem._stopping import check_stop
from distmem._types import Array
from distmem.forms.hull.geometry.checker import dots
from distmem.forms.hull.geometry.cloud import Cloud
from distmem.forms.hull.geometry.descent import shortened
from distmem.forms.hull.geometry.extent import Extent
from distmem.forms.hull.geometry.extremes import furthest_along, values_of
from distmem.geometry.arrays import ArrayPolytope
from distmem.geometry.flat import Flat
from distmem.geometry.matrices import safe_lengths
from distmem.geometry.outline import Outline
from distmem.geometry.row_set import RowSet
from distmem.geometry.vertices.cutting import Budget, TooManyError
from distmem.geometry.vertices.listing import list_vertices

_THIN = 2.0**-40  # of the columns' widths: a hull that is no thicker is flat
_NOISE = 2.0**-44  # of a facet's greatest term: what qhull's rounding leaves in place of 0
_TRACE = _THIN / 64  # of a unit vector, or of a spread in widths: less is rounding
_ACCURACY = 1e-10  # to which qhull's planes and simplices must pass the checks, for the volume to count as exact
_MOST_VALUES = 1 << 22  # of the simplices whose determinants are taken at once
MOST_FACETS = 200_000  # more would allow larger hulls, but take longer to list or to refuse
_BUDGET = Budget(vertices=MOST_FACETS, work=4 * 10**9)
_FACET_GROWTH = 3  # by about which the facets can grow from one subset of the points to the next
_FORECAST_MARGIN = 4  # times the limit: a forecast is rough, so only one beyond this refuses the hull
# qhull is slow to merge simplices into facets. It is given up beyond both of these.
_MOST_MERGED_DIMS = 6
_MOST_SIMPLICES_PER_FACET = 1.5
TOO_DEGENERATE = "float64 cannot confirm the facets of the hull: its points are too nearly degenerate"


def span(cloud: Cloud, numbers: Array) -> Array:
    """Return as many linear functions as the hull has dimensions, which tell its points apart.

    It begins with the points that have these numbers, and adds those that reach furthest out of their flat.
    """
    scale = cloud.extent.scale
    center = cloud.extent.center
    moving = np.flatnonzero(scale)
    is_all = len(numbers) == cloud.size
    while True:
        y = ((values_of(cloud, numbers) - center) * scale)[:, moving]
        axes = np.linalg.svd(y, full_matrices=len(y) < len(moving) and not is_all).Vh if len(moving) else y[:0]
        functions = np.zeros((len(axes), len(scale)))
        functions[:, moving] = axes * scale[moving]
        wide = np.abs(y @ axes.T).max(axis=0) > _THIN * np.abs(axes).sum(axis=1)
        if is_all:
            return functions[wide]

        extended = np.union1d(numbers, furthest_along(cloud, np.vstack([functions[~wide], -functions[~wide]])))
        if len(extended) == len(numbers):
            return functions[wide]
        numbers = extended


def _constant_functions(extent: Extent, varying: Array) -> Array:
    """Return the linear functions that are constant on a hull, given those that `span` found."""
    scale = extent.scale
    moving = np.flatnonzero(scale)
    axes = np.linalg.qr((varying[:, moving] / scale[moving]).T, mode="complete")[0].T[len(varying) :]
    functions = np.zeros((len(axes), len(scale)))
    functions[:, moving] = axes * (np.abs(axes) > _TRACE) * scale[moving]  # a mask, which clears the traces
    return np.vstack([functions, np.eye(len(scale))[scale == 0]])


def sum_range(cloud: Cloud) -> tuple[float, float, bool]:
    """Return the least and the greatest sum of a point's coordinates, and whether only rounding parts them."""
    extent = cloud.extent
    ones = np.ones(len(extent.low))
    least, greatest = values_of(cloud, furthest_along(cloud, np.array([-ones, ones]))).sum(axis=1)
    return least, greatest, greatest - least <= _THIN * extent.ranges.sum() + _TRACE * extent.sizes.sum()


def _with_exact_sum(cloud: Cloud, equalities: Array) -> Array:
    """Where the points all have one sum, make that one of the equalities, with no noise in it.

    Shares have one, and so have exports. In an index with a slack, the row must cancel to nothing.
    """
    if not len(equalities) or not sum_range(cloud)[2]:
        return equalities
    ranges = np.where(cloud.extent.ranges > 0, cloud.extent.ranges, 1)
    scaled = equalities * ranges
    lengths = safe_lengths(scaled)
    shares = np.linalg.lstsq((scaled / lengths[:, None]).T, ranges)[0]
    if not np.allclose(shares / lengths @ equalities, 1):  # narrow columns vary within the wide ones' rounding
        return equalities
    exact = equalities.copy()
    exact[np.abs(shares).argmax()] = 1
    return exact


def _without_noise(b: Array, terms: Array) -> Array:
    """Put 0 for each b that is only the rounding of its terms."""
    return np.where(np.abs(b) > _TRACE * terms, b, 0.0)


def _too_many(dimension: int) -> InputError:
    return InputError(
        f"that needs the hull's facets, and in its {dimension:,} dimensions they would be over {MOST_FACETS:,}: "
        "use fewer columns or points. `shadow`, a plot with --shadow, and `combination` need no facets"
    )


def _cones(y: Array, simplices: Array, apex: Array) -> float:
    """Return d! times the volume of the cones from the apex over these simplices."""
    parts = np.array_split(simplices, len(simplices) * y.shape[1] ** 2 // _MOST_VALUES + 1)
    return float(sum(np.abs(np.linalg.det(y[part] - apex)).sum() for part in parts))


def _planes_by_polar(y: Array) -> Array:
    """Return the facets' planes, as the polar body's vertices. With many points on each, qhull would take hours."""
    n, d = y.shape
    origin = np.zeros(d)
    rows = RowSet(numbers=np.arange(n), A=y, b=np.ones(n), equal=np.zeros(n, bool))
    outline = Outline.of_all(rows, origin)
    flat = Flat(RowSet.none(d), outline.units)
    try:
        listing = list_vertices(ArrayPolytope(rows), outline, flat, origin, _BUDGET)
    except TooManyError:
        raise _too_many(d) from None
    if listing is None:
        raise InputError(TOO_DEGENERATE)
    return np.pad(listing.vertices, [(0, 0), (0, 1)], constant_values=-1)


def facet_planes(y: Array) -> tuple[Array, Array | None]:
    """Return the planes of the facets of the points y about 0, and the simplices that tile them if qhull gave those.

    A plane is a normal and then an offset. Growing subsets of the points show early that there would be too many.
    """
    from scipy.spatial import ConvexHull, QhullError

    n, d = y.shape
    if d == 1:
        return np.array([[-1, y.min()], [1, -y.max()]]), np.array([[y.argmin()], [y.argmax()]])

    # The order begins with a wide simplex, and goes on at random.
    order = qr(np.column_stack([y, np.ones(n)]).T, mode="r", pivoting=True)[1]
    count = d + 1
    n_simplices = d + 1
    np.random.default_rng(0).shuffle(order[count:])
    while True:
        check_stop()
        count = min(n, max(count + 1, int(count * _FACET_GROWTH ** (2 / d))))
        try:
            hull = ConvexHull(y[order[:count]])
        except QhullError as error:
            raise InputError(f"qhull cannot list the hull's facets: {str(error).splitlines()[0]}") from None

        growth = len(hull.equations) / n_simplices
        n_simplices = len(hull.equations)
        if n_simplices > MOST_FACETS or (count < n and n_simplices * growth > _FORECAST_MARGIN * MOST_FACETS):
            raise _too_many(d)
        planes = np.unique(hull.equations, axis=0)
        if count == n:
            return planes, order[hull.simplices]
        if d > _MOST_MERGED_DIMS and n_simplices > _MOST_SIMPLICES_PER_FACET * len(planes):
            return _planes_by_polar(y), None


def _log_volume(x: Array, y: Array, simplices: Array) -> float | None:
    """Return the logarithm of the hull's volume, or None if it cannot be confirmed.

    `y` are the points `x` in round coordinates of their flat.
    """
    # Simplices that overlap, or that leave a gap, would count differently from another apex.
    total = _cones(y, simplices, np.zeros(y.shape[1]))
    other_total = _cones(y, simplices, y[simplices[0]].mean(axis=0) / 2 + y[-1] / 3)

    axes = x.T @ y / len(x)
    sides = np.abs(np.diag(qr(axes[np.argsort(-safe_lengths(axes))], mode="r", pivoting=True)[0]))
    is_tilted = x.shape != y.shape and sides.min() < _ACCURACY * sides.max()  # by a wide column's rounding
    if is_tilted or not abs(total - other_total) <= _ACCURACY * total:
        return None
    return math.log(total) - math.lgamma(y.shape[1] + 1) + float(np.log(sides).sum())


class Facets(NamedTuple):
    """A hull as rows `A x <= b`: first its facets, and then the equalities of its flat."""

    A: Array
    b: Array
    dimension: int  # of the hull. There is an equality for each column beyond these
    log_volume: float | None  # where qhull's simplices pass the checks


def list_facets(cloud: Cloud, numbers: Array, spanning: Array) -> Facets:
    """Return the facets of the hull of the points with these numbers. Each b is from the whole cloud.

    `spanning` are the points from which the search for the cloud's flat begins. If the others do not span that flat,
    only its equalities come back.
    """
    varying = span(cloud, spanning)
    extent = cloud.extent
    equalities = _with_exact_sum(cloud, shortened(_constant_functions(extent, varying)))
    levels = _without_noise(equalities @ extent.center, np.abs(equalities) @ extent.ranges)
    flat = Facets(A=equalities, b=levels, dimension=len(varying), log_volume=None)
    if not len(varying):
        return flat._replace(log_volume=0.0)

    # qhull does best on a round cloud.
    x = values_of(cloud, numbers) - extent.center
    middle = x.mean(axis=0)
    size = math.sqrt(len(x))
    y, spread, axes = np.linalg.svd((x - middle) @ varying.T, full_matrices=False)
    if len(spread) < len(varying) or not spread[-1] > _TRACE:  # these are only a sample
        return flat
    y = y * size
    planes, simplices = facet_planes(y)

    normals = planes[:, :-1] * (size / spread) @ axes @ varying
    spans = np.abs(normals) * extent.ranges
    normals[spans <= _NOISE * spans.max(axis=1, keepdims=True)] = 0
    furthest = values_of(cloud, furthest_along(cloud, normals))
    excess = dots(normals, furthest - extent.center - middle) + planes[:, -1]
    is_off = np.abs(excess).max() > _ACCURACY
    log_volume = None if simplices is None or is_off else _log_volume(x - middle, y, simplices)

    normals = shortened(normals)
    return Facets(
        A=np.vstack([normals, flat.A]),
        b=np.append(_without_noise(dots(normals, furthest), dots(np.abs(normals), np.abs(furthest))), flat.b),
        dimension=flat.dimension,
        log_volume=log_volume,
    )
