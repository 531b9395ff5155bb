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
from distmem.store.chunks import METADATA, group_attributes, group_metadata, put
from distmem.store.claims import is_orphan, is_over
from distmem.store.contents import MARKER, Contents

FORMAT = 4  # the newest
OTHER_FORMS = 3  # the first that has forms other than the dense one
OBJECTIVE_CONSTANT = 4  # the first in which an objective has a constant, which earlier releases would leave out
_BUILD = re.compile(r"build-[0-9a-f]{16}")


@dataclass(frozen=True)
class Record:
    root: Folder
    build: str
    manifest: str  # its checksum
    format: int

    @property
    def folder(self) -> Folder:
        return self.root / self.build


def format_for(manifest: dict[str, Any], of_arrays: int) -> int:
    """The oldest format that no release misreads, given the one that the store's arrays need."""
    return max(of_arrays, OBJECTIVE_CONSTANT) if manifest.get("objective_constant") else of_arrays


def builds(root: Folder) -> list[str]:
    """Those that can be seen: a reader may have no right to list the store."""
    try:
        return [name for name in root.names() if _BUILD.fullmatch(name)]
    except PermissionError:
        return []


def is_store(source: object) -> bool:
    """Whether a source to build from is one."""
    if not isinstance(source, str | os.PathLike) or not (
        suffix(os.fsdecode(source)) == ".zarr" or os.path.isdir(source)
    ):
        return False
    with suppress(OSError):
        return "build" in (group_attributes(Folder.at(source).read(METADATA)) or {})
    return False


def read_record(root: Folder) -> Record:
    data = root.read(METADATA)
    fields = group_attributes(data)
    if fields is None or "results" in fields:
        if root.read_only and "?" in root.url:
            raise StoreError(f"{root.url}: a store's URL cannot have a query string. Leave it out, or copy the store")
        if not builds(root):
            problem = "is not a distmem store" if root.exists() else "does not exist"
            raise StoreError(f"{root.url} {problem}: check the path, or make a store with `distmem build`")
        if data is None:
            raise StoreError(
                f"{root.url} has no completion record, so its build has not finished ({METADATA}): "
                "build it again, which keeps the finished work"
            )
        raise StoreError(f"{root.url} is damaged ({METADATA}): build it again")
    version = fields.get("format")
    if isinstance(version, int) and version > FORMAT:
        raise StoreError(f"{root.url} has format {version}, but this distmem reads up to {FORMAT}: upgrade distmem")
    if version not in range(1, FORMAT + 1) or not _BUILD.fullmatch(str(fields.get("build"))):
        raise StoreError(f"{root.url}/{METADATA} is damaged: build the store again")
    return Record(root, fields["build"], str(fields.get("manifest")), int(fields["format"]))


def _exists(root: Folder) -> InputError:
    return InputError(f"{root.url} already holds a store: choose another path, or pass overwrite=True (--overwrite)")


def check_available(root: Folder, overwrite: bool) -> list[str]:
    """That `root` is free, or a store that may be replaced. Gives the builds that it has."""
    root.check_writable()
    names = root.names()
    found = [name for name in names if _BUILD.fullmatch(name)]
    fields = group_attributes(root.read(METADATA)) or {}
    ours = "build" in fields or not names or (found and set(names) <= {METADATA, *found})
    if root.is_file() or not ours:
        raise InputError(f"{root.url} exists and is not a distmem store, so it is never replaced: choose another path")
    if METADATA in names and not overwrite:
        raise _exists(root)
    return found


def begin(root: Folder, overwrite: bool) -> Contents:
    """Make the folder for a new build."""
    check_available(root, overwrite)
    folder = root / f"build-{uuid.uuid4().hex[:16]}"
    try:
        return Contents(folder, put(folder, MARKER, group_metadata()))
    except OSError:
        abandon(folder)
        raise


def abandon(folder: Folder) -> None:
    """Remove a failed build, unless it got as far as being the store."""
    build = folder.url.rpartition("/")[2]
    with suppress(OSError):  # the failure itself is what the user needs to hear of
        if (group_attributes(folder.parent.read(METADATA)) or {}).get("build") != build:
            folder.remove("")


def clear_orphans(root: Folder, unless_it_has: str | None = None) -> None:
    """Remove the builds that are known to have ended without a commit."""
    with suppress(OSError):
        for folder in (root / name for name in builds(root)):
            if is_orphan(folder) and not (unless_it_has and folder.exists(unless_it_has)):
                abandon(folder)


def sweep(root: Folder) -> None:
    """Of two builds that commit at the same moment, neither sees that it has replaced the other."""
    with suppress(OSError):
        for name in builds(root):
            if is_over(root / name) and _holds_another(root, name):
                root.remove(name)


def _holds_another(root: Folder, build: str) -> bool:
    return (group_attributes(root.read(METADATA)) or {}).get("build", build) != build


def incomplete(contents: Contents, problem: str) -> StoreError:
    return StoreError(f"{contents.folder.url} is incomplete, and was not committed: {problem}. Build it again")


def commit(root: Folder, contents: Contents, manifest: dict[str, Any], version: int, overwrite: bool) -> Record:
    """Write the manifest, make this build the store, and remove the one that it replaces."""
    if missing := contents.unwritten():
        raise incomplete(contents, f"{missing[0]} was never written")
    sizes = contents.folder.sizes()
    for name, (size, _) in contents.files.items():
        if sizes.get(name) != size:
            raise StoreError(
                f"{contents.folder.url}/{name} was written by a worker, but is not there: "
                "every worker and the client must share the store's file system"
            )
    # Sorted, since the manifest's checksum names the index, and tasks finish in any order.
    listings = {"arrays": dict(sorted(contents.arrays.items())), "files": dict(sorted(contents.files.items()))}
    manifest = manifest | listings
    _, digest = put(contents.folder, METADATA, group_metadata({"distmem": manifest}))[METADATA]
    record = {"format": version, "build": contents.folder.url.rpartition("/")[2], "manifest": digest}
    replaced = str((group_attributes(root.read(METADATA)) or {}).get("build"))
    try:
        root.write(METADATA, group_metadata({"distmem": record}), exclusive=not overwrite, staging=str(record["build"]))
    except FileExistsError:
        raise _exists(root) from None
    if _BUILD.fullmatch(replaced):
        with suppress(OSError):  # the new store stands, even if a racing build or a reader is in the way
            root.remove(replaced)
    return Record(root, str(record["build"]), digest, version)
