"""The solvers where rows are too many to hold, so that the separation oracle feeds them."""

import numpy as np
import pytest
from scipy.optimize import linprog, nnls

import distmem
from distmem import OptimumStatus
from distmem.geometry.arrays import ArrayPolytope
from distmem.geometry.lp import precise
from distmem.geometry.lp.kernels import nearest, simplex
from distmem.geometry.lp.maximize import Maximizer
from distmem.geometry.outline import Outline
from distmem.geometry.row_set import RowSet
from jobs.benchmark import grid_peers as grids
from tests import brute

pytestmark = pytest.mark.filterwarnings("error")


def in_units():
    A, b = brute.skewed_polytope(5000, 6)
    return A * np.logspace(-6, 9, 6), b + A @ np.full(6, 30), []


def flat():
    A, b = brute.random_polytope(4000, 6)
    return np.vstack([A, np.ones(6), A[0] + A[1], -A[0], -A[1]]), np.append(b, [0.1, 0, 0, 0]), [4000]


def unbounded():
    A, b = brute.random_polytope(3000, 4)
    return np.column_stack([A, -np.abs(A[:, 0])]), b, []


@pytest.fixture(params=["zones", "in_units", "flat", "unbounded"])
def make(request):
    if request.param == "zones":
        grid = grids.read(request.getfixturevalue("shared_data") / "grids" / "pglib_opf_case57_ieee.m")
        return lambda: (*grids.written_out(grid, "zones"), [])
    return globals()[request.param]


def test_a_grid_whose_rows_hold_rounding_noise(shared_data):
    A, b = grids.written_out(grids.read(shared_data / "grids" / "pglib_opf_case57_ieee.m"), "buses")
    index = distmem.build((A, b))
    rows, (lower, upper) = index.reduce().rows, index.bounding_box()
    assert len(rows) == 1120  # Clarkson's method on HiGHS keeps as many
    expected = [linprog(axis, A[rows], b[rows], bounds=(None, None)).fun for axis in np.eye(56)[::11]]
    np.testing.assert_allclose([lower[::11], -upper[::11]], [expected] * 2, rtol=1e-7)


def test_sides_that_noise_leaves_unproved_within_rough_bounds(shared_data):
    A, b = grids.written_out(grids.read(shared_data / "grids" / "pglib_opf_case500_goc.m"), "generators")
    box = np.array(distmem.build((A, b)).bounding_box())
    assert np.isfinite(box).all()
    assert box[1, 36] == pytest.approx(1139.3059616, rel=1e-8)  # by HiGHS, adding rows


def test_maxima_come_with_their_proofs(make):
    A, b, equalities = make()
    C = np.random.default_rng(0).standard_normal((150, A.shape[1])) * np.abs(A).mean(axis=0)
    best = distmem.build((A, b), equalities=equalities, shards=3).maximize(C)
    assert set(best.status) == {0, 1} if make is unbounded else not best.status.any()
    for c, *answer in zip(C, *vars(best).values(), strict=True):
        if answer[2] == OptimumStatus.OPTIMAL:
            brute.assert_proved(A, b, equalities, c, *answer)
    for c in C[best.status == OptimumStatus.UNBOUNDED][:5]:
        assert linprog(-c, A, b, bounds=(None, None)).status in (2, 3)


def test_projections_meet_the_conditions_for_the_nearest_point(make):
    A, b, equalities = make()
    index = distmem.build((A, b), equalities=equalities, shards=2)
    moves = np.random.default_rng(0).standard_normal((100, A.shape[1])) * np.logspace(-3, 4, 100)[:, None]
    targets = index.center + moves / np.abs(A / b.max()).mean(axis=0)
    found, distance = index.project(targets)
    assert brute.contains(A, b, found, equalities).all()
    np.testing.assert_array_equal(distance == 0, brute.contains(A, b, targets, equalities))
    for p, x in zip(targets[distance > 0], found[distance > 0], strict=True):
        normals = np.vstack([A[b - A @ x <= 1e-9 * (np.abs(A) @ np.abs(x))], -A[equalities]])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        assert make is in_units or nnls(normals.T, p - x, maxiter=10_000)[1] <= 1e-9 * np.linalg.norm(p - x)


