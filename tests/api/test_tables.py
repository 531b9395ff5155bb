"""`table` gives the command's own table, with the queries' labels and in their library."""

import io
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import sparse

import distmem
from distmem import Hull, InputError, ReadOptions
from distmem.api.commands import QUERIES
from tests.grids import random_case

LIMITS = pd.DataFrame(
    {"name": ["east", "west", "north", "south", "corner"], "x": [1, -1, 0, 0, 1], "y": [0, 0, 1, -1, 1]}
).assign(limit=[2, 0, 2, 0, 3])
READ = ReadOptions(rhs="limit", id_column="name")
HOURS = pd.date_range("2026-03-29", periods=3, freq="h", tz="Europe/Berlin", name="hour")
POINTS = pd.DataFrame({"y": [0.5, 1.9, 1.0], "x": [1.0, 1.8, -1.0]}, index=HOURS)


def dense(store=None):
    return distmem.build(LIMITS, store, read=READ)


def wide(store=None):
    rows = sparse.vstack([sparse.eye_array(300), -sparse.eye_array(300)])
    return distmem.build((rows, np.ones(600)), store)


def grid(store=None):
    return distmem.build(distmem.Grid(random_case(3, 5, odd=False), coordinates="generators"), store)


def hull(store=None):
    corners = pd.DataFrame({"x": [0, 2, 2, 1, 0, 1], "y": [0, 0, 1, 2, 2, 1]}, index=list("abcdef"))
    return distmem.build(Hull(corners), store)


def family(store=None):
    table = pd.concat([LIMITS.assign(key=key, limit=LIMITS.limit * key) for key in (1, 2)])
    return distmem.build_family(table, store, by="key", read=READ)


ABOUT_ROWS = ["contains", "shoot", "margin", "tightest", "maximize", "project", "box", "reduce"]
SMALL = ["vertices", "volume", "shadow", "section", "sample"]
COMMANDS = {
    dense: [*ABOUT_ROWS, *SMALL, "chord", "separate"],
    wide: ABOUT_ROWS,
    grid: [*ABOUT_ROWS, "loading", "volume"],
    hull: [
        "contains",
        "shoot",
        "maximize",
        "project",
        "box",
        "reduce",
        *SMALL,
        "combination",
        "envelope",
        "leave_one_out",
    ],
    family: [*ABOUT_ROWS, *SMALL],
}
NAMED = {
    "reduce",
    "contains",
    "shoot",
    "chord",
    "separate",
    "margin",
    "tightest",
    "loading",
    "combination",
    "envelope",
    "leave_one_out",
}


@pytest.mark.parametrize(
    ("make", "command"), [(make, command) for make, commands in COMMANDS.items() for command in commands]
)
def test_it_is_what_the_command_writes(cli, make, command):
    index = make("p.zarr")
    names = index.column_names or [f"x{k}" for k in range(index.n_dims)]
    rng = np.random.default_rng(0)
    frames = [pd.DataFrame(rng.uniform(-1, 2, (4, len(names))), columns=names) for _ in range(2)]
    if make is family:
        frames = [frame.assign(key=[2, 1, 1, 2]) for frame in frames]
    for frame, path in zip(frames, ["x.csv", "v.csv"], strict=True):
        frame.to_csv(path, index=False)
    count = len(QUERIES[command].inputs) if command in QUERIES else 0
    files = ["x.csv", "v.csv"][:count]
    if command == "sample":
        files = frames = [200]
        count = 1
    options = {"output": "out.csv", "names": True} if command in NAMED else {"output": "out.csv"}
    index.run(command, *files, **options)
    written = pd.read_csv("out.csv")
    assert len(written)
    for inputs in (files, frames[:count]):
        table = index.table(command, *inputs)
        pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(table.to_csv(index=False))), written, check_dtype=False)


def test_an_index_is_kept_and_repeated_and_no_facet_has_no_name():
    index = dense()
    table = index.table("contains", POINTS)
    pd.testing.assert_index_equal(table.index, HOURS)
    assert table.inside.tolist() == [True, False, False] and table.facet.tolist() == [-1, 4, 1]
    assert table.constraint.isna().tolist() == [True, False, False]
    assert table.constraint[1:].tolist() == [
        "corner",
        "west",
    ]

    worst = index.table("tightest", POINTS, k=2)
    pd.testing.assert_index_equal(worst.index, HOURS.repeat(2))
    assert worst.loc[HOURS[1], "constraint"].tolist() == ["corner", "north"]
    np.testing.assert_allclose(worst.loc[HOURS[1], "distance"], [-0.7 / 2**0.5, 0.1])

    levels = POINTS.set_index([HOURS, pd.Index([7, 7, 9], name="case")])
    pd.testing.assert_index_equal(index.table("margin", levels).index, levels.index)
    pd.testing.assert_index_equal(index.table("shoot", [1, 1], POINTS).index, HOURS)
    filtered = POINTS.reset_index(drop=True).iloc[[2, 0]]
    assert index.table("contains", filtered).inside.to_dict() == {2: False, 0: True}


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas, lambda table: pl.from_pandas(table).lazy()])
def test_it_is_of_the_queries_library_and_ids_keep_their_type(convert):
    given = convert(POINTS.reset_index())
    table = dense().table("contains", given, id_column="hour")
    assert type(table) is (pa.Table if isinstance(given, pa.Table) else pl.DataFrame)
    table = table.to_pandas()
    assert list(table) == ["hour", "inside", "facet", "constraint"] and table.hour.tolist() == HOURS.tolist()
    assert table.constraint.isna().tolist() == [True, False, False]


