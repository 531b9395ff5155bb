"""Paths and URLs: naming, opening and replacing them."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distmem._errors import InputError

DEFLATE_RATIO = 1032  # the most that deflate, and so gzip, can shrink anything


def is_url(path: str) -> bool:
    return "://" in path


def absolute(path: str) -> str:
    """The same file for a worker whose current directory differs."""
    return path if is_url(path) else os.path.abspath(os.path.expanduser(path))


def suffix(path: str) -> str:
    """The lower-case suffix, such as ".csv" or ".csv.gz"."""
    if path.startswith(("http://", "https://")):
        path = path.partition("?")[0]
    stem, last = os.path.splitext(path.rstrip("/\\").lower())
    return os.path.splitext(stem)[1] + last if last == ".gz" else last


def filesystem(path: str) -> tuple[Any, str]:
    """The fsspec filesystem that holds `path`, and its name there."""
    import fsspec

    if not is_url(path):
        # Not through the URL parser, which gives "::" a meaning.
        return fsspec.filesystem("file"), absolute(path)
    try:
        return fsspec.core.url_to_fs(path)
    except (ImportError, ValueError) as error:
        raise InputError(f"{path}: cannot use this URL: {error}") from error


def open_binary(path: str) -> Any:
    """Open a file to read. A name is always literal, never a glob."""
    try:
        if not is_url(path):
            return open(absolute(path), "rb")
        fs, name = filesystem(path)
        return fs.open(name, "rb")
    except FileNotFoundError as error:
        raise InputError(f"{path}: no such file") from error
    except IsADirectoryError as error:
        raise InputError(f"{path}: a folder, where a file was expected") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error


def temporary_name(path: str) -> str:
    """A hidden name beside `path`, so that renaming it stays within one filesystem."""
    return os.path.join(os.path.dirname(path), f".distmem-{uuid.uuid4().hex[:12]}.partial")


@contextmanager
def replacing(path: str) -> Iterator[Any]:
    """A binary file that takes the place of `path` only once it is complete."""
    import tempfile

    fs, name = filesystem(path)
    if "file" in fs.protocol:
        # Through a symbolic link, as writing in place would go.
        name = os.path.realpath(name)
        partial = temporary_name(name)
        try:
            with open(partial, "xb") as file:
                yield file
            with suppress(FileNotFoundError):
                os.chmod(partial, os.stat(name).st_mode & 0o777)
            os.replace(partial, name)
        finally:
            with suppress(FileNotFoundError):
                os.remove(partial)
        return
    # Closing a remote file publishes it, even after an error, so it is finished on disk first.
    with tempfile.TemporaryDirectory(prefix="distmem-") as folder:
        partial = os.path.join(folder, "output")
        with open(partial, "wb") as file:
            yield file
        fs.put_file(partial, name)


@contextmanager
def replacing_folder(path: str) -> Iterator[str]:
    """A local folder to write a Zarr group in, which takes the place of `path` only once it is complete."""
    import shutil
    import tempfile

    fs, name = filesystem(path)
    name = name.rstrip("/")
    if "file" not in fs.protocol:
        with tempfile.TemporaryDirectory(prefix="distmem-") as folder:
            yield folder
            if fs.exists(name):
                fs.rm(name, recursive=True)
            # Object stores cannot rename. The group's own metadata goes last: until then, nothing opens.
            for parent, _, files in os.walk(folder, topdown=False):
                for local in (os.path.join(parent, file) for file in files):
                    remote = f"{name}/{os.path.relpath(local, folder).replace(os.sep, '/')}"
                    fs.makedirs(remote.rpartition("/")[0], exist_ok=True)
                    fs.put_file(local, remote)
        return
    name = os.path.realpath(name)
    partial, old = temporary_name(name), temporary_name(name)
    try:
        yield partial
        if os.path.exists(name):
            os.rename(name, old)
        os.rename(partial, name)
    finally:
        if os.path.exists(old) and not os.path.exists(name):
            os.rename(old, name)
        shutil.rmtree(partial, ignore_errors=True)
        shutil.rmtree(old, ignore_errors=True)
