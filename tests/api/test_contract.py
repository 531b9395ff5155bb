"""Shapes, statuses, tolerances, odd polytopes and bad input."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr

import distmem
from distmem import RayStatus
from tests import brute

INF = np.inf


@pytest.fixture
def square(build):
    return build(brute.cube(2))


@pytest.mark.usefixtures("either_way")
def test_results_have_the_shape_of_the_leading_axes(square):
    assert square.contains([0, 0]) is np.True_
    assert square.separate([3, 0]) == 0 and np.ndim(square.separate([3, 0])) == 0
    assert square.contains(np.zeros((3, 4, 2))).shape == (3, 4)
    assert square.shoot(np.zeros((3, 1, 2)), np.ones((4, 2))).t.shape == (3, 4)
    assert square.margin([0.5, 0]) == (0.5, 0)
    for none in (np.empty((0, 2)), []):
        assert square.contains(none).dtype == bool and square.separate(none).dtype == np.int64
        assert square.shoot([0, 0], none).t.shape == square.chord(none, none)[0].t.shape == (0,)


def test_inputs_are_left_alone_whatever_their_layout(build):
    A, b = brute.cube(3)
    A[0] *= 1e200
    b[0] *= 1e200
    x = np.asfortranarray(np.array([[0.5, 0, 0], [2, 0, 0]], np.float32))
    for array in (A, b, x):
        array.flags.writeable = False
    assert build((A, b)).contains(x).tolist() == [True, False]
    assert A[0, 0] == 1e200


@pytest.mark.usefixtures("either_way")
def test_each_ray_status(build):
    index = build(([[1, 0], [-1, 0], [0, 1]], [1, 1, 1]), shards=3)
    origins = [[0, 0], [0, 0], [0, 5], [0, 0], [1, 0], [1, 0], [1, 5]]
    hits = index.shoot(origins, [[4, 0], [0, -1], [1, 0], [0, 0], [1, 0], [-1, 0], [1, 0]])
    assert hits.status.tolist() == [0, 1, 2, 3, 0, 0, 2]
    np.testing.assert_array_equal(hits.t, [0.25, INF, np.nan, np.nan, 0, 2, np.nan])
    assert hits.facet.tolist() == [0, -1, 2, -1, 0, 1, 2]
    assert index.shoot([0, 5], [1, 0], assume_inside=True).t == 1


@pytest.mark.usefixtures("either_way")
def test_a_chord_is_two_shots(build):
    A, b = brute.random_polytope(500, 6)
    rng, index = np.random.default_rng(0), build((A, b), shards=2)
    x, v = brute.at_gauge(A, b, np.zeros(6), rng.uniform(0, 1.3, 100), rng), rng.standard_normal((100, 6))
    for end, expected in zip(index.chord(x, v), (index.shoot(x, -v), index.shoot(x, v)), strict=True):
        np.testing.assert_array_equal(end.t, expected.t)
        np.testing.assert_array_equal(end.status, expected.status)


def test_tolerances(square):
    assert square.contains([[1, 1], [1 + 1e-12, 0], [1 + 3e-12, 0]]).tolist() == [True, True, False]
    assert not square.contains([1 + 1e-15, 0], atol=0, rtol=0)
    assert square.contains([[1.09, 0], [1.11, 0]], atol=0.1).tolist() == [True, False]
    assert square.contains([[1.9, 0], [2.1, 0]], rtol=0.5).tolist() == [True, False]
    assert square.shoot([1, 0], [1e-13, 1]).t == 1  # too nearly parallel to block
    assert square.shoot([1, 0], [1e-11, 1]).t == 0


@pytest.mark.parametrize("scale", [1e-300, 1e-160, 1e160, 1e307])
def test_extreme_magnitudes_do_not_overflow(build, each_kernel, scale):
    index = build((brute.cross(4)[0] * 1e20, np.full(16, 1e20)))
    x = np.full(4, scale)
    assert index.contains(x) == (scale < 1)
    assert index.shoot(np.zeros(4), x).t == pytest.approx(0.25 / scale, rel=1e-12, abs=0)
    assert index.margin(x)[0] == pytest.approx(0.5 - 2 * scale)


@pytest.mark.parametrize("size", [1e-100, 1e100, 1e200])
def test_polytopes_of_any_size(build, size):
    index = build((brute.cube(3)[0], np.full(6, size)))
    assert index.contains(np.outer([0.999, 1.001], [size, 0, 0]), atol=0).tolist() == [True, False]
    assert index.shoot([0, 0, 0], [0, 2, 1]).t == size / 2


def test_equalities_hold_and_block_both_ways(build):
    A, b = brute.simplex(3)
    index = build((A, b), equalities=[3], shards=2)
    assert index.separate([[0.2, 0.3, 0.5], [0.2, 0.2, 0.2], [0.5, 0.5, 0.5]]).tolist() == [-1, 3, 3]
    hits = index.shoot([0.25, 0.25, 0.5], [[1, 1, 1], [-1, -1, -1], [1, -1, 0]])
    assert hits.t.tolist() == [0, 0, 0.25] and hits.facet.tolist() == [3, 3, 1]
    assert index.margin([0.2, 0.2, 0.2]) == (pytest.approx(-0.4 / 3**0.5), 3)


ODD = {
    # A, b, a point inside, a point outside, the dimension of P
    "half-plane": ([[1, 1]], [-5], [-9, 0], [0, 0], 2),
    "cone": ([[1, -1], [-1, -1]], [0, 0], [0, 7], [1, 0], 2),
    "strip": ([[1, 0], [-1, 0]], [8, -7], [7.5, 1e9], [0, 0], 2),
    "hidden segment": ([[1, 1], [-2, -2], [-1, 0], [0, -1]], [1, -2, 0, 0], [0.5, 0.5], [0.4, 0.4], 1),
    "point": ([[-1, 0], [0, -1], [1, 1]], [-1, -2, 3], [1, 2], [1, 2.001], 0),
    "no rows": (np.empty((0, 2)), np.empty(0), [1e9, 1], None, 2),
    "ignored rows": ([[0, 0], [0, 0], [1, 0]], [0, 3, INF], [1e9, 1], None, 2),
    "duplicates": ([[1, 0]] * 70, [1] * 70, [1, 0], [1.1, 0], 2),
    "far bounds": ([[1, 0], [-1, 0], [0, 1], [0, -1]], [6, -5, 1e30, 1e30], [5.5, 1e20], [4, 0], 2),
    "empty": ([[1, 0], [-1, 0]], [0, -1], None, [0.5, 0], None),
    "barely empty": ([[-1, 0], [0, -1], [1, 1]], [0, 0, -1e-7], None, [0, 0], None),
    "zero row": ([[1, 0], [0, 0]], [1, -1e-300], None, [0, 0], None),
    "minus infinity": ([[1, 0], [0, 1]], [1, -INF], None, [0, 0], None),
}


@pytest.mark.parametrize("center", ["auto", "chebyshev", [3.0, -4.0]])
@pytest.mark.parametrize("name", ODD)
@pytest.mark.usefixtures("either_way")
def test_odd_polytopes(build, name, center):
    A, b, inside, outside, dimension = ODD[name]
    index = build((A, b), center=center, shards=2)
    facts = index.info()
    assert (facts["empty"], facts["dimension"]) == (dimension is None, dimension)
    assert facts["flat"] == (dimension in (0, 1))
    for mode in ("exact", "lsh"):
        if inside is not None:
            assert index.contains(inside, mode=mode)
            expected = brute.shoot(np.array(A, float), np.array(b, float), np.array(inside, float), np.eye(2))
            np.testing.assert_allclose(index.shoot(inside, np.eye(2), mode=mode).t, expected)
        if outside is not None:
            assert not index.contains(outside, mode=mode)
            assert index.shoot(outside, [1, 0], mode=mode).status == RayStatus.ORIGIN_OUTSIDE
    if inside is not None and isinstance(center, str):
        assert index.contains(index.center)


def test_margins_of_nothing_and_everything(build):
    assert build((np.empty((0, 2)), [])).margin([1, 2]) == (INF, -1)
    assert build(([[1, 0], [0, 0]], [1, -1])).margin([0, 0]) == (-INF, 1)
    assert not build(([[0, 0]], [1]), equalities=[0]).contains([0, 0])


@pytest.mark.parametrize("kind", ["dask", "mixed", "zarr", "sparse", "npz"])
def test_every_kind_of_array_builds_the_same_polytope(build, tmp_path, kind):
    A, b = brute.random_polytope(700, 5)
    np.savez(tmp_path / "p.npz", A=A, b=b)
    source = {
        "dask": (da.from_array(A, (64, 2)), da.from_array(b, 100)),
        "mixed": (da.from_array(A.astype(int), (64, 5)), b[:, None]),
        "zarr": (zarr.create_array(tmp_path / "A.zarr", data=A), zarr.create_array(tmp_path / "b.zarr", data=b)),
        "sparse": (scipy.sparse.csr_array(A), b),
        "npz": tmp_path / "p.npz",
    }[kind]
    v = np.random.default_rng(0).standard_normal((50, 5))
    np.testing.assert_allclose(build(source, shards=3).shoot(np.zeros(5), v).t, brute.shoot(A, b, np.zeros(5), v))


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
@pytest.mark.parametrize(("where", "value"), [("A", np.nan), ("A", INF), ("b", np.nan)])
def test_a_bad_row_is_named_and_leaves_nothing_behind(tmp_path, wrap, where, value):
    A, b = brute.cube(4)
    {"A": A[:, 1], "b": b}[where][[5, 7]] = value
    with pytest.raises(ValueError, match="row 5"):
        distmem.build((wrap(A), b), tmp_path / "p.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"equalities": [4]}, "row 4"),
        ({"equalities": [-1]}, "row -1"),
        ({"equalities": [True, False, False, False]}, "mask"),
        ({"center": "middle"}, "center"),
        ({"center": [0, 0, 0]}, "center"),
        ({"center": [0, np.nan]}, "center"),
        ({"shards": 0}, "shards"),
        ({"seed": -1}, "seed"),
        ({"client": "localhost"}, "client"),
        ({"lsh": "minhash"}, "lsh"),
    ],
)
def test_bad_build_options_are_named(build, options, message):
    with pytest.raises(distmem.InputError, match=message):
        build(brute.cube(2), **options)


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (np.zeros((2, 5)), {}, "transpose"),
        (3.0, {}, "2 dimensions"),
        ([[0, 0], [1]], {}, "not an array"),
        ([1j, 0], {}, "complex"),
        (["1", "2"], {}, "real numbers"),
        (np.ma.masked_equal([[0, 1]], 1), {}, "masked"),
        ([0, 0], {"atol": -1}, "atol"),
        ([0, 0], {"rtol": np.nan}, "rtol"),
        ([0, 0], {"mode": "fast"}, "mode"),
        ([0, 0], {"mode": "lsh", "eps": 0}, "eps"),
        ([0, 0], {"mode": "lsh", "recall": 90}, "recall"),
        ([0, 0], {"probes": 3}, "probes"),
    ],
)
def test_bad_queries_are_named(square, points, options, message):
    with pytest.raises(distmem.InputError, match=message):
        square.contains(points, **options)


@pytest.mark.usefixtures("either_way")
def test_the_first_non_finite_query_is_named(square):
    x = np.zeros((300_000, 2))
    x[[170_001, 290_000], 1] = np.nan, INF
    with pytest.raises(ValueError, match="point 170001 has nan as coordinate 1"):
        square.contains(x)
    with pytest.raises(ValueError, match="direction 170001"):
        square.shoot([0, 0], x)
    with pytest.raises(ValueError, match="equally many"):
        square.shoot(x[:3], x[:4])


def test_info_estimates_duplicates_across_shards(build):
    A, b = brute.random_polytope(6000, 7)
    A, b = np.vstack([A, 3 * A[:2000], np.zeros((5, 7))]), np.concatenate([b, 3 * b[:2000], np.ones(5)])
    facts = build((A, b), shards=4).info()
    assert facts["duplicate_share"] == pytest.approx(0.25, abs=0.02)
    assert facts["n_ignored"] == 5
    assert facts["depth"] == pytest.approx(1000 / np.linalg.norm(A[:6000], axis=1).max())
