"""Tables with many hours, coordinates that sum to 0, and messages that name the line."""

import numpy as np
import pandas as pd
import pytest

import distmem

HOURS = pd.DataFrame(
    [
        ["mon", 1, "a", 1, 0, 0, 5],
        ["mon", 2, "a", 1, 0, 0, 1],
        ["tue", 2, "b", np.nan, 0, 0, 0],
        ["mon", 1, "b", 0, 1, 0, 5],
        ["mon", 2, "c", 0, 1, 0, 2],
        ["mon", 2, "d", 0, 0, 1, 3],
    ],
    columns=["Day", "Period", "line", "x", "y", "z", "RAM"],
)
PICK = "--rhs RAM --id-column line --where Period=2.0 --where day=mon"


@pytest.fixture(params=["csv", "parquet"])
def hours(request, cli):
    getattr(HOURS, f"to_{request.param}")(path := f"hours.{request.param}", index=False)
    return path


@pytest.mark.parametrize("shards", [1, 2])
def test_one_hour_keeps_the_files_row_numbers(cli, write, hours, shards):
    cli(f"build {hours} s.zarr {PICK} --sum-zero --shards {shards}")
    write("x.csv", "hour,z,y,x", "7,-2,0,2", "8,9,9,9", "7,-3,3,0", "7,4,-4,0", "7,0,0,0.5", "7,0,-1,1")
    answer = cli("contains s.zarr x.csv --where hour=7 --names")
    assert answer.table.facet.tolist() == [1, 4, 5, 6, -1]
    assert answer.table.constraint[:4].tolist() == ["a", "c", "d", "sum = 0"]
    assert "row 5 (d)" in answer.stderr
    index = distmem.open("s.zarr")
    assert index.shoot([0, 0, 0], [[0, 1, -1], [0, -1, 1]]).facet.tolist() == [4, 5]
    assert (index.n_facets, index.info()["format"]) == (4, 2)
    with pytest.raises(ValueError, match="that the index holds"):
        index.facet_names(0)


def test_a_slack_takes_the_balance(cli, hours):
    cli(f"build {hours} s.zarr {PICK} --slack z --equalities 4")
    index = distmem.open("s.zarr")
    assert index.info()["column_names"] == ["x", "y"]
    assert index.separate([[-5, 2], [-5.1, 2], [0, 1]]).tolist() == [-1, 5, 4]


def test_where_in_python(build, hours):
    for where in ({"Period": 1}, "Period=1", ["Period=1", "Day=mon"]):
        read = distmem.ReadOptions(rhs="RAM", columns=("x", "y"), where=where)
        assert build(hours, read=read).separate([[6, 0], [0, 6], [4, 4]]).tolist() == [0, 3, -1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--where Period=9 --columns x,y", "no row has '9' in column 'Period', as --where asks. It has '1', '2'"),
        ("--where Period", "give COLUMN=VALUE"),
        ("--where Hour=1", "no column 'Hour' for --where"),
        ("--where Period=1 --where Period=2", "two values"),
        ("--where Period=1 --columns x,y --equalities 1", "--where leaves out"),
        ("--where Period=1 --columns x,y --slack w", "--slack is 'w'"),
        ("", "column 'Day' does not hold numbers. If it labels the rows"),
    ],
)
def test_mistakes_are_named(cli, hours, options, message):
    assert message in cli(f"build {hours} s.zarr --rhs RAM {options}", code=2).stderr


def test_a_column_of_hours_does_not_become_a_coordinate(build, tmp_path):
    HOURS.dropna().drop(columns="Day").to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(distmem.InputError, match=r"'Period' looks like an id or a key.*by="):
        build(tmp_path / "t.csv", read=distmem.ReadOptions(rhs="RAM", id_column="line"))


def test_a_real_hour_holds_its_vertices_on_its_boundary(cli, shared_data):
    rows, vertices = (shared_data / "grids" / name for name in ("PTDF6h.csv", "vertices6h.csv"))
    cli(f"build {rows} s.zarr --where Period=1 --columns BE,DE,FR,NL --rhs RAM --slack NL")
    assert cli(f"contains s.zarr {vertices} --where Period=1 --atol 1e-6").table.inside.tolist() == [True] * 46
    np.testing.assert_allclose(cli(f"margin s.zarr {vertices} --where Period=1").table.distance, 0, atol=1e-6)
    cli(f"build {rows} flat.zarr --where Period=1 --columns BE,DE,FR,NL --rhs RAM --sum-zero")
    x = pd.read_csv(vertices).query("Period == 1").eval("NL = -BE - DE - FR")
    np.testing.assert_allclose(distmem.open("flat.zarr").margin(x)[0], 0, atol=1e-6)


