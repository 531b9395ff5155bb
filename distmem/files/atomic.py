"""Files and folders that take their place only once they are complete."""

import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distmem.files.paths import filesystem, is_local, uncached

PARTIAL = re.compile(r".*[-.][0-9a-f]{12}\.partial")  # the name of what is still being written


def _partial_name(folder: str) -> str:
    return os.path.join(folder, f".distmem-{uuid.uuid4().hex[:12]}.partial")


@contextmanager
def publishing(path: str, exclusive: bool = False, staging: str | None = None) -> Iterator[Any]:
    """Yield a binary file to write, which then takes the place of the local file `path`.

    With `exclusive`, raise FileExistsError rather than replace one. Until it is complete the file lies in the folder
    `staging`, by default its own, which must be on the same file system.
    """
    partial = _partial_name(staging or os.path.dirname(path))
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if exclusive:
            try:
                os.link(partial, path)
                return
            except OSError:  # it exists, or this file system has no hard links
                open(path, "xb").close()
        with suppress(OSError):  # a file that is replaced keeps its permissions
            os.chmod(partial, os.stat(path).st_mode & 0o777)
        os.replace(partial, path)
    finally:
        with suppress(FileNotFoundError):
            os.remove(partial)


def link(existing: str, path: str) -> None:
    """Give a local file a second name, in place of any file that has it."""
    os.makedirs(os.path.dirname(path), exist_ok=True)
    partial = _partial_name(os.path.dirname(path))
    try:
        os.link(existing, partial)
        os.replace(partial, path)
    finally:
        with suppress(FileNotFoundError):
            os.remove(partial)


def remove_tree(fs: Any, name: str) -> None:
    """Remove a file or a folder, if it is there."""
    with suppress(FileNotFoundError, NotADirectoryError):
        if is_local(fs) or not re.search(r"[*?\[]", name):
            fs.rm(name, recursive=True)
            return

        # `rm` would take the name for a pattern, and remove what that matches.
        for entry, facts in sorted(fs.find(name, withdirs=True, detail=True).items(), reverse=True):
            if facts["type"] != "directory":
                fs.rm_file(entry)
            else:
                with suppress(OSError, ValueError):  # an object store has no folders
                    fs.rmdir(entry)


@contextmanager
def replacing(path: str) -> Iterator[Any]:
    """Yield a binary file to write, which then replaces whatever is at this path or URL."""
    fs, name = filesystem(uncached(path))
    if is_local(fs):
        with publishing(os.path.realpath(name)) as file:  # through a symbolic link, as writing in place would go
            yield file
        return
    # Closing a remote file publishes it, even after an error, so it is finished on disk first.
    with tempfile.TemporaryDirectory(prefix="distmem-") as folder:
        partial = os.path.join(folder, "output")
        with open(partial, "wb") as file:
            yield file
        fs.put_file(partial, name)


def _upload(folder: str, fs: Any, name: str) -> None:
    """Copy a local Zarr group to a remote file system.

    Object stores cannot rename. The group's own metadata goes last: until then, nothing opens.
    """
    for parent, _, files in os.walk(folder, topdown=False):
        for file in files:
            local = os.path.join(parent, file)
            remote = f"{name}/{os.path.relpath(local, folder).replace(os.sep, '/')}"
            fs.makedirs(remote.rpartition("/")[0], exist_ok=True)
            fs.put_file(local, remote)


@contextmanager
def _publishing_folder(path: str) -> Iterator[str]:
    """Yield the name for a new local folder, which then takes the place of `path`. A failure leaves the old one."""
    partial = _partial_name(os.path.dirname(path))
    old = _partial_name(os.path.dirname(path))
    try:
        yield partial
        if os.path.exists(path):
            os.rename(path, old)
        os.rename(partial, path)
    finally:
        if os.path.exists(old) and not os.path.exists(path):
            os.rename(old, path)
        shutil.rmtree(partial, ignore_errors=True)
        shutil.rmtree(old, ignore_errors=True)


@contextmanager
def replacing_folder(path: str) -> Iterator[str]:
    """Yield a local folder to write a Zarr group in, which then replaces whatever is at this path or URL."""
    fs, name = filesystem(uncached(path))
    name = name.rstrip("/")
    if is_local(fs):
        with _publishing_folder(os.path.realpath(name)) as folder:
            yield folder
        return
    with tempfile.TemporaryDirectory(prefix="distmem-") as folder:
        yield folder
        remove_tree(fs, name)
        _upload(folder, fs, name)
