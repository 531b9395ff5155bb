"""`envelope` against HiGHS, qhull's Delaunay simplices and closed forms, and `leave_one_out` against NNLS."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.spatial import Delaunay
from sklearn.datasets import load_digits, load_wine

import distmem
from distmem import Hull, InputError
from distmem.cluster import placement
from distmem.forms.hull.geometry import envelope
from tests.clouds import KINDS, by_nnls

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.filterwarnings("ignore:.*mix the columns' units")]
SEEDS = st.integers(0, 10**6)
# Shares of Li and O, with energies of formation for each atom. LiO2 lies above the line from Li2O2 to O.
PHASES = pd.DataFrame(
    {"Li": [1, 0, 2 / 3, 1 / 2, 1 / 3], "O": [0, 1, 1 / 3, 1 / 2, 2 / 3], "energy": [0, 0, -2.06, -1.65, -1.0]},
    index=["Li", "O", "Li2O", "Li2O2", "LiO2"],
)


def mixes_of(rng, points, count, size):
    chosen = points[rng.integers(0, len(points), (count, size))]
    return np.einsum("ij,ijk->ik", rng.dirichlet(np.ones(size), count), chosen)


def by_highs(points, heights, x):
    """The least height, with each column scaled to its range."""
    ranges = np.ptp(points, axis=0)
    varies = ranges > 1e-13 * np.abs(points).max(axis=0)
    shifted = (points - x)[:, varies] / ranges[varies]
    rows = np.vstack([shifted.T, np.ones(len(points))])
    return linprog(heights, A_eq=rows, b_eq=np.eye(len(rows))[-1]).fun


def assert_gives_back(points, heights, x, low):
    assert ((low.weights > 0) == (low.rows >= 0)).all() and (np.diff(low.weights) <= 0).all()
    np.testing.assert_allclose(low.weights.sum(axis=1), 1, rtol=1e-13)
    made = np.einsum("ij,ijk->ik", low.weights, points[low.rows])
    tolerances = 1e-9 * np.ptp(points, axis=0) + 1.1e-12 * (1 + np.linalg.norm(x, axis=1, keepdims=True))
    assert (np.abs(made - x) <= tolerances).all()
    np.testing.assert_allclose(low.value, (low.weights * heights[low.rows]).sum(axis=1), rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=5)
@given(seed=SEEDS, n=st.integers(1, 150), d=st.integers(2, 6), size=st.integers(1, 8), has_ties=st.booleans())
def test_the_value_is_the_least_that_any_mix_has(kind, seed, n, d, size, has_ties):
    rng = np.random.default_rng(seed)
    points = KINDS[kind](rng, n, d)
    heights = rng.integers(-2, 3, n).astype(float) if has_ties else rng.normal(size=n)
    x = mixes_of(rng, points, 4, size)
    low = distmem.build(Hull(points)).envelope(x, heights=heights)
    assert_gives_back(points, heights, x, low)
    if kind != "moments":  # there, the rounding of x alone changes the value by more
        np.testing.assert_allclose(low.value, [by_highs(points, heights, each) for each in x], atol=2e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_with_the_default_heights_a_point_of_the_hull_is_its_own_mix(kind):
    points = KINDS[kind](np.random.default_rng(1), 200, 4)
    low = distmem.build(Hull(points)).envelope(points[:40])
    assert_gives_back(points, (points**2).sum(axis=1), points[:40], low)
    np.testing.assert_allclose(low.value, (points[:40] ** 2).sum(axis=1), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(("d", "offset"), [(2, 0), (3, 0), (5, 0), (2, 5e6)])
def test_the_default_heights_give_the_delaunay_simplex(d, offset):
    rng = np.random.default_rng(d)
    points = rng.random((400, d))
    x = rng.random((200, d))
    mesh = Delaunay(points)
    simplex = mesh.find_simplex(x)
    inside = simplex >= 0
    low = distmem.build(Hull(points + offset)).envelope(x + offset)
    np.testing.assert_array_equal(np.sort(low.rows[inside]), np.sort(mesh.simplices[simplex[inside]]))
    assert not inside.all() and (low.value[~inside] == np.inf).all()
    assert (low.rows[~inside] == -1).all() and not low.weights[~inside].any()


def test_on_a_lattice_where_all_simplices_tie_the_value_has_a_closed_form():
    lattice = np.indices((6,) * 4).reshape(4, -1).T.astype(float)
    x = np.random.default_rng(0).integers(0, 21, (300, 4)) / 4
    share = x % 1
    low = distmem.build(Hull(lattice)).envelope(x)
    np.testing.assert_allclose(low.value, (x**2 + share * (1 - share)).sum(axis=1), rtol=1e-12, atol=1e-12)


def test_real_samples_on_the_faces_of_a_flat_hull():
    digits = load_digits().data[:600]
    x = mixes_of(np.random.default_rng(0), digits, 6, 30)
    heights = (digits**2).sum(axis=1)
    low = distmem.build(Hull(digits)).envelope(x)
    assert_gives_back(digits, heights, x, low)
    np.testing.assert_allclose(low.value, [by_highs(digits, heights, each) for each in x], rtol=1e-7)


def test_a_phase_diagram_with_heights_in_any_order_and_from_a_file(cli):
    hull = distmem.build(Hull(PHASES[["Li", "O"]]), "h.zarr")
    expected = [0, 0, -2.06, -1.65, -1.1]
    for heights in (PHASES.energy, PHASES.energy[::-1], PHASES.energy.tolist()):
        np.testing.assert_allclose(hull.envelope(PHASES[["O", "Li"]], heights=heights).value, expected, atol=1e-12)
    table = hull.table("envelope", PHASES[["Li", "O"]], heights=PHASES, height_column="energy")
    assert table.loc["LiO2", "name"].tolist() == ["Li2O2", "O"]
    np.testing.assert_allclose(table.loc["LiO2", "weight"], [2 / 3, 1 / 3])

    PHASES.to_csv("phases.csv")
    np.save("x.npy", [[1 / 3, 2 / 3], [1, 1]])
    printed = cli("envelope h.zarr x.npy --heights phases.csv --height-column energy --names").table
    np.testing.assert_allclose(printed.value, [-1.1, -1.1, np.inf])
    assert "name one with --height-column" in cli("envelope h.zarr x.npy --heights phases.csv", code=2).stderr


@pytest.mark.parametrize(
    ("heights", "cause"),
    [
        ([0, 1], "has 2 values, but the hull was built from 5 points"),
        ([0, 0, np.nan, 0, 0], "the height of point Li2O is nan"),
        (np.zeros((5, 2)), "has shape"),
        (PHASES.energy.rename({"O": "O2"}), "no label 'O'"),
        (PHASES.energy.rename(str.lower), "no label 'Li'"),
        (["a"] * 5, "not an array of numbers"),
    ],
)
def test_bad_heights_are_refused(heights, cause):
    with pytest.raises(InputError, match=cause):
        distmem.build(Hull(PHASES[["Li", "O"]])).envelope([0.5, 0.5], heights=heights)


def test_labelled_heights_find_their_points(tmp_path):
    backwards = PHASES.energy[::-1].rename_axis("phase")
    backwards.to_csv(tmp_path / "heights.csv")
    hull = distmem.build(Hull(PHASES[["O"]]))
    for heights in (tmp_path / "heights.csv", backwards.reset_index(), backwards.to_xarray(), backwards.to_dict()):
        assert hull.envelope([2 / 3], heights=heights).value == pytest.approx(-1.1)


def test_a_shuffled_index_is_followed_or_refused():
    table = PHASES.reset_index(drop=True)
    shuffled = table.sort_values("energy")
    hull = distmem.build(Hull(shuffled[["O"]]))
    for heights in (shuffled.energy, table.energy[::-1], shuffled.energy.to_numpy()):
        assert hull.envelope([2 / 3], heights=heights).value == pytest.approx(-1.1)
    with pytest.raises(InputError, match="in another order"):
        hull.envelope([2 / 3], heights=table.energy)
    with pytest.raises(InputError, match="shuffled index"):
        distmem.build(Hull(table[["O"]])).envelope([2 / 3], heights=shuffled.energy)


@pytest.mark.parametrize("far", [1e4, 1e6, 9999999, 1e9])
def test_a_far_point_changes_no_simplex_among_the_others(far):
    rng = np.random.default_rng(0)
    points = rng.random((500, 2))
    x = rng.uniform(0.2, 0.8, (200, 2))
    mesh = Delaunay(points)
    low = distmem.build(Hull(np.vstack([points, [far, far]]))).envelope(np.vstack([x, [far, far], [far / 2, far / 2]]))
    np.testing.assert_array_equal(np.sort(low.rows[:200]), np.sort(mesh.simplices[mesh.find_simplex(x)]))
    np.testing.assert_allclose(low.value[200:], [2 * far**2, far**2], rtol=1e-3)


def test_a_cluster_too_far_off_for_float64_gets_no_wrong_simplex():
    points = np.random.default_rng(0).random((500, 2))
    hull = distmem.build(Hull(np.vstack([points, points[:200] + 1e8])))
    with pytest.warns(UserWarning, match="for point 1: the value is nan"):
        assert np.isnan(hull.envelope([[0.5, 0.5], [1e8 + 0.5, 1e8 + 0.5]]).value).tolist() == [False, True]


@pytest.mark.parametrize("rounded", [lambda x: x.round(2), lambda x: x.round(10), lambda x: (100 * x).astype("f4")])
def test_rounded_shares_are_refused_until_a_column_is_left_out(rounded):
    shares = rounded(np.vstack([np.eye(3), np.full(3, 1 / 3)]))
    x = np.array([0.4, 0.3, 0.3]) * shares.max()
    with pytest.raises(InputError, match="rounded shares"):
        distmem.build(Hull(shares)).envelope(x, heights=[0, 0, 0, -1])
    low = distmem.build(Hull(shares[:, 1:])).envelope(x[1:], heights=[0, 0, 0, -1])
    assert low.value == pytest.approx(-0.9, abs=0.01)


def test_heights_keep_their_points_after_a_drop():
    hull = distmem.build(Hull(PHASES[["Li", "O"]].to_numpy())).edit(drop=[3])
    low = hull.envelope([0.5, 0.5], heights=PHASES.energy.to_numpy())
    assert sorted(low.rows) == [-1, 1, 2] and low.value == pytest.approx(-1.545)


def test_a_mix_that_is_not_the_lowest_is_not_returned(monkeypatch):
    points = np.random.default_rng(0).normal(size=(3000, 5))
    monkeypatch.setattr(envelope, "MOST_ROUNDS", 0)
    with pytest.warns(UserWarning, match="no lowest mix could be proved in float64 for point 0, 1"):
        low = distmem.build(Hull(points)).envelope(points[:2] / 10)
    assert np.isnan(low.value).all() and (low.rows == -1).all()


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=4)
@given(seed=SEEDS, n=st.integers(2, 40), d=st.integers(2, 5))
def test_each_point_left_out_is_as_far_as_from_a_hull_of_the_others(kind, seed, n, d):
    points = KINDS[kind](np.random.default_rng(seed), n, d)
    own = distmem.build(Hull(points)).leave_one_out()
    assert not (own.rows == np.arange(n)[:, None]).any()
    made = np.einsum("ij,ijk->ik", own.weights, points[own.rows])
    assert (np.abs(made - own.point) <= 1e-13 * np.abs(points).max(axis=0)).all()
    expected = [by_nnls(np.delete(points, k, axis=0), points[k]) for k in range(n)]
    np.testing.assert_allclose(own.distance, expected, rtol=1e-6, atol=3e-9 * np.ptp(points, axis=0).max() + 1e-11)


def test_a_twin_stands_in_for_a_point_and_a_lone_point_has_no_others():
    own = distmem.build(Hull([[0.0, 0], [0, 0], [3, 4]])).leave_one_out()
    assert own.distance.tolist() == [0, 0, 5] and own.rows[:2, 0].tolist() == [1, 0]
    with pytest.raises(InputError, match="one point"):
        distmem.build(Hull([[1.0, 2]])).leave_one_out()


def test_rows_have_neither_query():
    square = distmem.build((np.vstack([np.eye(2), -np.eye(2)]), np.ones(4)))
    for ask in (square.leave_one_out, lambda: square.envelope([0, 0]), lambda: square.table("leave_one_out")):
        with pytest.raises(InputError, match="a hull of points"):
            ask()


def test_shards_on_workers_and_lazy_queries_give_the_same(tmp_path, client, scheduled, monkeypatch):
    wine = load_wine().data[:, :5]
    rng = np.random.default_rng(0)
    x = mixes_of(rng, wine, 30, 8)
    heights = rng.normal(size=len(wine))
    here = distmem.build(Hull(wine))
    expected = here.envelope(x, heights=heights).value, here.leave_one_out().distance
    spread = distmem.build(Hull(wine), tmp_path / "h.zarr", shards=3, client=client)
    lazy = spread.envelope(da.from_array(x, (7, 5)), heights=heights).value
    np.testing.assert_allclose(lazy.compute(scheduler=client), expected[0], rtol=1e-9)
    monkeypatch.setattr(placement, "group_parts", lambda *_: [(0, 1), (2,)])
    spread = distmem.open(tmp_path / "h.zarr", client=client)
    np.testing.assert_allclose(spread.envelope(x, heights=heights).value, expected[0], rtol=1e-9)
    np.testing.assert_allclose(spread.leave_one_out().distance, expected[1], rtol=1e-9)


def test_both_resume_and_other_heights_do_not(cli):
    points = np.random.default_rng(0).normal(size=(60, 3))
    hull = distmem.build(Hull(points), "h.zarr")
    assert "resumed" not in cli("leave-one-out h.zarr -o own.zarr").stderr
    assert hull.run("leave_one_out", output="own.zarr")["resumed"] == 60
    hull.run("envelope", points / 2, heights=points[:, 0], output="low.zarr")
    assert hull.run("envelope", points / 2, heights=points[:, 0], output="low.zarr")["resumed"] == 60
    with pytest.raises(InputError, match="other options"):
        hull.run("envelope", points / 2, heights=points[:, 1], output="low.zarr")
