"""MPS and LP files."""

import gzip

import pytest

from distmem._errors import InputError
from distmem.formats.objective import Objective
from distmem.formats.polytopes.by_suffix import open_polytope
from distmem.formats.sources import ReadOptions
from tests.formats.polytopes.loading import load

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
