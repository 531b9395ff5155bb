"""Small members are answered together, from their vertices. Those for which that proves nothing are asked alone."""

import itertools
import warnings

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.spatial import ConvexHull

import distmem
from distmem.forms.family.small import simple_members
from distmem.geometry.checker import Stack, prove_vertices
from distmem.geometry.vertices.cutting import Budget, cut_each
from tests import brute


def family_of(members):
    A, b, equal = map(np.concatenate, zip(*members, strict=True))
    keys = np.repeat(np.arange(len(members)), [len(b) for _, b, _ in members])
    return distmem.build_family((A, b), keys=keys, equalities=np.flatnonzero(equal))


def n_simple(family):
    return sum(len(simple_members(family._opened.form.part(number))) for number in range(family.n_shards))


def by_every_basis(A, b, equal):
    """The vertices in lexicographic order, and the rows that some vertex lies on."""
    choices = itertools.combinations(np.flatnonzero(~equal), A.shape[1] - equal.sum())
    bases = np.array([[*choice, *np.flatnonzero(equal)] for choice in choices])
    bases = bases[np.abs(np.linalg.det(A[bases])) > 1e-9]
    points = np.linalg.solve(A[bases], b[bases][..., None])[..., 0]
    inside = (points @ A.T <= b + 1e-9).all(axis=1)
    return points[inside], np.unique(bases[inside])


@pytest.mark.parametrize(("d", "n_equalities"), [(1, 0), (2, 0), (3, 0), (4, 0), (4, 1), (6, 3)])
def test_small_members_equal_brute_force_in_any_units(d, n_equalities):
    rng = np.random.default_rng(d)
    members = []
    for n in rng.integers(1, 9, 20):
        A = np.vstack([rng.normal(size=(n_equalities + n, d)), np.eye(d), -np.eye(d)])
        equal = np.arange(len(A)) < n_equalities
        members.append((A, rng.uniform(0.5, 2, len(A)) * ~equal + A @ rng.normal(size=d), equal))
    units = 10.0 ** rng.integers(-4, 5, d) if not n_equalities else np.ones(d)
    repeated = [(np.vstack([A, A[-3:]]) / units, np.append(b, b[-3:]), np.append(e, e[-3:])) for A, b, e in members]
    family = family_of(repeated)
    assert n_simple(family) == 20

    lower, upper = family.bounding_box()
    volumes, listed, reduced = family.volume(), family.vertices(), family.reduce()
    for key, (A, b, equal) in enumerate(members):
        points, needed = by_every_basis(A, b, equal)
        np.testing.assert_array_equal(reduced[key].rows, family[key].rows[needed])
        np.testing.assert_allclose([lower[key], upper[key]] / units, [points.min(0), points.max(0)], atol=1e-10)
        way = rng.normal(size=d)
        np.testing.assert_allclose(np.sort(listed[key] / units @ way), np.sort(points @ way), atol=1e-10)
        np.testing.assert_array_equal(listed[key], np.unique(listed[key], axis=0))
        assert family.contains(listed[key], key).all()
        within = points @ null_space(A[equal]) if n_equalities else points
        size = ConvexHull(within).volume if d > 1 else np.ptp(points)
        np.testing.assert_allclose(volumes.value[key], size * units.prod(), rtol=1e-9)
    assert (volumes.dimension == d - n_equalities).all() and not volumes.error.any()


def test_members_that_are_not_clearly_simple_answer_as_their_own_indexes():
    A, b = brute.cube(3)
    tilted = A[:-1].copy()
    tilted[:, 2] += [1e-17, 1e-17, 0, -1e-17, -1e-17]
    awkward = [
        (np.vstack([A, [1, 1, 1]]), np.append(b, 3)),  # a row that touches a vertex
        (np.vstack([A, [1, 1, 1]]), np.append(b, 3 - 1e-12)),
        (np.vstack([A, 3 * A[:1]]), np.append(b, 3 * b[0])),
        (np.array(list(itertools.product([-1.0, 1], repeat=3))), np.ones(8)),
        (A[:-1], b[:-1]),
        (tilted, b[:-1]),  # only noise closes it
        (A[[0, 1, 3, 4, 0]], np.arange(1.0, 6)),  # it holds whole lines
        (A, b + A @ np.full(3, 1e9)),
    ]
    family = family_of([(A, b, np.zeros(len(b), bool)) for A, b in awkward])
    assert n_simple(family) == 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        boxes, reduced = np.stack(family.bounding_box(), axis=1), family.reduce()
        for key in family:
            np.testing.assert_array_equal(boxes[key], family[key].bounding_box())
            np.testing.assert_array_equal(reduced[key].rows, family[key].reduce().rows)


def test_a_slack_has_its_sides_in_the_box_of_small_members():
    rng = np.random.default_rng(0)
    A = np.tile(np.vstack([np.eye(3), rng.normal(size=(5, 3))]), (4, 1))
    source = {"source": (A, rng.uniform(1, 2, 32)), "keys": np.arange(32) // 8}
    family = distmem.build_family(**source, read=distmem.ReadOptions(slack="x2"))
    assert n_simple(family) == 4
    lower, upper = family.bounding_box(["slack", "x0"])
    for key in family:
        np.testing.assert_allclose([lower[key], upper[key]], family[key].bounding_box(["slack", "x0"]), rtol=1e-12)


def test_the_checker_takes_only_a_whole_list_of_true_vertices():
    A, b = brute.cube(3)
    corners = np.array(list(itertools.product([-1.0, 1], repeat=3)))
    lists = [
        corners,
        corners[1:],
        corners[:4],
        corners[[0, 0]],
        np.vstack([corners, corners[:1]]),
        np.vstack([corners, np.zeros(3)]),
        corners * (1 + 1e-11),
        np.vstack([corners[1:], np.full(3, np.nan)]),
        corners,  # the last row cuts one off
        corners[::-1],
    ]
    sides = np.array([np.append(b, 2.5 if k == 8 else 4) for k in range(len(lists))])
    stack = Stack(np.tile(np.vstack([A, np.ones(3)]), (len(lists), 1, 1)), sides, 0)
    with np.errstate(all="ignore"):
        proved = prove_vertices(stack, np.vstack(lists), np.repeat(np.arange(len(lists)), list(map(len, lists))))
    np.testing.assert_array_equal(proved.owners, np.repeat([0, 9], 8))


def test_a_member_whose_first_rows_cut_again_is_given_up():
    """Noise makes them cut, so that the rows which have cut are more than the rows."""
    A = np.array([[[1e-16, 2, 2], [2, -1e-16, -1], [2, -1e-16, 1e-16], [1e-16, 2, -1]]])
    b = np.array([[3.0, 0, 3, 0]])
    family = family_of([(A[0], b[0], np.zeros(4, bool))])
    points, _ = cut_each(Stack(A, b, 0), family[0].center[None], Budget(100, 10**6))
    assert not len(points)
    assert family.volume().value[0] == np.inf
