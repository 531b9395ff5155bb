"""SBML, COBRA's JSON and PolyRound's files."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
import zarr
from scipy.io import savemat

from distmem import InputError, ReadOptions
from distmem.formats.polytopes.by_suffix import open_polytope

SBML = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"
      xmlns:fbc="http://www.sbml.org/sbml/level3/version1/fbc/version2">
 <model>
  <notes><reaction id="a note"/></notes>
  <listOfParameters>
   <parameter id="zero" value="0"/><parameter id="ten" value="10"/><parameter id="free" value="-INF"/>
  </listOfParameters>
  <listOfSpecies>
   <species id="M_outside" boundaryCondition="true"/><species id="M_glc__D" name="café" boundaryCondition="false"/>
  </listOfSpecies>
  <listOfReactions>
   <reaction id="R_EX__40__e__41__" reversible="false" fbc:lowerFluxBound="zero" fbc:upperFluxBound="ten">
    <listOfReactants><speciesReference species="M_outside" stoichiometry="1"/></listOfReactants>
    <listOfProducts><speciesReference species="M_glc__D" stoichiometry="2"/></listOfProducts>
   </reaction>
   <reaction id="R_use" reversible="true" fbc:lowerFluxBound="free">
    <listOfReactants><speciesReference species="M_glc__D" stoichiometry="1.5"/></listOfReactants>
    <listOfProducts><speciesReference species="M_glc__D" stoichiometry="0.5"/></listOfProducts>
   </reaction>
  </listOfReactions>
 </model>
</sbml>
"""
BARE = SBML.replace(' fbc:lowerFluxBound="zero" fbc:upperFluxBound="ten"', "").replace(' fbc:lowerFluxBound="free"', "")
BOUND = '<fbc:fluxBound fbc:reaction="R_EX__40__e__41__" fbc:operation="lessEqual" fbc:value="10"/>'
LAW = '<kineticLaw><listOfParameters><parameter id="UPPER_BOUND" value="10"/></listOfParameters></kineticLaw>'
GOAL = """<listOfObjectives><objective type="maximize"><listOfFluxObjectives>
<fluxObjective reaction="R_use" coefficient="1"/></listOfFluxObjectives></objective></listOfObjectives>"""
JSON = json.dumps(
    {
        "metabolites": [{"id": "glc__D"}],
        "reactions": [
            {"id": "EX(e)", "metabolites": {"glc__D": 2}, "lower_bound": 0, "upper_bound": 10},
            {"id": "use", "metabolites": {"glc__D": -1}, "lower_bound": "-inf", "upper_bound": np.inf},
        ],
    }
)


def inside_model(text):
    return SBML.replace("</model>", f"{text}</model>")


def with_law(law, model=BARE):
    return model.replace("</reaction>", f"{law}</reaction>", 1)


def rows(source):
    """Map each row's name to its coefficients by column name, its b, and whether it is an equality."""
    source = open_polytope(source, ReadOptions())
    equalities = set(source.equalities())
    by_name = {}
    for A, b, names in source.blocks(500):
        for a, limit, name in zip(A, b, names, strict=True):
            coefficients = {source.column_names[j]: a[j] for j in np.flatnonzero(a)}
            by_name[name] = (coefficients, limit, len(by_name) in equalities)
    return by_name


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("m.xml", SBML.encode()),
        ("m.sbml", SBML.replace("UTF-8", "ISO-8859-1").encode("latin-1")),
        ("m.xml.gz", gzip.compress(SBML.encode("utf-16"), mtime=0)),
        ("v1.xml", BARE.replace("</model>", f"<fbc:listOfFluxBounds>{BOUND}</fbc:listOfFluxBounds></model>").encode()),
        ("old.xml", with_law(LAW).encode()),
        ("named.xml", with_law(LAW.replace('id="', 'id="p1" name="')).encode()),
        ("spelled.xml", with_law(LAW.replace("UPPER_BOUND", "upperBound")).encode()),
        ("mixed.xml", with_law(LAW, SBML.replace(' fbc:upperFluxBound="ten"', "")).encode()),
        ("both.xml", with_law(LAW.replace("10", "3"), SBML).encode()),
        ("kinetic.xml", with_law(LAW.replace("UPPER_BOUND", "Vmax"), SBML).encode()),
        ("m.json", JSON.encode()),
        ("m.json.gz", gzip.compress(JSON.encode("utf-8-sig"), mtime=0)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_format_gives_the_same_named_rows(tmp_path, name, data):
    (tmp_path / name).write_bytes(data)
    assert rows(tmp_path / name) == {
        "glc__D": ({"EX(e)": 2, "use": -1}, 0, True),
        "EX(e) >= 0": ({"EX(e)": -1}, 0, False),
        "EX(e) <= 10": ({"EX(e)": 1}, 10, False),
    }


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.xml", SBML[:-40], "line 20: not whole"),
        ("m.xml", "<html/>", "no <sbml>"),
        ("m.xml", BARE, "no reaction has a flux bound"),
        ("m.xml", SBML.replace('"ten">', '"nine">'), "parameter 'nine' is missing"),
        ("m.xml", SBML.replace('"10"', '"NaN"'), "a bound is nan"),
        ("m.xml", SBML.replace('species="M_outside"', 'species="M_lost"'), "'lost' is not among"),
        ("m.xml", SBML.replace("R_use", "EX(e)"), "2 reactions are called"),
        ("m.xml", SBML.replace("<sbml ", '<!DOCTYPE a [<!ENTITY b "c">]><sbml '), "entity"),
        ("m.xml", inside_model('<listOfInitialAssignments><a symbol="ten"/></listOfInitialAssignments>'), "formula"),
        ("m.xml", inside_model("<listOfUserDefinedConstraints><a/></listOfUserDefinedConstraints>"), "may restrict"),
        ("m.xml", with_law(LAW.replace("UPPER_BOUND", "R1_ub")), "'R1_ub' could be a bound"),
        ("m.xml", inside_model(GOAL.replace("R_use", "R_lost")), "'R_lost', which is no reaction"),
        ("m.xml", inside_model(GOAL.replace("maximize", "best")), "needs one active objective"),
        ("m.json", JSON.replace('"id": "use"', '"id": "use", "variable_kind": "integer"'), "not continuous"),
        ("m.json", JSON[:-3], "line 1: not valid JSON"),
        ("m.json", '{"A": [[1]], "b": [1]}', "COBRA model"),
        ("m.json", JSON.replace('"lower_bound": 0,', ""), "lower_bound is missing"),
        ("m.json", JSON.replace('"glc__D": 2', '"glc__D": 2, "glc__D": 3'), "two values"),
        ("m.json", JSON[:-1] + ', "constraints": [1]}', "does not read"),
    ],
    ids=lambda value: value[:20],
)
def test_a_model_that_would_be_misread_is_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        open_polytope(tmp_path / name, ReadOptions())


