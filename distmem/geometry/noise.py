"""Entries such as 1e-16 in place of 0, and whether they decide an answer.

In a deep and bounded P they move an answer by next to nothing. Elsewhere they can close P, open it or narrow it. A
solver may then have used the noise, or have lost it in the rounding of other terms. So the question is put again to two
*readings* of the rows: one without the noise, and one in which it is so loud that no rounding hides it.
"""

from typing import Any

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.geometry.matrices import entry_rows, scaled, tops
from distmem.geometry.row_set import RowSet

_FAINT = 2.0**-46  # of a row's greatest entry: what computing a row leaves in place of 0
_UNSEEN = 1e-12  # the atol of `contains`
_TINY_LENGTH = 1e-10  # a row that is so near to 0, yet not through it, speaks for a tiny unit
_LOUDER = 2.0**24  # which takes 1e-16 well above the rounding that the checker forgives
HARMLESS = 2.0**-24  # a `share_of_room` below this moves no answer that matters
SHALLOW = 2.0**-10  # and one below this can neither close, open nor narrow P


def _are_faint(A: Any) -> Array:
    """For each entry of a CSR array, whether it is faint beside its row."""
    return np.asarray(np.abs(A.data) < _FAINT * tops(A)[entry_rows(A)])


def has_faint_entries(A: Any) -> bool:
    """Whether the rows could hold noise. That is quicker to tell than which entries it is."""
    if sparse.issparse(A):
        return bool(_are_faint(A).any())
    sizes = np.abs(A)
    return bool(((sizes > 0) & (sizes < _FAINT * tops(A)[:, None])).any())


def _are_unseen(A: Any, b: Array, units: Array) -> Array:
    """For each entry, whether its term is within the atol of `contains`, in a row whose own lengths are not so small.

    Such a row would be all that speaks for a tiny unit, and `contains` does not see it.
    """
    sizes = tops(A)
    sided = b != 0
    if not sided.any():
        return np.zeros(A.nnz, bool)

    usual_length = np.median(np.abs(b[sided]) / tops(scaled(A, columns=units))[sided])
    owners = entry_rows(A)
    within_atol: Array = np.abs(A.data) * units[A.indices] * usual_length < _UNSEEN * sizes[owners]
    is_tiny = sided & (np.abs(b) < _TINY_LENGTH * sizes)
    if not is_tiny.any():
        return within_atol

    leaders = abs(A).argmax(axis=1)  # the column of each row's greatest entry
    has_tiny_unit = np.zeros(A.shape[1], bool)
    has_tiny_unit[leaders[is_tiny]] = True
    return np.asarray(within_atol & ~has_tiny_unit[leaders[owners]])


def noise_of(rows: RowSet, units: Array) -> Any:
    """A sparse matrix of the entries that are faint beside their rows, but not for their columns' units.

    `units` are those that fit the rows.
    """
    noise = sparse.csr_array(rows.A, copy=True)
    if noise.nnz:
        is_odd = _are_faint(scaled(noise, columns=units)) | _are_unseen(noise, rows.b, units)
        noise.data[~(_are_faint(noise) & is_odd)] = 0
    noise.eliminate_zeros()
    return noise


def readings(rows: RowSet, units: Array) -> tuple[RowSet, RowSet]:
    """Two versions of the rows: one without their noise, and one with it loud."""
    noise = noise_of(rows, units)
    noise = noise if sparse.issparse(rows.A) else noise.toarray()
    return rows._replace(A=rows.A - noise), rows._replace(A=rows.A + _LOUDER * noise)


def share_of_room(rows: RowSet, units: Array, center: Array, reach: Array) -> float:
    """The greatest share of a row's slack at the centre that its noise can take, where `|x| <= reach`."""
    noise = abs(noise_of(rows, units))
    room = np.where(rows.equal, 0, rows.b - rows.A @ center)
    noisy = np.diff(noise.indptr) > 0
    return float(((noise @ reach)[noisy] / room[noisy]).max(initial=0)) if (room[noisy] > 0).all() else np.inf


def first_noise(rows: RowSet, units: Array) -> tuple[int, int, float] | None:
    """The first entry that is noise, as its row's number, its coordinate and its value; or None."""
    if not has_faint_entries(rows.A):
        return None
    noise = noise_of(rows, units).tocoo()
    return (int(rows.numbers[noise.row[0]]), int(noise.col[0]), float(noise.data[0])) if noise.nnz else None
