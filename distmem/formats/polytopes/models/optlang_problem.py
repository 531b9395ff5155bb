"""Read the linear program that an optlang model holds, as cobrapy's `model.solver` does. Nothing in it is changed."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.tables.readers.frames import is_instance

_Entry = tuple[str, str, float]  # a constraint's name, a variable's name, and their coefficient


def limits_of(things: list[Any]) -> Array:
    """Give the lower and the upper limit of some variables or constraints, shaped (2, count)."""
    lower = [-np.inf if thing.lb is None else float(thing.lb) for thing in things]
    upper = [np.inf if thing.ub is None else float(thing.ub) for thing in things]
    return np.array([lower, upper], float)


def _terms(expression: Any) -> tuple[dict[str, float], float] | None:
    """Give an expression's coefficients by their variables' names, and its constant. If it is not linear, give None."""
    coefficients = {}
    constant = 0.0
    for factor, coefficient in expression.expand().as_coefficients_dict().items():
        if getattr(factor, "is_Symbol", False):
            coefficients[factor.name] = float(coefficient)
        elif getattr(factor, "is_Number", True):  # SymEngine gives Python's own 1
            constant += float(factor * coefficient)
        else:
            return None
    return coefficients, constant


def objective_terms(solver: Any) -> tuple[dict[str, float], float] | None:
    """Give the objective's coefficients by their variables' names, and its constant, or None if it is not linear."""
    terms = _terms(solver.objective.expression)
    if terms is None:
        return None
    coefficients, constant = terms
    # optlang adds this offset to the optimum, but some of its solvers leave it out of the expression.
    return coefficients, float(getattr(solver, "_objective_offset", constant))


def _entries_of_glpk(problem: Any) -> Iterator[_Entry]:
    import swiglpk as glpk

    n_columns = glpk.glp_get_num_cols(problem)
    names = {column: glpk.glp_get_col_name(problem, column) for column in range(1, n_columns + 1)}  # GLPK counts from 1
    columns = glpk.intArray(n_columns + 1)
    values = glpk.doubleArray(n_columns + 1)
    for row in range(1, glpk.glp_get_num_rows(problem) + 1):
        name = glpk.glp_get_row_name(problem, row)
        for place in range(1, glpk.glp_get_mat_row(problem, row, columns, values) + 1):
            yield name, names[columns[place]], values[place]


def _entries_of_expressions(solver: Any, label: str) -> Iterator[_Entry]:
    for constraint in solver.constraints:
        terms = _terms(constraint.expression) if constraint.indicator_variable is None else None
        if terms is None:
            raise InputError(
                f"{label}: the constraint {constraint.name!r} is not linear, or has an indicator, so the feasible set "
                "is not a polytope. Remove it"
            )
        for name, coefficient in terms[0].items():
            yield constraint.name, name, coefficient


def _entries(solver: Any, label: str) -> Iterator[_Entry]:
    """Yield the constraints' coefficients. Expressions are slow to make, so two solvers' own matrices are read."""
    if is_instance(solver, "optlang.glpk_interface", "Model"):
        return _entries_of_glpk(solver.problem)
    if is_instance(solver, "optlang.matrix_interface", "Model"):  # each of its expressions scans the whole matrix
        return ((*names, value) for names, value in solver.problem.constraint_coefs.items())
    return _entries_of_expressions(solver, label)


def matrix_of(solver: Any, constraints: list[Any], variables: list[Any], label: str) -> Any:
    """Give the coefficients as a CSC array. The lists have all the solver's constraints and variables, in any order."""
    from scipy import sparse

    row_of = {constraint.name: row for row, constraint in enumerate(constraints)}
    column_of = {variable.name: column for column, variable in enumerate(variables)}
    entries = [(row_of[row], column_of[column], value) for row, column, value in _entries(solver, label)]
    rows, columns, values = np.array(entries, float).reshape(-1, 3).T
    return sparse.csc_array((values, (rows.astype(int), columns.astype(int))), (len(constraints), len(variables)))
