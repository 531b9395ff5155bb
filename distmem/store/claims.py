"""Telling a build that was killed from one that is still at work, so that its folder can be removed.

A build holds a lock, which the system drops when the process dies. Not every file system shares locks
between hosts, so only the build's own host judges. Object stores have no locks: there a killed build stays.
"""

import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from distmem.files.folder import Folder
from distmem.store.chunks import METADATA

# Files in a build's folder.
_CLAIM = "builder"  # is there while the build runs, and says which host holds the lock
_LOCK = "builder.lock"
_STOPPED = "stopped"  # is left by a build that failed


@contextmanager
def _locked(folder: Folder) -> Iterator[None]:
    """Hold a build's lock. Raise `OSError` at once if another build holds it, or the file system has no locks."""
    from filelock import FileLock

    with FileLock(f"{folder.url}/{_LOCK}", timeout=0):
        yield


def _locked_here() -> bytes:
    """Return what the claim of a build says, if it holds the lock on this host."""
    return f"locked on {socket.gethostname()}".encode()


def _remove(folder: Folder, name: str) -> None:
    with suppress(OSError):
        folder.remove(name)


@contextmanager
def claim(folder: Folder) -> Iterator[None]:
    """Mark a build's folder as in use, from the build's start until after its commit."""
    with ExitStack() as stack:
        holder = b""
        if folder.local:
            stack.callback(_remove, folder, _LOCK)  # Windows removes a file only once it is closed
            with suppress(OSError):
                stack.enter_context(_locked(folder))
                holder = _locked_here()
        stack.callback(_remove, folder, _CLAIM)
        folder.write(_CLAIM, holder)
        yield


def is_over(folder: Folder) -> bool:
    """Say whether a build has had its turn to commit. It writes its manifest under its claim, hence the order."""
    return folder.exists(METADATA) and not folder.exists(_CLAIM)


def give_up(folder: Folder) -> None:
    """Say, to every host, that this build will never commit."""
    with suppress(OSError):
        folder.write(_STOPPED, b"")


def is_orphan(folder: Folder) -> bool:
    """Say whether a build is known to have given up or been killed."""
    if folder.exists(_STOPPED):
        return True
    with suppress(OSError):
        if folder.local and folder.read(_CLAIM) == _locked_here():
            with _locked(folder):
                return folder.exists(_CLAIM)  # a build that ends by itself removes its claim before it lets go
    return False
