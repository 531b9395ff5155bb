"""What distmem writes as LLVM code itself must mean what Numba's own code does."""

import numba
import numpy as np
import pytest

from distmem.jit.compiling import kernel


def indexing(cube, flags, small, strided, i, out):
    unsigned = np.uint64(1)
    out[0] = cube[i, -1, unsigned] + cube[i][-2][i] + cube[-1, i][2] + strided[i, 1] + strided[i][0]
    out[1] = len(cube[i]) + 10 * cube[i].size + 100 * cube.shape[-1] + cube[i].strides[0] + cube[i, 1:].shape[0]
    out[2] = small[small[1]] + small[np.int8(i)] + cube[i][1:, 1][0]
    cube[i][unsigned, i] = small[0]
    small[i] = 2.75 * i
    flags[i] = not flags[0]
    out[3] = flags[i] + flags[1]


def looping(start, stop, step, out):
    last = -7
    for last in range(start, stop):
        if last == 2:
            continue
        out[0] = 3 * out[0] + last
    span = range(stop) if step > 0 else range(start, stop, step)
    for k in span:
        for j in range(start, k, step):
            out[1] = 2 * out[1] + j
    if start > 0:
        late = 5 * start
    out[2] = last
    if start > 1:
        out[3] = late


def choosing(x, y, n, out):
    pair = (x, n)
    out[0] = min(x, y)
    out[1] = max(x, y)
    out[2] = max(pair[-1], pair[0]) + min(n, 2, 1)
    out[3] = x**2 + np.float32(y) ** 2 + n**2 + y**3


def arrays(i):
    cube = np.arange(60.0).reshape(3, 4, 5) ** 1.5
    return cube, np.array([False, True, False]), np.array([-3, 2, 100], np.int8), cube[:, ::2, 3].copy().T.T[::-1], i


CASES = {
    indexing: lambda: [arrays(i) for i in (0, 2, -1, -3)],
    looping: lambda: [(start, stop, step) for start in (-2, 0, 3) for stop in (-4, 0, 5) for step in (-2, 1, 3)],
    choosing: lambda: [(x, y, -3) for x in (np.nan, -0.0, 1.1) for y in (np.nan, 0.0, -2.3)],
}


@pytest.mark.parametrize("function", CASES, ids=lambda function: function.__name__)
def test_a_kernel_does_what_plain_numba_does(function, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))  # the cache does not notice changes to tests

    def effects(compiled):
        calls = [(*args, np.zeros(4)) for args in CASES[function]()]
        for args in calls:
            compiled(*args)
        return [np.asarray(arg).tobytes() for args in calls for arg in args]

    assert effects(kernel(function)) == effects(numba.njit(error_model="numpy")(function))
