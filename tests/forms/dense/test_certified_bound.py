"""The int8 bound never clears a violated row."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distmem.forms.dense.building.shards import build_shard
from distmem.forms.dense.kernels import bound, scan
from distmem.forms.dense.kernels.records import FINE_SPAN, NO_SPAN, SPAN, Limits
from distmem.forms.dense.lsh import draw_planes
from distmem.forms.dense.originals import OriginalsInMemory
from distmem.forms.dense.rechecking import prepare
from distmem.forms.dense.search.kernel_calls import for_codes
from distmem.forms.dense.shard import Common, Shard
from distmem.forms.dense.whitening import fit_frame
from distmem.jit.instruction_sets.layout import TILE
from distmem.queries.search import MARGIN, POINT, RAY


def vectors(kind, count, d, top, rng):
    """Return vectors with entries up to `top`, of a kind that is hard on the codes."""
    signs = rng.choice([-1.0, 1.0], (count, d))
    if kind == "extreme":  # every code at its limit, where sums would saturate
        return signs * top
    if kind == "positive":
        return np.full((count, d), float(top))
    values = rng.integers(top // 2, top, (count, d)) + 0.4999  # every code rounds the same way
    values[:, 0] = top
    return values if kind == "rounded down" else values * signs


def unwhitened(A):
    """Return the shard of `A x <= 1` in a frame that changes no coordinate, and its `Common`."""
    n, d = A.shape
    frame = fit_frame(np.zeros(d), np.empty((0, d)))
    planes = draw_planes(d, 1, 1, 0)
    rows = OriginalsInMemory(A, np.ones(n))
    arrays, summary = build_shard(rows, np.zeros(n, bool), frame, planes, 0)
    assert summary.n_plain == 0
    limits = Limits(error=summary.error, size=summary.size, unit=frame.unit, stretch=frame.stretch)
    common = Common(frame=frame, planes=planes, limits=limits, top=summary.top, impossible=np.empty(0, int))
    return Shard(0, rows, lambda _: arrays), common


def scanned(A, x, b, span=SPAN):
    """Return the row that a scan of `A x <= 1` finds for each point, when it rechecks against `b`."""
    shard, common = unwhitened(A)
    ids = np.arange(len(x), dtype=np.int32)
    queries, answers = prepare(POINT, common.frame.center, x)
    work = for_codes(queries, answers, common, span)
    bound.encode_all(*work, ids)
    scan.scan(shard.rows._replace(b=b), shard.tiles, shard.tops, 0, shard.n_tiles, *work, ids)
    return work.answers.row


KINDS = st.sampled_from(["extreme", "positive", "rounded down", "rounded inward"])


@given(KINDS, KINDS, st.sampled_from([1, 3, 4, 37, 256, 1000]), st.integers(1, 70), st.integers(0, 999))
def test_a_barely_violated_row_is_found(each_kernel, row_kind, query_kind, d, n_queries, seed):
    rng = np.random.default_rng(seed)
    A = vectors(row_kind, 45, d, 127, rng)
    x = vectors(query_kind, n_queries, d, 63 if each_kernel == "avx2" else 127, rng)
    x = np.abs(x) * np.sign(A[rng.integers(0, 45, n_queries)])  # in line with a row, so that errors add up
    gauges = np.resize([1 + 1e-11, 1 + 1e-11, 1 - 1e-11], n_queries)
    x *= (gauges / (x @ A.T).max(axis=1))[:, None]

    np.testing.assert_array_equal(
        scanned(A, x, np.ones(45), span=(SPAN, FINE_SPAN, NO_SPAN)[seed % 3]) >= 0, gauges > 1
    )


def test_the_codes_alone_clear_rows_that_are_well_satisfied(each_kernel):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((640, 50))
    x = rng.standard_normal((20, 50))
    x *= 0.8 / (x @ A.T).max(axis=1, keepdims=True)
    # Any row that reached the recheck would be violated.
    assert (scanned(A, x, np.full(640, -1e9)) == -1).all()


@numba.njit
def left_by_second_look(tiles, queries, answers, scratch):
    return bound.second_look(tiles, 0, (1 << TILE) - 1, queries, answers, scratch, 0)


@given(KINDS, KINDS, st.sampled_from([1, 3, 8, 37, 256]), st.sampled_from([POINT, RAY, MARGIN]), st.integers(0, 999))
def test_a_second_look_keeps_the_rows_that_matter_and_no_far_ones(row_kind, query_kind, d, kind, seed):
    rng = np.random.default_rng(seed)
    A = vectors(row_kind, TILE, d, 127, rng)
    x = np.abs(vectors(query_kind, 1, d, 127, rng)) * np.sign(A[seed % TILE])
    x *= (1 + 1e-11) / (x @ A.T).max()
    shard, common = unwhitened(A)
    lengths = np.linalg.norm(A, axis=1)
    reach = 0.0
    if kind == POINT:
        queries, answers = prepare(kind, common.frame.center, x)
    elif kind == RAY:  # it has got as far as x
        origin = rng.uniform(-0.5, 0.5, x.shape) * x
        queries, answers = prepare(kind, common.frame.center, origin, (0, 0), (x - origin) / 3, np.zeros(1))
        answers.value[:] = 3
    else:
        x = 0.7 * x
        reach = (1 + 1e-11) * ((1 - x @ A.T) / lengths).min()
        queries, answers = prepare(
            kind,
            common.frame.center,
            x,
            so_far=(np.full((1, 1), reach), np.zeros((1, 1), int), np.zeros(1, int)),
        )
    work = for_codes(queries, answers, common, SPAN)
    bound.encode_all(*work, np.zeros(1, np.int32))

    left = (left_by_second_look(shard.tiles, *work) >> np.arange(TILE)) & 1
    gauges = (A @ x[0] + reach * lengths)[shard.tiles.rows]
    assert left[gauges >= 1].all() and gauges.max() >= 1
    assert not left[gauges < 0.98].any()


def test_an_unknown_kernel_is_refused(build, monkeypatch):
    index = build(([[1.0]], [1.0]))
    monkeypatch.setenv("DISTMEM_KERNEL", "sse9")
    with pytest.raises(ValueError, match=r"DISTMEM_KERNEL.*portable"):
        index.contains([0.0])


@pytest.mark.slow
def test_a_cpu_without_vector_extensions_reads_the_same_store(build, tmp_path):
    A = np.random.default_rng(0).standard_normal((900, 40))
    v = np.random.default_rng(1).standard_normal((50, 40))
    np.savez(tmp_path / "expected.npz", v=v, t=build((A, np.ones(900))).shoot(np.zeros(40), v).t)
    script = """
import distmem, numpy as np
index, expected = distmem.open("index0.zarr"), np.load("expected.npz")
print(index.info()["kernel"], (index.shoot(np.zeros(40), expected["v"]).t == expected["t"]).all())
distmem.forms.dense.search.float_filter.FloatFilter.pays = lambda *_: False
print((index.shoot(np.zeros(40), expected["v"]).t == expected["t"]).all())
"""
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert result.stdout.split() == ["portable", "True", "True"], result.stderr
