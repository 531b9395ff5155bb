"""Every query with a proof, on sparse, degenerate, unbounded, flat, empty and badly scaled polytopes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distmem
from distmem import OptimumStatus
from tests import brute, rational
from tests.geometry.hostile import ROUTES, Trial, is_needless, taking

pytestmark = pytest.mark.filterwarnings("error")


def check_maxima(index, exact, A, b, units, rng):
    d = len(units)
    C = np.vstack([rng.integers(-3, 4, (3, d)), exact.A[:2], np.zeros(d)])
    best, expected = index.maximize(C / units), np.array([exact.maximum(c) for c in C], float)
    np.testing.assert_array_equal(
        best.status, np.where(expected < np.inf, OptimumStatus.OPTIMAL, OptimumStatus.UNBOUNDED)
    )
    for k in np.flatnonzero(expected < np.inf):
        brute.assert_proved(
            A, b, np.flatnonzero(exact.equal), C[k] / units, *(field[k] for field in vars(best).values())
        )
        terms = np.abs(best.weights[k]) @ np.abs(np.append(b, 0)[best.facets[k]])
        assert best.value[k] == pytest.approx(expected[k], abs=1e-9 * terms + 1e-12)


def exact_box(exact, axes):
    return np.array([[-exact.maximum(-axis) for axis in axes], [exact.maximum(axis) for axis in axes]], float)


def check_box(index, exact, units, rounded=None):
    """Rescaling rounds the rows, which tilts a face that is 2^30 long. So a side may be that of the `rounded` rows."""
    expected, found = exact_box(exact, np.eye(len(units))), np.array(index.bounding_box()) / units
    if rounded is not None:
        expected = np.clip(found, *np.sort([expected, exact_box(rounded, np.diag(1 / units))], axis=0))
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
    assert index.info()["unbounded"] == np.isinf(expected).any()


def check_projections(index, exact, units, rng):
    targets = rng.integers(-30, 30, (2, len(units))) * units
    nearest, distance = index.project(targets)
    assert index.contains(nearest).all()
    np.testing.assert_allclose(distance, np.linalg.norm(targets - nearest, axis=1), rtol=1e-12)
    for target, found in zip(targets[distance > 0], nearest[distance > 0], strict=True):
        expected = exact.nearest(target / units, units) * units
        assert np.linalg.norm(found - expected) <= 1e-9 * (np.linalg.norm(target) + np.linalg.norm(expected))


def check_all(kind, seed, digits, most_dims=5, center="auto"):
    rng = np.random.default_rng([seed, rational.KINDS.index(kind)])
    exact = rational.awkward(kind, rng, most_dims)
    A, b, units = rational.in_other_units(exact, rng, digits)
    index = distmem.build((A, b), equalities=np.flatnonzero(exact.equal), center=center)
    assert index.info()["empty"] == exact.is_empty()
    if exact.is_empty():
        assert index.maximize(units).status == OptimumStatus.EMPTY
        conflict = exact.take(index.reduce().rows)
        assert conflict.is_empty()
        assert not any(conflict.take(np.arange(len(conflict.b)) != k).is_empty() for k in range(len(conflict.b)))
        return
    assert index.info()["dimension"] == exact.dimension()
    assert index.contains(index.center)
    check_maxima(index, exact, A, b, units, rng)
    check_box(index, exact, units, type(exact)(A, b, exact.equal) if kind == "wide" else None)
    np.testing.assert_array_equal(index.reduce().rows, exact.needed())
    check_projections(index, exact, units, rng)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", rational.KINDS)
@settings(max_examples=2)
@given(st.integers(0, 10_000))
def test_answers_equal_the_exact_ones_in_any_units(kind, route, seed):
    with taking(route):
        check_all(kind, seed, (8, 2, 0)[seed % 3], 4, "chebyshev" if seed % 4 == 3 else "auto")


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("trait", rational.TRAITS)
@pytest.mark.parametrize("kind", rational.KINDS)
def test_hostile_polytopes_get_no_wrong_answer(trait, route, kind):
    with taking(route):
        counts = Trial(kind, trait, list(ROUTES).index(route)).run()
    assert counts.total() and counts["verdicts unproved"] <= (trait == "noise")
    assert counts["sides unproved"] <= (2 if trait in ("noise", "entries") else 0)


@pytest.mark.parametrize(
    "case",
    [
        "degenerate, noise, oracle, 5",  # weights of 1e17, whose rounding hid a cut
        "hidden, noise, dense, 21",
        "cone, repeats, dense, 6",
        "hidden, repeats, dense, 6",
        "cone, offset, dense, 15",
        "degenerate, entries, dense, 72",  # a small weight was taken for noise
        "degenerate, entries, oracle, 65",
        "hidden, entries, oracle, 47",
        "lines, huge bounds, oracle, 53",  # a far point seemed to show a row needed
        "degenerate, huge bounds, oracle, 50",
        "sparse, repeats, highs, 37",  # a conflict between two printings of one plane
        "thin, repeats, highs, 139",
        "flat, repeats, highs, 205",  # each of two printings seemed to show the other needed
        "flat, entries, highs, 1",  # HiGHS refuses a row
        "lines, huge bounds, highs, 1031",  # a point at a huge bound seemed to reach a small one
        "hidden, repeats, dense, 1050",  # parallel planes seemed to meet at 1e16
        "lines, huge bounds, faces, 2079",  # a centre at 1e13 excused a point whose rounding swallowed every b
    ],
)
def test_polytopes_that_a_long_run_found(case):
    kind, trait, route, seed = case.split(", ")
    with taking(route):
        assert not [name for name in +Trial(kind, trait, int(seed)).run() if is_needless(name)]


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("kind", "trait", "seed"), [("thin", "repeats", 1082), ("flat", "noise", 1064)])
def test_a_point_that_only_rounding_lets_in_proves_nothing(kind, trait, seed, route):
    with taking(route):
        assert Trial(kind, trait, seed).run().total()


def test_huge_weights_on_hidden_equalities_prove_no_projection():
    with taking("oracle"):
        assert Trial("cone", "noise", 134).run()["verdicts that noise decides unproved"] == 1


@pytest.mark.parametrize(
    ("kind", "route", "seed"), [("wide", "highs", 218), ("wide", "dense", 218), ("flat", "oracle", 305)]
)
def test_a_far_centre_adds_no_rounding(kind, route, seed):
    with taking(route):
        check_all(kind, seed, 8)


@pytest.mark.parametrize("seed", [9999, 126, 327])
def test_a_side_is_not_read_off_the_low_end_of_a_tilted_face(seed):
    with taking("oracle"):
        check_all("wide", seed, 8, 4, "chebyshev")


@pytest.mark.parametrize(
    "case",
    """flat-dense-15 flat-highs-25 hidden-oracle-2 lines-oracle-8 sparse-oracle-2 empty-oracle-170 empty-dense-339
    flat-dense-306 flat-dense-327 hidden-oracle-308 hidden-oracle-365 lines-highs-424 empty-dense-471 thin-oracle-503
    flat-dense-531 flat-highs-604 thin-oracle-632 thin-highs-664 degenerate-oracle-704 flat-oracle-707
    thin-highs-943 flat-sparse-2022""".split(),  # noqa: SIM905
)
def test_no_proof_both_uses_noise_and_forgives_it(case):
    """Each of these is unbounded or flat as meant, and closed far away by its noise."""
    kind, route, seed = case.split("-")
    with taking(route):
        assert Trial(kind, "noise", int(seed)).run().total()
