"""LPs that HiGHS's own answer does not prove, and polytopes whose noise would decide them."""

import warnings

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import distmem
from distmem import OptimumStatus
from distmem.forms.rows import box
from distmem.geometry.lp import dense_lp
from tests import brute

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def only_highs(monkeypatch):
    """Leave the dense solvers no budget, so that they cannot make up for HiGHS."""
    monkeypatch.setattr(dense_lp, "WORK_AFTER_HIGHS", 0)


def network(rng, n_nodes, n_arcs):
    """The balances of some nodes, with a chain through all and further arcs at random. The first arc feeds it."""
    tails = np.append(np.arange(-1, n_nodes), rng.integers(0, n_nodes, n_arcs - n_nodes - 1))
    heads = np.append(np.arange(n_nodes + 1), rng.integers(0, n_nodes, n_arcs - n_nodes - 1))
    S = np.zeros((n_nodes + 2, n_arcs))
    S[tails, np.arange(n_arcs)] -= 1
    S[heads, np.arange(n_arcs)] += 1
    return S[:n_nodes]


def with_enzymes(seed):
    """Fluxes with no upper bound. Some need an enzyme, at a rate within five orders of magnitude, from one pool."""
    rng = np.random.default_rng(seed)
    S = network(rng, 50, 130)
    used = np.flatnonzero(rng.random(130) < 0.5)
    k = len(used)
    needs = sparse.csr_array((-(10 ** rng.uniform(-7.5, -2.5, k)), (np.arange(k), used)), (k, 130))
    balances = sparse.block_array([[sparse.csr_array(S), None], [needs, sparse.eye_array(k)]])
    pool = sparse.csr_array(np.append(np.zeros(130), rng.uniform(20, 200, k))[None])
    A = sparse.vstack([balances, pool, -sparse.eye_array(130 + k)], "csr")
    n_equal = balances.shape[0]
    b = np.zeros(A.shape[0])
    b[n_equal] = 0.1  # the size of the pool
    return A, b, n_equal


@pytest.mark.parametrize("seed", range(2))
def test_an_enzyme_model_has_every_side(seed, only_highs):
    A, b, n_equal = with_enzymes(seed)
    lower, upper = distmem.build((A, b), equalities=range(n_equal)).bounding_box()
    assert not lower.any() and not np.isnan(upper).any() and 0 < np.isinf(upper).sum() < 130
    for j in range(0, len(upper), 9):
        peer = linprog(-np.eye(1, len(upper), j)[0], A[[n_equal]], [0.1], A[:n_equal], b[:n_equal])
        assert upper[j] == (pytest.approx(-peer.fun, rel=1e-6) if peer.status == 0 else np.inf)


@pytest.mark.parametrize("row", ["x0 <= 0", "x0 + x7 + x9 <= 0.5"], ids=["crossing bounds", "a longer conflict"])
def test_a_conflict_among_sparse_rows_is_proved(row, only_highs):
    S = sparse.csr_array(network(np.random.default_rng(0), 50, 150))
    A = sparse.vstack([S, -sparse.eye_array(150)], "csr")
    index = distmem.build((A, -np.eye(1, 200, 50)[0]), equalities=range(50)).edit(add=row)
    assert index.info()["form"] == "sparse" and index.maximize(np.ones(150)).status == OptimumStatus.EMPTY


def test_a_gain_below_highss_tolerance_counts(only_highs):
    """Each x is at most its own y, and each y is worth a little more than the x that it costs."""
    eye = sparse.eye_array(100)
    A = sparse.block_array([[eye, -eye], [-eye, None], [None, -eye], [np.ones((1, 100)), None]], format="csr")
    gains = 1 + 1e-12 * np.arange(100)
    best = distmem.build((A, np.eye(1, 301, 300)[0])).maximize(np.append(1 + gains, -np.ones(100)))
    assert best.value == pytest.approx(gains[-1], abs=1e-14) and best.point[99] == 1


@pytest.mark.parametrize("costs", ["1000000 x + 0.000001 y", "x + 1e-15 y"])
def test_a_small_cost_counts_among_the_best_points(tmp_path, costs):
    rows = "Subject To\n x + z <= 1\n y - z <= 1\nBounds\n x <= 5\n y <= 5\n z <= 5\nEnd\n"
    (tmp_path / "m.lp").write_text(f"Maximize\n gain: {costs}\n{rows}")
    np.testing.assert_allclose(distmem.build(tmp_path / "m.lp").bounding_box(["y"], fraction=1), 1)


def test_a_fraction_is_of_the_objective_with_its_constant(tmp_path):
    (tmp_path / "m.lp").write_text("Maximize\n gain: x + 100\nSubject To\n x + y <= 10\nEnd\n")
    np.testing.assert_allclose(distmem.build(tmp_path / "m.lp").bounding_box(["x"], fraction=0.95), [[4.5], [10]])


def test_sides_that_cross_by_more_than_rounding_are_not_averaged():
    found = box.as_box(np.array([-1 - 2e-16, -1.001, 0, 1, 1, 5]))
    np.testing.assert_allclose(found, [[1, np.nan, 0], [1, np.nan, 5]])


@pytest.mark.parametrize(
    ("A", "b"),
    [
        ([[np.cos(k * np.pi / 2), np.sin(k * np.pi / 2)] for k in range(4)], [0, 1, 0, 1]),
        ([[1, 0], [0, 1], [-1, 1e-16], [0, -1]], [0, 1, 0, 1]),
        ([[1, 1e-16], [-1, 0], [1, -1]], [1, 0, 2]),
        ([[1, 0], [0, 1], [-1, 0], [0, -1]], [-1e-17, 1, 0, 1]),
    ],
    ids=["a turned segment", "one entry narrows it", "noise closes it", "noise in b empties it"],
)
def test_no_maximum_lies_below_a_point_inside(A, b):
    index = distmem.build((A, b))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        assert index.contains([0, 0.9]) and index.maximize([0, 1]).status == OptimumStatus.UNPROVED
    assert ["looks like noise" in str(warning.message) for warning in said] == [True]


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_an_extreme_unit_is_no_noise(unit):
    A, b = brute.cube(2)
    index = distmem.build((np.vstack([A, [1, 1]]) / [unit, 1], np.append(b, 1.5)))
    assert index.maximize([1 / unit, 1]).value == pytest.approx(1.5) and len(index.vertices()) == 5
