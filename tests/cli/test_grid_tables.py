"""Tables with many hours, coordinates that sum to 0, and messages that name the line."""

import warnings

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
        ("--where Period=1 --columns x,y --equalities 1", "which --where leaves out"),
        ("--where Period=1 --columns x,y --slack w", "--slack is 'w'"),
        ("", "all of 'Period', 'x', 'y', 'z', 'RAM' are read. If a column tells hours"),
    ],
)
def test_mistakes_are_named(cli, hours, options, message):
    assert message in cli(f"build {hours} s.zarr --rhs RAM {options}", code=2).stderr


def test_a_column_of_hours_does_not_become_a_coordinate_in_silence(build, tmp_path):
    HOURS.dropna().drop(columns="Day").to_csv(tmp_path / "t.csv", index=False)
    with pytest.warns(UserWarning, match="'Period' will be read as coordinates"):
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


def test_days_that_are_merged_are_named(cli, hours):
    HOURS.fillna(0).to_csv("days.csv", index=False)
    with pytest.warns(UserWarning, match="differ in column 'Day', as 'mon' and 'tue'.*--where 'Day=mon'"):
        cli("build days.csv s.zarr --rhs RAM --columns x,y,z --where Period=2")
    with warnings.catch_warnings(action="error", category=UserWarning):
        cli(f"build {hours} t.zarr {PICK}")
