"""Rows as users have them, each kind with a path of its own: near copies, ties, zeros and equalities."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distmem
from distmem.forms.dense.search import cascade, float_rows
from jobs.benchmark import workloads
from tests import brute


def check(index, A, b, x, v, equalities=()):
    """Assert that the index answers every kind of query as brute force does."""
    distances = brute.distances(A, b, x, equalities)
    size = 1 + np.linalg.norm(x, axis=1)
    inside = brute.contains(A, b, x, equalities)
    every = np.arange(len(x))
    np.testing.assert_array_equal(index.contains(x), inside)
    assert brute.violations(A, b, x, equalities)[every, index.separate(x)][~inside].all()
    margin, nearest = index.margin(x)
    for expected in (distances.min(axis=1), distances[every, nearest]):
        assert np.isclose(margin, expected, rtol=1e-12, atol=1e-14 * size).all()
    t = np.where(inside, brute.shoot(A, b, x, v, equalities), np.nan)
    np.testing.assert_allclose(index.shoot(x, v).t, t, rtol=1e-9, atol=1e-11 * size.max())


def calls_of(monkeypatch, module, name):
    """Return a list that gets the arguments of each call of this function from now on."""
    calls = []
    function = getattr(module, name)

    def recorded(*args):
        calls.append(args)
        return function(*args)

    monkeypatch.setattr(module, name, recorded)
    return calls


@settings(max_examples=5)
@given(st.sampled_from([34, 41, 130]), st.sampled_from([0, 1e-9, 0.003, 0.03]), st.integers(1, 2), st.integers(0, 99))
def test_balls_of_near_copies_hide_no_row(each_kernel, coded, d, spread, shards, seed):
    A, b = brute.clustered_polytope(3 * d, 5000 // d, d, seed, spread)
    rng = np.random.default_rng(seed)
    A = A * 10 ** rng.uniform(-1, 1, d)
    b = b * rng.uniform(1, 1 + spread, len(b))
    index = distmem.build((A, b), shards=shards, center=np.zeros(d))
    assert index._form.load(0).balls is not None
    x = brute.at_gauge(A, b, np.zeros(d), np.resize([1 - 1e-9, 1 + 1e-9, 0.3, 0.99, 1.01, 40], 150), rng)
    check(index, A, b, x, rng.standard_normal(x.shape))
    np.testing.assert_allclose(index.tightest(x, 3)[0], np.sort(brute.distances(A, b, x))[:, :3], 1e-9, 1e-13)


def test_a_row_at_the_rim_of_its_ball_is_found(each_kernel, coded):
    """Each point lies just beyond one row, in the direction in which that row differs from its fellows."""
    rng = np.random.default_rng(0)
    heads = np.repeat(rng.standard_normal((100, 40)), 60, axis=0)
    offsets = rng.standard_normal(heads.shape)
    offsets -= heads * ((offsets * heads).sum(axis=1) / (heads**2).sum(axis=1))[:, None]
    heads, offsets = (rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in (heads, offsets))
    A = heads + 0.02 * offsets
    x = heads + 0.7 * offsets
    x *= (1 + 1e-9) / (A * x).sum(axis=1, keepdims=True)
    index = distmem.build((A, np.ones(6000)), center=np.zeros(40))
    assert index._form.load(0).balls is not None
    assert (brute.violations(A, np.ones(6000), x[::5]).sum(axis=1) == 1).all()
    np.testing.assert_array_equal(index.separate(x[::5]), np.arange(0, 6000, 5))


@pytest.mark.parametrize("polytope", ["cross", "cut"])
def test_vertices_at_which_most_rows_tie(each_kernel, coded, monkeypatch, polytope):
    if polytope == "cut":
        A, b, x = workloads.cut(16, 300)
    else:
        A, b = brute.cross(12)
        x = np.tile(np.vstack([np.eye(12), -np.eye(12)]), (12, 1))
    rng = np.random.default_rng(0)
    inner = x.mean(axis=0)
    x = inner + (x - inner) * np.resize([1, 1, 1 + 1e-9, 1 - 1e-9, 0.5], (len(x), 1))
    x[::10] += 1e-9 * rng.standard_normal(x[::10].shape)
    index = distmem.build((A, b))
    without_codes = calls_of(monkeypatch, cascade, "scan_rows")
    check(index, A, b, x, np.where(rng.random((len(x), 1)) < 0.5, inner - x, rng.standard_normal(x.shape)))
    assert without_codes


@pytest.mark.parametrize("density", [0.03, 1.0])
def test_points_on_a_polytope_of_equalities(density):
    rng = np.random.default_rng(1)
    S = rng.standard_normal((70, 90)) * (rng.random((70, 90)) < density)
    flat = np.linalg.svd(S)[2][70:]
    A = np.vstack([S, brute.cube(90)[0]])
    b = np.append(np.zeros(70), np.ones(180))
    x, v = 0.2 * rng.standard_normal((2, 200, 20)) @ flat
    x[::3] += 1e-9 * rng.standard_normal(x[::3].shape)
    v[::4] += 1e-3
    assert 50 < brute.contains(A, b, x, range(70)).sum() < 150
    check(distmem.build((A, b), equalities=range(70)), A, b, x, v, range(70))


@pytest.mark.parametrize(("n", "d", "density"), [(7, 3, 1), (300, 24, 1), (600, 70, 0.05), (3000, 45, 1), (90, 301, 1)])
def test_no_path_changes_a_bit(each_kernel, monkeypatch, n, d, density):
    """Answers are the same alone or in a batch, with codes or without, and with the float64 product or without."""
    rng = np.random.default_rng(n)
    A = rng.standard_normal((n, d)) * (rng.random((n, d)) < density)
    b = rng.uniform(1, 2, n)
    x = brute.at_gauge(A, b, np.zeros(d), rng.uniform(0.5, 1.1, 70), rng)
    v = rng.standard_normal((70, d))
    index = distmem.build((A, b))

    def answers(x, v):
        return index.contains(x), index.margin(x)[0], index.shoot(x, v).t

    expected = answers(x, v)
    found = [list(zip(*map(answers, x, v), strict=True))]
    for pay in (True, False):
        monkeypatch.setattr(cascade.Cascade, "codes_pay", lambda _, pay=pay: pay)
        found.append(answers(x, v))
    monkeypatch.setattr(float_rows, "by_product", lambda *args: args[-1])
    found.append(answers(x, v))
    for columns in found:
        for column, wanted in zip(columns, expected, strict=True):
            np.testing.assert_array_equal(column, wanted)


def test_a_small_call_sends_no_task_to_the_cluster(client, tmp_path):
    from distributed import get_task_stream

    A, b = brute.random_polytope(200, 24)
    x = brute.at_gauge(A, b, np.zeros(24), np.resize([0.99, 1.01], 20), np.random.default_rng(0))
    distmem.build((A, b), tmp_path / "p.zarr")
    index = distmem.open(tmp_path / "p.zarr", client=client)
    with get_task_stream(client) as small:
        assert [index.contains(point) for point in x] == index.contains(x).tolist() == [True, False] * 10
    with get_task_stream(client) as large:
        assert index.contains(np.tile(x, (50, 1))).tolist() == [True, False] * 500
    assert large.data and not small.data
