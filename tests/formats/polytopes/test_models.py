"""Models with bounds and equalities: MPS, LP and MATLAB files."""

import gzip
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import sparse
from scipy.io import loadmat, savemat
from scipy.optimize import linprog

from distmem._errors import InputError
from distmem.formats.objective import Objective
from distmem.formats.polytopes.by_suffix import open_polytope
from distmem.formats.sources import ReadOptions

E_COLI = Path(__file__).resolve().parents[4] / "shared" / "data" / "e_coli_core.mat"

MPS = """\
NAME plan
ROWS
 N cost
 L cap
 G need
 E mix
 E band
COLUMNS
 x cost 1 cap 2
 x need 1 mix 1
 y cap 3 mix -1
 z band 1
RHS
 rhs cap 12 need 1
 rhs band 5
RANGES
 rng band -2
BOUNDS
 UP bnd x 4
 FR bnd y
 FX bnd z 3.5
ENDATA
"""
LP = """\
\\ caf\u00e9
Maximize
 gain: x + y
Subject To
 cap: 2 x + 3 y <= 12
 x - y >= -1
Bounds
 -1 <= y <= 2
End
"""
COBRA = {
    "S": sparse.csc_array([[1.0, -1], [0, 2]]),
    "b": [[0.0], [3]],
    "csense": "EG",
    "lb": [[-10.0], [0]],
    "ub": [[np.inf], [1000]],
    "mets": np.array(["glc", "atp"], dtype=object),
    "rxns": np.array(["EX", "PFK"], dtype=object),
    "C": [[1.0, 1]],
    "d": [[7.0]],
    "dsense": "L",
    "ctrs": np.array(["total"], dtype=object),
}


def load(path, **options):
    """Each row as (name, a, b), and the source."""
    source = open_polytope(path, ReadOptions(**options))
    rows = []
    for block in source.blocks(3):
        rows += zip(block.names or [None] * len(block.b), block.A.tolist(), block.b.tolist(), strict=True)
    assert source.n_rows == len(rows)
    return rows, source


def load_text(folder, name, text, **options):
    (folder / name).write_text(text, encoding="utf-8")
    return load(folder / name, **options)


def test_mps_keeps_its_own_rows_first(tmp_path):
    rows, source = load_text(tmp_path, "p.mps", MPS)
    assert rows == [
        ("cap", [2, 3, 0], 12),
        ("need", [-1, 0, 0], -1),
        ("mix", [1, -1, 0], 0),
        ("band <= 5", [0, 0, 1], 5),
        ("band >= 3", [0, 0, -1], -3),
        ("x >= 0", [-1, 0, 0], 0),
        ("z = 3.5", [0, 0, -1], -3.5),
        ("x <= 4", [1, 0, 0], 4),
    ]
    assert source.equalities() == [2, 6]
    assert source.column_names == ("x", "y", "z")


def test_fixed_format_mps_may_have_spaces_in_names(tmp_path):
    entry = "    {:10}{:10}{:>12}\n".format
    text = f"NAME\nROWS\n N  cost\n L  my cap\nCOLUMNS\n{entry('my x', 'my cap', 2)}"
    rows, _ = load_text(tmp_path, "p.mps", f"{text}RHS\n{entry('rhs', 'my cap', 4)}ENDATA\n")
    assert rows == [("my cap", [2], 4), ("my x >= 0", [-1], 0)]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_lp_files_however_they_are_saved(encoding, tmp_path, capfd):
    (tmp_path / "p.lp.gz").write_bytes(gzip.compress(LP.replace("\n", "\r\n").encode(encoding)))
    assert load(tmp_path / "p.lp.gz")[0] == [
        ("cap", [2, 3], 12),
        ("row 1", [-1, 1], 1),
        ("x >= 0", [-1, 0], 0),
        ("y >= -1", [0, -1], 1),
        ("y <= 2", [0, 1], 2),
    ]
    assert capfd.readouterr() == ("", "")


def test_a_model_of_bounds_alone(tmp_path):
    rows, _ = load_text(tmp_path, "p.lp", "min\n x\nst\nbounds\n x <= 1\nend\n")
    assert rows == [("x >= 0", [-1], 0), ("x <= 1", [1], 1)]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("p.lp", LP.replace("End", "Binary\n x\nEnd")),
        ("p.lp", LP.replace("End", " x <= 1\nGeneral\n x\nEnd")),
        ("p.mps", MPS.replace("UP bnd x 4", "BV bnd x")),
        (
            "p.mps",
            MPS.replace("x 4", "x 1")
            .replace(" x cost", " M 'MARKER' 'INTORG'\n x cost")
            .replace(" y cap", " M 'MARKER' 'INTEND'\n y cap"),
        ),
    ],
    ids=["binary", "general", "bound", "marker"],
)
def test_integer_variables_are_relaxed_only_on_request(name, text, tmp_path):
    with pytest.raises(InputError, match=r"x must be an integer.*relax="):
        load_text(tmp_path, name, text)
    rows, source = load_text(tmp_path, name, text, relax=True)
    assert "x <= 1" in [row[0] for row in rows]
    assert "M" not in source.column_names


