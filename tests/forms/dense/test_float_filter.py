"""The float32 filter may be unsure, but is never wrong."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import distmem
from distmem.coordinator.coordinator import Coordinator
from distmem.forms.dense.kernels.float_filter import LEFT
from distmem.forms.dense.search.float_filter import FloatFilter
from distmem.forms.dense.search.stages import Stages
from distmem.queries.block import Inputs
from distmem.queries.contains import Contains, Inside
from distmem.queries.margin import Margin
from distmem.queries.shoot import Chord
from tests import brute
from tests.forms.dense.test_exactness import polytopes

INSIDE = -1
GAUGES = [1 + sign * 10.0**-power for power in np.arange(1, 14, 0.5) for sign in (-1, 1)] + [1, 0, 1e25, 1e35, 1e200]


@pytest.fixture(autouse=True)
def filtered(monkeypatch):
    """The filter is used wherever it applies, whether it pays or not."""
    monkeypatch.setattr(FloatFilter, "pays", lambda self, *_: self.applies)


def verdicts(index, x, atol=1e-12, rtol=1e-12):
    """Return what the filter alone says of each point: `INSIDE`, 0 for outside, or `LEFT`."""
    float_filter = FloatFilter([index._form.load(0)], index._form.common)
    found, _ = float_filter.search_all(Inside(atol, rtol), Inputs(x))
    return found.row


def by_shards(index, query, x, v=None):
    """Return a query's result columns, as the cascade gives them without the filter."""
    with mock.patch.object(FloatFilter, "pays", lambda *_: False):
        return index._opened.coordinator.answer(query, x, v)[0]


@given(polytopes(), st.sampled_from([0, 1e-12, 1e-3]), st.sampled_from([0, 1e-12, 1e-3]))
def test_it_agrees_with_the_float64_recheck_at_every_distance(case, atol, rtol):
    A, b, inner, options, rng = case
    index = distmem.build((A, b), **options)
    x = brute.at_gauge(A, b, inner, np.tile(GAUGES, 4), rng)
    inside = by_shards(index, Contains(atol, rtol), x)["inside"]
    np.testing.assert_array_equal(index.contains(x, atol=atol, rtol=rtol), inside)
    assert [index.contains(point, atol=atol, rtol=rtol) for point in x[:20]] == inside[:20].tolist()


@pytest.mark.parametrize("size", [1e-60, 1, 1e60])
@pytest.mark.parametrize(("n", "d"), [(20, 3), (200, 24), (1000, 300)])
def test_it_settles_points_a_percent_from_the_boundary(n, d, size):
    A, b = brute.random_polytope(n, d)
    A *= np.logspace(0, 3, d) / size
    gauges = np.resize([0.99, 1.01], 200)
    x = brute.at_gauge(A, b, np.zeros(d), gauges, np.random.default_rng(0))
    np.testing.assert_array_equal(verdicts(distmem.build((A, b)), x, atol=0), np.where(gauges < 1, INSIDE, 0))


def test_points_on_the_boundary_are_left_to_float64():
    index = distmem.build(brute.cube(3))
    x = np.array([[1, 0, 0], [1 + 1e-9, 0, 0], [0.5, 0, 0]])
    assert verdicts(index, x).tolist() == [LEFT, LEFT, INSIDE]
    assert index.contains(x).tolist() == [True, False, True]
    np.testing.assert_array_equal(index.contains(np.tile(x, (400, 1))), np.tile([True, False, True], 400))


@pytest.mark.parametrize("kind", ["<f8", ">f8", "float32", "int16"])
def test_blocks_on_threads_keep_their_order_in_any_layout(monkeypatch, kind):
    monkeypatch.setattr(Coordinator, "runs_inline", lambda *_: False)
    monkeypatch.setattr(Coordinator, "block_rows", lambda *_, **__: 100)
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


