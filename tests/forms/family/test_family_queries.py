"""Each member of a family must answer as its own index does."""

import pickle
import warnings

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distmem
from distmem import InputError, OptimumStatus, ReadOptions
from distmem.forms.family import runs
from tests import brute

KINDS = ("plain", "like", "like", "many", "far", "flat", "hidden", "open", "empty", "impossible", "nothing", "point")


def member(kind, rng, d):
    A, b = brute.cube(d)
    A, b, equal = np.vstack([A, rng.normal(size=(6, d))]), np.append(b, rng.uniform(0.5, 2, 6)), []
    if kind == "many":
        A, b = brute.random_polytope(2500, d, int(rng.integers(1000)))
    elif kind == "far":
        b = b + A @ rng.normal(0, 50, d)
    elif kind in ("flat", "point"):
        count = d if kind == "point" else 1
        b[-count:], equal = 0, list(range(len(b) - count, len(b)))
    elif kind == "hidden":
        A[-1], b[-2:] = -A[-2], 0
    elif kind == "open":
        A, b = A[:d], b[:d]
    elif kind == "empty":
        b[0] = -2
    elif kind in ("impossible", "nothing"):
        A[-1], b[-1] = 0, -1 if kind == "impossible" else 1
        A, b = (A, b) if kind == "impossible" else (A[-1:], b[-1:])
    return A, b, np.isin(np.arange(len(b)), equal)


def shuffled(kinds, seed, d=3):
    """The family, and for each key its own index and its rows' numbers."""
    rng = np.random.default_rng(seed)
    members = [member(kind, rng, d) for kind in kinds]
    keys = np.repeat([f"{kind} {k}" for k, kind in enumerate(kinds)], [len(b) for _, b, _ in members])
    order = rng.permutation(len(keys))
    A, b, equal, keys = (part[order] for part in (*map(np.concatenate, zip(*members, strict=True)), keys))
    own = {key: np.flatnonzero(keys == key) for key in dict.fromkeys(keys.tolist())}
    indexes = {
        key: (distmem.build((A[at], b[at]), equalities=np.flatnonzero(equal[at])), at) for key, at in own.items()
    }
    return {"source": (A, b), "keys": keys, "equalities": np.flatnonzero(equal)}, indexes


def numbered(facets, numbers):
    return np.append(numbers, -1)[facets]


families = st.lists(st.sampled_from(KINDS), min_size=1, max_size=5), st.integers(0, 1000)


@settings(max_examples=25)
@given(*families)
def test_searches(kinds, seed):
    given, indexes = shuffled(kinds, seed)
    family, rng = distmem.build_family(**given), np.random.default_rng(seed)
    assert family.keys == list(indexes)
    keys = rng.choice(family.keys, 90)
    x = np.array([indexes[key][0].center for key in keys]) + rng.normal(size=(90, 3)) * rng.choice([0, 0.3, 1], (90, 1))
    v = rng.normal(size=(90, 3)) * (np.arange(90) > 0)[:, None]
    inside, separated, hits = family.contains(x, keys), family.separate(x, keys), family.chord(x, v, keys)
    rankings = [family.tightest(x, 4, keys, equalities=flag) for flag in (True, False)]
    for key, (index, numbers) in indexes.items():
        at = keys == key
        np.testing.assert_array_equal(inside[at], index.contains(x[at]))
        np.testing.assert_array_equal(separated[at] < 0, inside[at])
        assert np.isin(separated[at], [*numbers, -1]).all()
        for ours, theirs in zip(hits, index.chord(x[at], v[at]), strict=True):
            np.testing.assert_array_equal(ours.t[at], theirs.t)
            np.testing.assert_array_equal(ours.status[at], theirs.status)
        for (distances, facets), flag in zip(rankings, (True, False), strict=True):
            expected = index.tightest(x[at], 4, equalities=flag)
            np.testing.assert_array_equal(distances[at], expected[0])
            np.testing.assert_array_equal(facets[at], numbered(expected[1], numbers))
            np.testing.assert_array_equal(family[key].tightest(x[at], 4, equalities=flag)[1], facets[at])
    every = family.margin(x[:5])[0]
    np.testing.assert_array_equal(every, [index.margin(x[:5])[0] for index, _ in indexes.values()])


