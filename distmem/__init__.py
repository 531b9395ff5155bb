"""Membership and ray queries on huge convex polytopes. Start with `build` or `open`."""

from typing import TYPE_CHECKING, Any

from distmem._errors import InputError, StoreError

if TYPE_CHECKING:
    from distmem._api import build, build_family, open, open_family
    from distmem._family import Family
    from distmem._generating import generate
    from distmem._index import Index
    from distmem._progress import progress
    from distmem._results import Combinations, Hits, Loadings, Optima, Sample, Summary, Volume
    from distmem.approximate.audit import Audit
    from distmem.approximate.calibration import Calibration
    from distmem.engine.connect import connect
    from distmem.formats.grids.model import Grid
    from distmem.formats.polytopes.hulls import Hull
    from distmem.formats.sources import ReadOptions
    from distmem.forms.options import LSHSettings
    from distmem.geometry.optima import OptimumStatus
    from distmem.queries.shoot import RayStatus

# These names are the public interface. Every submodule is private.
__all__ = [
    "Audit",
    "Calibration",
    "Combinations",
    "Family",
    "Grid",
    "Hits",
    "Hull",
    "Index",
    "InputError",
    "LSHSettings",
    "Loadings",
    "Optima",
    "OptimumStatus",
    "RayStatus",
    "ReadOptions",
    "Sample",
    "StoreError",
    "Summary",
    "Volume",
    "build",
    "build_family",
    "connect",
    "generate",
    "open",
    "open_family",
    "progress",
]

# Imported on first use: Numba and Dask take seconds, and `--help` must not wait for them.
_HOMES = {
    "Audit": "approximate.audit",
    "Calibration": "approximate.calibration",
    "Combinations": "_results",
    "Family": "_family",
    "Grid": "formats.grids.model",
    "Hits": "_results",
    "Hull": "formats.polytopes.hulls",
    "Index": "_index",
    "LSHSettings": "forms.options",
    "Loadings": "_results",
    "Optima": "_results",
    "OptimumStatus": "geometry.optima",
    "RayStatus": "queries.shoot",
    "ReadOptions": "formats.sources",
    "Sample": "_results",
    "Summary": "_results",
    "Volume": "_results",
    "build": "_api",
    "build_family": "_api",
    "connect": "engine.connect",
    "generate": "_generating",
    "open": "_api",
    "open_family": "_api",
    "progress": "_progress",
}


def __getattr__(name: str) -> Any:
    import importlib

    if name not in _HOMES:
        raise AttributeError(f"module 'distmem' has no attribute {name!r}")
    return getattr(importlib.import_module(f"distmem.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
