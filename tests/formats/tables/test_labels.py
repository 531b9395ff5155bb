"""Labels of columns that are out of order, and of rows that are no data."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

from distmem import InputError, ReadOptions
from distmem.formats.coordinates import Coordinates
from distmem.formats.tables.points import open_points

LIMITS, POINT = [1, 10, 100], pd.DataFrame([[0.5, 5.0, 50.0]] * 2)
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


@pytest.mark.filterwarnings("ignore:.*pandas header")
@pytest.mark.parametrize("own", [None, ("1", "2", "0")])
@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
@pytest.mark.parametrize("file", ["plain.csv", "index.csv", "p.parquet", "p.zarr"])
def test_so_they_are_in_files(tmp_path, own, order, file):
    frame, path = POINT[order], tmp_path / file
    if file == "p.zarr":
        xr.DataArray(frame, name="points").to_zarr(path, consolidated=False)
    else:
        frame.rename(columns=str).to_parquet(path) if "parquet" in file else frame.to_csv(path, index="index" in file)
    values = next(open_points(str(path), Coordinates(3, own), ReadOptions()).blocks(9)).values
    assert values.tolist() == [[5, 50, 0.5] if own else [0.5, 5, 50]] * 2


def test_an_order_that_cannot_be_matched_is_never_taken_in_silence(build):
    with pytest.raises(InputError, match="no column for the polytope's 'u'"):
        build((pd.DataFrame(np.eye(3), columns=[*"uvw"]), LIMITS)).contains(POINT[[2, 0, 1]])
    index = build((np.eye(3), LIMITS))
    assert index.contains(POINT.add_prefix("x")[["x2", "x0", "x1"]]).all()
    with pytest.warns(UserWarning, match="taken in that order"):
        index.contains(POINT.set_axis(["V2", "V1", "V3"], axis=1))
    with pytest.raises(InputError, match="same index in different orders"):
        index.shoot(POINT, POINT[::-1])


def test_an_xarray_dataset_is_refused_with_a_remedy_that_works(build):
    index, points = build((np.eye(3), LIMITS)), POINT.add_prefix("x").iloc[:, ::-1].to_xarray()
    with pytest.raises(InputError, match=r"Dataset.*to_dataframe"):
        index.contains(points)
    assert index.margin(points.to_dataframe())[0].tolist() == [0.5, 0.5]


TABLE = pd.DataFrame({"x": [1.0, 0, -2.5], "y": [0.0, 1, -1.25], "b": [1.0, 2, 3]}, index=["p", "q", "r"])


def with_row(label, row):
    return pd.concat([TABLE, row.to_frame(label).T]).rename_axis("name")


@pytest.fixture(params=["csv", "parquet"])
def save(request, tmp_path):
    def save(frame):
        getattr(frame, f"to_{request.param}")(path := tmp_path / f"t.{request.param}")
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
def test_a_row_of_totals_is_refused_in_a_polytope_and_named_among_points(build, save, frame):
    with pytest.raises(InputError, match=f"labelled '{frame.index[3]}' holds the columns'.*another label"):
        build(save(frame), read=ReadOptions(rhs="b", id_column="name"))
    with pytest.raises(InputError, match="summary"):
        build((frame[["x", "y"]], frame.b))
    with pytest.warns(UserWarning, match="is answered as a point"):
        open_points(save(frame), Coordinates(2, ("x", "y")), ReadOptions())
    with pytest.warns(UserWarning, match="is answered as a point"):
        build((TABLE[["x", "y"]], TABLE.b)).contains(frame.reset_index())


@pytest.mark.parametrize("frame", [with_row("total", TABLE.sum() - [0, 0, 1]), with_row("both", TABLE.sum())])
def test_a_constraint_on_a_total_is_none(build, save, frame):
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert build(save(frame), read=ReadOptions(rhs="b", id_column="name")).n_facets == 4
