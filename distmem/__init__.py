"""Membership and ray queries on huge convex polytopes. Start with `build` or `open`."""

from typing import TYPE_CHECKING, Any

from distmem._errors import InputError, StoreError

if TYPE_CHECKING:
    from distmem._api import build, open
    from distmem._index import Index
    from distmem._results import Hits, Optima, Sample, Volume
    from distmem.coordinator.audit import Audit
    from distmem.coordinator.calibration import Calibration
    from distmem.formats.sources import ReadOptions
    from distmem.geometry.optima import OptimumStatus
    from distmem.shard.lsh import LSHSettings
    from distmem.shard.question import RayStatus

# These names are the public interface. Every submodule is private.
__all__ = [
    "Audit",
    "Calibration",
    "Hits",
    "Index",
    "InputError",
    "LSHSettings",
    "Optima",
    "OptimumStatus",
    "RayStatus",
    "ReadOptions",
    "Sample",
    "StoreError",
    "Volume",
    "build",
    "open",
]

# Imported on first use: Numba and Dask take seconds, and `--help` must not wait for them.
_HOMES = {
    "Audit": "coordinator.audit",
    "Calibration": "coordinator.calibration",
    "Hits": "_results",
    "Index": "_index",
    "LSHSettings": "shard.lsh",
    "Optima": "_results",
    "OptimumStatus": "geometry.optima",
    "RayStatus": "shard.question",
    "ReadOptions": "formats.sources",
    "Sample": "_results",
    "Volume": "_results",
    "build": "_api",
    "open": "_api",
}


def __getattr__(name: str) -> Any:
    import importlib

    if name not in _HOMES:
        raise AttributeError(f"module 'distmem' has no attribute {name!r}")
    return getattr(importlib.import_module(f"distmem.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
