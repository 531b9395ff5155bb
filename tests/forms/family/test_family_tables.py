"""Families from tables as markets publish them, and their commands."""

import json
import tracemalloc

import dask
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import zarr

import distmem
from distmem import InputError, ReadOptions
from distmem.forms.family import members

HOURS = pd.date_range("2024-02-12 22:00", periods=4, freq="h")
HUBS = ["BE", "DE", "FR"]
READ = ReadOptions(rhs="Ram", columns=("Ptdf_*",), id_column="CneName", sum_zero=True)


def domains():
    """In hour k, each hub can export 100 (k + 1) MW. The hours come mixed."""
    rows = [
        (hour, f"{hub} line", True, 100.0 * (k + 1) * spare, 7, *np.eye(3)[HUBS.index(hub)], np.nan)
        for spare in (1, 5)
        for hub in HUBS
        for k, hour in enumerate(HOURS)
    ]
    return pd.DataFrame(
        rows, columns=["DateTimeUtc", "CneName", "Presolved", "Ram", "Imax", *(f"Ptdf_{hub}" for hub in [*HUBS, "CH"])]
    )


def built(source, **options):
    with pytest.warns(UserWarning, match="no row has a value for 'Ptdf_CH'"):
        return distmem.build_family(source, by="DateTimeUtc", read=READ, **options)


@pytest.mark.parametrize("kind", ["csv", "parquet", "parts", "texts", "pandas", "index", "polars", "arrow"])
def test_every_kind_of_table(tmp_path, kind):
    table, path = domains(), tmp_path / ("t.csv" if kind == "csv" else "t.parquet")
    if kind == "csv":
        table.to_csv(path, sep=";", decimal=",", index=False, date_format="%d/%m/%Y %H:%M")
    elif kind == "texts":
        pl.from_pandas(table).with_columns(Ptdf_CH=pl.lit(None, pl.String)).write_parquet(path)
    elif kind in ("parquet", "parts"):
        table.to_parquet(path, **({"partition_cols": ["Imax"]} if kind == "parts" else {"row_group_size": 5}))
    frames = {
        "pandas": table,
        "index": table.set_index("DateTimeUtc"),
        "polars": pl.from_pandas(table),
        "arrow": pa.table(table),
    }
    hours = built(frames.get(kind, path), store=tmp_path / "f.zarr")
    assert hours.keys == (list(HOURS.strftime("%d/%m/%Y %H:%M")) if kind == "csv" else list(HOURS))
    np.testing.assert_allclose(hours.bounding_box(["FR"])[1].ravel(), [100, 200, 300, 400])
    assert list(hours.reduce()[HOURS[1]].rows) == [1, 5, 9, 24]
    assert list(hours[HOURS[1]].facet_names([1, 21, 24])) == ["BE line", "FR line", "sum = 0"]


@pytest.mark.parametrize(
    "spelled",
    [
        HOURS,
        HOURS.to_numpy(),
        list(HOURS.to_pydatetime()),
        HOURS.tz_localize("UTC").tz_convert("Europe/Paris"),
        HOURS.strftime("%Y-%m-%dT%H:%M:%SZ"),
        HOURS.strftime("%Y/%m/%d %H:%M:%S.000"),
        (HOURS + pd.Timedelta("1h")).strftime("%Y-%m-%d %H:%M+01:00"),
        HOURS.strftime("%d.%m.%Y %H:%M"),
        HOURS.strftime("%m/%d/%Y %I:%M %p"),
        HOURS.strftime("%d-%b-%y %H:%M"),
    ],
)
def test_two_spellings_of_one_moment_match(spelled):
    hours, points = built(domains()), pd.DataFrame({"FR": 250.0, "DE": -250.0, "BE": 0.0}, range(4))
    for inside in (hours.contains(points, spelled), hours.contains(points.assign(DateTimeUtc=spelled))):
        assert list(inside) == [False, False, True, True]
    assert list(hours.contains(points.set_index(pd.Index(spelled, name="datetimeutc"))[::-1])) == [
        True,
        True,
        False,
        False,
    ]


