"""Sections, against closed forms and exact arithmetic."""

import itertools
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import distmem
from tests import brute, rational


def area(corners):
    x, y = (corners - corners[0]).T
    return (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def rotation(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def assert_same_points(corners, expected, atol=1e-9):
    assert len(corners) == len(expected), (corners, expected)
    assert all(np.abs(corners - np.array(point, float)).max(axis=1).min() <= atol for point in expected)


@pytest.mark.parametrize("n", [3, 7, 3000])
def test_a_regular_polygon_has_its_area_and_all_its_corners(n):
    angles = 0.1 + 2 * np.pi * np.arange(n) / n
    corners = distmem.build((np.column_stack([np.cos(angles), np.sin(angles)]), np.ones(n))).section([0, 1])
    assert corners.shape == (n, 2) and area(corners) == pytest.approx(n * np.tan(np.pi / n), rel=1e-9)


@pytest.mark.parametrize(("width", "angle"), [(1e-20, 0), (1e12, 0), (1e-6, 0.7)])
def test_a_thin_rectangle_keeps_its_ends(width, angle):
    corners = distmem.build((brute.cube(2)[0] @ rotation(angle), [1, width, 1, width])).section([0, 1])
    assert len(corners) == 4 and area(corners) == pytest.approx(4 * width, rel=1e-6)


def test_a_short_side_counts_but_repeated_and_touching_rows_do_not():
    A, b = brute.cube(2)
    A = np.vstack([A, 3 * A, [1, 1], [-1, 1]]) @ rotation(0.3)
    b = np.concatenate([b, 3 * b, [2 - 1e-6, 2]])
    assert len(distmem.build((A, b)).section([0, 1])) == 5


def test_the_other_coordinates_stay_at_the_point_or_the_centre():
    A, b = brute.cross(13)
    index = distmem.build((pd.DataFrame(A, columns=list("abcdefghijklm")), b))
    at = np.eye(13)
    assert_same_points(index.section(["m", "a"]), [(1, 0), (0, 1), (-1, 0), (0, -1)])
    assert_same_points(
        index.section(["m", 0], at=0.25 * at[5] + 9 * at[0]), [(0.75, 0), (0, 0.75), (-0.75, 0), (0, -0.75)]
    )
    assert_same_points(index.section(["m", "a"], at=at[5]), [(0, 0)])
    assert index.section(["m", "a"], at=1.001 * at[5]).shape == (0, 2)
    assert area(index.section([at[0] + at[1], at[0] - at[1]])) == pytest.approx(4)


def test_a_flat_polytope_gives_a_segment_or_nothing():
    index = distmem.build(brute.simplex(4), equalities=[4])
    assert_same_points(index.section([0, 1], at=[0.1, 0.2, 0.3, 0.4]), [(0.3, 0), (0, 0.3)])
    assert index.section([0, 1], at=[0, 0, -0.1, 0.4]).shape == (0, 2)


def test_an_unbounded_section_names_its_direction():
    with pytest.raises(distmem.InputError, match=r"unbounded in the direction \(0, -1\)"):
        distmem.build(([[1, 0], [-1, 0], [0, 1]], [1, 1, 1])).section([0, 1])


@pytest.mark.parametrize("axes", [[0], [0, 0], [0, 5], [[1, 1, 0], [2, 2, 0]], [[1, 0], [0, 1]], "xy", None])
def test_bad_axes_are_refused(axes):
    with pytest.raises(distmem.InputError, match="axes"):
        distmem.build(brute.cube(3)).section(axes)


def exact_corners(A, b, equal):
    """Return the corners of rows in two dimensions, as fractions: the crossings of two rows that satisfy all."""
    rows = [[Fraction(value) for value in row] for row in np.column_stack([A, b]).tolist()]
    corners = set()
    for (a1, b1, c1), (a2, b2, c2) in itertools.combinations(rows, 2):
        determinant = a1 * b2 - a2 * b1
        if determinant:
            x = (c1 * b2 - c2 * b1) / determinant
            y = (a1 * c2 - a2 * c1) / determinant
            slacks = [c - a * x - b * y for a, b, c in rows]
            if all(slack == 0 if tight else slack >= 0 for slack, tight in zip(slacks, equal, strict=True)):
                corners.add((x, y))
    return corners


@given(st.sampled_from(rational.KINDS), st.integers(0, 10_000))
def test_corners_equal_the_exact_ones_in_any_units(kind, seed):
    rng = np.random.default_rng(seed)
    A, b, equal = rational.awkward(kind, rng, 4)
    d = A.shape[1]
    A = np.vstack([A, brute.cube(d)[0]])
    b = np.append(b, np.full(2 * d, 64))
    equal = np.append(equal, np.zeros(2 * d, bool))

    units = 2.0 ** rng.integers(-30, 30, d)
    index = distmem.build((A / units, b), equalities=np.flatnonzero(equal))
    at = np.round(index.center / units * 8) / 8
    if d > 1:
        corners = index.section([0, 1], at=at * units) / units[:2]
        assert_same_points(corners, exact_corners(A[:, :2], b - A[:, 2:] @ at[2:], equal), 1e-7)
        assert len(corners) < 3 or area(corners) > 0
