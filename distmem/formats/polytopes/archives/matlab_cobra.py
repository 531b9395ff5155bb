"""Read a COBRA model from a MATLAB file.

Its rows compare `[S E; C D] [v; e]` with `[b; d]`, each as its letter in `csense` or `dsense` says. Here v are the
fluxes, and e any extra variables.
"""

from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem.formats.objective import Objective
from distmem.formats.polytopes.archives.matlab_scope import MatlabScope
from distmem.formats.polytopes.arrays import check_size, to_entries
from distmem.formats.polytopes.models.ranges import TwoSidedRows, from_two_sided
from distmem.formats.sources import PolytopeSource

# The fields that are read, beside linprog's arguments.
COBRA_FIELDS = (
    *("S", "csense", "mets", "rxns"),  # the balances
    *("C", "d", "dsense", "ctrs"),  # the rows that couple fluxes
    *("E", "D", "evarlb", "evarub", "evars"),  # the extra variables
    *("c", "evarc", "F", "osense", "osenseStr", "objcon", "c0"),  # the objective
)


def is_cobra(model: MatlabScope) -> bool:
    """Whether the variables are a COBRA model. An S could also be that of PolyRound's `S x = h`, or be unrelated."""
    if "S" not in model:
        return False
    if "rxns" in model:
        return True
    return "h" not in model and ("A" not in model or _a_begins_with_s(model))


def read_cobra(model: MatlabScope) -> PolytopeSource:
    """Make a source of a model's balances, its rows that couple fluxes, and its bounds."""
    n_balances, n_fluxes = model.matrix("S").shape
    S = _main_matrix(model)
    n_rows = S.shape[0]
    lower = model.vector("lb", n_fluxes)
    upper = model.vector("ub", n_fluxes)
    columns = model.names("rxns", n_fluxes)

    has_extra_variables = "E" in model or "D" in model or "evarlb" in model
    n_extra = model.matrix("E").shape[1] if has_extra_variables else 0
    if n_extra:
        check_size(n_rows, n_fluxes + n_extra, model.path, is_sparse=True)
        lower = np.concatenate([lower, model.vector("evarlb", n_extra)])
        upper = np.concatenate([upper, model.vector("evarub", n_extra)])
        extra_names = model.names("evars", n_extra)
        columns = columns + extra_names if columns and extra_names else []

    groups = [_balance_rows(model, S, n_balances, n_extra)]
    if "C" in model or "d" in model:
        groups.append(_coupling_rows(model, n_fluxes, n_extra))
    return from_two_sided(model.path, groups, lower, upper, columns, _objective(model, n_fluxes, n_extra))


def _a_begins_with_s(model: MatlabScope) -> bool:
    """Whether A's first rows are S. Older models keep all their rows in A: those of S, then any that couple fluxes."""
    A = to_entries(model.matrix("A"))
    S = to_entries(model.matrix("S"))
    first_rows = A[: S.shape[0]]
    return first_rows.shape == S.shape and not (first_rows != S).nnz


def _main_matrix(model: MatlabScope) -> Any:
    """S, or an older model's A, which begins with it. Any other matrix beside S is refused."""
    if "A" in model and not _a_begins_with_s(model):
        raise _two_matrices(model, "A")
    if "Aeq" in model:
        raise _two_matrices(model, "Aeq")
    return model.matrix("A" if "A" in model else "S")


def _two_matrices(model: MatlabScope, name: str) -> InputError:
    return InputError(
        f"{model.path}: the COBRA model has both S and {name}, so it is unclear which constraints "
        f"hold. Move the extra rows to C, d and dsense, or add --ignore {name}"
    )


def _balance_rows(model: MatlabScope, S: Any, n_balances: int, n_extra: int) -> TwoSidedRows:
    """The rows `[S E]`, which are by default equalities with 0. An older model has further rows after the balances."""
    n_rows = S.shape[0]
    lower, upper = model.sides("csense", model.vector("b", n_rows, default=0.0), default="E")
    names = model.names("mets", n_balances) or [f"S row {row}" for row in range(n_balances)]
    names = names + [f"A row {row}" for row in range(n_balances, n_rows)]
    return TwoSidedRows(matrix=_widened(model, S, "E", n_extra), lower=lower, upper=upper, name=names.__getitem__)


def _coupling_rows(model: MatlabScope, n_fluxes: int, n_extra: int) -> TwoSidedRows:
    """The rows `[C D]`, whose limits and senses the model must give."""
    C = model.matrix("C", n_fluxes)
    n_rows = C.shape[0]
    lower, upper = model.sides("dsense", model.vector("d", n_rows), default=None)
    matrix = _widened(model, C, "D", n_extra)
    names = model.names("ctrs", n_rows) or [f"C row {row}" for row in range(n_rows)]
    return TwoSidedRows(matrix=matrix, lower=lower, upper=upper, name=names.__getitem__)


def _widened(model: MatlabScope, matrix: Any, name: str, n_extra: int) -> Any:
    """A matrix followed by its columns for the extra variables, if there are any. `name` is the field of those."""
    from scipy import sparse

    if not n_extra:
        return matrix
    extra = model.matrix(name, n_extra)
    if extra.shape[0] != matrix.shape[0]:
        raise InputError(f"{model.path}: {name} has {extra.shape[0]:,} rows, but needs {matrix.shape[0]:,}")
    return sparse.hstack([sparse.csr_array(part[:]) for part in (matrix, extra)], format="csr")


def _objective(model: MatlabScope, n_fluxes: int, n_extra: int) -> Objective | None:
    """Read the costs `c`, and any constant. With a quadratic part `F`, the objective is only marked as not linear."""
    if "F" in model and to_entries(model.matrix("F")).count_nonzero():
        return Objective(is_linear=False)
    costs = model.vector("c", n_fluxes, default=0.0)
    if n_extra:
        costs = np.append(costs, model.vector("evarc", n_extra, default=0.0))
    minimizes = _minimizes(model)
    constant = model.vector("objcon", 1, default=0.0) + model.vector("c0", 1, default=0.0)
    return Objective.of(costs, model.path, constant[0], minimizes)


def _minimizes(model: MatlabScope) -> bool:
    """Whether the objective is minimised. COBRA maximises, unless `osenseStr` is "min" or `osense` is 1."""
    text = model.values.get("osenseStr")
    sense_by_text = 1.0 if isinstance(text, list) and "".join(text).lower().startswith("min") else -1.0
    sense = model.vector("osense", 1, default=sense_by_text)[0]
    if isinstance(text, list) and sense * sense_by_text < 0:
        raise InputError(f"{model.path}: osense and osenseStr disagree. Pass one over with --ignore")
    return bool(sense > 0)
