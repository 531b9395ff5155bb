"""Which branches may fail: a list of them, or a MATPOWER contingency table."""

from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.polytopes.archives.matlab_variables import load_scopes
from distmem.formats.sources import ReadOptions, kind_of, path_of
from distmem.formats.tables.base import Selection
from distmem.formats.tables.by_suffix import TEXT_SUFFIXES, open_table
from distmem.formats.text.lines import open_lines
from distmem.forms.grid.reading.literals import read_literals

_WIDTH = 7  # label, probability, table, row, column, kind of change, value
_IN_ORDER = (
    "CT_TBUS CT_TGEN CT_TBRCH CT_TAREABUS CT_TAREAGEN CT_TAREABRCH CT_TLOAD CT_TAREALOAD CT_TGENCOST CT_TAREAGENCOST",
    "CT_REP CT_REL CT_ADD",
    "CT_LOAD_ALL_PQ CT_LOAD_FIX_PQ CT_LOAD_DIS_PQ CT_LOAD_ALL_P CT_LOAD_FIX_P CT_LOAD_DIS_P",
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
    "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX",
    "PQ PV REF NONE",
)
CONSTANTS = {name: float(k) for names in _IN_ORDER for k, name in enumerate(names.split(), 1)}
CONSTANTS |= {"CT_MODCOST_F": -1.0, "CT_MODCOST_X": -2.0}


class Outages(NamedTuple):
    branches: Array  # rows of the case's table, ascending
    others: Array = np.empty(0)  # the labels of contingencies that are not one branch's outage


def _read(path: str) -> Array:
    kind = kind_of(path)
    if kind == ".m":
        tables = [each.values for each in read_literals(path, None, CONSTANTS).values() if each]
    elif kind == ".mat":
        variables = load_scopes(path, set(load_scopes(path, ())[""]))[""]
        tables = [np.asarray(each[:]) for each in variables.values() if hasattr(each, "dtype")]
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


def _contingencies(table: Array) -> Outages:
    label, _, changed, row, column, how, value = table.T
    is_outage = (changed == CONSTANTS["CT_TBRCH"]) & (column == CONSTANTS["BR_STATUS"]) & (row != 0) & (value == 0)
    is_outage &= np.isin(how, [CONSTANTS["CT_REP"], CONSTANTS["CT_REL"]])
    pairs = np.unique(np.column_stack([label, np.where(is_outage, row, 0)]), axis=0)
    labels, first, counts = np.unique(pairs[:, 0], return_index=True, return_counts=True)
    single = (counts == 1) & (pairs[first, 1] != 0)
    return Outages(pairs[first[single], 1] - 1, labels[~single])


def read_outages(given: Any, n_branches: int) -> Outages | None:
    """None stands for all."""
    if isinstance(given, str) and given in ("all", "none"):
        return None if given == "all" else Outages(np.empty(0, np.int64))
    label = path_of(given) or "outages"
    if path_of(given):
        values = _read(label)
    else:
        values = np.asarray(sorted(given) if isinstance(given, set | frozenset) else () if given is None else given)
    # Seven branches on one line could be either, but a table's row has a table's number in its third place.
    is_table = values.ndim == 2 and values.shape[1] == _WIDTH and values.dtype.kind in "iuf"
    is_table = is_table and (len(values) != 1 or (1 <= values[0, 2] <= 10 and values[0, 5] in (1, 2, 3)))
    if values.size and not (is_table or (values.dtype.kind in "iuf" and values.size == max(values.shape, default=1))):
        raise InputError(
            f'{label} holds {values.dtype} values in shape {values.shape}: give "all", a list of branches\' rows '
            f"from 0, or a MATPOWER contingency table, which has {_WIDTH} columns"
        )
    found = _contingencies(values) if is_table else Outages(values.ravel().astype(float))
    if len(wrong := found.branches[~np.isin(found.branches, np.arange(n_branches))]):
        raise InputError(
            f"{label} names branch {wrong[0] + is_table:g}, but the case has {n_branches:,}, counted from {+is_table}"
        )
    return found._replace(branches=np.unique(found.branches).astype(np.int64))