def or_none(call, *args):
    try:
        return call(*args)
    except InputError:
        return None


@settings(max_examples=20)
@given(*families)
def test_whole_polytopes(kinds, seed):
    given, indexes = shuffled(kinds, seed)
    family, directions = distmem.build_family(**given), np.random.default_rng(seed).normal(size=(4, 3))
    best, box, small, sizes = family.maximize(directions), family.bounding_box(), family.reduce(), family.volume()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        shadows, corners, distances = family.shadow([0, 1]), family.vertices(), family.project(5 * directions)[1]
    assert bool(said) == bool({"open", "nothing", "empty", "impossible"} & set(kinds))
    assert small.keys == family.keys
    for k, (key, (index, numbers)) in enumerate(indexes.items()):
        np.testing.assert_allclose(best.value[k], index.maximize(directions).value, atol=1e-8)
        np.testing.assert_allclose([box[0][k], box[1][k]], index.bounding_box(), atol=1e-8)
        np.testing.assert_allclose(small[key].bounding_box(), index.bounding_box(), atol=1e-8)
        assert key.startswith("empty") or list(small[key].rows) == list(numbers[index.reduce().rows])
        assert sizes.value[k] == pytest.approx(index.volume().value)
        pairs = (shadows[k], or_none(index.shadow, [0, 1])), (corners[k], or_none(index.vertices))
        for ours, theirs in pairs:
            assert (ours is None) == (theirs is None)
            assert ours is None or np.allclose(np.sort(ours, axis=0), np.sort(theirs, axis=0), atol=1e-7)
        np.testing.assert_allclose(distances[k], (or_none(index.project, 5 * directions) or (0, np.nan))[1], atol=1e-8)


def test_many_runs_on_a_cluster(client, tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "RUN_BYTES", 2000)
    monkeypatch.setattr("distmem.forms.family.source.BLOCK_VALUES", 90)
    given, indexes = shuffled(["like", "far", "flat", "empty", "hidden"] * 6, 0)
    family, here = (
        distmem.build_family(store=tmp_path / "f.zarr", client=client, **given),
        distmem.build_family(**given),
    )
    family.verify()
    assert family.n_shards > 3
    assert not list(tmp_path.glob("f.zarr/*/runs"))
    x, keys = np.random.default_rng(0).normal(size=(3000, 3)), np.resize(family.keys, 3000)
    np.testing.assert_array_equal(family.margin(x, keys), expected := here.margin(x, keys))
    np.testing.assert_array_equal(client.compute(family.margin(da.from_array(x, 700), keys)[0]).result(), expected[0])
    np.testing.assert_allclose(
        family.bounding_box(), np.stack([own.bounding_box() for own, _ in indexes.values()], 1), atol=1e-8
    )
    np.testing.assert_allclose(family.maximize(x[:60], keys[:60]).value, here.maximize(x[:60], keys[:60]).value)
    small = family.reduce(tmp_path / "g.zarr")
    assert distmem.open_family(tmp_path / "g.zarr").n_facets == here.reduce().n_facets == small.n_facets
    assert sorted(path.name for path in tmp_path.iterdir()) == ["f.zarr", "g.zarr"]
    assert pickle.loads(pickle.dumps(family)).keys == family.keys


def test_a_family_too_large_for_the_memory_is_read_part_by_part(tmp_path, monkeypatch):
    given, _ = shuffled(["like", "far"] * 8, 1)
    here, x = distmem.build_family(**given), np.random.default_rng(0).normal(size=(40, 3))
    monkeypatch.setattr("distmem.cluster.placement.group_parts", lambda *_: None)
    monkeypatch.setattr("distmem.coordinator.coordinator.SMALL_BYTES", 0)
    family, keys = distmem.build_family(store=tmp_path / "f.zarr", **given), np.resize(here.keys[3:9], 40)
    np.testing.assert_array_equal(family.shoot(x, x[::-1], keys).t, here.shoot(x, x[::-1], keys).t)
    np.testing.assert_array_equal(family.maximize(x, keys).value, here.maximize(x, keys).value)


