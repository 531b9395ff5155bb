"""Grids in stores, on the command line and on clusters; and their coordinates' labels."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr

import distmem
from distmem import Grid, InputError, StoreError
from distmem.forms.grid import build
from distmem.store.contents import Contents
from tests.grids import Reference, as_text, random_case

CASE = random_case(3, 14)
BUSES = CASE["bus"][:14, 0].astype(int)
X = np.random.default_rng(0).normal(0, 25, (300, 14))
FREE = Reference(CASE).free


@pytest.mark.parametrize("islands", [1, 3])
def test_points_may_have_the_reference_buses_and_bare_numbers(islands, tmp_path):
    case = random_case(2, 14, islands)
    reference = Reference(case)
    index = distmem.build(case)
    numbers = case["bus"][:14, 0].astype(int)
    assert index.column_names == [f"bus{number}" for number in numbers[reference.free]]

    expected = index.loading(X[:, reference.free]).flow
    frame = pd.DataFrame(X, columns=numbers)
    shuffled = frame.sort_index(axis=1)
    for points in (X, pd.DataFrame(X), shuffled, shuffled.add_prefix("bus"), frame.iloc[:, reference.free[::-1]]):
        np.testing.assert_array_equal(index.loading(points).flow, expected)
        if isinstance(points, pd.DataFrame):
            table = points.rename(columns=str)
            table.to_csv(tmp_path / "x.csv", index=False)
            table.to_parquet(tmp_path / "x.parquet", index=False)
            header = True if table.columns[0] == "0" else None  # 0, 1, 2 could be a point
            for name in ("x.csv", "x.parquet"):
                index.run("loading", tmp_path / name, output=tmp_path / "out.csv", header=header)
                np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").flow, expected[:, 0], rtol=1e-12)
    with pytest.raises(InputError, match="no column for the polytope's 'bus"):
        index.contains(shuffled.drop(columns=numbers[reference.free[0]]))
    for bus in set(range(14)) - set(reference.free):
        others = np.where(reference.island[reference.free] == reference.island[bus], -1.0, 0.0)
        assert index.maximize({numbers[bus]: 1}).value == pytest.approx(index.maximize(others).value)
        assert index.maximize(np.eye(14)[bus]).value == pytest.approx(index.maximize(others).value)


def test_the_commands(cli, tmp_path):
    (tmp_path / "case.m").write_text(as_text(CASE))
    pd.DataFrame(X, columns=BUSES).to_csv("x.csv", index_label="hour")
    said = cli("build case.m g.zarr --emergency c --scale 0.5").stderr
    expected = distmem.build(Grid(CASE, emergency="C", scale=0.5)).loading(X, 2)
    splitting = [k for k in np.flatnonzero(Reference(CASE).on) if Reference(CASE).splits(k)]
    assert f"{len(splitting)} would split the grid" in said
    assert f"splitting       {', '.join(map(str, splitting))}" in cli("info g.zarr").stdout

    printed = cli("loading g.zarr x.csv -k 2 --id-column hour --names")
    assert list(printed.table) == ["hour", "point", "loading", "flow", "branch", "outage", "constraint"]
    for name, column in vars(expected).items():
        np.testing.assert_allclose(printed.table[name], column.ravel(), rtol=1e-12)
    first = printed.table.iloc[0]
    ends = CASE["branch"][:, :2].astype(int)
    one, other = ends[first.branch, :: int(np.sign(first.flow))]
    assert first.constraint == "{} to {} without {}-{}".format(one, other, *ends[first.outage])
    counts = np.bincount(expected.branch[expected.loading > 1])
    assert f"{(expected.loading[:, 0] > 1).sum()} overloaded" in printed.stderr
    assert "{}  branch {} ({} to {})".format(counts.max(), counts.argmax(), *ends[counts.argmax()]) in printed.stderr

    cli("loading g.zarr x.csv -o out.zarr --id-column hour")
    assert "resumed: 300" in cli("loading g.zarr x.csv -o out.zarr --id-column hour").stderr
    np.testing.assert_array_equal(zarr.open_group("out.zarr")["branch"][:], expected.branch[:, 0])
    np.testing.assert_array_equal(cli("contains g.zarr x.csv").table.inside, expected.loading[:, 0] <= 1)
    assert len(cli("box g.zarr").table) == 14
    cli(f"plot g.zarr --axes {BUSES[FREE[0]]},{BUSES[FREE[1]]}")
    assert "does not apply to a case" in cli("build case.m h.zarr --rhs b", 2).stderr
    assert "cannot read a grid from x.csv" in cli("build x.csv h.zarr --scale 2", 2).stderr


def test_invalid_points_can_be_marked(tmp_path):
    np.save(tmp_path / "x.npy", np.where(np.arange(3)[:, None] == 1, np.nan, X[:3]))
    summary = distmem.build(CASE).run("loading", tmp_path / "x.npy", output=tmp_path / "o.csv", mark_invalid=True, k=2)
    assert summary["counts"]["invalid"] == 1
    assert list(pd.read_csv(tmp_path / "o.csv").branch < 0) == [False, False, True, False, False]


def test_a_table_lists_no_more_branches_than_have_a_limit(tmp_path):
    np.save(tmp_path / "x.npy", X[:3])
    index = distmem.build(CASE)
    index.run("loading", tmp_path / "x.npy", output=tmp_path / "o.csv", k=100_000)
    branches = index.loading(X[:3], 1000).branch
    assert list(pd.read_csv(tmp_path / "o.csv").branch) == list(branches[branches >= 0])


def test_a_store_keeps_the_case_and_notices_damage(tmp_path):
    distmem.build(CASE, tmp_path / "g.zarr").verify()
    root = zarr.open_group(tmp_path / "g.zarr", mode="r")
    assert root.attrs["distmem"]["format"] == 3
    np.testing.assert_array_equal(root[root.attrs["distmem"]["build"]]["case/branch"][:], CASE["branch"])
    (shares,) = tmp_path.glob("g.zarr/*/pairs/0/shares/c.0")
    shares.write_bytes(bytes(shares.stat().st_size))
    with pytest.raises(StoreError, match="cut short or altered"):
        distmem.open(tmp_path / "g.zarr").contains(X)


def test_a_build_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(build, "LINES_PER_TASK", 4)
    sorted_ranges = []
    has_failed = False
    write_group = Contents.write_group

    def failing_once(contents, group):
        nonlocal has_failed
        if group == "pairs/5" and not has_failed:
            has_failed = True
            raise ConnectionError
        sorted_ranges.append(group)
        write_group(contents, group)

    monkeypatch.setattr(Contents, "write_group", failing_once)
    with pytest.raises(ConnectionError):
        distmem.build(CASE, tmp_path / "g.zarr")
    index = distmem.build(CASE, tmp_path / "g.zarr")
    assert sorted_ranges.count("pairs/0") == sorted_ranges.count("pairs/5") == 1
    index.verify()
    np.testing.assert_array_equal(index.loading(X, 4).flow, distmem.build(CASE).loading(X, 4).flow)


def test_on_a_cluster(client, tmp_path):
    keys = np.random.default_rng(0).normal(size=(801, 4))
    keys[800] = 0  # that bus is switched off
    grid = Grid(random_case(3, 800), keys)
    here = distmem.build(grid)
    there = distmem.build(grid, tmp_path / "g.zarr", client=client)
    points = np.random.default_rng(1).normal(0, 300, (3000, 4))
    expected = here.loading(points, 3).flow
    np.testing.assert_array_equal(there.loading(points, 3).flow, expected)
    np.testing.assert_array_equal(client.compute(there.loading(da.from_array(points, 700), 3).flow).result(), expected)
    np.testing.assert_allclose(there.bounding_box(), here.bounding_box(), rtol=1e-8)
    np.testing.assert_allclose(there.project(points[:9])[1], here.project(points[:9])[1], rtol=1e-8, atol=1e-9)
    assert np.isfinite(there.bounding_box()).all()
