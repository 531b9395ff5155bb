"""The centre that an index chooses, and its bounding box: against closed forms, plain HiGHS and public models."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import distmem
from distmem.formats.polytopes.by_suffix import open_polytope
from tests import brute

INF = np.inf
pytestmark = pytest.mark.filterwarnings("error")


def optimum(cost, A, b):
    """The least of `cost.x` over `A x <= b`, by plain HiGHS; -inf if it finds none."""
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
    A = np.vstack([A, brute.cube(5)[0]])
    b = np.concatenate([b * 1e4, np.full(5, 3.0), np.full(5, -1.0)])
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


def test_a_side_that_is_very_far_still_closes_the_polytope():
    index = distmem.build(([[1], [-1]], [1e200, 1]))
    assert index.info()["unbounded"] is False and index.bounding_box()[1][0] == 1e200


def test_one_row_among_many_closes_the_box(build):
    A = np.random.default_rng(0).standard_normal((30_000, 3))
    A[:, 0] = -np.abs(A[:, 0])
    A[17_000] = [1, 0, 0]
    b = np.where(np.arange(30_000) == 17_000, 500.0, 1)
    assert build((A, b)).bounding_box()[1][0] == pytest.approx(500)


def model(S, lower, upper):
    """The rows of a flux model: its bounds, then its balances `S x = 0`."""
    return brute.cube(len(lower))[0], np.concatenate([upper, np.negative(lower)]), S, np.zeros(len(S))


def test_sparse_rows_with_unbounded_directions_keep_their_lower_sides_at_zero(each_kernel):
    A = [[0, 0, 0, -0.3, 0, 19.6, 0], [0, 0, 0, 0.2, 0, 0, 0], [0.6, 0, 0, 0, 55.9, -4.1, 0], [0, 0, 0, 0, 0, 0, -7.9]]
    lower, upper = distmem.build((np.vstack([A, -np.eye(7)]), [164.2, 2.4, 324.4, 11.1] + [0] * 7)).bounding_box()
    most = (164.2 + 3.6) / 19.6
    assert not lower.any()
    np.testing.assert_allclose(
        upper, [(324.4 + 4.1 * most) / 0.6, INF, INF, 12, (324.4 + 4.1 * most) / 55.9, most, INF]
    )


@settings(max_examples=15)
@given(st.integers(0, 10_000))
def test_the_box_of_a_random_sparse_system_equals_plain_highs(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((8, 14)) * 10 ** rng.uniform(-1, 2, (8, 14)) * (rng.random((8, 14)) < 0.25)
    A = np.vstack([A, -np.eye(14)])
    b = np.append(10 ** rng.uniform(0, 3, 8), np.zeros(14))
    lower, upper = distmem.build((A, b)).bounding_box()
    assert not lower.any()
    np.testing.assert_allclose(upper, [-optimum(-axis, A, b) for axis in np.eye(14)], rtol=1e-7)


def test_a_flux_that_is_held_within_a_billionth():
    least = 10 * (1 - 1e-9)
    index = distmem.build(model([[1, -1, -1, 0, 0], [0, 1, 0, -1, 1]], [0, least, 0, 0, 0], [10] + [1000] * 4))
    expected = [[least, least, 0, least, 0], [10, 10, 10 - least, 1000, 1000 - least]]
    np.testing.assert_allclose(index.bounding_box(), expected, rtol=1e-13, atol=1e-14)
    assert (index.info()["dimension"], index.info()["unbounded"]) == (3, False)


def test_a_small_flux_beside_bounds_that_stand_for_none():
    index = distmem.build(model([[1, -1, -1, 0], [0, 1, 1, -1]], [0] + [-1e12] * 3, [10] + [1e12] * 3))
    expected = [[0, -1e12, -1e12, 0], [10, 1e12, 1e12, 10]]
    np.testing.assert_allclose(index.bounding_box(), expected, rtol=1e-15, atol=1e-12)


def read(path):
    """The A, b, equalities and column names of a small file."""
    source = open_polytope(path, distmem.ReadOptions())
    A, b, _ = next(source.blocks(10_000))
    return A, b, np.array(source.equalities()), source.column_names


@pytest.mark.parametrize("name", ["afiro", "vtpbase", "stocfor1"])
def test_netlib_boxes_equal_plain_highs(shared_data, name):
    A, b, equalities, _ = read(shared_data / "netlib" / f"{name}.mps.gz")
    lower, upper = distmem.build((A, b), equalities=equalities).bounding_box()
    A = np.vstack([A, -A[equalities]])
    b = np.append(b, -b[equalities])
    axes = np.eye(A.shape[1])[::7]
    np.testing.assert_allclose(lower[::7], [optimum(axis, A, b) for axis in axes], rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(upper[::7], [-optimum(-axis, A, b) for axis in axes], rtol=1e-7, atol=1e-7)
    assert not np.isnan([lower, upper]).any()


@pytest.mark.parametrize("share", [1, 1 - 1e-8])
def test_flux_variability_with_growth_at_its_maximum(shared_data, share):
    A, b, equalities, names = read(shared_data / "metabolic" / "textbook.xml.gz")
    growth = np.array([name.startswith("Biomass") for name in names], float)
    most = distmem.build((A, b), equalities=equalities).maximize(growth).value
    assert most == pytest.approx(0.87392150697)
    index = distmem.build((np.vstack([A, -growth]), np.append(b, -share * most)), equalities=equalities)
    expected = json.loads((shared_data / "metabolic" / "textbook_fva.json").read_text())
    expected = [[expected[side][name] for name in names] for side in ("minimum", "maximum")]
    np.testing.assert_allclose(index.bounding_box(), expected, atol=1e-4)
    assert index.info()["dimension"] == (1 if share == 1 else 24)
    assert index.contains(index.sample(200)).all()


@pytest.mark.slow
def test_a_genome_scale_model(shared_data):
    A, b, equalities, _ = read(shared_data / "metabolic" / "iLJ478.mat")
    index = distmem.build((A, b), equalities=equalities)
    C = np.random.default_rng(0).standard_normal((3, A.shape[1]))
    assert index.info()["dimension"] == 59 and index.contains(index.project(C)[0]).all()
    for c, *answer in zip(C, *vars(index.maximize(C)).values(), strict=True):
        brute.assert_proved(A, b, equalities, c, *answer)
    assert np.isfinite(index.bounding_box()).all()


def test_public_metabolic_models(build, shared_data):
    index = build(shared_data / "e_coli_core.mat")
    biomass = next(k for k, name in enumerate(index.info()["column_names"]) if name.startswith("BIOMASS"))
    assert index.info()["dimension"] == 24
    assert index.bounding_box()[1][biomass] == pytest.approx(0.87392150697)

    table = np.loadtxt(shared_data / "ine" / "polytope_e_coli.ine", skiprows=3, max_rows=174)
    lower = build(shared_data / "ine" / "polytope_e_coli.ine").bounding_box()[0]
    np.testing.assert_allclose(lower, [optimum(axis, -table[:, 1:], table[:, 0]) for axis in np.eye(24)], rtol=1e-6)
