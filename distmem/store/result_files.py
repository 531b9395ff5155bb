"""Telling the files of results from what people have put beside them, which is never removed."""

import re
from collections.abc import Collection

from distmem.files.atomic import PARTIAL
from distmem.files.folder import Folder
from distmem.store.chunks import METADATA

NOTES = "unfinished"  # a file for each block that is done
_OF_COLUMN = re.compile(r"c\.\d+|zarr\.json|blocks\.json")
_OF_NOTES = re.compile(r"\d+\.json")


def sort_out(folder: Folder, columns: Collection[str]) -> tuple[list[str], list[str]]:
    """The paths that results with these columns have written, less the group's metadata; and the other entries."""
    own = []
    others = []
    for name in folder.names():
        if name == METADATA:
            continue
        entry = folder / name
        pattern = _OF_NOTES if name == NOTES else _OF_COLUMN
        if entry.is_file():
            others.append(name)
            continue
        files = [file for file in entry.sizes() if not PARTIAL.fullmatch(f"{entry.url}/{file}")]
        written = list(filter(pattern.fullmatch, files))
        known = name == NOTES or name in columns
        # Chunks without an array are from a worker that outlived an earlier job.
        if len(written) == len(files) and (known or (files and METADATA not in files)):
            own.append(name)
        elif known:
            own += [f"{name}/{file}" for file in written]
        elif files:
            others.append(name)
    return own, others
