"""A batch that is cut short resumes, and never passes for finished or for another job's."""

import os
import shutil
import signal
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray
import zarr

import distmem
from tests import brute
from tests.processes import A, X, b, check_answers, check_zarr, identities, wait_for

JOB = ("contains", "p.zarr", "x.npy", "-o", "out.zarr")


def held_midway(processes, *args):
    """The command, stopped in the middle of a block, with some others done."""
    gate = processes.gate(r"facet/c\.9$")
    job = processes.distmem(*args, "--threads", 1, env=gate.env)
    wait_for(gate.held, job)
    return job, gate


def finished_chunks(folder):
    numbers = {path.stem for path in folder.glob("unfinished/*.json")}
    assert 8 <= len(numbers) < 12
    return {name: same for name, same in identities(folder).items() if name.rpartition(".")[2] in numbers}


def test_a_killed_client_leaves_results_that_only_the_same_job_resumes(batch, processes, command):
    held_midway(processes, *JOB)[0].destroy()
    out = batch / "out.zarr"
    done = finished_chunks(out)
    for opener in (zarr.open, zarr.open_group, xarray.open_zarr):
        with pytest.raises((TypeError, ValueError), match="unfinished"):
            opener("out.zarr")
    with pytest.raises(FileNotFoundError):
        zarr.open_array("out.zarr/inside", mode="r")

    distmem.build((A, 2 * b), "other.zarr", shards=3)
    np.save("y.npy", np.vstack([X[:-1], X[:1]]))
    assert "another index" in command("contains", "other.zarr", *JOB[2:], code=2)
    assert "other queries" in command("contains", "p.zarr", "y.npy", *JOB[3:], code=2)
    for options in (["--atol", 0.1], ["--names"], ["--mode", "lsh"], ["--mark-invalid"]):
        assert "other options" in command(*JOB, *options, code=2)
    assert "other options" in command("margin", *JOB[1:], code=2)

    (out / "inside/c.0").unlink()
    (out / "inside/c.1").write_bytes(bytes(100))
    (out / "unfinished/2.json").write_text("{")
    kept = {name: same for name, same in done.items() if name[-2:] not in (".0", ".1", ".2")}
    shutil.copy("x.npy", "copy.npy")
    said = command("contains", "p.zarr", "copy.npy", *JOB[3:])
    assert "resumed" in said and f"{brute.contains(A, b, X).sum()} inside" in said
    assert kept.items() <= identities(out).items()
    assert not list(out.rglob("*.partial"))
    with warnings.catch_warnings(action="error"):
        check_answers(xarray.open_zarr("out.zarr"))


def test_text_with_ids_resumes_into_text(batch, processes, command):
    ids = [f"é, {k}" for k in range(len(X))]
    pd.DataFrame(X, pd.Index(ids, name="case"), list("uvwxyz")).to_csv("x.csv")
    job = ("contains", "p.zarr", "x.csv", "--id-column", "case", "-o", "out.csv")
    held_midway(processes, *job)[0].destroy()
    done = finished_chunks(batch / "out.csv.unfinished")
    assert not os.path.exists("out.csv")

    gate = processes.gate(r"out\.csv$")
    second = processes.distmem(*job, env=gate.env)
    wait_for(gate.held, second)
    assert done.items() <= identities(batch / "out.csv.unfinished").items()
    second.destroy()
    assert not os.path.exists("out.csv")

    assert "resumed: 1,150" in command(*job)
    table = pd.read_csv("out.csv")
    check_answers(table)
    assert table["case"].tolist() == ids and not os.path.exists("out.csv.unfinished")


def test_rays_in_lsh_mode_resume_after_ctrl_c_with_the_same_audit(batch, processes, command):
    np.save("origin.npy", np.zeros((1, 6)))
    job = ("shoot", "p.zarr", "origin.npy", "x.npy", "--mode", "lsh", "--probes", 1, "--audit-size", 300)
    first, gate = held_midway(processes, *job, "-o", "out.zarr")
    first.send_signal(signal.SIGINT)
    gate.open()
    assert "the same command resumes the job" in first.ends(1)
    assert "resumed" in command(*job, "-o", "out.zarr")
    command(*job, "-o", "whole.zarr")
    resumed, whole = (zarr.open_group(name, mode="r") for name in ("out.zarr", "whole.zarr"))
    np.testing.assert_array_equal(resumed["t"][:], whole["t"][:])
    assert (resumed["t"][:] >= brute.shoot(A, b, np.zeros(6), X) * (1 - 1e-9)).all()
    summaries = [group.attrs["distmem"]["summary"] for group in (resumed, whole)]
    assert summaries[0]["audit"]["sampled"] == 300
    for part in ("audit", "counts", "stages", "frequent_facets"):
        assert summaries[0][part] == summaries[1][part]


@pytest.mark.parametrize("file", ["inside/c.3", "facet/c.11", "inside/zarr.json", "facet/blocks.json"])
@pytest.mark.parametrize("damage", ["lost", "altered"])
def test_finished_results_that_were_damaged_since_are_mended(batch, command, file, damage):
    command(*JOB)
    out = batch / "out.zarr"
    before = identities(out)
    assert "resumed: 1,150" in command(*JOB) and identities(out) == before
    data = (out / file).read_bytes()
    (out / file).unlink()
    if damage == "altered":
        (out / file).write_bytes(bytes([data[0] ^ 1]) + data[1:])
    command(*JOB)
    check_zarr(out)
    check_answers({name: zarr.open_array(out / name, mode="r") for name in ("inside", "facet")})
    assert (identities(out)["inside/c.0"] == before["inside/c.0"]) == (file != "facet/blocks.json")


