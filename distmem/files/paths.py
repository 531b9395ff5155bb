"""Naming and opening a path or a URL."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from distmem._errors import InputError, require

DEFLATE_RATIO = 1032  # the most that deflate, and so gzip, can shrink anything
_AHEAD_BYTES = 5 << 20


def is_url(path: str) -> bool:
    return "://" in path


def is_http(path: str) -> bool:
    """A plain web server can be read, but neither listed nor written."""
    return path.startswith(("http://", "https://"))


def absolute(path: str) -> str:
    """The same file for a worker whose current directory differs."""
    return path if is_url(path) else os.path.abspath(os.path.expanduser(path))


def suffix(path: str) -> str:
    """The lower-case suffix, such as ".csv" or ".csv.gz"."""
    if is_http(path):
        path = path.partition("?")[0]
    stem, last = os.path.splitext(path.rstrip("/\\").lower())
    return os.path.splitext(stem)[1] + last if last == ".gz" else last


def filesystem(path: str) -> tuple[Any, str]:
    """The fsspec filesystem that holds `path`, and its name there."""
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
    """Of a file system, and of any that it wraps."""
    own = {fs.protocol} if isinstance(fs.protocol, str) else set(fs.protocol)
    inner = getattr(fs, "fs", None) or getattr(fs, "sync_fs", None)
    return own | (protocols(inner) if hasattr(inner, "protocol") else set())


def is_local(fs: Any) -> bool:
    from fsspec.implementations.local import LocalFileSystem

    return isinstance(fs, LocalFileSystem)


def uncached(url: str) -> str:
    """For what is written, or can be replaced: one of fsspec's caches would go on giving the old bytes."""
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
    """A remote file is read ahead, unless only some ranges of it are wanted."""
    try:
        if not is_url(path):
            return open(absolute(path), "rb")
        fs, name = filesystem(path)
        return fs.open(name, "rb", **({"cache_type": "none"} if ranged else {"block_size": _AHEAD_BYTES}))
    except FileNotFoundError as error:
        raise InputError(f"{path}: no such file") from error
    except IsADirectoryError as error:
        raise InputError(f"{path}: a folder, where a file was expected") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error


def zarr_store(path: str, read_only: bool = True) -> Any:
    """What to hand Zarr, which would take a local path with "::" in it for a URL."""
    from zarr.storage import LocalStore

    return path if is_url(path) else LocalStore(absolute(path), read_only=read_only)