def test_an_integer_that_is_fixed_needs_no_relaxing(tmp_path):
    assert ("x = 2", [-1, 0], -2) in load_text(tmp_path, "p.lp", LP.replace("End", " x = 2\nGeneral\n x\nEnd"))[0]
    with pytest.raises(InputError, match="relax="):
        load_text(tmp_path, "p.lp", LP.replace("End", " x = 2.5\nGeneral\n x\nEnd"))


def test_relax_passes_over_a_list_of_integer_variables(tmp_path):
    savemat(tmp_path / "p.mat", {"A": [[1.0]], "b": 2.0, "intcon": 1})
    with pytest.raises(InputError, match="intcon"):
        load(tmp_path / "p.mat")
    assert load(tmp_path / "p.mat", relax=True)[0] == [(None, [1], 2)]


def test_a_negative_upper_bound_needs_its_lower_one_in_mps(tmp_path):
    with pytest.raises(InputError, match="x has bounds 0 and -4"):
        load_text(tmp_path, "p.mps", MPS.replace("x 4", "x -4"))
    rows, _ = load_text(tmp_path, "p.mps", MPS.replace("x 4", "x -4\n MI bnd x"))
    assert [row[0] for row in rows if row[0].startswith("x ")] == ["x <= -4"]
    for name, text in (("p.mps", MPS.replace("x 4", "x -4\n LO bnd x 0")), ("p.lp", LP.replace("End", "x <= -4\nEnd"))):
        with pytest.warns(UserWarning, match="so the polytope is empty"):
            load_text(tmp_path, name, text)


@pytest.mark.parametrize(
    ("heading", "cost", "constant"),
    [
        ("NAME a", -1, 5),
        ("NAME a\nOBJSENSE MAXIMIZE", 1, -5),
        ("NAME a\nOBJSENSE\nMAX", 1, -5),
        ("OBJSENSE\n    max\nNAME a", 1, -5),
        ("NAME a\nOBJSENCE\n MAX", 1, -5),
        ("NAME a\nOBJSENSE MINIMIZE", -1, 5),
        ("*SENSE:Maximize\nNAME a", 1, -5),
        ("NAME a\nOBJNAME two", -7, 0),
        ("NAME a\nOBJSENSE\n MAX\nOBJNAME\n two", 7, 0),
    ],
)
def test_an_mps_file_chooses_its_objective_and_the_sense(heading, cost, constant, tmp_path):
    text = f"{heading}\nROWS\n N one\n L c\n N two\nCOLUMNS\n x one 1 c 1\n x two 7\nRHS\n r c 3 one 5\nENDATA\n"
    rows, source = load_text(tmp_path, "p.mps", text)
    assert rows == [("c", [1], 3), ("x >= 0", [-1], 0)]
    assert source.objective == Objective((0,), (cost,), constant, minimizes=cost < 0)


