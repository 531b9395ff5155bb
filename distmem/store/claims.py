"""Telling a build that was killed from one that is still at work, so that its folder can be removed.

A build holds a lock, which the system drops when the process dies. Not every file system shares locks
between hosts, so only the build's own host judges. Object stores have no locks: there a killed build stays.
"""

import os
import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO

from distmem.files.folder import Folder
from distmem.store.chunks import METADATA

_NAME, _STOPPED = "builder", "stopped"
_LOCKED_BYTE = 1 << 30  # on Windows, where no one else can read what is locked


def _lock(file: IO[bytes]) -> None:
    if sys.platform == "win32":
        import msvcrt

        file.seek(_LOCKED_BYTE)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        file.seek(0)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove(folder: Folder) -> None:
    with suppress(OSError):
        folder.remove(_NAME)


@contextmanager
def claim(folder: Folder) -> Iterator[None]:
    """Held from a build's start until after its commit."""
    with ExitStack() as stack:
        if folder.local:
            stack.callback(_remove, folder)  # Windows removes a file only once it is closed
            file = stack.enter_context(open(f"{folder.url}/{_NAME}", "xb", buffering=0))
            with suppress(OSError):
                _lock(file)
                file.write(socket.gethostname().encode())  # only now, so that a name implies a lock
        else:
            folder.write(_NAME, b"")
        try:
            yield
        finally:
            _remove(folder)


def is_over(folder: Folder) -> bool:
    """Whether a build has had its turn to commit. It writes its manifest under its claim, hence the order."""
    return folder.exists(METADATA) and not folder.exists(_NAME)


def give_up(folder: Folder) -> None:
    """Say, to every host, that this build will never commit."""
    with suppress(OSError):
        folder.write(_STOPPED, b"")


def is_orphan(folder: Folder) -> bool:
    if folder.exists(_STOPPED):
        return True
    path = f"{folder.url}/{_NAME}"
    if folder.local:
        with suppress(OSError), open(path, "r+b", buffering=0) as file:
            if file.read() == socket.gethostname().encode():
                _lock(file)
                return os.path.exists(path)  # a build that ends by itself removes the file before it lets go
    return False