@pytest.mark.parametrize(
    "lines",
    [("1.5, 1, 1", "-1, 0, 0"), ("1.5 ,1 ,1", "-1 ,0 ,0"), ("1.5,\t1,\t1", "-1,\t0,\t0"), ("1,5; 1; 1", "-1; 0; 0")],
    ids=repr,
)
def test_spaces_beside_the_delimiter_are_no_delimiter(cli, write, lines):
    write("A.csv", *lines)
    write("b.csv", "3", "0")
    cli("build A.csv s.zarr --b b.csv")
    assert distmem.open("s.zarr").shoot([0, 0, 0], np.eye(3)).t.tolist() == [2, 3, 3]


def test_a_nan_is_named_with_its_file_and_line(cli, pentagon, write):
    write("x.csv", "# a comment", "y,x", "0,0", "", "nan,0.5")
    write("one.csv", "0.5,0.5")
    np.save("x.npy", [[0, 0], [0, np.inf]])
    assert "x.csv, line 5, column 'y': point 1 has nan" in cli("contains s.zarr x.csv", code=2).stderr
    assert "x.csv, line 5, column 'y': direction 1" in cli("shoot s.zarr one.csv x.csv -o o.csv", code=2).stderr
    assert "x.npy, row 1 (counting from 0), column 1" in cli("margin s.zarr x.npy", code=2).stderr
    assert "x.csv, line 5, column 'y': b of row 1 is nan" in cli("build x.csv t.zarr --rhs y", code=2).stderr
    write("b.csv", "1", "2")
    assert "x.csv, line 5, column 'y': a coefficient" in cli("build x.csv t.zarr --b b.csv", code=2).stderr


def test_days_are_not_merged(cli, hours):
    HOURS.fillna(0).to_csv("days.csv", index=False)
    job = "build days.csv s.zarr --rhs RAM --columns x,y,z"
    for options in ("--where Period=2", "--by Period"):
        said = cli(f"{job} {options}", code=2).stderr
        assert "differ in column 'Day', as 'mon' and 'tue'" in said and "--where 'Day=mon'" in said
    assert "4 facets" in cli(f"{job} --where Period=2 --ignore Day").stderr
    assert "3 members" in cli(f"{job} --by Day,Period --overwrite").stderr


@pytest.mark.parametrize("index", [[], ["Day"], ["Day", "line"]])
def test_nor_are_they_in_a_data_frame(build, index):
    table = HOURS.fillna(0).assign(Day=pd.to_datetime(HOURS.Day.map({"mon": "2024-01-01", "tue": "2024-01-02"})))
    frame = (table.set_index(index) if index else table).rename_axis([None] * max(1, len(index)))
    read = distmem.ReadOptions(rhs="RAM", columns=("x", "y", "z"))
    with pytest.raises(distmem.InputError, match="as '2024-01-01 00:00:00' and '2024-01-02 00:00:00'"):
        distmem.build_family(frame, keys=table.Period, read=read)
    assert len(distmem.build_family(frame, keys=table[["Day", "Period"]], read=read)) == 3


def test_where_picks_what_a_key_would(build):
    days = ["13.01.2024", "13.01.2024", "01.02.2024"]
    table = pd.DataFrame({"v": ["1.1", "1.10", "1.10"], "day": days, "x": 1.0, "b": 1.0})
    for where, rows in (({"v": "1.1"}, [0]), ({"v": "1.10", "day": "2024-02-01"}, [2])):
        assert build(table, read=distmem.ReadOptions(rhs="b", columns="x", where=where)).rows.tolist() == rows


def test_a_column_with_no_value_can_only_be_zero(build):
    with pytest.warns(UserWarning, match="no row has a value for 'y'"):
        index = build(pd.DataFrame({"x": [1.0, -1], "y": np.nan, "b": 1.0}), read=distmem.ReadOptions(rhs="b"))
    assert index.contains(pd.DataFrame({"x": 0.5, "y": [0, np.nan]})).all()
    with pytest.raises(distmem.InputError, match="'y' holds 9, but had no value"):
        index.contains({"x": 0.5, "y": 9})
