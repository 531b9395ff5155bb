"""`distmem compile` leaves a later command nothing to compile."""

import subprocess
import sys

SCRIPT = """
import numpy as np, distmem
from distmem.cli import program
from distmem.jit.internals import backend

program(["compile"], standalone_mode=False)

def only_if_ready(self, types):
    assert types in self.overloads, f"{self.py_func.__name__} is not ready"
    return self.overloads[types].entry_point

backend._Kernel.compile = only_if_ready
A = np.random.default_rng(1).standard_normal((30_000, 12))
index = distmem.build((A, np.ones(len(A))), "p.zarr")
X = A[:500] / 10
assert (index.contains(X) == ((X @ A.T).max(axis=1) <= 1)).all()
index.shoot(0 * X, X), index.margin(X), index.maximize(X), index.project(X)
distmem.build(distmem.Hull(A[:500])).combination(X)
"""


def test_the_usual_queries_need_no_further_kernel(tmp_path):
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "the kernels are ready" in done.stderr, done.stderr
