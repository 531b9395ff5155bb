"""Compiled kernels on a disk that is shared, damaged or read-only; and kernels that do not do their job."""

import os
import pty
import subprocess
import sys

import numpy as np
import pytest

from distmem.forms.dense.kernels import scan
from distmem.forms.dense.search import selftest
from distmem.jit.instruction_sets import choice
from tests import brute

SCRIPT = """
import numpy as np
from distmem.forms.rows.lengths import write_norms as norms
out = np.empty(1)
norms(np.array([[3.0, 4.0]]), 1.0, out)
print(out[0], "loaded" if sum(norms.stats.cache_hits.values()) else "compiled")
"""
GENERIC = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}


@pytest.fixture
def start(tmp_path):
    def start(before="", **env):
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)} | env
        done = subprocess.run([sys.executable, "-c", before + SCRIPT], env=env, capture_output=True, text=True)
        assert done.stdout.startswith("5.0 ") and not done.stderr, done.stderr
        return done.stdout.split()[1]

    return start


def files(folder):
    return {path for path in folder.rglob("*") if path.is_file() and path.name.startswith("write_norms")}


def test_cpus_share_no_file_and_damage_costs_a_recompile(start, tmp_path):
    assert start() == "compiled"
    (native,) = files(tmp_path)
    assert start(**GENERIC) == "compiled"
    (generic,) = files(tmp_path) - {native}
    native.write_bytes(generic.read_bytes())
    generic.write_bytes(generic.read_bytes()[:-100])
    assert [start(), start(**GENERIC), start()] == ["compiled", "compiled", "loaded"]


def test_a_full_disk_costs_a_recompile(start, tmp_path):
    assert start("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))") == "compiled"
    assert not files(tmp_path)


def test_an_instruction_set_that_the_cpu_lacks_is_an_error(build, monkeypatch, coded):
    index = build(brute.cube(3))
    monkeypatch.setattr(choice, "chosen", lambda: min(set(range(len(choice.ALL))) - set(choice.available())))
    with pytest.raises(RuntimeError, match="does not have the instruction set"):
        index.contains([2.0, 0, 0])


@pytest.mark.parametrize("count", [1, 50])
def test_a_kernel_that_flags_no_row_is_caught_before_it_answers(build, monkeypatch, coded, count):
    index = build(brute.cube(3))
    selftest.verify.cache_clear()
    monkeypatch.setattr(scan, "scan", lambda *args: None)
    with pytest.raises(RuntimeError, match="wrong answers on a known case"):
        index.contains(np.full((count, 3), 2.0))


def test_a_person_at_a_terminal_is_told_why_they_wait(tmp_path):
    def said():
        ours, theirs = pty.openpty()
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        subprocess.run([sys.executable, "-c", SCRIPT], env=env, stderr=theirs, stdout=subprocess.DEVNULL, check=True)
        os.write(theirs, b".")
        with open(ours, "rb", buffering=0) as terminal, open(theirs, "wb"):
            text = b""
            while not text.endswith(b"."):
                text += terminal.read(1000)
            return text.decode()

    assert "compile for this CPU" in said()
    assert said() == "."


ALL_KINDS = """
import numpy as np, sys, distmem
from distmem.forms.dense import footprint
footprint.CACHE_BYTES = footprint.QUICK_CACHE_BYTES = 4000  # rows are fetched from their files
A = np.random.default_rng(0).standard_normal((20_000, 40))
index = distmem.build((A, np.ones(len(A))), sys.argv[1])
X = A[:300] / np.linspace(20, 60, 300)[:, None]
assert (index.contains(X) == ((X @ A.T).max(axis=1) <= 1)).all() and not index.contains(X[0])
"""


@pytest.mark.parametrize(
    "change", ["del codegen.JITCodeLibrary", "caching.FunctionCache.__init__ = lambda self, function, more: None"]
)
def test_a_numba_whose_private_parts_have_changed_gives_a_warning(change):
    script = f"from numba.core import caching, codegen\n{change}{SCRIPT}"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "5.0 compiled\n" and "every process compiles anew" in done.stderr


def test_plain_numba_gives_the_same_answers(tmp_path):
    env = os.environ | {"DISTMEM_PLAIN_NUMBA": "1"}
    subprocess.run([sys.executable, "-c", ALL_KINDS, tmp_path / "p.zarr"], env=env, check=True)
