"""`constraints` gives the rows back, and `build` and `edit` take them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog
from scipy.spatial import ConvexHull

import distmem
from distmem import Hull, InputError
from distmem.forms.rows import constraints
from tests import brute
from tests.api.test_tables import LIMITS, READ, dense, family, hull
from tests.grids import random_case


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), d=st.sampled_from([3, 400]), shards=st.integers(1, 3))
def test_rows_come_back_as_given_in_the_order_asked(seed, d, shards):
    rng = np.random.default_rng(seed)
    A = sparse.random_array((60, d), density=2 / d, rng=rng).toarray() * 10.0 ** rng.integers(-8, 9, (60, 1))
    A[7] = A[3]
    A[11] = 0
    b = rng.random(60)
    b[[5, 20]] = 0, np.inf
    index = distmem.build((A if d == 3 else sparse.csr_array(A), b), equalities=[5], shards=shards)
    for asked in (None, rng.integers(0, 60, 25), [], 7):
        rows = index.constraints(asked)
        numbers = np.arange(60) if asked is None else np.array(asked, int).ravel()
        assert sparse.issparse(rows.A) == (d > 3)
        np.testing.assert_array_equal(rows.A.toarray() if d > 3 else rows.A, A[numbers])
        np.testing.assert_array_equal(rows.b, b[numbers])
        np.testing.assert_array_equal(rows.equal, numbers == 5)
        np.testing.assert_array_equal(rows.rows, numbers)


def test_rows_that_stay_in_their_files_and_on_workers(tmp_path, lean, client):
    A, b = brute.random_polytope(3000, 6)
    distmem.build((A, b), tmp_path / "p.zarr", shards=3)
    for options in ({}, {"client": client}):
        rows = distmem.open(tmp_path / "p.zarr", **options).constraints([2999, 0, 1500])
        np.testing.assert_array_equal(rows.A, A[[2999, 0, 1500]])


def test_names_and_numbers_survive_an_edit_and_a_build():
    edited = dense().edit(drop=["west"], add=["x = y"])
    rows = edited.constraints()
    assert rows.rows.tolist() == [0, 2, 3, 4, 5] and rows.equal.tolist() == [False] * 4 + [True]
    assert rows.names[:4].tolist() == ["east", "north", "south", "corner"]
    again = distmem.build(rows)
    assert again.column_names == ["x", "y"] and again.facet_names(3) == "corner"
    assert again.maximize({"x": 1}).value == pytest.approx(1.5)
    assert again.maximize([{"x": 1}, {"x": 2}]).value == pytest.approx([1.5, 3])
    with pytest.raises(InputError, match="facets has 1, which is no row"):
        edited.constraints([1])
    with pytest.raises(InputError, match=r"facets\[facets >= 0\]"):
        edited.constraints([-1])


def test_a_family_numbers_its_rows_through_its_source():
    members = family()
    assert members.constraints([9, 4]).b.tolist() == [6, 3]
    assert members[2].constraints().b.tolist() == [4, 0, 4, 0, 6]


@pytest.mark.parametrize("coordinates", ["buses", "generators"])
def test_a_grids_rows_have_the_distances_that_it_reports(coordinates):
    grid = distmem.build(distmem.Grid(random_case(4, 9), coordinates=coordinates))
    x = np.random.default_rng(0).normal(0, 30, grid.n_dims)
    distances, facets = grid.tightest(x, 20)
    rows = grid.constraints(facets)
    slack = (rows.b - rows.A @ x) / np.linalg.norm(rows.A, axis=1)
    np.testing.assert_allclose(np.where(rows.equal, -np.abs(slack), slack), distances, rtol=1e-9, atol=1e-9)
    assert rows.names.tolist() == grid.facet_names(facets).tolist()
    assert distmem.build(grid.constraints()).margin(x)[0] == pytest.approx(distances[0])


def test_adding_violated_rows_to_another_solver_finds_the_optimum():
    grid = distmem.build(distmem.Grid(random_case(2, 12), coordinates="buses"))
    cost = np.random.default_rng(0).normal(size=grid.n_dims)
    facets = np.empty(0, int)
    while True:
        rows = grid.constraints(facets)
        solved = linprog(cost, rows.A, rows.b, bounds=(-1e4, 1e4))
        distances, tightest = grid.tightest(solved.x, 5)
        if distances[0] > -1e-7:
            break
        facets = np.append(facets, tightest[distances < 0])
    whole = grid.constraints()
    assert 0 < len(facets) < len(whole) / 3
    assert solved.fun == pytest.approx(linprog(cost, whole.A, whole.b, bounds=(-1e4, 1e4)).fun)


@pytest.mark.parametrize("is_flat", [False, True])
def test_a_hulls_facets_make_the_same_set(is_flat):
    rng = np.random.default_rng(0)
    points = rng.dirichlet(np.ones(4), 40) if is_flat else rng.normal(size=(40, 4)) * [1, 1e3, 1e-3, 1]
    cloud = distmem.build(Hull(points))
    rows = cloud.constraints()
    assert rows.equal.sum() == is_flat
    assert len(rows) - is_flat == len(ConvexHull(points[:, : 4 - is_flat]).equations)
    mixes = points[0] + (rng.dirichlet(np.ones(40), 300) @ points - points[0]) * rng.uniform(0.5, 2.5, (300, 1))
    inside = cloud.contains(mixes)
    assert 0 < inside.sum() < 300
    np.testing.assert_array_equal(distmem.build(rows).contains(mixes), inside)
    assert distmem.build(rows).contains(points).all()


@pytest.mark.parametrize("first", [dense, hull])
@pytest.mark.parametrize("kind", ["rows", "constraints", "hull"])
def test_two_indexes_give_their_intersection_by_the_coordinates_names(first, kind):
    corners = pd.DataFrame({"y": [1, 1, 5, 5], "x": [0.5, 5, 0.5, 5]})
    other = distmem.build(Hull(corners))
    if kind != "hull":
        other = distmem.build(other.constraints())
    both = first().edit(add=other.constraints() if kind == "constraints" else other)
    assert both.volume().value == pytest.approx(1)
    np.testing.assert_allclose(both.bounding_box(), [[0.5, 1], [2, 2]])


@pytest.mark.filterwarnings("ignore:.*mix the columns' units")
@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), order=st.permutations(["BE", "FR", "NL"]))
def test_a_hull_of_balanced_points_meets_an_index_with_a_slack(seed, order):
    zones = pd.DataFrame(np.eye(3), columns=["BE", "FR", "NL"]).assign(RAM=1e6)
    domain = distmem.build(zones, read=distmem.ReadOptions(rhs="RAM", slack="NL"))
    points = pd.DataFrame(np.random.default_rng(seed).normal(size=(8, 2)) * [1e4, 3], columns=["BE", "FR"])
    points.iloc[0] = 0
    points["NL"] = -points.sum(axis=1)
    cloud = distmem.build(Hull(points[order]))
    for both in (domain.edit(add=cloud), cloud.edit(add=domain)):
        box = both.table("box").set_index("coordinate").loc[["BE", "FR"]]
        np.testing.assert_allclose(box.T, [points.min()[:2], points.max()[:2]], rtol=1e-8, atol=1e-8)
    plain = distmem.build((pd.DataFrame({"FR": [1], "BE": [0]}), [9]))
    assert plain.edit(add=domain).maximize({"BE": 1}).value == pytest.approx(1e6)


def test_added_rows_keep_their_names_and_reach_every_member():
    cap = distmem.build(pd.DataFrame({"name": ["cap"], "y": [1], "x": [0], "limit": [1]}), read=READ)
    assert dense().edit(add=cap).table("contains", [[0.5, 1.5]]).constraint.tolist() == ["cap"]
    assert family().edit(add=cap).table("volume").value.tolist() == pytest.approx([2, 4])


def test_other_coordinates_and_too_many_rows_are_refused(monkeypatch):
    with pytest.raises(InputError, match="'z'"):
        dense().edit(add=distmem.build(LIMITS.rename(columns={"x": "z"}), read=READ))
    with pytest.raises(InputError, match="one of its members"):
        dense().edit(add=family())
    monkeypatch.setattr(constraints, "local_memory", lambda: 500)
    with pytest.raises(InputError, match="5 rows of 2 coordinates are asked for"):
        dense().constraints()