def test_what_applies_to_every_member():
    A, b = brute.cube(3)
    given = {"source": (np.vstack([A, A]), np.append(b, 2 * b)), "keys": np.repeat([7, 3], 6)}
    flat = distmem.build_family(**given, read=ReadOptions(sum_zero=True), add="x0 <= 0.5")
    assert list(flat[3].rows) == [6, 7, 8, 9, 10, 11, 12, 13]
    assert list(flat.facet_names([12, 13, 0, -1])) == ["sum = 0", "x0 <= 0.5", "0", ""]
    loose, slack = flat.edit(drop="x0<=0.5"), distmem.build_family(**given, read=ReadOptions(slack="2"))
    np.testing.assert_allclose(loose.volume().value, np.array([3, 12]) * np.sqrt(3))
    np.testing.assert_allclose(slack.volume().value, [3, 12])
    np.testing.assert_allclose(flat.edit(add="x1 >= 1.5").maximize([1, 0, 0]).status, [OptimumStatus.EMPTY, 0])
    assert flat.contains(flat.sample(50)[1], 3).all()
    assert flat.contains([0, 1.5, -1.5], [7, 3]).tolist() == [False, True]
    assert flat.contains(np.empty((0, 3)), []).shape == (0,)
    assert [len(corners) for corners in slack.section([0, 1])] == [6, 6]
    assert flat[7].edit(add="x1 <= 0").rows[-1] == 14
    assert (3 in flat, 4 in flat, len(flat), list(flat)) == (True, False, 2, [7, 3])
    for call, message in (
        (lambda: flat.contains([0, 0, 0], 4), "no member '4'"),
        (lambda: flat.contains(np.zeros((3, 3)), [3, 7]), "2 keys"),
        (lambda: flat.contains([0, 0, 0], mode="lsh"), "answers exactly"),
        (lambda: distmem.build_family((A, b), keys=[1, 2]), "6 rows, but there are 2 keys"),
        (lambda: distmem.build_family((A, b), keys=[1, 2, 3, None, 1, 1]), "row 3 .* key is empty"),
        (lambda: distmem.build_family((A, b)), "give either by"),
    ):
        with pytest.raises(InputError, match=message):
            call()


def test_many_points_of_each_member_are_decided_as_in_float64():
    """Some lie nearer to a row than float32 can tell."""
    given, indexes = shuffled(KINDS, seed=5)
    rng = np.random.default_rng(0)
    points, expected = [], []
    for key, (index, _) in indexes.items():
        ways = rng.standard_normal((120, 3))
        rows = index.constraints()
        if key.startswith(("flat", "hidden")):
            ways[:90] -= np.outer(ways[:90] @ rows.A[-1], rows.A[-1]) / (rows.A[-1] @ rows.A[-1])
        t = np.nan_to_num(index.shoot(index.center, ways).t, nan=1, posinf=1e40)
        shares = np.resize([0.5, 1.5, 1 - 1e-9, 1 + 1e-9, 1 - 1e-5, 1 + 1e-5], 120)
        points.append(index.center + ways * (shares * np.where(t > 0, t, 0.1))[:, None])
        expected.append(index.separate(points[-1]) < 0)
    order = rng.permutation(120 * len(indexes))
    x, keys = np.vstack(points)[order], np.repeat(list(indexes), 120)[order]
    np.testing.assert_array_equal(distmem.build_family(**given).contains(x, keys), np.concatenate(expected)[order])


@pytest.mark.parametrize("kind", [np.int8, np.int64, np.uint64])
def test_whole_keys_that_repeat_often_find_their_members(kind):
    limits = np.iinfo(kind)
    keys = np.array([limits.max, limits.max - 2, limits.min if kind is np.int8 else limits.max - 100], kind)
    family = distmem.build_family((np.ones((3, 1)), np.arange(3.0)), keys=keys)
    picks = np.random.default_rng(0).integers(0, 3, 20_000)
    np.testing.assert_array_equal(family.margin(np.zeros((20_000, 1)), keys[picks])[0], picks)
    with pytest.raises(InputError, match=f"no member '{limits.max - 1}' .row 20,000"):
        family.contains(np.zeros(1), np.append(keys[picks], kind(limits.max - 1)))
