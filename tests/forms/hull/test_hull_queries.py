"""A hull's answers, against exact arithmetic, NNLS and qhull."""

import math

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.spatial import ConvexHull
from sklearn.datasets import load_breast_cancer, load_digits

import distmem
from distmem import Hull, InputError, OptimumStatus, RayStatus
from distmem.forms.hull.geometry import descent, facets
from distmem.forms.hull.geometry.checker import HullChecker, Mix, PlaneClaims, PlaneTest
from distmem.forms.hull.geometry.cloud import ArrayCloud, Points
from distmem.forms.hull.geometry.extent import Extent
from tests.clouds import KINDS, by_nnls, exact_square

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.filterwarnings("ignore:.*mix the columns' units")]
SEEDS = st.integers(0, 10**6)
CUBE = np.array(np.meshgrid(*[[0.0, 0.5, 1]] * 3)).reshape(3, -1).T


def extent_of(points):
    return Extent(points.min(axis=0), points.max(axis=0), points.mean(axis=0))


def queries(rng, points, count):
    """Mixes of a few points, and those moved by shares of the ranges from tiny to large."""
    mixes = np.einsum("ij,ijk->ik", rng.dirichlet(np.ones(3), count), points[rng.integers(0, len(points), (count, 3))])
    ranges = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1)
    return mixes, mixes + rng.normal(size=mixes.shape) * ranges * 10.0 ** rng.integers(-7, 3, (count, 1))


def assert_mixes(points, x, mix):
    """Check that the weights are those of a mix, and give the point and the distance that are claimed."""
    assert mix.rows.shape == mix.weights.shape == (len(x), x.shape[1] + 1)
    assert ((mix.weights > 0) == (mix.rows >= 0)).all() and (np.diff(mix.weights) <= 0).all()
    np.testing.assert_allclose(mix.weights.sum(axis=1), 1, rtol=1e-13)
    made = np.einsum("ij,ijk->ik", mix.weights, points[mix.rows])
    assert (np.abs(made - mix.point) <= 1e-13 * np.abs(points).max(axis=0)).all()
    inside = mix.distance == 0
    tolerances = 1e-12 * (1 + np.linalg.norm(x, axis=1))
    assert (np.abs(made - x) <= 1e-9 * np.ptp(points, axis=0) + 1.01 * tolerances[:, None])[inside].all()
    np.testing.assert_allclose(mix.distance[~inside], np.linalg.norm(mix.point - x, axis=1)[~inside], rtol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=6)
@given(seed=SEEDS, n=st.integers(1, 7), d=st.integers(2, 4))
def test_distances_are_the_exact_ones(kind, seed, n, d):
    rng = np.random.default_rng(seed)
    points = KINDS[kind](rng, n, d)
    x = np.vstack(queries(rng, points, 3))
    index = distmem.build(Hull(points))
    expected = np.array([math.sqrt(exact_square(points, each)) for each in x])
    mix = index.combination(x)
    assert_mixes(points, x, mix)
    tolerances = 1e-12 * (1 + np.linalg.norm(x, axis=1))
    rounding = 1e-12 * np.linalg.norm(np.ptp(points, axis=0)) + tolerances
    assert (np.abs(mix.distance - expected) <= 1e-9 * expected + rounding)[mix.distance > 0].all()
    inside = index.contains(x)
    assert inside[expected <= 1e-12].all() and np.array_equal(inside, mix.distance == 0)
    assert not inside[expected > 1e-9 * np.linalg.norm(np.ptp(points, axis=0)) + tolerances].any()


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=5)
@example(seed=17508, n=5, d=3, shards=1)
@example(seed=662, n=40, d=3, shards=2)
@given(seed=SEEDS, n=st.sampled_from([5, 40, 700]), d=st.sampled_from([3, 9, 33]), shards=st.integers(1, 3))
def test_the_points_and_their_mixes_are_inside_and_others_have_the_distance_of_nnls(kind, seed, n, d, shards):
    rng = np.random.default_rng(seed)
    points = KINDS[kind](rng, n, d)
    index = distmem.build(Hull(points), shards=shards)
    mixes, moved = queries(rng, points, 12)
    assert index.contains(points, atol=0, rtol=0).all() and index.contains(mixes).all()
    x = np.vstack([points[:12], mixes, moved])
    mix = index.combination(x)
    assert_mixes(points, x, mix)
    assert not mix.distance[:-12].any()
    size = np.linalg.norm(np.ptp(points, axis=0))
    peers = np.array([by_nnls(points, query) for query in moved])
    assert (mix.distance[-12:] <= peers + 1e-9 * (peers + size) + 1e-14 * np.abs(points).max()).all()
    nearest, distances = index.project(x)
    assert (distances == mix.distance).all() and (nearest[:-12] == x[:-12]).all() and index.contains(nearest).all()


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=4)
@example(seed=18086, n=2, d=9)
@given(seed=SEEDS, n=st.sampled_from([2, 6, 60]), d=st.sampled_from([2, 4, 9]))
def test_rays_end_where_an_lp_says(kind, seed, n, d):
    rng = np.random.default_rng(seed)
    points = KINDS[kind](rng, n, d)
    index = distmem.build(Hull(points))
    scale = extent_of(points).scale
    picks = rng.integers(0, n, (3, 6))
    origins = (points[picks[0]] + points[picks[1]]) / 2
    directions = points[picks[2]] - points[picks[1]]
    hits = index.shoot(origins, directions)
    assert (hits.facet == -1).all() and (hits.status == np.where(directions.any(axis=1), 0, RayStatus.INVALID)).all()
    for origin, v, t in zip(origins, directions, hits.t, strict=True):
        if np.abs(v * scale).max() > 1e-6 and kind != "near copies":
            rows = np.vstack([np.column_stack([((points - origin) * scale).T, -v * scale]), [*np.ones(n), 0]])
            assert t == pytest.approx(-linprog(-np.eye(n + 1)[-1], A_eq=rows, b_eq=np.eye(len(rows))[-1]).fun, 1e-6)
        assert not v.any() or index.contains(origin + t * v)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=4)
