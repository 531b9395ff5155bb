"""The checker alone: it accepts each kind of certificate, and refuses each when it is slightly wrong."""

import numpy as np
import pytest

from distmem.geometry import checker
from distmem.geometry.arrays import ArrayPolytope
from distmem.geometry.checker import CLEAR, IN_DOUBT, NEEDED, TOUCHES, Checker, Weights
from distmem.geometry.row_set import RowSet

pytestmark = pytest.mark.filterwarnings("error")
TRIANGLE = [[-1, 0], [0, -1], [1, 2]], [0, 0, 4]
SLIGHT = 1e-8


def rows_of(A, b, equalities=()):
    return RowSet(np.arange(len(b)), np.array(A, float), np.array(b, float), np.isin(np.arange(len(b)), equalities))


def weights_on(weights):
    """One claim's weights, from a dict of row numbers to values."""
    return Weights(np.array([list(weights)]), np.array([list(weights.values())], float))


@pytest.fixture(params=["held", "behind the oracle"])
def make(request):
    """Makes a checker that either holds all the rows, or must ask the oracle for the inequalities."""

    def make(*source):
        rows = rows_of(*source)
        complete = request.param == "held"
        return Checker(ArrayPolytope(rows), rows if complete else rows.take(rows.equal), complete)

    return make


@pytest.mark.parametrize("units", [[1, 1], [2.0**-40, 2.0**50]])
@pytest.mark.parametrize(
    ("point", "weights", "value"),
    [
        ([4, 0], {2: 1, 1: 1}, 4),
        ([4 * (1 + 1e-11), 0], {2: 1, 1: 1}, np.nan),  # outside
        ([4, -1e-30], {2: 1, 1: 1}, np.nan),  # outside a row whose terms are as small
        ([4 * (1 - SLIGHT), 0], {2: 1, 1: 1}, np.nan),  # short of the bound
        ([4 * (1 - SLIGHT), 0], {2: 1 - SLIGHT, 1: 1 - 2 * SLIGHT}, np.nan),  # the weights leave some of c
        ([4, 0], {2: 1 + SLIGHT, 1: 1 + 2 * SLIGHT, 0: SLIGHT}, np.nan),  # a true bound, but loose
        ([0, 2], {2: 0.5, 0: -0.5}, np.nan),  # a negative weight
        ([4, 0], {2: 1, 7: 1}, np.nan),  # no such row
        ([np.nan, 0], {2: 1, 1: 1}, np.nan),
        ([4, 0], {2: 1, 1: np.nan}, np.nan),
    ],
)
def test_a_maximum(make, units, point, weights, value):
    check = make(TRIANGLE[0] / np.array(units), TRIANGLE[1])
    with np.errstate(invalid="ignore"):
        found = check.maxima(np.array([[1, 1]]) / units, np.array([point], float) * units, weights_on(weights))
    np.testing.assert_array_equal(found, [value])


@pytest.mark.parametrize(("end", "value"), [(1, 1), (1e9, np.nan), (np.inf, np.nan)])
def test_noise_costs_what_x_can_make_of_it(end, value):
    rows = rows_of([[1, -1e-16], [0, -1], [0, 1]], [1, 0, end])
    rows = rows.take(np.isfinite(rows.b))
    found = Checker(ArrayPolytope(rows), rows, True).maxima(np.eye(1, 2), np.eye(1, 2), weights_on({0: 1}))
    np.testing.assert_array_equal(found, [value])


def test_an_equality_takes_either_sign_and_binds_both_ways(make):
    check = make(*TRIANGLE, [2])
    c = np.array([[-1.0, -1]])
    assert check.maxima(c, np.array([[0.0, 2]]), weights_on({2: -0.5, 0: 0.5})) == -2
    assert not check.holds(np.array([[0, 2 - 1e-10]]))


@pytest.mark.parametrize(
    ("c", "ray", "proved"),
    [
        ([1, 0, 0], [1, 1, 0], True),
        ([1, 0, 0], [1 + 1e-11, 1, 0], False),
        ([1, 0, 1], [1, 1, 1e-30], False),  # a row blocks it, however late
        ([1, -1, 0], [1 + 1e-13, 1, 0], False),  # it gains only what a row is forgiven
        ([-1, 0, 0], [1, 1, 0], False),
    ],
)
def test_a_ray(make, c, ray, proved):
    assert make([[1, -1, 0], [0, 0, 1]], [1, 6000]).unbounded(np.array([c], float), np.array([ray], float)) == proved


@pytest.mark.parametrize(
    ("b", "weights", "proved"),
    [
        (-1.001, {0: 1, 1: 1}, True),
        (-1 - 1e-15, {0: 1, 1: 1}, False),  # a gap that is rounding
        (-1.001, {0: 1, 1: 1 + 1e-12}, False),
        (0, {0: -1, 1: -1}, False),
    ],
)
def test_a_conflict(make, b, weights, proved):
    check = make([[1, 1], [-1, -1]], [1, b])
    assert check.empty(np.eye(1, 2), weights_on(weights)) == proved
    assert not check.empty(np.eye(1, 2), weights_on(weights), without=1)


