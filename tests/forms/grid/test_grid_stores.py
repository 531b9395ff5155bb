"""Grids in stores, on the command line and on clusters; and their coordinates' labels."""

import re
import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr

import distmem
from distmem import Grid, InputError, StoreError
from distmem.forms.grid import build
from distmem.store.contents import Contents
from tests.forms.grid.test_grid_queries import check_loadings, check_rankings, scattered
from tests.grids import Loss, Reference, as_text, random_case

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
    cli("build case.m g.zarr --emergency c --scale 0.5 --balance generators --outages n-2")
    expected = distmem.build(Grid(CASE, "buses", "n-2", "C", 0.5, "generators")).loading(X, 2)
    n_branches = Reference(CASE).on.sum()
    told = cli("info g.zarr").stdout
    assert re.search(rf"balance +generators\noutages +{n_branches * (n_branches + 1) // 2}, n-2", told)

    printed = cli("loading g.zarr x.csv -k 2 --id-column hour --names")
    numbers = ["loading", "flow", "branch", "outage", "facet"]
    assert list(printed.table) == ["hour", "point", *numbers, "constraint", "branch_name", "outage_name"]
    for name in numbers:
        np.testing.assert_allclose(printed.table[name], getattr(expected, name).ravel(), rtol=1e-12)
    for name in ("branch_name", "outage_name"):
        assert list(printed.table[name].fillna("")) == list(getattr(expected, name).ravel())
    first = printed.table.iloc[0]
    ends = CASE["branch"][:, :2].astype(int)
    one, other = ends[first.branch, :: int(np.sign(first.flow))]
    assert first.constraint == f"{one} to {other} without {first.outage_name}"
    assert f"greatest mismatch that was made up: {np.abs(X.sum(axis=1)).max():.6g} MW" in printed.stderr
    counts = np.bincount(expected.branch[expected.loading > 1])
    assert f"{(expected.loading[:, 0] > 1).sum()} overloaded" in printed.stderr
    assert "{}  branch {} ({} to {})".format(counts.max(), counts.argmax(), *ends[counts.argmax()]) in printed.stderr

    cli("loading g.zarr x.csv -o out.zarr --id-column hour")
    resumed = cli("loading g.zarr x.csv -o out.zarr --id-column hour").stderr
    assert "resumed: 300" in resumed
    assert f"{np.abs(X.sum(axis=1)).max():.6g} MW" in resumed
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
    assert root.attrs["distmem"]["format"] == 5
    np.testing.assert_array_equal(root[root.attrs["distmem"]["build"]]["case/branch"][:], CASE["branch"])
    (shares,) = tmp_path.glob("g.zarr/*/pairs/0/shares/c.0")
    shares.write_bytes(bytes(shares.stat().st_size))
    with pytest.raises(StoreError, match="cut short or altered"):
        distmem.open(tmp_path / "g.zarr").contains(X)


def test_stores_of_format_3_keep_their_outages_and_numbers_and_can_be_edited(tmp_path):
    """A release wrote these from `CASE`. It left out the outages that split the grid."""
    shutil.unpack_archive(Path(__file__).with_name("format3_grids.zip"), tmp_path)
    reference = Reference(CASE)
    buses = distmem.open(tmp_path / "buses.zarr")
    buses.verify()
    assert buses.info()["left_out"]["splitting"] == [k for k in np.flatnonzero(reference.on) if reference.splits(k)]
    for index in (buses, buses.edit(add=f"bus{BUSES[FREE[0]]} <= 1e9", store=tmp_path / "new.zarr")):
        check_loadings(index, reference, X[:20, FREE], [1, 100], "buses", "meshed", "C")
    check_rankings(buses, reference.written_out("buses", "meshed", "C"), X[:20, FREE], [1, 70])
    assert (buses.info()["format"], index.info()["format"]) == (3, 5)

    generators = distmem.open(tmp_path / "generators.zarr")
    edited = generators.edit(add="gen2 <= 130", drop="gen3 Pmin")
    first = 2 * len(reference.on) * (len(reference.on) + 1)
    assert generators.facet_names([first, first + 9]).tolist() == ["gen2 Pmax", "gen2 + gen3 <= 150"]
    assert set(edited.rows) ^ set(generators.rows) == {first + 3, first + 10}
    assert first + 4 not in edited.rows  # the release dropped it
    losses = [Loss((k,)) for k in (0, 1, 2, 5, 8) if not reference.splits(k)]
    for index in (generators, edited):
        check_loadings(index, reference, scattered(index), [1, 100], "generators", losses)
    assert edited.maximize({"gen2": 1}).value == pytest.approx(min(130, generators.maximize({"gen2": 1}).value))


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

    hours = distmem.Scenarios(loads=grid.case["bus"][:, 2] * np.linspace(0.5, 1, 9)[:, None])
    best, expected = (index.maximize(np.ones(4), scenarios=hours) for index in (there, here))
    assert np.isfinite(expected.value).all()
    np.testing.assert_allclose(best.value, expected.value, rtol=1e-8)
    np.testing.assert_allclose(there.prices(best)[0], here.prices(expected)[0], atol=1e-8)


def test_doubles_on_a_cluster(client, tmp_path):
    grid = Grid(CASE, outages="n-2", balance="generators")
    expected = distmem.build(grid).loading(X, 3)
    there = distmem.build(grid, tmp_path / "g.zarr", client=client)
    lazy = there.loading(da.from_array(X, (100, 5)), 3)
    np.testing.assert_allclose(client.compute(lazy.flow).result(), expected.flow, rtol=1e-12)
    np.testing.assert_array_equal(client.compute(lazy.branch_name).result(), expected.branch_name)
    np.save(tmp_path / "x.npy", X)
    summary = there.run("contains", tmp_path / "x.npy", output=tmp_path / "o.zarr")
    assert summary["greatest_mismatch"] == pytest.approx(np.abs(X.sum(axis=1)).max())
