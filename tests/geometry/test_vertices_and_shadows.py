"""Vertices, shadows and exact volumes: against exact arithmetic, closed forms and published figures."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

import distmem
from distmem import InputError, ReadOptions
from tests import brute
from tests.rational import exact_polygon, exact_vertices


def assert_same_points(found, expected, atol=1e-9):
    assert found.shape == np.shape(expected)
    if len(found):
        apart = np.abs(found[:, None] - expected).max(axis=2)
        assert max(apart.min(axis=0).max(), apart.min(axis=1).max()) <= atol


def awkward(seed, d, kind):
    """Small whole numbers, so that many rows meet in a vertex."""
    rng = np.random.default_rng(seed)
    A = np.vstack([np.eye(d), -np.eye(d), rng.integers(-2, 3, (4, d))])
    b, equalities = np.append(rng.integers(1, 3, 2 * d), rng.integers(0, 4, 4)).astype(float), []
    if kind == "flat":
        b[-1], equalities = 0, [len(b) - 1]
    elif kind == "hidden":
        A[-1], b[-3:] = -A[-2] - A[-3], 0
    elif kind == "twice":
        A[-1], b[-1] = 3 * A[-2], 3 * b[-2]
    elif kind == "maybe empty":
        b[-2:] -= 3
    return A, b, equalities


@settings(max_examples=120)
@given(
    st.integers(0, 10**6),
    st.integers(2, 4),
    st.sampled_from(["plain", "flat", "hidden", "twice", "maybe empty"]),
    st.sampled_from(["as it is", "units", "far"]),
)
def test_against_exact_arithmetic(seed, d, kind, disguise):
    A, b, equalities = awkward(seed, d, kind)
    corners, rng = exact_vertices(A, b, equalities), np.random.default_rng(seed)
    expected, units, shift, sizes = np.array(corners, float).reshape(-1, d), np.ones(d), np.zeros(d), np.ones(len(b))
    if disguise == "units":
        units, sizes = 10 ** rng.uniform(-6, 6, d), 10 ** rng.uniform(-6, 6, len(b))
    elif disguise == "far":
        shift = rng.integers(-(10**5), 10**5, d).astype(float)
    index = distmem.build((sizes[:, None] * A / units, sizes * (b + A @ shift)), equalities=equalities)
    found, atol = index.vertices(), 1e-9 + 1e-10 * np.abs(shift).max()
    assert_same_points(found / units - shift, expected, atol)
    assert index.contains(found).all()

    shadow, ring = (
        index.shadow([0, 1]) / units[:2] - shift[:2],
        np.array(exact_polygon([x[:2] for x in corners]), float),
    )
    assert_same_points(shadow, ring.reshape(-1, 2), atol)
    if len(ring):
        np.testing.assert_allclose(np.roll(shadow, -np.abs(shadow - ring[0]).sum(axis=1).argmin(), 0), ring, atol=atol)
    if len(expected) and np.linalg.matrix_rank(expected - expected[0]) == d:
        size = index.volume()
        assert size.log == pytest.approx(math.log(ConvexHull(expected).volume) + np.log(units).sum(), abs=1e-8)
        assert size.error < (1e-7 if disguise == "far" else 1e-300)


@pytest.mark.parametrize("d", [1, 3, 6, 9])
@pytest.mark.parametrize("turned", [False, True])
def test_closed_forms(d, turned):
    turn = np.linalg.qr(np.random.default_rng(d).normal(size=(d, d)))[0] if turned else np.eye(d)
    shapes = (
        (brute.cross(d), np.vstack([np.eye(d), -np.eye(d)]), 2**d / math.factorial(d)),
        (brute.cube(d), brute.cross(d)[0], 2**d),
        (brute.simplex(d), np.eye(d + 1, d), 1 / math.factorial(d)),
    )
    for (A, b), corners, volume in shapes:
        index = distmem.build((A @ turn, b))
        assert_same_points(index.vertices(), corners @ turn, 1e-12)
        if d <= 6:
            assert (index.volume().value, index.volume().error) == (pytest.approx(volume, rel=1e-12), 0)


def test_the_birkhoff_polytope():
    sums = np.vstack([np.kron(np.eye(4), np.ones(4)), np.kron(np.ones(4), np.eye(4))])
    found = distmem.build(
        (np.vstack([sums, -np.eye(16)]), np.repeat([1.0, 0], [8, 16])), equalities=range(8)
    ).vertices()
    assert len(np.unique(found.round(), axis=0)) == len(found) == 24
    np.testing.assert_allclose(found, found.round(), atol=1e-14)


def test_a_turned_cube_with_noise_for_zeros():
    turn = Rotation.from_euler("xyz", [0, 180, 180], degrees=True).as_matrix()
    index = distmem.build((brute.cube(3)[0] @ turn, np.ones(6)))
    assert_same_points(index.vertices(), brute.cross(3)[0], 1e-14)
    assert_same_points(index.shadow([0, 2]), brute.cross(2)[0])


@pytest.mark.parametrize(("count", "d", "at_once"), [(2000, 3, 10**4), (1500, 3, 0), (100, 4, 10**4), (25, 5, 10**4)])
def test_the_points_that_a_hull_was_made_of(count, d, at_once, monkeypatch):
    """Rounding has split each vertex into many."""
    monkeypatch.setattr("distmem.forms.rows.vertices.MOST_ROWS_AT_ONCE", at_once)
    points = np.random.default_rng(0).normal(size=(count, d))
    index = distmem.build(hull := ConvexHull(points := points / np.linalg.norm(points, axis=1, keepdims=True)))
    np.testing.assert_allclose(index.vertices(), points[np.lexsort(points.T[::-1])], atol=1e-8)
    assert index.volume().value == pytest.approx(hull.volume, rel=1e-11)


@pytest.mark.parametrize(
    ("name", "count"),
    [("dodeca", 20), ("reg24-5", 24), ("origin", 1), ("infeas", 0)],
)
def test_cddlibs_examples(shared_data, name, count):
    assert len(distmem.build(shared_data / "ine" / f"{name}.ine").vertices()) == count


def test_what_has_no_answer_is_refused():
    quadrant = distmem.build(
        (pd.DataFrame([[-1.0, 0, 0], [0, -1, 0], [0, 1, 0], [0, 0, 1], [0, 0, -1]], columns=list("xyz")), np.ones(5))
    )
    with pytest.raises(InputError, match="unbounded along coordinate x"):
        quadrant.vertices()
    with pytest.raises(InputError, match=r"shadow is unbounded in the direction \(1, 0\)"):
        quadrant.shadow(["x", "y"])
    assert_same_points(quadrant.shadow(["y", [0, 1, 1]]), np.array([[1, 2], [1, 0], [-1, 0], [-1, -2.0]]))
    with pytest.raises(InputError, match="too many vertices"):
        distmem.build(brute.cube(40)).vertices()


@pytest.mark.parametrize("hour", range(1, 7))
def test_rtes_own_vertices(shared_data, hour):
    read = ReadOptions(rhs="RAM", columns=("BE", "DE", "FR", "NL"), where={"Period": hour}, slack="NL")
    expected = pd.read_csv(shared_data / "grids" / "vertices6h.csv").query(f"Period == {hour}")[["BE", "DE", "FR"]]
    assert_same_points(
        distmem.build(shared_data / "grids" / "PTDF6h.csv", read=read).vertices(), expected.to_numpy(), 1e-4
    )


def test_a_real_hour_of_the_core_region(shared_data):
    table, hubs = (
        pd.read_csv(path := shared_data / "grids" / "core_domain.csv"),
        ("AL*", "AT", "[BDFHNPS][A-Z]", "CZ", "RO"),
    )
    index = distmem.build(path, read=ReadOptions(rhs="ram", columns=hubs, sum_zero=True), add="ALBE + ALDE = 0")
    names, corners = index.column_names, index.shadow(["BE", "FR"])
    assert (len(names), round(corners[:, 0].min())) == (14, -7404)
    equalities, steps = np.array([np.ones(14), np.isin(names, ["ALBE", "ALDE"])]), np.roll(corners, -1, 0) - corners
    for corner, (dx, dy) in zip(corners, steps / np.linalg.norm(steps, axis=1, keepdims=True), strict=True):
        direction = dy * (np.array(names) == "BE") - dx * (np.array(names) == "FR")
        peer = linprog(-direction, table[names], table.ram, equalities, [0, 0], bounds=(None, None))
        assert corner @ [dy, -dx] == pytest.approx(-peer.fun, abs=1e-4)
