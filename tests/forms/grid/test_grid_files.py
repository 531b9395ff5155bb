"""Cases and shift keys, as people keep them."""

import gzip

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import savemat

import distmem
from distmem import Grid, InputError
from distmem.forms.grid.reading.by_kind import read_case
from distmem.forms.grid.reading.topology import bridges
from tests.grids import CASES, Loss, Reference, as_text, random_case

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
    "transposed names": TEXT + "mpc.genfuel = {'coal', 'a}'}'; mpc.gentype = {\n'ST'\n}.'; % it's\n",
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
    for table in ("bus", "gen", "branch"):
        np.testing.assert_array_equal(case.tables[table], CASE[table])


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
        (as_text(changed("branch", 2, 3, np.nan)), r"line 27: row 2 \(from 0\) of branch has x = nan"),
        (as_text(changed("branch", 2, 0, 777)), "fbus = 777: the case has no bus of that number"),
        (as_text(changed("branch", 2, 5, -1)), "rateA = -1"),
        (as_text(changed("branch", 2, 9, np.nan)), "angle = nan"),
        (as_text(changed("branch", 2, 10, 0.5)), "status = 0.5"),
        (as_text(changed("bus", 3, 0, CASE["bus"][0, 0])), "line 8: .* an earlier bus has that number"),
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
    with pytest.raises(InputError, match=r"without 1-2, .* no single solution"):
        distmem.build(case | {"branch": case["branch"][[0, 1, 0]]})


@pytest.mark.parametrize("layout", ["struct", "variables", "mapping", "complex"])
def test_mat_files_and_mappings(tmp_path, layout):
    path = tmp_path / "case.mat"
    savemat(path, {"mpc": CASE | {"version": "2"}} if layout == "struct" else CASE)
    others = {"mapping": {"mpc": CASE}, "complex": CASE | {"branch": CASE["branch"] + 1j * (np.arange(13) == 4)}}
    ours = distmem.build(others.get(layout, path)).loading(np.arange(8), 5)
    expected = distmem.build(CASE).loading(np.arange(8), 5)
    np.testing.assert_array_equal(ours.flow, expected.flow)


def test_a_case_with_no_ratings_gives_a_warning():
    with pytest.warns(UserWarning, match="no branch has a rating"):
        free = distmem.build(changed("branch", np.s_[:], 5, 0))
    assert free.contains(np.full(8, 1e9))
    assert free.info()["unbounded"]
    assert free.loading(np.ones(8)).branch == -1


def test_what_would_be_misread_is_refused(tmp_path):
    savemat(tmp_path / "converted.mat", {"mpc": CASE | {"internal": {"branch_is": np.ones(16)}}})
    wrong = {
        "userfcn": CASE | {"userfcn": {}},
        "not a table of real numbers": CASE | {"branch": CASE["branch"] + 1j * (np.arange(13) == 3)},
        "Give the net itself": tmp_path / "converted.mat",
    }
    for message, case in wrong.items():
        with pytest.raises(InputError, match=message):
            distmem.build(case)


def test_user_constraints_are_refused_where_they_would_bind(saved, tmp_path):
    bound = CASE | {"A": sparse.eye_array(2, 16, k=10).tocsc(), "l": [-np.inf, -np.inf], "u": [0.5, np.inf]}
    savemat(tmp_path / "case.mat", {"mpc": bound})
    for case in (bound, tmp_path / "case.mat", saved(TEXT + "mpc.A = [0 1]; mpc.l = 0; mpc.u = 1;")):
        with pytest.raises(InputError, match=r"has 1 user constraint in mpc\.A"):
            distmem.build(Grid(case, "generators"))
        assert distmem.build(case).n_dims == 8
    assert distmem.build(Grid(bound | {"u": [np.inf, np.inf]}, "generators")).n_dims == 4


@pytest.mark.parametrize("seed", range(10))
def test_bridges_are_the_branches_whose_loss_splits_an_island(seed):
    reference = Reference(random_case(seed, 30, 3))
    lines = np.flatnonzero(reference.on)
    assert list(bridges(reference.ends[lines], 31)) == [reference.splits(line) for line in lines]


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
@pytest.mark.parametrize("name", ["case300", "case1354pegase", "case_RTS_GMLC", "case_ACTIVSg500"])
def test_matpowers_cases_flow_as_in_pypower(name):
    read = read_case(CASES / f"{name}.m")
    case = changed("branch", np.s_[:], 5, 100, read.tables | {"baseMVA": read.base_mva})
    reference = Reference(case)
    schedule = reference.own[None, reference.free]
    worst = distmem.build(case).loading(schedule[0], 200)
    for k in range(0, (worst.branch >= 0).sum(), 20):
        loss = Loss((worst.outage[k],)) if worst.outage[k] >= 0 else None
        assert worst.flow[k] == pytest.approx(reference.flows(schedule, loss=loss)[0, worst.branch[k]], rel=1e-9)
