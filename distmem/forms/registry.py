"""The list of forms: which one opens a store, and which one builds a source. Each is imported when first needed."""

import pkgutil
from typing import Any

from distmem._errors import InputError, StoreError
from distmem.cluster.runner import check_client, runner_for
from distmem.files.folder import Folder
from distmem.forms.opened import Opened
from distmem.forms.options import BuildOptions
from distmem.store.opened import Store
from distmem.store.record import read_record

# By the manifest's "form".
_CLASSES = {
    "dense": "distmem.forms.dense.polytope:DensePolytope",
    "family": "distmem.forms.family.members:Members",
    "grid": "distmem.forms.grid.polytope:GridPolytope",
    "hull": "distmem.forms.hull.polytope:HullPolytope",
    "sparse": "distmem.forms.sparse.polytope:SparsePolytope",
}


def _open(store: Store, client: Any) -> Opened[Any]:
    name = store.manifest.get("form", "dense")
    if name not in _CLASSES:
        raise StoreError(f"{store.name} holds a polytope in the form {name!r}, which is new: upgrade distmem")
    kind: type[Opened[Any]] = pkgutil.resolve_name(_CLASSES[name])
    return kind.open(store, client)


def open_store(path: Any, client: Any) -> Opened[Any]:
    """Open the store at a path or a URL, in the form that it has."""
    check_client(client)
    return _open(Store(read_record(Folder.at(path))), client)


def open_members(path: Any, client: Any) -> Any:
    """Open the store of a family, and refuse any other."""
    opened = open_store(path, client)
    if opened.form.name != "family":
        raise InputError(f"{opened.form.store.name} holds one polytope: use open or build")
    return opened


def build_store(source: Any, paths: list[str], root: Folder | None, options: BuildOptions, client: Any) -> Opened[Any]:
    """Build and open a source, which was opened from these paths. With no `root`, it stays in memory."""
    from distmem.forms.dense_or_sparse import build_rows
    from distmem.forms.family.source import KeyedSource
    from distmem.forms.grid.reading.model import GridSource
    from distmem.forms.hull.points import HullSource

    if isinstance(source, GridSource):
        from distmem.forms.grid.build import build_grid

        return _open(build_grid(source, root, options, runner_for(client)), client)
    if isinstance(source, HullSource):
        from distmem.forms.hull.build import build_hull

        return _open(build_hull(source, paths, root, options, runner_for(client)), client)
    if isinstance(source, KeyedSource):
        from distmem.forms.family.build import build_family

        return _open(build_family(source, root, options, runner_for(client)), client)
    return build_rows(source, paths, root, options, client)
