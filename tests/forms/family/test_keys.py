"""When two keys are one, and which member a query's key picks."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import distmem
from distmem import InputError, ReadOptions

AMSTERDAM = "Europe/Amsterdam"
AUTUMN = pd.date_range("2024-10-26 23:00", periods=4, freq="h", tz="UTC").tz_convert(AMSTERDAM)  # 02:00 comes twice


def steps(keys, **read):
    """Row k is x <= k, and has the key keys[k]."""
    return distmem.build_family((np.ones((len(keys), 1)), np.arange(len(keys))), keys=keys, read=ReadOptions(**read))


def picked(family, keys):
    """The first row of the member that each key picks."""
    return np.ravel(family.margin([0.0], keys)[0]).tolist()


def test_a_date_that_could_mean_two_days():
    both = steps(["01/02/2024", "02/01/2024"])
    assert picked(both, "01/02/2024") == [0]
    for family, key in ((both, "2024-02-01"), (both, "1/2/2024"), (steps(["2024-01-02", "2024-01-03"]), "01/02/2024")):
        with pytest.raises(InputError, match=r"in 'key' could mean two days.*day_first="):
            family[key]
    assert picked(steps(both.keys, day_first=False), "2024-02-01") == [1]
    assert picked(steps([*both.keys, "13/01/2024"]), ["2024-02-01", "2024-01-02"]) == [0, 1]
    assert picked(steps(["2024-01-02", "2024-02-01"], day_first=True), "01/02/2024") == [1]
    with pytest.raises(InputError, match="with the day first, and others with the month"):
        steps(["13/01/2024", "01/13/2024"])


SPELLINGS = ["%Y-%m-%dT%H:%M", "%Y/%m/%d %H:%M:%S", "%d.%m.%Y %H:%M", "%d %b %Y %I:%M %p", "%B %d, %Y %H:%M"]


@given(st.datetimes(datetime(1990, 1, 1), datetime(2060, 1, 1)), st.sampled_from(SPELLINGS))
def test_every_clear_spelling_of_a_moment_picks_it(moment, spelling):
    moment = moment.replace(second=0, microsecond=0)
    assert picked(steps([datetime(1980, 1, 1), moment]), moment.strftime(spelling)) == [1]


@pytest.mark.parametrize(
    "text", ["2024-06", "June", "Sat 6, 2024", "10:00", "2024-06-01 00:00 - 01:00", "2024-06-01 B"]
)
def test_a_part_of_a_date_is_none(text):
    assert text not in steps(["2024-06-01", "2024-06-01 01:00"])


def test_times_with_and_without_a_zone():
    autumn = steps(["2024-10-27 02:00+02:00", "2024-10-27 02:00+01:00", "2024-10-27T00:00Z"])
    assert len(autumn) == 2
    assert picked(autumn, ["2024-10-27 01:00 UTC", "2024-10-27 02:00 UTC+02:00", "2024-10-27 02:00 CET"]) == [1, 0, 1]
    for family, key in (
        (autumn, datetime(2024, 10, 27, 1)),
        (steps(["2024-06-01T10:00Z"]), "2024-06-01 10:00"),
        (steps(["2024-06-01 10:00"]), "2024-06-01T10:00Z"),
    ):
        with pytest.raises(InputError, match=r"with a zone and without.*timezone="):
            family[key]
    with pytest.raises(InputError, match="with a zone and without"):
        steps(["2024-06-01T10:00Z", "2024-06-01 10:00"])
    with pytest.raises(InputError, match="CET could mean"):
        autumn["2024-06-01 10:00 CET"]


def test_a_column_named_for_utc_is_in_utc(cli):
    times = ["2024-06-01 08:00", "2024-06-01 10:00"]
    pd.DataFrame({"DateTimeUtc": times, "x": 1, "b": [8, 10]}).to_csv("d.csv", index=False)
    pd.DataFrame({"MTU (CET/CEST)": times[1:], "x": 0}).to_csv("x.csv", index=False)
    cli("build d.csv f.zarr --by DateTimeUtc --rhs b")
    job = ["margin", "f.zarr", "x.csv", "--by", "MTU (CET/CEST)"]
    assert "--timezone" in cli(job, 2).stderr
    assert cli([*job, "--timezone", AMSTERDAM]).table.distance.tolist() == [8]
    assert "give a zone such as" in cli([*job, "--timezone", "Amsterdam"], 2).stderr
    family = distmem.open_family("f.zarr")
    assert picked(family, family.keys) == [8, 10]


def test_a_family_keeps_the_zone_that_it_was_given():
    family = steps(["2024-06-01 10:00", "2024-06-01 12:00"], timezone=AMSTERDAM)
    for each in (family, family.reduce()):
        assert picked(each, ["2024-06-01T10:00Z", "2024-06-01 10:00"]) == [1, 0]
    with pytest.raises(InputError, match="02:00 comes twice or never in Europe/Amsterdam"):
        steps(AUTUMN.tz_localize(None), timezone=AMSTERDAM)


LOCAL = [each.astimezone(ZoneInfo(AMSTERDAM)) for each in AUTUMN.tz_convert("UTC").to_pydatetime()]
COLUMNS = {
    "list": LOCAL,
    "objects": pd.Series(LOCAL, dtype=object),
    "tuples": [(each,) for each in LOCAL],
    "pandas": AUTUMN,
    "arrow": pa.array(AUTUMN),
    "polars": pl.Series(pd.Series(AUTUMN)),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_the_hour_that_comes_twice_is_two_members_and_keeps_its_zone(kind):
    family = steps(COLUMNS[kind])
    assert picked(family, AUTUMN.tz_convert("UTC")) == picked(family, COLUMNS[kind]) == [0, 1, 2, 3]
    assert [key.hour for key in family.keys] == [1, 2, 2, 3]


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize("kind", ["columns", "matrix"])
def test_times_in_zarr_are_decoded(cli, kind):
    hours = pd.date_range("2024-01-01", periods=3, freq="h", name="hour")
    pd.DataFrame({"hour": hours, "x": 1.0, "b": [0.0, 1, 2]}).to_xarray().to_zarr("d.zarr")
    points = pd.DataFrame({"x": 0.0}, hours[1:])
    (points.to_xarray() if kind == "columns" else xr.DataArray(points, name="points")).to_zarr("x.zarr")
    cli("build d.zarr f.zarr --by hour --rhs b")
    assert distmem.open_family("f.zarr").keys == list(hours)
    assert cli("margin f.zarr x.zarr").table.distance.tolist() == [1, 2]


def test_keys_that_are_spelled_apart_stay_apart(cli, tmp_path):
    (tmp_path / "d.csv").write_text("v,x,b\n1.1,1,0\n1.10,1,1\n02,1,2\n")
    cli("build d.csv f.zarr --by v --rhs b")
    family = distmem.open_family("f.zarr")
    assert (family.keys, family.reduce().keys, family.info()["format"]) == (["1.1", "1.10", "02"],) * 2 + (4,)
    assert cli("margin f.zarr d.csv").table.distance.tolist() == [-1, 0, 1]
    assert picked(family, 2) == [2]
    with pytest.raises(InputError, match=r"could be '1\.1' or '1\.10'"):
        family[1.1]


def test_numbers_in_a_text_file_are_keys_as_numbers(tmp_path):
    (tmp_path / "d.csv").write_text("v,x,b\n1,1,0\n2.5,1,1\n")
    family = distmem.build_family(tmp_path / "d.csv", tmp_path / "f.zarr", by="v", read=ReadOptions(rhs="b"))
    assert (family.keys, family.info()["format"]) == ([1, 2.5], 3)


def test_keys_of_several_columns():
    keys = [("a", 1), ("a", 2), ("b", 1)]
    frame = pd.DataFrame(keys, columns=["day", "hour"])
    family = steps(frame)
    assert (family.keys, family.key_names) == (keys, ["day", "hour"])
    for each in (keys, frame[["hour", "day"]], pd.MultiIndex.from_frame(frame), (frame.day, ["01", "2.0", "1"])):
        assert family.maximize([1], each).value.tolist() == [0, 1, 2]
    assert family["a", 2.0].rows.tolist() == [1]
    assert family.contains(frame.assign(x=1.0)).tolist() == [False, True, True]
    with pytest.raises(InputError, match="has no column 'hour'"):
        family.contains(frame[["day"]].assign(x=1.0))