@pytest.fixture
def year(cli):
    domains().to_csv("domains.csv", sep=";", index=False)
    with pytest.warns(UserWarning, match="Ptdf_CH"):
        said = cli(
            "build domains.csv y.zarr --by DateTimeUtc --columns Ptdf_* --rhs Ram --id-column CneName --sum-zero"
        )
    assert "4 members, 28 facets, 3 dimensions" in said.stderr
    times = HOURS[[3, 0, 2]].strftime("%Y-%m-%dT%H:%MZ")
    pd.DataFrame({"mtu": times, "FR": 250.0, "BE": -50.0, "DE": -200.0, "CH": 0.0}).to_csv("x.csv", index=False)
    return list(map(str, HOURS))


def test_queries_are_routed_by_key(year, cli, tmp_path):
    found = cli("margin y.zarr x.csv --by mtu --no-equalities --names").table
    assert found.to_numpy().tolist() == [
        [year[3], 150, 11, "FR line"],
        [year[0], -150, 8, "FR line"],
        [year[2], 50, 10, "FR line"],
    ]
    assert list(cli("tightest y.zarr x.csv --by mtu -k 2").table) == ["DateTimeUtc", "point", "distance", "facet"]
    np.testing.assert_allclose(cli("project y.zarr x.csv --by mtu").table.Ptdf_FR, [250, 100, 250])
    np.save("origin.npy", np.zeros(3))
    np.testing.assert_allclose(cli("shoot y.zarr origin.npy x.csv --by mtu").table.t, [1.6, 0.4, 1.2])
    assert "add --by 'mtu'" in cli("contains y.zarr x.csv", 2).stderr
    every = cli("contains y.zarr x.csv --id-column mtu")
    assert (list(every.table.DateTimeUtc), list(every.table.inside)) == (year * 3, [False, False, True, True] * 3)
    assert "every member answers" in every.stderr
    assert cli("maximize y.zarr origin.npy").table.value.tolist() == [0] * 4

    cli("contains y.zarr x.csv --by mtu -o out.zarr")
    assert "resumed: 3" in cli("contains y.zarr x.csv --by mtu -o out.zarr").stderr
    assert list(zarr.open_group("out.zarr")["DateTimeUtc"][:]) == [year[3], year[0], year[2]]
    (tmp_path / "x.csv").write_text((tmp_path / "x.csv").read_text().replace("T00:", "T09:"))
    assert "no member '2024-02-13T09:00Z' (row 2, from 0)" in cli("contains y.zarr x.csv --by mtu", 2).stderr
    for command in ("contains", "project"):
        marked = cli(f"{command} y.zarr x.csv --by mtu --mark-invalid")
        assert "1 invalid" in marked.stderr
        assert marked.table.DateTimeUtc.isna().tolist() == [False, False, True]


def test_the_commands_about_whole_members(year, cli, tmp_path):
    box = cli("box y.zarr").table
    assert box.iloc[-1].tolist() == [year[3], "Ptdf_FR", pytest.approx(-800), pytest.approx(400)]
    areas = 4.5 * np.sqrt(3) * np.array([100, 200, 300, 400]) ** 2
    np.testing.assert_allclose(cli("volume y.zarr").table.value, areas)
    assert json.loads(cli("volume y.zarr --json").stdout)[0]["key"] == year[0]
    assert cli("vertices y.zarr").table.groupby("DateTimeUtc").size().tolist() == [3] * 4
    assert list(cli("shadow y.zarr --axes FR,DE").table) == ["DateTimeUtc", "Ptdf_FR", "Ptdf_DE"]
    assert len(cli("sample y.zarr 20").table) == 80
    assert "28 rows, 16 kept" in cli("reduce y.zarr --store s.zarr -o rows.csv --names").stderr
    cli("build rows.csv again.zarr --by DateTimeUtc --rhs b --id-column constraint")
    cli(["build", "s.zarr", "capped.zarr", "--add", "FR >= 150"])
    np.testing.assert_allclose(distmem.open_family("again.zarr").volume().value, areas)
    assert "1 empty" in cli("box capped.zarr").stderr
    assert f"empty           {year[0]}" in cli("info capped.zarr").stdout
    cli("verify capped.zarr")
    for options in (["--member", year[1], "--section", "--points", "x.csv"], []):
        cli(["plot", "y.zarr", "--shadow", "--axes", "FR,DE", "-o", "p.svg", *options])
        drawn = (tmp_path / "p.svg").read_text()
        assert all(word in drawn for word in (["BE line", "the slice", "x.csv"] if options else year))
    assert distmem.open("y.zarr").keys == distmem.open_family("y.zarr").keys


