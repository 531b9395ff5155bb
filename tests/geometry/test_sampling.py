import numpy as np
import pytest
from scipy import stats

from tests import brute


def assert_follows(values, distribution):
    assert min(stats.kstest(column, distribution.cdf).pvalue for column in np.atleast_2d(values.T)) > 1e-4


def test_a_cube_has_uniform_marginals(build):
    assert_follows(build(brute.cube(6)).sample(2000), stats.uniform(-1, 2))


def test_a_simplex_has_beta_marginals(build):
    points = build(brute.simplex(6)).sample(2000)
    assert_follows(points, stats.beta(1, 6))
    assert_follows(points.sum(axis=1), stats.beta(6, 1))


def test_a_cross_polytope_has_beta_marginals(build):
    points = build(brute.cross(6), shards=2).sample(5000)
    assert_follows(np.abs(points), stats.beta(1, 6))
    assert_follows(np.abs(points).sum(axis=1), stats.beta(6, 1))


def test_a_thin_rotated_box_mixes_like_a_cube(build):
    transform = np.linalg.qr(np.random.default_rng(0).standard_normal((5, 5)))[0] * np.logspace(-3, 3, 5)[:, None]
    A, b = brute.cube(5)
    assert_follows(
        build((A @ transform, b + 3 * A[:, 0])).sample(1000) @ transform.T - [3, 0, 0, 0, 0], stats.uniform(-1, 2)
    )


@pytest.mark.parametrize("how", ["stated", "pair", "cycle"])
def test_a_flat_simplex_is_sampled_in_its_plane(build, how):
    A, b = brute.simplex(5)
    if how == "pair":
        A, b = np.vstack([A, -3 * A[5]]), np.append(b, -3)
    if how == "cycle":  # sum <= 1 <= y <= sum
        A = np.vstack([np.column_stack([A, np.zeros(6)]), [0, 0, 0, 0, 0, -1], [-1, -1, -1, -1, -1, 1]])
        b = np.append(b, [-1, 0])
    index = build((A, b), equalities=[5] if how == "stated" else None)
    points = index.sample(1000)
    assert index.contains(points).all()
    assert_follows(points[:, :5], stats.beta(1, 4))


def test_the_seed_decides_the_points(build):
    index = build(brute.cube(3))
    first = index.sample(300, seed=1)
    assert first.shape == (300, 3) and index.sample(0).shape == (0, 3)
    np.testing.assert_array_equal(first, index.sample(300, seed=1))
    assert not np.isin(first, index.sample(300, seed=2)).any()


def test_burn_in_and_thinning_count_steps(build):
    index = build(brute.cube(3))
    every = index.sample(12, burn_in=0, thin=1, chains=1)
    np.testing.assert_allclose(every[0], 0, atol=1e-9)
    np.testing.assert_array_equal(index.sample(3, burn_in=2, thin=4, chains=1), every[2::4])


def test_a_walk_that_is_cut_short_says_so(build, monkeypatch):
    monkeypatch.setattr("distmem.coordinator.whole_polytope._BUDGET", 1e-3)
    with pytest.warns(UserWarning, match="may not be uniform"):
        build(brute.cube(8)).sample(100)


def test_a_single_point_is_its_own_sample(build):
    np.testing.assert_allclose(build(([[-1, 0], [0, -1], [1, 1]], [-1, -2, 3])).sample(2), [[1, 2]] * 2)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (([[1, 0], [-1, 0]], [0, -1]), "empty"),
        (([[1, 0], [-1, 0], [0, 1]], [1, 1, 1]), "unbounded along coordinate 1"),
        (([[1, -1], [-1, 1]], [1, 1]), "unbounded"),
        ((np.empty((0, 2)), []), "unbounded"),
    ],
)
def test_what_has_no_uniform_distribution_is_refused(build, source, message):
    with pytest.raises(ValueError, match=message):
        build(source).sample(5)
