"""The interface of `tightest`, `maximize`, `project` and `reduce`, and of an index without a store."""

import pickle

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distmem
from distmem import OptimumStatus
from tests import brute

pytestmark = pytest.mark.filterwarnings("error")


@settings(max_examples=15)
@given(st.integers(0, 10_000), st.sampled_from([1, 3, 40]), st.sampled_from([(5, 2), (300, 7), (6000, 3), (3000, 40)]))
def test_tightest_equals_brute_force(each_kernel, seed, k, shape):
    rng = np.random.default_rng(seed)
    A, b = brute.skewed_polytope(*shape, seed)
    A[-1], b[-1], equalities = A[0], b[0], [1] * (seed % 2)
    x = brute.at_gauge(A, b, np.zeros(shape[1]), rng.choice([0, 0.5, 0.99, 1.5, 100], 20), rng)
    distances, facets = distmem.build((A, b), equalities=equalities, shards=1 + seed % 3).tightest(x, k)
    terms = np.pad(brute.distances(A, b, x, equalities), [(0, 0), (0, k)], constant_values=np.inf)
    np.testing.assert_allclose(distances, np.sort(terms)[:, :k], rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(np.take_along_axis(terms, facets, 1), distances, rtol=1e-9, atol=1e-12)
    assert all(len(set(row[row >= 0])) == min(k, len(b)) for row in facets)


def test_tightest_puts_impossible_rows_first_and_ties_by_number():
    index = distmem.build(([[1, 0], [0, 0], [0, 1], [0, 0], [1, 1], [0, 0]], [1, -1, 1, 2, -np.inf, -3]), shards=2)
    distances, facets = index.tightest([0, 0], 6)
    assert facets.tolist() == [1, 4, 5, 0, 2, -1] and distances.tolist() == [-np.inf] * 3 + [1, 1, np.inf]
    assert index.tightest([0, 0], 2)[1].tolist() == [1, 4] and index.reduce().rows.tolist() == [1]
    for k in (0, 1.5, 10**9):
        with pytest.raises(ValueError, match="k is"):
            index.tightest([0, 0], k)


@pytest.mark.parametrize("shape", [(), (0,), (5,), (2, 3)])
@pytest.mark.parametrize("lazy", [False, True])
def test_results_have_the_shape_of_the_leading_axes(shape, lazy):
    index, x = distmem.build(brute.cube(3)), 2 * np.random.default_rng(0).standard_normal((*shape, 3))
    given = da.from_array(x, chunks=2) if lazy else x.copy()
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too soon")):
        results = (*vars(index.maximize(given)).values(), *index.project(given), *index.tightest(given, 2))
    assert all(isinstance(result, da.Array) == lazy for result in results)
    value, point, status, facets, weights, nearest, distance, distances, _ = dask.compute(*results)
    np.testing.assert_allclose(value, np.abs(x).sum(axis=-1), strict=True)
    np.testing.assert_array_equal(point, np.sign(x), strict=True)
    np.testing.assert_array_equal(status, np.zeros(shape, np.int8), strict=True)
    np.testing.assert_allclose((weights[..., None] * brute.cube(3)[0][facets]).sum(axis=-2), x)
    np.testing.assert_allclose(nearest, x.clip(-1, 1), strict=True)
    np.testing.assert_allclose(distance, np.linalg.norm(x - x.clip(-1, 1), axis=-1), strict=True)
    np.testing.assert_allclose(distances, np.sort(np.concatenate([1 - x, 1 + x], axis=-1))[..., :2], strict=True)
    np.testing.assert_array_equal(given, x)


def test_each_status_has_its_value_and_point():
    best = distmem.build(([[2, 0], [0, 4]], [2, 2])).maximize([[1, 0], [-1, 0], [0, 0]])
    assert best.status.tolist() == [OptimumStatus.OPTIMAL, OptimumStatus.UNBOUNDED, OptimumStatus.OPTIMAL]
    assert best.value.tolist() == [1, np.inf, 0] and np.isnan(best.point[1]).all()
    assert best.facets.tolist() == [[0, -1], [-1, -1], [-1, -1]] and best.weights.tolist() == [[0.5, 0], [0, 0], [0, 0]]
    empty = distmem.build(([[1, 0], [-1, 0]], [0, -1]))
    assert (empty.maximize([0, 1]).status, empty.maximize([0, 1]).value) == (OptimumStatus.EMPTY, -np.inf)
    with pytest.raises(distmem.InputError, match="empty"):
        empty.project([0, 0])
    with pytest.raises(distmem.InputError, match="direction 1 has nan"):
        empty.maximize([[0, 1], [np.nan, 0]])


def test_no_rows_and_rows_of_extreme_length():
    everything = distmem.build((np.zeros((2, 2)), [0, np.inf]))
    assert everything.maximize([[1, 0], [0, 0]]).value.tolist() == [np.inf, 0] and everything.info()["unbounded"]
    assert everything.project([3, 4])[1] == 0 and everything.reduce().n_facets == 0
    sizes = np.array([1e200, 1e-200, 1, 1e-40, 1e100])
    A, b = np.vstack([brute.cube(2)[0], [1, 1]]) * sizes[:, None], sizes * [1, 1, 1, 1, 2]
    index = distmem.build((A, b))
    np.testing.assert_allclose(index.maximize([1e50, 0]).weights, [1e-150, 0])
    np.testing.assert_allclose(index.project([[3, 0.5], [0, -1e9]])[0], [[1, 0.5], [0, -1]])
    assert index.reduce().rows.tolist() == [0, 1, 2, 3]


def test_a_point_within_the_tolerance_is_its_own_projection():
    index = distmem.build(brute.cube(2))
    assert index.project([1.01, 0], atol=0.1)[0].tolist() == [1.01, 0]
    assert index.project([1 + 1e-13, 0], atol=0, rtol=0)[0].tolist() == [1, 0]


def test_a_reduced_index_keeps_the_users_numbers_and_names(tmp_path):
    names = ["far", "right", "corner", "top", "twin", "left", "plane", "bottom"]
    A = pd.DataFrame(
        [[1, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 2, 0], [-1, 0, 0], [0, 0, 1], [0, -1, 0]],
        names,
        ["u", "v", "w"],
    )
    index = distmem.build((A, np.array([5, 1, 2, 1, 2, 1, 0, 1])), equalities=[6])
    assert index.rows.tolist() == list(range(8))
    index.reduce(tmp_path / "small.zarr")
    for small in (index.reduce(), index.reduce().reduce(), distmem.open(tmp_path / "small.zarr")):
        assert small.rows.tolist() == [1, 3, 5, 6, 7] and small.info()["column_names"] == ["u", "v", "w"]
        assert small.separate([[0, -2, 0], [0, 0, -1], [0, 0, 0]]).tolist() == [7, 6, -1]
        assert small.facet_names(small.maximize([1, -1, 0]).facets).tolist() == ["right", "bottom", ""]
        assert small.shoot([0, 0, 0], [0, 1, 0]).facet == 3 and small.tightest([0.5, -2, 0], 2)[1].tolist() == [7, 6]
    with pytest.raises(distmem.InputError, match="already holds a store"):
        index.reduce(tmp_path / "small.zarr")
    assert distmem.build(brute.cube(2)).reduce(tmp_path / "small.zarr", overwrite=True).info()["format"] == 1


def test_an_index_in_memory_owns_its_rows_and_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    A, b = brute.random_polytope(5000, 8)
    x = brute.at_gauge(A, b, np.zeros(8), np.resize([0.99, 1.01], 50), np.random.default_rng(0))
    indexes = [distmem.build(source, shards=2) for source in ((A, b), (da.from_array(A, chunks=700), b))]
    A[:] = 0
    for index in (*indexes, pickle.loads(pickle.dumps(indexes[0]))):
        assert index.contains(x).tolist() == [True, False] * 25 and index.contains(x[0], mode="lsh")
        assert index.info()["store"] is None and "in memory" in repr(index)
    assert not list(tmp_path.iterdir())
    with pytest.raises(distmem.InputError, match="row 1: column 0 of A is nan"):
        distmem.build(([[1], [np.nan]], [1, 1]))


@pytest.mark.parametrize("where", ["workers", "two groups", "streamed"])
def test_solvers_and_walks_give_the_same_wherever_they_run(tmp_path, client, monkeypatch, where):
    A, b = brute.random_polytope(4000, 3)
    x, here = (
        3 * np.random.default_rng(0).standard_normal((40, 3)),
        distmem.build((A, b), tmp_path / "p.zarr", shards=2),
    )

    def answers(index):
        found = (
            index.maximize(x).value,
            index.project(x)[0],
            index.tightest(x, 3)[1],
            index.bounding_box(),
            index.reduce().rows,
        )
        return (*found, index.sample(50), index.volume().log) if where != "two groups" else found

    expected = answers(here)
    if where != "workers":
        monkeypatch.setattr(
            "distmem.cluster.placement.group_parts", lambda *_: None if where == "streamed" else [(0,), (1,)]
        )
    index = distmem.open(tmp_path / "p.zarr", client=None if where == "streamed" else client)
    for found, wanted in zip(answers(index), expected, strict=False):
        np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-14)
    with client.as_current():
        np.testing.assert_allclose(distmem.build((A, b)).maximize(x).value, expected[0])
        np.testing.assert_allclose(
            client.compute(distmem.build((A, b)).project(da.from_array(x, 20))[0]).result(), expected[1], atol=1e-14
        )


def test_every_form_gives_values_without_points():
    A, b = brute.cube(2)
    hull = distmem.build(distmem.Hull([[1, 1], [-1, 1], [0, -1]]))
    family = distmem.build_family((A, b), keys=[7] * 4)
    for index in (distmem.build((A, b)), hull, family):
        best = index.maximize([[1, 2]], points=False)
        assert best.value.ravel().tolist() == [3] and not best.status.any() and best.point is best.weights is None
        assert list(index.table("maximize", [[1, 2]], points=False))[-2:] == ["value", "status"]
