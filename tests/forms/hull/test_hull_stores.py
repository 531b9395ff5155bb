"""Hulls from files, in stores, on the command line and on clusters."""

import dask.array as da
import numpy as np
import pandas as pd
import polars
import pytest
import zarr
from scipy import sparse

import distmem
from distmem import Hull, InputError, ReadOptions, StoreError
from distmem.forms.hull import build
from tests.clouds import by_nnls

POINTS = np.random.default_rng(0).normal(size=(300, 4))
X = np.random.default_rng(1).normal(size=(40, 4)) * 1.5
DISTANCES = np.array([by_nnls(POINTS, x) for x in X]).round(12)
TABLE = pd.DataFrame(POINTS, columns=list("abcd"), index=pd.Index([f"s{k}" for k in range(300)], name="sample"))
SQUARE = "begin\n5 3 rational\n1 0 0\n1 1 0\n1 1/2 1/3\n1 0 1\n1 1 1\nend\n"


def assert_right(index, x=X):
    np.testing.assert_allclose(np.asarray(index.combination(x).distance), DISTANCES, atol=1e-10)


@pytest.mark.parametrize(
    "points", [POINTS.tolist(), sparse.csr_array(POINTS), da.from_array(POINTS, 70), zarr.array(POINTS)]
)
def test_arrays(points):
    assert_right(distmem.build(Hull(points)))


@pytest.mark.parametrize("kind", ["pandas", "polars", "csv", "parquet"])
def test_names_carry_through(kind, tmp_path):
    TABLE.to_csv(tmp_path / "p.csv")
    TABLE.to_parquet(tmp_path / "p.parquet")
    source = {"pandas": TABLE, "polars": polars.from_pandas(TABLE.reset_index())}.get(kind, tmp_path / f"p.{kind}")
    read = ReadOptions(id_column="sample") if kind in ("polars", "csv") else None
    distmem.build(Hull(source), tmp_path / "h.zarr", shards=3, read=read)
    for index in (whole := distmem.open(tmp_path / "h.zarr"), whole.reduce(tmp_path / "small.zarr")):
        assert index.column_names == list("abcd")
        assert_right(index, pd.DataFrame(X, columns=list("abcd")).iloc[:, ::-1])
        rows = index.combination(X).rows
        assert (index.facet_names(rows) == np.where(rows < 0, "", TABLE.index.to_numpy(object)[rows])).all()
    assert whole.n_shards == 3 and index.n_facets < 100


def test_a_build_copies_the_points_and_an_edit_drops_some():
    index = distmem.build(Hull(points := TABLE.copy()))
    points.iloc[:] = 0
    assert_right(index)
    fewer = index.edit(drop=[f"s{(far := POINTS[:, 0].argmax())}", 5])
    assert not fewer.contains(POINTS[far]) and set(range(300)) - set(fewer.rows) == {5, far}
    np.testing.assert_array_equal(index.edit(add="a <= 1").contains(POINTS), POINTS[:, 0] <= 1)


@pytest.mark.parametrize(
    "text",
    [SQUARE, "V-representation\n" + SQUARE + "incidence\n", "* a square\n" + SQUARE.replace("\n", "\r\n") + "hull\n"],
)
def test_ext_files(text, tmp_path):
    (tmp_path / "p.ext").write_bytes(text.encode())
    index = distmem.build(tmp_path / "p.ext")
    assert index.reduce().rows.tolist() == [0, 1, 3, 4] and index.volume().value == pytest.approx(1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SQUARE.replace("1 0 1", "0 0 1"), "row 4 .* a ray or a line, so the set is unbounded"),
        ("linearity 1 2\n" + SQUARE, "line 1: this marks a row as a line"),
        (SQUARE + "linearity 1 2\n", "line 9: this marks a row as a line"),
        (SQUARE.replace("1 0 1", "2 0 1"), "a point's row begins with 1"),
        ("H-representation\n" + SQUARE, "holds inequalities"),
        (SQUARE.replace("5 3", "6 3"), "5 rows, but 6 are declared"),
    ],
)
def test_ext_files_that_are_refused(text, message, tmp_path):
    (tmp_path / "p.ext").write_text(text)
    with pytest.raises(InputError, match=message):
        distmem.build(tmp_path / "p.ext", tmp_path / "h.zarr")
    assert not (tmp_path / "h.zarr").exists()


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (np.empty((0, 3)), {}, "needs at least one"),
        ([1, 2, 3], {}, r"shape \(3,\)"),
        ([[1, 2], [3]], {}, "ragged"),
        ([[1, 2], [3, np.nan]], {"shards": 2}, "row 1, column 1: the value is nan"),
        (TABLE.assign(c=-np.inf), {}, "row 0, column 'c': the value is -inf"),
        (TABLE.reset_index(), {}, "column 'sample' holds str"),
        (POINTS, {"equalities": [0]}, "equalities does not apply"),
        (TABLE, {"read": ReadOptions(rhs="a")}, "rhs does not apply"),
    ],
)
def test_bad_points(points, options, message):
    with pytest.raises(InputError, match=message):
        distmem.build(Hull(points), **options)