def test_fixed_format_keeps_the_sense_and_the_constant(tmp_path):
    columns = f"    the x     one       {1:<15}c         1\nRHS\n    r         c         {3:<15}one       5"
    text = f"NAME a\nOBJSENSE MAXIMIZE\nROWS\n N  one\n L  c\nCOLUMNS\n{columns}\nENDATA\n"
    assert load_text(tmp_path, "p.mps", text)[1].objective == Objective((0,), (1,), -5)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("p.lp", "", "cannot read|no variables"),
        ("p.lp", "Dear reader,\n", "cannot read|no variables"),
        ("p.mps", "", "cannot read|no variables"),
        ("p.mps", "1,2,3\n", "cannot read|no variables"),
        ("p.mps", MPS.replace("ENDATA\n", ""), "cannot read"),
        ("p.lp", LP.replace("3 y", "3 y + 1"), "line 5: HiGHS would change"),
        ("p.lp", LP.replace("3 y", "1e-13 y"), "would change"),
        ("p.lp", LP.replace("3 y", "[ y ^ 2 ]"), "cannot read"),
        ("p.lp", LP.replace("End", "Semi-continuous\n y\nEnd"), "not a polytope"),
        ("p.mps", MPS.replace("ENDATA", "SOS\n S1 SOS s 1\n x 1\nENDATA"), "SOS not supported"),
        ("p.mps", MPS.replace("ENDATA", "QCMATRIX cap\n x x 1\nENDATA"), "Quadratic rows"),
        ("p.mps", MPS.replace("ENDATA", "INDICATORS\n IF cap x 1\nENDATA"), "INDICATORS"),
        ("p.lp", LP.replace("End", "SOS\n s: S1:: x:1 y:2\nEnd"), "SOS constraints"),
        ("p.mps", MPS + "BOUNDS\n UP bnd y 1\n", "line 23: BOUNDS after ENDATA"),
        ("p.mps", MPS.replace(" x need", " x cost 2\n x need"), "duplicate nonzero 2 in objective"),
        ("p.mps", MPS.replace("ROWS", "OBJSENSE\n BEST\nROWS"), "line 3: the objective's sense is 'BEST'"),
        ("p.mps", "*SENSE:Maximize\n" + MPS.replace("ROWS", "OBJSENSE MIN\nROWS"), "State it once"),
        ("p.mps", MPS.replace("ROWS", "OBJNAME cap\nROWS"), "'cap', which is no N row"),
        ("p.mps", MPS.replace("RANGES", "OBJNAME cost\nRANGES"), "before ROWS"),
        ("p.mps", MPS.replace("mix -1", "mix"), "line 11: 4 fields"),
        ("p.mps", MPS.replace("mix -1", "mux -1"), "would change"),
        ("p.mps", MPS.replace("12 need 1", "12 need"), "line 14: a line of RHS must end"),
        ("p.mps", MPS.replace(" E band", " E band\n L cap"), "line 8: a second row named 'cap'"),
        ("p.mps", MPS.replace("z band 1", "z band 1\n x band 2"), 'have the same name "x"'),
        ("p.mps", MPS.replace("rhs band", "other band"), "second RHS set"),
        ("p.mps", MPS.replace("bnd x", "bnd w"), "line 19: this bound names no variable"),
    ],
)
def test_a_model_that_would_be_misread_is_refused(name, text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load_text(tmp_path, name, text)


def save_hdf5(path, variables):
    """Lay variables out as MATLAB's -v7.3 does."""

    def put(group, name, value):
        kind = "double"
        if isinstance(value, dict):
            node = group.create_group(name)
            kind = "struct"
            for field, content in value.items():
                put(node, field, content)
        elif sparse.issparse(value):
            node = group.create_group(name)
            node["data"] = value.data
            node["ir"] = np.uint64(value.indices)
            node["jc"] = np.uint64(value.indptr)
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        elif isinstance(value, str):
            node = group.create_dataset(name, data=np.uint16([[ord(letter)] for letter in value]))
            kind = "char"
        elif np.asarray(value).dtype == object:
            cells = [put(group.file.require_group("#refs#"), name + text, text).ref for text in value]
            node = group.create_dataset(name, data=[cells], dtype=h5py.ref_dtype)
            kind = "cell"
        elif np.size(value) == 0:
            node = group.create_dataset(name, data=np.uint64([0, 0]))
            node.attrs["MATLAB_empty"] = np.uint8(1)
        else:
            node = group.create_dataset(name, data=np.atleast_2d(value).T)
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as root:
        for name, value in variables.items():
            put(root, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.fixture(params=[savemat, save_hdf5], ids=["v5", "v7.3"])
def load_mat(request, tmp_path):
    def save_and_load(**variables):
        request.param(tmp_path / "p.mat", variables)
        return load(tmp_path / "p.mat")

    return save_and_load


@pytest.mark.parametrize("form", [np.array, sparse.csc_array])
def test_plain_a_and_b(form, load_mat):
    rows, _ = load_mat(A=form([[1.0, 2], [3, 4]]), b=[5.0, 6], Aeq=np.empty((0, 0)), note="unused")
    assert rows == [(None, [1, 2], 5), (None, [3, 4], 6)]


@pytest.mark.parametrize("struct", [None, "problem", "S"])
def test_the_arguments_of_linprog(struct, load_mat):
    problem = {"A": [[1.0, 2]], "b": 5.0, "Aeq": [[1.0, -1]], "beq": 2.0, "lb": [0, -np.inf], "ub": [3.0, 4]}
    rows, source = load_mat(**({struct: problem} if struct else problem))
    assert rows == [
        ("A row 0", [1, 2], 5),
        ("Aeq row 0", [1, -1], 2),
        ("x0 >= 0", [-1, 0], 0),
        ("x0 <= 3", [1, 0], 3),
        ("x1 <= 4", [0, 1], 4),
    ]
    assert source.equalities() == [1]


def test_a_cobra_model_with_senses_and_coupling(load_mat):
    rows, source = load_mat(model=COBRA)
    assert rows == [
        ("glc", [1, -1], 0),
        ("atp", [0, -2], -3),
        ("total", [1, 1], 7),
        ("EX >= -10", [-1, 0], 10),
        ("PFK >= 0", [0, -1], 0),
        ("PFK <= 1000", [0, 1], 1000),
    ]
    assert source.equalities() == [0]
    assert source.column_names == ("EX", "PFK")


def test_extra_cobra_variables_become_dimensions(load_mat):
    extra = {
        "E": [[4.0], [0]],
        "D": 5.0,
        "evarlb": 0.0,
        "evarub": 1.0,
        "evars": np.array(["e"], dtype=object),
    }
    rows, source = load_mat(model=COBRA | extra)
    assert source.column_names == ("EX", "PFK", "e")
    assert [rows[0], rows[2], rows[-1]] == [
        ("glc", [1, -1, 4], 0),
        ("total", [1, 1, 5], 7),
        ("e <= 1", [0, 0, 1], 1),
    ]


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"x": 1.0}, "found neither"),
        ({"A": [[1.0, 2]]}, "b is missing"),
        ({"A": [[1.0, 2]], "b": [1.0, 2]}, "needs 1 values"),
        ({"A": [[1j]], "b": 1.0}, "complex"),
        ({"A": "text", "b": 1.0}, "holds text"),
        ({"A": 1.0, "b": 1.0, "beq": 1.0}, "Aeq is missing"),
        ({"A": 1.0, "b": 1.0, "K": {"l": 1.0}}, "may not mean"),
        ({"one": COBRA, "two": {"A": 1.0, "b": 1.0}}, "more than one"),
        ({"model": COBRA | {"csense": "EX"}}, "E, L or G"),
        ({"model": COBRA | {"A": 1.0}}, "both S and A"),
    ],
)
def test_unclear_mat_files_are_refused(variables, message, load_mat):
    with pytest.raises(InputError, match=message):
        load_mat(**variables)