def test_a_command_about_whole_members_resumes(year, cli, tmp_path, monkeypatch):
    asked, ask = [], members.ask_part

    def failing(address, number, question):
        asked.append(number)
        if len(asked) == 3:
            raise ConnectionError
        return ask(address, number, question)

    monkeypatch.setattr(members, "ask_part", failing)
    cli("box y.zarr -o box.csv --threads 1", 1)
    done = [int(path.name.rpartition("-")[2]) for path in tmp_path.glob("box.csv.unfinished/*/*")]
    cli("box y.zarr -o box.csv --threads 1")
    assert done
    assert all(asked.count(number) == 1 for number in done)
    assert len(pd.read_csv("box.csv")) == 12
    assert not (tmp_path / "box.csv.unfinished").exists()


def test_a_bad_cell_is_named(cli):
    domains().drop(columns="Ptdf_CH").replace(1500.0, np.nan).to_csv("d.csv", index=False, na_rep="nan")
    assert "d.csv, line 16, column 'Ram'" in cli("build d.csv y.zarr --by 0 --columns Ptdf_* --rhs Ram", 2).stderr


def test_rtes_hours(shared_data):
    read = ReadOptions(rhs="RAM", columns=("BE", "DE", "FR", "NL"), slack="NL", day_first=True)
    hours = distmem.build_family(shared_data / "grids" / "PTDF6h.csv", by=["Date", "Period"], read=read)
    corners = pd.read_csv(shared_data / "grids" / "vertices6h.csv")
    np.testing.assert_allclose(hours.margin(corners)[0], 0, atol=1e-5)
    assert list(map(len, hours.vertices())) == corners.groupby("Period").size().tolist()
    assert hours.reduce().n_facets == hours.n_facets


LIMITS = [["hour", "name", "FR", "ram"]] + [
    [f"2024-02-13 0{hour}:00", f"line {k}", str(sign), str(10 + hour)]
    for hour in range(2)
    for k, sign in enumerate((1, -1))
]


@pytest.mark.parametrize("delimiter", "\t;|,")
def test_numbers_within_labels_do_not_make_spaces_the_delimiter(tmp_path, delimiter):
    (path := tmp_path / "t.csv").write_text("\n".join(map(delimiter.join, LIMITS)))
    family = distmem.build_family(path, by="hour", read=ReadOptions(rhs="ram", id_column="name"))
    np.testing.assert_array_equal(family.bounding_box()[1], [[10], [11]])


def test_a_row_of_totals_is_no_member(tmp_path):
    (path := tmp_path / "t.csv").write_text("\n".join(map(",".join, [*LIMITS, ["Total", "", "0", "42"]])))
    with pytest.raises(InputError, match="'Total' holds the columns' sums"):
        distmem.build_family(path, by="hour", read=ReadOptions(rhs="ram", id_column="name"))


@pytest.mark.parametrize("stem", ["Ptdf_", "ptdf"])
def test_hubs_go_without_their_stem_and_an_empty_member_has_no_nearest_point(stem):
    table = pd.DataFrame(
        {"hour": [1, 1, 2, 2], f"{stem}FR": [1, 0, 1, -1], f"{stem}DE": [0, 1, 0, 0], "b": [1, 2, 1, -2]}
    )
    family = distmem.build_family(table, by="hour", read=ReadOptions(rhs="b"))
    with pytest.warns(UserWarning, match="result 1 is nan: its member is empty"):
        points, _ = family.project(pd.DataFrame({"DE": [5.0], "FR": [0.5]}))
    np.testing.assert_array_equal(points[:, 0], [[0.5, 2], [np.nan, np.nan]])


def joining(absent="New"):
    """In hour 0 each hub but one is within 100, and in hour 1 every hub is within 200."""
    box = pd.DataFrame(np.r_[np.eye(3), -np.eye(3)], columns=["A", "B", "New"])
    early = box[box[absent] == 0].assign(hour=0, ram=100.0, **{absent: np.nan})
    return pd.concat([early, box.assign(hour=1, ram=200.0)], ignore_index=True)


