"""Dense rows in dozens of dimensions, where an optimum rests on a few rows, and a whole face shares it."""

from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
from scipy.optimize import linprog

import distmem
from distmem.geometry.flat import Flat
from distmem.geometry.lp.dense_lp import DenseSolver
from distmem.geometry.reduction import sift
from distmem.geometry.row_set import RowSet
from distmem.geometry.scaling import fit_units
from tests import brute

pytestmark = pytest.mark.filterwarnings("error")


def feeder(d, noise):
    """Flow k is the sum of the first k coordinates, and is limited alone and with a share of each other flow.

    Also the rows that are needed: the limits on single flows leave room for every share but the neighbour's.
    """
    rng = np.random.default_rng(d)
    flows = np.tril(np.ones((d, d)))
    first, second = np.nonzero(1 - np.eye(d))
    shares = rng.uniform(0.01, 0.4, len(first))
    A = np.vstack([flows, flows[first] + shares[:, None] * flows[second]])
    b = np.append(np.ones(d), 1 + shares * np.where(second == first + 1, 0.5, rng.choice([1, 1.001, 2], len(first))))
    needed = np.append(np.arange(d), d + np.flatnonzero(second == first + 1))
    A = np.vstack([A, -A])
    return A + noise * rng.standard_normal(A.shape), np.tile(b, 2), np.append(needed, len(b) + needed)


@pytest.mark.parametrize("noise", [0, 3e-15])
def test_the_box_and_the_rows_that_are_needed(noise, monkeypatch):
    monkeypatch.delattr(DenseSolver, "_solve_tilted")  # so that the box fails if it takes the long way
    A, b, needed = feeder(40, noise)
    index = distmem.build((A, b))
    reach = np.append(1, np.full(39, 2))
    np.testing.assert_allclose(index.bounding_box(), [-reach, reach], rtol=1e-9)
    monkeypatch.undo()
    np.testing.assert_array_equal(index.reduce().rows, needed)


def test_axes_whose_optima_are_vertices():
    A, b = brute.random_polytope(3000, 26)
    expected = [-linprog(-axis, A, b, bounds=(None, None)).fun for axis in np.eye(26)[:2]]
    np.testing.assert_allclose(distmem.build((A, b)).maximize(np.eye(26)[:2]).value, expected, rtol=1e-8)


def test_axes_that_are_unbounded_or_reach_very_far():
    A, b = brute.cube(20)
    b = np.where(A[:, 1] > 0, 1e15, b)
    lower, upper = distmem.build((A[A[:, 0] <= 0], b[A[:, 0] <= 0])).bounding_box()
    np.testing.assert_array_equal([lower, upper], [[-1] * 20, [np.inf, 1e15] + [1] * 18])


def test_noise_beside_a_columns_only_entry_does_not_set_its_unit():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((1000, 60)) * (np.arange(60) > 0)
    A[:2] = 1e-16 * rng.standard_normal((2, 60))
    A[:2, 0] = 1, -1
    units = fit_units(RowSet(np.arange(1000), A, np.ones(1000), np.zeros(1000, bool)))
    assert units.max() <= 16 * units.min()


def test_the_rows_that_block_a_ray_come_in_the_order_that_it_meets_them():
    A, b = brute.random_polytope(5000, 30)
    index = distmem.build((A, b), shards=2)
    ways = np.random.default_rng(1).standard_normal((3, 30))
    met = index._opened.oracles().violated(ways, 0 * ways, 20, rays=True)
    np.testing.assert_array_equal(met, np.argsort(-ways @ A.T / (b - A @ index.center))[:, :20])


def test_threads_can_share_a_flat():
    rng = np.random.default_rng(0)
    rows = RowSet(np.arange(200), rng.standard_normal((200, 220)), np.ones(200), np.ones(200, bool))
    flat = Flat(rows, np.ones(220))
    points = rng.standard_normal((200, 3, 220))
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(flat.project, points)), list(map(flat.project, points)))


def test_rows_that_rest_on_large_faces_are_sifted_at_vertices():
    """Each needed row touches the unit ball. Each other row is a mix of many of them, or is a needed row again."""
    rng = np.random.default_rng(0)
    needed = rng.standard_normal((90, 33))
    needed /= np.linalg.norm(needed, axis=1, keepdims=True)
    mixes = np.array([rng.dirichlet(np.ones(30)) @ needed[rng.choice(90, 30, replace=False)] for _ in range(2200)])
    A = np.vstack([needed, mixes, 3 * needed])
    b = np.concatenate([np.ones(90), rng.choice([1, 1.001], 2200), np.full(90, 3)])
    with mock.patch.object(sift, "QuickBounds", wraps=sift.QuickBounds) as at_vertices:
        np.testing.assert_array_equal(distmem.build((A, b)).reduce().rows, np.arange(90))
    assert at_vertices.called
