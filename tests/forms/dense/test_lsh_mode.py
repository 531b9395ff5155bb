"""LSH mode's promise, on points and rays that calibration has not seen."""

import numpy as np
import pytest

import distmem
from distmem.forms.dense.search.kernel_calls import Probes
from tests import brute

SOURCES = {
    "random": lambda: brute.random_polytope(40_000, 36),
    "skewed": lambda: brute.skewed_polytope(40_000, 36),
    "cross": lambda: brute.cross(14),
}


def gauges(A, b, center, offsets):
    U = A / (b - A @ center)[:, None]
    return np.max([(U[k : k + 64] @ offsets.T).max(axis=0) for k in range(0, len(U), 64)], axis=0)


@pytest.fixture(scope="module", params=SOURCES)
def case(request, tmp_path_factory):
    A, b = SOURCES[request.param]()
    index = distmem.build((A, b), tmp_path_factory.mktemp("lsh") / "p.zarr", shards=2)
    rng = np.random.default_rng(123)
    edge = rng.standard_normal((2000, A.shape[1]))
    edge /= gauges(A, b, index.center, edge)[:, None]
    origins, v = index.center + edge * rng.random((2000, 1)), rng.standard_normal(edge.shape)
    return request.param, A, b, index, edge, origins, v, brute.shoot(A, b, origins, v)


@pytest.mark.parametrize(("eps", "recall"), [(0.1, 0.9), (0.02, 0.9), (0.2, 0.99)])
def test_the_promise_holds(case, eps, recall):
    name, A, b, index, edge, origins, v, t = case

    def mode(rays):  # these batches are so small that, left to itself, LSH mode would answer them exactly
        probes = index.calibration(eps=eps, recall=recall, rays=rays).probes
        return {"mode": "lsh", "eps": eps, "recall": recall, "probes": probes or None}

    assert index.calibration(eps=eps, recall=recall).path == ("exact" if name == "cross" else "lsh")
    assert index.contains(index.center + edge * (1 - 1e-9), **mode(rays=False)).all()
    outside = index.center + edge * (1 + eps)
    rows = index.separate(outside, **mode(rays=False))
    assert np.mean(rows >= 0) >= recall
    assert (np.sum(A[rows] * outside, axis=1) > b[rows])[rows >= 0].all()

    hits = index.shoot(origins, v, **mode(rays=True))
    assert (hits.status == 0).all() and (hits.steps > 0).all() and (hits.t >= t * (1 - 1e-9)).all()
    ends = origins + hits.t[:, None] * v
    np.testing.assert_allclose(np.sum(A[hits.facet] * ends, axis=1), b[hits.facet], rtol=1e-7)
    assert np.mean(gauges(A, b, index.center, ends - index.center) <= 1 + eps) >= recall


def test_calibration_is_reproducible_and_kept_in_the_store(build, tmp_path, monkeypatch):
    source = brute.random_polytope(20_000, 36)
    first = build(source).calibration()
    assert first.path == "lsh" and first.share_of_rows < 0.3 and first == build(source).calibration()
    monkeypatch.setattr("distmem.forms.dense.calibration.measure", None)
    assert distmem.open(tmp_path / "index0.zarr").calibration() == first


@pytest.mark.parametrize("recall", [0.9999, 1])
def test_a_recall_that_no_sample_can_show_takes_the_exact_path(build, recall):
    A, b = brute.random_polytope(20_000, 36)
    index = build((A, b))
    for rays in (False, True):
        found = index.calibration(recall=recall, rays=rays)
        assert found.path == "exact" and "too high" in found.reason
    x = brute.at_gauge(A, b, np.zeros(36), np.tile([0.999, 1.001], 50), np.random.default_rng(0))
    assert index.contains(x, mode="lsh", recall=recall).tolist() == [True, False] * 50


