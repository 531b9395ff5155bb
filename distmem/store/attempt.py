"""One run of a build: its folder, what it takes over from earlier runs, and what it leaves if it fails."""

import errno
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distmem._errors import InputError, StoreError
from distmem.files.folder import Folder
from distmem.store import receipts, record
from distmem.store.claims import claim, give_up
from distmem.store.contents import Contents, HeldContents
from distmem.store.opened import MemoryStore, Store
from distmem.store.receipts import Receipts

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def _fail(root: Folder, folder: Folder, error: BaseException) -> None:
    no_room = isinstance(error, OSError) and error.errno in _NO_ROOM
    if no_room or isinstance(error, InputError | StoreError) or not folder.exists(receipts.FOLDER):
        record.abandon(folder)  # the same command would fail again
    else:
        give_up(folder)
    if no_room:
        record.clear_orphans(root)


@contextmanager
def _attempt(root: Folder, overwrite: bool) -> Iterator[tuple[Contents, Receipts]]:
    """The body commits."""
    existed = root.exists()
    contents = record.begin(root, overwrite)
    try:
        with claim(contents.folder):
            record.clear_orphans(root, unless_it_has=receipts.FOLDER)
            others = (root / name for name in record.builds(root))
            yield contents, Receipts(contents.folder, tuple(each for each in others if each.exists(receipts.FOLDER)))
            with suppress(OSError):
                contents.folder.remove(receipts.FOLDER)
    except BaseException as error:
        with suppress(Exception):  # the failure itself is what the user needs to hear of
            _fail(root, contents.folder, error)
        if not existed:
            root.remove_if_empty()
        raise
    record.clear_orphans(root)
    record.sweep(root)


def write_store(
    root: Folder | None, overwrite: bool, fill: Callable[[Contents, Receipts], tuple[dict[str, Any], int]]
) -> Store:
    """In memory, if there is no `root`. `fill` writes the arrays, and gives the manifest and the format's number."""
    if root is None:
        return MemoryStore(held := HeldContents(), fill(held, Receipts())[0])
    with _attempt(root, overwrite) as (contents, receipts):
        manifest, version = fill(contents, receipts)
        for group in {path.partition("/")[0] for path in contents.arrays if "/" in path} - {"rows"} | {"calibrations"}:
            contents.write_group(group)
        contents.folder.remove_partial_files()
        return Store(record.commit(root, contents, manifest, record.format_for(manifest, version), overwrite))
