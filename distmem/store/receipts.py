"""Finished steps of a build, which a later build takes over if this one never commits.

A step's receipt is named by a checksum of all that the step reads, so no clock or file name is trusted: changed rows
or options name other receipts. The files that a receipt lists are checked again before they are taken.
"""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

from distmem.files.folder import Folder
from distmem.store.chunks import checksum, size_and_checksum
from distmem.store.contents import Contents

FOLDER = "receipts"


class Done(NamedTuple):
    """The outcome of one step of a build."""

    value: Any  # fit for JSON
    written: Contents  # the files and arrays that the step wrote
    resumed: bool = False  # whether an earlier build did the step


@cache
def _release() -> str:
    """Return distmem's version. A step of another version is never taken over."""
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version("distmem")
    except PackageNotFoundError:
        return ""


def name_of(*inputs: Any) -> str:
    """Return the name of the receipt for a step that reads these inputs."""
    return f"{FOLDER}/{checksum(json.dumps([_release(), *inputs], sort_keys=True).encode())}"


def unseal(data: bytes | None) -> bytes | None:
    """Return a receipt's body, or None if it is absent or does not match the checksum on its first line."""
    seal, _, body = (data or b"").partition(b"\n")
    return body if seal == checksum(body).encode() else None


@dataclass(frozen=True)
class Receipts:
    """Writes this build's receipts, and looks for those of earlier builds."""

    folder: Folder | None = None  # this build's; None for an index in memory
    earlier: tuple[Folder, ...] = ()  # the folders of unfinished builds that have receipts

    def keep(self, name: str, body: bytes) -> None:
        """Write a receipt, with its checksum on the first line."""
        if self.folder is not None:
            self.folder.write(name, checksum(body).encode() + b"\n" + body)

    def recall(self, name: str) -> bytes | None:
        """Return what an earlier build kept under this name, or None. This build then has it too."""
        for other in self.earlier:
            with suppress(OSError):
                body = unseal(other.read(name))
                if body is not None:
                    assert self.folder is not None
                    self.folder.share(other, name)
                    return body
        return None

    def once(self, name: str, work: Callable[[], Done]) -> Done:
        """Do a step by calling `work`, unless an earlier build has done it, and return its outcome."""
        if self.folder is None:
            return work()

        for other in self.earlier:
            done = _take_over(other, self.folder, name)
            if done is not None:
                break
        else:
            done = work()
        self.keep(name, json.dumps([done.value, done.written.files, done.written.arrays]).encode())
        return done


def _stays_within_folder(file: str) -> bool:
    return {"", ".", ".."}.isdisjoint(file.replace("\\", "/").split("/"))


def _take_over(other: Folder, folder: Folder, name: str) -> Done | None:
    """Bring a step's files from another build into `folder`. Return None unless it has them all, intact."""
    with suppress(OSError):  # the other folder may be removed at any moment
        body = unseal(other.read(name))
        if body is None:
            return None

        value, files, arrays = json.loads(body)
        for file, (size, digest) in files.items():
            if not _stays_within_folder(file) or size_and_checksum(other, file) != (size, digest):
                return None
            folder.share(other, file)
        return Done(value=value, written=Contents(folder, files, arrays), resumed=True)
    return None
