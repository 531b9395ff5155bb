"""A sheet of a workbook is a table like any other."""

import openpyxl
import pandas as pd
import pytest

import distmem

ROWS = [["name", "x", "y", "b"], ["top\nside", 0, 1, 0.1 + 0.7], ["=right", 1, 0, 1234.5], [7, -1, -1, 1e-7]]


def save(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(["'" + cell if str(cell).startswith("=") else cell for cell in row])
    book.save(path)


def test_a_table_is_found_below_a_title_and_beside_notes(cli):
    save("p.xlsx", Notes=[["Read me"]], Limits=[[None, "Limits"], [], *([None, *row] for row in ROWS)])
    cli("build p.xlsx s.zarr --rhs b --id-column name")
    index = distmem.open("s.zarr")
    assert list(index.facet_names([0, 1, 2])) == ["top\nside", "=right", "7"]
    assert index.shoot([0, 0], [[0, 1], [1, 0], [-1, 0]]).t.tolist() == [0.1 + 0.7, 1234.5, 1e-7]


def test_one_of_several_sheets_must_be_named(cli):
    save("p.xlsx", Winter=ROWS, Summer=ROWS[:2])
    assert "'Winter', 'Summer'. Name one of them with --sheet" in cli("build p.xlsx s.zarr --rhs b", 2).stderr
    assert "1 facet," in cli("build p.xlsx s.zarr --rhs b --id-column name --sheet Summer").stderr


@pytest.mark.parametrize(
    ("cell", "message"),
    [("#DIV/0!", "line 5: '#DIV/0!' in column 'y'"), (None, "line 5: column 'y' is empty"), ("1,5", "--decimal")],
)
def test_a_bad_cell_is_named(cli, cell, message):
    save("p.xlsx", Limits=[*ROWS, ["bad", 1, cell, 1]])
    assert message in cli("build p.xlsx s.zarr --rhs b --id-column name", 2).stderr


def test_a_schedule_finds_its_hours(cli):
    hours = pd.date_range("2024-01-01 23:00", periods=3, freq="h")
    pd.DataFrame({"hour": hours, "x": 1, "b": [1.5, 2.5, 3.5]}).to_excel("d.xlsx", index=False)
    pd.DataFrame({"hour": hours[::-1], "x": ["0,5", 1.25, 1]}).to_excel("x.xlsx", index=False)
    cli("build d.xlsx f.zarr --by hour --rhs b")
    assert cli("margin f.zarr x.xlsx --decimal ,").table.distance.tolist() == [3, 1.25, 0.5]
    assert distmem.open_family("f.zarr")[hours[1]].rows.tolist() == [1]


def test_what_is_no_workbook_is_refused(cli, tmp_path):
    (tmp_path / "p.xlsx").write_text("x,b\n1,2\n")
    assert "not a readable workbook" in cli("build p.xlsx s.zarr --rhs b", 2).stderr
