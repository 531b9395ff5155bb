"""Labels of columns that are out of order, and of rows that are no data."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

from distmem import Hull, InputError, ReadOptions
from distmem.formats.coordinates import Coordinates
from distmem.formats.tables.points import open_points

LIMITS = [1, 10, 100]
POINT = pd.DataFrame([[0.5, 5.0, 50.0]] * 2)
KINDS = {
    "frame": lambda frame: frame,
    "series": lambda frame: frame.iloc[0],
    "xarray": xr.DataArray,
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "dask": lambda frame: dd.from_pandas(frame, 1),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rows_order", [[0, 1, 2], [1, 2, 0]])
@pytest.mark.parametrize("names", [[0, 1, 2], ["0", "1", "2"], ["x0", "x1", "x2"], ["u", "v", "w"]], ids=str)
def test_labels_that_are_a_permutation_are_labels(build, kind, rows_order, names):
    index = build((pd.DataFrame(np.eye(3), columns=names).iloc[:, rows_order], LIMITS))
    for order in ([0, 1, 2], [2, 0, 1]):
        assert np.all(index.margin(KINDS[kind](POINT.set_axis(names, axis=1).iloc[:, order]))[0] == 0.5)


@pytest.mark.parametrize("own", [None, ("1", "2", "0")])
@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
@pytest.mark.parametrize("file", ["plain.csv", "index.csv", "p.parquet", "p.zarr"])
def test_so_they_are_in_files(tmp_path, own, order, file):
    frame = POINT[order]
    path = tmp_path / file
    if file == "p.zarr":
        xr.DataArray(frame, name="points").to_zarr(path, consolidated=False)
    else:
        frame.rename(columns=str).to_parquet(path) if "parquet" in file else frame.to_csv(path, index="index" in file)
    read = ReadOptions(header=True if file == "plain.csv" else None)
    values = next(open_points(str(path), Coordinates(3, own), read).blocks(9)).values
    assert values.tolist() == [[5, 50, 0.5] if own else [0.5, 5, 50]] * 2


def test_an_order_that_cannot_be_matched_is_never_taken_in_silence(build):
    with pytest.raises(InputError, match="no column for the polytope's 'u'"):
        build((pd.DataFrame(np.eye(3), columns=[*"uvw"]), LIMITS)).contains(POINT[[2, 0, 1]])
    index = build((np.eye(3), LIMITS))
    assert index.contains(POINT.add_prefix("x")[["x2", "x0", "x1"]]).all()
    assert index.contains(POINT.set_axis(["V1", "V2", "V10"], axis=1)).all()
    for labels in (["V2", "V1", "V3"], ["x1", "x10", "x2"], [3, 2, 1], ["p[2]", "p[1]", "p[3]"]):
        with pytest.raises(InputError, match="by their numbers or by their places"):
            index.contains(POINT.set_axis(labels, axis=1))
    with pytest.raises(InputError, match="same index in different orders"):
        index.shoot(POINT, POINT[::-1])


def test_an_xarray_dataset_is_refused_with_a_remedy_that_works(build):
    index = build((np.eye(3), LIMITS))
    points = POINT.add_prefix("x").iloc[:, ::-1].to_xarray()
    with pytest.raises(InputError, match=r"Dataset.*to_dataframe"):
        index.contains(points)
    assert index.margin(points.to_dataframe())[0].tolist() == [0.5, 0.5]


TABLE = pd.DataFrame({"x": [1.0, 0, -2.5], "y": [0.0, 1, -1.25], "b": [1.0, 2, 3]}, index=["p", "q", "r"])


def with_row(label, row):
    return pd.concat([TABLE, row.to_frame(label).T]).rename_axis("name")


@pytest.fixture(params=["csv", "parquet"])
def save(request, tmp_path):
    def save(frame):
        path = tmp_path / f"t.{request.param}"
        getattr(frame, f"to_{request.param}")(path)
        return str(path)

    return save


@pytest.mark.parametrize(
    "frame",
    [
        with_row("Total", TABLE.sum()),
        with_row("Grand total:", TABLE.sum() * 1.0004),
        with_row("SUMME", TABLE.sum()),
        with_row("Average", TABLE.mean().round(4)),
        pd.concat([with_row("Sum", TABLE.sum()), with_row("Mean", TABLE.mean())[3:]]),
    ],
    ids=lambda frame: frame.index[3],
)
def test_a_row_of_totals_is_refused(build, save, frame):
    with pytest.raises(InputError, match=f"labelled '{frame.index[3]}' holds the columns'.*another label"):
        build(save(frame), read=ReadOptions(rhs="b", id_column="name"))
    with pytest.raises(InputError, match="summary"):
        build((frame[["x", "y"]], frame.b))
    with pytest.raises(InputError, match="summary"):
        open_points(save(frame), Coordinates(2, ("x", "y")), ReadOptions())
    with pytest.raises(InputError, match="summary"):
        build((TABLE[["x", "y"]], TABLE.b)).contains(frame.reset_index())


@pytest.mark.parametrize("frame", [with_row("total", TABLE.sum() - [0, 0, 1]), with_row("both", TABLE.sum())])
def test_a_constraint_on_a_total_is_none(build, save, frame):
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert build(save(frame), read=ReadOptions(rhs="b", id_column="name")).n_facets == 4


def test_so_is_one_that_alone_has_no_label(build, save):
    with pytest.raises(InputError, match="holds the columns' sums"):
        open_points(save(with_row("", TABLE.sum())), Coordinates(2, ("x", "y")), ReadOptions())


def test_a_weight_on_an_unknown_column_is_refused(build, save):
    index = build((TABLE[["x", "y"]], TABLE.b))
    directions = pd.DataFrame({"x": [1.0, 0], "y": [0.0, 1], "z": [0, 2], "note": ["a", "b"]})
    for given in (directions, directions.iloc[1], pa.table(directions)):
        with pytest.raises(InputError, match="column 'z' holds 2, but is no coordinate"):
            index.maximize(given)
    assert index.maximize(directions[:1]).value == index.maximize(directions.set_index("z")).value[0] == 1
    with pytest.raises(InputError, match=r"column 'z' holds 2.*ignore="):
        index.run("maximize", save(directions))
    for option in ({"ignore": "z"}, {"id_column": "z"}, {"columns": ("x", "y")}):
        assert index.run("maximize", save(directions), **option)["counts"]["optimal"] == 2


@pytest.mark.parametrize("name", ["id", "sample_id", "SampleID", "Row", "#", "hour", "digit"])
def test_an_id_does_not_become_a_coordinate(build, save, name):
    points = pd.DataFrame({name: range(1, 9), "x": np.cos(range(8)), "y": np.sin(range(8))})
    for source in (points, save(points)):
        with pytest.raises(InputError, match=f"'{name}' looks like an id.*id_column="):
            build(Hull(source))
    assert build(Hull(points), read=ReadOptions(ignore=name)).column_names == ["x", "y"]
    assert build(Hull(points), read=ReadOptions(columns="*")).n_dims == 3


def test_a_measurement_with_such_a_name_is_a_coordinate(build):
    points = pd.DataFrame({"x": range(9), "time": np.sqrt(range(9)), "hour1": 1, "refractive index": 1.33})
    assert build(Hull(points)).n_dims == 4
