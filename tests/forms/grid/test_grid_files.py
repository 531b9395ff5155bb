"""Cases, outage lists and shift keys, as people keep them."""

import gzip

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import distmem
from distmem import Grid, InputError
from distmem.forms.grid.reading.case import read_case
from distmem.forms.grid.reading.topology import bridges
from tests.grids import CASES, Reference, as_text, random_case

CASE = random_case(1)
TEXT = as_text(CASE)


@pytest.fixture
def saved(tmp_path):
    """Return a function that writes a text or bytes to a file, and returns its path."""

    def saved(text, name="case.m"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return saved


def changed(table, row, column, value, case=CASE):
    """Return a copy of a case with one cell, or a range of cells, set to a value."""
    values = case[table].copy()
    values[row, column] = value
    return case | {table: values}


SPELLINGS = {
    "crlf": TEXT.replace("\n", "\r\n"),
    "commas": TEXT.replace("\t", ", ").replace("\n, ", "\n"),
    "no semicolons": TEXT.replace(";", ""),
    "one line": TEXT.replace(";\n\t", "; ").replace("[\n", "[").replace("\n]", "]"),
    "comments": TEXT.replace(";\n", "; % it's [1 2]; mpc.bus = 3\n") + "%{\nmpc.baseMVA = 1;\n%}\n",
    "continued": TEXT.replace("\t", " ... and\n", 40),
    "names": TEXT + "mpc.bus_name = {\n'50% of };';\n'O''Hare ...';\n};\nmpc.gencost = [2 0 Inf -1e+3 .5];\nend\n",
    "assigned twice": TEXT.replace("mpc.version", "mpc.baseMVA = 7; mpc.version"),
    "another name": TEXT.replace("mpc", "s") + "other.bus = [1 2];",
    "version 1": TEXT.replace("function mpc", "function [baseMVA, bus, gen, branch]").replace("mpc.", ""),
    "latin-1": (TEXT + "% Liège\n").encode("latin-1"),
    "utf-16": TEXT.encode("utf-16"),
    "gzip": gzip.compress(TEXT.encode()),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_tables(saved, name):
    case = read_case(saved(SPELLINGS[name], "case.m.gz" if name == "gzip" else "case.m"))
    assert case.base_mva == 100
    for table, values in case.tables.items():
        np.testing.assert_array_equal(values, CASE[table])


@pytest.mark.parametrize(
    "code",
    [
        "mpc.branch(:, 4) = mpc.branch(:, 4) / 16;",
        "mpc.baseMVA = 100 * 10;",
        "mpc.areas = [1 50/3];",
        "mpc.areas = [1 - 2];",
        "mpc.areas = [1 2]';",
        "mpc.areas = [1 2] * 2;",
        "mpc.areas = [1_000];",
        "mpc.names = {system('ls')};",
        "mpc = toggle_dcline(mpc, 'on');",
        "if 0, mpc.baseMVA = 1; end",
    ],
)
def test_code_is_refused_with_its_line(saved, code):
    with pytest.raises(InputError, match=rf"case.m, line {TEXT.count(chr(10)) + 1}: .* never runs it.*save\("):
        distmem.build(saved(TEXT + code))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT[:-200].rpartition("\n")[0], r"line \d+: this table has no closing \]"),
        (TEXT.replace("\t0.0;", ";", 1), "line 6: 13 values, but line 5 has 12"),
        (TEXT.replace("mpc.gen", "mpc.other"), "has no gen"),
        ("", "has no baseMVA, bus, gen, branch"),
        (TEXT + "return\nmpc.baseMVA = 1;", "never runs it"),
        (as_text(changed("branch", 2, 3, 0)), r"line 27: row 2 \(from 0\) of branch has x = 0"),
        (as_text(changed("branch", 2, 0, 777)), "fbus = 777: the case has no bus of that number"),
        (as_text(changed("branch", 2, 5, -1)), "rateA = -1"),
        (as_text(changed("branch", 2, 9, np.nan)), "angle = nan"),
        (as_text(changed("branch", 2, 10, 0.5)), "status = 0.5"),
        (as_text(changed("bus", 3, 0, CASE["bus"][0, 0])), "line 8: .* an earlier bus has that number"),
        (as_text(changed("bus", np.s_[:9], 1, 3)), "has a reference bus already"),
        (as_text(changed("bus", 3, 2, np.inf)), "Pd = inf"),
    ],
    ids=lambda text: text[:30],
)
def test_what_is_wrong_is_named(saved, text, message):
    with pytest.raises(InputError, match=message):
        distmem.build(saved(text))


def test_reactances_that_cancel_are_refused():
    bus = np.zeros((2, 13))
    bus[:, :2] = [[1, 3], [2, 1]]  # number, type
    branch = np.zeros((2, 11))
    branch[:, [0, 1, 3, 5, 10]] = [[1, 2, 1, 9, 1], [1, 2, -1, 9, 1]]  # from, to, x, rateA, status
    case = {"baseMVA": 1, "bus": bus, "gen": [], "branch": branch}
    with pytest.raises(InputError, match="no single solution"):
        distmem.build(case)
    with pytest.raises(InputError, match="where its flow goes after its outage"):
        distmem.build(case | {"branch": case["branch"][[0, 1, 0]]})


