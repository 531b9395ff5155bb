"""Tells which tool a grid comes from, and reads it with that tool's reader."""

from collections.abc import Mapping
from typing import Any

from distmem._errors import InputError
from distmem.files.paths import suffix
from distmem.formats.sources import kind_of, path_of
from distmem.forms.grid.reading import matpower
from distmem.forms.grid.reading.case import Case


def is_case(source: object) -> bool:
    """Return whether a source can only be meant as a case. A .mat file may hold either a case or rows."""
    if isinstance(source, Mapping) and not hasattr(source, "nnz"):
        return bool({"mpc", "bus", "branch"} & set(source))
    return kind_of(source) == ".m"


def read_case(source: Any, encoding: str | None = None) -> Case:
    """Return the case that a mapping or a file holds. `encoding` is that of a .m file."""
    if isinstance(source, Mapping):
        return matpower.read_mapping(source)

    path = path_of(source)
    if path is None or not (suffix(path) == ".mat" or is_case(path)):
        what = path or f"a {type(source).__name__}"
        raise InputError(
            f"cannot read a grid from {what}: give MATPOWER's .m or .mat, or a mapping with bus and branch"
        )
    return matpower.read_mat(path) if suffix(path) == ".mat" else matpower.read_m(path, encoding)