@pytest.mark.parametrize("content", [b"", b"# Created by Octave\n" * 20])
def test_other_files_named_mat_are_refused(content, tmp_path):
    (tmp_path / "p.mat").write_bytes(content)
    with pytest.raises(InputError, match="not a readable MATLAB"):
        load(tmp_path / "p.mat")


def test_a_matrix_larger_than_its_file_is_refused(tmp_path):
    save_hdf5(tmp_path / "p.mat", {"b": 1.0})
    with h5py.File(tmp_path / "p.mat", "r+") as root:
        root.create_dataset("A", shape=(3, 10**10), dtype=float, chunks=(3, 100))
    with pytest.raises(InputError, match="more than the file can hold"):
        load(tmp_path / "p.mat")


def test_without_h5py_the_error_says_what_to_install(tmp_path, monkeypatch):
    save_hdf5(tmp_path / "p.mat", {"A": 1.0, "b": 1.0})
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match="pip install h5py"):
        load(tmp_path / "p.mat")


@pytest.mark.skipif(not E_COLI.exists(), reason="the public polytopes are not here")
def test_e_coli_core_grows_at_its_known_rate():
    source = open_polytope(E_COLI, ReadOptions())
    A, b, _ = next(source.blocks(1000))
    assert A.shape == (72 + 2 * 95, 95)
    assert source.equalities() == list(range(72))
    growth = [-float(name.upper().startswith("BIOMASS")) for name in source.column_names]
    best = linprog(growth, A[72:], b[72:], A[:72], b[:72], bounds=(None, None))
    assert -best.fun == pytest.approx(0.8739, abs=1e-4)


@pytest.mark.parametrize("name", ["objective_cap", "Hessian", "objective", "cap"])
def test_a_name_cannot_hide_a_slip(name, tmp_path):
    lp = f"min\n obj: x\nst\n {name}: x + 1 <= 4\nend\n"
    for file, text in (
        ("p.lp", lp),
        ("p.lp", lp.replace("<= 4", "<= 4 \\ in the objective")),
        ("p.lp", f"min\n obj: x\nst\n c: {name} + 1 <= 4\nend\n"),
        ("p.mps", MPS.replace("mix -1", "cap 4").replace("cap", name)),
    ):
        with pytest.raises(InputError, match="would change"):
            load_text(tmp_path, file, text)