@pytest.mark.parametrize(
    ("b", "weights", "proved"), [(-1, [1, 1], True), (-1 + 1e-10, [1, 1], False), (-1, [1, 1 + 1e-12], False)]
)
def test_hidden_equalities(make, b, weights, proved):
    assert make([[1, 1], [-1, -1]], [1, b]).tight(np.array([1.0, 0]), weights_on(dict(enumerate(weights)))) == proved


@pytest.mark.parametrize("inner", [[1, 1], [5e8, 5e8]])
@pytest.mark.parametrize(
    ("b", "point", "weights", "verdict"),
    [
        (0.01, [0, 0], {0: 1, 1: 1}, CLEAR),
        (0, [0, 0], {0: 1, 1: 1}, TOUCHES),
        (-1e-9, [0, 0], {0: 1, 1: 1}, NEEDED),
        (-1e-9, [-1e-20, 0], {0: 1, 1: 1}, IN_DOUBT),  # the point violates another row too
        (0, [1, 1], {0: 1, 1: 1 + SLIGHT}, IN_DOUBT),
        (-0.01, [1, 1], {2: 1}, IN_DOUBT),  # by itself
    ],
)
def test_a_row_that_is_to_go(make, inner, b, point, weights, verdict):
    source = [[-1, 0], [0, -1], [-1, -1], [1, 0], [0, 1]], [0, 0, b, 1e9, 1e9]
    row = rows_of(*source).take([2])
    inner = np.array(inner, float)
    assert make(*source).implied(row, inner, np.array([point], float), weights_on(weights), without=2) == verdict


def test_a_bound_does_not_vouch_for_itself():
    rows = rows_of([[1], [-1]], [1, 1])
    check = Checker(ArrayPolytope(rows), rows, True)
    assert check.implied(rows.take([0]), np.zeros(1), None, weights_on({1: 0}), without=0) == IN_DOUBT


@pytest.mark.parametrize(
    ("point", "weights", "proved"),
    [
        ([2, 1], {2: 1}, True),
        ([2 + 2 * SLIGHT, 1 - SLIGHT], {2: 1}, False),  # along the row
        ([2 - SLIGHT, 1 - 2 * SLIGHT], {2: 1 + SLIGHT}, False),  # too deep
        ([2 + 1e-11, 1 + 2e-11], {2: 1 - 1e-11}, False),  # outside
        ([4, 0], {2: -1, 1: -5}, False),
    ],
)
def test_a_projection(make, point, weights, proved):
    assert make(*TRIANGLE).nearest(np.array([[3.0, 3]]), np.array([point], float), weights_on(weights), ()) == proved


def test_bounds_on_x_hold_and_need_rows_that_cancel():
    triangle = rows_of(*TRIANGLE)
    for weights in ([1, 2, 1], [1, 2, 1 + 1e-3]):
        found = checker.enclosure(triangle, np.array(weights, float))
        assert (found >= [4, 2]).all() and (found < 100).all()
    assert checker.enclosure(triangle, np.array([-1.0, -2, -1])) is None
    wedge = rows_of([[-1, 1], [1, -1 - 1e-9], [0, -1]], [1, 1, 0])
    strip = rows_of([[1, 3], [-1, -3]], [1, 1])
    assert checker.enclosure(wedge, np.array([1, 1, 1e-12])) is None
    assert checker.enclosure(strip, np.ones(2)) is None


@pytest.mark.parametrize(
    ("third", "independent", "axis", "proved"),
    [
        ([1, 0, -1], [0, 1], [1, 1, 1], True),
        ([1, 0, -1], [0, 1], [1 + SLIGHT, 1, 1], False),
        ([1, 0, -1 - SLIGHT], [0, 1], [1, 1, 1], False),  # a row that says something new
        ([1, 0, -1], [0, 1], [0, 0, 0], False),
        ([1, -1, 0], [0, 2], [1, 1, 1], False),  # rows that say the same
    ],
)
def test_a_flat(third, independent, axis, proved):
    rows = rows_of([[1, -1, 0], [0, 1, -1], third], [0, 0, 0])
    inverse = np.array([[1.0, 1], [0, 1]])
    assert checker.spans(rows, np.array(independent), np.arange(2), inverse, np.array([axis], float).T) == proved


@pytest.mark.parametrize(
    ("weights", "value"), [({3: 1}, 1), ({3: 1 - 1e-12}, 1), ({3: 0.5}, np.nan), ({1: -1}, np.nan)]
)
def test_rough_weights_on_an_axis_tighten_its_bound(weights, value):
    rows = rows_of([[-1, 0], [0, -1], [1, 1e-13], [1e-13, 1]], [1, 1, 1, 1])
    check = Checker(ArrayPolytope(rows), rows, True, np.array([[-1e8, -1e8], [1e8, 1e8]]))
    claim = np.array([[1.0, 2e-13]]), np.array([[1.0, 0]]), weights_on({2: 1})
    assert np.isnan(check.maxima(*claim))
    check.tighten(np.array([3]), weights_on(weights))
    np.testing.assert_array_equal(check.maxima(*claim), [value])