@given(seed=SEEDS, n=st.sampled_from([1, 2, 25, 90]), d=st.sampled_from([2, 3, 6]))
def test_reduce_keeps_the_first_of_each_extreme_point(kind, seed, n, d):
    points = KINDS[kind](np.random.default_rng(seed), n, d)
    small = distmem.build(Hull(points)).reduce()
    assert small.contains(points).all()
    scaled = (points - points[0]) * extent_of(points).scale
    for place, row in enumerate(small.rows if len(small.rows) > 1 else ()):
        assert by_nnls(scaled[np.delete(small.rows, place)], scaled[row]) > 1e-13
        assert not (points[:row] == points[row]).all(axis=1).any()


@pytest.mark.parametrize(("n", "d"), [(50, 2), (6000, 3), (400, 5)])
def test_it_is_the_polytope_that_qhull_gives(n, d):
    rng = np.random.default_rng(d)
    points = rng.normal(size=(n, d)) * np.logspace(0, 2, d) + 50
    hull = ConvexHull(points)
    index = distmem.build(Hull(points), shards=3)
    rows = distmem.build(hull)
    _, x = queries(rng, points, 200)
    v = rng.normal(size=x.shape)
    assert 0 < index.contains(x).mean() < 1 and (index.contains(x) == rows.contains(x)).all()
    np.testing.assert_allclose(index.project(x)[0], rows.project(x)[0], rtol=1e-9)
    for ours, theirs in zip(index.chord(x, v), rows.chord(x, v), strict=True):
        np.testing.assert_allclose(ours.t, theirs.t, rtol=1e-8)
        assert (ours.status == theirs.status).all()
    best = index.maximize(v)
    assert (best.point == points[(v @ points.T).argmax(axis=1)]).all() and not best.status.any()
    np.testing.assert_allclose(best.value, (v @ points.T).max(axis=1), rtol=1e-13)
    np.testing.assert_array_equal(index.bounding_box(), extent_of(points)[:2])
    np.testing.assert_array_equal(index.reduce().rows, np.sort(hull.vertices))
    np.testing.assert_array_equal(index.vertices(), np.unique(points[hull.vertices], axis=0))
    corners = points[ConvexHull(points[:, :2]).vertices, :2]
    np.testing.assert_array_equal(np.unique(index.shadow([0, 1]), axis=0), np.unique(corners, axis=0))
    np.testing.assert_allclose(index.section([0, 1]), rows.section([0, 1], index.center), rtol=1e-9)
    size = index.volume()
    assert size.error == 0 and size.value == pytest.approx(hull.volume, rel=1e-10)


