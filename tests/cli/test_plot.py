import re
from xml.etree import ElementTree

import numpy as np
import pytest

import distmem


def texts(path="s.svg"):
    return [node.text for node in ElementTree.parse(path).iter("{http://www.w3.org/2000/svg}text")]


def labels():
    return [text.partition(": ")[2] for text in texts() if re.match(r"\d+: ", text)]


@pytest.mark.parametrize("options", ["", "--axes y,x", "--at 1,1.5", "--at -1,0"])
def test_every_side_of_a_polygon_is_named(cli, pentagon, options):
    assert "a slice with 5 sides" in cli(f"plot s.zarr -o s.svg {options}").stderr
    assert labels() == ["right", "left", "top", "bottom", "cut"]
    assert {"x", "y"} <= set(texts())


def test_an_unbounded_slice_says_so_even_with_the_centre_outside(cli, write):
    write("poly.csv", "1,0,1", "-1,0,1", "0,1,1", "0,1,7")
    cli("build poly.csv s.zarr --layout A,b --center 9,9")
    cli("plot s.zarr -o s.svg")
    assert "An unbounded slice with 3 sides" in texts()
    assert labels() == ["row 0", "row 1", "row 2"]


def test_a_flat_polytope_is_drawn_within_its_flat(cli):
    cli("generate simplex -d 3 -o poly.npz")
    cli("build poly.npz s.zarr --equalities 3")
    cli("plot s.zarr -o s.svg")
    assert labels() == ["row 0", "row 1", "row 2"]
    cli("build poly.npz t.zarr --equalities 0")
    assert "choose other --axes" in cli("plot t.zarr", 2).stderr


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--axes x,z", "It has 'x', 'y'"),
        ("--axes 0,0", "two different"),
        ("--at 5,0", "violates row"),
        ("--at 0,0,0", "give 2 finite numbers"),
        ("-o s.gif", ".png, .svg or .pdf"),
    ],
)
def test_bad_options_are_explained(cli, pentagon, tmp_path, options, cause):
    assert cause in cli(f"plot s.zarr {options}", 2).stderr
    assert not (tmp_path / "slice.png").exists()


def test_an_open_slice_is_cut_off_beyond_its_last_corner(cli, write):
    write("poly.csv", "0,1,1", "0.01,1,2", "-1,0,1")
    cli("build poly.csv s.zarr --layout A,b --center 0,0")
    assert "an unbounded slice with 3 sides" in cli("plot s.zarr -o s.svg").stderr


def test_a_hulls_slice_on_one_of_its_faces_is_whole(tmp_path):
    corners = np.indices((2, 2, 2)).reshape(3, -1).T
    summary = distmem.build(distmem.Hull(corners)).run("plot", output=tmp_path / "face.png", at=[0.5, 0.5, 1])
    assert len(summary["sides"]) == 4
