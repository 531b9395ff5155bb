"""Adding and dropping rows; and margins that pass over the equalities."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distmem
from distmem import Grid, InputError, ReadOptions
from distmem.formats.coordinates import Coordinates, Slack
from distmem.formats.rows_as_text import RowReader
from tests.grids import random_case

NAMES = ("x", "y", "EX_glc(e)", "3OAR140", "a-b", "e5", "net load")
SQUARE = pd.DataFrame([[1.0, 0], [-1, 0], [0, 1], [0, -1]], ["right", "left", "top", "bottom"], ["x", "y"])


@pytest.mark.parametrize(
    ("text", "terms", "b", "equal"),
    [
        ("2 x - y <= 4", {"x": 2, "y": -1}, 4, False),
        ("2x+.5*Y>=-1e1", {"x": -2, "y": -0.5}, 10, False),
        ("x + 1 == y - x", {"x": 2, "y": -1}, -1, True),
        ("3 ≥ x/4 \u2212 -y*2", {"x": 0.25, "y": 2}, 3, False),
        ("1/2 x =< 1/4", {"x": 0.5}, 0.25, False),
        ("EX_glc(e) >= -10", {"EX_glc(e)": -1}, 10, False),
        ("3OAR140 + 2 3OAR140 = 0", {"3OAR140": 3}, 0, True),
        ("a-b - x <= 2e6", {"a-b": 1, "x": -1}, 2e6, False),
        ("2 e5 + net load - 'net load' + \"x\" <= 0", {"e5": 2, "x": 1}, 0, False),
        ("rest <= 1", dict.fromkeys(NAMES, -1), 1, False),
    ],
)
def test_rows_as_text(text, terms, b, equal):
    ((a, *rest),) = RowReader(Coordinates(len(NAMES), NAMES, (Slack("rest", 0),))).rows(text)
    assert (list(a), *rest) == ([terms.get(name, 0) for name in NAMES], b, equal)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("EX_glc <= 1", r"no coordinate 'EX_glc'. Did you mean 'EX_glc\(e\)'"),
        ("x y <= 1", "not linear"),
        ("x * y <= 1", "not linear"),
        ("1 / x <= 1", "not linear"),
        ("x 2 <= 1", "not linear"),
        ("x <=", "lacks a term"),
        ("x + <= 1", "lacks a term"),
        ("x < 1", "needs one of"),
        ("x + y", "needs one of"),
        ("x <= 1e999", "not finite"),
        ("x / 0 <= 1", "not finite"),
        ("x <= 1,5", "no coordinate"),
        ("__import__('os').getpid() <= 1", "no coordinate"),
    ],
)
def test_other_text_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        RowReader(Coordinates(len(NAMES), NAMES)).rows(text)


def read_row(text, *names):
    ((a, b, _),) = RowReader(Coordinates(len(names), names)).rows(text)
    return [*a, b]


@pytest.mark.parametrize(
    ("names", "doubtful", "one_way", "row", "other_way", "other_row"),
    [
        (("E", "F"), "2E+3F <= 4", "2*E+3F <= 4", [2, 3, 4], "2000F <= 4", [0, 2000, 4]),
        (("E", "F"), "2e+3 f <= 4", "2 e+3 f <= 4", [2, 3, 4], "2000 f <= 4", [0, 2000, 4]),
        (("e1", "x"), "x <= 2e1", "x <= 2 e1", [-2, 1, 0], "x <= 20", [0, 1, 20]),
        (("2030", "2040"), "2030 <= 2040", "'2030' <= '2040'", [1, -1, 0], "'2030' <= 2040.0", [1, 0, 2040]),
        (("1", "x"), "x <= 1", "x <= `1`", [-1, 1, 0], "1 x <= 1.0", [0, 1, 1]),
        (("a", "b", "a-b"), "a-b <= 1", "'a-b' <= 1", [0, 0, 1, 1], "a - b <= 1", [1, -1, 0, 1]),
        (("x", "2x"), "2x <= 1", "'2x' <= 1", [0, 1, 1], "2 x <= 1", [2, 0, 1]),
    ],
)
def test_text_that_reads_in_two_ways_is_refused(names, doubtful, one_way, row, other_way, other_row):
    with pytest.raises(InputError, match=r"Quote it|Put \* before the name"):
        read_row(doubtful, *names)
    assert read_row(one_way, *names) == row
    assert read_row(other_way, *names) == other_row


def test_an_exponent_is_no_name_of_another_case():
    assert read_row("F <= 1e-3", "E", "F") == [0, 1, 0.001]


@settings(max_examples=200, derandomize=True)
@given(
    terms=st.dictionaries(
        st.sampled_from(["e", "E1", "x", "2x", "1", "12", "e-1", "x-e"]), st.integers(1, 12), min_size=1
    ),
    gap=st.sampled_from(["", " "]),
)
def test_a_typed_row_is_read_as_it_was_meant_or_refused(terms, gap):
    quoted = "+".join(f"{factor}{gap}'{name}'" for name, factor in terms.items())
    assert read_row(f"{quoted} <= 7", *terms) == [*terms.values(), 7]
    plain = "+".join(f"{factor}{' ' if name[0].isdigit() else gap}{name}" for name, factor in terms.items())
    with suppress(InputError):
        assert read_row(f"{plain} <= 7", *terms) == [*terms.values(), 7]


def test_a_long_row_is_read_and_its_errors_are_short():
    names = [f"flux_{k}" for k in range(4000)]
    text = " + ".join(f"{k} {name}" for k, name in enumerate(names))
    assert read_row(f"{text} <= 1", *names) == [*range(4000), 1]
    for ending in ("", "+ <= 1", "+ flax <= 1", "<= 1e999"):
        with pytest.raises(InputError) as refusal:
            read_row(f"{text} {ending}", *names)
        assert len(str(refusal.value)) < 250


def test_a_name_drops_only_the_rows_that_have_it():
    index = distmem.build((SQUARE.set_axis(["Line 1 12", "Line 11 2", "a b", "ab"]), np.ones(4)))
    for name, left in (("Line 1 12", [1, 2, 3]), ("Line11  2", [0, 2, 3]), ("ab", [0, 1, 2]), ("a b", [0, 1, 3])):
        assert index.edit(drop=name).rows.tolist() == left
    with pytest.raises(InputError, match="could be any of 'a b', 'ab'"):
        index.edit(drop="a  b")
    with pytest.raises(InputError, match="no row 'Line 112'"):
        index.edit(drop="Line 112")


@pytest.mark.parametrize("make", [lambda rows: (rows, np.ones(4)), distmem.Hull])
def test_a_number_that_names_another_row_is_refused(make):
    index = distmem.build(make(SQUARE.set_axis([3, 1, 2030, 0])))
    with pytest.raises(InputError, match="0 is the number of one row, and the name of row 3"):
        index.edit(drop=pd.Index([0]))
    for key, gone in (("#0", 0), ("0", 3), ("'0'", 3), (1, 1), (2, 2), (2030, 2)):
        assert set(index.edit(drop=key).rows) == {0, 1, 2, 3} - {gone}


@pytest.mark.parametrize("stored", [False, True])
def test_old_rows_keep_their_numbers_and_new_ones_follow(tmp_path, stored):
    square = distmem.build((SQUARE, np.ones(4)), tmp_path / "a.zarr" if stored else None)
    other = square.edit(
        add=["0 <= x + y <= 1.5", "y <= 3"], drop=["top", 1], store=tmp_path / "b.zarr" if stored else None
    )
    assert list(other.rows) == [0, 3, 4, 5, 6]
    assert list(other.facet_names(other.rows)) == ["right", "bottom", *["0 <= x + y <= 1.5"] * 2, "y <= 3"]
    assert (other.maximize([0, 1]).value, square.maximize([0, 1]).value) == (3, 1)
    last = other.edit(drop="y<=3").reduce().edit(add=(pd.DataFrame({"y": [1.0], "x": [0.0]}), [2]))
    assert (last.rows[-1], last.maximize([0, 1]).value) == (7, 2)
    assert square.edit(add="x = y").info()["dimension"] == 1
    with pytest.raises(InputError, match=r"no row 'rigth'\. Did you mean 'right'"):
        square.edit(drop="rigth")
    with pytest.raises(InputError, match="no row 1"):
        other.edit(drop=[1])


def test_rows_that_say_nothing_or_too_much_stay_as_they_are():
    index = distmem.build((np.array([[1.0], [0], [0], [-1]]), [1, 5, -1, np.inf]), equalities=[0])
    assert index.edit(add="x0 <= 3").info()["empty"]
    other = index.edit(drop=[2], add=([2], 9))
    assert (list(other.rows), other.bounding_box()) == ([0, 1, 3, 4], ([1], [1]))


def test_the_command_edits_files_and_stores(cli, tmp_path):
    SQUARE.assign(b=1).to_csv("p.csv", index_label="name")
    cli(["build", "p.csv", "a.zarr", "--rhs", "b", "--id-column", "name", "--add", "x + y <= 1", "--drop", "left"])
    cli(["build", "a.zarr", "b.zarr", "--add", "x >= 0", "--add", "y >= 0", "--drop", "2"])
    assert cli("vertices b.zarr").table.to_numpy().tolist() == [[0, 0], [0, 1], [1, 0]]
    assert cli("shadow b.zarr --axes y,x").table.to_dict("list") == {"y": [0, 1, 0], "x": [0, 0, 1]}
    assert list(distmem.open("b.zarr").rows) == [0, 3, 4, 5, 6]
    assert "Did you mean 'x'" in cli(["build", "a.zarr", "c.zarr", "--add", "xx <= 1"], 2).stderr
    assert "does not apply to a store" in cli("build a.zarr c.zarr --rhs b", 2).stderr
    assert not (tmp_path / "c.zarr").exists()


def test_a_grid_takes_further_rows():
    grid = distmem.build(Grid(random_case(0), "generators", scale=3))
    most, cap = grid.maximize({"gen2": 1}).value, "gen2 - gen3 <= 1"
    capped = grid.edit(add=cap, drop="gen3 Pmin")
    assert capped.maximize({"gen2": 1, "gen3": -1}).value == pytest.approx(1)
    assert capped.maximize({"gen3": -1}).value > grid.maximize({"gen3": -1}).value + 0.5
    assert capped.facet_names(capped.rows[-1]) == cap
    assert grid.edit(add=cap).edit(drop=cap).maximize({"gen2": 1}).value == pytest.approx(most)
    with pytest.raises(InputError, match="a branch's rows cannot be dropped"):
        grid.edit(drop=0)


@pytest.mark.parametrize("how", ["stated", "pairs"])
def test_margins_can_pass_over_the_equalities(how, cli):
    A, b = np.vstack([np.eye(3), -np.eye(3)]), np.arange(1.0, 7)
    if how == "stated":
        index = distmem.build((A, b), "p.zarr", read=ReadOptions(sum_zero=True))
        assert index.facet_names(index.margin([0, 1, -1])[1]) == "sum = 0"
    else:
        index = distmem.build((np.vstack([A, *[np.ones(3), -np.ones(3)] * 20]), np.append(b, np.zeros(40))), "p.zarr")
    assert index.margin([0, 1.5, -1.5])[0] == 0
    assert index.margin([0, 1.5, -1.5], equalities=False) == (0.5, 1)
    distances, facets = index.tightest([0, 1.5, -1.5], 7, equalities=False)
    assert (list(distances), list(facets)) == ([0.5, 1, 4, 4.5, 4.5, 6.5, np.inf], [1, 0, 3, 2, 5, 4, -1])
    np.save("x.npy", [[0, 1.5, -1.5]])
    assert list(cli("tightest p.zarr x.npy -k 2 --no-equalities").table.facet) == [1, 0]
