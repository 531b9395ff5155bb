"""Models' objectives, and the box near their best."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import savemat
from scipy.optimize import linprog

import distmem
from distmem import InputError, ReadOptions
from distmem.forms.rows import box
from distmem.geometry.box import model_box
from tests.formats.polytopes.test_metabolic import JSON, SBML, inside_model

pytestmark = pytest.mark.filterwarnings("error")
GOAL = """<fbc:listOfObjectives fbc:activeObjective="b">
<fbc:objective fbc:id="a" fbc:type="maximize"/>
<fbc:objective fbc:id="b" fbc:type="{}"><fbc:listOfFluxObjectives>
<fbc:fluxObjective fbc:reaction="R_use" fbc:coefficient="{}"/></fbc:listOfFluxObjectives></fbc:objective>
</fbc:listOfObjectives>"""
LAW = '<kineticLaw><listOfParameters><parameter id="OBJECTIVE_COEFFICIENT" value="2"/></listOfParameters></kineticLaw>'
LP = "{}\n obj: 2 y\nSubject To\n c: 2 x - y = 0\nBounds\n x <= 10\nEnd\n"
MPS = "NAME\n{}ROWS\n N obj\n E c\nCOLUMNS\n x c 2\n y c -1 obj 2\nRHS\nBOUNDS\n UP B x 10\nENDATA\n"
COBRA = {"S": [[2.0, -1]], "lb": [0.0, 0], "ub": [10, np.inf], "c": [0.0, 2]}


def saved(folder, name, content):
    if isinstance(content, dict):
        savemat(folder / name, {"model": content})
    else:
        (folder / name).write_text(content, "utf-8")
    return folder / name


@pytest.mark.parametrize(
    ("name", "content", "best"),
    [
        ("m.xml", inside_model(GOAL.format("maximize", 2)), 40),
        ("m.xml", inside_model(GOAL.format("minimize", 2)), 0),
        ("m.xml", SBML.replace('fbc:lowerFluxBound="free">', f'fbc:lowerFluxBound="free">{LAW}'), 40),
        ("m.json", JSON.replace('"id": "use"', '"id": "use", "objective_coefficient": 2'), 40),
        ("m.lp", LP.format("Maximize"), 40),
        ("m.lp", LP.format("Minimize"), 0),
        ("m.mps", MPS.format(""), 0),
        ("m.mps", MPS.format("OBJSENSE\n MAX\n"), 40),
        ("m.mat", COBRA, 40),
        ("m.mat", COBRA | {"osenseStr": "min"}, 0),
        ("m.mat", COBRA | {"osense": 1}, 0),
    ],
    ids=lambda value: str(value)[:5],
)
def test_each_format_gives_a_direction_to_maximise(name, content, best, tmp_path):
    distmem.build(saved(tmp_path, name, content), tmp_path / "m.zarr")
    for index in (whole := distmem.open(tmp_path / "m.zarr"), whole.reduce(), whole.edit(add="0 <= 1")):
        assert sorted(index.objective, key=abs) == [0, 2 if best else -2] and index.maximize().value == best


def test_a_slack_takes_its_weight_along(tmp_path):
    assert distmem.build(saved(tmp_path, "m.mat", COBRA), read=ReadOptions(slack="1")).objective.tolist() == [-2]


def test_objectives_that_are_missing_or_of_no_use(tmp_path):
    with pytest.raises(InputError, match="objective"):
        distmem.build(saved(tmp_path, "m.xml", inside_model(GOAL.format("maximize", "much"))))
    with pytest.raises(InputError, match="c has shape"):
        distmem.build(saved(tmp_path, "m.mat", COBRA | {"c": [1.0, 2, 3]}))
    assert (
        distmem.build(saved(tmp_path, "m.lp", LP.format("Minimize").replace("2 y", "2 y + [ x^2 ] / 2"))).objective
        is None
    )
    index = distmem.build(saved(tmp_path, "m.xml", SBML))
    for call in (index.maximize, lambda: index.bounding_box(fraction=1), lambda: index.run("maximize")):
        with pytest.raises(InputError, match="has no objective"):
            call()
    index = distmem.build(saved(tmp_path, "m.mat", COBRA))
    with pytest.raises(InputError, match="fraction is 90"):
        index.bounding_box(fraction=90)
    with pytest.raises(InputError, match="the objective is unbounded"):
        index.edit(drop="x0 <= 10").bounding_box(fraction=0.5)
    assert index.edit(add="x0 >= 11").bounding_box(fraction=1)[0].tolist() == [np.inf] * 2


def network(seed, d):
    """Conversions among fewer metabolites, with chains, dead ends and loops."""
    rng, m = np.random.default_rng(seed), 2 * d // 3
    S = np.zeros((m, d))
    for sign, share in ((-1, 0.9), (1, 0.9), (1, 0.1)):
        S[rng.integers(0, m, d), np.arange(d)] += sign * rng.choice([1, 1, 2, 0.1], d) * (rng.random(d) < share)
    lower, upper = np.where(rng.random(d) < 0.5, -10.0, 0), rng.choice([0, 10, 1000], d, p=[0.05, 0.35, 0.6])
    return {
        "S": sparse.csc_array(S),
        "lb": lower,
        "ub": 1.0 * upper,
        "c": rng.integers(-1, 3, d) * (rng.random(d) < 0.2) + np.eye(d)[0],
    }


@settings(max_examples=12)
@given(seed=st.integers(0, 10**6), d=st.sampled_from([6, 20, 300]), fraction=st.sampled_from([None, 0, 0.9, 1]))
def test_the_box_is_that_of_plain_lps(seed, d, fraction, tmp_path_factory):
    model, picks = network(seed, d), np.arange(d)[:: d // 20 or 1]
    model["c"][0] = 1
    index = distmem.build(saved(tmp_path_factory.mktemp("m"), "m.mat", model))
    rows = {"A_eq": model["S"], "b_eq": np.zeros(2 * d // 3), "bounds": np.column_stack([model["lb"], model["ub"]])}
    best = -linprog(-model["c"], **rows).fun
    assert index.maximize().value == pytest.approx(best, abs=1e-9)
    rows |= {} if fraction is None else {"A_ub": -model["c"][None], "b_ub": [-fraction * best]}
    expected = [[sign * linprog(sign * np.eye(d)[j], **rows).fun for j in picks] for sign in (1, -1)]
    np.testing.assert_allclose(index.bounding_box(picks, fraction=fraction), expected, atol=1e-6)
    np.testing.assert_allclose(np.array(index.bounding_box(fraction=fraction))[:, picks], expected, atol=1e-6)


def test_a_best_that_is_negative_may_be_missed_by_a_share_of_its_size(tmp_path):
    index = distmem.build(saved(tmp_path, "m.mat", COBRA | {"lb": [1.0, 0], "osense": 1}))
    np.testing.assert_allclose(index.bounding_box(fraction=0.75), [[1, 2], [1.25, 2.5]])


def test_the_commands_and_a_box_that_resumes(cli, monkeypatch, tmp_path):
    cli(f"build {saved(tmp_path, 'm.mat', network(3, 300)).name} m.zarr")
    index, sides_of, asked = distmem.open("m.zarr"), model_box.sides_of, []
    assert "stored sparse" in cli("info m.zarr").stdout
    assert cli("maximize m.zarr").table.value[0] == pytest.approx(index.maximize().value)
    expected, table = index.bounding_box(fraction=0.9), cli("box m.zarr --fraction 0.9 --columns x7,3").table
    assert table.coordinate.tolist() == ["x7", "x3"]
    np.testing.assert_allclose(table.upper, expected[1][[7, 3]], atol=1e-9)

    def failing(sides, rows):
        if len(asked) == 3 and not asked.append(None):
            raise OSError("cut short")
        asked.append(sides.tobytes())
        return sides_of(sides, rows)

    monkeypatch.setattr(box, "SIDES_PER_PIECE", 20)
    monkeypatch.setattr(model_box, "sides_of", failing)
    assert "cut short" in cli("box m.zarr --fraction 0.9 -o box.csv --threads 1", 1).stderr
    cli("box m.zarr --fraction 0.9 -o box.csv --threads 3")
    assert len(set(asked)) == len(asked) > 5 and not (tmp_path / "box.csv.unfinished").exists()
    np.testing.assert_allclose(np.loadtxt("box.csv", delimiter=",", skiprows=1, usecols=(1, 2)).T, expected, atol=1e-8)


def test_the_flux_variability_is_cobrapys(shared_data):
    index = distmem.build(shared_data / "metabolic" / "textbook.xml.gz")
    expected = json.loads((shared_data / "metabolic" / "textbook_fva.json").read_text())
    for side, name in zip(index.bounding_box(fraction=1), ("minimum", "maximum"), strict=True):
        np.testing.assert_allclose(side, [expected[name][key] for key in index.column_names], atol=1e-4)


def test_a_genome_scale_model(shared_data):
    index, other = (distmem.build(shared_data / "metabolic" / name) for name in ("iJO1366.mat", "iJO1366.xml.gz"))
    assert index.maximize().value == pytest.approx(0.982371812727, rel=1e-10) == other.maximize().value
    assert other.edit(add="EX_o2_e >= 0").maximize().value == pytest.approx(0.2415015570976, rel=1e-9)
    lower, upper = index.bounding_box(fraction=1)
    assert (lower <= upper).all() and (upper - lower > 1e-9).sum() == 131


def test_the_box_of_a_model_in_which_nothing_can_flow():
    """Each flux is twice the next, round a cycle. Signs alone do not show that all are 0, so an LP must."""
    d = 300
    balances = sparse.eye_array(d) - 2 * (sparse.eye_array(d, k=1) + sparse.eye_array(d, k=1 - d))
    A = sparse.vstack([balances, -sparse.eye_array(d)], "csr")
    index = distmem.build((A, np.zeros(2 * d)), equalities=np.arange(d))
    np.testing.assert_array_equal(index.bounding_box(), np.zeros((2, d)))
