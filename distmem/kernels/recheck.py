"""The contract's rules in float64, on the user's own numbers. Every answer comes from here."""

import math

import numpy as np

from distmem._types import Array
from distmem.kernels.bound import encode
from distmem.kernels.jit import inner, kernel
from distmem.kernels.llvm.primitives import address, dot, lowest_bit
from distmem.kernels.records import FLOOR, MARGIN, POINT, Answers, Queries, Rows, Scratch

_SHRINK = 2.0**-600


@kernel
def norms(x: Array, factor: float, out: Array) -> None:
    """`factor` times the Euclidean norm of each row, safe from overflow and underflow."""
    d = x.shape[1]
    for i in range(x.shape[0]):
        row = address(x) + 8 * d * i
        total, scale = dot(row, row, d), 1.0
        if not 1e-200 < total < 1e200:
            total, scale = 0.0, _SHRINK if total > 1 else 1 / _SHRINK
            for j in range(d):
                total += (x[i, j] * scale) ** 2
        out[i] = factor * math.sqrt(total) / scale


@inner
def recheck(
    rows: Rows, first: int, mask: int, picks: Array, sign: float, queries: Queries, answers: Answers, q: int
) -> bool:
    """Try query q against the rows `picks[first + bit]`, times `sign`. Say whether its answer changed."""
    d, changed = rows.A.shape[1], False
    x = address(queries.x) + 8 * d * q
    while mask and not answers.done[q]:
        i = np.int64(picks[first + lowest_bit(mask)])
        mask &= mask - 1
        a, norm = address(rows.A) + 8 * d * i, rows.norms[i]
        gap = sign * (rows.b[i] - dot(a, x, d))
        distance = gap / norm
        if not abs(gap) < np.inf:  # a.x overflowed
            gap = rows.b[i] * _SHRINK
            for j in range(d):
                gap -= rows.A[i, j] * (queries.x[q, j] * _SHRINK)
            gap, distance = sign * gap / _SHRINK, sign * gap / norm / _SHRINK

        if queries.kind == MARGIN:
            if not distance < answers.value[q]:
                continue
            answers.value[q] = distance
        elif -distance > queries.tol[q]:
            answers.value[q], answers.done[q] = np.nan, True
        elif queries.kind == POINT:
            continue
        else:
            speed = sign * dot(a, address(queries.v) + 8 * d * q, d)
            if not speed > queries.parallel[q] * norm:
                if speed > 0 and answers.value[q] * speed > gap:
                    answers.stalled[q] = True
                continue
            t = max(gap, 0.0) / speed
            if not t < answers.value[q]:
                continue
            answers.value[q], answers.done[q] = t, t == 0
            answers.steps[q] += 1
        answers.facet[q], changed = rows.numbers[i] if len(rows.numbers) else rows.first + i, True
    return changed


@inner
def follow_up(
    rows: Rows, first: int, mask: int, picks: Array, queries: Queries, answers: Answers, scratch: Scratch, q: int
) -> bool:
    """Recheck what the scan flagged, and bring the query's record up to date."""
    changed = recheck(rows, first, mask, picks, 1.0, queries, answers, q)
    if answers.done[q]:
        scratch.terms[q, FLOOR] = np.inf
    elif changed:
        encode(queries, answers, scratch, q)
    return changed


@kernel
def scan_plain(rows: Rows, picks: Array, sign: float, queries: Queries, answers: Answers, ids: Array) -> None:
    """Test rows that have no reflection. The queries must be encoded afterwards."""
    for first in range(0, len(picks), 32):
        mask = (1 << min(32, len(picks) - first)) - 1
        for k in range(len(ids)):
            if not answers.done[ids[k]]:
                recheck(rows, np.int64(first), mask, picks, sign, queries, answers, np.int64(ids[k]))
