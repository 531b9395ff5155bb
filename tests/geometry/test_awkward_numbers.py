"""Noise, huge bounds, wide ranges, far offsets and repeated equalities, where the right value is known."""

import itertools

import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

import distmem
from distmem import OptimumStatus
from distmem.geometry.lp import precise
from distmem.geometry.lp.kernels import nearest
from tests import brute
from tests.geometry.test_centre_and_box import read

pytestmark = pytest.mark.filterwarnings("error")
CUBE = np.vstack([-np.eye(3), np.eye(3)])


def test_a_cube_that_is_turned_onto_itself():
    for angles in itertools.product([0, 90, 180], repeat=3):
        A = CUBE @ Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
        best = distmem.build((A, np.ones(6))).maximize([1, 1, 1])
        assert best.value == pytest.approx(3, rel=1e-12)
        np.testing.assert_allclose(best.weights @ A[best.facets], 1)


def test_noise_does_not_cost_a_cube_its_cut():
    rng, A = np.random.default_rng(0), np.vstack([CUBE, [1, 1, 1]])
    noises = [(A == 0) * (rng.random(A.shape) < 0.3) * rng.choice([-1e-16, 1e-16], A.shape) for _ in range(25)]
    noises[0][:] = 0
    noises[0][[0, 3, 5], [2, 1, 1]] = 1e-16
    for noise in noises:
        index = distmem.build((A + noise, [0, 0, 0, 1, 1, 1, 2.5]))
        assert index.reduce().n_facets == 7
        np.testing.assert_allclose(index.bounding_box(), [[0] * 3, [1] * 3], atol=1e-15)


@pytest.mark.parametrize("d", [3, 4])
def test_qhulls_pieces_of_one_facet_are_one_row(d):
    corners = np.array(list(itertools.product([0.0, 1], repeat=d)))
    turn = np.linalg.qr(np.random.default_rng(d).standard_normal((d, d)))[0]
    for points in (corners, corners @ turn @ turn.T, corners @ turn):
        index = distmem.build(ConvexHull(points))
        assert index.reduce().n_facets == 2 * d
        np.testing.assert_allclose(index.bounding_box(), [points.min(axis=0), points.max(axis=0)], atol=1e-14)


def test_noise_in_many_dimensions_needs_no_more_digits(monkeypatch):
    monkeypatch.setattr(precise, "BUDGET", 0)
    A, b = brute.simplex(60)
    A = A + (A == 0) * np.random.default_rng(0).uniform(-1e-16, 1e-16, A.shape)
    np.testing.assert_allclose(distmem.build((A, b)).bounding_box(), [[0] * 60, [1] * 60], atol=1e-12)


@pytest.mark.parametrize("end", [1e9, 1e15, 1e30])
def test_generous_bounds_do_not_cost_a_small_cut(end):
    index = distmem.build(([[-1, 0], [0, -1], [-1, -1], [1, 0], [0, 1]], [0, 0, -0.01, end, end]))
    assert index.reduce().n_facets == 5 and index.maximize([-1, -1]).value == -0.01


@pytest.mark.parametrize("end", [1e12, 1e15, 1e18])
def test_huge_coordinates_do_not_drown_a_small_one(end):
    index = distmem.build((np.vstack([CUBE, [-1, 1, 1], [1, -1, 0]]), [0, 0, 0, end, end, 5, 1, 0]))
    assert index.bounding_box()[1][2] == 1


def test_a_model_with_huge_bounds_keeps_its_optima_when_reduced(shared_data):
    A, b, equalities, _ = read(shared_data / "netlib" / "stocfor1.mps.gz")
    d, plain = A.shape[1], distmem.build((A, b), equalities=equalities)
    C = np.random.default_rng(0).standard_normal((20, d)) - 1
    expected = plain.maximize(C).value
    bounded = distmem.build((np.vstack([A, np.eye(d)]), np.append(b, np.full(d, 1e15))), equalities=equalities)
    finite = expected < np.inf
    assert finite.sum() > 5
    for index in (bounded, bounded.reduce()):
        np.testing.assert_allclose(index.maximize(C[finite]).value, expected[finite], rtol=1e-9)


