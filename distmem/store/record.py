"""Which build a store holds. One small file says so, and is written last.

Every build has a folder of its own, so a build that fails or loses a race harms no other.
"""

import os
import re
import uuid
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from distmem._errors import InputError, StoreError
from distmem.files.folder import Folder
from distmem.files.paths import suffix
from distmem.store.chunks import METADATA, checksum, group_attributes, group_metadata, put
from distmem.store.claims import is_orphan, is_over
from distmem.store.contents import MARKER, Contents

FORMAT = 5  # the newest
OTHER_FORMS = 3  # the first that has forms other than the dense one
OBJECTIVE_CONSTANT = 4  # the first in which an objective has a constant, which earlier releases would leave out
CONTINGENCIES = 5  # the first in which a grid's outages can split it, or be of several elements
_BUILD = re.compile(r"build-[0-9a-f]{16}")


@dataclass(frozen=True)
class Record:
    """What the small file at the top of a store says: which build it holds, and in which format."""

    root: Folder
    build: str  # the name of the build's folder
    manifest: str  # the checksum of the build's manifest
    format: int

    @property
    def folder(self) -> Folder:
        """The folder of the build that the store holds."""
        return self.root / self.build


def _fields(root: Folder) -> dict[str, Any]:
    """Return what the record's file says, unchecked. It is empty if there is no such file."""
    return group_attributes(root.read(METADATA)) or {}


def format_for(manifest: dict[str, Any], of_arrays: int) -> int:
    """Return the oldest format that no release misreads, given the one that the store's arrays need."""
    return max(of_arrays, OBJECTIVE_CONSTANT) if manifest.get("objective_constant") else of_arrays


def builds(root: Folder) -> list[str]:
    """Return the names of a store's build folders, or none if the reader has no right to list the store."""
    try:
        return [name for name in root.names() if _BUILD.fullmatch(name)]
    except PermissionError:
        return []


def is_store(source: object) -> bool:
    """Say whether a source to build from is itself a store."""
    if not isinstance(source, str | os.PathLike):
        return False
    if suffix(os.fsdecode(source)) != ".zarr" and not os.path.isdir(source):
        return False
    with suppress(OSError):
        return "build" in _fields(Folder.at(source))
    return False


def _no_record(root: Folder, has_file: bool) -> StoreError:
    """Return the error that says why `root` has no record. `has_file` says that something lies in its place."""
    if root.read_only and "?" in root.url:
        return StoreError(f"{root.url}: a store's URL cannot have a query string. Leave it out, or copy the store")
    if not builds(root):
        problem = "is not a distmem store" if root.exists() else "does not exist"
        return StoreError(f"{root.url} {problem}: check the path, or make a store with `distmem build`")
    if not has_file:
        return StoreError(
            f"{root.url} has no completion record, so its build has not finished ({METADATA}): "
            "build it again, which keeps the finished work"
        )
    return StoreError(f"{root.url} is damaged ({METADATA}): build it again")


def read_record(root: Folder) -> Record:
    """Return a store's record. Raise `StoreError` if the store is missing, unfinished, damaged or too new."""
    data = root.read(METADATA)
    fields = group_attributes(data)
    if fields is None or "results" in fields:
        raise _no_record(root, has_file=data is not None)

    version = fields.get("format")
    if isinstance(version, int) and version > FORMAT:
        raise StoreError(f"{root.url} has format {version}, but this distmem reads up to {FORMAT}: upgrade distmem")
    if version not in range(1, FORMAT + 1) or not _BUILD.fullmatch(str(fields.get("build"))):
        raise StoreError(f"{root.url}/{METADATA} is damaged: build the store again")
    return Record(root=root, build=fields["build"], manifest=str(fields.get("manifest")), format=int(fields["format"]))


def _already_a_store(root: Folder) -> InputError:
    return InputError(f"{root.url} already holds a store: choose another path, or pass --overwrite")


