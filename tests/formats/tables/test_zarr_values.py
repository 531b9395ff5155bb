"""Zarr as xarray writes it: packed, with missing values, and appended to."""

import numpy as np
import pytest
import xarray as xr
import zarr

import distmem
from distmem import InputError

pytestmark = [pytest.mark.filterwarnings("ignore:Consolidated"), pytest.mark.parametrize("version", [2, 3])]
A = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])
b = np.array([1.25, 2.5, 1.0, 1.0])


def dataset(A, b):
    return xr.Dataset({"A": (("row", "axis"), A), "b": ("row", b)})


@pytest.mark.parametrize("opened", [False, True])
def test_rows_that_were_appended_count(tmp_path, version, opened):
    path = str(tmp_path / "p.zarr")
    dataset(A, b).to_zarr(path, zarr_format=version)
    for name, values in (("A", [[1.0, 1.0]]), ("b", [1.0])):
        zarr.open_array(f"{path}/{name}", mode="a").append(np.array(values))
    group = zarr.open_group(path, mode="r")
    assert group["b"].shape == (4,), "the consolidated metadata is not stale"
    assert distmem.build((group["A"], group["b"]) if opened else path).separate([1.0, 1.0]) == 4


def test_packed_rows_and_points_are_unpacked(cli, version):
    packed = {"dtype": "int16", "scale_factor": 0.25, "add_offset": 3, "_FillValue": -9999}
    dataset(A, b).to_zarr("p.zarr", zarr_format=version, encoding={"A": packed, "b": packed})
    points = xr.Dataset({"x": (("point", "axis"), [[1.0, 0], [0, 2.0]])})
    points.to_zarr("x.zarr", zarr_format=version, encoding={"x": packed})
    cli("build p.zarr s.zarr")
    assert cli("margin s.zarr x.zarr").table.distance.tolist() == [0.25, 0.5]


@pytest.mark.parametrize("kind", ["int16", "float32"])
def test_a_missing_value_is_no_number(cli, version, kind):
    marked = {"dtype": kind, "_FillValue": -9999}
    dataset(A, np.array([1, np.nan, 1, 1])).to_zarr("bad.zarr", zarr_format=version, encoding={"b": marked})
    with pytest.raises(InputError, match=r"row 1 .*missing value"):
        distmem.build("bad.zarr")
    distmem.build((A, b), "s.zarr")
    points = xr.Dataset({"x": (("point", "axis"), [[1.0, 0], [0, np.nan]])})
    points.to_zarr("x.zarr", zarr_format=version, encoding={"x": marked})
    assert "missing value" in cli("contains s.zarr x.zarr", code=2).stderr