def test_a_name_cannot_make_a_harmless_warning_fatal(tmp_path):
    (tmp_path / "p.lp").write_text("min\n obj: ignored + 3\nst\n c: ignored + ignored <= 4\nend\n")
    A, b, _ = next(open_polytope(tmp_path / "p.lp", ReadOptions()).blocks(9))
    assert (A.tolist(), b.tolist()) == ([[2], [-1]], [4, 0])


SUITESPARSE = {"title": "t", "A": sparse.csc_array([[1.0, 2, 1]]), "b": [[4.0]], "id": 3, "kind": "lp", "ed": "e"}


@pytest.mark.parametrize("save", [savemat, save_hdf5], ids=["v5", "v7.3"])
def test_a_suitesparse_problem_is_equalities_within_bounds(save, tmp_path, build):
    aux = {"c": [[1.0], [1], [0]], "lo": [[0.0], [0], [-1e308]], "hi": [[3.0], [np.inf], [np.inf]], "z0": 0}
    save(tmp_path / "p.mat", {"Problem": SUITESPARSE | {"aux": aux}})
    index = build(tmp_path / "p.mat")
    assert index.n_facets == 4
    assert index.separate([[2, 1, 0], [0, 0, 0], [-1, 2, 1], [4, 0, 0], [0, 3, -2]]).tolist() == [-1, 0, 1, 3, -1]
    save(tmp_path / "p.mat", {"Problem": SUITESPARSE})
    with pytest.raises(InputError, match="A x = b"):
        build(tmp_path / "p.mat")


def test_israel_has_its_published_optimum(shared_data):
    path = shared_data / "netlib" / "lp_israel.mat"
    source = open_polytope(path, ReadOptions())
    A, b, _ = next(source.blocks(1000))
    assert source.equalities() == list(range(174)) and A.shape == (174 + 316, 316)
    cost = loadmat(path)["Problem"]["aux"][0, 0]["c"][0, 0].ravel()
    found = linprog(cost, A[174:], b[174:], A[:174], b[:174], bounds=(None, None))
    assert found.fun == pytest.approx(-8.9664482186e5)


@pytest.mark.parametrize(
    "extra",
    [
        {"lo": 0.0},
        {"xmax": [[1.0, 1]]},
        {"ctype": "UUS"},
        {"limits": {"top": [[1.0], [2]]}},
        {"M": [[1.0, 1]], "q": 3.0},
        {"floor": [[0.0], [0], [0]]},
        {"He": [[1.0, 1, 1]]},
    ],
    ids=lambda extra: next(iter(extra)),
)
def test_a_struct_with_unknown_constraints_is_refused(load_mat, extra):
    plain = {"A": [[1.0, 0], [0, 1], [1, 1]], "b": [[1.0], [1], [1]], "c": [[1.0, 1]], "name": "plan", "dim": 2}
    load_mat(model=plain | {"lower": np.empty((0, 0))})
    with pytest.raises(InputError, match=f"model has {next(iter(extra))}.*could be constraints"):
        load_mat(model=plain | extra)
    with pytest.raises(InputError, match="could be constraints"):
        load_mat(model={"S": plain["A"], "lb": [[0.0, 0]], "ub": [[1.0, 1]]} | extra)


def test_a_workspace_with_unknown_constraints_is_refused(load_mat):
    plain = {"A": np.eye(2), "b": np.ones((2, 1))}
    assert len(load_mat(**plain, h=0.1, prices=np.ones((5, 7)))[0]) == 2
    with pytest.raises(InputError, match=r"ignore=\['lo"):
        load_mat(**plain, lo=0.0)
    with pytest.raises(InputError, match=r"ignore=\['lb"):
        load_mat(P=plain, lb=np.zeros((2, 1)))
    with pytest.raises(InputError, match=r"ignore=\['ub"):
        load_mat(**plain, limits={"ub": np.ones((2, 1))})


@pytest.mark.parametrize("names", [True, False])
def test_a_cobra_models_a_may_repeat_s_and_add_to_it(load_mat, names):
    model = {key: COBRA[key] for key in ("S", "b", "csense", "lb", "ub", *(("mets", "rxns") if names else ()))}
    rows = load_mat(model=model)[0]
    assert load_mat(model=model | {"A": COBRA["S"].toarray()})[0] == rows
    coupled = {"A": sparse.vstack([COBRA["S"], [[1.0, 1]]], "csc"), "b": [[0.0], [3], [7]], "csense": "EGL"}
    assert load_mat(model=model | coupled)[0] == [*rows[:2], ("A row 2", [1, 1], 7), *rows[2:]]
    with pytest.raises(InputError, match="ignore="):
        load_mat(model=model | {"A": np.ones((2, 2))})