def check_available(root: Folder, overwrite: bool) -> None:
    """Raise `InputError` unless `root` is free, or a store that may be replaced."""
    root.check_writable()
    names = root.names()
    build_names = [name for name in names if _BUILD.fullmatch(name)]
    has_only_builds = bool(build_names) and set(names) <= {METADATA, *build_names}
    is_ours = "build" in _fields(root) or not names or has_only_builds
    if root.is_file() or not is_ours:
        raise InputError(f"{root.url} exists and is not a distmem store, so it is never replaced: choose another path")
    if METADATA in names and not overwrite:
        raise _already_a_store(root)


def begin(root: Folder, overwrite: bool) -> Contents:
    """Make the folder for a new build, and return its contents."""
    check_available(root, overwrite)
    folder = root / f"build-{uuid.uuid4().hex[:16]}"
    try:
        return Contents(folder, put(folder, MARKER, group_metadata()))
    except OSError:
        abandon(folder)
        raise


def abandon(folder: Folder) -> None:
    """Remove a failed build, unless it got as far as being the store."""
    with suppress(OSError):  # the failure itself is what the user needs to hear of
        if _fields(folder.parent).get("build") != folder.name:
            folder.remove("")


def clear_orphans(root: Folder, unless_it_has: str | None = None) -> None:
    """Remove the builds that are known to have ended without a commit, but none that has the entry `unless_it_has`."""
    with suppress(OSError):
        for name in builds(root):
            folder = root / name
            if is_orphan(folder) and not (unless_it_has and folder.exists(unless_it_has)):
                abandon(folder)


def sweep(root: Folder) -> None:
    """Remove finished builds that the store does not hold.

    Of two builds that commit at the same moment, neither sees that it has replaced the other.
    """
    with suppress(OSError):
        for name in builds(root):
            if is_over(root / name) and _holds_another(root, name):
                root.remove(name)


def _holds_another(root: Folder, build: str) -> bool:
    """Say whether the store's record names some other build than this one."""
    return _fields(root).get("build", build) != build


def incomplete(contents: Contents, problem: str) -> StoreError:
    """Return the error to raise for a build that lacks some of its data."""
    return StoreError(f"{contents.folder.url} is incomplete, and was not committed: {problem}. Build it again")


def _check_complete(contents: Contents) -> None:
    """Raise `StoreError` unless every chunk has been reported, and every reported file is there at its size."""
    missing = contents.unwritten()
    if missing:
        raise incomplete(contents, f"{missing[0]} was never written")

    sizes = contents.folder.sizes()
    for name, (size, _) in contents.files.items():
        if sizes.get(name) != size:
            raise StoreError(
                f"{contents.folder.url}/{name} was written by a worker, but is not there: "
                "every worker and the client must share the store's file system"
            )


def _write_manifest(contents: Contents, manifest: dict[str, Any]) -> str:
    """Write the manifest, with the lists of arrays and files, and return its checksum."""
    # Sorted, since the manifest's checksum names the index, and tasks finish in any order.
    listings = {"arrays": dict(sorted(contents.arrays.items())), "files": dict(sorted(contents.files.items()))}
    data = group_metadata({"distmem": manifest | listings})
    contents.folder.write(METADATA, data)
    return checksum(data)


def commit(root: Folder, contents: Contents, manifest: dict[str, Any], version: int, overwrite: bool) -> Record:
    """Write the manifest, make this build the store, and remove the one that it replaces. Return the new record."""
    _check_complete(contents)
    digest = _write_manifest(contents, manifest)

    build = contents.folder.name
    replaced = str(_fields(root).get("build"))
    data = group_metadata({"distmem": {"format": version, "build": build, "manifest": digest}})
    try:
        root.write(METADATA, data, exclusive=not overwrite, staging=build)
    except FileExistsError:
        raise _already_a_store(root) from None

    if _BUILD.fullmatch(replaced):
        with suppress(OSError):  # the new store stands, even if a racing build or a reader is in the way
            root.remove(replaced)
    return Record(root=root, build=build, manifest=digest, format=version)
