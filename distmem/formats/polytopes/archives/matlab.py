"""Polytopes in MATLAB files: `A x <= b` with linprog's other arguments, COBRA models, and SuiteSparse's LPs."""

from collections.abc import Collection
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.objective import Objective
from distmem.formats.polytopes.archives.matlab_variables import load_scopes
from distmem.formats.polytopes.archives.other_fields import refuse_unread
from distmem.formats.polytopes.arrays import as_matrix, check_size, from_arrays, to_entries, to_float
from distmem.formats.polytopes.models.ranges import Constraints, from_constraints
from distmem.formats.sources import PolytopeSource

# As linprog, SciPy, the MPT toolbox and COBRA's samplers spell them.
_SPELLINGS = {
    "A": ("A", "Aineq", "A_ub"),
    "b": ("b", "bineq", "b_ub"),
    "Aeq": ("Aeq", "A_eq", "Ae"),
    "beq": ("beq", "b_eq", "be"),
    "lb": ("lb", "LB"),
    "ub": ("ub", "UB"),
}
_COBRA = ("S", "csense", "mets", "rxns", "C", "d", "dsense", "ctrs", "E", "D", "evarlb", "evarub", "evars")
_OBJECTIVE = ("c", "evarc", "F", "osense", "osenseStr", "objcon", "c0")
# Beside these (SeDuMi's, Gurobi's and CPLEX's), A and b do not mean A x <= b.
_FOREIGN = ("K", "sense", "lhs")
_MATRICES = ("S", *_SPELLINGS["A"], *_SPELLINGS["Aeq"])
_PLAIN = ("csense", *_SPELLINGS, *(name for names in _SPELLINGS.values() for name in names))
_SUITESPARSE = ("A", "b", "aux.lo", "aux.hi")


def read_matlab(path: str, ignored: Collection[str] = ()) -> PolytopeSource:
    """`ignored` are variables and fields to pass over, with any fields within them."""
    prefixes = tuple(f"{field}." for field in ignored)
    scopes = {
        scope: {name: value for name, value in fields.items() if not f"{name}.".startswith(prefixes)}
        for scope, fields in load_scopes(path, {*_COBRA, *_OBJECTIVE, *_FOREIGN, *_PLAIN, *_SUITESPARSE, "h"}).items()
        if scope not in ignored
    }
    found = [name for name, scope in scopes.items() if any(matrix in scope for matrix in _MATRICES)]
    if not found:
        raise InputError(f"{path}: found neither A and b nor a COBRA model with S, lb and ub, nor a MATPOWER case")
    if len(found) > 1:
        listed = ", ".join(name or "the top level" for name in found)
        raise InputError(f"{path}: holds more than one polytope ({listed}). Save one to a file of its own")
    model = _Model(path, scopes[found[0]])
    if "S" in model and ("rxns" in model or ("h" not in model and ("A" not in model or _a_begins_with_s(model)))):
        source = _cobra(model)
        read = {*_COBRA, *_OBJECTIVE, *_PLAIN} - {*_SPELLINGS["beq"]}
    elif {"aux.lo", "aux.hi"} & set(model.values) or {"title", "kind", "ed"} <= set(model.values):
        source = _suitesparse(model)
        read = set(_SUITESPARSE)
    else:
        source = _plain(model)
        read = {*_PLAIN, *(("S", "h") if "S" in model and "h" in model else ())}
    others = {name: value for name, value in model.values.items() if name not in read and name in model}
    # Outside the polytope's own struct, only a name counts.
    elsewhere = {name: None for scope, fields in scopes.items() if scope != found[0] for name in fields}
    elsewhere.pop(found[0], None)
    heights = [model.values[name].shape[0] for name in _MATRICES if hasattr(model.values.get(name), "shape")]
    label = f"{path}: {found[0]}" if found[0] and others else path
    refuse_unread(label, elsewhere | others, source.n_dims, heights, "A, b, Aeq, beq, lb and ub")
    return source


