"""Reads MATPOWER's contingency tables, in which each row changes one cell of a case."""

from collections.abc import Iterator

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.polytopes.archives.matlab_variables import load_scopes
from distmem.formats.sources import kind_of
from distmem.forms.grid.reading.elements import Element, Elements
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
_SWITCHES = {  # the table and the column that switch an element off, each with the case's name for that table
    (_CONSTANTS["CT_TBRCH"], _CONSTANTS["BR_STATUS"]): "branch",
    (_CONSTANTS["CT_TGEN"], _CONSTANTS["GEN_STATUS"]): "gen",
}


def read_matlab_table(path: str) -> Array:
    """Return the one table of numbers that a .m or a .mat file holds."""
    if kind_of(path) == ".m":
        tables = [matrix.values for matrix in read_literals(path, None, _CONSTANTS).values() if matrix]
    else:
        names = set(load_scopes(path, ())[""])
        variables = load_scopes(path, names)[""]
        tables = [np.asarray(variable[:]) for variable in variables.values() if hasattr(variable, "dtype")]
    if len(tables) != 1:
        raise InputError(f"{path} holds {len(tables)} tables: give one list of branches, or one contingency table")
    return tables[0]


def is_change_table(values: Array) -> bool:
    """Tell a contingency table from rows of seven branches: it has probabilities, tables and kinds of change."""
    if values.ndim != 2 or values.shape[1] != _WIDTH or values.dtype.kind not in "iuf":
        return False
    _, probability, changed, _, _, how, _ = values.T
    names_table = (_CONSTANTS["CT_TBUS"] <= changed) & (changed <= _CONSTANTS["CT_TAREAGENCOST"])
    names_change = (_CONSTANTS["CT_REP"] <= how) & (how <= _CONSTANTS["CT_ADD"])
    return bool((names_table & names_change & ~(probability > 1)).any())


def losses(table: Array, elements: Elements, label: str) -> Iterator[tuple[str, Element]]:
    """Yield the label of each row's contingency, and the element that the row switches off. Refuse any other change."""
    for number, _, changed, row, column, how, value in table.tolist():
        name = f"{number:.15g}"
        where = f"{label}: contingency {name}"
        switched = _SWITCHES.get((changed, column))
        if switched is None or value != 0 or how not in (_CONSTANTS["CT_REP"], _CONSTANTS["CT_REL"]):
            raise InputError(
                f"{where} makes a change other than switching off a branch or a generator, which distmem cannot "
                "compute. Remove it from the table, and build that case on its own"
            )
        yield name, elements.at_row(switched, row, where, first=1)