def test_a_flat_hull_is_measured_and_sampled_within_its_flat():
    """A triangle of shares, times an interval, beside a constant."""
    points = np.array([[*share, x, 7] for share in [*np.eye(3), [0.2, 0.3, 0.5]] for x in (0, 1e5, 3e5)])
    index = distmem.build(Hull(points))
    assert (index.info()["flat"], index.info()["dimension"], index.info()["unbounded"]) == (True, 3, False)
    size = index.volume()
    assert size.dimension == 3 and size.value == pytest.approx(3e5 * 3**0.5 / 2, rel=1e-10)
    x = index.sample(4000)
    assert index.contains(x).all()
    np.testing.assert_allclose(x.mean(axis=0), [1 / 3, 1 / 3, 1 / 3, 1.5e5, 7], rtol=0.05)
    leaving = index.shoot(index.center, [[1, 0, 0, 0, 0], [0, 0, 0, 0, 1], [0.1 + 0.2, -0.3, 0, 0, 0]]).t
    np.testing.assert_allclose(leaving, [0, 0, index.center[1] / 0.3], atol=1e-14)


@pytest.mark.parametrize(
    ("points", "value", "dimension"),
    [([[1, 2]] * 3, 1, 0), ([[0, 0], [3, 4], [1.5, 2]], 5, 1), (CUBE, 1, 3), (np.eye(9), 3 / 40320, 8)],
)
def test_closed_forms(points, value, dimension):
    index = distmem.build(Hull(points))
    size = index.volume()
    assert size.dimension == dimension and size.value == pytest.approx(value, rel=1e-10)
    assert index.contains(index.sample(20)).all()


def test_facets_with_many_points_each_in_many_dimensions():
    """The cut polytope of five nodes has 56 facets, and the volume 32 / 14175."""
    sides = np.array(np.meshgrid(*[[0, 1]] * 5)).reshape(5, -1).T
    index = distmem.build(Hull(np.abs(sides[:, :, None] - sides[:, None])[:, *np.triu_indices(5, 1)]))
    size = index.volume()
    assert abs(size.log - math.log(32 / 14175)) <= 4 * size.error + 1e-9
    assert index.contains(index.sample(50)).all() and index._opened.as_rows().form.n_rows == 56


def test_the_tolerances_are_distances_in_the_users_units():
    index = distmem.build(Hull([[0, 0], [1000, 0], [0, 1e-3]]))
    x = [[500, 6e-4], [-3e-5, -4e-5]]
    np.testing.assert_allclose(index.combination(x).distance, [1e-4, 5e-5], rtol=1e-6)
    inside = [index.contains(x, atol=atol).tolist() for atol in (4.9e-5, 5.1e-5, 9.9e-5, 1.01e-4)]
    assert inside == [[False, False], [False, True], [False, True], [True, True]]
    assert index.shoot(x[0], [-1, 0], atol=2e-4).t == pytest.approx(500)


def test_very_far_points_and_very_small_hulls():
    index = distmem.build(Hull(CUBE))
    x = np.array([[1e300, 0.3, 0.5], [1e15, 1e15, -1e15]])
    assert not index.contains(x).any()
    np.testing.assert_allclose(index.combination(x).distance, [1e300, 3**0.5 * 1e15])
    tiny = distmem.build(Hull(CUBE * 1e-200)).combination(np.array([3, 0.3, 0.5]) * 1e-200, atol=0)
    np.testing.assert_allclose([tiny.distance, *tiny.point], np.array([2, 1, 0.3, 0.5]) * 1e-200, rtol=1e-12)


@pytest.mark.parametrize("load", [load_digits, load_breast_cancer])
def test_real_data(load):
    data = load().data
    points = data[:-40]
    index = distmem.build(Hull(points), shards=2)
    assert index.contains(points).all()
    mix = index.combination(data[-60:])
    assert_mixes(points, data[-60:], mix)
    np.testing.assert_allclose(mix.distance[20:], [by_nnls(points, x) for x in data[-40:]], rtol=1e-7)
    assert (mix.rows[:20, 0] == np.arange(len(points) - 20, len(points))).all()
    assert index.info()["dimension"] == np.linalg.matrix_rank(points - points[0])


def test_the_facets_of_real_data_are_too_many():
    with pytest.raises(InputError, match="needs the hull's facets"):
        distmem.build(Hull(load_digits().data)).sample(5)


