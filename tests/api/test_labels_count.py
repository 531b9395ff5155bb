"""A label that says what a value is, or where it belongs, is never passed over."""

import numpy as np
import pandas as pd
import pytest

import distmem
from distmem import InputError, ReadOptions

LIMITS = pd.DataFrame({"x": [1.0, 0, -1, 0], "y": [0.0, 1, 0, -1], "b": [10.0, 100, 10, 100]})


@pytest.fixture
def rectangle():
    return distmem.build(LIMITS, read=ReadOptions(rhs="b"))


def hours(keys, **options):
    table = pd.concat(LIMITS.assign(b=LIMITS.b * k, hour=key) for k, key in enumerate(keys, 1)).reset_index(drop=True)
    return distmem.build_family(table, by="hour", read=ReadOptions(rhs="b", **options))


def test_a_list_of_series_is_matched_by_name(rectangle):
    points = [pd.Series({"y": 50.0, "x": 0}), pd.Series({"x": 50.0, "y": 0})]
    assert rectangle.contains(points).tolist() == [True, False]


def test_a_ray_cannot_move_along_an_unknown_column(rectangle, tmp_path):
    directions = pd.DataFrame({"x": [1.0], "y": 0.0, "z": 2.0})
    directions.to_csv(tmp_path / "v.csv", index=False)
    np.save(tmp_path / "x.npy", np.zeros((1, 2)))
    with pytest.raises(InputError, match="'z' holds 2, but is no coordinate"):
        rectangle.shoot([0, 0], directions)
    with pytest.raises(InputError, match="'z' holds 2, but is no coordinate"):
        rectangle.run("shoot", tmp_path / "x.npy", tmp_path / "v.csv", output=tmp_path / "t.csv")
    assert rectangle.shoot([0, 0], directions.assign(z=0, id=7)).t == [10]


def test_a_total_above_the_points_is_refused(rectangle):
    points = pd.DataFrame({"name": ["Total", *"abcde"], "x": [4, 1, 1, 1, 1, 0], "y": [5, 2, 1, 1, 1, 0]})
    with pytest.raises(InputError, match="'Total' holds the columns' sums"):
        rectangle.contains(points)
    assert rectangle.contains(points.assign(x=1)).all()


def test_a_series_is_routed_by_its_key():
    family, queries = hours([1, 2, 3]), pd.DataFrame({"hour": [2, 3], "x": 0.0, "y": 0.0})
    assert family.margin(queries.iloc[0])[0] == 20
    with pytest.raises(InputError, match="the queries have 'mtu', but a key is hour"):
        family.margin(queries.rename(columns={"hour": "mtu"}))


def test_a_span_of_time_is_no_offset():
    family = hours(["2024-06-01 08:00Z", "2024-06-01 17:00Z"])
    assert family.margin([0, 0], "2024-06-01 08:00:00-09:00")[0] == 20
    with pytest.raises(InputError, match="has no member"):
        family.margin([0, 0], "2024-06-01 08:00-09:00")


@pytest.mark.parametrize("day", ["2024-10-27", "27.10.2024"])
def test_the_repeated_hour_in_autumn_is_not_merged(day):
    keys = [f"{day} 0{hour}:00" for hour in (1, 2, 2, 3)]
    with pytest.raises(InputError, match="has 8 rows, far more than most, and comes twice"):
        hours(keys)
    assert len(hours(keys, timezone="UTC")) == len(hours([key.replace("27", "26") for key in keys])) == 3