def test_a_lost_chunk_reads_as_no_possible_answer(batch, command):
    command("margin", *JOB[1:])
    for name in ("distance", "facet"):
        os.remove(f"out.zarr/{name}/c.0")
    group = zarr.open_group("out.zarr", mode="r")
    assert np.isnan(group["distance"][0]) and group["facet"][0] == -2


def test_overwrite_starts_afresh(batch, command):
    command("margin", *JOB[1:])
    assert "finished results for other options" in command(*JOB, code=2)
    assert "resumed" not in command(*JOB, "--overwrite")
    assert sorted(os.listdir("out.zarr")) == ["facet", "inside", "zarr.json"]
    check_zarr("out.zarr")


@pytest.mark.parametrize("mine", ["", "thesis.tex", "zarr.json", "unfinished/job.json", "unfinished/0.json"])
@pytest.mark.parametrize(("output", "folder"), [("out.zarr", "out.zarr"), ("out.csv", "out.csv.unfinished")])
def test_what_is_not_results_is_never_replaced(batch, command, mine, output, folder):
    path = batch / folder / mine
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("{}")
    assert "never replaced" in command(*JOB[:-1], output, "--overwrite", code=2)
    assert path.read_text() == "{}"


def test_files_among_the_results_outlive_them(batch, command):
    command("margin", *JOB[1:])
    out, bad = batch / "out.zarr", np.where(np.arange(len(X))[:, None] == 431, np.nan, X)
    np.save(out / "x.npy", X)
    np.save("bad.npy", bad)
    for name in ("notes.txt", "distance/notes.txt", "facet/notes.txt"):
        (out / name).write_text(name)
    zarr.create_array(out / "mine", data=np.arange(3), chunk_key_encoding={"name": "default", "separator": "."})
    mine = {path: path.read_bytes() for path in [out / "x.npy", *out.rglob("notes.txt"), *out.glob("mine/*")]}

    command("contains", "p.zarr", "bad.npy", *JOB[3:], "--overwrite", code=2)  # clears twice: the old, and its own
    assert {path for path in out.rglob("*") if path.is_file()} == {*mine, out / "zarr.json"}
    command("contains", "p.zarr", "out.zarr/x.npy", *JOB[3:])
    check_zarr("out.zarr")
    assert {path: path.read_bytes() for path in mine} == mine


def test_results_are_not_cleared_for_a_job_that_would_write_over_something_else(batch, command):
    command(*JOB)
    zarr.save_array("out.zarr/distance", X)
    assert "never replaced" in command("margin", *JOB[1:], "--overwrite", code=2)
    assert "would write over" in command("contains", "p.zarr", "out.zarr/distance", *JOB[3:], "--overwrite", code=2)
    np.testing.assert_array_equal(zarr.load("out.zarr/distance"), X)
    check_zarr("out.zarr")


def test_an_index_is_not_taken_for_results(batch, command):
    shutil.copytree("p.zarr", "out.zarr")
    assert "never replaced" in command(*JOB, "--overwrite", code=2)
    distmem.open("out.zarr").verify()


def test_queries_that_change_under_a_job_give_no_results(batch, processes):
    job, gate = held_midway(processes, *JOB)
    np.save("x.npy", X[::-1])
    gate.open()
    assert "x.npy changed while the job ran" in job.ends(2)
    assert not os.path.exists("out.zarr")


def test_a_job_whose_path_is_taken_over_stops_and_the_results_stay_honest(batch, processes, command):
    np.save("y.npy", X[::-1])
    first, gate = held_midway(processes, "contains", "p.zarr", "y.npy", "-o", "out.zarr")
    command(*JOB, "--overwrite")
    gate.open()
    assert "taken over" in first.ends(1)
    check_zarr("out.zarr")


def test_a_bad_point_leaves_nothing_in_the_way_of_the_mended_file(batch, command, client):
    np.save("x.npy", np.where(np.arange(len(X))[:, None] == 431, np.nan, X))
    assert "point 431" in command(*JOB, "--scheduler", client.scheduler.address, code=2)
    assert not os.path.exists("out.zarr")
    np.save("x.npy", X)
    command(*JOB)
    check_zarr("out.zarr")


def test_calibrated_lsh_mode_resumes_only_for_the_same_promise(batch, command):
    command(*JOB, "--mode", "lsh")
    os.remove("out.zarr/inside/c.0")
    assert "other options" in command(*JOB, "--mode", "lsh", "--recall", 0.99, code=2)
    said = command(*JOB, "--mode", "lsh")
    assert "resumed: 1,050" in said and "of 1,000 sampled" in said
    assert zarr.open_array("out.zarr/inside", mode="r")[:][brute.contains(A, b, X)].all()


def test_a_refusal_after_the_last_block_costs_no_block(batch, command, monkeypatch):
    def refuse(*_):
        raise distmem.InputError("a query needs more memory")

    job = *JOB, "--mode", "lsh"
    with monkeypatch.context() as patch:
        patch.setattr("distmem.batch.summary.audit", refuse)
        assert "more memory" in command(*job, code=2)
    assert "resumed: 1,150" in command(*job)
