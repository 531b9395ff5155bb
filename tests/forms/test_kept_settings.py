"""What `edit` and `reduce` keep of an index: its objective, whole, and the settings that its user chose."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import distmem
from distmem import InputError, LSHSettings, ReadOptions
from tests import brute

LP = "{}\n obj: {}\nSubject To\n c: x + y <= 10\nBounds\n y free\n x <= 10\nEnd\n"
TRIANGLE = ([[-1, 0], [0, -1], [1, 1.0], [1, 0]], [0, 0, 1.0, 5])
RADIUS = 1 - 0.5**0.5  # of the largest ball in it


def model(folder, sense, objective):
    (folder / "m.lp").write_text(LP.format(sense, objective))
    return folder / "m.lp"


@settings(max_examples=10, derandomize=True)
@given(cost=st.integers(-3, 3), constant=st.integers(1, 99), sign=st.sampled_from([1, -1]))
def test_the_maximum_has_the_constant_in_every_index_made_from_a_model(cost, constant, sign, tmp_path_factory):
    folder = tmp_path_factory.mktemp("m")
    path = model(folder, "Maximize" if sign > 0 else "Minimize", f"{cost} x + {constant}")
    distmem.build(path, folder / "m.zarr")
    stored = distmem.open(folder / "m.zarr")
    slack = distmem.build(path, read=ReadOptions(slack="y"))
    family = distmem.build_family(path, keys=["only"] * 3)
    for index in (stored, stored.reduce(), stored.edit(add="y >= 0"), slack, family, family["only"], family.reduce()):
        assert index.maximize().value == max(0, 10 * sign * cost) + sign * constant
    assert stored.maximize([1, 0]).value == 10


def test_the_summary_gives_the_optimum_of_a_model_that_minimises(cli, tmp_path):
    cli(f"build {model(tmp_path, 'Minimize', '100 - x').name} m.zarr")
    output = cli("maximize m.zarr")
    assert output.table.value.tolist() == [-90]
    assert "its own optimum is minus the value: 90" in output.stderr
    for _ in range(2):  # the second time, from finished results
        assert distmem.open("m.zarr").run("maximize", output="out.zarr")["minimum"] == 90
    np.save("c.npy", [[1.0, 0]])
    assert cli("maximize m.zarr c.npy").table.value.tolist() == [10]
    assert "other options" in cli("maximize m.zarr c.npy -o out.zarr", 2).stderr


def quadratic_in_matlab(folder):
    savemat(
        folder / "m.mat", {"model": {"S": [[1.0, -1]], "lb": [0.0, 0], "ub": [10.0, 10], "c": [1.0, 0], "F": np.eye(2)}}
    )
    return folder / "m.mat"


@pytest.mark.parametrize("make", [lambda folder: model(folder, "Minimize", "x + [ x^2 ] / 2"), quadratic_in_matlab])
def test_a_quadratic_objective_is_not_taken_for_its_linear_part(make, tmp_path):
    distmem.build(make(tmp_path), tmp_path / "m.zarr")
    index = distmem.open(tmp_path / "m.zarr").edit(add="0 <= 1")
    assert index.objective is None
    assert index.maximize([1, 0]).value == 10
    with pytest.raises(InputError, match="objective is quadratic"):
        index.maximize()


def test_the_chebyshev_centre_stays_so(cli):
    distmem.build(TRIANGLE, "p.zarr", center="chebyshev")
    cli("build p.zarr edited.zarr --drop 3")
    index = distmem.open("p.zarr")
    for other in (index.reduce(), index.edit(drop=3), index.edit(drop=3).reduce(), distmem.open("edited.zarr")):
        np.testing.assert_allclose(other.center, RADIUS)
    np.testing.assert_allclose(index.edit(add="x0 + x1 <= 0.5").center, RADIUS / 2)


def test_a_chebyshev_centre_without_a_proof_is_refused(monkeypatch, tmp_path):
    monkeypatch.setattr("distmem.forms.dense.building.centring.chebyshev", lambda *_: None)
    with pytest.raises(InputError, match="center='auto'"):
        distmem.build(TRIANGLE, tmp_path / "p.zarr", center="chebyshev")
    assert not Path(tmp_path / "p.zarr").exists()


def test_a_given_centre_stays_until_it_is_cut_off():
    index = distmem.build(TRIANGLE, center=[0.1, 0.2])
    assert index.reduce().center.tolist() == index.edit(add="x0 <= 0.5").center.tolist() == [0.1, 0.2]
    cut = index.edit(add="x0 >= 0.5")
    assert cut.margin(cut.center)[0] > 0


def test_shards_and_hash_tables_stay():
    index = distmem.build(brute.cube(4), shards=3, lsh=LSHSettings(bits=np.int64(2), tables=5))
    for other in (index.reduce(), index.edit(drop=0)):
        assert other.n_shards == 3
        assert other.info()["lsh"] == index.info()["lsh"]
    assert distmem.build(distmem.Hull(np.eye(4)), shards=2).edit(drop=0).n_shards == 2