class _Model:
    """The variables of one workspace or struct."""

    def __init__(self, path: str, values: dict[str, Any]) -> None:
        self.path = path
        self.values = dict(values)
        for name, spellings in _SPELLINGS.items():
            given = [spelling for spelling in spellings if spelling in values]
            if len(given) > 1:
                raise InputError(f"{path}: holds both {given[0]} and {given[1]}. Keep one")
            if given:
                self.values[name] = values[given[0]]

    def __contains__(self, name: str) -> bool:
        """MATLAB passes [] for what is absent."""
        return name in self.values and 0 not in getattr(self.values[name], "shape", ())

    def _need(self, name: str) -> Any:
        if name not in self:
            raise InputError(f"{self.path}: {name} is missing or empty, but the model needs it")
        return self.values[name]

    def matrix(self, name: str, n_dims: int | None = None) -> Any:
        matrix = as_matrix(self._need(name), f"{self.path}: {name}")
        if len(matrix.shape) != 2 or n_dims not in (None, matrix.shape[1]):
            needed = "two axes" if n_dims is None else f"{n_dims:,} columns"
            raise InputError(f"{self.path}: {name} has shape {matrix.shape}, but needs {needed}")
        check_size(matrix.shape[0], matrix.shape[1], f"{self.path}: {name}", hasattr(matrix, "tocsr"))
        return matrix

    def vector(self, name: str, length: int, default: float | None = None) -> Array:
        if name not in self and default is not None:
            return np.full(length, default)
        values = as_matrix(self._need(name), f"{self.path}: {name}")
        if tuple(values.shape) not in ((length, 1), (1, length), (length,)):
            raise InputError(f"{self.path}: {name} has shape {values.shape}, but needs {length:,} values")
        return to_float(values[:]).reshape(-1)

    def names(self, name: str, length: int, matrix: str = "") -> list[str]:
        """Those that the model gives, or else those of the rows of a `matrix`, or none."""
        values = self.values.get(name)
        if not isinstance(values, list):
            return [f"{matrix} row {row}" for row in range(length) if matrix]
        if len(values) != length:
            raise InputError(f"{self.path}: {name} has {len(values):,} names, but needs {length:,}")
        return values

    def sides(self, name: str, b: Array, default: str | None) -> tuple[Array, Array]:
        """The lower and upper limits that the letters E, L and G make of `b`."""
        senses = np.array(default)
        if name in self or default is None:
            letters = self._need(name)
            text = "".join(letters).upper() if isinstance(letters, list) else "?"
            if len(text) != len(b) or set(text) - set("ELG"):
                raise InputError(f"{self.path}: {name} must hold E, L or G for each of {len(b):,} rows")
            senses = np.array(list(text))
        return np.where(senses == "L", -np.inf, b), np.where(senses == "G", np.inf, b)


def _plain(model: _Model) -> PolytopeSource:
    for name in _FOREIGN:
        if name in model and (name != "K" or isinstance(model.values[name], dict)):
            raise InputError(
                f"{model.path}: beside {name}, A and b may not mean A x <= b. "
                "Save only A, b, Aeq, beq, lb and ub, or export the model as MPS"
            )
    groups: list[Constraints] = []
    n_dims = None
    pairs = [("A", "b", "csense", "L"), ("Aeq", "beq", "", "E")]
    if "S" in model and "h" in model:  # as PolyRound calls them
        pairs.append(("S", "h", "", "E"))
    for left, right, sense, default in pairs:
        if left in model or right in model:
            matrix = model.matrix(left, n_dims)
            n_rows, n_dims = matrix.shape
            b = model.vector(right, n_rows)
            if left == "A" and not any(name in model for name in ("Aeq", "beq", "lb", "ub", "csense", "h")):
                return from_arrays(matrix, b, model.path)
            groups.append(Constraints(matrix, *model.sides(sense, b, default), f"{left} row {{}}".format))
    if n_dims is None:
        sizes = [max(np.shape(model.values[name]), default=0) for name in ("lb", "ub") if name in model]
        n_dims = sizes[0] if sizes else np.shape(model.values.get("A", np.empty(0)))[-1]
        check_size(0, n_dims, model.path)
    lower = model.vector("lb", n_dims, -np.inf)
    upper = model.vector("ub", n_dims, np.inf)
    return from_constraints(model.path, groups, lower, upper, None)


