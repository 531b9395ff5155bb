"""One run of a build: its folder, what it takes over from earlier runs, and what it leaves if it fails."""

import errno
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distmem._errors import InputError, StoreError
from distmem.files.folder import Folder
from distmem.store import receipts, record
from distmem.store.claims import claim, give_up
from distmem.store.contents import Contents, MemoryContents
from distmem.store.opened import MemoryStore, Store
from distmem.store.receipts import Receipts

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def _clean_up(root: Folder, folder: Folder, error: BaseException) -> None:
    """Remove a failed build's folder, or leave it if the next run could take over its finished steps."""
    no_room = isinstance(error, OSError) and error.errno in _NO_ROOM
    if no_room or isinstance(error, InputError | StoreError) or not folder.exists(receipts.FOLDER):
        record.abandon(folder)  # the same command would fail again
    else:
        give_up(folder)
    if no_room:
        record.clear_orphans(root)


@contextmanager
def _attempt(root: Folder, overwrite: bool) -> Iterator[tuple[Contents, Receipts]]:
    """Yield a new build's contents and receipts, under its claim, and tidy up afterwards. The caller commits within."""
    existed = root.exists()
    contents = record.begin(root, overwrite)
    try:
        with claim(contents.folder):
            record.clear_orphans(root, unless_it_has=receipts.FOLDER)
            builds = [root / name for name in record.builds(root)]
            earlier = tuple(build for build in builds if build.exists(receipts.FOLDER))
            yield contents, Receipts(folder=contents.folder, earlier=earlier)
            with suppress(OSError):
                contents.folder.remove(receipts.FOLDER)
    except BaseException as error:
        with suppress(Exception):  # the failure itself is what the user needs to hear of
            _clean_up(root, contents.folder, error)
        if not existed:
            root.remove_if_empty()
        raise
    record.clear_orphans(root)
    record.sweep(root)


def _write_groups(contents: Contents) -> None:
    """Write Zarr's metadata for each top folder of arrays, and for the one that will hold calibrations."""
    groups = {path.partition("/")[0] for path in contents.arrays if "/" in path}
    groups.discard("rows")  # its metadata is the marker, which was written first
    groups.add("calibrations")
    for group in groups:
        contents.write_group(group)


def write_store(
    root: Folder | None, overwrite: bool, fill: Callable[[Contents, Receipts], tuple[dict[str, Any], int]]
) -> Store:
    """Build a store at `root`, or in memory if that is None, and return it opened.

    `fill` writes the arrays, and returns the manifest and the number of the format that they need.
    """
    if root is None:
        in_memory = MemoryContents()
        manifest, _ = fill(in_memory, Receipts())
        return MemoryStore(in_memory, manifest)

    with _attempt(root, overwrite) as (contents, receipts):
        manifest, version = fill(contents, receipts)
        _write_groups(contents)
        contents.folder.remove_partial_files()
        version = record.format_for(manifest, version)
        return Store(record.commit(root, contents, manifest, version, overwrite))
