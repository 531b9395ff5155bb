"""Samples against closed forms. The same checks must fail a sampler that is slightly wrong."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import distmem
from distmem.geometry.sampling import walkable, walks
from tests import brute

pytestmark = pytest.mark.filterwarnings("error")


def assert_follows(values, distribution):
    """Kolmogorov's test, for points that are worth half as many independent ones. It fails once in 10,000."""
    columns = np.atleast_2d(values.T)
    distance = max(stats.kstest(column, distribution.cdf).statistic for column in columns)
    assert distance * np.sqrt(len(values) / 2) < stats.kstwobign.isf(1e-4 / len(columns))


def check_cube(y):
    assert_follows(y, stats.uniform(-1, 2))
    assert_follows(np.abs(y).max(axis=1) ** y.shape[1], stats.uniform())


def check_simplex(y):
    assert_follows(np.column_stack([y, 1 - y.sum(axis=1)]), stats.beta(1, y.shape[1]))
    assert_follows(y.sum(axis=1) ** y.shape[1], stats.uniform())


def check_cross(y):
    check_simplex(np.abs(y))
    assert_follows(np.random.default_rng(0).random(y.shape) * np.sign(y), stats.uniform(-1, 2))


SHAPES = {
    "cube": (brute.cube, check_cube),
    "simplex": (brute.simplex, check_simplex),
    "cross": (brute.cross, check_cross),
}


def padded(A, b):
    """With enough far rows that the walk goes through the oracle."""
    far = np.random.default_rng(0).standard_normal((3000, len(A))) @ A
    return np.vstack([far, A]), np.concatenate([100 * len(A) * np.abs(b).max() * np.ones(3000), b])


@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=6)
@given(st.integers(0, 10_000), st.booleans())
def test_marginals_and_gauges_under_affine_maps_in_any_units(shape, seed, many_rows):
    rng, (make, check) = np.random.default_rng(seed), SHAPES[shape]
    d = rng.integers(1, 7)
    A, b = padded(*make(d)) if many_rows else make(d)
    mixing = np.linalg.qr(rng.standard_normal((d, d)))[0] * 10 ** rng.uniform(-2, 2, d)
    units, shift = 10 ** rng.uniform(-6, 9, d), rng.standard_normal(d) * rng.choice([0, 100])
    index = distmem.build((A @ mixing.T / units, b + A @ shift))
    x = index.sample(2000, seed=seed)
    assert index.contains(x).all()
    check(x / units @ mixing - shift)


@pytest.mark.parametrize("length", [1e4, 1e6, 1e7, 1e12])
def test_long_prisms(length):
    box = distmem.build((brute.cube(3)[0], [1, 1, length, 0, 0, 0])).sample(2000, seed=1)
    check_cube(2 * box / [1, 1, length] - 1)
    prism = distmem.build(([[-1, 0, 0], [0, -1, 0], [1, 1, 0], [0, 0, 1], [0, 0, -1]], [0, 0, 1, length, 0]))
    x = prism.sample(2000, seed=1)
    assert prism.contains(x).all()
    check_simplex(x[:, :2])
    assert_follows(x[:, 2], stats.uniform(0, length))


@pytest.mark.parametrize("many_rows", [False, True])
def test_a_needle_that_lies_along_no_axis(many_rows):
    transform = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0] * np.logspace(-5, 4, 4)[:, None]
    A, b = padded(*brute.simplex(4)) if many_rows else brute.simplex(4)
    check_simplex(distmem.build((A @ transform, b)).sample(2000) @ transform.T)


def test_a_simplex_in_fifty_dimensions():
    found = distmem.build(brute.simplex(50)).sample_with_diagnostics(1500)
    assert found.trusted and found.walk == "billiard" and found.ess.min() >= 750 and found.r_hat.max() < 1.1
    check_simplex(found.points)


@pytest.mark.parametrize("many_rows", [False, True])
@pytest.mark.parametrize("how", ["stated", "pair", "cycle"])
def test_a_flat_simplex_is_sampled_in_its_plane(how, many_rows):
    A, b = brute.simplex(5)
    if how == "pair":
        A, b = np.vstack([A, -3 * A[5]]), np.append(b, -3)
    if how == "cycle":  # sum <= 1 <= y <= sum
        A = np.vstack([np.column_stack([A, np.zeros(6)]), [0, 0, 0, 0, 0, -1], [-1, -1, -1, -1, -1, 1]])
        b = np.append(b, [-1, 0])
    A, b = padded(A, b) if many_rows else (A, b)
    units = np.logspace(-4, 6, A.shape[1])
    index = distmem.build((A / units, b), equalities=[len(b) - 1] if how == "stated" else None)
    points = index.sample(1000)
    assert index.contains(points).all()
    check_simplex((points / units)[:, :4])


def test_a_flux_that_is_held_within_a_billionth():
    S, lower, upper = [[1, -1, -1, 0, 0], [0, 1, 0, -1, 1]], np.array([0, 10 * (1 - 1e-9), 0, 0, 0]), [10] + [1000] * 4
    index = distmem.build((brute.cube(5)[0], np.concatenate([upper, -lower]), S, [0, 0]))
    x = index.sample(2000)
    assert index.contains(x).all()
    check_simplex(np.column_stack([10 - x[:, 0], x[:, 2]]) / (10 - lower[1]))
    assert_follows(x[:, 4], stats.uniform(0, 990))


