"""Membership and ray queries on huge convex polytopes. Start with `build` or `open`."""

from typing import TYPE_CHECKING, Any

from distmem._errors import InputError, StoreError

if TYPE_CHECKING:
    from distmem._progress import progress
    from distmem._summary import Summary
    from distmem.api.building import build, build_family, open, open_family
    from distmem.api.family import Family
    from distmem.api.generating import generate
    from distmem.api.index import Index
    from distmem.api.results import Hits, Optima, Sample, Volume
    from distmem.api.warming import compile_kernels
    from distmem.batch.audit import Audit
    from distmem.batch.scenarios.source import Scenarios
    from distmem.cluster.connect import connect
    from distmem.formats.polytopes.constraints import Constraints
    from distmem.formats.sources import ReadOptions
    from distmem.forms.grid.loading import Loadings
    from distmem.forms.grid.reading.source import Grid
    from distmem.forms.hull.queries import Combinations, Envelopes
    from distmem.forms.hull.source import Hull
    from distmem.forms.modes import Calibration
    from distmem.forms.options import LSHSettings
    from distmem.geometry.optima import OptimumStatus
    from distmem.queries.shoot import RayStatus

# These names are the public interface. Every submodule is private.
__all__ = [
    "Audit",
    "Calibration",
    "Combinations",
    "Constraints",
    "Envelopes",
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
    "Scenarios",
    "StoreError",
    "Summary",
    "Volume",
    "build",
    "build_family",
    "compile_kernels",
    "connect",
    "generate",
    "open",
    "open_family",
    "progress",
]

# Imported on first use: Numba and Dask take seconds, and `--help` must not wait for them.
_HOMES = {
    "Audit": "batch.audit",
    "Calibration": "forms.modes",
    "Combinations": "forms.hull.queries",
    "Constraints": "formats.polytopes.constraints",
    "Envelopes": "forms.hull.queries",
    "Family": "api.family",
    "Grid": "forms.grid.reading.source",
    "Hits": "api.results",
    "Hull": "forms.hull.source",
    "Index": "api.index",
    "LSHSettings": "forms.options",
    "Loadings": "forms.grid.loading",
    "Optima": "api.results",
    "OptimumStatus": "geometry.optima",
    "RayStatus": "queries.shoot",
    "ReadOptions": "formats.sources",
    "Sample": "api.results",
    "Scenarios": "batch.scenarios.source",
    "Summary": "_summary",
    "Volume": "api.results",
    "build": "api.building",
    "build_family": "api.building",
    "compile_kernels": "api.warming",
    "connect": "cluster.connect",
    "generate": "api.generating",
    "open": "api.building",
    "open_family": "api.building",
    "progress": "_progress",
}


def __getattr__(name: str) -> Any:
    import importlib.metadata

    if name == "__version__":
        return importlib.metadata.version("distmem")
    if name not in _HOMES:
        raise AttributeError(f"module 'distmem' has no attribute {name!r}")
    return getattr(importlib.import_module(f"distmem.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
