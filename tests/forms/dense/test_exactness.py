"""Exact mode against float64 brute force and closed forms."""

import json

import dask
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

from distmem import RayStatus
from distmem.queries.contains import Contains
from distmem.queries.query import Query
from tests import brute


@st.composite
def polytopes(draw):
    """Draw A, b, a point inside, build options, and the random generator that made them."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    d = draw(st.sampled_from([1, 2, 3, 5, 8, 13, 31, 33, 70]))
    n = draw(st.sampled_from([1, 7, 31, 32, 33, 257, 1000, 2500, 6001]))
    A = rng.standard_normal((n, d))
    kind = draw(st.sampled_from(["dense", "shell", "sparse", "signs", "repeated"]))
    if kind == "shell":
        A /= np.linalg.norm(A, axis=1, keepdims=True)
    elif kind == "sparse":
        A *= rng.random((n, d)) < 2 / d
    elif kind == "signs":
        A = np.sign(A)
    elif kind == "repeated":
        A = A[rng.integers(0, max(1, n // 10), n)]
    b = 10 ** rng.uniform(0, draw(st.sampled_from([0, 0.3, 6])), n)
    columns = 10 ** rng.uniform(-1, 1, d) if draw(st.booleans()) else np.ones(d)
    A *= columns ** draw(st.sampled_from([1, 3]))
    if draw(st.booleans()):
        A = A @ np.linalg.qr(rng.standard_normal((d, d)))[0]
    inner = rng.standard_normal(d) * draw(st.sampled_from([0, 1, 100]))
    b = b + A @ inner
    scales = 10 ** (rng.uniform(-1, 1, n) * draw(st.sampled_from([0, 8, 200])))
    on_boundary = brute.at_gauge(A, b, inner, np.ones(1), rng)[0]
    center = draw(st.sampled_from(["auto", "auto", inner, on_boundary, inner + 50 * rng.standard_normal(d)]))
    options = {"center": center, "shards": draw(st.sampled_from([1, 1, 2, 5])), "seed": draw(st.integers(0, 9))}
    return A * scales[:, None], b * scales, inner, options, rng


@settings(max_examples=20)
@given(polytopes())
def test_every_query_equals_brute_force_1e_9_from_the_boundary(build, each_kernel, case):
    A, b, inner, options, rng = case
    index = build((A, b), **options)
    x = brute.at_gauge(A, b, inner, np.resize([1 - 1e-9, 1 + 1e-9, 0.3, 0.99, 1.01, 40], 90), rng)
    distances = brute.distances(A, b, x)
    size = 1 + np.linalg.norm(x, axis=1)
    # Two orders of summation may disagree on a point that is within rounding of the tolerance itself.
    clear = np.abs(distances.min(axis=1) + 1e-12 * size) > 1e-14 * size
    x = x[clear]
    distances = distances[clear]
    size = size[clear]
    violated = brute.violations(A, b, x)
    every = np.arange(len(x))
    inside = ~violated.any(axis=1)

    np.testing.assert_array_equal(index.contains(x), inside)
    rows = index.separate(x)
    assert (rows[inside] == -1).all() and violated[every, rows][~inside].all()

    margin, nearest = index.margin(x)
    for expected in (distances.min(axis=1), distances[every, nearest]):
        assert np.isclose(margin, expected, rtol=1e-12, atol=1e-14 * size).all()

    v = rng.standard_normal(x.shape) * 10 ** rng.uniform(-5, 5, (len(x), 1))
    hits = index.shoot(x, v)
    cuts = brute.cuts(A, b, x, v)
    t = cuts.min(axis=1)
    status = np.select([~inside, np.isinf(t)], [RayStatus.ORIGIN_OUTSIDE, RayStatus.UNBOUNDED], RayStatus.HIT)
    np.testing.assert_array_equal(hits.status, status)
    assert np.isnan(hits.t[~inside]).all() and violated[every, hits.facet][~inside].all()
    for found in (hits.t, cuts[every, hits.facet]):
        close = np.isclose(found, t, rtol=1e-9, atol=1e-11 * size / np.linalg.norm(v, axis=1))
        assert close[status == RayStatus.HIT].all()


def test_row_order_shards_centre_and_kernel_change_no_bit_of_a_ray(build, each_kernel, monkeypatch):
    A, b = brute.skewed_polytope(5000, 11)
    rng = np.random.default_rng(0)
    v = rng.standard_normal((300, 11))
    order = rng.permutation(len(b))
    hits = build((A[order], b[order]), shards=3, center=np.full(11, 1e-4), seed=5).shoot(np.zeros(11), v)
    monkeypatch.delenv("DISTMEM_KERNEL")
    expected = build((A, b)).shoot(np.zeros(11), v)
    np.testing.assert_array_equal(hits.t, expected.t)
    np.testing.assert_array_equal(order[hits.facet], expected.facet)


@pytest.mark.usefixtures("either_way")
def test_public_ine_files_give_their_rational_answers(build, shared_data):
    expected = json.loads((shared_data / "ine" / "expected.json").read_text())
    assert {path.name for path in (shared_data / "ine").glob("*.ine")} == set(expected)
    for name, facts in expected.items():
        index = build(shared_data / "ine" / name)
        assert (index.n_facets, index.n_dims) == (facts["n_facets"], facts["n_dims"]), name
        assert index.contains(facts["points"]).tolist() == facts["inside"], name
        info = index.info()
        assert info["n_equalities"] == len(facts["equalities"]), name
        assert bool(info["empty"]) == (name == "infeas.ine"), name
        if facts.get("directions"):
            t = [np.inf if value is None else value for value in facts["t"]]
            found = index.shoot(facts["points"][0], facts["directions"]).t
            np.testing.assert_allclose(found, t, rtol=1e-9, atol=1e-12, err_msg=name)


def test_the_20_dimensional_cross_polytope_is_the_unit_ball_of_the_1_norm(build):
    A = 1.0 - 2 * (np.arange(1 << 20)[:, None] >> np.arange(20) & 1)
    index = build((A, np.ones(len(A))))
    rng = np.random.default_rng(0)
    v = rng.standard_normal((3000, 20))
    v[:30, 8:] = 0  # thousands of facets tie there
    lengths = np.resize([1 - 1e-9, 1 + 1e-9, 0.5, 1.0, 3], len(v))
    x = v * (lengths / np.abs(v).sum(axis=1))[:, None]
    np.testing.assert_array_equal(index.contains(x), lengths <= 1)
    np.testing.assert_allclose(index.shoot(np.zeros(20), v).t, 1 / np.abs(v).sum(axis=1), rtol=1e-13)
    np.testing.assert_allclose(index.margin(x)[0], (1 - lengths) / 20**0.5, atol=1e-14)
    origins = x[lengths == 0.5]
    onward = rng.standard_normal((600, 20))
    ends = origins + index.shoot(origins, onward).t[:, None] * onward
    np.testing.assert_allclose(np.abs(ends).sum(axis=1), 1, rtol=1e-13)


@pytest.mark.parametrize(("d", "scale"), [(2, 1), (3, 1e6), (5, 1e-6)])
def test_a_hull_contains_its_own_vertices(build, each_kernel, d, scale):
    points = np.random.default_rng(d).standard_normal((400, d))
    points *= scale / np.linalg.norm(points, axis=1, keepdims=True)
    index = build(ConvexHull(points + 3 * scale))
    assert index.contains(points + 3 * scale).all()
    assert not index.contains(points * 1.0001 + 3 * scale).any()


def test_a_large_batch_stays_exact_and_reads_no_lsh_table(build):
    A, b = brute.random_polytope(60_000, 40)
    index = build((A, b))
    rng = np.random.default_rng(1)
    gauges = np.resize([0.999, 1.001, 1.05, 1.05], 400)
    x = np.tile(brute.at_gauge(A, b, np.zeros(40), gauges, rng), (160, 1))
    with dask.config.set(num_workers=1):
        columns, tally = index._opened.coordinator.answer(Contains(), x)
    np.testing.assert_array_equal(columns["inside"], np.tile(gauges < 1, 160))
    assert "lsh" not in tally.settled and sum(tally.settled.values()) == len(x)


def test_points_in_a_loop_make_no_blocks_unless_they_are_odd(build, monkeypatch):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((200, 6))
    x = 0.2 * rng.standard_normal((50, 6))
    violated = x @ A.T > 1
    index = build((A, np.ones(200)), shards=2)
    index.contains(x[0])

    with monkeypatch.context() as patched:
        patched.delattr(Query, "begin")
        inside = [index.contains(point) for point in x]
        rows = [index.separate(list(point)) for point in x]
    assert (type(inside[0]), type(rows[0])) == (np.bool_, np.int64)
    assert 10 < sum(inside) < 40
    np.testing.assert_array_equal(inside, ~violated.any(axis=1))
    np.testing.assert_array_equal(np.where(inside, np.equal(rows, -1), violated[np.arange(50), rows]), True)

    assert not index.contains(np.full(6, 1e200))
    with pytest.raises(ValueError, match="point 0 has nan"):
        index.contains(np.full(6, np.nan))