@pytest.mark.parametrize("fault", ["shy of the boundary", "stops at a facet", "drifts"])
def test_the_checks_fail_a_sampler_that_is_slightly_wrong(monkeypatch, fault):
    fly = walkable.WithSlacks.fly

    def faulty(self, z, directions, distances, balls, sums):
        if fault == "stops at a facet":  # one flight in ten does
            ends = []
            for moves, far in zip(directions, distances, strict=True):
                far = np.where(far * 1e6 % 1 < 0.1, np.minimum(far, 0.999 * self.exits(z, moves)), far)
                ends.append(z := fly(self, z, moves[None], far[None], balls, sums)[0])
            return np.array(ends)
        ends = fly(self, z, directions, distances, balls, sums)
        return 0.98 * ends if fault == "shy of the boundary" else np.where(ends * 1e6 % 1 < 0.1, np.abs(ends), ends)

    index = distmem.build(brute.cube(5))
    check_cube(index.sample(20_000))
    monkeypatch.setattr(walkable.WithSlacks, "fly", faulty)
    monkeypatch.setattr("distmem.geometry.sampling.sampler.MOST_RETRIES", 0)
    monkeypatch.setattr("distmem.forms.rows.oracles.Oracles.contains", lambda _, x: np.ones(len(x), bool))
    monkeypatch.setattr("distmem.forms.rows.sampling.Drawing.doubt", lambda _: "")
    found = index.sample_with_diagnostics(20_000)
    with pytest.raises(AssertionError):
        check_cube(found.points)
    assert fault == "drifts" or not found.trusted


def test_chains_that_barely_move_are_noticed_though_they_agree(monkeypatch):
    monkeypatch.setattr(
        walks.HitAndRun, "steps", lambda _, __, z, count, rng, ___: 1e-3 * rng.standard_normal((count, *z.shape))
    )
    with pytest.warns(UserWarning, match="depths are off.*spread is"):
        found = distmem.build(brute.cube(4)).sample_with_diagnostics(4000, burn_in=1, thin=1, chains=8)
    assert found.ess.min() > 3000 and not found.trusted


def test_the_seed_decides_the_points():
    index = distmem.build(brute.cube(3))
    first = index.sample(300, seed=1)
    assert first.shape == (300, 3) and index.sample(0).shape == (0, 3) and index.sample(1).shape == (1, 3)
    np.testing.assert_array_equal(first, distmem.build(brute.cube(3)).sample(300, seed=1))
    assert not np.isin(first, index.sample(300, seed=2)).any()


def test_burn_in_and_thinning_count_steps_of_hit_and_run():
    index = distmem.build(brute.cube(3))
    with pytest.warns(UserWarning, match="may not be uniform"):
        every, some = index.sample(12, burn_in=0, thin=1, chains=1), index.sample(3, burn_in=2, thin=4, chains=1)
    np.testing.assert_allclose(every[0], 0, atol=1e-9)
    np.testing.assert_array_equal(some, every[2::4])


@pytest.mark.parametrize("many_rows", [False, True])
def test_hit_and_run_is_uniform_at_its_default_lengths(many_rows):
    index = distmem.build(padded(*brute.simplex(3)) if many_rows else brute.simplex(3))
    found = index.sample_with_diagnostics(2048, chains=128)
    assert (found.walk, found.chains, found.thin, found.trusted) == ("hit-and-run", 128, 28, True)
    check_simplex(found.points)


@pytest.mark.parametrize("chains", [8, 400])
def test_a_walk_that_is_too_short_gives_its_figures(chains):
    figures = r"effective sample size at least \d+ for 2,000 points.*raise burn_in and thin"
    with pytest.warns(UserWarning, match=figures):
        distmem.build(brute.simplex(8)).sample(2000, burn_in=500, thin=1, chains=chains)


def test_a_time_limit_says_what_it_cost():
    index = distmem.build(brute.simplex(30))
    with pytest.warns(UserWarning, match="effective sample size.*the cost of the time limit of 1e-06 s"):
        assert index.contains(index.sample(1000, time_limit=1e-6)).sum() == 1000
    np.testing.assert_array_equal(index.sample(100, time_limit=1e6).shape, (100, 30))


def test_a_long_sample_comes_in_segments(monkeypatch):
    monkeypatch.setattr("distmem.geometry.sampling.sampler.SEGMENT_VALUES", 4096)
    found = distmem.build(brute.cube(3)).sample_with_diagnostics(5001)
    assert len(np.unique(found.points[:, 0])) == 5001 and found.ess.min() > 2500
    check_cube(found.points)


def test_a_single_point_is_its_own_sample():
    np.testing.assert_allclose(distmem.build(([[-1, 0], [0, -1], [1, 1]], [-1, -2, 3])).sample(2), [[1, 2]] * 2)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (([[1, 0], [-1, 0]], [0, -1]), "empty"),
        (([[1, 0], [-1, 0], [0, 1]], [1, 1, 1]), "unbounded along coordinate 1"),
        (([[1, -1], [-1, 1]], [1, 1]), "unbounded"),
        ((np.empty((0, 2)), []), "unbounded"),
    ],
)
def test_what_has_no_uniform_distribution_is_refused(source, message):
    with pytest.raises(ValueError, match=message):
        distmem.build(source).sample(5)


def test_public_polytopes(shared_data):
    for name, dimension in (("e_coli_core.mat", 24), ("ine/skinny_cube20.ine", 20), ("ine/polytope_e_coli.ine", 24)):
        index = distmem.build(shared_data / name)
        found = index.sample_with_diagnostics(1000)
        assert index.info()["dimension"] == dimension and found.trusted and index.contains(found.points).all()
