"""The polytopes with known answers that distmem can make."""

import numpy as np
import pytest

from distmem._errors import InputError
from distmem.formats.polytopes.generators import KINDS, count, rows
from distmem.formats.sources import MAX_DIMS, MAX_ROWS


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n_dims", [1, 4, 5])
def test_rows_do_not_depend_on_the_cut(kind, n_dims):
    total = count(kind, n_dims, 40 if kind == "random" else None)
    A, b = rows(kind, n_dims, 0, total, seed=3)
    for start in range(total):
        for stop in (start, start + 1, total):
            part_A, part_b = rows(kind, n_dims, start, stop, seed=3)
            np.testing.assert_array_equal(part_A, A[start:stop], strict=True)
            np.testing.assert_array_equal(part_b, b[start:stop], strict=True)


def test_random_rows_are_signed_integers_below_1000():
    A, b = rows("random", 101, 0, 3000)
    np.testing.assert_array_equal(np.unique(A), np.arange(-999, 1000))
    assert (b == 1000).all()
    assert abs(A.mean()) < 5
    np.testing.assert_array_equal(rows("random", 101, 2900, 3000)[0], A[2900:])
    assert (rows("random", 101, 0, 3000, seed=1)[0] != A).mean() > 0.99


@pytest.mark.parametrize(
    ("kind", "inside"),
    [
        ("cross", lambda x: np.abs(x).sum(1) <= 1),
        ("cube", lambda x: np.abs(x).max(1) <= 1),
        ("simplex", lambda x: (x.min(1) >= 0) & (x.sum(1) <= 1)),
    ],
)
def test_named_shapes_hold_the_right_points(kind, inside):
    A, b = rows(kind, 3, 0, count(kind, 3, None))
    points = np.random.default_rng(0).uniform(-1.2, 1.2, (5000, 3))
    assert inside(points).any()
    np.testing.assert_array_equal((points @ A.T <= b).all(1), inside(points))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("ball", 3, None), "unknown kind"),
        (("cube", 0, None), "0 dimensions"),
        (("cube", MAX_DIMS + 1, None), f"to {MAX_DIMS:,}"),
        (("cube", 3, 7), "has 6 in 3"),
        (("random", 3, None), "needs a number"),
        (("random", 3, MAX_ROWS + 1), f"to {MAX_ROWS:,}"),
        (("cross", 37, None), "at most 36"),
    ],
)
def test_bad_sizes_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        count(*arguments)