@pytest.mark.parametrize("pair", [("mini.json", "mini.mat"), ("iJO1366.xml.gz", "iJO1366.mat")], ids=str)
def test_published_models_agree_across_formats(shared_data, pair):
    first, second = (rows(shared_data / "metabolic" / name) for name in pair)
    assert first == second and len(first) > 50


A = -np.eye(3)
B = np.zeros(3)
S = np.array([[1.0, 1, 1], [1, -1, 0]])
H = np.array([1.0, 0])


def polyround_folder(folder):
    for name, array in zip("AbSh", (A, B, S, H), strict=True):
        pd.DataFrame(array).to_csv(folder / f"{name}_core_rounded.csv", header=False, index=False)
    return folder


def save_every_chunk(path, **arrays):
    with zarr.config.set({"array.write_empty_chunks": True}):
        zarr.save_group(path, **arrays)


def saved(path, save):
    save(path, **dict(zip("AbSh", (A, B, S, H), strict=True)))
    return path


@pytest.mark.parametrize(
    "make",
    [
        polyround_folder,
        lambda folder: [polyround_folder(folder) / f"{name}_core_rounded.csv" for name in "AbSh"],
        lambda folder: (A, B, S, H),
        lambda folder: (pd.DataFrame(A, columns=[*"xyz"]), B, pd.DataFrame(S[:, ::-1], columns=[*"zyx"]), H),
        lambda folder: saved(folder / "p.npz", np.savez),
        lambda folder: saved(folder / "p.zarr", save_every_chunk),
        lambda folder: saved(folder / "p.mat", lambda path, **arrays: savemat(path, {"P": arrays})),
    ],
    ids=["folder", "files", "arrays", "frames", "npz", "zarr", "mat"],
)
def test_polyrounds_equalities_follow_the_inequalities(tmp_path, build, make):
    index = build(make(tmp_path))
    assert index.separate([[0.25, 0.25, 0.5], [0.2, 0.2, 0.2], [0.1, 0.4, 0.5], [1, 1, -1]]).tolist() == [-1, 3, 4, 2]


@pytest.mark.parametrize(
    ("pattern", "other"), [("{}_core_rounded.csv", "S"), ("{}.csv", "Aeq"), ("core_{}.csv", "lb"), ("{}.tsv", "S")]
)
def test_constraints_in_a_file_beside_a_are_refused_until_ignored(tmp_path, pattern, other):
    for name, array in (("A", A), ("b", B + 0.5), (other, S)):
        np.savetxt(tmp_path / pattern.format(name), array, delimiter="," if "csv" in pattern else "\t")
    paths = [tmp_path / pattern.format(name) for name in "Ab"]
    with pytest.raises(InputError, match=rf"ignore=\['{pattern.format(other)}'"):
        open_polytope(paths, ReadOptions())
    with pytest.raises(InputError, match="lies beside it"):
        open_polytope(paths[0], ReadOptions(layout="A,b"))
    assert next(open_polytope(paths, ReadOptions(ignore=pattern.format(other))).blocks(9)).A.tolist() == A.tolist()


@pytest.mark.parametrize("within", ["listOfReactions", "listOfSpecies", "listOfReactants", "listOfParameters"])
def test_notes_and_annotations_may_stand_in_any_list(tmp_path, within):
    extra = '<notes><p xmlns="http://www.w3.org/1999/xhtml">a note</p></notes><annotation><species/></annotation>'
    path = tmp_path / "m.xml"
    tables = []
    for text in (SBML, SBML.replace(f"<{within}>", f"<{within}>{extra}")):
        path.write_text(text, "utf-8")
        block = next(open_polytope(str(path), ReadOptions()).blocks(99))
        tables.append(np.column_stack([block.A, block.b]))
    np.testing.assert_array_equal(*tables)
