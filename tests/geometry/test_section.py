import numpy as np
import pytest

from distmem.geometry.section import trace
from tests import brute


def section_of(A, b):
    A, b = np.array(A, float), np.array(b, float)

    def shoot(start, directions):
        cuts = brute.cuts(A, b, np.broadcast_to(start, directions.shape), directions)
        t = cuts.min(axis=1)
        return t, np.where(np.isfinite(t), cuts.argmin(axis=1), -1)

    return trace(shoot)


def area(section):
    x, y = section.points.T
    return (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def rotation(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


@pytest.mark.parametrize("n", [3, 7, 1000])
def test_a_regular_polygon_has_its_area_and_all_its_sides(n):
    angles = 0.1 + 2 * np.pi * np.arange(n) / n
    A = np.column_stack([np.cos(angles), np.sin(angles)])
    section = section_of(A, np.ones(n))
    assert section.closed
    assert area(section) == pytest.approx(n * np.tan(np.pi / n), rel=1e-9)
    assert sorted(section.sides()) == list(range(n))
    assert np.sum(A[section.facets] * section.points, axis=1) == pytest.approx(1)


@pytest.mark.parametrize(("width", "angle"), [(1e-9, 0), (1e6, 0), (1e-4, 0.7)])
def test_a_thin_rectangle_keeps_its_ends(width, angle):
    section = section_of(brute.cube(2)[0] @ rotation(angle), [1, width, 1, width])
    assert section.closed
    assert area(section) == pytest.approx(4 * width, rel=1e-6)
    assert sorted(section.sides()) == [0, 1, 2, 3]


@pytest.mark.parametrize("origin", [(0, 0), (0.5, 0), (0.5, 0.5), (0, 1)])
def test_sides_through_the_origin_are_found(origin):
    A, b = brute.simplex(2)
    section = section_of(A, b - A @ origin)
    assert area(section) == pytest.approx(0.5)
    assert section.sides()[0] == 2
    assert sorted(section.sides()) == [0, 1, 2]


def test_a_short_side_counts_but_a_row_that_touches_a_corner_does_not():
    A, b = brute.cube(2)
    section = section_of([*A, [1, 1], [-1, 1]], [*b, 2 - 1e-4, 2])
    assert sorted(section.sides()) == [0, 1, 2, 3, 4]


def test_rows_that_give_the_same_line_are_one_side():
    A = brute.cube(2)[0] @ rotation(0.3)
    section = section_of(np.vstack([A, 3 * A, 0.7 * A]), np.repeat([1, 3, 0.7], 4))
    assert sorted(section.sides() % 4) == [0, 1, 2, 3]
    assert area(section) == pytest.approx(4)


@pytest.mark.parametrize("angle", [0, 0.3])
def test_a_strip_is_open_whichever_way_it_points(angle):
    section = section_of(np.array([[1, 0], [-1, 0], [0, 1]]) @ rotation(angle), [1, 1, 1])
    assert not section.closed
    assert sorted(section.sides()) == [0, 1, 2]
    assert (section.facets == -1).any()
    assert np.abs(section.points).max() < 20


def test_an_open_slice_is_cut_off_beyond_its_last_corner():
    section = section_of([[0, 1], [0.01, 1], [-1, 0]], [1, 2, 1])
    assert not section.closed
    assert sorted(section.sides()) == [0, 1, 2]
    assert np.abs(section.points - [100, 1]).max(axis=1).min() < 1e-4