def test_an_index_hides_no_result_and_repeats_no_key():
    assert list(dense().table("margin", POINTS.rename_axis("distance"))) == ["distance", "facet", "constraint"]
    assert list(dense().table("margin", POINTS, id_column="hour")) == ["distance", "facet", "constraint"]
    by_key = family().table("contains", POINTS.set_axis(pd.Index([1, 2, 1], name="key")))
    assert by_key.reset_index().groupby("key").inside.sum().to_dict() == {1: 1, 2: 1}
    assert dense().table("contains", pa.RecordBatch.from_pandas(POINTS.reset_index(drop=True))).num_rows == 3


def test_a_users_own_column_called_point_is_no_number_of_a_query():
    table = dense().table("contains", POINTS.assign(point=[2, 0, 1]), id_column="point")
    assert table.point.tolist() == [2, 0, 1] and table.facet.tolist() == [-1, 4, 1]
    pd.testing.assert_index_equal(table.index, HOURS)


def test_arrays_mappings_and_no_queries_give_pandas():
    index = dense()
    assert index.table("contains", [[1, 1], [3, 0]]).constraint.tolist()[1] == "east"
    assert index.table("contains", [1, 1]).inside.tolist() == [True]
    assert index.table("maximize", {"x": 1}).value.tolist() == [2]
    cube = xr.DataArray(POINTS.to_numpy(), dims=["t", "c"], coords={"c": ["y", "x"]})
    assert index.table("contains", cube).facet.tolist() == [-1, 4, 1]
    for nothing in (POINTS[:0], np.empty((0, 2))):
        table = index.table("tightest", nothing, k=2)
        assert len(table) == 0 and {"distance", "facet", "constraint"} <= set(table)


def test_it_takes_the_commands_options():
    index = dense()
    holed = POINTS.assign(x=[1, np.nan, -1], site=["a", "b", "a"], unit=[3, 4, 5])
    with pytest.raises(InputError, match=r"'x'.*mark_invalid=True"):
        index.table("contains", holed, id_column=["site", "unit"])
    table = index.table("contains", holed, id_column=["site", "unit"], mark_invalid=True)
    assert list(table)[:2] == ["site", "unit"] and table.unit.tolist() == [3, 4, 5]
    assert table.facet.tolist() == [-1, -1, 1] and table.inside.tolist() == [True, False, False]
    chosen = index.table("contains", holed, where="site=a", ignore=["unit"])
    assert chosen.facet.to_dict() == {HOURS[0]: -1, HOURS[2]: 1}
    assert index.table("contains", POINTS, atol=2).inside.all()
    assert "constraint" not in index.table("contains", POINTS, names=False)


def test_a_familys_keys_come_first_with_their_type():
    table = family().table("contains", POINTS.assign(key=[1, 2, 1]))
    assert table.columns[0] == "key" and table.key.tolist() == [1, 2, 1]
    assert table.inside.tolist() == [True, True, False]
    assert family().table("volume").set_index("key").value.to_dict() == pytest.approx({1: 3.5, 2: 14})


def test_run_takes_queries_in_memory_and_resumes_only_the_same(tmp_path):
    index = dense(tmp_path / "p.zarr")
    output = tmp_path / "out.zarr"
    assert index.run("contains", POINTS, output=output)["counts"] == {"inside": 1, "outside": 2}
    assert index.run("contains", POINTS.copy(), output=output)["resumed"] == 3
    with pytest.raises(InputError, match="overwrite=True"):
        index.run("contains", POINTS + 1, output=output)
    index.run("volume", output=tmp_path / "volume.csv")
    assert pd.read_csv(tmp_path / "volume.csv").value[0] == pytest.approx(3.5)


def test_on_a_cluster(tmp_path, client, scheduled):
    index = distmem.build(LIMITS, tmp_path / "p.zarr", read=READ, client=client)
    pd.testing.assert_frame_equal(index.table("tightest", POINTS, k=2), dense().table("tightest", POINTS, k=2))


@pytest.mark.parametrize(
    ("args", "options", "cause"),
    [
        (("plot",), {}, "writes no table"),
        (("contains", POINTS), {"output": "x.csv"}, "table writes nothing"),
        (("contains", POINTS), {"k": 2}, "no option 'k'"),
        (("contains",), {}, "takes points"),
        (("contains", POINTS.rename(columns={"x": "z"})), {}, "'x'"),
        (("loading", POINTS), {}, "grid"),
    ],
)
def test_a_wrong_call_is_explained(args, options, cause):
    with pytest.raises(InputError, match=cause):
        dense().table(*args, **options)


def test_several_columns_name_a_row(cli):
    LIMITS.assign(outage=["none", "none", "L1", "L1", "L2"]).to_csv("limits.csv", index=False)
    cli("build limits.csv p.zarr --rhs limit --id-column name,outage")
    assert distmem.open("p.zarr").facet_names([0, 4]).tolist() == ["east / none", "corner / L2"]


def test_a_notebook_shows_the_form_the_sizes_and_the_names_as_text():
    index = distmem.build(LIMITS.rename(columns={"x": "<b>x"}), read=READ)
    shown = {line[0].text: line[1].text for line in ElementTree.fromstring(index._repr_html_()).iter("tr")}
    assert (shown["form"], shown["facets"], shown["coordinates"]) == ("dense", "5", "<b>x, y")
    assert "<th>members</th><td>2</td>" in family()._repr_html_()