@given(seed=SEEDS, n=st.integers(1, 300), d=st.integers(2, 20), kind=st.sampled_from(list(KINDS)))
def test_the_scan_finds_the_furthest_point_exactly(seed, n, d, kind):
    rng = np.random.default_rng(seed)
    points = KINDS[kind](rng, n, d)
    u = np.round(rng.normal(size=(13, points.shape[1])), rng.integers(0, 9)) + 1e-9 * rng.normal(size=points.shape[1])
    anchors = points[rng.integers(0, n, 13)]
    terms = u[:, None] * (points - anchors[:, None])
    reach = terms.sum(axis=2)
    rounding = 1e-14 * np.abs(terms).sum(axis=2).max(axis=1)
    for depth in (0, np.inf):
        numbers, most = ArrayCloud(points, extent_of(points)).furthest(u, anchors, 4, depth)
        assert (np.abs(most - reach.max(axis=1)) <= rounding).all()
    assert (np.abs(most - reach[np.arange(13), numbers[:, 0]]) <= rounding).all()


def test_the_checker_refuses_false_proofs():
    checker = HullChecker(extent_of(CUBE), atol=0.99)
    zero = np.zeros(1)
    x = np.array([[2, 0.5, 0.5]])
    for weights in ([1.5, -0.5], [0.5, 0.4]):
        assert np.isnan(checker.mixes(CUBE, np.array([[0, 1]]), np.array([weights])).points).all()
    y = np.array([[1, 0.5, 0.5]])
    u = np.eye(1, 3)
    early = np.zeros(1, bool)
    mix = Mix(y, y)
    aside = Mix(y + np.array([0, 1e-8, 0]), y)
    assert checker.nearest(x, u, mix, zero, early) and not checker.inside(x, mix)
    assert not checker.nearest(x, u, aside, zero, early) and not checker.nearest(x, u, mix, zero + 1e-9, early)
    assert checker.most_for_outside(x, u, mix) == pytest.approx(0.01)
    assert HullChecker(extent_of(CUBE)).most_for_outside(y + 1e-13 * u, u, mix) < 0


@pytest.mark.parametrize("kind", KINDS)
def test_the_checker_finds_a_point_that_is_just_beyond_a_plane(kind):
    rng = np.random.default_rng(0)
    points = KINDS[kind](rng, 700, 5)
    extent = extent_of(points)
    normals = rng.standard_normal((40, points.shape[1])) / np.where(extent.ranges > 0, extent.ranges, 1)
    levels = ((points - extent.origin) @ normals.T).max(axis=0) + np.resize([1e-12, -1e-12], 40)
    assert PlaneTest(points, extent).refuted(PlaneClaims(normals, levels)).tolist() == [False, True] * 20


def test_a_scan_that_misses_a_point_is_not_believed(monkeypatch):
    square = [[0, 0], [1, 0], [0, 1], [1, 1]]
    index = distmem.build(Hull([*square, [3, 3]]))
    rank = Points.rank
    monkeypatch.setattr(Points, "rank", lambda self, asked: rank(self, asked._replace(without=asked.without + 5)))
    best = index.maximize([[1, 1], [-1, -1]])
    assert best.status.tolist() == [OptimumStatus.UNPROVED, OptimumStatus.OPTIMAL] and np.isnan(best.value[0])
    with pytest.raises(InputError, match="cannot prove whether"):
        index.contains([2, 2])
    with pytest.raises(InputError, match="cannot prove where a ray"):
        index.shoot([0.5, 0.5], [1, 1])
    with pytest.warns(UserWarning, match="no nearest point could be proved"):
        assert np.isnan(index.combination([4, 4]).distance)


def test_a_solver_that_goes_wrong_is_not_believed(monkeypatch):
    index = distmem.build(Hull(CUBE))
    improve = descent.wolfe.improve

    def spoilt(points, scale, targets, *rest):
        improve(points, scale, targets + np.array([0, 1e-6, 0]), *rest)

    monkeypatch.setattr(descent.wolfe, "improve", spoilt)
    with pytest.warns(UserWarning, match="no nearest point could be proved"):
        mix = index.combination([[2, 0.3, 0.4], [0.2, 0.3, 0.4]])
    assert np.isnan(mix.distance).all() and (mix.rows == -1).all()
    with pytest.raises(InputError, match="cannot prove whether"):
        index.contains([0.2, 0.3, 0.4])


def test_facets_that_are_missing_are_noticed(monkeypatch):
    facet_planes = facets.facet_planes

    def all_but_the_first(y):
        planes, simplices = facet_planes(y)
        return planes[1:], simplices[1:]

    monkeypatch.setattr(facets, "facet_planes", all_but_the_first)
    with pytest.raises(InputError, match="cannot confirm the facets"):
        distmem.build(Hull(CUBE)).volume()
