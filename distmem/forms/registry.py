"""The only file that knows which forms there are. Each is imported when it is first needed."""

import importlib
from typing import Any

import numpy as np

from distmem._errors import StoreError
from distmem.cluster.runner import Runner
from distmem.files.folder import Folder
from distmem.formats.polytopes.arrays import check_size
from distmem.formats.polytopes.edits import edited
from distmem.formats.sources import MAX_DIMS, PolytopeSource
from distmem.forms.family.source import KeyedSource
from distmem.forms.form import Form
from distmem.forms.grid.reading.model import GridSource
from distmem.forms.hull.source import HullSource
from distmem.forms.options import BuildOptions
from distmem.store.opened import Store

_CLASSES = {
    "dense": "DenseForm",
    "family": "FamilyForm",
    "grid": "GridForm",
    "hull": "HullForm",
    "sparse": "SparseForm",
}  # by the manifest's "form", which is also the folder's name
_LEAST_SPARSE_DIMS = 128
_MOST_SPARSE_SHARE = 0.03  # about where a scan of the entries draws level with one of codes


def open_form(store: Store) -> Form:
    if (name := store.manifest.get("form", "dense")) not in _CLASSES:
        raise StoreError(f"{store.name} holds a polytope in the form {name!r}, which is new: upgrade distmem")
    form: Form = getattr(importlib.import_module(f"distmem.forms.{name}.form"), _CLASSES[name])(store)
    return form


def _suits_sparse(source: PolytopeSource, options: BuildOptions) -> bool:
    """A centre or LSH tables that the user asks for are the dense form's."""
    n = source.n_rows
    d = source.n_dims
    if d > MAX_DIMS or d < _LEAST_SPARSE_DIMS or not n or options.given & {"center", "lsh"}:
        return d > MAX_DIMS and source.entries is not None
    if source.n_entries is None and source.read is not None:
        some = [source.read(start, min(start + 16, n)).A for start in range(0, n, n // 8 + 16)]
        return sum(map(np.count_nonzero, some)) <= _MOST_SPARSE_SHARE * sum(each.size for each in some)
    return source.n_entries is not None and source.n_entries <= _MOST_SPARSE_SHARE * n * d


def build_form(source: Any, paths: list[str], root: Folder | None, options: BuildOptions, runner: Runner) -> Form:
    """In the form that suits this source, which has been opened from these paths. With no `root`, in memory."""
    if isinstance(source, GridSource):
        from distmem.forms.grid.build import build_grid

        return open_form(build_grid(source, root, options, runner))
    if isinstance(source, HullSource):
        from distmem.forms.hull.build import build_hull

        return open_form(build_hull(source, paths, root, options, runner))
    if isinstance(source, KeyedSource):
        from distmem.forms.family.build import build_family

        return open_form(build_family(source, root, options, runner))
    if options.add is not None or options.drop is not None:
        source = edited(source, options.add, options.drop)
    if isinstance(source, PolytopeSource) and _suits_sparse(source, options):
        from distmem.forms.sparse.build import build_sparse

        return open_form(build_sparse(source, root, options))
    from distmem.forms.dense.building.build import build

    check_size(source.n_rows, source.n_dims, source.label)
    return open_form(build(source, paths, root, options, runner))
