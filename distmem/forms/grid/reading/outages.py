"""Reads which branches may fail, from a list of them or from a MATPOWER contingency table."""

from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.polytopes.archives.matlab_variables import load_scopes
from distmem.formats.sources import ReadOptions, kind_of, path_of
from distmem.formats.tables.base import Selection
from distmem.formats.tables.by_suffix import TEXT_SUFFIXES, open_table
from distmem.formats.text.lines import open_lines
from distmem.forms.grid.reading.case import Case
from distmem.forms.grid.reading.literals import read_literals

_WIDTH = 7  # of a contingency table: label, probability, table, row, column, kind of change, value
# The names that MATPOWER's `define_constants` gives, which such a table may use. Each list counts from 1.
_IN_ORDER = (
    "CT_TBUS CT_TGEN CT_TBRCH CT_TAREABUS CT_TAREAGEN CT_TAREABRCH CT_TLOAD CT_TAREALOAD CT_TGENCOST CT_TAREAGENCOST",
    "CT_REP CT_REL CT_ADD",
    "CT_LOAD_ALL_PQ CT_LOAD_FIX_PQ CT_LOAD_DIS_PQ CT_LOAD_ALL_P CT_LOAD_FIX_P CT_LOAD_DIS_P",
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
    "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX",
    "PQ PV REF NONE",
)
_CONSTANTS = {name: float(k) for names in _IN_ORDER for k, name in enumerate(names.split(), 1)}
_CONSTANTS |= {"CT_MODCOST_F": -1.0, "CT_MODCOST_X": -2.0}


CHOICES = ("all", "meshed", "n-2", "none")


class Contingency(NamedTuple):
    """Branches and generators that fail together, as rows of the case's tables, ascending. Some may be off already."""

    name: str  # empty if the user gave none
    branches: tuple[int, ...]  # with every row of each element
    generators: tuple[int, ...] = ()


def _read(path: str) -> Array:
    """Return the one table of numbers that a file holds."""
    kind = kind_of(path)
    if kind == ".m":
        tables = [matrix.values for matrix in read_literals(path, None, _CONSTANTS).values() if matrix]
    elif kind == ".mat":
        names = set(load_scopes(path, ())[""])
        variables = load_scopes(path, names)[""]
        tables = [np.asarray(variable[:]) for variable in variables.values() if hasattr(variable, "dtype")]
    else:
        # 0, 1, 2 are branches here, and no pandas header.
        is_bare = kind in TEXT_SUFFIXES and next(open_lines(path), "").strip()[:1].isdecimal()
        table = open_table(path, ReadOptions(header=False if is_bare else None))
        columns = table.choose(None, [])
        table.require_numbers(columns)
        return Selection(table, columns).read().values
    if len(tables) != 1:
        raise InputError(f"{path} holds {len(tables)} tables: give one list of branches, or one contingency table")
    return tables[0]


def _contingencies(table: Array) -> list[Contingency]:
    """Return the outages in a contingency table. A contingency is all the table's rows that share a label."""
    found = []
    for label in dict.fromkeys(table[:, 0].tolist()):
        rows = table[table[:, 0] == label]
        lost = (np.unique(rows[rows[:, 2] == _CONSTANTS[kind], 3] - 1).astype(int) for kind in ("CT_TBRCH", "CT_TGEN"))
        found.append(Contingency(f"{label:.15g}", *(tuple(part.tolist()) for part in lost)))
    return found


def _is_contingency_table(values: Array) -> bool:
    if values.ndim != 2 or values.shape[1] != _WIDTH or values.dtype.kind not in "iuf":
        return False
    if len(values) != 1:
        return True
    # Seven numbers on one line could be branches too. A contingency names a table, and a kind of change.
    _, _, changed, _, _, how, _ = values[0]
    names_table = _CONSTANTS["CT_TBUS"] <= changed <= _CONSTANTS["CT_TAREAGENCOST"]
    return names_table and how in (_CONSTANTS["CT_REP"], _CONSTANTS["CT_REL"], _CONSTANTS["CT_ADD"])


def _as_array(given: Any) -> Array:
    path = path_of(given)
    if path:
        return _read(path)
    if isinstance(given, set | frozenset):
        return np.asarray(sorted(given))
    return np.asarray(() if given is None else given)


def read_outages(given: Any, case: Case) -> str | list[Contingency]:
    """Return one of `CHOICES`, or the contingencies that `Grid.outages` lists, in its order."""
    if isinstance(given, str) and given in CHOICES:
        return given
    if isinstance(given, dict | list):
        names = case.names_of("gen")
        found = []
        for name, lost in given.items() if isinstance(given, dict) else (("", lost) for lost in given):
            lost = lost if isinstance(lost, list | tuple) else [lost]
            branches = sorted({int(one) for one in lost if not isinstance(one, str)})
            generators = sorted({names.index(one) for one in lost if isinstance(one, str)})
            found.append(Contingency(name, tuple(branches), tuple(generators)))
        return found
    values = _as_array(given)
    if _is_contingency_table(values):
        return _contingencies(values)
    return [Contingency("", (int(row),)) for row in values.ravel()]