@pytest.mark.parametrize("kind", ["frame", "arrays", "csv", "parquet"])
def test_a_hub_is_zero_until_it_joins(tmp_path, kind):
    table, path = joining(), tmp_path / f"t.{kind}"
    if kind == "arrays":
        hours = distmem.build_family((table[["A", "B", "New"]], table.ram), keys=table.hour)
    else:
        source = table if kind == "frame" else getattr(table, f"to_{kind}")(path, index=False) or path
        hours = distmem.build_family(source, tmp_path / "f.zarr", by="hour", read=ReadOptions(rhs="ram"))
    for family in (hours, hours.reduce(), hours.edit(add="A <= 900")):
        np.testing.assert_allclose(family.bounding_box()[1], [[100, 100, 0], [200, 200, 200]], atol=1e-9)
    assert hours.separate([0, 0, 1]).tolist() == [10, -1]
    assert list(hours.facet_names([10])) == ["New = 0"]


def test_so_is_a_slack():
    hours = distmem.build_family(joining("B"), by="hour", read=ReadOptions(rhs="ram", slack="B"))
    assert hours.contains([[50, -50], [50, 0]]).tolist() == [[True, False], [True, True]]


def test_a_hub_with_only_some_values_is_refused(tmp_path):
    table = joining()
    table.loc[0, "New"] = 0.5
    table.to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(InputError, match="line 3, column 'New': no value, though other rows of its member have one"):
        distmem.build_family(tmp_path / "t.csv", by="hour", read=ReadOptions(rhs="ram"))


def test_a_long_name_costs_only_itself(tmp_path):
    names = ["n" * 10_000, *map(str, range(1, 4000))]
    table = pd.DataFrame({"hour": np.arange(4000) % 4, "name": names, "x": 1.0, "b": 1.0})
    options = {"by": "hour", "read": ReadOptions(rhs="b", id_column="name")}
    distmem.build_family(table[:8], **options)  # so that imports do not count
    tracemalloc.start()
    hours = distmem.build_family(table, tmp_path / "f.zarr", **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000 * 10_000 / 4
    assert list(hours.facet_names([0, 3999])) == [names[0], "3999"]


@pytest.mark.parametrize("output", ["out.csv", "out.parquet", "out.npy", "out.zarr"])
def test_a_file_of_the_tightest_rows_has_only_real_ones(tmp_path, output):
    hours = distmem.build_family(joining().fillna(0), by="hour", read=ReadOptions(rhs="ram"))
    np.save(tmp_path / "x.npy", [[1.0, 2, 3]])
    hours.run("tightest", tmp_path / "x.npy", k=100_000, output=str(tmp_path / output))
    read = {"out.csv": pd.read_csv, "out.parquet": pd.read_parquet, "out.npy": np.load, "out.zarr": zarr.open_group}
    padding = [-1, -1] if output == "out.zarr" else []  # every query has as many rows there
    assert list(read[output](tmp_path / output)["facet"][:]) == [1, 0, 2, 3, *padding, 6, 5, 4, 7, 8, 9]


@pytest.mark.parametrize("block_rows", [2, 100])
def test_point_is_the_row_of_the_users_table(block_rows):
    family = distmem.build_family(([[1], [-1], [1]], [1, 1, 5]), keys=["a", "a", "b"])
    points = pd.DataFrame({"x0": [9.0, 2, 3], "kept": [0, 1, 1]})
    with dask.config.set({"distmem.block-rows": block_rows}):
        every = family.table("tightest", points[["x0"]], k=2)
        some = family.table("tightest", points, k=2, where={"kept": 1})
        of_one = family["b"].table("tightest", points, k=2, where={"kept": 1})
    assert list(every.point) == list(every.index) == [0, 0, 0, 1, 1, 1, 2, 2, 2]
    pd.testing.assert_frame_equal(some, every.loc[1:])
    assert (list(of_one.point), list(of_one.distance)) == ([1, 2], [3, 2])


def test_an_unknown_key_is_not_marked_as_a_members():
    family = distmem.build_family(([[1], [1]], [1, 2]), keys=[-1, 1])
    table = family.table("contains", pd.DataFrame({"key": [-1, 7], "x0": [0, 0]}), mark_invalid=True)
    assert (list(table.key), list(table.inside)) == ([-1, -2], [True, False])