def test_a_row_of_wide_range_does_not_hide_a_plain_bound():
    best = distmem.build(([[0, 0, 1], [-4e7, 0.1, -1e-7], [3e-6, 0, 1e8]], [6000, 5e8, 8e-6])).maximize([0, 0, 1])
    assert (best.status, best.value) == (OptimumStatus.OPTIMAL, 6000)


def test_a_chain_of_halves():
    axes = np.eye(120)
    A, b = np.vstack([-axes, axes[1:] - axes[:-1] / 2, axes[0], axes]), [0] * 239 + [1] + [1000] * 120
    np.testing.assert_allclose(distmem.build((A, b)).bounding_box(), [[0] * 120, 0.5 ** np.arange(120)], rtol=1e-12)


def test_a_projection_on_a_flat_of_wide_range():
    A = [[0, 4e-8, 5e-4, -4e-3], [-3e7, -4e-8, -1e-4, -3e-3], [-4e7, -2e-8, 3e-4, -1e-3]]
    assert distmem.build((A, [0, 1, 7]), equalities=[0]).project([2, -9, 5, -1])[1] == pytest.approx(1.612362244571)


@pytest.mark.parametrize("as_pairs", [False, True])
def test_an_equality_that_is_printed_twice_is_one_plane(as_pairs):
    planes = np.array([[1, 1.285714285714, 1.142857142857, 0.1428571428571], [3, 3.857142857143, 3.428571428571, 0]])
    planes[1, 3] = 0.4285714285714
    planes = np.vstack([planes[0], -planes[0], planes[1], -planes[1]]) if as_pairs else planes
    source = np.vstack([planes[:, :3], CUBE]), np.append(planes[:, 3], np.ones(6))
    index = distmem.build(source, equalities=[] if as_pairs else [0, 1])
    small = index.reduce()
    assert small.n_facets == 7 + as_pairs and small.rows[0] == 0
    for each in (index, small):
        assert each.info()["dimension"] == 2 and index.contains(each.sample(300)).all()
        np.testing.assert_allclose(each.bounding_box(), [[-1] * 3, [1] * 3], rtol=1e-9)


@pytest.mark.parametrize("unit", [1, 1e-16])
def test_a_column_that_is_tiny_throughout_has_a_tiny_unit(unit):
    index = distmem.build(([[1, 0], [1, unit]], [6, 7]), equalities=[0, 1])
    assert index.info()["dimension"] == 0 and index.maximize([0, 1]).value == pytest.approx(1 / unit)


@pytest.mark.parametrize("end", [1, 1000])
def test_equalities_that_differ_by_noise_leave_unproved_what_that_decides(end):
    index = distmem.build(([[1, 0], [1, 1e-16], [0, 1], [0, -1]], [6, 6, end, end]), equalities=[0, 1])
    assert index.info()["dimension"] is None and index.maximize([1, 0]).value == 6
    with pytest.warns(UserWarning, match="Row 1 has 1e-16 for x1, which looks like noise"):
        assert index.maximize([0, 1]).status == OptimumStatus.UNPROVED
    with pytest.warns(UserWarning, match="side of coordinate 1: the result is nan. Row 1 has 1e-16"):
        np.testing.assert_array_equal(index.bounding_box(), [[6, np.nan]] * 2)


def test_a_segment_far_from_zero():
    index = distmem.build(([[1e-6, 1], [-1e-6, -1], [1, 0], [-1, 0]], [1e7, -1e7, 1, 0]))
    assert index.info()["dimension"] == 1 and index.project([-1, 1e7])[1] == pytest.approx(1)
    assert index.volume().value == pytest.approx(1)


@pytest.mark.parametrize("end", [1e9, 1e18, 1e25])
def test_a_long_flat_strip(end, monkeypatch):
    index = distmem.build((np.vstack([[1, -1, 1], CUBE]), [0, 0, 0, 0, 1, end, end]), equalities=[0])
    assert index.volume().value == pytest.approx(3**0.5 * (end - 0.5), rel=1e-12)
    monkeypatch.setattr("distmem.forms.rows.vertices.MOST_EXACT_DIMS", 0)
    size = index.volume(0.01)
    assert abs(size.log - np.log(3**0.5 * end)) < 4 * size.error
    np.testing.assert_allclose(index.sample(2000).mean(axis=0) / [1, end, end], 0.5, atol=0.05)


