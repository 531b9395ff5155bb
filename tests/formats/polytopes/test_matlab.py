"""MATLAB files: plain rows, the arguments of linprog, COBRA models and SuiteSparse problems."""

import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import sparse
from scipy.io import loadmat, savemat
from scipy.optimize import linprog

from distmem._errors import InputError
from distmem.formats.polytopes.by_suffix import open_polytope
from distmem.formats.sources import ReadOptions
from tests.formats.polytopes.loading import load

E_COLI = Path(__file__).resolve().parents[4] / "shared" / "data" / "e_coli_core.mat"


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


def test_relax_passes_over_a_list_of_integer_variables(tmp_path):
    savemat(tmp_path / "p.mat", {"A": [[1.0]], "b": 2.0, "intcon": 1})
    with pytest.raises(InputError, match="intcon"):
        load(tmp_path / "p.mat")
    assert load(tmp_path / "p.mat", relax=True)[0] == [(None, [1], 2)]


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
