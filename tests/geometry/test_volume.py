import math

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import distmem
from jobs.benchmark import bodies
from tests import brute

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def by_sampling(monkeypatch):
    """Exact volumes are tested with the vertices."""
    monkeypatch.setattr("distmem.forms.rows.vertices.MOST_EXACT_DIMS", 0)


def assert_near(size, log, dimension, error=0.05):
    assert size.dimension == dimension and 0 < size.error <= error
    assert abs(size.log - log) < 4 * size.error
    assert size.value == pytest.approx(math.exp(size.log))


@pytest.mark.parametrize("name", ["cube 10", "simplex 12", "cross 12", "simplex 4 x cross 5", "Birkhoff 4"])
def test_closed_forms_in_any_units(name):
    A, b, log = bodies.known(name)
    units = 10 ** np.random.default_rng(0).uniform(-6, 9, A.shape[1])
    assert_near(distmem.build((A / units, b)).volume(0.02), log + np.log(units).sum(), A.shape[1], 0.02)


def test_the_error_is_honest_over_many_seeds():
    scores = []
    for name in ("cube 6", "simplex 8", "Birkhoff 3"):
        A, b, log = bodies.known(name)
        index = distmem.build((A, b))
        scores += [(size.log - log) / size.error for size in (index.volume(0.05, seed) for seed in range(50))]
    assert np.mean(np.abs(scores) < 2) >= 0.89 and 0.8 < np.std(scores) < 1.2 and abs(np.mean(scores)) < 0.3


@pytest.mark.parametrize(("n_points", "d"), [(7, 2), (30, 3), (600, 4), (150, 6)])
def test_a_convex_hull_has_the_volume_that_qhull_gives(n_points, d):
    hull = ConvexHull(np.random.default_rng(d).standard_normal((n_points, d)) * np.logspace(0, 2, d) + 50)
    assert_near(distmem.build(hull).volume(0.01), math.log(hull.volume), d, 0.01)


def test_a_flat_polytope_is_measured_within_its_flat():
    A, b = brute.simplex(6)
    assert_near(distmem.build((A, b), equalities=[6]).volume(0.01), math.log(6**0.5 / 120), 5, 0.01)
    segment = distmem.build(([[3, -4], [-3, 4], [1, 0], [-1, 0]], [0, 0, 4, 0])).volume()
    assert (segment.value, segment.dimension) == (pytest.approx(5, rel=0.01), 1)


def test_the_logarithm_holds_where_the_volume_overflows():
    A, b = brute.cube(8)
    size = distmem.build((A, 1e50 * b)).volume()
    assert size.value == math.inf and abs(size.log - 8 * math.log(2e50)) < 4 * size.error


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (([[1, 0], [-1, 0]], [0, -1]), (0, -math.inf, 0, None)),
        (([[1, 0], [-1, 0]], [1, 1]), (math.inf, math.inf, 0, 2)),
        (([[-1, 0], [0, -1], [1, 1]], [-1, -2, 3]), (1, 0, 0, 0)),
    ],
)
def test_empty_unbounded_and_a_single_point(source, expected):
    assert distmem.build(source).volume() == distmem.Volume(*expected)


@pytest.mark.parametrize("error", [0, -1, math.nan, "small"])
def test_the_error_must_be_a_positive_number(error):
    with pytest.raises(ValueError, match="error is"):
        distmem.build(brute.cube(2)).volume(error)
