"""A ray ends where it would in even units, however large one column is."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import distmem
from distmem import Grid, RayStatus
from tests import grids
from tests.geometry.test_any_units import box


def as_family(A, b):
    return distmem.build_family((A, b), keys=np.ones(len(b), int))


FORMS = {
    "dense": lambda A, b: distmem.build((A, b)).shoot,
    "sharded": lambda A, b: distmem.build((A, b), shards=2).shoot,
    "sparse": lambda A, b: distmem.build((sparse.csr_array(A), b)).shoot,
    "family": lambda A, b: lambda x, v: as_family(A, b).shoot(x, v, keys=1),
    "member": lambda A, b: as_family(A, b)[1].shoot,
}


@pytest.mark.parametrize("form", FORMS)
def test_a_long_column_hides_no_row(form):
    shoot = FORMS[form](*box([0, 0], [2e12, 1e-4]))
    assert shoot([0, 0], [1e12, 1e-3]).t == pytest.approx(0.1, rel=1e-14)
    assert shoot([0, 0], [1, 1e-15]).t == pytest.approx(1e11, rel=1e-14)
    assert shoot([1e12, 0], [-1e12, -1e-3]).t < 1e-9


@pytest.mark.parametrize("form", FORMS)
def test_noise_in_a_direction_stops_no_ray(form):
    assert FORMS[form](*box([0, 0], [1e30, 1]))([5, 1], [-1, 1e-17]).t == 5
    strip = FORMS[form](np.array([[0.0, 1], [0, -1]]), np.ones(2))
    assert strip([0, 0], [1, 1e-13]).status == RayStatus.UNBOUNDED


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=6)
@given(st.integers(0, 10_000), st.sampled_from([1e9, 1e13, 1e30]), st.sampled_from([20, 3000]), st.booleans())
def test_rescaling_a_column_changes_no_ray(form, seed, unit, n_rows, with_bounds):
    rng, units = np.random.default_rng(seed), np.array([1, unit, 1, 1e-3, unit])
    A, b = rng.standard_normal((n_rows, 5)) * (rng.random((n_rows, 5)) < 0.7), rng.uniform(1, 2, n_rows)
    if with_bounds:
        A, b = np.vstack([A, box([0] * 5, [0] * 5)[0]]), np.append(b, np.full(10, 0.4))
    x, v = rng.uniform(-0.02, 0.02, (60, 5)), np.vstack([np.eye(5), rng.standard_normal((55, 5))])
    with np.errstate(divide="ignore"):
        expected = np.where(v @ A.T > 0, (b - x @ A.T) / (v @ A.T), np.inf).min(axis=1)
    np.testing.assert_allclose(FORMS[form](A / units, b)(x * units, v * units).t, expected, rtol=1e-9)


def test_rescaling_shift_keys_changes_no_ray():
    rng, units, case = np.random.default_rng(0), np.array([1e-9, 1, 1e7]), grids.random_case(0, odd=False)
    keys, v = (
        pd.DataFrame(rng.standard_normal((len(case["bus"]), 3)), columns=list("abc")),
        rng.standard_normal((50, 3)),
    )
    even, uneven = (distmem.build(Grid(case, coordinates=each, scale=30)) for each in (keys, keys * units))
    expected = even.shoot(np.zeros(3), v)
    assert (expected.status == RayStatus.HIT).all()
    np.testing.assert_allclose(uneven.shoot(np.zeros(3), v / units).t, expected.t, rtol=1e-9)
