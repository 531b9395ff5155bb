import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from tests import brute

INF = np.inf


def optimum(cost, A, b):
    result = linprog(cost, A_ub=A, b_ub=b, bounds=(None, None), options={"presolve": False})
    return result.fun if result.success else -INF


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


@settings(max_examples=120)
@given(st.sampled_from(["cone", "lines", "pairs", "cycle", "empty", "thin"]), st.integers(0, 10_000))
def test_shape_and_box_of_degenerate_polytopes_that_are_moved_and_stretched(build, kind, seed):
    rng = np.random.default_rng(seed)
    d = rng.choice([2, 3, 5])
    n, k = rng.choice([1, d + 2, 20 * d]), rng.integers(1, d + 1)
    A, b, E = (
        rng.integers(1, 10, (n, d)) * rng.choice([-1.0, 1], (n, d)),
        rng.integers(1, 50, n),
        rng.integers(1, 6, (k, d)),
    )
    if kind == "cone":
        A[:, 0], b = -np.abs(A[:, 0]), 0 * b
    if kind == "lines":
        A[:, -1] = A[:, 0]
    more, ends = {
        "pairs": ([*E, *(-3 * E)], [0] * 2 * k),
        "cycle": ([*E, -E.sum(axis=0)], [0] * (k + 1)),
        "empty": ([*E, -E.sum(axis=0)], [0] * k + [-0.001]),
        "thin": ([E[0], -E[0]], [2.0**-20, 0]),
    }.get(kind, (np.empty((0, d)), []))
    A, b = np.vstack([A, more]), np.append(b, ends)
    shift, stretch = rng.integers(-9, 10, d) * rng.choice([0, 1, 1000]), 2.0 ** rng.integers(-8, 9, d)
    index = build((A * stretch, b + A @ shift), center=str(rng.choice(["auto", "chebyshev"])))
    dimension = None if kind == "empty" else d - np.linalg.matrix_rank(E) * (kind in ("pairs", "cycle"))
    assert index.info()["dimension"] == dimension
    if dimension is not None:
        assert index.contains(index.center)
        for sign, side in zip((1, -1), index.bounding_box(), strict=True):
            expected = [sign * optimum(sign * axis, A, b) for axis in np.eye(d)]
            np.testing.assert_allclose(side * stretch - shift, expected, rtol=1e-6, atol=1e-6)


def test_public_metabolic_models(build, shared_data):
    index = build(shared_data / "e_coli_core.mat")
    biomass = next(k for k, name in enumerate(index.info()["column_names"]) if name.startswith("BIOMASS"))
    assert index.info()["dimension"] == 24
    assert index.bounding_box()[1][biomass] == pytest.approx(0.87392150697)
    assert index.contains(index.sample(50, burn_in=100)).all()

    table = np.loadtxt(shared_data / "ine" / "polytope_e_coli.ine", skiprows=3, max_rows=174)
    lower = build(shared_data / "ine" / "polytope_e_coli.ine").bounding_box()[0]
    np.testing.assert_allclose(lower, [optimum(axis, -table[:, 1:], table[:, 0]) for axis in np.eye(24)], rtol=1e-6)
