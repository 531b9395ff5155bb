"""Telling a build that was killed from one that is still at work, so that its folder can be removed.

A build holds a lock, which the system drops when the process dies. Not every file system shares locks
between hosts, so only the build's own host judges. Object stores have no locks: there a killed build stays.
"""

import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from distmem.files.folder import Folder
from distmem.store.chunks import METADATA

_NAME = "builder"
_LOCK = "builder.lock"
_STOPPED = "stopped"


@contextmanager
def _locked(folder: Folder) -> Iterator[None]:
    """Raise `OSError` at once if another build holds the lock, or the file system has none."""
    from filelock import FileLock

    with FileLock(f"{folder.url}/{_LOCK}", timeout=0):
        yield


def _locked_here() -> bytes:
    """What the claim of a build says, if it holds the lock on this host."""
    return f"locked on {socket.gethostname()}".encode()


def _remove(folder: Folder, name: str) -> None:
    with suppress(OSError):
        folder.remove(name)


@contextmanager
def claim(folder: Folder) -> Iterator[None]:
    """Held from a build's start until after its commit."""
    with ExitStack() as stack:
        says = b""
        if folder.local:
            stack.callback(_remove, folder, _LOCK)  # Windows removes a file only once it is closed
            with suppress(OSError):
                stack.enter_context(_locked(folder))
                says = _locked_here()
        stack.callback(_remove, folder, _NAME)
        folder.write(_NAME, says)
        yield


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
    with suppress(OSError):
        if folder.local and folder.read(_NAME) == _locked_here():
            with _locked(folder):
                return folder.exists(_NAME)  # a build that ends by itself removes its claim before it lets go
    return False