@pytest.mark.parametrize("end", [1e18, 1e25])
def test_a_strip_that_float64_cannot_draw_is_refused(end):
    index = distmem.build(([[1, -1], [-1, 1], [0, -1], [0, 1]], [1, 0, 0, end]))
    for query in (index.volume, lambda: index.sample(10)):
        with pytest.raises(distmem.InputError, match="float64 cannot tell"):
            query()


@pytest.fixture
def wide_columns():
    rng, units = np.random.default_rng(0), np.logspace(-8, 8, 125)
    A = np.vstack([rng.standard_normal((250, 125)) * (rng.random((250, 125)) < 0.05), np.eye(125), -np.eye(125)])
    return distmem.build((A / units, np.ones(500))), 3 * rng.standard_normal((4, 125)) * units


def test_projections_over_sixteen_orders_of_magnitude_need_no_more_digits(monkeypatch, wide_columns):
    monkeypatch.setattr(precise, "BUDGET", 0)
    index, targets = wide_columns
    points, distances = index.project(targets)
    assert index.contains(points).all()
    np.testing.assert_allclose(distances, [5.33091517e8, 3.18742262e8, 3.39084990e8, 1.57675518e8], rtol=1e-8)


def test_the_slow_solver_gives_up_when_its_budget_is_spent(monkeypatch, wide_columns):
    monkeypatch.setattr(precise, "BUDGET", 100_000)
    monkeypatch.setattr(nearest, "advance", lambda *_: None)
    with pytest.warns(UserWarning, match="for point 0, 1, 2, 3: the result is nan"):
        assert np.isnan(wide_columns[0].project(wide_columns[1])[1]).all()


@pytest.mark.parametrize("name", ["netlib/vtpbase.mps.gz", "metabolic/textbook.xml.gz"])
def test_real_models_in_other_units(shared_data, name):
    (A, b, equalities, _), rng = read(shared_data / name), np.random.default_rng(0)
    rows, units = (10 ** rng.uniform(-2, 2, size) for size in A.shape)
    plain = distmem.build((A, b), equalities=equalities)
    other = distmem.build((A * rows[:, None] / units, b * rows), equalities=equalities)
    assert other.info()["dimension"] == plain.info()["dimension"]
    np.testing.assert_allclose(other.bounding_box() / units, plain.bounding_box(), rtol=1e-9, atol=1e-9)
    assert other.contains(other.project(10 * rng.standard_normal((4, len(units))) * units)[0]).all()


@pytest.mark.parametrize("ask", [lambda P: P.volume(), lambda P: P.shadow([0, 1]), lambda P: P.section([0, 1])])
def test_a_strip_that_only_noise_closes_is_refused_and_the_entry_named(ask):
    A, b = np.array([[1, 0], [-1, 0], [-1, -1], [1, 1e-16]]), [1, 0, 0, 0.5]
    assert distmem.build((A.round(), b)).volume().value == np.inf
    with pytest.raises(distmem.InputError, match="Row 3 has 1e-16 for x1"):
        ask(distmem.build((A, b)))


def test_noise_that_decides_nothing_leaves_a_volume_exact():
    A = CUBE + 1e-16 * (CUBE == 0)
    volume = distmem.build((A, np.ones(6))).volume()
    assert (volume.value, volume.error) == (pytest.approx(8, rel=1e-12), 0)


def test_a_strip_that_a_far_bound_closes_has_the_volume_of_its_rows_as_they_are():
    """It is 3 wide at one end and 13 at the other."""
    volume = distmem.build(([[1e-16, 1], [0, -1], [1, -1], [-1, 0]], [2, 1, 0, 1e17])).volume()
    assert (volume.value, volume.error) == (pytest.approx(8e17, rel=1e-9), 0)
