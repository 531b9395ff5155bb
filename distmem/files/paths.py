"""Naming and opening a path or a URL."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from distmem._errors import InputError, require

DEFLATE_RATIO = 1032  # the most that deflate, and so gzip, can shrink anything
_AHEAD_BYTES = 5 << 20  # of a remote file: more saves requests, but fetches more that may never be used


def is_url(path: str) -> bool:
    """Say whether this is a URL, and no plain path."""
    return "://" in path


def is_http(path: str) -> bool:
    """Say whether this URL is on a plain web server, which can be read, but neither listed nor written."""
    return path.startswith(("http://", "https://"))


def absolute(path: str) -> str:
    """Return a name that means the same file to a worker whose current directory differs."""
    return path if is_url(path) else os.path.abspath(os.path.expanduser(path))


def suffix(path: str) -> str:
    """Return the lower-case suffix, such as ".csv" or ".csv.gz"."""
    if is_http(path):
        path = path.partition("?")[0]
    stem, last = os.path.splitext(path.rstrip("/\\").lower())
    return os.path.splitext(stem)[1] + last if last == ".gz" else last


def filesystem(path: str) -> tuple[Any, str]:
    """Return the fsspec file system that holds `path`, and its name there."""
    import fsspec

    if not is_url(path):
        # Not through the URL parser, which gives "::" a meaning.
        return fsspec.filesystem("file"), absolute(path)
    if path.startswith(("s3://", "s3a://")):
        require("s3fs", "s3", f"{path}: S3")
    if is_http(path):
        require("aiohttp", "http", f"{path}: HTTP")
    try:
        return fsspec.core.url_to_fs(path)
    except (ImportError, ValueError) as error:
        raise InputError(f"{path}: cannot use this URL: {error}") from error


def protocols(fs: Any) -> set[str]:
    """Return the protocols of a file system, and of any that it wraps."""
    names = {fs.protocol} if isinstance(fs.protocol, str) else set(fs.protocol)
    wrapped = getattr(fs, "fs", None) or getattr(fs, "sync_fs", None)
    if hasattr(wrapped, "protocol"):
        names |= protocols(wrapped)
    return names


def is_local(fs: Any) -> bool:
    """Say whether an fsspec file system is this machine's own."""
    from fsspec.implementations.local import LocalFileSystem

    return isinstance(fs, LocalFileSystem)


def uncached(url: str) -> str:
    """Return a URL without fsspec's caches, which would go on giving the old bytes of a file that is replaced."""
    inner = re.sub(r"^((file|simple|block)cache::|cached::)+", "", url)
    return inner if is_url(inner) else url


@contextmanager
def os_errors(url: str) -> Iterator[None]:
    """Report a remote file system's failure as an OSError that names the URL. Each has exceptions of its own."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except (FileNotFoundError, FileExistsError, PermissionError, NotADirectoryError, IsADirectoryError) as error:
        raise type(error)(f"{url}: {error}") from error
    except Exception as error:
        raise OSError(getattr(error, "errno", None), f"{url}: {getattr(error, 'strerror', None) or error}") from error


def open_binary(path: str, ranged: bool = False) -> Any:
    """Open a path or a URL for reading. A remote file is read ahead, unless only some ranges of it are wanted."""
    try:
        if not is_url(path):
            return open(absolute(path), "rb")
        fs, name = filesystem(path)
        if ranged:
            return fs.open(name, "rb", cache_type="none")
        return fs.open(name, "rb", block_size=_AHEAD_BYTES)
    except FileNotFoundError as error:
        raise InputError(f"{path}: no such file") from error
    except IsADirectoryError as error:
        raise InputError(f"{path}: a folder, where a file was expected") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error


def zarr_store(path: str, read_only: bool = True) -> Any:
    """Return what to hand Zarr for a path or a URL. Zarr would take a local path with "::" in it for a URL."""
    from zarr.storage import LocalStore

    return path if is_url(path) else LocalStore(absolute(path), read_only=read_only)
