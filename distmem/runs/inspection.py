"""What `info` and `verify` report."""

from contextlib import suppress
from functools import partial
from typing import Any

from distmem._errors import StoreError
from distmem.api.results import Summary
from distmem.cluster.job import Job
from distmem.cluster.steps import Step
from distmem.coordinator.coordinator import Coordinator
from distmem.files.folder import Folder
from distmem.formats.tables.keys import shown
from distmem.forms.form import Members
from distmem.jit.instruction_sets import choice
from distmem.solving.locating import find_bounded
from distmem.store.chunks import METADATA, Files, holds
from distmem.store.opened import Store
from distmem.store.record import builds


def _check_sizes(store: Store) -> None:
    """What a listing shows of damage. A web server gives none, nor does a store that may not be listed."""
    with suppress(PermissionError):
        sizes = {} if store.in_memory or store.record.folder.read_only else store.record.folder.sizes()
        for name, (size, _) in store.contents.files.items() if sizes else ():
            if sizes.get(name) != size:
                store.check_current()
                raise store.contents.damaged(name)


def _of_one(coordinator: Coordinator) -> dict[str, Any]:
    location = find_bounded(coordinator)
    known = location.shape != "unknown"
    return {
        "empty": location.shape == "empty" if known else None,
        "flat": location.shape == "flat" if known else None,
        "unbounded": False if location.shape == "empty" else None if location.bounded is None else not location.bounded,
        "dimension": location.dimension,
        "center": coordinator.form.center.tolist(),
    } | coordinator.form.describe()


def _of_members(form: Members) -> dict[str, Any]:
    keys = form.keys.keys
    shapes = form.describe()
    return {
        "n_members": len(keys),
        "key_names": list(form.keys.names),
        "first_key": shown(keys[0]),
        "last_key": shown(keys[-1]),
        "n_flat": len(shapes["flat"]),
        "empty_members": [shown(keys[member]) for member in shapes["empty"]],
        "unproved_members": [shown(keys[member]) for member in shapes["unknown"]],
    }


def describe(coordinator: Coordinator) -> dict[str, Any]:
    form = coordinator.form
    store = coordinator.form.store
    header = coordinator.form.header
    _check_sizes(store)
    return {
        "store": None if store.in_memory else store.name,
        "format": None if store.in_memory else store.record.format,
        "form": store.manifest.get("form", "dense"),
        "n_facets": header.n_rows,
        "n_dims": header.n_dims,
        "n_shards": len(form.part_bytes()),
        "n_equalities": header.n_equalities,
        "column_names": header.column_names,
        "slack": header.slack[0] if header.slack else None,
        "disk_bytes": sum(size for size, _ in store.contents.files.values()),
        "largest_shard_bytes": max(form.part_bytes()),
        "kernel": choice.NAMES[choice.chosen()],
    } | (_of_members(form) if isinstance(form, Members) else _of_one(coordinator))


def _check(folder: Folder, files: Files) -> tuple[int, list[str]]:
    return len(files), [name for name, entry in files.items() if not holds(folder, name, *entry)]


def verify(coordinator: Coordinator) -> Summary:
    form = coordinator.form
    store = coordinator.form.store
    if store.in_memory:
        return Summary({"files": 0, "other_builds": []})
    runner = coordinator.runner
    record = store.record
    names = sorted(store.contents.files)
    parts = ({name: store.contents.files[name] for name in names[k : k + 16]} for k in range(0, len(names), 16))
    with Job(f"verify {store.name}", len(names), "files", runner.client) as job:
        chains = ([Step("verify-files", partial(_check, record.folder, part))] for part in parts)
        bad = [name for _, some in runner.run(chains, lambda result: job.advance(result[0])) for name in some]
    store.check_current()
    if bad:
        states = {True: "is cut short or altered", False: "is missing"}
        lines = [f"{form.owner(name)}: {record.build}/{name} {states[record.folder.exists(name)]}" for name in bad[:50]]
        lines += [f"and {len(bad) - 50} more"] * (len(bad) > 50)
        if len(bad) == len(names) and record.folder.exists(METADATA) and runner.client is not None:
            lines = [f"all shards: the workers cannot see {record.folder.url}"]
        raise StoreError("\n  ".join([f"{store.name} is damaged; restore it or build it again:", *lines]))
    others = sorted(set(builds(record.root)) - {record.build})
    lines = [f"{store.name}/{name} is not part of the store: delete it, unless a build is running" for name in others]
    return Summary({"files": len(names), "other_builds": others}, "\n".join(lines))
