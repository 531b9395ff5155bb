"""Whether an index's polytope is empty, flat or unbounded. The build finds most of that; the rest is found once."""

from dataclasses import replace

from distmem.dashboard.progress import Job
from distmem.engine.runner import Runner
from distmem.geometry.location import Location
from distmem.store.index import Store

_KEY = "location-2"  # the verdicts of earlier releases, which have no "repeats", did not pass the checker


def _keep(store: Store, location: Location) -> Location:
    store.keep_calibration(_KEY, location.to_json())
    store.derived["location"] = location
    return location


def find_location(store: Store, runner: Runner) -> Location:
    if "location" in store.derived:
        known: Location = store.derived["location"]
        return known
    built = store.manifest.location or {}
    if (kept := built if "repeats" in built else store.recall_calibration(_KEY)) is not None:
        return store.derived.setdefault("location", Location.from_json(kept))
    from distmem.coordinator.row_passes import StorePasses  # SciPy and HiGHS are slow to import

    scans, center = StorePasses(store.contents, runner, store.manifest.seed), store.common.frame.center
    with Job("find a point inside", None, "", runner.client):
        return _keep(store, scans.locate(scans.overview(center), center).location)


def find_bounded(store: Store, runner: Runner) -> Location:
    """With `bounded` decided, where P has points and float64 allows."""
    location = find_location(store, runner)
    if location.bounded is not None or not location.has_points:
        return location
    if (kept := store.recall_calibration(_KEY)) is not None and kept["bounded"] is not None:
        store.derived["location"] = Location.from_json(kept)
        return find_location(store, runner)
    from distmem.coordinator.row_passes import StorePasses
    from distmem.geometry.before_index import is_bounded

    scans = StorePasses(store.contents, runner, store.manifest.seed)
    with Job("look for a way out", None, "", runner.client):
        bounded = is_bounded(scans.overview(location.point).rows, location.point, scans)
    return _keep(store, replace(location, bounded=bounded))