def test_reduction_keeps_the_set_and_no_row_to_spare(make):
    A, b, equalities = make()
    A, b = np.vstack([A, 3 * A[:2000]]), np.append(b, 3 * b[:2000])
    index = distmem.build((A, b), equalities=equalities, shards=2)
    small, rng = index.reduce(), np.random.default_rng(0)
    assert small.rows.max() < len(b) - 2000 and len(small.rows) == small.n_facets < len(b) / 3
    # A dropped row is within its side all over the rest. A kept one is not, without itself.
    dropped = np.setdiff1d(np.arange(len(b)), small.rows)
    assert (small.maximize(A[dropped]).value <= b[dropped] + 1e-9 * np.abs(b).max()).all()
    A = A / np.abs(A).mean(axis=0)
    for row in rng.choice(np.setdiff1d(small.rows, equalities), 12):
        rest = np.setdiff1d(small.rows, [row, *equalities])
        found = linprog(
            -A[row],
            np.vstack([A[rest], A[row]]),
            np.append(b[rest], b[row] + 1),
            A[equalities],
            b[equalities],
            (None, None),
        )
        assert -found.fun > b[row] + 1e-9 * abs(b[row])


def test_reduction_where_most_rows_are_needed_and_many_only_touch():
    A, b = brute.cross(13)
    ridges = A[:3000] * (np.arange(13) != 12)
    small = distmem.build((np.vstack([ridges, A, A[::5]]), np.ones(3000 + 8192 + 1639))).reduce()
    np.testing.assert_array_equal(small.rows, 3000 + np.arange(len(b)))


def test_a_conflict_among_many_rows_is_irreducible():
    A, b = brute.random_polytope(20_000, 5)
    A, b = np.vstack([A, np.ones(5)]), np.append(b, -10)
    rows = distmem.build((A, b)).reduce().rows
    feasible = [
        linprog(np.zeros(5), A[rows[rows != row]], b[rows[rows != row]], bounds=(None, None)).status == 0
        for row in (-1, *rows)
    ]
    assert feasible == [False] + [True] * len(rows)


def test_geometry_needs_nothing_but_the_protocol():
    A, b = brute.cross(8)
    polytope = ArrayPolytope(RowSet(np.arange(256), A, b, np.zeros(256, bool)), np.zeros(8))
    C = np.random.default_rng(0).standard_normal((40, 8))
    found = Maximizer(polytope, Outline(RowSet.none(8), False, np.zeros(8), np.ones(8))).solve(C)
    np.testing.assert_allclose(found.value, np.abs(C).max(axis=1))


@pytest.mark.parametrize("field", ["weights", "point"])
def test_a_solver_that_errs_is_not_believed(monkeypatch, field):
    index, advance = distmem.build(brute.simplex(3)), simplex.advance

    def careless(pool, short, core, problems, bases, *rest):
        advance(pool, short, core, problems, bases, *rest)
        getattr(bases, field)[:] *= 1 - 1e-8

    monkeypatch.setattr(simplex, "advance", careless)
    assert index.maximize([1, 2, 3]).value == 3  # the slow way round
    monkeypatch.setattr(precise, "BUDGET", 0)
    best = index.maximize([1, 2, 3])
    assert (
        best.status == OptimumStatus.UNPROVED and np.isnan([best.value, *best.point]).all() and (best.facets < 0).all()
    )
    with pytest.warns(UserWarning, match="could not prove .*the upper side of coordinate 0"):
        assert np.isnan(index.bounding_box()[1]).all()


def test_a_row_in_doubt_stays(monkeypatch):
    index = distmem.build((np.vstack([brute.cube(2)[0], [1, 1]]), [1, 1, 1, 1, 5]))
    assert index.reduce().rows.tolist() == [0, 1, 2, 3]
    monkeypatch.setattr(simplex, "advance", lambda *_: None)
    monkeypatch.setattr(precise, "BUDGET", 0)
    monkeypatch.setattr("distmem.geometry.reduction.at_once.MOST_DIMS", 0)
    with pytest.warns(UserWarning, match="whether the polytope needs row 4"):
        assert index.reduce().rows.tolist() == [0, 1, 2, 3, 4]


def test_a_projection_that_is_not_the_nearest_is_not_believed(monkeypatch):
    index, advance = distmem.build(brute.cube(3)), nearest.advance

    def careless(pool, short, core, active, *rest):
        advance(pool, short, core, active, *rest)
        active.points[:, 1] += 1e-7

    monkeypatch.setattr(nearest, "advance", careless)
    np.testing.assert_array_equal(index.project([3, 0.5, 0])[0], [1, 0.5, 0])  # the slow way round
    monkeypatch.setattr(precise, "BUDGET", 0)
    with pytest.warns(UserWarning, match="for point 1: the result is nan"):
        np.testing.assert_array_equal(index.project([[0, 0, 0], [3, 0.5, 0]])[1], [0, np.nan])
