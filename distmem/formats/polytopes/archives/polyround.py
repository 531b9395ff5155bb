"""A polytope with a file for each of its arrays, as PolyRound exports `A x <= b` and `S x = h`."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace

from distmem._errors import InputError
from distmem.files.folder import Folder
from distmem.formats.sources import ReadOptions

_FILE_OF_A = re.compile(r"A(_.*_rounded)?\.csv")
_LETTER_A = re.compile(r"(?<![^\W_])A(?:_?(?:ub|ineq))?(?![^\W_])")  # as in A.npy, core_A.csv and A_ub.csv
_OTHERS = ("S", "Aeq", "A_eq", "lb", "ub", "lower", "upper", "bounds")  # in its place, these name other constraints


def files_in(path: str) -> list[str] | None:
    """A and b, with S and h if there are any, in a folder that PolyRound exported."""
    names = Folder.at(path).names()
    found = [name[1:] for name in names if _FILE_OF_A.fullmatch(name)]
    if len(found) > 1:
        raise InputError(f"{path}: holds {len(found)} polytopes. Give the files of one, with --b, --S and --h")
    letters = "AbSh" if found and {f"S{found[0]}", f"h{found[0]}"} & set(names) else "Ab"
    return [f"{path.rstrip('/')}/{letter}{found[0]}" for letter in letters] if found else None


def check_beside(paths: Sequence[str], options: ReadOptions) -> ReadOptions:
    """Refuse constraints in an unread file beside A's, the first path. Gives the options that are left."""
    folder, name = os.path.split(paths[0])
    beside = {_LETTER_A.sub(other, name, count=1) for other in _OTHERS} - set(map(os.path.basename, paths))
    for other in sorted(beside - set(options.ignore or ())):
        if Folder.at(folder or ".").exists(other):
            raise InputError(
                f"{paths[0]}: {other} lies beside it, and would be left out. Give equalities with --S and --h, and "
                f"bounds as rows; or if it holds no constraints, add --ignore {other}"
            )
    return replace(options, ignore=tuple(each for each in options.ignore or () if each not in beside))
