"""Telling a path that a worker cannot see from one that is empty."""

import os
from collections.abc import Callable
from typing import Any

from distmem.store.folder import Folder, UnseenError, unseen


def paths_of(source: object) -> list[str]:
    """The files or folders behind a source: a path, a Zarr array, or a pair of either."""
    parts = source if isinstance(source, tuple | list) and len(source) == 2 else [source]
    located = [getattr(part, "store_path", None) for part in parts]
    paths = [os.fspath(part) for part in parts if isinstance(part, str | os.PathLike)]
    return paths + [str(place) for place in located if str(place).startswith("file://")]


class VisibleRead:
    """`read`, after a look for its files. Zarr would read a folder that is not there as zeros."""

    def __init__(self, read: Callable[[int, int], Any] | None, paths: list[str]) -> None:
        assert read is not None
        self.read, self.places = read, [Folder.at(path) for path in paths]

    def __call__(self, start: int, stop: int) -> Any:
        for place in self.places:
            if not place.exists():
                raise UnseenError(unseen(place.url))
        return self.read(start, stop)