@given(polytopes(), st.sampled_from([0, 1e-12, 1e-3]), st.sampled_from([0, 1e-12, 1e-3]), st.booleans())
def test_margins_rays_and_violated_rows_have_the_cascades_bits(case, atol, rtol, assume_inside):
    A, b, inner, options, rng = case
    index = distmem.build((A, b), **options)
    tolerances = {"atol": atol, "rtol": rtol}
    x = brute.at_gauge(A, b, inner, np.tile([*GAUGES, 0.2, 0.5, 0.8], 3), rng)
    v = rng.standard_normal(x.shape) * np.abs(x[0] - inner) * rng.choice([0, 1e-305, 1e-99, 1, 1, 1, 1e99], (len(x), 1))

    expected = by_shards(index, Margin(), x)
    np.testing.assert_array_equal(index.margin(x, **tolerances), (expected["distance"], expected["facet"]))
    rows = index.separate(x, **tolerances)
    expected = by_shards(index, Contains(atol, rtol), x)
    np.testing.assert_array_equal(rows < 0, expected["inside"])
    expected = by_shards(index, Chord(atol, rtol, assume_inside), x, v)
    checked = by_shards(index, Contains(0, 0), x)["inside"] | (not assume_inside)
    for side, hits in enumerate(index.chord(x, v, **tolerances, assume_inside=assume_inside)):
        np.testing.assert_array_equal(hits.t[checked], expected["t"][checked, side])
        np.testing.assert_array_equal(hits.status[checked], expected["status"][checked, side])
        np.testing.assert_array_equal((hits.steps > 0)[checked], expected["steps"][checked, side] > 0)


@pytest.mark.parametrize("shards", [1, 3])
@pytest.mark.parametrize("size", [1e-60, 1, 1e60])
@pytest.mark.parametrize(("n", "d"), [(20, 3), (200, 24), (1000, 300)])
def test_it_chooses_among_rows_that_float32_cannot_tell_apart(monkeypatch, n, d, size, shards):
    A, b = brute.random_polytope(n, d)
    rng = np.random.default_rng(0)
    A = np.tile(A, (3, 1)) * np.logspace(0, 3, d) / size
    b = np.tile(b, 3)
    A *= 1 + 1e-8 * rng.standard_normal(A.shape)
    x = brute.at_gauge(A, b, np.zeros(d), np.resize([0.5, 0.99, 1.01], 90), rng)
    index = distmem.build((A, b), shards=shards)
    v = x[::-1]
    monkeypatch.setattr(Stages, "by_cascade", None)  # it leaves none

    distances, nearest = index.margin(x)
    hits = index.shoot(x, v, atol=0)
    violated = index.separate(x, atol=0)
    inside = np.resize([True, True, False], 90)
    np.testing.assert_allclose(distances, brute.distances(A, b, x).min(axis=1), rtol=1e-11)
    np.testing.assert_array_equal(nearest, brute.distances(A, b, x).argmin(axis=1))
    np.testing.assert_array_equal(hits.facet[inside], brute.cuts(A, b, x, v).argmin(axis=1)[inside])
    np.testing.assert_allclose(hits.t[inside], brute.cuts(A, b, x, v).min(axis=1)[inside], rtol=1e-11)
    np.testing.assert_array_equal(hits.status, np.where(inside, 0, distmem.RayStatus.ORIGIN_OUTSIDE))
    np.testing.assert_array_equal(violated < 0, inside)
    for rows in (violated[~inside], hits.facet[~inside]):
        assert ((A[rows] * x[~inside]).sum(axis=1) > b[rows]).all()


def test_rays_on_threads_keep_their_order_and_a_bad_one_is_named(monkeypatch):
    monkeypatch.setattr(Coordinator, "runs_inline", lambda *_: False)
    monkeypatch.setattr(Coordinator, "block_rows", lambda *_, **__: 100)
    index = distmem.build(brute.cross(6))
    v = np.random.default_rng(0).standard_normal((6, 2001)).T
    np.testing.assert_allclose(index.shoot(np.zeros(6), v).t, 1 / np.abs(v).sum(axis=1), rtol=1e-14)
    v[1234, 2] = np.nan
    with pytest.raises(distmem.InputError, match="direction 1234 has nan as coordinate 2"):
        index.shoot(np.zeros(6), v)


def test_a_batch_in_a_far_corner_gets_a_centre_of_its_own(monkeypatch):
    index = distmem.build(brute.cube(8))
    x = 1 - 1e-7 * np.random.default_rng(0).uniform(-0.1, 1, (600, 8))
    assert (verdicts(index, x) == LEFT).all()
    monkeypatch.setattr(Stages, "by_cascade", None)  # it leaves none
    np.testing.assert_array_equal(index.contains(x, atol=0, rtol=0), (x <= 1).all(axis=1))
    np.testing.assert_array_equal(index.margin(x)[0], 1 - x.max(axis=1))
    assert verdicts(index, np.zeros((1, 8))) == INSIDE and (verdicts(index, x) == LEFT).all()
