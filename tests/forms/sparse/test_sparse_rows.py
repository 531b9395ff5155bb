"""Sparse rows: every query against brute force or the dense form, and their stores."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog

import distmem
from distmem import InputError, LSHSettings, OptimumStatus, RayStatus, StoreError
from distmem.forms.sparse import build as building
from jobs.benchmark.models import triangles
from tests import brute

pytestmark = pytest.mark.filterwarnings("error")
D = 130


def thin(seed, n=400, d=D):
    """A box, cut by rows of three entries."""
    rng = np.random.default_rng(seed)
    A = np.zeros((n, d))
    A[np.arange(n)[:, None], rng.integers(0, d, (n, 3))] = rng.integers(-4, 5, (n, 3))
    return np.vstack([A, np.eye(d), -np.eye(d)]), np.append(rng.integers(1, 4, n), np.ones(2 * d))


@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), count=st.sampled_from([1, 2, 17, 40]), shards=st.integers(1, 3), flat=st.booleans())
def test_the_oracles_are_those_of_brute_force(seed, count, shards, flat):
    (A, b), rng = thin(seed), np.random.default_rng(seed)
    A[0], A[1], b[2], equal = 0, A[5], np.inf, [3] * flat
    A[3], b[3] = np.eye(D)[0] - np.eye(D)[1], 0
    factors = np.ldexp(1.0, rng.choice([0, 0, 30, -600, 600], len(b)))
    index = distmem.build((sparse.coo_array(A * factors[:, None]), b * factors), equalities=equal, shards=shards)
    assert index._form.is_sparse and index.n_shards == shards
    v, w = rng.normal(size=(2, count, D))
    v[:, 0], w[::2, 0] = v[:, 1], w[::2, 1]
    x = v * (brute.shoot(A, b, np.zeros(D), v, equal) * rng.choice([0.5, 1 - 1e-9, 1 + 1e-9, 3], count))[:, None]
    x[-1, 0] += 1e-9 * (count > 1)
    violated, distances = brute.violations(A, b, x, equal), brute.distances(A, b, x, equal)
    inside, facets = ~violated.any(axis=1), index.separate(x)
    assert (index.contains(x) == inside).all() and ((facets < 0) == inside).all()
    assert violated[~inside, facets[~inside]].all() and (index.contains(x, mode="lsh") == inside).all()
    values, rows = index.tightest(x, 7)
    np.testing.assert_allclose(values, np.sort(distances)[:, :7], atol=1e-14)
    np.testing.assert_allclose(values, np.take_along_axis(distances, rows, 1), atol=1e-14)
    assert (index.margin(x)[1] == rows[:, 0]).all() and (np.diff(rows)[np.diff(values) == 0] > 0).all()
    hits = index.shoot(x, w)
    assert (hits.status == np.where(inside, RayStatus.HIT, RayStatus.ORIGIN_OUTSIDE)).all()
    np.testing.assert_allclose(hits.t[inside], brute.shoot(A, b, x, w, equal)[inside], rtol=1e-9, atol=1e-13)
    np.testing.assert_array_equal(index.chord(x, w)[1].t, hits.t)


def test_odd_rows_and_points():
    A, b = sparse.eye_array(3, 200, format="csr"), np.ones(3)
    index, x = distmem.build((2 * A, b)), np.full((4, 200), [[1e308], [-1e308], [0], [0.5]])
    assert index.contains(x).tolist() == [False, True, True, True]
    np.testing.assert_allclose(index.margin(x)[0], [-1e308, 1e308, 0.5, 0])
    assert index.tightest(x[2], 5)[1].tolist() == [0, 1, 2, -1, -1] and index.info()["unbounded"]
    assert index.shoot(x[2], -x[3]).status == RayStatus.UNBOUNDED and index.bounding_box([0, 9])[1].tolist() == [
        0.5,
        np.inf,
    ]
    for empty in (distmem.build((A, [1, -np.inf, 1])), index.edit(add="0 x0 <= -1"), index.edit(add="x1 >= 1")):
        assert empty.info()["empty"] and not empty.contains(x[1:]).any()
        assert empty.maximize(x[3]).status == OptimumStatus.EMPTY and (empty.bounding_box()[0] == np.inf).all()
    assert empty.reduce().rows.tolist() == [1, 3]
    with pytest.raises(InputError, match="row 2: column 7 of A is inf"):
        distmem.build((sparse.csr_array(([np.inf], ([2], [7])), (3, 200)), b))


def test_the_form_follows_the_density_unless_the_dense_one_is_asked_for(tmp_path):
    A, b = thin(0)
    np.savez(tmp_path / "p.npz", A=A, b=b)
    assert all(distmem.build(source)._form.is_sparse for source in ((A, b), tmp_path / "p.npz"))
    assert not distmem.build((sparse.csr_array(A + 1), b + 1))._form.is_sparse
    assert distmem.build((A, b), lsh=LSHSettings(bits=3)).info()["lsh"]["bits"] == 3
    assert (distmem.build((A, b), center=np.full(D, 0.01)).center == 0.01).all()
    assert set(distmem.build((A, b)).info()) > set(distmem.build((A, b), center=np.zeros(D)).info())


@pytest.mark.parametrize("n", [200, 2500])
def test_what_is_built_on_the_oracles_is_as_on_dense_rows(n, tmp_path):
    (A, b), rng = thin(n, n), np.random.default_rng(0)
    b[n // 2 : n] *= 8
    A[1], b[:2] = -A[0], 0  # a hidden equality
    index, dense = distmem.build((A, b), tmp_path / "p.zarr", shards=2), distmem.build((A, b), lsh="paper")
    best = index.maximize(C := rng.normal(size=(3, D)))
    for c, *answer in zip(C, *vars(best).values(), strict=True):
        brute.assert_proved(A, b, [], c, *answer)
    np.testing.assert_allclose(index.bounding_box(range(9)), dense.bounding_box(range(9)), atol=1e-9)
    np.testing.assert_allclose(index.project(C)[0], dense.project(C)[0], atol=1e-9)
    facts = index.info()
    assert (facts["dimension"], facts["flat"], facts["unbounded"]) == (D - 1, True, False) and index.contains(
        index.center
    )
    np.testing.assert_array_equal(
        distmem.open(tmp_path / "p.zarr")._form.store.recall("location-2")["point"], index.center
    )
    if n < 1000:
        np.testing.assert_allclose(index.shadow([3, 4]), dense.shadow([3, 4]), atol=1e-9)
        np.testing.assert_array_equal(index.reduce().rows, dense.reduce().rows)
        assert brute.contains(A, b, index.sample(50)).all()


def test_many_rows_in_many_dimensions_are_added_as_they_are_needed(monkeypatch):
    monkeypatch.setattr("distmem.forms.rows.protocol.MOST_DENSE_DIMS", 0)
    A, b = triangles(20)
    c = np.random.default_rng(0).normal(size=A.shape[1]) + 1.5
    index = distmem.build((A, b))
    assert index.maximize(c).value == pytest.approx(-linprog(-c, A, b, bounds=(0, 1)).fun, rel=1e-9)


def test_a_million_dimensions():
    d = 10**6
    A = sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(d, d), format="csr")  # each is at most the next
    index, x = distmem.build((A, np.eye(1, d, d - 1)[0])), np.linspace(0, 1, d)
    assert index.contains([x, x[::-1]]).tolist() == [True, False] and index.shoot(x / 2, x).t == pytest.approx(0.5)
    for call in (index.reduce, index.volume, lambda: index.project(x)):
        with pytest.raises(InputError, match="too many for those"):
            call()
    with pytest.raises(InputError, match="past the limit of 1,000,000"):
        distmem.build((sparse.csr_array((1, d + 1)), [1]))


def test_verdicts_where_the_flat_is_too_large_to_work_out():
    d = 10_001
    A = sparse.vstack([sparse.eye_array(d), -sparse.eye_array(d)])
    index = distmem.build((A, np.append(np.arange(d) > 0, np.zeros(d))))
    facts = index.info()
    assert [facts[name] for name in ("empty", "flat", "unbounded", "dimension")] == [False, True, False, None]
    assert index.center[0] == 0 and (np.abs(index.center[1:] - 0.5) < 0.5).all()
    assert index.edit(drop=[5]).info()["unbounded"] and index.edit(drop=[0], add="x0 <= 1").info()["dimension"] == d


def test_a_store_is_sharded_resumes_and_is_checked(tmp_path, monkeypatch, client):
    (A, b), put, written, path = thin(1), building.write_shard, [], tmp_path / "p.zarr"

    def failing(contents, number, *rest):
        written.append(number)
        if written == [0, 1]:
            raise KeyboardInterrupt
        return put(contents, number, *rest)

    monkeypatch.setattr(building, "write_shard", failing)
    monkeypatch.setattr(building, "SHARD_ENTRIES", 1000)
    with pytest.raises(KeyboardInterrupt):
        distmem.build((A, b), path)
    index, x = distmem.build((A, b), path, client=client), np.random.default_rng(0).normal(0, 0.1, (200, D))
    assert written == [0, 1, 1, 2] and index.info()["format"] == 3
    monkeypatch.setattr("distmem.cluster.placement.group_parts", lambda *_: [(0, 1), (2,)])
    assert (index.contains(x) == brute.contains(A, b, x)).all()
    np.testing.assert_allclose(index.tightest(x, 3)[0], np.sort(brute.distances(A, b, x))[:, :3], atol=1e-14)
    fewer = index.edit(drop=[0, 400], add=(A[:1], [0.25]))
    assert fewer.rows.tolist() == [*range(1, 400), *range(401, 661)]
    assert (fewer.contains(x) == brute.contains(A, np.append(0.25, b[1:]), x)).all()
    (file,) = path.glob("build-*/shards/1/values/c*")
    file.write_bytes(file.read_bytes()[::-1])
    with pytest.raises(StoreError, match="shard 1"):
        index.verify()


def test_long_rankings_of_dense_rows_are_sorted_with_ties_by_number(build, lean):
    A, b = np.tile(brute.random_polytope(700, 4)[0], (3, 1)), np.full(2100, 1000.0)
    index, x = build((A, b), equalities=[5], shards=2), np.random.default_rng(0).normal(size=(3, 4))
    values, rows = index.tightest(x, 2200)
    np.testing.assert_allclose(values[:, :2100], np.sort(brute.distances(A, b, x, [5])), atol=1e-14)
    assert (rows[:, 2100:] == -1).all() and (np.diff(rows[:, :2100])[np.diff(values[:, :2100]) == 0] > 0).all()
    for short, long in zip(index.tightest(x, 20), (values, rows), strict=True):
        np.testing.assert_array_equal(short, long[:, :20])
