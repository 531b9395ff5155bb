"""What only a real process shows."""

import os
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

from distmem.cli import program

COMMAND = [sys.executable, "-m", "distmem"]


@pytest.mark.parametrize("command", ["", *program.commands])
def test_help_imports_nothing_heavy(run, command):
    result = run(*command.split(), "--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert result.stdout.startswith(f"Usage: distmem {command}")
    assert "click" in imported
    assert not imported & {"numpy", "numba", "dask", "distributed", "zarr", "scipy"}


def test_a_failure_is_one_line(run):
    assert run("build", "none.ine", "s.zarr", code=2).stderr == "error: none.ine: no such file\n"
    assert run("info", "none.zarr", code=1).stderr.count("\n") == 1


def test_a_closed_pipe_ends_the_job_quietly(pentagon):
    np.save("p.npy", np.zeros((300_000, 2)))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*COMMAND, "margin", "s.zarr", "p.npy"], **pipes) as process:
        assert process.stdout.readline() == b"distance,facet\n"
        process.stdout.close()
        said = process.stderr.read().decode()
    assert process.returncode == 1
    assert [line for line in said.splitlines() if not line.startswith("0:")] == []


def test_a_terminal_gets_a_bar_while_the_results_stay_clean(pentagon, write):
    pty = pytest.importorskip("pty")
    write("p.csv", "0,0", "0,-3")
    ours, theirs = pty.openpty()
    streams = {"stdout": subprocess.PIPE, "stderr": theirs, "env": os.environ | {"TERM": "xterm"}}
    with subprocess.Popen([*COMMAND, "contains", "s.zarr", "p.csv"], **streams) as process:
        os.close(theirs)
        shown = b""
        with open(ours, "rb", buffering=0) as terminal, suppress(OSError):  # Linux ends a terminal with EIO
            while data := terminal.read(4096):
                shown += data
        assert process.stdout.read() == b"inside,facet\ntrue,-1\nfalse,3\n"
    assert b"0:00:00 contains" in shown and b"1 inside, 1 outside" in shown
    assert b" \r2 points" in shown, "the line of progress is not cleared"


def test_the_demo_checks_its_answers_and_leaves_nothing(run, tmp_path):
    result = run("demo", "-n", 20_000, "-d", 20, env=os.environ | {"TMPDIR": str(tmp_path)})
    assert "20,000 facets in 20 dimensions" in result.stdout
    assert "All 256 points and 256 rays of the sample agree" in result.stdout
    assert "dashboard: http://127.0.0.1:" in result.stderr
    assert not list(tmp_path.glob("distmem-*"))
