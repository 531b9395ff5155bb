"""Polytopes in MATLAB files: `A x <= b` with linprog's other arguments, COBRA models, and SuiteSparse's LPs."""

from collections.abc import Collection
from dataclasses import replace
from itertools import chain

import numpy as np

from distmem._errors import InputError
from distmem.formats.polytopes.archives.matlab_cobra import COBRA_FIELDS, is_cobra, read_cobra
from distmem.formats.polytopes.archives.matlab_scope import SPELLINGS, MatlabScope
from distmem.formats.polytopes.archives.matlab_variables import Scopes, load_scopes
from distmem.formats.polytopes.archives.other_fields import refuse_unread
from distmem.formats.polytopes.arrays import check_size, from_arrays
from distmem.formats.polytopes.models.ranges import TwoSidedRows, from_two_sided
from distmem.formats.sources import PolytopeSource

_LINPROG_FIELDS = {"csense", *chain.from_iterable(SPELLINGS.values())}
_POLYROUND_FIELDS = {"S", "h"}  # of its equalities, S x = h
_SUITESPARSE_FIELDS = {"A", "b", "aux.lo", "aux.hi"}
_FOREIGN_FIELDS = ("K", "sense", "lhs")  # beside these (SeDuMi's, Gurobi's and CPLEX's), A and b do not mean A x <= b
_LOADED_FIELDS = {*_LINPROG_FIELDS, *_POLYROUND_FIELDS, *_SUITESPARSE_FIELDS, *_FOREIGN_FIELDS, *COBRA_FIELDS}
_MATRICES = ("S", *SPELLINGS["A"], *SPELLINGS["Aeq"])  # a scope with any of these holds a polytope
_SUITESPARSE_INFINITY = 1e308  # what the collection writes for no bound


def read_matlab(path: str, ignored: Collection[str]) -> PolytopeSource:
    """Make a source of the one polytope in a file. `ignored` are variables and fields to pass over, with all within."""
    scopes = _without_ignored(load_scopes(path, _LOADED_FIELDS), ignored)
    scope_name = _scope_of_polytope(path, scopes)
    model = MatlabScope(path, scopes[scope_name])

    if is_cobra(model):
        source = read_cobra(model)
        read_fields = {*COBRA_FIELDS, *_LINPROG_FIELDS} - set(SPELLINGS["beq"])
    elif _is_suitesparse(model):
        source = _read_suitesparse(model)
        read_fields = _SUITESPARSE_FIELDS
    else:
        source = _read_linprog(model)
        read_fields = _LINPROG_FIELDS | _POLYROUND_FIELDS if _has_polyround_rows(model) else _LINPROG_FIELDS

    unread = {name: value for name, value in model.values.items() if name not in read_fields and name in model}
    # Outside the polytope's own struct, only a name counts.
    elsewhere = {name: None for scope, fields in scopes.items() if scope != scope_name for name in fields}
    elsewhere.pop(scope_name, None)
    row_counts = [model.values[name].shape[0] for name in _MATRICES if hasattr(model.values.get(name), "shape")]
    label = f"{path}: {scope_name}" if scope_name and unread else path
    refuse_unread(label, elsewhere | unread, source.n_dims, row_counts, "A, b, Aeq, beq, lb and ub")
    return source


def _without_ignored(scopes: Scopes, ignored: Collection[str]) -> Scopes:
    prefixes = tuple(f"{field}." for field in ignored)
    return {
        scope: {name: value for name, value in fields.items() if not f"{name}.".startswith(prefixes)}
        for scope, fields in scopes.items()
        if scope not in ignored
    }


def _scope_of_polytope(path: str, scopes: Scopes) -> str:
    """The name of the only struct that holds a polytope, or "" for the top level."""
    candidates = [name for name, fields in scopes.items() if any(matrix in fields for matrix in _MATRICES)]
    if not candidates:
        raise InputError(f"{path}: found neither A and b nor a COBRA model with S, lb and ub, nor a MATPOWER case")
    if len(candidates) > 1:
        listed = ", ".join(name or "the top level" for name in candidates)
        raise InputError(f"{path}: holds more than one polytope ({listed}). Save one to a file of its own")
    return candidates[0]


