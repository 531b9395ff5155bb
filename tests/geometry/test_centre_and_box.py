import numpy as np
import pytest
from scipy.optimize import linprog

from tests import brute

INF = np.inf


def optimum(cost, A, b):
    return linprog(cost, A_ub=A, b_ub=b, bounds=(None, None)).fun


def test_the_origin_serves_when_it_is_well_inside(build):
    assert not build(brute.random_polytope(20_000, 30)).center.any()


@pytest.mark.parametrize("make", [brute.random_polytope, brute.skewed_polytope])
@pytest.mark.parametrize("distance", [1, 1e6])
def test_the_automatic_centre_is_deep_wherever_the_polytope_lies(build, make, distance):
    A, b = make(30_000, 20)
    shift = distance * np.random.default_rng(0).standard_normal(20)
    center = build((A, b + A @ shift)).center
    assert (A @ (center - shift) / b).max() < 0.3


def test_a_few_rows_that_matter_are_found_among_many_that_do_not(build):
    A, b = brute.random_polytope(40_000, 5)
    A, b = np.vstack([A, brute.cube(5)[0]]), np.concatenate([b * 1e4, np.full(5, 3.0), np.full(5, -1.0)])
    np.testing.assert_allclose(build((A, b)).center, 2, atol=0.5)


def test_the_chebyshev_centre_has_the_greatest_depth(build):
    A, b = brute.skewed_polytope(20_000, 8)
    b = b + A @ np.arange(8.0)
    index = build((A, b), center="chebyshev", shards=3)
    radius = -optimum(-np.eye(9)[8], np.column_stack([A, np.linalg.norm(A, axis=1)]), b)
    assert index.margin(index.center)[0] == pytest.approx(radius, rel=1e-6)
    assert index.info()["depth"] == pytest.approx(radius, rel=1e-6)


def test_the_chebyshev_centre_of_a_simplex(build):
    np.testing.assert_allclose(build(brute.simplex(9), center="chebyshev").center, 1 / 12)
    np.testing.assert_allclose(build(brute.simplex(9), center="chebyshev", equalities=[9]).center, 1 / 9)


def test_the_bounding_box_equals_that_of_whole_programmes(build):
    A, b = brute.skewed_polytope(12_000, 4)
    lower, upper = build((A, b), shards=2).bounding_box()
    np.testing.assert_allclose(lower, [optimum(axis, A, b) for axis in np.eye(4)], rtol=1e-7)
    np.testing.assert_allclose(upper, [-optimum(-axis, A, b) for axis in np.eye(4)], rtol=1e-7)


@pytest.mark.parametrize(
    ("source", "lower", "upper"),
    [
        (brute.cross(14), [-1] * 14, [1] * 14),
        (([[1, 0], [-1, 0], [0, -1]], [3, -2, 5]), [2, -5], [3, INF]),
        (([[1, -1], [-1, -1]], [0, 0]), [-INF, 0], [INF, INF]),
        (([[1, -1], [-1, 1]], [1, 1]), [-INF, -INF], [INF, INF]),
        (([[1, 0], [-1, 0]], [2, -2]), [2, -INF], [2, INF]),
        (([[-1, 0], [0, -1], [1, 1]], [-1, -2, 3]), [1, 2], [1, 2]),
        ((np.empty((0, 2)), []), [-INF, -INF], [INF, INF]),
        (([[1, 0], [-1, 0]], [0, -1]), [INF, INF], [-INF, -INF]),
        ((brute.cube(2)[0], [1e9, 1e-6, 0, 0]), [0, 0], [1e9, 1e-6]),
    ],
)
def test_bounding_boxes_with_closed_forms(build, source, lower, upper):
    found = build(source).bounding_box()
    for side, expected in zip(found, (lower, upper), strict=True):
        np.testing.assert_allclose(
            side, expected, rtol=1e-9, atol=1e-12 * np.abs(np.nan_to_num(upper, posinf=1, neginf=1)).max()
        )


def test_one_row_among_many_closes_the_box(build):
    A = np.random.default_rng(0).standard_normal((30_000, 3))
    A[:, 0] = -np.abs(A[:, 0])
    A[17_000], b = [1, 0, 0], np.where(np.arange(30_000) == 17_000, 500.0, 1)
    assert build((A, b)).bounding_box()[1][0] == pytest.approx(500)