def test_what_needs_facets_is_refused_and_what_needs_points_too():
    index = distmem.build(Hull(POINTS))
    for call in (index.separate, index.margin, lambda x: index.tightest(x, 2)):
        with pytest.raises(InputError, match=r"never lists its own.*combination"):
            call(X)
    with pytest.raises(InputError, match="combination is for a hull of points"):
        distmem.build((POINTS, np.ones(300))).combination(X)
    assert (index.contains(X, mode="lsh") == (DISTANCES == 0)).all()


def test_a_column_that_dwarfs_the_others_is_warned_of(recwarn):
    assert_right(distmem.build(Hull(POINTS)))
    assert not recwarn
    with pytest.warns(UserWarning, match="column 'b' has a range of .* mix the columns' units"):
        index = distmem.build(Hull(TABLE * [1, 1e4, 1, 1]))
    with pytest.warns(UserWarning, match="column 'b'"):
        index.combination(X)


def test_the_commands(cli):
    TABLE.to_csv("p.csv")
    pd.DataFrame(np.where(np.arange(41)[:, None] < 40, np.resize(X, (41, 4)), np.nan), columns=list("abcd")).to_csv(
        "x.csv", index_label="id", na_rep="nan"
    )
    assert "300 points, 4 dimensions" in cli("build p.csv h.zarr --hull --id-column sample").stderr
    assert "the hull of 300 points" in cli("info h.zarr").stdout
    options, n_inside = "--id-column id --mark-invalid", (DISTANCES == 0).sum()
    for _ in range(2):
        said = cli(f"contains h.zarr x.csv {options} -o inside.zarr").stderr
        assert f"{n_inside} inside, {40 - n_inside} outside, 1 invalid" in said
    assert (zarr.open_group("inside.zarr")["facet"][:] == -1).all() and "resumed: 41" in said

    table = cli(f"combination h.zarr x.csv {options} --names").table
    assert list(table) == ["id", "point", "distance", "row", "weight", "name"]
    assert table.iloc[-1][["point", "row"]].tolist() == [40, -1]
    table = table[:-1]
    assert (table.weight > 0).all()
    mixes = (TABLE.loc[table.name] * table.weight.to_numpy()[:, None]).groupby(table.point.to_numpy()).sum()
    np.testing.assert_allclose(np.linalg.norm(mixes - X, axis=1), DISTANCES, atol=1e-10)
    np.testing.assert_allclose(table.distance, DISTANCES[table.point], atol=1e-10)
    for output in ("mix.npy", "mix.parquet", "mix.zarr"):
        cli(f"combination h.zarr x.csv --columns a,b,c,d --mark-invalid -o {output}")
    assert len(np.load("mix.npy")) == len(pd.read_parquet("mix.parquet")) == len(table) + 1
    np.testing.assert_allclose(zarr.open_group("mix.zarr")["distance"][:200:5], DISTANCES, atol=1e-10)

    kept = cli("reduce h.zarr --names").table.set_index("name")
    np.testing.assert_allclose(kept, TABLE.loc[kept.index], rtol=1e-12)
    cli("reduce h.zarr -o small.ext")
    assert f"{len(kept)} points" in cli("build small.ext small.zarr").stderr
    assert_right(distmem.open("small.zarr"))
    np.testing.assert_allclose(cli("box h.zarr").table.upper, POINTS.max(axis=0))
    for more in ("", "--shadow --section"):
        cli(f"plot h.zarr --axes a,b {more}")
    assert "never lists" in cli("margin h.zarr x.csv", 2).stderr


def test_a_build_resumes_and_damage_is_found(tmp_path, monkeypatch):
    put, written = build.write_shard, []

    def failing(contents, number, block):
        written.append(number)
        if written == [0, 1, 2]:
            raise KeyboardInterrupt
        return put(contents, number, block)

    monkeypatch.setattr(build, "write_shard", failing)
    with pytest.raises(KeyboardInterrupt):
        distmem.build(Hull(POINTS), tmp_path / "h.zarr", shards=4)
    assert_right(distmem.build(Hull(POINTS), tmp_path / "h.zarr", shards=4))
    assert written == [0, 1, 2, 2, 3]
    (file,) = (tmp_path / "h.zarr").glob("build-*/points/2/values/c*")
    file.write_bytes(file.read_bytes()[::-1])
    with pytest.raises(StoreError, match="shard 2"):
        distmem.open(tmp_path / "h.zarr").verify()
    with pytest.raises(StoreError, match="altered"):
        distmem.open(tmp_path / "h.zarr").combination(X)


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [10**9, 10_000, 1], ids=["whole", "shared", "streamed"])
def test_on_a_cluster(capacity, client, tmp_path, monkeypatch):
    monkeypatch.setattr("distmem.cluster.memory.shard_capacity", lambda _: capacity)
    np.save(tmp_path / "p.npy", POINTS)
    index = distmem.build(Hull(tmp_path / "p.npy"), tmp_path / "h.zarr", shards=2, client=client)
    assert_right(index)
    assert_right(index, da.from_array(X, (20, 4)))
    assert (index.contains(X) == (DISTANCES == 0)).all()
    np.testing.assert_array_equal(index.reduce().rows, distmem.build(Hull(POINTS)).reduce().rows)
