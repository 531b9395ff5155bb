"""Tells which tool a grid comes from, and reads it with that tool's reader."""

from collections.abc import Mapping
from typing import Any

from distmem._errors import InputError
from distmem.files.paths import suffix
from distmem.formats.sources import kind_of, path_of
from distmem.formats.tables.readers.frames import is_instance
from distmem.forms.grid.reading import matpower
from distmem.forms.grid.reading.case import Case
from distmem.forms.grid.reading.pandapower_file import holds_net, read_pandapower_file
from distmem.forms.grid.reading.pandapower_net import read_pandapower
from distmem.forms.grid.reading.pypsa_net import read_pypsa, read_pypsa_file

_PICKLES = (".p", ".pkl", ".pickle")


def is_case(source: object) -> bool:
    """Return whether a source can only be meant as a grid. A .mat or a .json file may hold either a grid or rows."""
    if isinstance(source, Mapping) and not hasattr(source, "nnz"):
        return bool({"mpc", "bus", "branch"} & set(source))
    return is_instance(source, "pypsa", "Network") or kind_of(source) in (".m", ".nc", ".p")


def holds_case(source: object) -> bool:
    """Return whether a source is a .mat or a .json file with a grid in it. This opens the file."""
    path = path_of(source) or ""
    return holds_net(path) if kind_of(path) == ".json" else matpower.holds_case(path)


def read_case(source: Any, encoding: str | None = None) -> Case:
    """Return the case that a net, a mapping or a file holds. `encoding` is that of a text file."""
    if is_instance(source, "pandapower", "pandapowerNet"):
        return read_pandapower(source)
    if is_instance(source, "pypsa", "Network"):
        return read_pypsa(source)
    if isinstance(source, Mapping):
        return matpower.read_mapping(source)

    path = path_of(source) or ""
    if kind_of(path) == ".m":
        return matpower.read_m(path, encoding)
    if suffix(path) == ".mat":
        return matpower.read_mat(path)
    if kind_of(path) == ".json":
        return read_pandapower_file(path, encoding)
    if suffix(path) == ".nc":
        return read_pypsa_file(path)
    if kind_of(path) in _PICKLES:
        raise InputError(
            f"{path} is a pickle, which could run any code, so distmem never opens one. If you trust it, load it "
            "yourself and pass the net, or save that with pandapower.to_json"
        )
    raise InputError(
        f"cannot read a grid from {path or f'a {type(source).__name__}'}: give MATPOWER's .m or .mat, a mapping with "
        "bus and branch, a pandapower net or its .json, or a PyPSA network or its .nc"
    )
