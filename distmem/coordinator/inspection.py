"""What `info` and `verify` report."""

from contextlib import suppress
from functools import partial
from typing import Any

from distmem.dashboard.progress import Job
from distmem.engine.runner import Runner
from distmem.engine.steps import Step
from distmem.files.folder import Folder
from distmem.geometry.location import Location
from distmem.kernels.instruction_sets import choice
from distmem.shard import distinct_rows
from distmem.store.chunks import METADATA, Files, holds
from distmem.store.index import Store


def check_sizes(store: Store) -> None:
    """What a listing shows of damage. A web server gives none, nor does a store that may not be listed."""
    if store.in_memory or store.record.folder.read_only:
        return
    with suppress(PermissionError):
        sizes = store.record.folder.sizes()
        for name, (size, _) in store.contents.files.items() if sizes else ():
            if sizes.get(name) != size:
                store.check_current()
                raise store.contents.damaged(name)


def describe(store: Store, location: Location) -> dict[str, Any]:
    manifest, shards = store.manifest, store.manifest.shards
    n_ignored = sum(shard.n_ignored for shard in shards)
    distinct = distinct_rows.distinct([store.contents.read(f"shards/{k}/sketch") for k in range(len(shards))])
    counted = manifest.n_facets - n_ignored
    known = location.shape != "unknown"
    return {
        "store": None if store.in_memory else store.name,
        "format": None if store.in_memory else store.record.format,
        "n_facets": manifest.n_facets,
        "n_dims": manifest.n_dims,
        "n_shards": len(shards),
        "n_equalities": manifest.n_equalities,
        "n_ignored": n_ignored,
        "duplicate_share": max(0.0, 1 - distinct / counted) if counted else 0.0,
        "empty": location.shape == "empty" if known else None,
        "flat": location.shape == "flat" if known else None,
        "unbounded": False if location.shape == "empty" else None if location.bounded is None else not location.bounded,
        "dimension": location.dimension,
        "center": store.common.frame.center.tolist(),
        "depth": manifest.depth,
        "column_names": manifest.column_names,
        "slack": manifest.slack[0] if manifest.slack else None,
        "disk_bytes": sum(size for size, _ in store.contents.files.values()),
        "memory_bytes": sum(each.index_bytes for each in store.footprints),
        "row_cache_bytes": sum(each.cache_bytes for each in store.footprints),
        "lsh_bytes": sum(each.table_bytes for each in store.footprints),
        "largest_shard_bytes": max(store.shard_bytes()),
        "block_bounds": any(
            shard.has_tree or f"shards/{k}/leaders" in store.contents.arrays for k, shard in enumerate(shards)
        ),
        "lsh": {"bits": manifest.bits, "tables": manifest.tables, "probes": manifest.probes},
        "kernel": choice.NAMES[choice.chosen()],
    }


def _check(folder: Folder, files: Files) -> tuple[int, list[str]]:
    return len(files), [name for name, entry in files.items() if not holds(folder, name, *entry)]


def find_damage(store: Store, runner: Runner) -> list[str]:
    """A line for each file that is not as it was written."""
    folder, names = store.record.folder, sorted(store.contents.files)
    parts = ({name: store.contents.files[name] for name in names[k : k + 16]} for k in range(0, len(names), 16))
    with Job(f"verify {store.record.root.url}", len(names), "files", runner.client) as job:
        chains = ([Step("verify-files", partial(_check, folder, part))] for part in parts)
        bad = [name for _, some in runner.run(chains, lambda result: job.advance(result[0])) for name in some]
    store.check_current()
    if len(bad) == len(names) and folder.exists(METADATA) and runner.client is not None:
        return [f"all shards: the workers cannot see {folder.url}"]
    states = {True: "is cut short or altered", False: "is missing"}
    return [f"{store.owner(name)}: {store.record.build}/{name} {states[folder.exists(name)]}" for name in bad]
