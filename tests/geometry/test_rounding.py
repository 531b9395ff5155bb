"""The first ellipsoid, where the rows that it starts from are too few to show the polytope's shape."""

from dataclasses import replace

import numpy as np
import pytest

import distmem
from distmem.geometry.location import Location
from distmem.geometry.lp.maximize import Maximizer
from distmem.geometry.sampling import ellipsoid, rounding
from tests import brute


def wide():
    return brute.random_polytope(2500, 200)


def prism():
    """A few rows among many close the last ten coordinates."""
    A, b = brute.random_polytope(20_000, 20)
    ends = np.vstack([np.eye(30)[20:], -np.eye(30)[20:]])
    return np.vstack([np.pad(A, [(0, 0), (0, 10)]), ends]), np.append(b, np.full(20, 1e6))


def cone():
    """One far row closes it, and no ray at random meets that."""
    rng = np.random.default_rng(0)
    sides = rng.standard_normal((20_000, 29))
    sides = np.column_stack([sides / np.linalg.norm(sides, axis=1, keepdims=True), np.full(20_000, -1e-3)])
    turn = np.linalg.qr(rng.standard_normal((30, 30)))[0]
    return np.vstack([sides, np.eye(30)[-1]]) @ turn, np.append(np.ones(20_000), 1e9)


def oracles(A, b):
    return distmem.build((A, b), center=np.zeros(A.shape[1]))._opened.oracles()


@pytest.fixture
def LPs(monkeypatch):
    """The size of each batch that is solved."""
    sizes = []
    solve = Maximizer.solve

    def counted(self, objectives, *rest):
        sizes.append(len(objectives))
        return solve(self, objectives, *rest)

    monkeypatch.setattr(Maximizer, "solve", counted)
    return sizes


@pytest.mark.parametrize(
    ("make", "failing", "solved"),
    [
        (wide, (), []),
        (prism, (), []),
        (cone, (), []),
        (cone, ("rows_along_axes",), [1]),
        (cone, ("rows_along_axes", "rows_opposite"), [60]),
    ],
)
def test_open_rows_are_closed_by_the_cheapest_means(monkeypatch, LPs, make, failing, solved):
    for name in failing:
        monkeypatch.setattr(ellipsoid, name, lambda *_: np.array([-1]))
    A, b = make()
    polytope = oracles(A, b)
    LPs.clear()
    chart = rounding.inscribed(Location.from_json(polytope.form.header.location), polytope)
    assert LPs == solved
    nearest = ((b - A @ chart.origin) / np.linalg.norm(A @ chart.axes, axis=1)).min()
    axes = np.vstack([chart.axes.T, -chart.axes.T])
    assert nearest > 0
    reach = brute.shoot(A, b, np.tile(chart.origin, (len(axes), 1)), axes)
    assert reach.min() > 0.7
    assert reach.max() < 2 * A.shape[1]


def test_no_ray_starts_from_a_centre_that_is_outside(monkeypatch):
    A, b = brute.random_polytope(30_000, 300)
    polytope = oracles(A, b)
    few = polytope.rows(np.arange(900))  # so that the first ellipsoid is a poor guess
    polytope.form.solver_setup.outline = replace(polytope.outline, rows=few.take(np.s_[:1]), sample=few)

    centres = []
    origins = []
    fit = ellipsoid.chart_within
    shoot = polytope.shoot

    def watched_fit(*arguments):
        chart = fit(*arguments)
        centres.append(chart.origin)
        return chart

    def watched_shoot(x, *rest):
        origins.append(x[0])
        return shoot(x, *rest)

    monkeypatch.setattr(ellipsoid, "chart_within", watched_fit)
    polytope.shoot = watched_shoot
    rounding.inscribed(Location.from_json(polytope.form.header.location), polytope)
    assert brute.contains(A, b, np.array(centres))[[0, -1]].tolist() == [False, True]
    assert brute.contains(A, b, np.array(origins)).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_way_out_is_named_without_the_whole_box(LPs, sign):
    A, b = brute.random_polytope(3000, 40)
    A[:, 17] = sign * np.abs(A[:, 17])
    A[::2, 17] = 0
    with pytest.raises(ValueError, match="unbounded along coordinate 17,"):
        distmem.build((A, b)).sample(5)
    assert max(LPs) <= 3
