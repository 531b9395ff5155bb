"""A folder on any file system that fsspec knows. Each file appears whole or not at all."""

import os
import socket
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from distmem._errors import InputError
from distmem.files.atomic import PARTIAL, link, publishing, remove_tree
from distmem.files.paths import absolute, filesystem, is_http, is_local, is_url, os_errors, uncached

_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)
_PIECE_BYTES = 1 << 16  # small enough to stay in the CPU's cache


class UnseenError(InputError):
    """A worker does not share a path with the client."""


def unseen(url: str) -> str:
    """Return the message for a path that this worker cannot see."""
    return (
        f"the worker on {socket.gethostname()} cannot see {url}: put it on a file system that every worker "
        "mounts at that path, or on an object store"
    )


@dataclass(frozen=True)
class Folder:
    """A local or remote folder. It pickles as its URL, which is absolute, so that it means the same on a worker."""

    url: str

    @classmethod
    def at(cls, location: object, what: str = "store") -> "Folder":
        """Return the folder at a user's path or URL. `what` names the argument in the error, if it is neither."""
        if not isinstance(location, str | os.PathLike) or not os.fspath(location):
            raise InputError(f"{what} is {location!r}: give a path or an fsspec URL")
        url = uncached(os.fspath(location))
        if not is_url(url):
            return cls(absolute(url))
        fs, path = filesystem(url)
        return cls(absolute(path) if is_local(fs) else url.rstrip("/"))

    def __reduce__(self) -> tuple[Any, ...]:
        return Folder, (self.url,)

    def __truediv__(self, name: str) -> "Folder":
        return Folder(f"{self.url}/{name}")

    @property
    def parent(self) -> "Folder":
        """The folder that holds this one."""
        return Folder(self.url.rpartition("/")[0])

    @property
    def name(self) -> str:
        """The last part of the folder's path."""
        return self.url.rpartition("/")[2]

    @cached_property
    def local(self) -> bool:
        """Whether the folder has a plain path on this machine."""
        return not is_url(self.url)

    @property
    def read_only(self) -> bool:
        """Whether the folder is on a web server. It then cannot be listed either: files are seen only by name."""
        return is_http(self.url)

    def _locate(self, name: str) -> tuple[Any, str]:
        """Return the file system, and the path of `name` in it."""
        fs, path = filesystem(self.url)
        fs.invalidate_cache()  # other processes write here
        return fs, f"{path}/{name}".rstrip("/")

    def check_writable(self) -> None:
        """Raise `InputError` if the folder is of a kind that cannot be written."""
        if self.read_only:
            raise InputError(f"{self.url}: cannot write over HTTP. Give a path, or a URL such as s3://bucket/name")

    def read(self, name: str) -> bytes | None:
        """Return the file's bytes, or None if there is no such file."""
        try:
            if self.local:
                with open(f"{self.url}/{name}", "rb") as file:
                    return file.read()
            fs, path = self._locate(name)
            with os_errors(f"cannot read {self.url}/{name}"):
                return bytes(fs.cat_file(path))
        except _ABSENT:
            return None

    def pieces(self, name: str) -> Iterator[bytes]:
        """Yield a file's bytes, in small pieces where it is local. An absent file reads as empty."""
        if not self.local:
            yield self.read(name) or b""
            return
        with suppress(*_ABSENT), open(f"{self.url}/{name}", "rb", buffering=0) as file:
            yield from iter(partial(file.read, _PIECE_BYTES), b"")

    def stamp(self, name: str) -> object:
        """Return a cheap value that changes whenever a local file does, or None if the file is remote or absent."""
        if not self.local:
            return None
        try:
            status = os.stat(f"{self.url}/{name}")
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns

    def read_into(self, name: str, out: memoryview) -> bool:
        """Read a file into `out`, and say whether it was there with just that size."""
        if not self.local:
            data = self.read(name)
            if data is None or len(data) != len(out):
                return False
            out[:] = data
            return True
        try:
            with open(f"{self.url}/{name}", "rb") as file:
                return file.readinto(out) == len(out) and not file.read(1)
        except _ABSENT:
            return False

    def write(self, name: str, data: bytes | memoryview, exclusive: bool = False, staging: str | None = None) -> None:
        """Write a whole file. With `exclusive`, raise FileExistsError rather than replace one.

        `staging` names the subfolder in which a local file lies until it is complete.
        """
        self.check_writable()
        if self.local:
            self._write_local(name, data, exclusive, staging)
        elif exclusive:
            self._create_remote(name, bytes(data))
        else:
            self._put_remote(name, bytes(data), "overwrite")

    def _write_local(self, name: str, data: bytes | memoryview, exclusive: bool, staging: str | None) -> None:
        path = f"{self.url}/{name}"
        os.makedirs(os.path.dirname(path), exist_ok=True)
        try:
            with publishing(path, exclusive, f"{self.url}/{staging}" if staging else None) as file:
                file.write(data)
        except OSError as error:  # it would name the partial file
            raise type(error)(error.errno, error.strerror, path) from None

    def share(self, other: "Folder", name: str) -> None:
        """Give this folder the file `name` of `other`, by a hard link or a server's own copy where there is one."""
        try:
            if self.local:
                link(f"{other.url}/{name}", f"{self.url}/{name}")
                return
            fs, path = self._locate(name)
            with os_errors(f"cannot write {self.url}/{name}"):
                _, original = other._locate(name)
                fs.cp_file(original, path)
        except OSError:
            data = other.read(name)
            if data is None:
                raise
            self.write(name, data)

    def _put_remote(self, name: str, data: bytes, mode: str) -> None:
        fs, path = self._locate(name)
        with os_errors(f"cannot write {self.url}/{name}"):
            fs.pipe_file(path, data, mode=mode)

    def _create_remote(self, name: str, data: bytes) -> None:
        """Write a file that must be new. What it holds afterwards decides, whatever the server answered."""
        if self.read(name) is not None:  # some servers and clients drop the condition without a word
            raise FileExistsError(f"{self.url}/{name} exists")
        try:
            self._put_remote(name, data, "create")
            return
        except (FileNotFoundError, PermissionError):
            raise
        except OSError:
            # If the reply to a write is lost, its repeat is refused because of the write itself.
            stored = self.read(name)

        if stored is None:  # the server has no conditional write, so a look before and after is all that can be done
            self._put_remote(name, data, "overwrite")
            stored = self.read(name)
        if stored != data:
            raise FileExistsError(f"{self.url}/{name} exists")

    def exists(self, name: str = "") -> bool:
        """Say whether a file or folder of this name is there. With no name, ask about this folder."""
        fs, path = self._locate(name)
        return bool(fs.exists(path))

    def is_file(self) -> bool:
        """Say whether a file lies where this folder would be."""
        fs, path = self._locate("")
        return bool(fs.isfile(path))

    def names(self) -> list[str]:
        """Return the sorted names of what lies directly in the folder, less files that are being written."""
        if self.read_only:
            return []
        fs, path = self._locate("")
        try:
            entries = [entry.rstrip("/") for entry in fs.ls(path, detail=False)]
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(entry.rpartition("/")[2] for entry in entries if entry != path and not PARTIAL.fullmatch(entry))

    def sizes(self) -> dict[str, int]:
        """Return the size of every file below the folder, by its path from here."""
        fs, path = self._locate("")
        return {name[len(path) + 1 :]: entry["size"] for name, entry in fs.find(path, detail=True).items()}

    def remove(self, name: str) -> None:
        """Remove a file or a subfolder, if it is there."""
        fs, path = self._locate(name)
        remove_tree(fs, path)

    def remove_partial_files(self) -> None:
        """Remove what writers that were killed have left, anywhere below."""
        if not self.local:
            return
        for parent, _, files in os.walk(self.url):
            for name in filter(PARTIAL.fullmatch, files):
                Folder(parent).remove(name)

    def remove_if_empty(self) -> None:
        """Remove a local folder if nothing is in it."""
        if self.local:
            with suppress(OSError):
                os.rmdir(self.url)


