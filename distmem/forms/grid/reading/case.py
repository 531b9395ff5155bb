"""Reads the tables of a MATPOWER case, from a .m or .mat file or from a mapping."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.files.paths import suffix
from distmem.formats.polytopes.archives.matlab_variables import load_scopes
from distmem.formats.sources import kind_of, parsing, path_of
from distmem.forms.grid.reading.literals import read_literals

# The columns that the DC model reads, from 0.
COLUMNS = {
    "bus": {"bus_i": 0, "type": 1, "Pd": 2, "Gs": 4},
    "gen": {"bus": 0, "Pg": 1, "status": 7, "Pmax": 8, "Pmin": 9},
    "branch": {"fbus": 0, "tbus": 1, "x": 3, "rateA": 5, "rateB": 6, "rateC": 7, "ratio": 8, "angle": 9, "status": 10},
}
_FIELDS = ("baseMVA", *COLUMNS)


@dataclass(frozen=True)
class Case:
    """The tables of a MATPOWER case, as they were given."""

    label: str  # what messages call it
    base_mva: float
    tables: dict[str, Array]  # bus, gen and branch
    lines: dict[str, list[int]] = field(default_factory=dict)  # where each table's rows stand, in a text file
    n_dc_lines: int = 0  # rows of its dcline table, which is not used

    def column(self, table: str, name: str) -> Array:
        """Return one column of a table, by the names in `COLUMNS`."""
        return self.tables[table][:, COLUMNS[table][name]]

    def refuse(self, table: str, bad: Array, name: str, remedy: str) -> None:
        """Raise an error about the first row of a table that `bad` marks, if any. It shows the column `name`."""
        if bad.any():
            row = int(bad.argmax())
            line = f", line {self.lines[table][row]}" if table in self.lines else ""
            value = self.column(table, name)[row]
            raise InputError(f"{self.label}{line}: row {row} (from 0) of {table} has {name} = {value:.12g}: {remedy}")


def _real(label: str, name: str, given: Any) -> Array:
    """Return a field of the case as a float64 array."""
    with parsing(f"{label}: {name} is not a table of real numbers", "Correct it", TypeError, ValueError):
        if hasattr(given, "path"):  # it is still in its file
            given = given[:]
        elif hasattr(given, "nnz"):
            given = given.toarray()
        values = np.asarray(given)
        if values.dtype.kind == "c" and not values.imag.any():  # as older releases of pandapower give them
            values = values.real
        return values.astype(np.float64, casting="unsafe" if values.dtype == object else "same_kind")


def _table(label: str, name: str, given: Any) -> Array:
    """Return one of the three tables, which must have every column that the model reads."""
    values = _real(label, name, given)
    width = max(COLUMNS[name].values()) + 1
    if not values.size:
        return np.empty((0, width))
    values = np.atleast_2d(values)
    if values.ndim != 2 or values.shape[1] < width:
        raise InputError(f"{label}: {name} has shape {values.shape}, but MATPOWER's has at least {width} columns")
    return values


def _case(label: str, fields: Mapping[str, Any], lines: dict[str, list[int]]) -> Case:
    """Check the fields that a source has, and return them as a case."""
    missing = [name for name in _FIELDS if fields.get(name) is None]
    if missing:
        raise InputError(f"{label} has no {', '.join(missing)}: a MATPOWER case has baseMVA, bus, gen and branch")
    if any(name.startswith("userfcn") for name in fields):
        raise InputError(
            f"{label} has a userfcn, such as toggle_dcline sets, and distmem never runs it. "
            "Remove that field, and give any DC lines as injections at their ends"
        )

    base = _real(label, "baseMVA", fields["baseMVA"]).ravel()
    if base.size != 1 or not 0 < base[0] < np.inf:
        raise InputError(f"{label}: baseMVA is {base}: give one number above 0")
    tables = {name: _table(label, name, fields[name]) for name in COLUMNS}
    dc_lines_shape = getattr(fields.get("dcline"), "shape", None)
    n_dc_lines = dc_lines_shape[0] if dc_lines_shape else 0
    return Case(label=label, base_mva=float(base[0]), tables=tables, lines=lines, n_dc_lines=n_dc_lines)


def _cases_in_mat(path: str) -> dict[str, dict[str, Any]]:
    """Return the fields of each scope of a .mat file that has a case: its top level, or a struct."""
    return {name: scope for name, scope in load_scopes(path, _FIELDS).items() if {"bus", "branch"} <= set(scope)}


def is_case(source: object) -> bool:
    """Return whether a source can only be meant as a case. A .mat file may hold either a case or rows."""
    if isinstance(source, Mapping) and not hasattr(source, "nnz"):
        return bool({"mpc", "bus", "branch"} & set(source))
    return kind_of(source) == ".m"


def holds_case(source: object) -> bool:
    """Return whether a source is a .mat file with a case in it. This opens the file."""
    path = path_of(source) or ""
    return suffix(path) == ".mat" and bool(_cases_in_mat(path))


def _read_mat(path: str) -> Case:
    cases = list(_cases_in_mat(path).values())
    if len(cases) != 1:
        raise InputError(f"{path} holds {len(cases)} MATPOWER cases: save one, with baseMVA, bus, gen and branch")
    return _case(path, cases[0], {})


def _read_m(path: str, encoding: str | None) -> Case:
    """Read a function file. Its tables are the fields of a struct of any name, or variables of their own."""
    literals = read_literals(path, encoding)
    stems = {name.removesuffix("branch") for name in literals if name.rpartition(".")[2] == "branch"}
    if len(stems) > 1:
        raise InputError(f"{path} assigns {len(stems)} tables called branch: keep one case in a file")
    stem = min(stems, default="mpc.")
    fields = {name.removeprefix(stem): literal for name, literal in literals.items() if name.startswith(stem)}
    values = {name: literal.values if literal else None for name, literal in fields.items()}
    return _case(path, values, {name: literal.lines for name, literal in fields.items() if literal})


def read_case(source: Any, encoding: str | None = None) -> Case:
    """Return the case that a mapping or a file holds. `encoding` is that of a .m file."""
    if isinstance(source, Mapping):
        if "line" in source and "branch" not in source:
            raise InputError("this is a pandapower network: convert it with pandapower's to_ppc, and pass the result")
        return _case("the case", source["mpc"] if isinstance(source.get("mpc"), Mapping) else source, {})

    path = path_of(source)
    if path is None or not (suffix(path) == ".mat" or is_case(path)):
        what = path or f"a {type(source).__name__}"
        raise InputError(
            f"cannot read a grid from {what}: give MATPOWER's .m or .mat, or a mapping with bus and branch"
        )
    return _read_mat(path) if suffix(path) == ".mat" else _read_m(path, encoding)
