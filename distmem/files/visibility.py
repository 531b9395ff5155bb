"""Telling a path that a worker cannot see from one that is empty."""

import os
from collections.abc import Callable
from typing import Any

import xxhash

from distmem.files.folder import Folder, UnseenError, unseen
from distmem.files.paths import filesystem

_END = 1 << 16


def paths_of(source: object) -> list[str]:
    """The files or folders behind a source: a path, a Zarr array, or a pair of either."""
    parts = source if isinstance(source, tuple | list) and len(source) in (2, 4) else [source]
    located = [getattr(part, "store_path", None) for part in parts]
    paths = [os.fspath(part) for part in parts if isinstance(part, str | os.PathLike)]
    return paths + [str(place) for place in located if str(place).startswith("file://")]


def _witness(url: str) -> str | None:
    """A file with some of the data: the path itself, or a folder's first chunk."""
    fs, name = filesystem(url)
    if fs.isfile(name):
        return url
    for folder, _, files in fs.walk(name):
        if chunks := sorted(file for file in files if file != "zarr.json" and not file.startswith(".")):
            return f"{url}{folder[len(name) :]}/{chunks[0]}"
    return None


def _glance(url: str) -> str | None:
    """A checksum of a file's size and its two ends."""
    fs, name = filesystem(url)
    try:
        size = fs.size(name)
        ends = (fs.cat_file(name, start, min(start + _END, size)) for start in (0, max(size - _END, 0)))
        return f"{size} {xxhash.xxh3_128_hexdigest(b''.join(ends))}"
    except FileNotFoundError:
        return None


class VisibleRead:
    """`read`, after a look for its files.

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
