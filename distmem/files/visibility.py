"""Checking that a worker sees the same input files as the client, before it reads them."""

import os
from collections.abc import Callable
from typing import Any

import xxhash

from distmem.files.folder import Folder, UnseenError, unseen
from distmem.files.paths import filesystem

_END_BYTES = 1 << 16  # compared at each end of a file; every task reads them, so the whole would cost too much


def paths_of(source: object) -> list[str]:
    """Return the files or folders behind a source: a path, a Zarr array, or such as (A, b) or (A, b, S, h)."""
    parts = source if isinstance(source, tuple | list) and len(source) in (2, 4) else [source]
    zarr_urls = [str(getattr(part, "store_path", "")) for part in parts]
    paths = [os.fspath(part) for part in parts if isinstance(part, str | os.PathLike)]
    return paths + [url for url in zarr_urls if url.startswith("file://")]


def _witness(url: str) -> str | None:
    """Return a file with some of the data: the path itself, or a folder's first chunk. None means there is none."""
    fs, name = filesystem(url)
    if fs.isfile(name):
        return url
    for folder, _, files in fs.walk(name):
        chunks = [file for file in files if file != "zarr.json" and not file.startswith(".")]
        if chunks:
            return f"{url}{folder[len(name) :]}/{min(chunks)}"
    return None


def _glance(url: str) -> str | None:
    """Return a file's size with a checksum of its two ends, or None if it is not there."""
    fs, name = filesystem(url)
    try:
        size = fs.size(name)
        head = fs.cat_file(name, 0, min(_END_BYTES, size))
        tail = fs.cat_file(name, max(size - _END_BYTES, 0), size)
        return f"{size} {xxhash.xxh3_128_hexdigest(head + tail)}"
    except FileNotFoundError:
        return None


class VisibleRead:
    """Wraps `read(start, stop)`, to raise `UnseenError` on a worker that does not see the client's files.

    Zarr would read a folder that is not there as zeros, and a host may have some other file at the same path.
    """

    def __init__(self, read: Callable[[int, int], Any] | None, paths: list[str]) -> None:
        assert read is not None
        self.read = read
        self.places = [Folder.at(path) for path in paths]
        witnesses = (_witness(place.url) for place in self.places if place.local)
        self.glances = {url: _glance(url) for url in witnesses if url}

    def __call__(self, start: int, stop: int) -> Any:
        for place in self.places:
            if not (place.read_only or place.exists()):
                raise UnseenError(unseen(place.url))
        for url, glance in self.glances.items():
            if _glance(url) != glance:
                raise UnseenError(f"{unseen(url)}. It has other data at that path, or that changed while the job ran")
        return self.read(start, stop)
