"""No output writes over an input, or removes a file that distmem did not write."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import distmem
from distmem import InputError
from tests import brute

POINT = "0.5,0.25\n"


@pytest.fixture
def square(cli):
    """The test's folder holds s.zarr and q.csv, and `here` is a link to that folder."""
    Path("q.csv").write_text(POINT)
    os.symlink(".", "here")
    return distmem.build(brute.cube(2), "s.zarr")


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize(
    "line",
    [
        "contains s.zarr latest.csv -o q.csv",
        "margin s.zarr q.csv -o latest.csv",
        "shoot s.zarr q.csv q.csv -o here/latest.csv",
        "contains s.zarr here/q.csv -o q.csv",
        "contains s.zarr q.csv --workers 1 --report latest.csv",
        "contains s.zarr q.csv --workers 1 --report latest.html",
        "plot s.zarr --points q.csv -o latest.png",
    ],
)
def test_queries_are_not_replaced_through_a_link(square, cli, link, line):
    for suffix in ("csv", "html", "png"):
        link("q.csv", f"latest.{suffix}")
    assert "would write over" in cli(line, 2).stderr
    assert Path("q.csv").read_text() == POINT


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("box s.zarr -o alias.zarr", "would write over"),
        ("sample alias.zarr 3 -o s.zarr/out.csv", "would write over"),
        ("vertices s.zarr -o here/s.zarr/out.csv", "would write over"),
        ("reduce s.zarr -o here/new.zarr --store new.zarr", "would write over"),
        ("reduce s.zarr --store alias.zarr/new.zarr", "lies within"),
        ("build s.zarr alias.zarr/new.zarr", "lies within"),
        ("box s.zarr -o out.csv --workers 1 --report here/out.csv", "ends in .html"),
    ],
)
def test_outputs_are_kept_apart_through_linked_folders(square, cli, line, message):
    os.symlink("s.zarr", "alias.zarr")
    before = sorted(Path("s.zarr").rglob("*"))
    assert message in cli(line, 2).stderr
    assert sorted(Path("s.zarr").rglob("*")) == before


def test_run_resolves_links_for_an_index_in_memory(square):
    with pytest.raises(InputError, match="would write over"):
        distmem.build(brute.cube(2)).run("contains", Path("here/q.csv"), output=Path("q.csv"))


def test_an_output_may_be_a_link_to_another_file(square, cli):
    os.symlink("results.csv", "latest.csv")
    cli("contains s.zarr q.csv -o latest.csv")
    assert Path("results.csv").read_text().startswith("inside")


@pytest.mark.parametrize("name", ["notes.txt", "receipts/may.pdf", "receipts/2024/june.pdf"])
def test_a_box_leaves_other_files_among_its_unfinished_work(square, cli, name):
    users_file = Path("b.csv.unfinished", name)
    users_file.parent.mkdir(parents=True)
    users_file.write_text("mine")
    cli("box s.zarr -o b.csv")
    assert [path for path in Path("b.csv.unfinished").rglob("*") if path.is_file()] == [users_file]


def test_reduce_can_replace_the_store_that_it_reads(cli):
    distmem.build(distmem.Hull([[0, 0], [1, 0], [0, 1], [0.25, 0.25]]), "h.zarr")
    assert "kept 3 of 4" in cli("reduce h.zarr --store h.zarr --overwrite").stderr
    assert distmem.open("h.zarr").rows.tolist() == [0, 1, 2]
    distmem.build((np.array([[1.0], [-1], [1]]), [0, -1, 5]), "e.zarr")
    assert "These rows conflict: 0, 1" in cli("reduce e.zarr --store e.zarr --overwrite").stderr


BUILDS = """
import distmem, numpy as np
A = np.vstack([np.eye(130), -np.eye(130)])
b = np.ones(260)
stores = [distmem.build((A, b), "sparse.zarr", overwrite=True)]
stores += [distmem.build(distmem.Hull(A), "hull.zarr", overwrite=True)]
print([index._form.store.fingerprint for index in stores])
"""


@pytest.mark.slow
def test_the_same_build_is_the_same_index_in_every_process(tmp_path):
    def fingerprints(seed):
        environment = os.environ | {"PYTHONHASHSEED": seed}
        return subprocess.check_output([sys.executable, "-c", BUILDS], cwd=tmp_path, env=environment)

    assert fingerprints("1") == fingerprints("2") == fingerprints("3")
