"""Building rows of A x <= b in whichever of the two stored forms suits them."""

from typing import Any

import numpy as np

from distmem.cluster.runner import runner_for
from distmem.files.folder import Folder
from distmem.formats.polytopes.arrays import check_size
from distmem.formats.polytopes.edits import edited
from distmem.formats.sources import MAX_DIMS, PolytopeSource
from distmem.forms.options import BuildOptions
from distmem.forms.rows.polytope import RowPolytope

# About where a scan of the entries draws level with one of the codes.
LEAST_SPARSE_DIMS = 128
MOST_SPARSE_SHARE = 0.03
# The rows that are read to estimate the share of entries, where the source does not say.
_SAMPLED_RANGES = 8
_SAMPLED_ROWS = 16


def _suits_sparse(source: PolytopeSource, options: BuildOptions) -> bool:
    n = source.n_rows
    d = source.n_dims
    if d > MAX_DIMS:
        return source.entries is not None
    if d < LEAST_SPARSE_DIMS or not n or options.given & {"center", "lsh"}:  # those options are the dense form's
        return False
    if source.n_entries is not None:
        return source.n_entries <= MOST_SPARSE_SHARE * n * d
    if source.read is None:
        return False
    starts = range(0, n, n // _SAMPLED_RANGES + _SAMPLED_ROWS)
    sample = np.concatenate([source.read(start, min(start + _SAMPLED_ROWS, n)).A for start in starts])
    return bool(np.count_nonzero(sample) <= MOST_SPARSE_SHARE * sample.size)


def build_rows(
    source: Any, paths: list[str], root: Folder | None, options: BuildOptions, client: Any
) -> RowPolytope[Any]:
    """Build and open a source of rows, which was opened from these paths. With no `root`, it stays in memory."""
    if options.is_edit:
        source = edited(source, options.add, options.drop, options.bounds, options.equalities)
    if isinstance(source, PolytopeSource) and _suits_sparse(source, options):
        from distmem.forms.sparse.build import build_sparse
        from distmem.forms.sparse.polytope import SparsePolytope

        watching = None if root is None else runner_for(client).client
        return SparsePolytope.open(build_sparse(source, root, options, watching), client)

    from distmem.forms.dense.building.build import build
    from distmem.forms.dense.polytope import DensePolytope

    check_size(source.n_rows, source.n_dims, source.label)
    return DensePolytope.open(build(source, paths, root, options, runner_for(client)), client)
