"""The float32 filter may be unsure, but is never wrong."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import distmem
from distmem.coordinator import few_rows
from distmem.kernels.float_filter import INSIDE, UNSURE
from distmem.shard.float_filter import FloatFilter
from tests import brute
from tests.test_exactness import polytopes

GAUGES = [1 + sign * 10.0**-power for power in np.arange(1, 14, 0.5) for sign in (-1, 1)] + [1, 0, 1e25, 1e35, 1e200]


@pytest.fixture(autouse=True)
def filtered(monkeypatch):
    monkeypatch.setattr(FloatFilter, "pays", lambda self, _: self._applies)


def verdicts(index, x, atol=1e-12, rtol=1e-12):
    index._coordinator._direct.filter_for(len(x)).classify(x, atol, rtol, found := np.empty(len(x), np.int8))
    return found


@given(polytopes(), st.sampled_from([0, 1e-12, 1e-3]), st.sampled_from([0, 1e-12, 1e-3]))
def test_it_agrees_with_the_float64_recheck_at_every_distance(case, atol, rtol):
    A, b, inner, options, rng = case
    index = distmem.build((A, b), **options)
    x = brute.at_gauge(A, b, inner, np.tile(GAUGES, 4), rng)
    inside = index.separate(x, atol=atol, rtol=rtol) < 0
    np.testing.assert_array_equal(index.contains(x, atol=atol, rtol=rtol), inside)
    assert [index.contains(point, atol=atol, rtol=rtol) for point in x[:20]] == inside[:20].tolist()


@pytest.mark.parametrize("size", [1e-60, 1, 1e60])
@pytest.mark.parametrize(("n", "d"), [(20, 3), (200, 24), (1000, 300)])
def test_it_settles_points_a_percent_from_the_boundary(n, d, size):
    A, b = brute.random_polytope(n, d)
    A *= np.logspace(0, 3, d) / size
    gauges = np.resize([0.99, 1.01], 200)
    x = brute.at_gauge(A, b, np.zeros(d), gauges, np.random.default_rng(0))
    np.testing.assert_array_equal(verdicts(distmem.build((A, b)), x, atol=0), gauges < 1)


def test_points_on_the_boundary_are_left_to_float64():
    index, x = distmem.build(brute.cube(3)), np.array([[1, 0, 0], [1 + 1e-9, 0, 0], [0.5, 0, 0]])
    assert verdicts(index, x).tolist() == [UNSURE, UNSURE, INSIDE]
    assert index.contains(x).tolist() == [True, False, True]
    np.testing.assert_array_equal(index.contains(np.tile(x, (400, 1))), np.tile([True, False, True], 400))


@pytest.mark.parametrize("kind", ["<f8", ">f8", "float32", "int16"])
def test_blocks_on_threads_keep_their_order_in_any_layout(monkeypatch, kind):
    monkeypatch.setattr(few_rows, "_LEAST_TASK", 0)
    monkeypatch.setattr(few_rows, "_BLOCK_ENTRIES", 600)
    A, b = brute.cross(6)
    x = np.random.default_rng(0).uniform(-33, 33, (6, 2001)).astype(kind).T
    x.flags.writeable = False
    np.testing.assert_array_equal(distmem.build((A, 100 * b)).contains(x), np.abs(x.astype(float)).sum(axis=1) <= 100)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_point_that_is_not_finite_is_named_by_its_place_in_the_batch(value):
    x = np.zeros((50, 3))
    x[37, 1] = value
    with pytest.raises(distmem.InputError, match=f"point 37 has {value} as coordinate 1"):
        distmem.build(brute.cube(3)).contains(x)