def test_a_batch_too_small_for_lsh_is_answered_exactly(build, caplog):
    A, b = brute.random_polytope(20_000, 36)
    index = build((A, b))
    x = brute.at_gauge(A, b, np.zeros(36), np.full(200, 1.001), np.random.default_rng(0))
    many = np.tile(x, (index.calibration().least_batch // 200 + 1, 1))
    assert index.contains(many, mode="lsh").any() and not caplog.text
    assert not index.contains(x, mode="lsh").any() and "fewer than" in caplog.text


def test_falling_back_to_the_exact_path_is_said(build, caplog):
    index = build(brute.simplex(3), equalities=[3])
    assert index.contains([0.5, 0.5, 0], mode="lsh")
    assert "no gauge" in caplog.text


@pytest.mark.parametrize(("n", "expected"), [(9999, (8, 1, 150)), (10_000, (11, 1, 40))])
def test_the_papers_settings(build, n, expected):
    index = build(brute.random_polytope(n, 40), lsh="paper")
    assert tuple(index.info()["lsh"].values()) == expected
    assert index.calibration().probes == expected[2]


def test_probing_every_bucket_is_exact_and_one_is_not(build, each_kernel):
    A, b = brute.random_polytope(3001, 41)
    index = build((A, b), lsh=distmem.LSHSettings(bits=5, tables=1), shards=2)
    x = brute.at_gauge(A, b, np.zeros(41), np.full(300, 1 + 1e-9), np.random.default_rng(0))
    assert not index.contains(x, mode="lsh", probes=32).any()
    assert index.contains(x, mode="lsh", probes=1).sum() > 100
    np.testing.assert_array_equal(index.shoot(np.zeros(41), x, mode="lsh", probes=32).t, index.shoot(np.zeros(41), x).t)


@pytest.mark.parametrize(("d", "bits"), [(3, 1), (9, 9), (24, 1), (25, 4), (70, 3)])
def test_every_row_is_gathered_whatever_its_length_and_its_buckets(build, d, bits):
    A = np.random.default_rng(d).standard_normal((1500, d))
    A /= np.linalg.norm(A, axis=1, keepdims=True)
    index = build((A, np.ones(1500)), center=np.zeros(d), lsh=distmem.LSHSettings(bits=bits, tables=3))
    x = np.vstack([A * (1 + 1e-9), A[:20] * (1 - 1e-9), A[:5] * 1e60])  # the last overflow their hashes
    rows = index.separate(x, mode="lsh", probes=3 << bits)
    np.testing.assert_array_equal(rows[:-5], np.append(np.arange(1500), np.full(20, -1)))
    assert (np.sum(A[rows[-5:]] * x[-5:], axis=1) > 1).all()
    assert not index.contains(x[:1500], mode="lsh", probes=1).any()


@pytest.mark.parametrize("n_probes", [1, 5, 24])
def test_a_query_probes_the_buckets_whose_axes_are_nearest(n_probes):
    projections = np.random.default_rng(0).standard_normal((300, 4, 6)).astype(np.float32)
    projections[0] = 0
    projections[1, 2] = np.inf
    projections[2] = np.nan
    probes = Probes(0, projections, n_probes, np.arange(300, dtype=np.int32))
    probed = np.zeros((300, 4 << 6), bool)
    probed[probes.visitors, np.repeat(np.arange(4 << 6), np.diff(probes.starts[:-1]))] = True
    assert (probed.sum(axis=1) == n_probes).all()

    sides = 2 * ((np.arange(1 << 6) >> np.arange(6)[:, None]) & 1) - 1
    scores = (projections[3:] @ sides).reshape(297, -1)
    best = scores >= np.sort(scores)[:, -n_probes, None]
    assert (best & probed[3:]).sum() > 0.99 * best.sum()


def test_an_lsh_ray_is_unbounded_only_when_it_really_is(build):
    A = np.random.default_rng(0).standard_normal((5000, 40))
    A[:, 0] = -np.abs(A[:, 0])
    index = build((np.vstack([A, np.eye(40)[0]]), np.append(np.ones(5000), 1e6)), center=np.zeros(40))
    assert index.shoot(np.zeros(40), np.eye(40)[0], mode="lsh", probes=1).t == 1e6


def test_fallback_steps_end_at_the_origin_and_leave_t_on_its_facet(build):
    # With this rtol the second row is violated along the ray, yet does not block it.
    index = build(([[1, 0], [0.05, 1]], [10, 0.1]), center=[0, 0], lsh=distmem.LSHSettings(1, 1, 2))
    hit = index.shoot([0, 0], [1, 0], mode="lsh", eps=0.25, rtol=0.1)
    assert (hit.t, hit.facet, hit.steps) == (10, 0, 1 + 4)


def test_the_audit_counts_the_real_errors(build):
    A, b = brute.random_polytope(8000, 40)
    index, rng = build((A, b)), np.random.default_rng(0)
    gauges = np.resize([0.9, 1.02, 1.2], 900)
    x = brute.at_gauge(A, b, np.zeros(40), gauges, rng)
    wrong = index.contains(x, mode="lsh", probes=1) != (gauges < 1)
    whole, part = index.audit(x, probes=1), index.audit(x, probes=1, size=300)
    assert (whole.sampled, whole.wrong, whole.promised) == (900, wrong.sum(), 300)
    assert whole.missed == wrong[gauges > 1.1].sum() > 0
    assert part.sampled == 300 and part.interval[0] < wrong.mean() < part.interval[1]
    ratios = index.shoot(np.zeros(40), x, mode="lsh", probes=1).t * gauges
    assert index.audit(np.zeros(40), x, probes=1).missed == np.sum(ratios > 1.1) > 0