def lies_within(inner: Folder, outer: Folder) -> bool:
    """Say whether `inner` is `outer` or lies below it, by whatever links either is reached. Neither need exist."""
    if f"{inner.url}/".startswith(f"{outer.url}/"):
        return True
    if not (inner.local and outer.local):
        return False
    real = Path(os.path.realpath(inner.url))
    if not os.path.exists(outer.url):
        return real.is_relative_to(os.path.realpath(outer.url))
    # A hard link, a second mount or another letter case is told only by the file's identity.
    return any(os.path.exists(place) and place.samefile(outer.url) for place in (real, *real.parents))


def check_apart(output: str | None, inputs: list[str]) -> None:
    """Refuse an output that would write over an input. A file may lie among results, which never remove it."""
    if not output:
        return
    for path in inputs:
        written = Folder.at(output)
        read = Folder.at("/dev/stdin" if path == "-" else path)
        if lies_within(written, read) or (lies_within(read, written) and not read.is_file()):
            raise InputError(f"-o {output} would write over {path}: choose another path")


def check_outside(new: Folder | None, store: str) -> None:
    """Refuse a new store within the one that it is made from. It may replace that one."""
    if new is not None and lies_within(new, Folder.at(store)) and not lies_within(Folder.at(store), new):
        raise InputError(f"the new store {new.url} lies within {store}: choose another path")