@pytest.mark.parametrize("layout", ["struct", "variables", "mapping", "pandapower"])
def test_mat_files_and_mappings(tmp_path, layout):
    path = tmp_path / "case.mat"
    savemat(path, {"mpc": CASE | {"version": "2"}} if layout == "struct" else CASE)
    others = {"mapping": {"mpc": CASE}, "pandapower": CASE | {"branch": CASE["branch"] + 0j, "internal": {}}}
    ours = distmem.build(others.get(layout, path)).loading(np.arange(8), 5)
    expected = distmem.build(CASE).loading(np.arange(8), 5)
    np.testing.assert_array_equal(ours.flow, expected.flow)


def test_what_is_not_used_gives_a_warning():
    with pytest.warns(UserWarning, match="no branch has a rating"):
        free = distmem.build(changed("branch", np.s_[:], 5, 0))
    assert free.contains(np.full(8, 1e9))
    assert free.info()["unbounded"]
    assert free.loading(np.ones(8)).branch == -1
    with pytest.warns(UserWarning, match=r"dcline \(1 row\) is not used"):
        distmem.build(CASE | {"dcline": np.ones((1, 17))})
    with pytest.raises(InputError, match="userfcn"):
        distmem.build(CASE | {"userfcn": {}})


@pytest.mark.parametrize("seed", range(10))
def test_bridges_are_the_branches_whose_loss_splits_an_island(seed):
    reference = Reference(random_case(seed, 30, 3))
    lines = np.flatnonzero(reference.on)
    assert list(bridges(reference.ends[lines], 31)) == [reference.splits(line) for line in lines]


TABLE = """function chgtab = outages
define_constants;
chgtab = [
  1 0 CT_TBRCH 1 BR_STATUS CT_REP 0;
  2 0 CT_TGEN 1 GEN_STATUS CT_REP 0;
  3 0 CT_TBRCH 2 BR_STATUS CT_REP 0;
  3 0 CT_TBRCH 3 BR_STATUS CT_REP 0;
  4 0 3 14 11 1 0;
  5 0 CT_TBRCH 4 RATE_A CT_REL 0.5;
  6 0 CT_TBRCH 16 BR_STATUS CT_REP 0;
];
"""


def outages_of(index):
    """Return the outages that an index of `CASE` has rows for, as the rows' numbers tell."""
    return sorted(set(index.rows // (2 * len(CASE["branch"])) - 1) - {-1})


def test_outage_lists(saved):
    index = distmem.build(Grid(CASE, outages=saved(TABLE, "contab.m")))
    assert outages_of(index) == [0, 13]
    assert index.info()["left_out"] == {"splitting": [], "switched_off": [15], "not_one_branch": [2, 3, 5]}
    for given in (
        [13, 0, 0],
        {0, 13},
        saved("0\n13\n", "a.txt"),
        saved("branch\n13\n0", "b.csv"),
        saved("0,13", "c.csv"),
    ):
        assert outages_of(distmem.build(Grid(CASE, outages=given))) == [0, 13]
    assert outages_of(distmem.build(Grid(CASE, outages=[]))) == []
    assert outages_of(distmem.build(CASE)) == Reference(CASE).outages()
    for given, message in (([16], "branch 16, but the case has 16"), ([0.5], "branch 0.5"), ([True], "bool values")):
        with pytest.raises(InputError, match=message):
            distmem.build(Grid(CASE, outages=given))


def test_shift_keys_are_matched_by_bus_number(tmp_path):
    keys = np.vstack([np.random.default_rng(0).random((8, 2)), np.zeros((2, 2))])
    frame = pd.DataFrame(keys, CASE["bus"][:, 0].astype(int), ["north", "south"])[7::-1]
    frame.rename_axis("bus").to_csv(tmp_path / "keys.csv")
    expected = distmem.build(Grid(CASE, keys)).loading([3, 4], 9).flow
    for given in (frame, frame.rename("bus{}".format), frame.reset_index(names="Bus"), tmp_path / "keys.csv", keys[:9]):
        index = distmem.build(Grid(CASE, given))
        np.testing.assert_allclose(index.loading([3, 4], 9).flow, expected, rtol=1e-12)
    assert distmem.build(Grid(CASE, frame)).column_names == ["north", "south"]
    wrong = {"5 rows": keys[:5], "no bus": frame.rename(lambda k: k + 1000), "switched off": keys + 1, '"buses"': "bus"}
    for message, given in wrong.items():
        with pytest.raises(InputError, match=message):
            distmem.build(Grid(CASE, given))


@pytest.mark.filterwarnings("ignore:.*no branch has a rating")
@pytest.mark.parametrize("name", ["case300", "case1354pegase", "case2383wp", "case_RTS_GMLC", "case_ACTIVSg500"])
@pytest.mark.filterwarnings("ignore:.*dcline")
def test_matpowers_cases_flow_as_in_pypower(name):
    read = read_case(CASES / f"{name}.m")
    case = changed("branch", np.s_[:], 5, 100, read.tables | {"baseMVA": read.base_mva})
    reference = Reference(case)
    worst = distmem.build(case).loading(reference.own[reference.free], 200)
    for k in range(0, (worst.branch >= 0).sum(), 20):
        expected = reference.flows([reference.own], worst.outage[k])[0, worst.branch[k]]
        assert worst.flow[k] == pytest.approx(expected, rel=1e-9)
