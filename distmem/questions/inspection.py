"""`info` and `verify`: what a store holds, and whether its files are whole."""

from contextlib import suppress
from functools import partial
from typing import Any

from distmem._errors import StoreError
from distmem._progress import printable
from distmem._summary import Summary
from distmem.cluster.steps import Step
from distmem.files.folder import Folder
from distmem.forms.info import first_few
from distmem.forms.opened import Opened
from distmem.forms.subject import Subject
from distmem.jit.instruction_sets import choice
from distmem.store.chunks import METADATA, Files, holds
from distmem.store.opened import Store
from distmem.store.record import builds

_FILES_PER_TASK = 16  # enough to repay a task, and few enough for progress to show
_MOST_NAMED = 50  # damaged files


def _check_sizes(store: Store) -> None:
    """Refuse a store whose listing shows damage. A web server gives none, nor does a store that may not be listed."""
    if store.in_memory or store.record.folder.read_only:
        return
    sizes = {}
    with suppress(PermissionError):
        sizes = store.record.folder.sizes()
    if not sizes:
        return
    for name, (size, _) in store.contents.files.items():
        if sizes.get(name) != size:
            store.check_current()
            raise store.contents.damaged(name)


def facts_of(opened: Opened[Any]) -> dict[str, Any]:
    """Give the facts that every store has, and then its form's own."""
    form = opened.form
    store = form.store
    header = form.header
    _check_sizes(store)
    return {
        "store": None if store.in_memory else store.name,
        "format": None if store.in_memory else store.record.format,
        "form": form.name,
        "n_facets": header.n_rows,
        "n_dims": header.n_dims,
        "n_shards": len(form.part_bytes()),
        "n_equalities": header.n_equalities,
        "column_names": header.column_names,
        "slack": header.slack[0] if header.slack else None,
        "disk_bytes": sum(size for size, _ in store.contents.files.values()),
        "largest_shard_bytes": max(form.part_bytes()),
        "kernel": choice.NAMES[choice.chosen()],
    } | opened.facts()


def info(subject: Subject) -> Summary:
    """Give the facts, whose text is the lines of `distmem info`."""
    from dask.utils import format_bytes

    facts = facts_of(subject.opened)
    own = subject.opened.info_lines(facts)
    columns = first_few(facts["column_names"] or ["not named"])
    if facts["slack"]:
        columns += f"; the slack is {facts['slack']}"
    lines = {
        "store": f"{facts['store']} (format {facts['format']}, {format_bytes(facts['disk_bytes'])})",
        "facets": f"{facts['n_facets']:,}",
        "dimensions": facts["n_dims"],
        "columns": columns,
        "shape": own["shape"],
        "equalities": f"{facts['n_equalities']:,}",
        "centre": own["centre"],
        "shards": facts["n_shards"],
        "memory": f"{format_bytes(facts['largest_shard_bytes'])} for the largest shard",
    } | own
    return Summary(facts, "\n".join(f"{heading:<16}{printable(line)}" for heading, line in lines.items()))


def _check_files(folder: Folder, files: Files) -> tuple[int, list[str]]:
    """Give the number of these files, and the names of those that do not match their checksums."""
    return len(files), [name for name, entry in files.items() if not holds(folder, name, *entry)]


def _damage_error(opened: Opened[Any], damaged: list[str]) -> StoreError:
    store = opened.form.store
    record = store.record
    lines = []
    for name in damaged[:_MOST_NAMED]:
        state = "is cut short or altered" if record.folder.exists(name) else "is missing"
        lines.append(f"{opened.form.owner(name)}: {record.build}/{name} {state}")
    if len(damaged) > _MOST_NAMED:
        lines.append(f"and {len(damaged) - _MOST_NAMED} more")
    are_all = len(damaged) == len(store.contents.files)
    if are_all and record.folder.exists(METADATA) and opened.coordinator.runner.client is not None:
        lines = [f"all shards: the workers cannot see {record.folder.url}"]
    return StoreError("\n  ".join([f"{store.name} is damaged; restore it or build it again:", *lines]))


def verify(subject: Subject) -> Summary:
    """Check every file of the store against its checksum, and name any folder of another build."""
    coordinator = subject.opened.coordinator
    store = coordinator.form.store
    if store.in_memory:
        return Summary({"files": 0, "other_builds": []})

    files = sorted(store.contents.files.items())
    groups = (dict(files[start : start + _FILES_PER_TASK]) for start in range(0, len(files), _FILES_PER_TASK))
    chains = ([Step("verify-files", partial(_check_files, store.record.folder, group))] for group in groups)
    with coordinator.job(f"verify {store.name}", len(files), "files") as job:
        results = coordinator.runner.run(chains, lambda result: job.advance(result[0]))
        damaged = [name for _, names in results for name in names]
    store.check_current()
    if damaged:
        raise _damage_error(subject.opened, damaged)

    others = sorted(set(builds(store.record.root)) - {store.record.build})
    lines = [f"{store.name}/{name} is not part of the store: delete it, unless a build is running" for name in others]
    return Summary({"files": len(files), "other_builds": others}, "\n".join(lines))
