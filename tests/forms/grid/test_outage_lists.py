"""Lists of contingencies and tables of balance, as people keep them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from distmem import InputError
from distmem.forms.grid.reading.balance import read_balance
from distmem.forms.grid.reading.by_kind import read_case
from distmem.forms.grid.reading.outages import read_outages
from tests.grids import random_case

CASE = read_case(random_case(1))
ONE, OTHER = CASE.tables["branch"][0, :2].astype(int)  # the branch in row 13 is in parallel with this one
NAMED = [("tower 7", (12, 13), ()), ("unit, north", (), (3,)), ("both", (2,), (4,))]
CSV = 'contingency,element\ntower 7,12\n"unit, north",gen3\ntower 7,13\nboth,branch2\nboth,Gen 4\n'
CHANGES = """function chgtab = outages
define_constants;
chgtab = [
  1 0 CT_TBRCH 1 BR_STATUS CT_REP 0;
  3 0 CT_TBRCH 2 BR_STATUS CT_REP 0;
  2 0.01 CT_TGEN 1 GEN_STATUS CT_REL 0;
  3 0 3 3 11 1 0;
];
"""


@pytest.fixture
def saved(tmp_path):
    def saved(text, name="list.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return saved


def test_lists_of_single_branches(saved):
    files = saved("0\n13\n", "a.txt"), saved("branch\n0\n13", "b.csv"), saved("0,13", "c.csv")
    arrays = np.array([0.0, 13]), np.array([[0], [13]]), pd.Series([0, 13]), pd.DataFrame({"branch": [0, 13]})
    for outages in (
        [0, 13],
        {13, 0},
        range(0, 14, 13),
        ["branch0", 13],
        [f"{OTHER}-{ONE}", f"{ONE}-{OTHER} #2"],
        *arrays,
        *files,
    ):
        assert read_outages(outages, CASE) == [("", (0,), ()), ("", (13,), ())]
    assert read_outages([], CASE) == read_outages({}, CASE) == read_outages(None, CASE) == []
    assert read_outages("N-2", CASE) == "n-2"


def test_lists_of_several_elements():
    assert read_outages([(1, 0), 5, ["gen2", 4]], CASE) == [("", (0, 1), ()), ("", (5,), ()), ("", (4,), (2,))]
    assert read_outages(np.array([[0, 1], [2, 3]]), CASE) == [("", (0, 1), ()), ("", (2, 3), ())]
    assert read_outages([range(7)], CASE) == read_outages([list(range(7))], CASE) == [("", tuple(range(7)), ())]


def test_named_contingencies(saved, tmp_path):
    frame = pd.read_csv(saved(CSV))
    frame.to_parquet(tmp_path / "list.parquet")
    frame.to_excel(tmp_path / "list.xlsx", startrow=2)
    mapping = {"tower 7": [13, 12], "unit, north": "gen3", "both": (2, "gen4")}
    titled = "Each contingency and its element\n\n" + frame.rename(columns=str.title).assign(note="").to_csv(sep=";")
    files = saved(CSV), saved(titled, "titled.csv"), tmp_path / "list.parquet", tmp_path / "list.xlsx"
    for outages in (mapping, pd.Series(mapping), frame, frame.to_dict("list"), *files):
        assert read_outages(outages, CASE) == NAMED


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(
    st.dictionaries(
        st.from_regex(r"[a-z0-9][a-z0-9;,' ]{0,5}[a-z]", fullmatch=True),
        st.sets(st.integers(0, 15), min_size=1),
        min_size=1,
    )
)
def test_a_file_says_what_its_mapping_says(tmp_path_factory, mapping):
    path = tmp_path_factory.mktemp("lists") / "list.csv"
    rows = [(name, row) for name, lost in mapping.items() for row in lost]
    pd.DataFrame(rows, columns=["contingency", "element"]).to_csv(path, index=False)
    assert read_outages(path, CASE) == [(name, tuple(sorted(lost)), ()) for name, lost in mapping.items()]


def test_matpowers_contingency_tables(saved, tmp_path):
    table = [[1, 0, 3, 1, 11, 1, 0], [3, 0, 3, 2, 11, 1, 0], [2, 0, 2, 1, 8, 1, 0], [3, 0, 3, 3, 11, 1, 0]]
    savemat(tmp_path / "contab.mat", {"chgtab": table})
    csv = saved(pd.DataFrame(table).to_csv(header=False, index=False))
    for outages in (saved(CHANGES, "contab.m"), tmp_path / "contab.mat", csv, table, np.array(table)):
        assert read_outages(outages, CASE) == [("1", (0,), ()), ("3", (1, 2), ()), ("2", (), (0,))]


@pytest.mark.parametrize(
    ("outages", "message"),
    [
        ([16], "branch 16, but the case has 16"),
        ([-1], "branch -1"),
        ([0.5], "branch 0.5"),
        ([np.nan], "branch nan"),
        ([True], "bool values"),
        ([None], "holds None"),
        (["gen33"], "no branch or generator 'gen33'. Did you mean 'gen3'"),
        ({"storm": []}, "contingency 'storm' has no element"),
        ({1: [0], "1": [2]}, "2 contingencies are called '1'"),
        ("mesh", "which is no file"),
        ([[5, 0, 3, 4, 6, 2, 0.5]], "contingency 5 makes a change other than"),
        ([[5, 0, 3, 0, 11, 1, 0]], "contingency 5 names branch 0, but the case has 16, counted from 1"),
        ("from,to\n1,2\n", "has the columns 'from', 'to'"),
        ("contingency,element\n", "lists no contingency"),
        ("contingency,element\nTower\xa07,1\ntower 7,2\n", "line 3: 'tower 7' could be meant as 'Tower 7'"),
        ("1,2\n3,4\n", r"shape \(2, 2\)"),
        ("contingency,element\na,1\n,2\n", "line 3: the contingency is empty"),
        ("contingency,element\na,1\nb,\n", "line 3: the element is empty"),
    ],
)
def test_what_is_wrong_in_a_list_is_named(saved, outages, message):
    with pytest.raises(InputError, match=message):
        read_outages(saved(outages) if isinstance(outages, str) and "\n" in outages else outages, CASE)


def test_weights_of_balance_are_matched_by_bus(saved):
    first, _, third = CASE.tables["bus"][:3, 0].astype(int)
    expected = [1, 0, 3, 0, 0, 0, 0, 0, 0, 0]
    mapping = {third: 3, f"bus{first}": 1.0}
    file = saved(f"Bus number;weight;note\n{third};3,0;hydro\n{first};1,0;gas\n")
    for weights in (mapping, pd.Series(mapping), pd.Series(expected), expected, expected[:9], file):
        np.testing.assert_array_equal(read_balance(weights, CASE), expected)
    wrong = {
        "below 0": {first: -1},
        "every weight is 0": {first: 0},
        "no bus": {999: 1},
        "listed twice": {first: 1, f"bus{first}": 1},
        "switched off": [1] * 10,
        "2 columns": np.ones((9, 2)),
        'give "reference"': "slack",
    }
    for message, weights in wrong.items():
        with pytest.raises(InputError, match=message):
            read_balance(weights, CASE)
