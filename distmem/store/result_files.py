"""Telling the files of results from what people have put beside them, which is never removed."""

import re
from collections.abc import Collection

from distmem.files.atomic import PARTIAL
from distmem.files.folder import Folder
from distmem.store.chunks import METADATA

NOTES = "unfinished"  # the folder that has a file for each block that is done
# The names of the files that results write in a column's folder, and in that of the notes.
_OF_COLUMN = re.compile(r"c\.\d+|zarr\.json|blocks\.json")
_OF_NOTES = re.compile(r"\d+\.json")


def sort_out(folder: Folder, columns: Collection[str]) -> tuple[list[str], list[str]]:
    """Return the paths that results with these columns have written, and the names of the folder's other entries.

    The group's metadata is in neither list.
    """
    ours = []
    others = []
    for name in folder.names():
        if name == METADATA:
            continue
        entry = folder / name
        if entry.is_file():
            others.append(name)
            continue

        pattern = _OF_NOTES if name == NOTES else _OF_COLUMN
        files = [file for file in entry.sizes() if not PARTIAL.fullmatch(f"{entry.url}/{file}")]
        written = [file for file in files if pattern.fullmatch(file)]
        is_known = name == NOTES or name in columns
        # Chunks without an array are from a worker that outlived an earlier job.
        is_stray = bool(files) and METADATA not in files
        if written == files and (is_known or is_stray):
            ours.append(name)
        elif is_known:
            ours += [f"{name}/{file}" for file in written]
        elif files:
            others.append(name)
    return ours, others