def _suitesparse(model: _Model) -> PolytopeSource:
    """The collection's LPs: `A x = b`, within `aux.lo` and `aux.hi`."""
    if "aux.lo" not in model or "aux.hi" not in model:
        raise InputError(
            f"{model.path}: in a SuiteSparse problem A and b mean A x = b, and without both aux.lo and aux.hi it is "
            "no LP. For A x <= b, save only A and b"
        )
    A = model.matrix("A")
    b = model.vector("b", A.shape[0])
    lower, upper = (model.vector(name, A.shape[1]) for name in ("aux.lo", "aux.hi"))
    # The collection writes 1e308 for no bound.
    lower = np.where(lower <= -1e308, -np.inf, lower)
    upper = np.where(upper >= 1e308, np.inf, upper)
    return from_constraints(model.path, [Constraints(A, b, b, "A row {}".format)], lower, upper, None)


def _a_begins_with_s(model: _Model) -> bool:
    """Older COBRA models keep all their rows in A: those of S, and then any that couple fluxes."""
    A, S = (to_entries(model.matrix(name)) for name in "AS")
    return A[: S.shape[0]].shape == S.shape and not (A[: S.shape[0]] != S).nnz


def _cobra(model: _Model) -> PolytopeSource:
    """`[S E; C D] [v; e]` against `[b; d]`, row by row as csense and dsense say."""
    n_balances, n_fluxes = model.matrix("S").shape
    for name in ("A", "Aeq"):
        if name in model and not (name == "A" and _a_begins_with_s(model)):
            raise InputError(
                f"{model.path}: the COBRA model has both S and {name}, so it is unclear which constraints "
                f"hold. Move the extra rows to C, d and dsense, or add --ignore {name}"
            )
    S = model.matrix("A" if "A" in model else "S")
    n_rows = S.shape[0]
    lower = model.vector("lb", n_fluxes)
    upper = model.vector("ub", n_fluxes)
    columns = model.names("rxns", n_fluxes)
    n_extra = model.matrix("E").shape[1] if "E" in model or "D" in model or "evarlb" in model else 0
    if n_extra:
        check_size(n_rows, n_fluxes + n_extra, model.path, is_sparse=True)
        lower = np.concatenate([lower, model.vector("evarlb", n_extra)])
        upper = np.concatenate([upper, model.vector("evarub", n_extra)])
        extra = model.names("evars", n_extra)
        columns = columns + extra if columns and extra else []
    sides = model.sides("csense", model.vector("b", n_rows, 0.0), "E")
    names = model.names("mets", n_balances, "S") + [f"A row {row}" for row in range(n_balances, n_rows)]
    groups = [Constraints(_widen(model, S, "E", n_extra), *sides, names.__getitem__)]
    if "C" in model or "d" in model:
        C = model.matrix("C", n_fluxes)
        sides = model.sides("dsense", model.vector("d", C.shape[0]), None)
        groups.append(
            Constraints(_widen(model, C, "D", n_extra), *sides, model.names("ctrs", C.shape[0], "C").__getitem__)
        )
    return from_constraints(model.path, groups, lower, upper, columns, _objective(model, n_fluxes, n_extra))


def _objective(model: _Model, n_fluxes: int, n_extra: int) -> Objective | None:
    """`c`, which COBRA maximises unless `osenseStr` is "min" or `osense` is 1. `F` is a quadratic part."""
    if "F" in model and to_entries(model.matrix("F")).count_nonzero():
        return Objective(is_linear=False)
    costs = np.append(model.vector("c", n_fluxes, 0.0), model.vector("evarc", n_extra, 0.0) if n_extra else [])
    text = model.values.get("osenseStr")
    by_text = 1.0 if isinstance(text, list) and "".join(text).lower().startswith("min") else -1.0
    sense = model.vector("osense", 1, by_text)[0]
    if isinstance(text, list) and sense * by_text < 0:
        raise InputError(f"{model.path}: osense and osenseStr disagree. Pass one over with --ignore")
    constant = model.vector("objcon", 1, 0.0) + model.vector("c0", 1, 0.0)
    return Objective.of(costs, model.path, constant[0], bool(sense > 0))


def _widen(model: _Model, matrix: Any, name: str, n_extra: int) -> Any:
    from scipy import sparse

    if not n_extra:
        return matrix
    extra = model.matrix(name, n_extra)
    if extra.shape[0] != matrix.shape[0]:
        raise InputError(f"{model.path}: {name} has {extra.shape[0]:,} rows, but needs {matrix.shape[0]:,}")
    return sparse.hstack([sparse.csr_array(part[:]) for part in (matrix, extra)], format="csr")
