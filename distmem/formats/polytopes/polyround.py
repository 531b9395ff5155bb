"""PolyRound's `A x <= b` and `S x = h`, as arrays or as a file each."""

import os
import re
import warnings
from collections.abc import Callable, Collection
from typing import Any

from distmem._errors import InputError
from distmem.files.folder import Folder
from distmem.formats.polytopes.arrays import from_arrays
from distmem.formats.polytopes.combine import with_rows
from distmem.formats.polytopes.other_fields import warn_of_unread
from distmem.formats.sources import PolytopeSource

_FILE_OF_A = re.compile(r"A(_.*_rounded)?\.csv")


def files_in(path: str) -> list[str] | None:
    """A and b, with S and h if there are any, in a folder that PolyRound exported."""
    names = Folder.at(path).names()
    found = [name[1:] for name in names if _FILE_OF_A.fullmatch(name)]
    if len(found) > 1:
        raise InputError(f"{path}: holds {len(found)} polytopes. Give the files of one, with --b, --S and --h")
    letters = "AbSh" if found and {f"S{found[0]}", f"h{found[0]}"} & set(names) else "Ab"
    return [f"{path.rstrip('/')}/{letter}{found[0]}" for letter in letters] if found else None


def warn_of_equalities_beside(a_path: str) -> None:
    folder, name = os.path.split(a_path)
    if _FILE_OF_A.fullmatch(name) and Folder.at(folder or ".").exists(f"S{name[1:]}"):
        warnings.warn(
            f"{a_path}: S{name[1:]} lies beside it, and is not read. If it holds equalities, give the folder as "
            "the source, or add --S and --h",
            stacklevel=2,
        )


def with_stored_equalities(
    source: PolytopeSource, names: Collection[str], load: Callable[[str], Any]
) -> PolytopeSource:
    """For an archive or a group, which holds arrays of these names."""
    read = {"A", "b", "equalities"}
    if "S" in names and "h" in names:
        source = with_rows(source, from_arrays(load("S"), load("h"), f"{source.label}, S and h"))
        read |= {"S", "h"}
    warn_of_unread(source.label, set(names) - read, "A, b, equalities, S and h")
    return source
