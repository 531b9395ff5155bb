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
# In place of the A in a file's name, these would name a file of further rows.
_NAMES_OF_OTHER_ROWS = ("S", "Aeq", "A_eq", "lb", "ub", "lower", "upper", "bounds")


def files_in(path: str) -> list[str]:
    """The paths of A and b, and of S and h if there are any, in a folder that PolyRound exported. Others give none."""
    names = Folder.at(path).names()
    endings = [name.removeprefix("A") for name in names if _FILE_OF_A.fullmatch(name)]
    if not endings:
        return []
    if len(endings) > 1:
        raise InputError(f"{path}: holds {len(endings)} polytopes. Give the files of one, with --b, --S and --h")

    (ending,) = endings
    has_equalities = f"S{ending}" in names or f"h{ending}" in names
    arrays = ("A", "b", "S", "h") if has_equalities else ("A", "b")
    return [f"{path.rstrip('/')}/{array}{ending}" for array in arrays]


def check_beside(paths: Sequence[str], options: ReadOptions) -> ReadOptions:
    """Refuse an unread file that lies beside A's, the first path, and whose name says that it holds further rows.

    The option `ignore` can pass such a file over. The result is the options without those uses of it.
    """
    folder, name_of_a = os.path.split(paths[0])
    suspects = {_LETTER_A.sub(other, name_of_a, count=1) for other in _NAMES_OF_OTHER_ROWS}
    suspects -= {os.path.basename(path) for path in paths}
    ignored = options.ignore or ()

    for suspect in sorted(suspects - set(ignored)):
        if Folder.at(folder or ".").exists(suspect):
            raise InputError(
                f"{paths[0]}: {suspect} lies beside it, and would be left out. Give equalities with --S and --h, and "
                f"bounds as rows; or if it holds no constraints, add --ignore {suspect}"
            )
    return replace(options, ignore=tuple(name for name in ignored if name not in suspects))
