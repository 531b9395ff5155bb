"""Reads the tables of a MATPOWER case, from a .m or .mat file or from a mapping."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.files.paths import suffix
from distmem.formats.names import plural
from distmem.formats.polytopes.archives.matlab_variables import load_scopes
from distmem.formats.sources import parsing, path_of
from distmem.forms.grid.reading.case import COLUMNS, Case
from distmem.forms.grid.reading.literals import read_literals

_LEAST_WIDTHS = {"bus": 5, "gen": 10, "branch": 11, "dcline": 17}  # any later column may be missing, and is then 0
_REQUIRED = ("baseMVA", "bus", "gen", "branch")
_FIELDS = (*_REQUIRED, "dcline", "A", "l", "u")


def _numbers(label: str, name: str, given: Any, read: Collection[int] | None = None) -> Array:
    """Return a field of the case as a float64 array. Only the columns `read` must be real, or by default all."""
    with parsing(f"{label}: {name} is not a table of real numbers", "Correct it", TypeError, ValueError):
        if hasattr(given, "path"):  # it is still in its file
            given = given[:]
        if hasattr(given, "nnz"):
            given = given.toarray()
        values = np.atleast_2d(given)
        if values.dtype.kind == "c":
            columns = np.flatnonzero(values.imag.any(axis=0))
            if not np.isin(columns, columns if read is None else list(read)).any():
                values = values.real
        return values.astype(np.float64, casting="unsafe" if values.dtype == object else "same_kind")


def _table(label: str, name: str, given: Any) -> Array:
    """Return one of the tables, which must have every column that the model needs."""
    values = _numbers(label, name, () if given is None else given, COLUMNS[name].values())
    width = _LEAST_WIDTHS[name]
    if not values.size:
        return np.empty((0, width))
    if values.ndim != 2 or values.shape[1] < width:
        raise InputError(f"{label}: {name} has shape {values.shape}, but MATPOWER's has at least {width} columns")
    return values


def _count_user_rows(label: str, fields: Mapping[str, Any]) -> int:
    """Return how many rows of `l <= A x <= u` have an entry and a finite side."""
    if fields.get("A") is None:
        return 0
    has_entry = np.count_nonzero(_numbers(label, "A", fields["A"]), axis=1) > 0
    sides = [_numbers(label, name, fields[name]).ravel() for name in "lu" if fields.get(name) is not None]
    if len(sides) == 2 and all(len(side) == len(has_entry) for side in sides):
        has_entry &= (sides[0] != -np.inf) | (sides[1] != np.inf)
    return int(has_entry.sum())


def _is_from_pandapower(fields: Mapping[str, Any]) -> bool:
    """Tell whether a case has the field that pandapower's converters leave in it, as a mapping or a .mat has it."""
    internal = fields.get("internal")
    return "internal.branch_is" in fields or (isinstance(internal, Mapping) and "branch_is" in internal)


def _case(label: str, fields: Mapping[str, Any], lines: dict[str, list[int]]) -> Case:
    """Check the fields that a source has, and return them as a case."""
    missing = [name for name in _REQUIRED if fields.get(name) is None]
    if missing:
        raise InputError(f"{label} has no {', '.join(missing)}: a MATPOWER case has baseMVA, bus, gen and branch")
    if any(name.startswith("userfcn") for name in fields):
        raise InputError(
            f"{label} has a userfcn, such as toggle_dcline sets, and distmem never runs it. "
            "Remove that field. DC lines are held at their set points without it"
        )

    base = _numbers(label, "baseMVA", fields["baseMVA"]).ravel()
    if base.size != 1 or not 0 < base[0] < np.inf:
        raise InputError(f"{label}: baseMVA is {base}: give one number above 0")
    tables = {name: _table(label, name, fields.get(name)) for name in COLUMNS}
    if _is_from_pandapower(fields):
        raise InputError(
            f"{label} comes from pandapower's to_ppc, which makes up ratings, numbers the buses afresh and drops "
            "DC lines. Give the net itself"
        )

    unfit_for = {}
    n_user_rows = _count_user_rows(label, fields)
    if n_user_rows:
        unfit_for["generators"] = (
            f"has {plural(n_user_rows, 'user constraint')} in mpc.A, which a dispatch would have to keep. "
            "Remove A, l and u from the case, and give those rows over the generators with --add"
        )
    return Case(label, float(base[0]), tables, lines, unfit_for)


def _cases_in_mat(path: str) -> dict[str, dict[str, Any]]:
    """Return the fields of each scope of a .mat file that has a case: its top level, or a struct."""
    return {name: scope for name, scope in load_scopes(path, _FIELDS).items() if {"bus", "branch"} <= set(scope)}


def holds_case(source: object) -> bool:
    """Return whether a source is a .mat file with a case in it. This opens the file."""
    path = path_of(source) or ""
    return suffix(path) == ".mat" and bool(_cases_in_mat(path))


def read_mat(path: str) -> Case:
    cases = list(_cases_in_mat(path).values())
    if len(cases) != 1:
        raise InputError(f"{path} holds {len(cases)} MATPOWER cases: save one, with baseMVA, bus, gen and branch")
    return _case(path, cases[0], {})


def read_m(path: str, encoding: str | None) -> Case:
    """Read a function file. Its tables are the fields of a struct of any name, or variables of their own."""
    literals = read_literals(path, encoding)
    stems = {name.removesuffix("branch") for name in literals if name.rpartition(".")[2] == "branch"}
    if len(stems) > 1:
        raise InputError(f"{path} assigns {len(stems)} tables called branch: keep one case in a file")
    stem = min(stems, default="mpc.")
    fields = {name.removeprefix(stem): literal for name, literal in literals.items() if name.startswith(stem)}
    values = {name: literal.values if literal else None for name, literal in fields.items()}
    return _case(path, values, {name: literal.lines for name, literal in fields.items() if literal})


def read_mapping(source: Mapping[str, Any]) -> Case:
    """Read a case as PYPOWER gives it, which may stand under the key mpc."""
    return _case("the case", source["mpc"] if isinstance(source.get("mpc"), Mapping) else source, {})
