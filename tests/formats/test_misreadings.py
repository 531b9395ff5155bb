"""Inputs that are easily taken for something else. Each gives the right answer, or an error that names the cause."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
import zarr
from scipy.io import savemat

import distmem
from distmem import InputError, ReadOptions
from distmem.formats.coordinates import Coordinates
from distmem.formats.polytopes.by_suffix import open_polytope
from distmem.formats.tables.moments import day_comes_first, parse_moment, zone_of
from distmem.formats.tables.points import open_points
from distmem.formats.tables.readers.frames import as_frame

MODEL = {"S": [[1.0, -1]], "lb": [1.0, 1], "ub": [6.0, 50], "c": [0, 1.0]}


def opened(source, **options):
    return open_polytope(source, ReadOptions(**options))


def test_a_packed_zarr_array_is_unpacked_beside_a_numpy_array():
    A = zarr.create_array({}, data=np.array([[10, 20]]), attributes={"scale_factor": 0.1})
    assert next(opened((A, [1.0])).blocks(1)).A.tolist() == [[1, 2]]


def test_a_column_of_senses_is_not_passed_over():
    table = pd.DataFrame({"x": 1.0, "sense": ["<="] * 300 + [">="], "b": 2.0})
    with pytest.raises(InputError, match="'sense' looks like the rows' senses"):
        opened(table, rhs="b", columns=["x"])
    assert opened(table, rhs="b", ignore="sense").n_rows == 301
    assert opened(table[:300], rhs="b", columns=["x"]).n_rows == 300


def test_keys_in_another_order_than_the_rows_are_refused():
    A = pd.DataFrame({"x": [1.0, 1]}, index=["a", "b"])
    with pytest.raises(InputError, match="rows and keys have different indexes"):
        distmem.build_family((A, np.array([1.0, 2])), keys=pd.Series(["kb", "ka"], index=["b", "a"]))


def test_a_short_year_that_could_come_first_is_not_guessed():
    assert parse_moment("24-01-02", day_comes_first("day", ["24-01-02"])) is None
    assert parse_moment("24-01-02", True).year == 2002


@pytest.mark.parametrize("name", ["time_utc_plus_2", "non_utc", "local (not UTC)", "Time (UTC+1)"])
def test_a_name_that_only_mentions_utc_gives_no_zone(name):
    assert zone_of(name, None) is None


@pytest.mark.parametrize(("more", "cause"), [({"dxdt": 2.0}, "dxdt"), ({"osense": 1, "osenseStr": "max"}, "disagree")])
def test_no_part_of_a_cobra_model_is_left_out(tmp_path, more, cause):
    savemat(tmp_path / "m.mat", {"model": MODEL | more})
    with pytest.raises(InputError, match=cause):
        opened(tmp_path / "m.mat")


def test_a_cobra_objective_keeps_its_constant_and_its_sense(tmp_path):
    savemat(tmp_path / "m.mat", {"model": MODEL | {"objcon": 5.0}})
    assert opened(tmp_path / "m.mat").objective.constant == 5
    reaction = {"id": "r", "metabolites": {}, "lower_bound": 0, "upper_bound": 1, "objective_coefficient": 1}
    model = {"metabolites": [], "reactions": [reaction], "objective_direction": "min"}
    (tmp_path / "m.json").write_text(json.dumps(model))
    assert opened(tmp_path / "m.json").objective.minimizes


def test_formulas_with_no_saved_value_are_not_taken_for_an_empty_row(tmp_path):
    book = openpyxl.Workbook()
    for row in (["x", "b"], [1, 1], ["=-1", "=5"]):
        book.active.append(row)
    book.save(tmp_path / "p.xlsx")
    with pytest.raises(InputError, match="never calculated"):
        opened(tmp_path / "p.xlsx", rhs="b")


@pytest.mark.parametrize("header", ["2030,2040", "2040,2030"])
@pytest.mark.parametrize("body", ["0.5,0.1\n1.5,2.2", "1,2\n3,1", "1950,2010\n700,4000"])
def test_a_header_of_years_is_not_taken_for_a_point(tmp_path, header, body):
    (tmp_path / "p.csv").write_text(f"{header}\n{body}\n")
    with pytest.raises(InputError, match="header="):
        open_points(str(tmp_path / "p.csv"), Coordinates(2), ReadOptions())


def test_years_above_years_are_a_point(tmp_path):
    (tmp_path / "p.csv").write_text("1990,2005\n1985,2020\n")
    (block,) = open_points(str(tmp_path / "p.csv"), Coordinates(2), ReadOptions()).blocks(9)
    assert block.values.tolist() == [[1990, 2005], [1985, 2020]]


def test_a_total_is_a_direction_like_any_other():
    frame = as_frame(pd.DataFrame({"x": [1, 0, 1.0], "y": [0, 1, 1.0]}, index=["a", "b", "total"]))
    assert open_points(frame, Coordinates(2, ("x", "y")), ReadOptions(), "weights").n_rows == 3


def test_sbml_is_decoded_as_it_declares_or_as_the_option_says(tmp_path):
    law = '<kineticLaw><listOfParameters><parameter id="UPPER_BOUND" value="1"/></listOfParameters></kineticLaw>'
    text = f'<sbml><model><listOfReactions><reaction id="café">{law}</reaction></listOfReactions></model></sbml>'
    path = tmp_path / "m.xml"
    path.write_bytes(text.encode("cp1252"))
    with pytest.raises(InputError, match="encoding="):
        opened(path)
    assert opened(path, encoding="cp1252").column_names == ("café",)
    path.write_bytes(f'<?xml version="1.0" encoding="windows-1252"?>{text}'.encode("cp1252"))
    assert opened(path).column_names == ("café",)
