"""Kernels that Python runs itself, while their work is small."""

import copy
import math
import subprocess
import sys

import numba
import numpy as np

import distmem
from distmem.geometry.lp.kernels import nearest, pricing, simplex
from distmem.geometry.reduction import clarkson
from distmem.geometry.vertices.kernels import description
from distmem.jit.compiling import plain_kernel, with_arguments
from distmem.jit.internals.backend import _PlainKernel
from tests import brute

PLAIN = [
    kernel
    for module in (simplex, pricing, nearest, clarkson, description)
    for kernel in vars(module).values()
    if isinstance(kernel, _PlainKernel) and kernel.py_func.__module__ == module.__name__
]


def bits(value):
    return [bits(item) for item in value] if isinstance(value, tuple) else np.asarray(value).tobytes()


def test_python_gives_the_bits_of_the_compiled_kernels(monkeypatch):
    compared = set()

    def both_ways(kernel):
        def call(*args):
            twins = copy.deepcopy(args)
            in_python = kernel.in_python(*twins)
            result = with_arguments(kernel, *args)()
            assert in_python == result and bits(twins) == bits(args), kernel
            compared.add(kernel)
            return result

        return call

    for kernel in PLAIN:
        monkeypatch.setattr(f"{kernel.py_func.__module__}.{kernel.py_func.__name__}", both_ways(kernel))

    rng = np.random.default_rng(0)
    for A, b in (brute.cross(3), brute.skewed_polytope(20, 3)):
        index = distmem.build((A, b))
        X = rng.standard_normal((3, 3))
        index.maximize(X)
        index.project(index.center + 100 * X)
        index.vertices()
        index.reduce()
    distmem.build(([[1.0, 0], [0, 1]], [1, 1])).maximize([[1, -1]])  # unbounded
    assert compared == set(PLAIN)


def test_python_wraps_around_and_divides_by_zero_as_machine_code_does(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))  # the cache does not notice changes to tests

    @plain_kernel
    def awkward(n, zero, out):
        out[0] = (1 << n) - 1 + (1 << n)
        out[1] = 1 / math.sqrt(zero) - n // 0
        out[2] = math.hypot(0.1, n)

    in_python, compiled = np.zeros((2, 3))
    awkward.in_python(63, 0.0, in_python)
    with_arguments(awkward, 63, 0.0, compiled)()
    assert in_python.tolist() == compiled.tolist() and compiled[:2].tolist() == [-1, np.inf]


SCRIPT = """
import sys, numpy as np
from distmem.jit.compiling import plain_kernel

@plain_kernel
def last(values):
    return values[-1]

for length in map(int, sys.argv[1:]):
    assert last(np.arange(length)) == length - 1
    print("compiled" if last.signatures else "python")
"""


def test_a_kernel_is_compiled_for_large_work_and_from_then_on_used_for_small_work_too(tmp_path):
    def ways(*lengths):
        return subprocess.check_output([sys.executable, tmp_path / "script.py", *lengths], text=True).split()

    (tmp_path / "script.py").write_text(SCRIPT)
    assert ways("10", "1000000") == ["python", "compiled"]
    assert ways("10") == ["compiled"]