def _has_polyround_rows(model: MatlabScope) -> bool:
    return all(name in model for name in _POLYROUND_FIELDS)


def _read_linprog(model: MatlabScope) -> PolytopeSource:
    """Make a source of `A x <= b`, `Aeq x = beq`, `S x = h` and `lb <= x <= ub`. Any of them may be absent."""
    _refuse_foreign_fields(model)
    groups = []
    n_dims = None
    if "A" in model or "b" in model:
        A = model.matrix("A")
        n_rows, n_dims = A.shape
        b = model.vector("b", n_rows)
        if not any(name in model for name in ("Aeq", "beq", "lb", "ub", "csense", "h")):
            return from_arrays(A, b, model.path)
        lower, upper = model.sides("csense", b, default="L")
        groups.append(TwoSidedRows(matrix=A, lower=lower, upper=upper, name="A row {}".format))
    if "Aeq" in model or "beq" in model:
        groups.append(_equalities(model, "Aeq", "beq", n_dims))
        n_dims = groups[-1].matrix.shape[1]
    if _has_polyround_rows(model):
        groups.append(_equalities(model, "S", "h", n_dims))
        n_dims = groups[-1].matrix.shape[1]

    if n_dims is None:
        n_dims = _dims_without_rows(model)
        check_size(0, n_dims, model.path)
    lower = model.vector("lb", n_dims, default=-np.inf)
    upper = model.vector("ub", n_dims, default=np.inf)
    source = from_two_sided(model.path, groups, lower, upper, columns=None)
    return replace(source, is_model=False)  # such a file often has its bounds among the rows of A


def _refuse_foreign_fields(model: MatlabScope) -> None:
    """Refuse a model for another solver, in which A and b mean something else."""
    for name in _FOREIGN_FIELDS:
        if name in model and (name != "K" or isinstance(model.values[name], dict)):  # SeDuMi's K is a struct
            raise InputError(
                f"{model.path}: beside {name}, A and b may not mean A x <= b. "
                "Save only A, b, Aeq, beq, lb and ub, or export the model as MPS"
            )


def _equalities(model: MatlabScope, matrix_name: str, rhs_name: str, n_dims: int | None) -> TwoSidedRows:
    """Read a matrix and its right-hand side as equalities."""
    matrix = model.matrix(matrix_name, n_dims)
    rhs = model.vector(rhs_name, matrix.shape[0])
    return TwoSidedRows(matrix=matrix, lower=rhs, upper=rhs, name=lambda row: f"{matrix_name} row {row}")


def _dims_without_rows(model: MatlabScope) -> int:
    """The number of coordinates where every matrix is empty: the length of a bound, or else the empty A's width."""
    for name in ("lb", "ub"):
        if name in model:
            return int(max(np.shape(model.values[name]), default=0))
    return int(np.shape(model.values.get("A", np.empty(0)))[-1])


def _is_suitesparse(model: MatlabScope) -> bool:
    """Whether the variables are a problem from the SuiteSparse collection, by its bounds or its catalogue's fields."""
    names = set(model.values)
    return "aux.lo" in names or "aux.hi" in names or {"title", "kind", "ed"} <= names


def _read_suitesparse(model: MatlabScope) -> PolytopeSource:
    """Make a source of one of the collection's LPs: `A x = b`, within `aux.lo` and `aux.hi`."""
    if "aux.lo" not in model or "aux.hi" not in model:
        raise InputError(
            f"{model.path}: in a SuiteSparse problem A and b mean A x = b, and without both aux.lo and aux.hi it is "
            "no LP. For A x <= b, save only A and b"
        )
    rows = _equalities(model, "A", "b", n_dims=None)
    n_dims = rows.matrix.shape[1]
    lower = model.vector("aux.lo", n_dims)
    upper = model.vector("aux.hi", n_dims)
    lower = np.where(lower <= -_SUITESPARSE_INFINITY, -np.inf, lower)
    upper = np.where(upper >= _SUITESPARSE_INFINITY, np.inf, upper)
    return from_two_sided(model.path, [rows], lower, upper, columns=None)
