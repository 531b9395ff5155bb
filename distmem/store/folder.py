"""A folder on any file system that fsspec knows. Each file appears whole or not at all."""

import glob
import os
import socket
import uuid
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from distmem._errors import InputError, require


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
        url = os.fspath(location)
        if "://" not in url:  # not through the URL parser, which gives "::" a meaning
            return cls(os.path.abspath(os.path.expanduser(url)))
        if url.startswith(("s3://", "s3a://")):
            require("s3fs", "s3", f"{url}: S3")
        try:
            fs, path = fsspec.url_to_fs(url)
        except (ImportError, ValueError) as error:
            raise InputError(f"{url}: {error}") from error
        return cls(os.path.abspath(path) if isinstance(fs, LocalFileSystem) else url.rstrip("/"))

    def __reduce__(self) -> tuple[Any, ...]:
        return Folder, (self.url,)

    def __truediv__(self, name: str) -> "Folder":
        return Folder(f"{self.url}/{name}")

    @cached_property
    def local(self) -> bool:
        return "://" not in self.url

    def _remote(self, name: str) -> tuple[Any, str]:
        fs, path = (LocalFileSystem(), self.url) if self.local else fsspec.url_to_fs(self.url)
        fs.invalidate_cache()  # other processes write here
        return fs, f"{path}/{name}".rstrip("/")

    def read(self, name: str) -> bytes | None:
        """The file's bytes, or None if there is no such file."""
        try:
            if self.local:
                with open(f"{self.url}/{name}", "rb") as file:
                    return file.read()
            fs, path = self._remote(name)
            return bytes(fs.cat_file(path))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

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
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return False

    def write(self, name: str, data: bytes | memoryview, exclusive: bool = False, via: str | None = None) -> None:
        """With `exclusive`, raise FileExistsError rather than replace a file. `via` names it while it is partial."""
        if not self.local:
            fs, path = self._remote(name)
            try:
                fs.pipe_file(path, bytes(data), mode="create" if exclusive else "overwrite")
            except (FileNotFoundError, PermissionError) as error:  # an object store's message names no path
                raise type(error)(f"cannot write {self.url}/{name}: {error}") from None
            return
        path = f"{self.url}/{name}"
        os.makedirs(os.path.dirname(path), exist_ok=True)
        partial = f"{self.url}/{via or name}.{uuid.uuid4().hex[:12]}.partial"
        try:
            with open(partial, "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if exclusive:
                try:
                    return os.link(partial, path)
                except OSError:  # it exists, or this file system has no hard links
                    open(path, "xb").close()
            os.replace(partial, path)
        except OSError as error:
            raise type(error)(error.errno, error.strerror, path) from None
        finally:
            with suppress(FileNotFoundError):
                os.remove(partial)

    def exists(self, name: str = "") -> bool:
        fs, path = self._remote(name)
        return bool(fs.exists(path))

    def is_file(self) -> bool:
        fs, path = self._remote("")
        return bool(fs.isfile(path))

    def names(self) -> list[str]:
        """What lies directly in the folder, less files that are being written."""
        fs, path = self._remote("")
        try:
            found = [entry.rstrip("/") for entry in fs.ls(path, detail=False)]
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(entry.rpartition("/")[2] for entry in found if entry != path and not entry.endswith(".partial"))

    def sizes(self) -> dict[str, int]:
        """Every file below the folder."""
        fs, path = self._remote("")
        return {name[len(path) + 1 :]: entry["size"] for name, entry in fs.find(path, detail=True).items()}

    def remove(self, name: str) -> None:
        fs, path = self._remote(name)
        with suppress(FileNotFoundError, NotADirectoryError):
            if self.local or not glob.has_magic(path):
                fs.rm(path, recursive=True)
            else:  # `rm` would take the name for a pattern, and remove what that matches
                for file in fs.find(path):
                    fs.rm_file(file)

    def remove_partial_files(self) -> None:
        """What writers that were killed have left, anywhere below."""
        if self.local:
            for name in glob.glob(f"**/*.{'[0-9a-f]' * 12}.partial", root_dir=self.url, recursive=True):
                self.remove(name)

    def remove_if_empty(self) -> None:
        if self.local:
            with suppress(OSError):
                os.rmdir(self.url)
