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


class UnseenError(InputError):
    """A worker does not share a path with the client."""


def unseen(url: str) -> str:
    return (
        f"the worker on {socket.gethostname()} cannot see {url}: put it on a file system that every worker "
        "mounts at that path, or on an object store"
    )


@dataclass(frozen=True)
class Folder:
    """Pickles as its URL, which is absolute, so that it means the same on a worker."""

    url: str

    @classmethod
    def at(cls, location: object, what: str = "store") -> "Folder":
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
        return Folder(self.url.rpartition("/")[0])

    @cached_property
    def local(self) -> bool:
        return not is_url(self.url)

    @property
    def read_only(self) -> bool:
        """Such a folder cannot be listed either: only its files can be seen, each by its name."""
        return is_http(self.url)

    def _locate(self, name: str) -> tuple[Any, str]:
        fs, path = filesystem(self.url)
        fs.invalidate_cache()  # other processes write here
        return fs, f"{path}/{name}".rstrip("/")

    def check_writable(self) -> None:
        if self.read_only:
            raise InputError(f"{self.url}: cannot write over HTTP. Give a path, or a URL such as s3://bucket/name")

    def read(self, name: str) -> bytes | None:
        """The file's bytes, or None if there is no such file."""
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
        """A file's bytes, in pieces that stay in the CPU's cache where it is local. None come if it is absent."""
        if not self.local:
            yield self.read(name) or b""
            return
        with suppress(*_ABSENT), open(f"{self.url}/{name}", "rb", buffering=0) as file:
            yield from iter(partial(file.read, 1 << 16), b"")

    def stamp(self, name: str) -> object:
        """What changes when a local file is replaced or written, and is quick to get. Else None."""
        try:
            found = os.stat(f"{self.url}/{name}") if self.local else None
        except OSError:
            return None
        return found and (found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns)

    def read_into(self, name: str, out: memoryview) -> bool:
        """Fill `out`, and say whether the file was there with just that size."""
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
        """With `exclusive`, raise FileExistsError rather than replace a file. See `publishing`."""
        self.check_writable()
        if not self.local:
            return self._create(name, bytes(data)) if exclusive else self._put(name, bytes(data), "overwrite")
        path = f"{self.url}/{name}"
        os.makedirs(os.path.dirname(path), exist_ok=True)
        try:
            with publishing(path, exclusive, staging and f"{self.url}/{staging}") as file:
                file.write(data)
        except OSError as error:
            raise type(error)(error.errno, error.strerror, path) from None

    def share(self, other: "Folder", name: str) -> None:
        """Have that file of `other` too, by a hard link or a server's own copy where there is one."""
        try:
            if self.local:
                return link(f"{other.url}/{name}", f"{self.url}/{name}")
            fs, path = self._locate(name)
            with os_errors(f"cannot write {self.url}/{name}"):
                fs.cp_file(other._locate(name)[1], path)
        except OSError:
            if (data := other.read(name)) is None:
                raise
            self.write(name, data)

    def _put(self, name: str, data: bytes, mode: str) -> None:
        fs, path = self._locate(name)
        with os_errors(f"cannot write {self.url}/{name}"):
            fs.pipe_file(path, data, mode=mode)

    def _create(self, name: str, data: bytes) -> None:
        """What the file holds afterwards decides, whatever the server answered."""
        if self.read(name) is not None:  # some servers and clients drop the condition without a word
            raise FileExistsError(f"{self.url}/{name} exists")
        try:
            return self._put(name, data, "create")
        except (FileNotFoundError, PermissionError):
            raise
        except OSError:
            # If the reply to a write is lost, its repeat is refused because of the write itself.
            found = self.read(name)
        if found is None:  # the server has no conditional write, so a look before and after is all that can be done
            self._put(name, data, "overwrite")
            found = self.read(name)
        if found != data:
            raise FileExistsError(f"{self.url}/{name} exists")

    def exists(self, name: str = "") -> bool:
        fs, path = self._locate(name)
        return bool(fs.exists(path))

    def is_file(self) -> bool:
        fs, path = self._locate("")
        return bool(fs.isfile(path))

    def names(self) -> list[str]:
        """What lies directly in the folder, less files that are being written."""
        if self.read_only:
            return []
        fs, path = self._locate("")
        try:
            found = [entry.rstrip("/") for entry in fs.ls(path, detail=False)]
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(entry.rpartition("/")[2] for entry in found if entry != path and not PARTIAL.fullmatch(entry))

    def sizes(self) -> dict[str, int]:
        """Every file below the folder."""
        fs, path = self._locate("")
        return {name[len(path) + 1 :]: entry["size"] for name, entry in fs.find(path, detail=True).items()}

    def remove(self, name: str) -> None:
        remove_tree(*self._locate(name))

    def remove_partial_files(self) -> None:
        """What writers that were killed have left, anywhere below."""
        for parent, _, files in os.walk(self.url) if self.local else ():
            for name in filter(PARTIAL.fullmatch, files):
                Folder(parent).remove(name)

    def remove_if_empty(self) -> None:
        if self.local:
            with suppress(OSError):
                os.rmdir(self.url)


def lies_within(inner: Folder, outer: Folder) -> bool:
    """Whether `inner` is `outer` or lies below it, by whatever links either is reached. Neither need exist."""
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
    for path in inputs if output else ():
        written = Folder.at(output)
        read = Folder.at("/dev/stdin" if path == "-" else path)
        if lies_within(written, read) or (lies_within(read, written) and not read.is_file()):
            raise InputError(f"-o {output} would write over {path}: choose another path")


def check_outside(new: Folder | None, store: str) -> None:
    """Refuse a new store within the one that it is made from. It may replace that one."""
    if new is not None and lies_within(new, Folder.at(store)) and not lies_within(Folder.at(store), new):
        raise InputError(f"the new store {new.url} lies within {store}: choose another path")
