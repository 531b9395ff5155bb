"""One large column, far bounds, faces and degenerate vertices, where the right value is known."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

import distmem
from distmem import Hull, InputError, RayStatus
from distmem.geometry.vertices import cutting
from tests import brute
from tests.geometry import shapes
from tests.geometry.test_section import area, assert_same_points

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.filterwarnings("ignore:.*Distances mix")]
CORNERS = np.array(list(itertools.product([0.0, 1], repeat=3)))
QUARTER_TURN = np.array([[1, 0, 0], [0, np.cos(np.pi / 2), -1], [0, 1, np.cos(np.pi / 2)]])


def box(lower, upper):
    return brute.cube(len(lower))[0], np.append(upper, np.negative(lower))


def chipped_square(chip, size):
    return distmem.build(([[-1, 0], [0, -1], [-1, -1], [1, 0], [0, 1]], [0, 0, -chip, size, size]))


def metric_rows(n_nodes, group_sizes):
    """The triangle inequalities over a graph's edges, and with groups of five the pentagonal ones."""
    edges, rows = list(itertools.combinations(range(n_nodes), 2)), []
    for size in group_sizes:
        for nodes in itertools.combinations(range(n_nodes), size):
            for signs in itertools.product((1, -1), repeat=size - 1):
                sign = dict(zip(nodes, (1, *signs), strict=True))
                rows.append([sign.get(i, 0) * sign.get(j, 0) for i, j in edges] + [(1 + sum(signs)) ** 2 // 4])
    return np.array(rows, float)[:, :-1], np.array(rows, float)[:, -1]


@pytest.mark.parametrize("disguise", shapes.DISGUISES)
@pytest.mark.parametrize("kind", shapes.KINDS)
@settings(max_examples=3)
@given(st.integers(0, 10_000))
def test_shapes_equal_the_exact_ones(kind, disguise, seed):
    shapes.trial(kind, disguise, seed)


@pytest.mark.parametrize(
    "case",
    [
        "cone, far column, 25",  # a maximum's point was off by as much as the shadow is wide
        "flat, far column, 38",
        "degenerate, units, 33",  # a loosened row split a corner
        "flat, units, 52",
        "hidden, units, 139",  # atol, beside a column in tiny units, moved a side
        "flat, far column, 60",  # the rounding across a segment was put down to its length
        "degenerate, huge column, 17",  # a side's maximum was only the rounding of its b
    ],
)
def test_shapes_that_a_long_run_found(case):
    kind, disguise, seed = case.split(", ")
    shapes.trial(kind, disguise, int(seed))


@pytest.mark.parametrize("form", ["dense", "sparse", "family", "hull"])
@pytest.mark.parametrize("count", [1, 50])
def test_a_large_column_excuses_no_miss_in_another(form, count, either_way):
    d = 200 if form == "sparse" else 2
    A, b = box(np.zeros(d), np.append(2e9, np.full(d - 1, 1e-4)))
    index = {
        "dense": lambda: distmem.build((A, b)),
        "sparse": lambda: distmem.build((sparse.csr_array(A), b)),
        "family": lambda: distmem.build_family((A, b), keys=[0] * 4),
        "hull": lambda: distmem.build(Hull(CORNERS[::2, :2] * [2e9, 1e-4])),
    }[form]()
    for x, y, inside in ((1e9, 1e-3, False), (1e9, 1.0001e-4, False), (2e9 + 1e-3, 1e-4, True), (2e9 + 0.01, 0, False)):
        points = np.tile(np.pad([x, y], (0, d - 2)), (count, 1))
        assert (index.contains(points) == inside).all()
        assert ((index.shoot(points, -np.eye(d)[0]).status == RayStatus.ORIGIN_OUTSIDE) != inside).all()
        assert ((index.project(points)[1] == 0) == inside).all()


@pytest.mark.parametrize("by", [None, "hour"])
def test_a_summary_judges_each_margin_by_its_own_row(tmp_path, by):
    A, b = box([0, 0], [2e9, 1e-4])
    rows = pd.DataFrame(A, columns=["x", "y"]).assign(b=b)
    points = pd.DataFrame({"x": [1e9, 2e9 + 1e-3, 5], "y": [1e-3, 0, 0]})
    read = distmem.ReadOptions(rhs="b")
    index = distmem.build_family(rows.assign(hour=1), by=by, read=read) if by else distmem.build(rows, read=read)
    (points.assign(hour=1) if by else points).to_csv(tmp_path / "x.csv", index=False)
    summary = index.run("tightest", tmp_path / "x.csv", k=2, output=tmp_path / "out.csv")
    assert summary["within_tolerance"] == 1 and [each["facet"] for each in summary["frequent_facets"]] == [1]


def test_a_hull_of_moments_in_milliseconds():
    hull = distmem.build(Hull([[1.7e12, 0], [1.71e12, 0], [1.7e12, 1], [1.71e12, 1]]))
    assert hull.contains([[1.705e12, 2.5], [1.705e12, 1 + 1e-8], [1.71e12 + 1, 1]]).tolist() == [False, False, True]


@pytest.mark.parametrize("far", [1e6, 1e9, 1e12])
def test_an_outlier_does_not_blur_the_rest_of_a_hull(far):
    hull, x = distmem.build(Hull([*CORNERS[::2, :2], [far, 0.5]])), [[-0.2, 0.5], [0.5, -1e-10], [0.5, 0.5]]
    assert hull.contains(x).tolist() == [False, False, True]
    np.testing.assert_allclose(hull.combination(x).distance, [0.2, 1e-10, 0], rtol=1e-4)


def test_a_hull_drops_no_point_for_being_small_beside_a_far_one():
    def chipped(size):
        return distmem.build(Hull([[0, 0.01], [0.01, 0], [size, 0], [0, size], [size, size]]))

    assert len(chipped(1e9).vertices()) == 5
    with pytest.warns(UserWarning, match="is extreme: those stay"):
        assert chipped(1e13).reduce().n_facets == 5
    with pytest.raises(InputError, match="cannot prove which points are extreme"):
        chipped(1e13).vertices()


def test_a_hull_decides_every_point_at_the_edge_of_its_tolerance():
    rng = np.random.default_rng(0)
    points = rng.random((30, 3)) * [1000, 1, 1000] + [1.7e12, 0, 1.7e12]
    hull, center, ways = distmem.build(Hull(points)), points.mean(axis=0), rng.standard_normal((60, 3)) * [1e3, 1, 1e3]
    steps = hull.shoot(center, ways).t[:, None] * ways
    assert hull.contains(center + steps).all() and not hull.contains(center + 1.1 * steps).any()
    assert 0 < hull.contains(center + np.linspace(1, 1.01, 60)[:, None] * steps).sum() < 60


@pytest.mark.parametrize(("start", "width"), [(1.7e12, 3), (1.7e12, 0.25), (1.7e15, 30)])
def test_a_box_far_from_zero_is_not_flat(start, width):
    index = distmem.build(box([start, 0], [start + width, 5]))
    assert index.info()["dimension"] == 2 and index.volume(0.5).value == pytest.approx(5 * width, rel=0.01)
    for corners in (index.vertices(), index.shadow([0, 1]), index.section([0, 1])):
        assert_same_points(corners - [start, 0], CORNERS[::2, :2] * [width, 5], 0)


@pytest.mark.parametrize("width", [10, 1000])
def test_a_polygon_far_from_zero_has_all_its_corners(width):
    angles = 0.1 + np.arange(12) * np.pi / 6
    A = np.column_stack([np.cos(angles) / width, np.sin(angles)])
    index = distmem.build((A, 1 + A @ [1.7e12, 0]))
    for each in (index, distmem.build(Hull(index.vertices()))):
        assert len(each.vertices()) == len(each.shadow([0, 1])) == len(each.section([0, 1])) == 12


def test_a_triangle_far_from_zero_is_not_a_point():
    index = distmem.build(([[-1, 0], [0, -1], [1, 1]], [-1.7e12, -1.7e12, 3.4e12 + 3]))
    assert index.info()["dimension"] == 2
    assert_same_points(index.vertices() - 1.7e12, [(0, 0), (3, 0), (0, 3)], 0)


def test_a_slab_between_whole_numbers_has_both_its_faces(shared_data):
    index = distmem.build(shared_data / "ine" / "kkd18_4.ine")
    assert index.info()["dimension"] == 4 and len(index.vertices()) == 56 and index.contains(index.vertices()).all()


@pytest.mark.parametrize("size", [1e9, 1e15, 1e30])
@pytest.mark.parametrize("chip", [1, 0.01])
def test_a_far_bound_costs_no_corner(chip, size):
    index, expected = chipped_square(chip, size), [(0, chip), (chip, 0), (size, 0), (size, size), (0, size)]
    for corners in (index.vertices(), index.shadow([0, 1]), index.section([0, 1])):
        assert_same_points(corners, expected, 0)


def test_a_section_in_a_face_is_that_face():
    assert area(distmem.build(Hull(CORNERS)).section([0, 1], at=[0.5, 0.5, 1])) == pytest.approx(1)
    noisy = np.vstack([QUARTER_TURN, -QUARTER_TURN])
    assert area(distmem.build((noisy, np.ones(6))).section([0, 1], at=[0, 0, 1])) == pytest.approx(4)


def test_a_section_that_only_touches_is_what_it_touches():
    edge = np.array([[0, 0, 3], [0, 1, 3], [1, 2, 2], [2, 0, 1], [2, 0, 2]]) + np.array([0, 0, 1.7e9])
    assert_same_points(distmem.build(Hull(edge)).section([0, 1], at=edge[1]), [(0, 0), (0, 1)], 1e-3)
    apex = [[0, 0, 0], [0, 3, 2], [0, 3, 3], [1, 2, 1], [2, 0, 3]]
    assert_same_points(distmem.build(Hull(apex)).section([0, 1], at=apex[0]), [(0, 0)])


@pytest.mark.parametrize("angles", [(90, 0, 30), (45, 90, 0), (90, 90, 60)])
@pytest.mark.parametrize("lower", [-1, 0])
def test_a_section_through_a_vertex_of_a_turned_cube_holds_it(angles, lower):
    turn = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
    A, b = box([lower] * 3, [1] * 3)
    index = distmem.build((A @ turn.T, b))
    for vertex, axes in itertools.product((lower + (1 - lower) * CORNERS[::7]) @ turn.T, ([0, 1], [1, 2], [0, 2])):
        assert np.abs(index.section(axes, at=vertex) - vertex[axes]).max(axis=1).min() < 1e-9


def test_a_section_that_noise_decides_is_refused():
    A = np.vstack([QUARTER_TURN, -QUARTER_TURN])
    with pytest.raises(InputError, match="lies in row 1 but for noise"):
        distmem.build((A, [1e6, 0, 1e6, 1e6, 1, 1e6])).section([0, 1], at=[0, 0, 0])


@settings(max_examples=10)
@given(st.integers(0, 10_000), st.sampled_from([1e-6, 1, 1e6]))
def test_a_hull_with_dummy_columns_has_its_groups_as_sections(seed, size):
    rng = np.random.default_rng(seed)
    groups, values = np.arange(24) % 3, size * rng.standard_normal((24, 2))
    points = np.hstack([values, np.eye(3)[groups]])
    own = values[groups == 0]
    assert_same_points(
        distmem.build(Hull(points)).section([0, 1], at=points[0]), own[ConvexHull(own).vertices], 1e-9 * size
    )


@pytest.mark.parametrize("x", [0, 1, 1e12])
def test_a_section_is_the_same_wherever_in_its_plane_the_point_is(x):
    A, b = box([0, 0, 1.7e12], [1, 1, 1.71e12])
    index = distmem.build((np.vstack([A, [1, 1, 0]]), np.append(b, 1.5)))
    assert area(index.section([0, 1], at=[x, x, 1.705e12])) == 0.875


def test_a_member_has_the_centre_and_the_section_of_its_own_index():
    A, sides = np.vstack([brute.cube(3)[0], [1, 1, 1]]), [[1, 1, 1, 2, 1, 1, 2], [4, 4, 2, 1, 2, 2, 5]]
    family = distmem.build_family((np.vstack([A, A]), np.ravel(sides)), keys=np.repeat([0, 1], 7))
    own = distmem.build((A, sides[1]))
    np.testing.assert_allclose([family.center[1], family[1].center], [own.center] * 2)
    np.testing.assert_allclose([family.section([0, 1])[1], family[1].section([0, 1])], [own.section([0, 1])] * 2)


def test_a_vertex_on_many_rows_comes_once():
    A, b = box([0] * 5, [1] * 5)
    more = [[0, -1, 0, -1, 0], [0, 0, -1, 0, 0], [-1, 1, -1, 0, 0]]
    assert len(distmem.build((np.vstack([A, more]), np.append(b, [0, 0, 0]))).vertices()) == 28


@pytest.mark.parametrize(("n_nodes", "group_sizes", "count"), [(5, (3, 5), 16), (6, (3,), 544)])
@pytest.mark.parametrize("digits", [0, 6])
def test_the_vertices_of_metric_polytopes_in_any_order_and_units(n_nodes, group_sizes, count, digits):
    (A, b), rng = metric_rows(n_nodes, group_sizes), np.random.default_rng(digits)
    order, units = rng.permutation(len(b)), 10 ** rng.uniform(-digits, digits, A.shape[1])
    sixths = 6 * distmem.build((A[order] / units, b[order])).vertices() / units
    assert len(sixths) == len(np.unique(sixths.round(), axis=0)) == count
    np.testing.assert_allclose(sixths, sixths.round(), atol=1e-12)


@pytest.mark.parametrize("d", [4, 6])
def test_qhulls_noisy_rows_give_back_the_zeros_and_ones(d):
    points = np.unique(np.random.default_rng(d).integers(0, 2, (5 * d, d)), axis=0)
    assert_same_points(distmem.build(ConvexHull(points)).vertices(), points, 1e-12)


@pytest.mark.parametrize("spoil", [lambda x: x * (1 + 1e-10), lambda x: x * (1 - 1e-10)], ids=["outside", "inside"])
def test_vertices_that_are_off_their_rows_are_not_believed(monkeypatch, spoil):
    evaluated = cutting.evaluate_rows
    monkeypatch.setattr(cutting, "evaluate_rows", lambda *args: spoil(evaluated(*args)))
    with pytest.raises(InputError, match="cannot tell the polytope's vertices"):
        distmem.build(brute.cube(3)).vertices()
