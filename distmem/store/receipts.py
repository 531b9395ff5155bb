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
    value: Any  # fit for JSON
    written: Contents
    resumed: bool = False


@cache
def _release() -> str:
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version("distmem")
    except PackageNotFoundError:
        return ""


def name_of(*inputs: Any) -> str:
    return f"{FOLDER}/{checksum(json.dumps([_release(), *inputs], sort_keys=True).encode())}"


def unseal(data: bytes | None) -> bytes | None:
    seal, _, body = (data or b"").partition(b"\n")
    return body if seal == checksum(body).encode() else None


@dataclass(frozen=True)
class Receipts:
    folder: Folder | None = None  # this build's; None for an index in memory
    earlier: tuple[Folder, ...] = ()

    def keep(self, name: str, body: bytes) -> None:
        if self.folder is not None:
            self.folder.write(name, checksum(body).encode() + b"\n" + body)

    def recall(self, name: str) -> bytes | None:
        """What an earlier build kept under this name. This build then has it too."""
        for other in self.earlier:
            with suppress(OSError):
                if (body := unseal(other.read(name))) is not None:
                    assert self.folder is not None
                    self.folder.share(other, name)
                    return body
        return None

    def once(self, name: str, work: Callable[[], Done]) -> Done:
        """Do a step, unless an earlier build has."""
        if self.folder is None:
            return work()
        done = next(filter(None, (self._take_over(other, self.folder, name) for other in self.earlier)), None) or work()
        self.keep(name, json.dumps([done.value, done.written.files, done.written.arrays]).encode())
        return done

    @staticmethod
    def _take_over(other: Folder, folder: Folder, name: str) -> Done | None:
        with suppress(OSError):  # the other folder may be removed at any moment
            if (body := unseal(other.read(name))) is None:
                return None
            value, files, arrays = json.loads(body)
            for file, (size, digest) in files.items():
                outside = {"", ".", ".."} & set(file.replace("\\", "/").split("/"))
                if outside or size_and_checksum(other, file) != (size, digest):
                    return None
                folder.share(other, file)
            return Done(value, Contents(folder, files, arrays), True)
        return None
