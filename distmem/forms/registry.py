"""The only file that knows which forms there are. Each is imported when it is first needed."""

import importlib
from typing import Any

from distmem._errors import StoreError
from distmem.engine.runner import Runner
from distmem.files.folder import Folder
from distmem.formats.grids.model import GridSource
from distmem.formats.polytopes.edits import edited
from distmem.formats.polytopes.hulls import HullSource
from distmem.formats.polytopes.keyed import KeyedSource
from distmem.forms.form import Form
from distmem.forms.options import BuildOptions
from distmem.store.opened import Store

_CLASSES = {
    "dense": "DenseForm",
    "family": "FamilyForm",
    "grid": "GridForm",
    "hull": "HullForm",
}  # by the manifest's "form", which is also the folder's name


def open_form(store: Store) -> Form:
    if (name := store.manifest.get("form", "dense")) not in _CLASSES:
        raise StoreError(f"{store.name} holds a polytope in the form {name!r}, which is new: upgrade distmem")
    form: Form = getattr(importlib.import_module(f"distmem.forms.{name}.form"), _CLASSES[name])(store)
    return form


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
    from distmem.forms.dense.building.build import build

    if options.add is not None or options.drop is not None:
        source = edited(source, options.add, options.drop)
    return open_form(build(source, paths, root, options, runner))
